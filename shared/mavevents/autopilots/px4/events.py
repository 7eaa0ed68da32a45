"""The meaning of PX4's events. They are matched by name and enum entry, so a translation has no effect."""

from copy import replace

from mavevents.autopilots.px4.faults import FAULT_BY_EVENT_CAUSE
from mavevents.autopilots.signals import (
    Armed,
    ArmingRefused,
    CommandRefused,
    EmergencyRevoked,
    EmergencySignal,
    FaultCleared,
    FaultSignal,
    InAir,
    MissionFinished,
    MissionLeft,
    MissionRejected,
    Notice,
    PilotTookOver,
    Signal,
)
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Action, Fault

# The entries of failsafe_action_t, and of v1.13's navigation_mode_t.
_ACTION_BY_ENTRY: dict[str, Action] = {
    "fallback_posctrl": "manual",
    "fallback_altctrl": "manual",
    "fallback_stabilized": "manual",
    "hold": "hold",
    "auto_loiter": "hold",
    "rtl": "return",
    "auto_rtl": "return",
    "land": "land",
    "auto_land": "land",
    "descend": "descend",
    "disarm": "disarm",
    "terminate": "terminate",
}

FAILSAFE = FaultSignal("failsafe", response="acts", sets_critical=True, is_fault=False)
# Up to v1.14 a warning makes the heartbeat CRITICAL too.
_WARNING = FaultSignal("warning", sets_critical=True, is_fault=False)
# These three only change the mode, and the heartbeat stays ACTIVE. That applies to the first two up to v1.13.
BATTERY_FAILSAFE = FaultSignal("battery_failsafe", "battery", "acts", is_persistent=True, is_fault=False)
GEOFENCE = FaultSignal("geofence", "geofence", "maybe")
_TRAFFIC = FaultSignal("traffic", "traffic", "acts")
INFEASIBLE_MISSION = CommandRefused("mission_upload", needs_upload=True)
# The suffixes of the `navigator_mis_` events that reject a mission. The others only warn.
_FEASIBILITY_CHECKS = (
    *("add_land_or_rm_to", "add_to_or_rm_land", "approach_wp_below_land", "geofence_no_home", "geofence_no_home2"),
    *("geofence_violation", "glide_slope_too_steep", "invalid_land", "land_before_rtl", "land_missing"),
    *("land_wp_inside_orbit_radius", "multiple_land", "no_home_rel_alt", "starts_w_landing", "starts_w_landing2"),
    *("takeoff_missing", "takeoff_not_first", "takeoff_or_land_missing", "takeoff_too_low", "unsup_cmd"),
    *("unsupported_landing_approach_wp", "vtol_items", "wp_gate_too_close"),
)

CRITICAL_BATTERY = FaultSignal("battery", "battery", is_persistent=True, level="critical")


def build_persistent_fault(fault: Fault) -> FaultSignal:
    return FaultSignal(fault, fault, is_persistent=True)


def build_termination(fault: Fault, action: Action = "terminate") -> FaultSignal:
    return FaultSignal("termination", fault, "acts", action, is_persistent=True, is_fault=False)


