"""The simulated ArduPilot. The expected numbers and texts are those of a real ArduCopter and ArduPlane 4.7."""

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.messages import CURRENT_MODE, EXTENDED_SYS_STATE, SET_MESSAGE_INTERVAL, SYS_STATUS
from mavevents.models.status import ACTIVE, BOOT, CALIBRATING, CRITICAL, STANDBY
from mavevents_workers.simulator.vehicles import ArduPilot, ArduPlane
from support.wiretap import PREARM_BIT, Wiretap

BATTERY_BIT = 1 << 25


@pytest.fixture
def tap():
    return Wiretap(ArduPilot)


def request_parameter(tap, name):
    return tap.send_packet(messages.encode_message("param_request_read", 1, 1, name, -1))


def test_only_heartbeat_and_timesync_are_streamed_by_default(tap):
    sent = tap.advance_time(30)
    assert set(sent) == {"HEARTBEAT", "TIMESYNC"}
    assert [(timesync.tc1, timesync.ts1) for timesync in sent["TIMESYNC"]] == [(0, n * 10**10) for n in (1, 2, 3)]


@pytest.mark.parametrize(
    ("message_id", "name"), [(SYS_STATUS, "SYS_STATUS"), (EXTENDED_SYS_STATE, "EXTENDED_SYS_STATE")]
)
def test_message_is_streamed_at_the_requested_interval(tap, message_id, name):
    assert tap.send_command(SET_MESSAGE_INTERVAL, message_id, 500_000).command_result == messages.ACCEPTED
    assert len(tap.advance_time(9.875)[name]) == 20


def test_interval_for_unsupported_message_is_denied(tap):
    assert tap.send_command(SET_MESSAGE_INTERVAL, CURRENT_MODE, 500_000).command_result == messages.DENIED


def test_negative_interval_stops_only_that_stream(tap):
    for message_id in (SYS_STATUS, EXTENDED_SYS_STATE):
        tap.send_command(SET_MESSAGE_INTERVAL, message_id, 500_000)
    tap.send_command(SET_MESSAGE_INTERVAL, EXTENDED_SYS_STATE, -1)
    assert set(tap.advance_time(5)) == {"HEARTBEAT", "SYS_STATUS"}


def test_reboot_resets_requested_streams(tap):
    tap.send_command(SET_MESSAGE_INTERVAL, SYS_STATUS, 500_000)
    tap.vehicle.boot(tap.vehicle.now)
    assert "SYS_STATUS" not in tap.advance_time(5)


@pytest.mark.parametrize(("vehicle_class", "boot_status"), [(ArduPilot, BOOT), (ArduPlane, CALIBRATING)])
def test_arming_is_refused_only_during_start_up(vehicle_class, boot_status):
    tap = Wiretap(vehicle_class)
    assert tap.vehicle.would_arm()
    tap.vehicle.boot(0)
    assert tap.get_system_status() == boot_status
    assert tap.send_arm_command().texts == ["Arm: System not initialised"]
    assert tap.advance_time(2).texts == ["ArduPilot Ready"]
    assert tap.get_system_status() == STANDBY
    assert tap.vehicle.would_arm()


def test_mode_change_sends_a_heartbeat_immediately(tap):
    tap.vehicle.set_mode("RTL")
    assert [heartbeat.custom_mode for heartbeat in tap.take_messages()["HEARTBEAT"]] == [6]


def test_prearm_bit_lags_a_mode_change_by_up_to_one_second(tap):
    tap.vehicle.set_mode("STABILIZE")
    tap.vehicle.fail("gps")
    tap.advance_time(2)
    tap.vehicle.set_mode("LOITER")
    assert not tap.vehicle.would_arm()
    assert tap.has_health_bit(PREARM_BIT)
    assert tap.advance_time(1).texts == ["PreArm: GPS 1: Bad fix"]
    assert not tap.has_health_bit(PREARM_BIT)


def test_fault_while_armed_clears_only_its_sensor_bit(tap):
    tap.take_off()
    tap.vehicle.fail("battery")
    assert tap.advance_time(40).texts == []
    assert tap.has_health_bit(PREARM_BIT)
    assert not tap.has_health_bit(BATTERY_BIT)


def test_check_request_is_rejected_while_armed(tap):
    tap.take_off()
    assert tap.send_check_request().command_result == messages.TEMPORARILY_REJECTED


def test_second_fault_is_reported_at_the_next_repeat_with_new_measurements(tap):
    tap.vehicle.fail("compass")
    (first_compass_text,) = tap.advance_time(1).texts
    tap.vehicle.fail("rc")
    assert tap.advance_time(28).texts == []
    second_compass_text, radio_text = tap.advance_time(3).texts
    assert radio_text == "PreArm: Radio failsafe on"
    assert second_compass_text[:25] == first_compass_text[:25]
    assert second_compass_text != first_compass_text


def test_check_request_reports_all_failures_immediately(tap):
    tap.vehicle.fail("compass")
    tap.advance_time(1)
    tap.vehicle.fail("rc")
    sent = tap.send_check_request()
    assert sent.command_result == messages.ACCEPTED
    assert len(sent.texts) == 2


