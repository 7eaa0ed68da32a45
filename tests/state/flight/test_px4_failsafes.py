"""PX4's failsafes, from its events, its reports and its heartbeat."""

import pytest

from mavevents import load_definitions
from mavevents.autopilots.px4 import PX4_MODES, compute_event_id
from mavevents.autopilots.sensors import RC_RECEIVER_BIT
from mavevents.models.status import ACTIVE, CRITICAL, IN_AIR, TERMINATION
from support.drone import ALL_MODES, DISARMED, NO_RC, Drone, make_sensor_bits
from support.samples import encode_json

HOLD = PX4_MODES["loiter"]
FAILSAFE_KINDS = ("failsafe", "failsafe_ended")


def make_check(name, modes=ALL_MODES):
    return name, "error", modes, 0


def load_v1_13_definitions():
    """The failsafe events of v1.13, with translated messages. The value 5 is `no_datalink` and `auto_rtl`."""
    argument_types = {
        "commander_enable_failsafe": ["reason_t"],
        "commander_bat_crit_act": ["mode_t"],
        "commander_failsafe_activated": [],
        "commander_failsafe_deactivated": [],
    }
    events = {
        str(compute_event_id(name) & 0xFFFFFF): {
            "name": name,
            "message": "Übersetzt",
            "arguments": [{"name": "value", "type": enum_name} for enum_name in enum_names],
        }
        for name, enum_names in argument_types.items()
    }
    enums = {
        enum_name: {"type": "uint8_t", "entries": {"5": {"name": entry, "description": "Übersetzt"}}}
        for enum_name, entry in (("reason_t", "no_datalink"), ("mode_t", "auto_rtl"))
    }
    component = {"namespace": "px4", "enums": enums, "event_groups": {"default": {"events": events}}}
    return load_definitions(encode_json({"version": 1, "components": {"1": component}}))


def test_announced_failsafe_keeps_its_action_and_start_through_the_initial_hold():
    drone = Drone().start_flight()
    event = drone.send_event("commander_failsafe_enter_hold", HOLD, "rtl", 5, "manual_control_loss")
    assert drone.take_summaries() == ["failsafe rc_loss return"]
    drone.send_status(system_status=CRITICAL)
    drone.advance_time(5)
    drone.send_event("commander_failsafe_enter", HOLD, "rtl", "manual_control_loss")
    drone.send_status(custom_mode=PX4_MODES["rtl"])
    flight = drone.flight
    assert (flight.failsafe, flight.mode, flight.intended_mode, flight.since) == (
        True,
        "rtl",
        "loiter",
        event.timestamp,
    )
    assert drone.take_changes(*FAILSAFE_KINDS) == []


def test_failsafe_ends_with_the_critical_heartbeat():
    drone = Drone().start_flight()
    drone.send_event("commander_failsafe_enter", HOLD, "land", "emergency_battery_level")
    drone.send_status(system_status=CRITICAL)
    drone.send_status(system_status=ACTIVE)
    assert drone.take_summaries() == ["failsafe battery land", "failsafe_ended battery"]
    assert (drone.flight.failsafe, drone.flight.cause) == (False, None)


@pytest.mark.parametrize(
    ("check_name", "cause"),
    [
        ("check_gf_violation_max_alt", "geofence"),
        ("check_modes_local_pos", "position_loss"),
        ("check_modes_offboard_signal", "offboard_loss"),
    ],
)
def test_generic_failsafe_takes_its_cause_from_the_preceding_report(check_name, cause):
    drone = Drone()
    drone.send_report(ALL_MODES, NO_RC)
    drone.start_flight()
    drone.send_report([], NO_RC, make_check(check_name))
    drone.send_event("commander_failsafe_enter_autopilot_disengaged", HOLD, "descend")
    drone.send_status("land", system_status=CRITICAL)
    drone.advance_time(10)
    assert drone.take_summaries(*FAILSAFE_KINDS) == [f"failsafe {cause} descend"]


@pytest.mark.parametrize("report_delay_s", [-30, -5, 0, 1.3])
def test_cause_is_a_check_that_affects_the_interrupted_mode_whether_or_not_it_is_new(report_delay_s):
    drone = Drone()
    permanent_checks = NO_RC, make_check("check_modes_offboard_signal", ["offboard"])
    drone.send_report(ALL_MODES, *permanent_checks)
    drone.start_flight()
    inputs = [
        lambda: drone.send_report([], *permanent_checks, make_check("check_gf_violation_max_alt")),
        lambda: drone.send_event("commander_failsafe_enter_generic", HOLD, "rtl"),
    ]
    send_first, send_second = reversed(inputs) if report_delay_s > 0 else inputs
    send_first()
    drone.advance_time(abs(report_delay_s))
    send_second()
    drone.send_status(custom_mode=PX4_MODES["rtl"], system_status=CRITICAL)
    drone.advance_time(5)
    assert drone.take_details("failsafe") == ["failsafe geofence return"]


