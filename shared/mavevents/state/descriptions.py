"""Display texts for faults, failsafes and emergencies. An unknown `detail` is shown with spaces for underscores."""

from mavevents.models.flight import Action, Cause

_FAULT_TEXTS = {
    "battery": "low battery",
    "rc_loss": "radio control lost",
    "gcs_loss": "ground station lost",
    "position_loss": "position lost",
    "geofence": "geofence breached",
    "offboard_loss": "offboard control lost",
    "other": "other cause",
    "wind": "strong wind",
    "flight_time": "flight time limit",
    "motor": "motor failure",
    "attitude": "attitude out of limits",
    "vtol": "VTOL transition or wing flight failed",
    "terrain": "terrain data missing",
    "traffic": "traffic nearby",
    "leak": "water leak",
    "external_mode": "external mode not responding",
    "vibration": "high vibration",
    "compass": "compass failure",
    "pressure": "internal pressure too high",
    "temperature": "temperature too high",
    "airspeed": "airspeed sensor failure",
    "mission": "mission cannot be flown",
    "depth_sensor": "depth sensor failure",
    "takeoff": "take-off failed",
    "rtk": "RTK fix lost",
}
_EMERGENCY_TEXTS = {
    "crash": "crashed",
    "kill": "motors stopped by the kill switch",
    "parachute": "parachute released",
    "termination": "flight terminated",
    "disarmed_in_air": "disarmed in the air",
    "reboot_in_air": "autopilot rebooted in the air",
}
_ACTION_SUFFIXES: dict[Action, str] = {
    "hold": ", holding",
    "return": ", returning",
    "land": ", landing",
    "descend": ", descending",
    "manual": ", in manual control",
    "disarm": ", disarming",
    "terminate": ", terminating the flight",
    "other": "",
}


def format_failsafe(cause: Cause | None, action: Action | None, detail: str | None = None) -> str:
    """Return a text such as "low battery, returning". `detail` takes precedence over `cause`."""
    return format_fault(detail or cause or "other") + _ACTION_SUFFIXES[action or "other"]


def format_fault(detail: str) -> str:
    return _FAULT_TEXTS.get(detail) or detail.replace("_", " ")


def format_emergency(detail: str) -> str:
    return _EMERGENCY_TEXTS.get(detail) or detail.replace("_", " ")
