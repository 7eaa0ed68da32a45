"""PX4's faults: how each one shows in a health report, in a failsafe event and in a ULog."""

from functools import lru_cache
from typing import NamedTuple

from mavevents.models.flight import Fault


class FaultRow(NamedTuple):
    fault: Fault
    failsafe_checks: tuple[str, ...] = ()  # name prefixes of the checks that can cause a failsafe
    other_checks: tuple[str, ...] = ()  # name prefixes of the checks that only warn
    event_causes: tuple[str, ...] = ()  # entries of failsafe_cause_t, and of v1.13's failsafe_reason_t
    log_flags: tuple[str, ...] = ()  # ULog flags that are a fault whenever they are set


FAULT_ROWS = (
    FaultRow(
        "geofence",
        ("check_gf_violation",),
        log_flags=("geofence_breached", "primary_geofence_breached", "geofence_violated"),
    ),
    FaultRow(
        "position_loss",
        ("check_modes_local_", "check_modes_global_pos", "check_estimator_low_position_accuracy"),
        other_checks=("check_estimator_gps_", "check_estimator_position_failure"),
        event_causes=("no_local_position", "no_global_position", "no_gps"),
        log_flags=("position_accuracy_low",),
    ),
    FaultRow("offboard_loss", ("check_modes_offboard_signal",), event_causes=("no_offboard", "no_rc_and_no_offboard")),
    FaultRow(
        "battery",
        ("check_battery_",),
        event_causes=(
            *("low_battery_level", "critical_battery_level", "emergency_battery_level"),
            "low_remaining_flight_time",
        ),
        log_flags=("battery_low_remaining_time", "battery_unhealthy"),
    ),
    FaultRow(
        "rc_loss",
        ("check_modes_manual_control",),
        event_causes=("manual_control_loss", "no_rc", "no_rc_and_no_datalink"),
    ),
    FaultRow("gcs_loss", ("check_rc_dl_no_dllink",), event_causes=("gcs_connection_loss", "no_datalink")),
    FaultRow("wind", ("check_wind_too_high",), log_flags=("wind_limit_exceeded",)),
    FaultRow("flight_time", ("check_flight_time_limit",), log_flags=("flight_time_limit_exceeded",)),
    FaultRow(
        "vtol",
        ("check_vtol_fixed_wing_system_failure",),
        log_flags=("vtol_fixed_wing_system_failure", "vtol_transition_failure"),
    ),
    FaultRow(
        "motor",
        ("check_failure_detector_motor", "check_failure_detector_arm_esc", "check_escs_"),
        log_flags=("fd_motor_failure", "fd_esc_arming_failure", "engine_failure"),
    ),
    FaultRow(
        "attitude",
        ("check_failure_detector_roll", "check_failure_detector_pitch", "check_modes_attitude"),
        log_flags=("fd_critical_failure",),
    ),
    FaultRow("vibration", ("check_failure_detector_imbalanced_prop",), log_flags=("fd_imbalanced_prop",)),
    FaultRow("external_mode", ("check_external_modes_unresponsive",)),
    FaultRow(
        "mission",
        ("check_mission_failure", "check_navigator_failure"),
        log_flags=("mission_failure", "navigator_failure"),
    ),
    FaultRow("compass", other_checks=("check_estimator_mag_", "check_mag_")),
    FaultRow("airspeed", other_checks=("check_airspeed_",)),
)
FAULT_BY_EVENT_CAUSE = {cause: row.fault for row in FAULT_ROWS for cause in row.event_causes}
# The causes that a failsafe event can name, and the others. Each is ordered by likelihood.
NAMED_CAUSES: tuple[Fault, ...] = ("battery", "rc_loss", "gcs_loss")
UNNAMED_CAUSES: tuple[Fault, ...] = (
    *("geofence", "position_loss", "offboard_loss", "external_mode", "vtol"),
    *("motor", "wind", "flight_time", "mission", "vibration"),
)


@lru_cache(maxsize=512)
def find_failsafe_fault(check_name: str) -> Fault | None:
    """Return the fault of a check that can cause a failsafe."""
    return next((row.fault for row in FAULT_ROWS if check_name.startswith(row.failsafe_checks)), None)


@lru_cache(maxsize=512)
def find_check_fault(check_name: str) -> Fault | None:
    """Return the fault of any check."""
    matches = (row.fault for row in FAULT_ROWS if check_name.startswith(row.failsafe_checks + row.other_checks))
    return next(matches, None)
