"""ArduPilot's faults: how each one shows on a link and in a DataFlash log, and which modes its failsafe selects."""

from collections.abc import Mapping
from typing import NamedTuple

from mavevents.autopilots import sensors
from mavevents.autopilots.ardupilot.modes import VehicleClass
from mavevents.autopilots.signals import FaultSignal
from mavevents.models.flight import Fault


class FaultRow(NamedTuple):
    signal: FaultSignal
    failsafe_modes: Mapping[VehicleClass, tuple[str, ...]] = {}  # the modes that its failsafe can be set to select
    sensor_bit: int = 0  # of SYS_STATUS
    log_subsystems: tuple[int, ...] = ()  # `Subsys` of the ERR records that report it
    log_mode_reasons: tuple[int, ...] = ()  # `Rsn` of the MODE records that it causes
    logged_by: tuple[VehicleClass, ...] = ("copter",)  # the classes that always write such an ERR record

    @property
    def fault(self) -> Fault:
        return self.signal.fault or "other"


_COPTER_MODES = ("RTL", "SMART_RTL", "AUTO_RTL", "LAND", "BRAKE")
_PLANE_MODES = ("RTL", "QRTL", "QLAND", "LOITERALTQLAND", "AUTOLAND")
_ROVER_MODES = ("RTL", "SMART_RTL", "HOLD", "LOITER")
_RECOVERY_MODES: dict[VehicleClass, tuple[str, ...]] = {
    "copter": _COPTER_MODES,
    "blimp": ("RTL", "LAND"),
    "rover": _ROVER_MODES,
}
_LINK_LOSS_MODES: dict[VehicleClass, tuple[str, ...]] = _RECOVERY_MODES | {
    "plane": (*_PLANE_MODES, "CIRCLE", "FBWA", "FBWB", "AUTO")
}
_ALL_CLASSES: tuple[VehicleClass, ...] = ("copter", "plane", "rover", "sub")

# `maybe`: the firmware reports the fault identically when its failsafe action is set to none.
_ROWS = (
    FaultRow(
        FaultSignal("rc_loss", "rc_loss", "maybe", sets_critical=True),
        _LINK_LOSS_MODES,  # a Sub disarms or only warns
        sensors.RC_RECEIVER_BIT,
        log_subsystems=(5,),
        log_mode_reasons=(3,),
    ),
    FaultRow(
        FaultSignal("gcs_loss", "gcs_loss", "maybe", sets_critical=True),
        _LINK_LOSS_MODES | {"sub": ("SURFACE", "ALT_HOLD")},
        log_subsystems=(8,),
        log_mode_reasons=(5,),
    ),
    FaultRow(
        FaultSignal("battery", "battery", "maybe", sets_critical=True, is_persistent=True),
        _RECOVERY_MODES | {"plane": (*_PLANE_MODES, "AUTO"), "sub": ("SURFACE",)},
        sensors.BATTERY_BIT,
        log_subsystems=(6,),
        log_mode_reasons=(4,),
        logged_by=("copter", "sub"),
    ),
    FaultRow(
        FaultSignal("estimate", "position_loss", "maybe", sets_critical=True),
        {"copter": ("LAND", "ALT_HOLD"), "blimp": ("LAND",), "plane": ("QLAND", "QHOVER"), "rover": ("HOLD",)},
        log_subsystems=(7, 17),
        log_mode_reasons=(6, 7),
    ),
    FaultRow(
        FaultSignal("dead_reckoning", "position_loss", "maybe", sets_critical=True, is_persistent=True),
        {"copter": _COPTER_MODES},
        log_subsystems=(31,),
        log_mode_reasons=(50,),
    ),
    # The firmware acts on the bad estimate that may follow a GPS fault, and not on the fault itself.
    FaultRow(FaultSignal("position_loss", "position_loss"), sensor_bit=sensors.GPS_BIT, logged_by=_ALL_CLASSES),
    FaultRow(FaultSignal("gps_glitch", "position_loss", is_persistent=True)),
    FaultRow(
        FaultSignal("geofence", "geofence", "maybe", is_persistent=True),
        _RECOVERY_MODES | {"plane": (*_PLANE_MODES, "GUIDED")},
        sensors.GEOFENCE_BIT,
        log_subsystems=(9,),
        log_mode_reasons=(10,),
        logged_by=_ALL_CLASSES,
    ),
    FaultRow(
        FaultSignal("terrain", "terrain", "maybe", sets_critical=True),
        {"copter": ("RTL", "LAND"), "sub": ("SURFACE", "POSHOLD", "ALT_HOLD")},
        log_subsystems=(23,),
        log_mode_reasons=(11,),
    ),
    FaultRow(
        FaultSignal("traffic", "traffic", "maybe", sets_critical=True),
        {"copter": ("AVOID_ADSB", "RTL", "LOITER"), "plane": ("AVOID_ADSB", "RTL", "LOITER", "QLOITER")},
        log_subsystems=(20,),
        log_mode_reasons=(14,),
    ),
    FaultRow(FaultSignal("vtol", "vtol", "maybe"), {"plane": ("QLAND", "QRTL")}, log_mode_reasons=(23,)),
    FaultRow(FaultSignal("takeoff", "takeoff", "maybe"), {"plane": ("QLAND",)}, log_mode_reasons=(24,)),
    FaultRow(
        FaultSignal("leak", "leak", "maybe", sets_critical=True, level="critical"),
        {"sub": ("SURFACE",)},
        log_subsystems=(27,),
        log_mode_reasons=(29,),
    ),
    FaultRow(
        FaultSignal("depth_sensor", "depth_sensor", "maybe", sets_critical=True),
        {"sub": ("MANUAL",)},
        log_subsystems=(26,),
        log_mode_reasons=(28,),
    ),
    # A Sub sends these two texts long after its heartbeat has turned CRITICAL, which was reported as a failsafe.
    FaultRow(FaultSignal("pressure", "pressure", "acts", sets_critical=True, is_delayed=True)),
    FaultRow(FaultSignal("temperature", "temperature", "acts", sets_critical=True, is_delayed=True)),
    FaultRow(FaultSignal("motor", "motor", level="critical"), log_subsystems=(25,), log_mode_reasons=(34,)),
    FaultRow(FaultSignal("engine", "motor", is_persistent=True, level="critical")),
    FaultRow(FaultSignal("vibration", "vibration", is_persistent=True), log_subsystems=(29,)),
    FaultRow(FaultSignal("airspeed", "airspeed", is_persistent=True)),
    FaultRow(
        FaultSignal("compass", "compass"), sensor_bit=sensors.COMPASS_BIT, log_subsystems=(3,), logged_by=_ALL_CLASSES
    ),
    # The advanced failsafe jumps to a mission item. Neither the mode nor the heartbeat changes.
    FaultRow(FaultSignal("afs_gcs_loss", "gcs_loss", "acts", is_persistent=True)),
    FaultRow(FaultSignal("afs_gps_loss", "position_loss", "acts", is_persistent=True)),
)
FAULTS = {row.signal.name: row for row in _ROWS}