def test_less_severe_failsafe_resumes_without_an_event():
    drone = Drone().start_flight()
    drone.send_event("commander_failsafe_enter", HOLD, "rtl", "manual_control_loss")
    drone.send_status(custom_mode=PX4_MODES["rtl"], system_status=CRITICAL)
    drone.advance_time(20)
    drone.send_report([], NO_RC, make_check("check_modes_local_pos"))
    drone.send_event("commander_failsafe_enter_autopilot_disengaged", HOLD, "descend")
    drone.send_status(custom_mode=PX4_MODES["land"])
    drone.advance_time(6)
    drone.send_status(custom_mode=PX4_MODES["rtl"])
    expected = ["failsafe rc_loss return", "failsafe position_loss descend", "failsafe rc_loss return"]
    assert drone.take_details("failsafe") == expected


def test_warning_is_no_failsafe_although_old_firmware_turns_critical():
    drone = Drone().start_flight()
    drone.send_event("commander_failsafe_enter_low_bat")
    drone.send_status(system_status=CRITICAL)
    drone.advance_time(60)
    assert (drone.flight.failsafe, drone.take_changes()) == (False, [])


def test_critical_heartbeat_in_a_mission_is_a_failsafe_only_with_an_imposed_mode():
    drone = Drone(mode="mission").start_flight()
    drone.send_status(system_status=CRITICAL)
    drone.advance_time(5)
    assert drone.take_changes() == []
    drone.send_status(custom_mode=PX4_MODES["rtl"])
    drone.advance_time(5)
    assert drone.take_details(*FAILSAFE_KINDS) == ["failsafe other return"]


@pytest.mark.parametrize(("failing_bits", "cause"), [(0, "other"), (RC_RECEIVER_BIT, "rc_loss")])
def test_without_events_the_mode_gives_the_action_and_the_sensor_bits_the_cause(failing_bits, cause):
    drone = Drone().start_flight(sensors=make_sensor_bits())
    drone.send_status("rtl", system_status=CRITICAL)
    assert (drone.flight.failsafe, drone.flight.action) == (True, "return")
    drone.advance_time(0.5)
    drone.send_status(sensors=make_sensor_bits(failing=failing_bits))
    drone.advance_time(5)
    drone.send_status("land")
    drone.advance_time(3)
    assert drone.take_summaries(*FAILSAFE_KINDS) == [f"failsafe {cause} return", f"failsafe {cause} land"]


@pytest.mark.parametrize(("intended_mode", "expected"), [("loiter", ["failsafe other terminate"]), ("termination", [])])
def test_termination_is_a_failsafe_only_if_it_was_not_requested(intended_mode, expected):
    drone = Drone().start_flight(landed_state=IN_AIR)
    drone.send_status("termination", intended_mode=PX4_MODES[intended_mode], system_status=TERMINATION)
    drone.advance_time(3)
    assert drone.flight.emergency == "termination"
    assert drone.take_summaries(*FAILSAFE_KINDS) == expected


def test_failsafe_whose_event_is_fetched_after_the_disarm_is_still_emitted():
    drone = Drone().start_flight()
    drone.send_status(**DISARMED)
    drone.advance_time(9)
    drone.send_event("commander_failsafe_enter", HOLD, "land", "emergency_battery_level", ago=12)
    assert drone.take_details(*FAILSAFE_KINDS) == ["failsafe battery land", "failsafe_ended disarmed"]
    assert drone.flight.failsafe is False


def test_v1_13_link_failsafe_ends_with_its_deactivation():
    drone = Drone(load_v1_13_definitions()).start_flight()
    drone.send_event("commander_enable_failsafe", 5)
    drone.send_event("commander_failsafe_activated")
    drone.advance_time(0.8)
    drone.send_status("rtl", system_status=CRITICAL)
    drone.advance_time(9)
    drone.send_event("commander_failsafe_deactivated")
    drone.send_status("loiter", system_status=ACTIVE)
    assert drone.take_summaries(*FAILSAFE_KINDS) == ["failsafe gcs_loss return", "failsafe_ended gcs_loss"]


def test_v1_13_battery_failsafe_needs_no_critical_heartbeat_and_ends_with_the_pilot():
    drone = Drone(load_v1_13_definitions()).start_flight()
    drone.send_event("commander_bat_crit_act", 5)
    drone.send_status("rtl")
    drone.advance_time(60)
    assert drone.flight.failsafe is True
    drone.send_status("posctl")
    drone.advance_time(3)
    assert drone.take_details(*FAILSAFE_KINDS) == ["failsafe battery return", "failsafe_ended pilot"]
