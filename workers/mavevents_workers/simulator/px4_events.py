"""The events metadata of the simulated PX4.

Events in the namespace `px4` have the names, ids and arguments of PX4 v1.16, so a subscriber written against the
simulator works with a real vehicle. Their messages are this project's. Events that PX4 lacks are in `sim`.
"""

from functools import cache

import orjson

from mavevents.definitions.document import Json
from mavevents.definitions.loader import load_definitions
from mavevents.definitions.model import APPEND_TYPE, SUB_ID_MASK, Definitions
from mavevents.events.component import MetadataFiles
from mavevents_workers.simulator.px4_enums import ENUMS, MODES

_SIM_COMPONENT = 99  # the top byte of the event ids in `sim`
_FNV_OFFSET_BASIS = 0x811C9DC5
_FNV_PRIME = 0x01000193

# Argument types
_MODE = "uint32_t"
_ACTION = "px4::failsafe_action_t"
_CAUSE = "px4::failsafe_cause_t"
_MODES = "px4::navigation_mode_group_t"
_COMPONENTS = "px4::health_component_t"


def compute_sub_id(name: str) -> int:
    """Return the lower 24 bits of an event's id. PX4 derives them from the FNV-1a hash of the event's name."""
    value = _FNV_OFFSET_BASIS
    for byte in name.encode():
        value = ((value ^ byte) * _FNV_PRIME) & 0xFFFFFFFF
    return value & SUB_ID_MASK


def _define_event(
    name: str, message: str, *unnamed_types: str, description: str = "", event_type: str = "", **named_types: str
) -> Json:
    """Return an event's metadata. Its arguments are `named_types`, followed by `unnamed_types`."""
    types = named_types | {f"arg{index}": type_name for index, type_name in enumerate(unnamed_types)}
    arguments = [{"name": argument_name, "type": type_name} for argument_name, type_name in types.items()]
    event = {"name": name, "message": message, "description": description, "type": event_type, "arguments": arguments}
    return {field: value for field, value in event.items() if value}


def _define_check(name: str, message: str, *types: str, description: str = "") -> Json:
    return _define_event(name, message, *types, description=description, modes=_MODES, health_component_index="uint8_t")


def _define_summary(name: str, message: str, **mask_types: str) -> Json:
    return _define_event(name, message, event_type="summary", chunk_idx="uint8_t", **mask_types)


_GPS_ADVICE = (
    "Move the vehicle under open sky."
    '<profile name="dev"> The thresholds are in <param>EKF2_GPS_CHECK</param>.</profile>'
)
_BATTERY_ADVICE = "Land, and fit a charged battery. The limit is <param>BAT_CRIT_THR</param>."

