"""The simulated PX4. The expected numbers are those of a real PX4 v1.16."""

import pytest

from mavevents.mavlink.messages import ACCEPTED, CURRENT_MODE, SYS_STATUS, TEMPORARILY_REJECTED
from mavevents.models.status import ACTIVE, CALIBRATING, CRITICAL, STANDBY, TERMINATION, UNINIT
from mavevents_workers.simulator.px4_checks import NO_GPS
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from mavevents_workers.simulator.vehicles import Px4, SimulationError
from support.wiretap import PREARM_BIT, Wiretap

REPORT_START = "commander_arming_check_summary"
REPORT_END = "commander_health_summary"

# custom_mode
POSITION = 196608
OFFBOARD = 393216
TERMINATED = 655360
HOLD = 50593792
RETURN = 84148224
LAND = 100925440

# Bit indexes in a report's mode masks
POSITION_GROUP = 2
HOLD_GROUP = 4
RETURN_GROUP = 5

GPS_BIT = 0x20
RC_BIT = 0x10000


@pytest.fixture
def tap():
    return Wiretap(Px4)


def get_can_arm(sent, mode_group):
    """Return `can_arm` for `mode_group` from each report in `sent`."""
    return [bool(values[3] >> mode_group & 1) for name, values in sent["EVENT"] if name == REPORT_START]


@pytest.mark.parametrize(("name", "sub_id"), [("check_modes_mission", 377561), ("check_battery_low", 5049764)])
def test_event_ids_match_the_real_firmware(name, sub_id):
    definitions, _ = load_firmware_metadata()
    assert definitions.get(f"px4::{name}").id == 1 << 24 | sub_id


def test_event_that_px4_lacks_is_in_the_sim_namespace():
    definitions, _ = load_firmware_metadata()
    assert definitions.get("counter").namespace == "sim"


def test_heartbeat_and_sensor_bits_show_a_fault_immediately(tap):
    tap.vehicle.fail("gps")
    assert tap.get_system_status() == UNINIT
    assert not tap.has_health_bit(PREARM_BIT)
    assert not tap.has_health_bit(GPS_BIT)
    tap.vehicle.recover("gps")
    assert tap.get_system_status() == STANDBY
    assert tap.has_health_bit(PREARM_BIT)


def test_report_is_sent_once_per_change_and_at_most_every_two_seconds(tap):
    tap.send_check_request()
    tap.vehicle.fail("gps")
    assert tap.advance_time(1.875).event_names == []
    assert tap.advance_time(0.125).event_names == [REPORT_START, NO_GPS.event, REPORT_END]
    assert tap.advance_time(60).event_names == []
    tap.vehicle.recover("gps")
    assert get_can_arm(tap.advance_time(0.125), HOLD_GROUP) == [True]


def test_check_request_forces_a_report_even_while_armed(tap):
    tap.take_off()
    for _ in range(2):
        sent = tap.send_check_request()
        assert sent.command_result == ACCEPTED
        assert sent.event_names == [REPORT_START, REPORT_END]


def test_changed_measurement_does_not_trigger_a_report(tap):
    tap.vehicle.send_report(0, [NO_GPS._replace(event="no_gps_fix", values=(3,))])
    tap.take_messages()
    tap.vehicle.checks = [NO_GPS._replace(event="no_gps_fix", values=(4,))]
    assert tap.advance_time(5).event_names == []


def test_current_mode_lags_behind_the_heartbeat(tap):
    tap.advance_time(0.125)
    tap.vehicle.set_mode("posctl")
    sent = tap.advance_time(1)
    assert [heartbeat.custom_mode for heartbeat in sent["HEARTBEAT"]] == [POSITION]
    assert sent["CURRENT_MODE"] == []
    assert [mode.intended_custom_mode for mode in tap.advance_time(1)["CURRENT_MODE"]] == [POSITION]


def test_unstreamed_current_mode_is_sent_on_request(tap):
    del tap.vehicle.streams[CURRENT_MODE]
    tap.vehicle.boot(0)
    assert tap.advance_time(10)["CURRENT_MODE"] == []
    assert tap.request_message(CURRENT_MODE).custom_mode == HOLD