_SIGNAL_BY_NAME: dict[str, Signal] = {
    "commander_armed_by": Armed(True),
    "commander_disarmed_by": Armed(False),
    "commander_takeoff_detected": InAir(True),
    "commander_landing_detected": InAir(False),
    "commander_arm_denied_resolve_failures": ArmingRefused(),
    "commander_arm_denied_calibrating": ArmingRefused("Arming denied while calibrating"),
    "commander_arm_denied_not_manual": ArmingRefused("Arming denied in this mode"),
    "commander_arm_denied_throttle_center": ArmingRefused("Arming denied for the throttle"),
    "commander_arm_denied_throttle_high": ArmingRefused("Arming denied for the throttle"),
    "commander_arm_denied_geofence_rtl": ArmingRefused("Arming denied for want of a home position"),
    "commander_kill_sw_engaged": EmergencySignal("kill"),
    "commander_kill_sw_disengaged": EmergencyRevoked("kill"),
    "commander_rc_lost": build_persistent_fault("rc_loss"),
    "commander_rc_regained": FaultCleared("rc_loss"),
    "commander_gcs_lost": build_persistent_fault("gcs_loss"),
    "commander_dl_regained": FaultCleared("gcs_loss"),
    "commander_mode_fallback_internal": FaultSignal("external_mode", "external_mode"),
    **{
        f"commander_failsafe_enter{suffix}": FAILSAFE
        for suffix in ("", "_hold", "_generic", "_generic_hold", "_autopilot_disengaged")
    },
    **{
        f"commander_failsafe_enter_{suffix}": _WARNING
        for suffix in ("warn", "generic_warn", "low_bat", "crit_bat_warn", "crit_low_bat_warn", "low_flight_time_warn")
    },
    **{
        f"vtol_att_ctrl_quadchute_{suffix}": build_persistent_fault("vtol")
        for suffix in ("alt_err", "alt_loss", "ext_cmd", "max_pitch", "max_roll", "min_alt", "tout", "trans_alt_err")
    },
    "mission_finished": MissionFinished(),
    "mission_finished_loiter": MissionFinished(),
    "commander_rtl": MissionLeft(),
    "commander_landing_current_pos": MissionLeft(),
    "mission_not_valid_loiter": MissionRejected(),
    "feasibility_mis_in_air_landing_req": INFEASIBLE_MISSION,
    **{f"navigator_mis_{suffix}": INFEASIBLE_MISSION for suffix in _FEASIBILITY_CHECKS},
    "failsafe_rc_override": PilotTookOver(),
    "navigator_traffic_hold": replace(_TRAFFIC, action="hold"),
    "navigator_traffic_rtl": replace(_TRAFFIC, action="return"),
    "navigator_traffic_land": replace(_TRAFFIC, action="land"),
    # Refused commands
    "commander_modeswitch_not_avail": CommandRefused("mode"),
    **{f"commander_unsupported_{level}_mode": CommandRefused("mode") for level in ("base", "main", "auto")},
    "commander_disarm_denied_not_landed": CommandRefused("disarm"),
    "commander_mission_start_denied_no_mission": CommandRefused("mission_start"),
    "commander_esc_calibration_denied": CommandRefused("other"),
    "navigator_reposition_outside_geofence": CommandRefused("goto"),
    # Up to v1.13
    "commander_enable_failsafe": FAILSAFE,
    "commander_failsafe_activated": Notice(),
    "commander_failsafe_deactivated": FaultCleared("failsafe"),
    "commander_bat_low": build_persistent_fault("battery"),
    **{f"commander_bat_{level}": CRITICAL_BATTERY for level in ("crit", "emerg", "failure")},
    "commander_bat_crit_act": BATTERY_FAILSAFE,
    "commander_bat_emerg_act": BATTERY_FAILSAFE,
    "commander_remaining_flight_time_rtl": replace(BATTERY_FAILSAFE, action="return"),
    "commander_remaining_flight_time_land": replace(BATTERY_FAILSAFE, action="land"),
    "commander_geofence_termination": build_termination("geofence"),
    "commander_mission_termination": build_termination("position_loss"),
    "commander_fd_terminate": build_termination("attitude"),
    "commander_fd_lockdown": build_termination("attitude", "disarm"),
    "commander_esc_offline": build_persistent_fault("motor"),
    "commander_stopping_mag_use": build_persistent_fault("compass"),
    "commander_mission_cannot_be_completed": FaultSignal("mission", "mission"),
    "navigator_geofence_violation": GEOFENCE,
    "navigator_geofence_max_alt_from_home": GEOFENCE,
    "navigator_geofence_max_dist_from_home": GEOFENCE,
}


def compute_event_id(name: str) -> int:
    """Return the id of a PX4 event: component 1, and the low 24 bits of the FNV-1a hash of `name`."""
    digest = 0x811C9DC5
    for byte in name.encode():
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return 1 << 24 | digest & 0xFFFFFF


# Identifies the events above when there is no metadata.
_NAME_BY_ID = {compute_event_id(name): name for name in _SIGNAL_BY_NAME}


def parse_event(event: ParsedEvent) -> Signal | None:
    name = event.name if event.known else _NAME_BY_ID.get(event.id, "")
    signal = _SIGNAL_BY_NAME.get(name)
    if signal is None:
        if name.startswith("commander_arm_denied"):
            return ArmingRefused(event.message)
        return Notice() if name.startswith("commander_unsupported") else None
    if isinstance(signal, ArmingRefused) and signal.reason and event.known:
        return ArmingRefused(event.message)
    if signal is FAILSAFE or signal is BATTERY_FAILSAFE:
        return _apply_arguments(signal, event)
    return signal


def _apply_arguments(signal: FaultSignal, event: ParsedEvent) -> FaultSignal:
    """Return `signal` with the action and the cause from the enum arguments of a failsafe event."""
    entries = [argument.entry for argument in event.arguments if argument.entry]
    if "warn" in entries or "none" in entries:
        return _WARNING
    action = next(filter(None, map(_ACTION_BY_ENTRY.get, entries)), None)
    fault = next(filter(None, map(FAULT_BY_EVENT_CAUSE.get, entries)), signal.fault)
    # One condition for each action: when the more severe of two clears, PX4 resumes the other without an event.
    name = f"{signal.name}_{action}" if action else signal.name
    return replace(signal, name=name, fault=fault, action=action)
