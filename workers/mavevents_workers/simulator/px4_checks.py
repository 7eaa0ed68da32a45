"""The health and arming checks of the simulated PX4, and the faults that make them fail."""

from typing import NamedTuple

from mavevents.models.levels import Level
from mavevents_workers.simulator.px4_enums import MODES


class Check(NamedTuple):
    """A failing check. `event` is the name of the event that reports it, and `values` are its extra arguments."""

    event: str
    level: Level
    component: str
    blocked_modes: tuple[str, ...]
    values: tuple[float, ...] = ()
    reports_all_modes: bool = False  # the event's mode mask has all bits set, regardless of `blocked_modes`
    only_arming: bool = False  # `blocked_modes` cannot arm, but can still run


def _make_global_check(event: str, level: Level, component: str, *values: float) -> Check:
    """Return a check that blocks arming in every mode."""
    return Check(event, level, component, tuple(MODES), values, reports_all_modes=True, only_arming=True)


MANUAL_MODES = ("manual", "altctl", "posctl")
UNARMABLE_MODES = ("rtl", "land", "orbit")
_POSITION_MODES = ("posctl", "mission", "loiter", "rtl", "offboard", "takeoff", "orbit")

NO_GPS = Check("check_estimator_gps_num_sats_too_low", "error", "gps", _POSITION_MODES)
NO_MISSION = Check("check_modes_mission", "info", "mission", ("mission",))
EMPTY_BATTERY = _make_global_check("check_battery_critical", "critical", "battery")
UNSUITABLE_MODE = Check("check_modes_cannot_takeoff", "info", "system", UNARMABLE_MODES, only_arming=True)
ATTITUDE_FAILURE = _make_global_check("check_failure_detector_roll", "critical", "system")
TERMINATED = _make_global_check("check_system_flight_term_active", "critical", "system")

CHECK_BY_FAULT = {
    "gps": NO_GPS,
    "position": Check("check_modes_local_pos", "error", "local_position_estimate", _POSITION_MODES),
    "battery": EMPTY_BATTERY,
    "battery_low": Check("check_battery_low", "warning", "battery", (), reports_all_modes=True),
    "compass": _make_global_check("check_mag_not_calibrated", "error", "magnetometer", 0),
    "rc": Check("check_modes_manual_control", "warning", "remote_control", MANUAL_MODES, reports_all_modes=True),
    "gcs": _make_global_check("check_rc_dl_no_dllink", "error", "communication_links"),
    "fence": _make_global_check("check_gf_violation_max_alt", "error", "system"),
    "mission": NO_MISSION,
    "offboard": Check("check_modes_offboard_signal", "error", "system", ("offboard",)),
    "wind": _make_global_check("check_wind_too_high", "warning", "system", 14.5),
}
