"""The parser worker on a real Redis: trimmed entries, its memory limit and unreadable state."""

from collections import Counter

import pytest

from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.parser.worker import MAX_TOTAL_HELD_ITEMS
from mavevents_workers.simulator.vehicles import ArduPilot
from support.rig import wait_until
from support.samples import make_raw_event


def get_text_total(rig, drone_id):
    return int(rig.redis.hget("mavevents:serials", f"texts {drone_id}:1") or 0)


def send_texts(rig, vehicle, drone_id, count):
    """Send distinct texts, in batches that fit the socket buffer, and wait until they are in `events:raw`."""
    for first_number in range(0, count, 50):
        numbers = range(first_number, min(count, first_number + 50))
        expected_total = get_text_total(rig, drone_id) + len(numbers)
        for number in numbers:
            vehicle.send_packets(*build_text_packets(6, f"Text {expected_total} {number}", 0))
        wait_until(lambda total=expected_total: get_text_total(rig, drone_id) >= total)


def count_lost_texts(rig):
    counts = Counter()
    for notice in rig.read_stream("events:lost"):
        assert (notice["kind"], notice["reason"]) == ("texts", "trimmed")
        counts[notice["drone_id"]] += notice["count"]
    return counts


def test_trimmed_texts_are_counted_once_for_each_drone(rig):
    rig.start_workers("bridge", stream_length=100)
    parser = rig.start_workers("parser")["parser"]
    scout = rig.start_vehicle(kind=ArduPilot)
    sprayer = rig.start_vehicle(2, kind=ArduPilot)
    wait_until(lambda: rig.get_json("link:scout") and rig.get_json("link:sprayer"))
    send_texts(rig, scout, "scout", 3)
    wait_until(lambda: rig.redis.xlen("events:parsed") == rig.redis.xlen("events:raw"))
    parser.stop()
    send_texts(rig, scout, "scout", 7)
    send_texts(rig, sprayer, "sprayer", 400)
    parser = rig.start_workers("parser")["parser"]
    wait_until(lambda: len(count_lost_texts(rig)) == 2)
    parser.stop()
    rig.start_workers("parser")
    parsed_counts = Counter(event["drone_id"] for event in rig.read_stream())
    totals = {drone_id: get_text_total(rig, drone_id) for drone_id in ("scout", "sprayer")}
    assert count_lost_texts(rig)["scout"] == 7
    assert parsed_counts + count_lost_texts(rig) == totals


def test_trimmed_events_are_counted_for_each_drone(rig):
    threads = rig.start_workers(stream_length=100)
    scout = rig.start_ready_vehicle()
    sprayer = rig.start_ready_vehicle(2)
    threads["parser"].stop()
    sprayer.send_counter_events(7)
    wait_until(lambda: rig.get_json("link:sprayer")["counters"]["events"] >= 9)
    wait_until(lambda: rig.read_stream("events:raw")[-1]["drone_id"] == "sprayer")
    scout.send_counter_events(400)
    wait_until(lambda: rig.get_json("link:scout")["counters"]["events"] >= 402)
    assert rig.wait_for_can_arm("unknown")["reasons"] == ["Waiting for the parser to catch up"]
    rig.start_workers("parser")
    wait_until(lambda: len(rig.get_counter_values()) + rig.count_lost_events() == 407, "all are parsed or counted")
    assert {notice["drone_id"] for notice in rig.read_stream("events:lost")} == {"scout", "sprayer"}
    rig.wait_for_can_arm("true")
    rig.wait_for_can_arm("true", "sprayer")


def test_starting_parser_renders_a_long_backlog_without_unknown_events(rig):
    rig.start_workers("bridge", "metadata")
    vehicle = rig.start_vehicle()
    rig.wait_for_metadata("ready")
    for _ in range(30):
        vehicle.send_counter_events(100)
        wait_until(lambda: rig.redis.xlen("events:raw") == vehicle.counter_event_count)
    rig.start_workers("parser", metadata_wait=0)
    rig.assert_all_events_arrive(vehicle)
    assert rig.redis.xlen("events:parsed") == vehicle.counter_event_count


def test_events_that_wait_for_metadata_are_limited_for_the_whole_fleet(rig):
    rig.start_workers("parser", metadata_wait=600)
    pipeline = rig.redis.pipeline()
    for drone_number in range(40):
        for index in range(500):
            event = make_raw_event(index, drone_id=f"d{drone_number}", boot_id=f"b{drone_number}")
            pipeline.xadd("events:raw", {"data": event.to_json()})
    last_id = pipeline.execute()[-1]
    wait_until(lambda: (rig.redis.hget("mavevents:positions", "parser") or "").startswith(last_id))
    wait_until(lambda: rig.redis.hlen("mavevents:held") <= MAX_TOTAL_HELD_ITEMS)
    wait_until(lambda: rig.redis.xlen("events:parsed") + rig.get_json("heartbeat:parser")["backlog"] == 20_000)


@pytest.mark.parametrize(
    ("key", "field"), [("mavevents:progress", "scout:1"), ("mavevents:reports", "scout:1"), ("mavevents:held", "1")]
)
def test_unreadable_state_is_logged_and_quarantined(rig, caplog, key, field):
    unreadable_value = '{"version": 999}'
    rig.redis.hset(key, field, unreadable_value)
    rig.start_workers("parser")
    assert rig.redis.hvals("mavevents:unreadable") == [unreadable_value]
    assert rig.redis.hget(key, field) != unreadable_value
    assert f"{field!r} of {key}" in caplog.text