def test_return_mode_is_reported_unarmable_only_while_selected(tap):
    assert get_can_arm(tap.send_check_request(), RETURN_GROUP) == [True]
    tap.vehicle.set_mode("rtl")
    sent = tap.advance_time(2)
    assert get_can_arm(sent, RETURN_GROUP) == [False]
    assert get_can_arm(sent, HOLD_GROUP) == [True]
    assert sent.event_names[1] == "check_modes_cannot_takeoff"
    assert not tap.vehicle.would_arm()
    assert tap.get_system_status() == UNINIT


def test_manual_control_check_lists_all_modes_but_blocks_only_manual_modes(tap):
    tap.vehicle.fail("rc")
    sent = tap.send_check_request()
    assert sent["EVENT"][1] == ("check_modes_manual_control", (0xFFFFFFFF, 7))
    assert get_can_arm(sent, POSITION_GROUP) == [False]
    assert get_can_arm(sent, HOLD_GROUP) == [True]
    assert not tap.has_health_bit(RC_BIT)


def test_refusal_has_no_arguments_and_can_precede_the_report(tap):
    tap.send_check_request()
    tap.vehicle.fail("compass")
    sent = tap.send_arm_command()
    assert sent.command_result == TEMPORARILY_REJECTED
    assert sent["EVENT"] == [("commander_arm_denied_resolve_failures", ())]


@pytest.mark.parametrize(
    ("mode", "event"),
    [("manual", "arm_denied_throttle_high"), ("posctl", "arm_denied_throttle_center"), ("loiter", "armed_by")],
)
def test_high_throttle_is_checked_only_on_an_arming_attempt_in_a_manual_mode(tap, mode, event):
    tap.vehicle.set_mode(mode)
    tap.vehicle.throttle_high = True
    assert tap.get_system_status() == STANDBY
    assert tap.has_health_bit(PREARM_BIT)
    assert tap.send_arm_command().event_names == [f"commander_{event}"]


def test_delayed_failsafe_holds_and_then_returns_without_changing_the_intended_mode(tap):
    tap.vehicle.failsafe_delay = 2
    tap.vehicle.set_mode("posctl")
    tap.take_off()
    tap.vehicle.trigger_failsafe("rc_loss", "return")
    sent = tap.take_messages()
    assert sent.event_names[:-1] == ["commander_rc_lost", REPORT_START, "check_modes_manual_control", REPORT_END]
    assert sent["EVENT"][-1] == ("commander_failsafe_enter_hold", (POSITION, 6, 2, 1))
    assert tap.get_custom_mode() == HOLD
    assert tap.get_system_status() == CRITICAL
    assert tap.advance_time(2)["EVENT"] == [("commander_failsafe_enter", (POSITION, 6, 1))]
    current_mode = tap.request_message(CURRENT_MODE)
    assert (current_mode.custom_mode, current_mode.intended_custom_mode) == (RETURN, POSITION)


def test_failsafe_ends_without_an_event_and_restores_the_intended_mode(tap):
    tap.vehicle.set_mode("posctl")
    tap.take_off()
    tap.vehicle.trigger_failsafe("rc_loss", "return")
    tap.take_messages()
    tap.vehicle.end_failsafe()
    assert [name for name in tap.advance_time(3).event_names if "failsafe" in name] == []
    assert tap.get_custom_mode() == POSITION
    assert tap.get_system_status() == ACTIVE


