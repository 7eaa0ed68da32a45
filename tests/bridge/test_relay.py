"""The telemetry relay on a running bridge."""

import pytest

from mavevents.mavlink import messages
from support.rig import wait_until
from support.samples import TELEMETRY_PACKETS


@pytest.fixture
def vehicle(rig):
    """A vehicle whose only positions are the test's, on a bridge that relays to `mm:*` and `sensors:full`."""
    rates = ["drone_extended_sys_state=1"]
    rig.start_workers("bridge", telemetry=True, telemetry_name="mm", telemetry_rate=rates, sensors_drone="scout")
    vehicle = rig.start_vehicle()
    vehicle.should_drop = lambda packet: (
        packet.message_id == messages.GLOBAL_POSITION_INT and packet not in TELEMETRY_PACKETS
    )
    wait_until(lambda: rig.get_json("link:scout"))
    return vehicle


def test_relay_is_off_by_default(rig):
    rig.start_workers()
    published = rig.record_messages("*")
    vehicle = rig.start_ready_vehicle()
    vehicle.send_packets(*TELEMETRY_PACKETS)
    vehicle.send_counter_events()
    rig.assert_all_events_arrive(vehicle)
    assert [channel for channel, _ in published if channel.startswith(("mission_manager", "sensors"))] == []


def test_channels_have_converted_units(rig, vehicle):
    published = rig.record_messages("mm:*")
    vehicle.send_packets(*TELEMETRY_PACKETS, messages.encode_message("system_time", 0, 60_123))
    wait_until(lambda: len(dict(published)) == 6)
    expected = {
        "mm:drone_pose_update": {"drone_id": "scout", "lat": 47.3, "lon": -8.5, "alt_m": 500.25},
        "mm:lidar_obstacle_distance": {"distances": [150] * 72, "increment": 2.5, "angle_offset": -90},
        "mm:system_time": {"time_boot_us": 60_123_000},
    }
    wait_until(lambda: all(fields.items() <= dict(published)[channel].items() for channel, fields in expected.items()))


def test_rate_limited_channel_publishes_only_the_newest_value(rig, vehicle):
    published = rig.record_messages("mm:drone_extended_sys_state")
    for landed_state in [1] * 50 + [4]:
        vehicle.send_packets(messages.encode_message("extended_sys_state", 0, landed_state))
    wait_until(lambda: published and published[-1][1]["landed_state"] == 4)
    assert len(published) <= 3


def test_sensors_key_has_converted_units(rig, vehicle):
    def send_and_read_sensors():
        vehicle.send_packets(*TELEMETRY_PACKETS)
        sensors = rig.get_json("sensors:full")
        return sensors if sensors.get("pressure") else None

    expected = {
        "accelY": 0.5,
        "accelZ": -1,
        "gyroRoll": 0.25,
        "compassX": 20,
        "pressure": 950.5,
        "temperature": 21.5,
        "humidity": None,
    }
    assert expected.items() <= wait_until(send_and_read_sensors).items()