_PX4_EVENT_GROUPS = {
    "default": [
        _define_event("commander_arm_denied_resolve_failures", "Cannot arm yet"),
        _define_event("commander_arm_denied_throttle_high", "Cannot arm with the throttle up"),
        _define_event("commander_arm_denied_throttle_center", "Cannot arm with the throttle over the middle"),
        _define_event("commander_arm_denied_calibrating", "Cannot arm during a calibration"),
        _define_event("commander_disarm_denied_not_landed", "Cannot disarm in the air"),
        _define_event("commander_mission_start_denied_no_mission", "Cannot start without a valid flight plan"),
        _define_event(
            "commander_modeswitch_not_avail", "Cannot change to {2}", _MODE, "navigation_mode_t", event_type=APPEND_TYPE
        ),
        _define_event("commander_armed_by", "Motors armed", "arm_disarm_reason_t"),
        _define_event("commander_disarmed_by", "Motors disarmed", "arm_disarm_reason_t"),
        _define_event(
            "navigator_takeoff_default_alt",
            "Climbing to {1:.1m_v}",
            "float",
            description="The height is set by <param>MIS_TAKEOFF_ALT</param>.",
        ),
        _define_event("commander_takeoff_detected", "Off the ground"),
        _define_event("commander_landing_detected", "Touched down"),
        _define_event("mission_finished_loiter", "The flight plan is done; holding here"),
        _define_event("commander_rc_lost", "The radio control has gone silent"),
        _define_event("commander_rc_regained", "The radio control is back after {1:.1} s", "float"),
        _define_event("commander_gcs_lost", "The ground station has gone silent"),
        _define_event("commander_dl_regained", "The ground station is back"),
        _define_event("commander_failsafe_enter_low_bat", "Battery is running low", description="Plan to land soon."),
        _define_event("commander_failsafe_enter", "{3}: {2}", _MODE, _ACTION, _CAUSE),
        _define_event("commander_failsafe_enter_hold", "{4}: {2} in {3} s", _MODE, _ACTION, "uint16_t", _CAUSE),
        _define_event("commander_failsafe_enter_generic", "Failsafe: {2}", _MODE, _ACTION, event_type=APPEND_TYPE),
        _define_event(
            "commander_failsafe_enter_generic_hold",
            "Failsafe: {2} in {3} s",
            _MODE,
            _ACTION,
            "uint16_t",
            event_type=APPEND_TYPE,
        ),
        _define_event(
            "commander_failsafe_enter_autopilot_disengaged",
            "Failsafe, and cannot navigate: {2}",
            _MODE,
            _ACTION,
            event_type=APPEND_TYPE,
        ),
    ],
    "arming_check": [
        _define_summary(
            "commander_arming_check_summary",
            "Start of a report",
            error=_COMPONENTS,
            warning=_COMPONENTS,
            can_arm=_MODES,
            can_run=_MODES,
        ),
        _define_check(
            "check_estimator_gps_num_sats_too_low", "No GPS fix: 3 satellites in view", description=_GPS_ADVICE
        ),
        _define_check("check_modes_local_pos", "The vehicle does not know where it is"),
        _define_check(
            "check_modes_mission", "No flight plan on board", description="Upload one to fly in Mission mode."
        ),
        _define_check("check_modes_manual_control", "Nothing heard from the radio control"),
        _define_check("check_modes_offboard_signal", "No setpoints from the companion computer"),
        _define_check("check_modes_cannot_takeoff", "A flight cannot begin in this mode"),
        _define_check("check_rc_dl_no_dllink", "Nothing heard from a ground station"),
        _define_check("check_battery_low", "Battery is running low"),
        _define_check("check_battery_critical", "Battery too low to fly", description=_BATTERY_ADVICE),
        _define_check("check_mag_not_calibrated", "Compass {3} needs a calibration", "uint8_t"),
        _define_check("check_gf_violation_max_alt", "Higher than the fence allows"),
        _define_check("check_failure_detector_roll", "Rolled over too far"),
        _define_check("check_system_flight_term_active", "The flight has been terminated"),
        _define_check("check_wind_too_high", "Too much wind: {3:.1m/s}", "float"),
    ],
    "health": [
        _define_summary(
            "commander_health_summary",
            "End of a report",
            is_present=_COMPONENTS,
            error=_COMPONENTS,
            warning=_COMPONENTS,
        ),
    ],
}
_SIM_EVENT_GROUPS = {
    "default": [
        _define_event("booted", "Simulated autopilot is up"),
        _define_event("gps_acquired", "Position fix from {1} satellites", satellites="uint8_t"),
        _define_event("battery_low", "Battery is down to {1}%", description="Plan to land soon.", percent="uint8_t"),
        _define_event("counter", "Test event number {1}", number="uint32_t"),
    ],
    # Checks whose text contains a measurement.
    "arming_check": [
        _define_check("no_gps_fix", "No GPS fix: {3} satellites in view", "uint8_t", description=_GPS_ADVICE)
    ],
    "health": [
        _define_check("battery_critical", "Battery too low to fly: {3}%", "uint8_t", description=_BATTERY_ADVICE)
    ],
}


def _index_by_sub_id(groups: dict[str, list[Json]]) -> Json:
    return {
        name: {"events": {str(compute_sub_id(event["name"])): event for event in group}}
        for name, group in groups.items()
    }


def build_metadata_json() -> bytes:
    """Return the uncompressed events file."""
    px4 = {
        "namespace": "px4",
        "supported_protocols": ["health_and_arming_check"],
        "navigation_mode_groups": {"groups": {str(mode.group): [mode.number] for mode in MODES.values()}},
        "enums": ENUMS,
        "event_groups": _index_by_sub_id(_PX4_EVENT_GROUPS),
    }
    sim = {"namespace": "sim", "event_groups": _index_by_sub_id(_SIM_EVENT_GROUPS)}
    return orjson.dumps({"version": 2, "components": {"1": px4, str(_SIM_COMPONENT): sim}})


@cache
def load_firmware_metadata() -> tuple[Definitions, MetadataFiles]:
    """Return the event definitions, and the files that the simulated PX4 serves over FTP."""
    events_json = build_metadata_json()
    return load_definitions(events_json), MetadataFiles(events_json)
