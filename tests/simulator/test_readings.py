"""The messages about a simulated vehicle's battery, GPS receiver, home and version, and its refusals."""

import pytest

from mavevents.mavlink import messages, readings
from mavevents.mavlink.messages import AUTOPILOT_VERSION, BATTERY_STATUS, GPS_RAW_INT, HOME_POSITION, REQUEST_MESSAGE
from mavevents_workers.simulator.vehicles import AUTOPILOTS, ArduPilot, Px4
from support.wiretap import Wiretap

READING_NAMES = {"BATTERY_STATUS", "GPS_RAW_INT", "HOME_POSITION", "MISSION_CURRENT", "AUTOPILOT_VERSION"}

for_each_autopilot = pytest.mark.parametrize("vehicle_class", AUTOPILOTS.values())


@pytest.mark.parametrize(
    ("vehicle_class", "expected"), [(Px4, READING_NAMES - {"AUTOPILOT_VERSION"}), (ArduPilot, set())]
)
def test_only_px4_streams_readings_without_a_request(vehicle_class, expected):
    assert Wiretap(vehicle_class).advance_time(5).keys() & READING_NAMES == expected


@for_each_autopilot
def test_battery_status_and_sys_status_show_the_same_charge(vehicle_class):
    tap = Wiretap(vehicle_class)
    tap.vehicle.set_battery(50)
    battery = tap.request_message(BATTERY_STATUS)
    sys_status = tap.request_message(messages.SYS_STATUS)
    assert battery.voltages == [3800] * 3 + [65535] * 7
    assert sys_status.voltage_battery == 11_400
    assert battery.battery_remaining == sys_status.battery_remaining == 50


@for_each_autopilot
def test_recovery_restores_the_readings_from_before_the_fault(vehicle_class):
    tap = Wiretap(vehicle_class)
    tap.vehicle.set_battery(50)
    tap.vehicle.set_gps("rtk_fixed", 22)
    for change_fault, percent, fix_type in ((tap.vehicle.fail, 7, 1), (tap.vehicle.recover, 50, 6)):
        change_fault("battery")
        change_fault("gps")
        assert tap.request_message(BATTERY_STATUS).battery_remaining == percent
        assert tap.request_message(GPS_RAW_INT).fix_type == fix_type


@pytest.mark.parametrize(("vehicle_class", "result"), [(Px4, messages.DENIED), (ArduPilot, messages.ACCEPTED)])
def test_home_is_sent_only_after_the_first_fix(vehicle_class, result):
    tap = Wiretap(vehicle_class)
    tap.vehicle.fail("gps")
    sent = tap.send_command(REQUEST_MESSAGE, HOME_POSITION)
    assert sent.command_result == result
    assert sent["HOME_POSITION"] == []
    tap.vehicle.recover("gps")
    assert tap.advance_time(1)["HOME_POSITION"][0].latitude == 473_977_000


@for_each_autopilot
def test_home_moves_at_arming(vehicle_class):
    tap = Wiretap(vehicle_class)
    tap.vehicle.motion.jump_to(tap.vehicle.motion.location._replace(lat=48.0))
    tap.vehicle.try_arm()
    assert tap.advance_time(2)["HOME_POSITION"][-1].latitude == 480_000_000


@pytest.mark.parametrize(
    ("vehicle_class", "label", "git_hash"), [(Px4, "1.16.0", "0123456789"), (ArduPilot, "4.7.0", "01234567")]
)
def test_version_has_the_firmware_encoding_and_a_uid_for_each_system(vehicle_class, label, git_hash):
    uids = set()
    for system in (1, 2):
        vehicle = vehicle_class(system, 0.0)
        vehicle.send_state()
        (payload,) = [packet.payload for packet in vehicle.outgoing if packet.message_id == AUTOPILOT_VERSION]
        firmware, uid = readings.decode_version(payload, has_binary_hash=vehicle_class is Px4)
        assert (firmware.label, firmware.git_hash) == (label, git_hash)
        uids.add(uid)
    assert len(uids) == 2


def test_px4_acknowledges_a_refused_mode_twice():
    tap = Wiretap(Px4)
    tap.vehicle.refuse_command("mode")
    sent = tap.take_messages()
    assert [ack.result for ack in sent["COMMAND_ACK"]] == [messages.ACCEPTED, messages.TEMPORARILY_REJECTED]
    assert sent.event_names == ["commander_modeswitch_not_avail"]


@pytest.mark.parametrize("detail", ["takeoff", "goto", "disarm"])
def test_ardupilot_refuses_some_commands_without_a_text(detail):
    tap = Wiretap(ArduPilot)
    tap.take_off()
    tap.vehicle.refuse_command(detail)
    sent = tap.take_messages()
    assert sent.command_result == messages.FAILED
    assert sent.texts == []
