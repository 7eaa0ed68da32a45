"""ArduPilot's vehicle classes and their modes."""

from typing import Literal

from mavevents.models.flight import Activity

type VehicleClass = Literal["copter", "plane", "rover", "sub", "blimp", "tracker", "unknown"]

_MAV_TYPES: dict[VehicleClass, tuple[int, ...]] = {
    "copter": (2, 3, 4, 13, 14, 15, 29, 35, 43),
    "plane": (1, 19, 20, 21, 22, 23, 24, 25),
    "rover": (10, 11),
    "sub": (12,),
    "blimp": (7,),
    "tracker": (5,),
}
_CLASS_BY_MAV_TYPE = {mav_type: name for name, mav_types in _MAV_TYPES.items() for mav_type in mav_types}


def get_vehicle_class(vehicle_type: int) -> VehicleClass:
    return _CLASS_BY_MAV_TYPE.get(vehicle_type, "unknown")


def _number_modes(names: str) -> dict[int, str]:
    """Number the space-separated `names` from 0. A hyphen skips a number."""
    return {number: name for number, name in enumerate(names.split()) if name != "-"}


# Spelled as in pymavlink's `mavutil`, which has these tables too but imports numpy.
MODE_NAMES: dict[VehicleClass, dict[int, str]] = {
    "copter": _number_modes(
        "STABILIZE ACRO ALT_HOLD AUTO GUIDED LOITER RTL CIRCLE - LAND - DRIFT - SPORT FLIP AUTOTUNE POSHOLD BRAKE "
        "THROW AVOID_ADSB GUIDED_NOGPS SMART_RTL FLOWHOLD FOLLOW ZIGZAG SYSTEMID AUTOROTATE AUTO_RTL TURTLE"
    ),
    "plane": _number_modes(
        "MANUAL CIRCLE STABILIZE TRAINING ACRO FBWA FBWB CRUISE AUTOTUNE - AUTO RTL LOITER TAKEOFF AVOID_ADSB GUIDED "
        "INITIALISING QSTABILIZE QHOVER QLOITER QLAND QRTL QAUTOTUNE QACRO THERMAL LOITERALTQLAND AUTOLAND"
    ),
    "rover": _number_modes(
        "MANUAL ACRO - STEERING HOLD LOITER FOLLOW SIMPLE DOCK CIRCLE AUTO RTL SMART_RTL - - GUIDED INITIALISING"
    ),
    "sub": _number_modes(
        "STABILIZE ACRO ALT_HOLD AUTO GUIDED - - CIRCLE - SURFACE - - - - - - POSHOLD - - MANUAL MOTORDETECT SURFTRAK"
    ),
    "blimp": _number_modes("LAND MANUAL VELOCITY LOITER RTL"),
    "tracker": _number_modes("MANUAL STOP SCAN SERVO_TEST GUIDED - - - - - AUTO - - - - - INITIALISING"),
    "unknown": {},
}
_MODES_BY_ACTIVITY: dict[Activity, str] = {
    "manual": "MANUAL STABILIZE ACRO ALT_HOLD SPORT DRIFT TRAINING FBWA FBWB CRUISE QSTABILIZE QHOVER QACRO STEERING "
    "SIMPLE VELOCITY SURFTRAK",
    "hold": "LOITER BRAKE HOLD CIRCLE POSHOLD FLOWHOLD QLOITER STOP",
    "mission": "AUTO",
    "guided": "GUIDED GUIDED_NOGPS FOLLOW",
    "takeoff": "TAKEOFF THROW",
    "return": "RTL SMART_RTL AUTO_RTL QRTL SURFACE",
    "land": "LAND QLAND LOITERALTQLAND AUTOLAND AUTOROTATE",
}
ACTIVITY_BY_MODE = {name: activity for activity, names in _MODES_BY_ACTIVITY.items() for name in names.split()}
# The modes to which an active failsafe changes by itself, by the previous mode.
NEXT_STEP_MODES = {
    "RTL": ("QRTL", "QLAND"),
    "LOITERALTQLAND": ("QLAND",),
    "CIRCLE": ("RTL",),  # from a Plane's short failsafe to its long failsafe
    "AVOID_ADSB": ("RTL",),
    "SURFACE": ("ALT_HOLD",),
}
# Copter checks the mode only on an arming attempt. The pre-arm bit of Plane and Rover covers the mode.
UNARMABLE_COPTER_MODES = (
    *("AUTOTUNE", "BRAKE", "CIRCLE", "FLIP", "LAND", "RTL"),
    *("SMART_RTL", "AUTO_RTL", "SYSTEMID", "AVOID_ADSB", "FOLLOW", "AUTOROTATE"),
)
