"""Derives the active faults of a PX4 from the flags in its ULog. This needs neither events nor metadata.

Many flags are set on a healthy vehicle: one without a radio control always reports it as lost, and most have no
offboard signal. Such a flag is a fault only if the intended mode requires the input, or if the input was available
earlier in the flight.

Since v1.14 the flags are in `failsafe_flags`. Earlier releases spread them over the other topics.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from mavevents.autopilots.px4.faults import FAULT_ROWS
from mavevents.models.flight import Fault

_UNCONDITIONAL_FLAGS = {flag: row.fault for row in FAULT_ROWS for flag in row.log_flags}
# Each flag, with the field that has one bit for each mode that requires the input.
_MODE_REQUIREMENT_FLAGS: dict[str, tuple[str, Fault]] = {
    "local_position_invalid": ("mode_req_local_position", "position_loss"),
    "local_position_invalid_relaxed": ("mode_req_local_position_relaxed", "position_loss"),
    "global_position_invalid": ("mode_req_global_position", "position_loss"),
    "global_position_invalid_relaxed": ("mode_req_global_position_relaxed", "position_loss"),
    "local_altitude_invalid": ("mode_req_local_alt", "position_loss"),
    "offboard_control_signal_lost": ("mode_req_offboard_signal", "offboard_loss"),
    "manual_control_signal_lost": ("mode_req_manual_control", "rc_loss"),
}
_LINK_LOSS_FLAGS: dict[str, Fault] = {
    "manual_control_signal_lost": "rc_loss",
    "rc_signal_lost": "rc_loss",
    "gcs_connection_lost": "gcs_loss",
    "data_link_lost": "gcs_loss",
}
# Only before v1.14. The prefix "condition_" was dropped in v1.13.
_POSITION_VALID_FLAGS = (
    "local_position_valid",
    "global_position_valid",
    "condition_local_position_valid",
    "condition_global_position_valid",
)
FIELDS_BY_TOPIC = {
    "failsafe_flags": (
        *(_UNCONDITIONAL_FLAGS | _MODE_REQUIREMENT_FLAGS | _LINK_LOSS_FLAGS),
        *(mask_field for mask_field, _ in _MODE_REQUIREMENT_FLAGS.values()),
        "battery_warning",
    ),
    "vehicle_status": (
        "rc_signal_lost",
        "data_link_lost",
        "engine_failure",
        "mission_failure",
        "geofence_violated",
        "failure_detector_status",
    ),
    "vehicle_status_flags": ("offboard_control_signal_lost", "vtol_transition_failure", *_POSITION_VALID_FLAGS),
    "battery_status": ("warning",),
}
_ROLL_OR_PITCH_FAILURE = 0b11  # bits of `failure_detector_status`
_BATTERY_WARNING_LOW = 1
_BATTERY_WARNING_FAILED = 4
_NAV_STATE_OFFBOARD = 14
_NAV_STATES_WITHOUT_POSITION = (0, 1, 10, 15, 16)


class FaultTracker:
    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._has_gcs_failsafe = bool(parameters.get("NAV_DLL_ACT", 1))
        self._flags_seen_healthy: set[str] = set()  # since the vehicle was last disarmed
        self._intended_nav_state = 0
        self._active_faults: tuple[Fault, ...] = ()

    def update_faults(self, values: Mapping[str, Any], *, is_armed: bool) -> tuple[Fault, ...]:
        """Return the active faults, oldest first. `values` has the latest value of each field."""
        if "nav_state_user_intention" in values:
            self._intended_nav_state = int(values["nav_state_user_intention"])
        elif not values.get("failsafe"):  # before v1.14, the intended mode is the last one outside a failsafe
            self._intended_nav_state = int(values["nav_state"])
        if not is_armed:
            self._flags_seen_healthy.clear()
        self._flags_seen_healthy.update(flag for flag in _LINK_LOSS_FLAGS if not values.get(flag, True))
        self._flags_seen_healthy.update(flag for flag in _POSITION_VALID_FLAGS if values.get(flag))
        faults = [fault for fault in self._iter_faults(values) if fault != "gcs_loss" or self._has_gcs_failsafe]
        continuing_faults = [fault for fault in self._active_faults if fault in faults]
        self._active_faults = tuple(dict.fromkeys(continuing_faults + faults))
        return self._active_faults

    def _iter_faults(self, values: Mapping[str, Any]) -> Iterator[Fault]:
        yield from (fault for flag, fault in _UNCONDITIONAL_FLAGS.items() if values.get(flag))
        yield from self._iter_unmet_mode_requirements(values)
        yield from self._iter_lost_inputs(values)
        battery_warning = values.get("battery_warning", values.get("warning", 0))
        if _BATTERY_WARNING_LOW <= battery_warning <= _BATTERY_WARNING_FAILED:
            yield "battery"
        if int(values.get("failure_detector_status", 0)) & _ROLL_OR_PITCH_FAILURE:
            yield "attitude"

    def _iter_unmet_mode_requirements(self, values: Mapping[str, Any]) -> Iterator[Fault]:
        mode_bit = 1 << (self._intended_nav_state & 63)
        for flag, (mask_field, fault) in _MODE_REQUIREMENT_FLAGS.items():
            default_mask = 1 << _NAV_STATE_OFFBOARD if fault == "offboard_loss" else 0
            if values.get(flag) and int(values.get(mask_field, default_mask)) & mode_bit:
                yield fault

    def _iter_lost_inputs(self, values: Mapping[str, Any]) -> Iterator[Fault]:
        for flag in sorted(self._flags_seen_healthy):
            if flag in _LINK_LOSS_FLAGS:
                if values[flag]:
                    yield _LINK_LOSS_FLAGS[flag]
            elif not values[flag] and self._intended_nav_state not in _NAV_STATES_WITHOUT_POSITION:
                yield "position_loss"