@pytest.mark.parametrize(
    ("cause", "action", "check", "event_suffix", "event_values", "mode", "status"),
    [
        ("battery", "land", "battery_critical", "", (HOLD, 7, 4), LAND, CRITICAL),
        ("gcs_loss", "terminate", "rc_dl_no_dllink", "", (HOLD, 10, 2), TERMINATED, TERMINATION),
        ("geofence", "hold", "gf_violation_max_alt", "_generic", (HOLD, 5), HOLD, CRITICAL),
        ("position_loss", "descend", "modes_local_pos", "_autopilot_disengaged", (HOLD, 8), LAND, CRITICAL),
        ("offboard_loss", "return", "modes_offboard_signal", "_generic", (OFFBOARD, 6), RETURN, CRITICAL),
    ],
)
def test_report_directly_precedes_the_failsafe_event(
    tap, cause, action, check, event_suffix, event_values, mode, status
):
    tap.take_off()
    tap.send_check_request()
    tap.vehicle.trigger_failsafe(cause, action)
    sent = tap.take_messages()
    assert sent.event_names[-4:-1] == [REPORT_START, f"check_{check}", REPORT_END]
    assert sent["EVENT"][-1] == (f"commander_failsafe_enter{event_suffix}", event_values)
    assert tap.get_custom_mode() == mode
    assert tap.get_system_status() == status


def test_termination_lasts_until_reboot(tap):
    tap.take_off()
    tap.vehicle.trigger_failsafe("rc_loss", "terminate")
    tap.vehicle.end_failsafe()
    tap.vehicle.disarm()
    assert not tap.vehicle.set_mode("loiter")
    assert not tap.vehicle.would_arm()
    assert tap.get_system_status() == TERMINATION
    tap.vehicle.boot(1)
    assert tap.vehicle.would_arm()


def test_low_battery_sends_a_warning_without_a_failsafe(tap):
    tap.take_off()
    tap.vehicle.fail("battery_low")
    assert tap.take_messages().event_names[-1] == "commander_failsafe_enter_low_bat"
    assert tap.request_message(SYS_STATUS).battery_remaining == 15
    assert tap.get_system_status() == ACTIVE
    assert tap.vehicle.active_failsafe is None


def test_mode_that_cannot_run_is_rejected_in_flight(tap):
    tap.take_off()
    tap.vehicle.fail("offboard")
    assert not tap.vehicle.set_mode("offboard")
    assert tap.take_messages()["EVENT"] == [("commander_modeswitch_not_avail", (OFFBOARD, 7))]


def test_calibration_reports_its_progress_in_texts(tap):
    tap.vehicle.start_calibration("gyro")
    assert tap.take_messages().texts == ["[cal] calibration started: 2 gyro"]
    assert tap.get_system_status() == CALIBRATING
    assert tap.advance_time(5).texts[-2:] == ["[cal] progress <100>", "[cal] calibration done: gyro"]
    assert tap.get_system_status() == STANDBY


def test_calibration_blocks_arming_and_other_calibrations(tap):
    tap.vehicle.start_calibration("gyro")
    assert tap.send_arm_command().event_names == ["commander_arm_denied_calibrating"]
    with pytest.raises(SimulationError, match="calibrating"):
        tap.vehicle.start_calibration("mag")


def test_cancelled_calibration_reports_failure_and_stops(tap):
    tap.vehicle.start_calibration("accel")
    assert tap.advance_time(0.5).texts[1] == "[cal] pending: back front left right up down"
    tap.vehicle.cancel_calibration()
    assert tap.advance_time(5).texts == ["[cal] calibration cancelled", "[cal] calibration failed: accel"]


def test_calibration_without_ground_station_shows_only_in_the_heartbeat(tap):
    tap.vehicle.has_ground_station = False
    tap.vehicle.start_calibration("mag")
    assert tap.advance_time(1).texts == []
    assert tap.get_system_status() == CALIBRATING


def test_send_report_sends_matching_heartbeat_and_prearm_bit_immediately(tap):
    for checks, is_ready in (([NO_GPS], False), ([], True)):
        tap.vehicle.send_report(0, checks)
        sent = tap.take_messages()
        assert get_can_arm(sent, HOLD_GROUP) == [is_ready]
        assert sent["HEARTBEAT"][0].system_status == (STANDBY if is_ready else UNINIT)
        assert bool(sent["SYS_STATUS"][0].onboard_control_sensors_health & PREARM_BIT) == is_ready
