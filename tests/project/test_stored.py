"""Data that a release stored opens whole. Each format-N.jsonl holds the commands that rebuild it, and never changes.

In format 1, `scout` sent a report and the numbers 0 to 4, and lost two more events. The parser had read up to 2, and
the consumer `planner` up to 0. Two events of `sprayer` were waiting for its metadata.
"""

import json
import logging
from pathlib import Path

import pytest

from mavevents import Client
from mavevents.bus.storage.routes import FORMAT_VERSION
from support.rig import wait_until


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored_rig(request, rig, caplog):
    for line in Path(__file__).with_name(f"format-{request.param}.jsonl").read_text().splitlines():
        rig.redis.execute_command(*json.loads(line))
    yield rig
    records = caplog.get_records("call")
    assert [
        record.message for record in records if record.levelno >= logging.ERROR or "malformed" in record.message
    ] == []


def get_uids(rig, stream):
    return sorted(event["uid"] for event in rig.read_stream(stream))


def test_workers_and_client_resume_from_stored_cursors(stored_rig):
    stored_rig.start_workers("parser", "health", metadata_wait=0)
    wait_until(lambda: get_uids(stored_rig, "events:parsed") == get_uids(stored_rig, "events:raw"))
    assert stored_rig.get_counter_values() == [0, 1, 2, 3, 4]
    with Client(stored_rig.url) as client, client.watch(consumer="planner", name="counter") as events:
        assert [next(events).arguments[0].value for _ in range(4)] == [1, 2, 3, 4]
        assert client.drones() == ["scout", "sprayer"]
        assert len(client.history(drone="sprayer")) == 2
        health = wait_until(lambda: client.health("scout"))
    assert health.can_arm is None
    assert [problem.name for problem in health.problems] == ["no_gps_fix"]
    assert stored_rig.count_lost_events() == 2


def test_bridge_detects_reboot_from_stored_checkpoint(stored_rig):
    stored_boot_id = stored_rig.get_json("link:scout")["boot_id"]
    stored_rig.start_workers()
    stored_rig.start_ready_vehicle()
    events = [event for event in stored_rig.read_stream("events:raw") if event["drone_id"] == "scout"]
    first_new_event = next(event for event in events if event["boot_id"] != stored_boot_id)
    assert first_new_event["rebooted"]
    assert stored_rig.count_lost_events() == 2
