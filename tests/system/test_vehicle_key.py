"""The `vehicle:` key and launch limits, with running workers."""

import json

import pytest

from mavevents import Client, LaunchLimits, NotArmable
from mavevents.mavlink import messages
from support.readings import make_battery, make_gps
from support.rig import kill_process_group, wait_until

SUPPLIED_IDS = (messages.BATTERY_STATUS, messages.GPS_RAW_INT)


def start_vehicle(rig):
    """Start a vehicle that sends only the battery and GPS readings that the test supplies."""
    vehicle = rig.start_ready_vehicle()
    vehicle.should_drop = lambda packet: packet.message_id in SUPPLIED_IDS and packet not in vehicle.supplied_packets
    vehicle.supplied_packets = ()
    return vehicle


def report_battery(rig, vehicle, percent):
    vehicle.supplied_packets = (make_battery(percent=percent), make_gps(6, 20))

    def is_stored():
        vehicle.send_packets(*vehicle.supplied_packets)
        key = rig.get_json("vehicle:scout")
        return (
            key
            and [battery["percent"] for battery in key["batteries"]] == [percent]
            and key["gps"][0]["satellites"] == 20
        )

    wait_until(is_stored)


@pytest.fixture
def vehicle(rig):
    rig.start_workers()
    vehicle = start_vehicle(rig)
    report_battery(rig, vehicle, 35)
    return vehicle


def test_changed_readings_are_published_whole(rig, vehicle):
    with rig.redis.pubsub(ignore_subscribe_messages=True) as subscription:
        subscription.subscribe("vehicle:scout")
        subscription.get_message(timeout=5)
        report_battery(rig, vehicle, 34)
        values = [json.loads(message["data"]) for message in iter(lambda: subscription.get_message(timeout=0.2), None)]
    assert values[-1] == rig.get_json("vehicle:scout")


def test_wait_passes_only_once_the_limits_are_met(rig, vehicle):
    limits = LaunchLimits(min_battery=50, min_fix="rtk_fixed")
    with Client(rig.url) as client:
        with pytest.raises(NotArmable) as error:
            client.wait_until_ready("scout", timeout=0, limits=limits)
        report_battery(rig, vehicle, 90)
        client.wait_until_ready("scout", timeout=8, limits=limits)
    assert error.value.reasons == ["The battery is at 35%; the minimum is 50%"]


def test_status_shows_the_readings_and_the_checklist(rig, vehicle):
    output = " ".join(rig.run_cli("status", "--min-battery", "50").stdout.split())
    assert "15.6 RTK 20" in output
    assert "met by 0 of 1 drone scout: The battery is at 35%" in output


def test_last_readings_survive_a_lost_link_and_an_emptied_redis(rig, vehicle):
    vehicle.is_link_down = True
    wait_until(lambda: rig.get_json("vehicle:scout")["stale"])
    rig.redis.flushall()
    key = wait_until(lambda: rig.get_json("vehicle:scout"))
    assert (key["stale"], key["batteries"][0]["percent"]) == (True, 35)


def test_key_of_a_killed_bridge_is_marked_stale_restored_and_forgotten(rig):
    rig.start_workers("metadata", "parser", "health")
    bridge = rig.spawn_cli("worker", "bridge")
    report_battery(rig, start_vehicle(rig), 35)
    kill_process_group(bridge)
    wait_until(lambda: rig.get_json("vehicle:scout")["stale"])
    rig.redis.flushall()
    assert wait_until(lambda: rig.get_json("vehicle:scout"))["batteries"][0]["percent"] == 35
    assert rig.run_cli("forget", "scout").returncode == 0
    assert not rig.redis.exists("vehicle:scout")