@pytest.mark.parametrize("mode", ["RTL", "LAND", "BRAKE", "CIRCLE", "AUTO"])
def test_copter_prearm_bit_stays_set_in_an_unarmable_mode(tap, mode):
    tap.vehicle.set_mode(mode)
    assert tap.advance_time(2).texts == []
    assert tap.has_health_bit(PREARM_BIT)
    sent = tap.send_arm_command()
    assert sent.command_result == messages.FAILED
    assert sent.texts == [f"Arm: {mode} mode not armable"]


def test_plane_prearm_bit_is_cleared_in_an_unarmable_mode():
    tap = Wiretap(ArduPlane)
    tap.vehicle.set_mode("RTL")
    assert tap.advance_time(1).texts == ["PreArm: RTL mode not armable"]
    assert not tap.has_health_bit(PREARM_BIT)


@pytest.mark.parametrize(("auto_options", "would_arm"), [(2, False), (3, True)])
def test_bit_0_of_auto_options_allows_arming_in_auto(tap, auto_options, would_arm):
    tap.vehicle.set_mode("AUTO")
    tap.vehicle.auto_options = auto_options
    (parameter,) = request_parameter(tap, b"AUTO_OPTIONS")["PARAM_VALUE"]
    assert (parameter.param_id, parameter.param_value) == ("AUTO_OPTIONS", auto_options)
    assert tap.vehicle.would_arm() == would_arm


def test_unknown_parameter_gets_no_reply(tap):
    assert not request_parameter(tap, b"OTHER")


def test_high_throttle_is_reported_only_on_an_arming_attempt(tap):
    tap.vehicle.throttle_high = True
    assert tap.advance_time(2).texts == []
    assert tap.has_health_bit(PREARM_BIT)
    assert tap.send_arm_command().texts == ["Arm: Throttle too high"]


def test_status_is_standby_when_armed_on_the_ground_and_active_in_flight(tap):
    tap.send_arm_command()
    assert tap.get_system_status() == STANDBY
    tap.vehicle.take_off()
    assert tap.get_system_status() == ACTIVE


def test_arming_and_disarming_each_send_a_text(tap):
    assert tap.send_arm_command().texts == ["Arming motors"]
    assert tap.send_command(messages.ARM_DISARM, 0).texts == ["Disarming motors"]


@pytest.mark.parametrize(
    ("vehicle_class", "cause", "action", "text", "mode", "status", "end_texts"),
    [
        (ArduPilot, "rc_loss", "return", "Radio Failsafe", 6, 5, ["Radio Failsafe Cleared"]),
        (ArduPilot, "gcs_loss", "hold", "GCS Failsafe", 17, 5, ["GCS Failsafe Cleared"]),
        (ArduPilot, "battery", "land", "Battery Failsafe", 9, 5, []),
        (ArduPilot, "position_loss", "land", "EKF Failsafe: changed to LAND Mode", 9, 5, ["EKF Failsafe Cleared"]),
        (ArduPilot, "geofence", "return", "Max Alt fence breached", 6, 4, ["Fence breach cleared"]),
        (ArduPlane, "rc_loss", "hold", "RC Short Failsafe: switched to CIRCLE", 1, 5, ["Short Failsafe Cleared"]),
        (ArduPlane, "gcs_loss", "return", "GCS Failsafe On: RTL", 11, 5, ["GCS Failsafe Off"]),
        (ArduPlane, "battery", "return", "Battery 1 is low 10.37V used 3100 mAh", 11, 5, []),
    ],
)
def test_failsafe_sends_a_text_and_keeps_its_mode_after_ending(
    vehicle_class, cause, action, text, mode, status, end_texts
):
    tap = Wiretap(vehicle_class)
    tap.take_off()
    tap.vehicle.trigger_failsafe(cause, action)
    sent = tap.take_messages()
    assert sent.texts[-1] == text
    assert [(heartbeat.custom_mode, heartbeat.system_status) for heartbeat in sent["HEARTBEAT"]] == [(mode, status)]
    tap.vehicle.end_failsafe()
    assert tap.take_messages().texts == end_texts
    assert tap.get_system_status() == ACTIVE
    assert tap.get_custom_mode() == mode


def test_status_can_stay_critical_on_a_vehicle_that_would_arm(tap):
    tap.take_off()
    tap.vehicle.trigger_failsafe("position_loss", "manual")
    tap.vehicle.land()
    tap.vehicle.disarm()
    assert tap.get_system_status() == CRITICAL
    assert tap.vehicle.would_arm()
    assert tap.vehicle.active_failsafe is None


@pytest.mark.parametrize(
    "command", [messages.ARM_DISARM, messages.RUN_PREARM_CHECKS, SET_MESSAGE_INTERVAL, messages.REQUEST_MESSAGE]
)
def test_ground_station_option_ignores_commands_from_other_systems(tap, command):
    tap.vehicle.obeys_only_ground_station = True
    assert not tap.send_command(command, 1)
    assert tap.send_command(command, 1, system=255)["COMMAND_ACK"]
