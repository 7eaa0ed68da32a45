"""The checkpoint schema. Each file in checkpoints/ is the value that the bridge of that commit stored."""

import json
from pathlib import Path

import pytest

from mavevents.mavlink import messages
from mavevents.models.events import LossNotice, RawEvent
from mavevents_workers.bridge.storage.stored_checkpoint import load_checkpoint, parse_checkpoint
from support.commits import FakeBridge, FakeStorage, FakeTransaction, ScriptedTraffic, run_in_event_loop
from support.rig import wait_until

RELEASES = ["cdb4ab3", "add6570", "a9df637"]
YEAR_S = 365 * 86_400


def read_fixture(release):
    return (Path(__file__).parent / "checkpoints" / f"{release}.json").read_bytes()


def store_backlog_partially():
    """Return a storage with the first of 3 texts and the first of 3 events."""
    traffic = ScriptedTraffic()
    storage = FakeStorage()
    bridge = FakeBridge()
    for _ in range(3):
        traffic.send_step([bridge])
    while len(storage.get_items(RawEvent)) < 2:
        bridge.commit(storage, traffic.now, limit=1)
    return storage


def create_current_fields():
    return json.loads(store_backlog_partially().transactions[-1].checkpoint)


@pytest.mark.parametrize("release", RELEASES)
def test_migration_keeps_every_component_field(release):
    original = json.loads(read_fixture(release))
    expected = original["components"]["1"]
    shift = original.get("shift", 0)
    expected["began_at"] -= shift
    expected["synced_at"] -= shift
    expected["clock"][1] -= shift
    checkpoint = parse_checkpoint(read_fixture(release))
    assert checkpoint.components[1].model_dump(mode="json") == expected
    assert (checkpoint.stamp, checkpoint.machine_boot) == (original["stamp"], original.get("machine_boot"))


@pytest.mark.parametrize("release", RELEASES)
@run_in_event_loop
def test_bridge_continues_the_boot_and_the_indexes_of_a_released_checkpoint(release):
    fields = json.loads(read_fixture(release))
    if "machine_boot" in fields:
        fields["machine_boot"] = "another machine"
    component = fields["components"]["1"]
    storage = FakeStorage()
    storage.transactions.append(FakeTransaction())
    storage.transactions[0].checkpoint = json.dumps(fields).encode()
    bridge = FakeBridge()
    now = ScriptedTraffic().now
    next_event = messages.Event(1, 20_000, (component["position"] + 1) & 0xFFFF)
    clock = messages.encode_message("attitude", 20_000, 0, 0, 0, 0, 0, 0)
    bridge.receive_packets([messages.build_heartbeat(2, messages.PX4), clock, next_event], now)
    bridge.claim_lease(storage, now)
    for half_seconds in range(1, 12):  # the comparison with the newest stored event times out
        bridge.run_timer(now + half_seconds / 2)
    bridge.commit(storage, now + 6)
    assert [event.uid for event in storage.get_items(RawEvent)] == [f"{component['boot_id']}-{component['next_index']}"]


def test_migration_keeps_the_count_of_unstored_events():
    fields = json.loads(read_fixture("a9df637"))
    boot_id = fields["components"]["1"]["boot_id"]
    fields["unstored"] = {boot_id: {"component_id": 1, "first_sequence": 65534, "count": 2, "indexes": 2}}
    checkpoint = parse_checkpoint(json.dumps(fields).encode())
    (notice,) = checkpoint.build_loss_notices("scout", 0)
    assert (notice.kind, notice.boot_id, notice.first_sequence, notice.count) == ("events", boot_id, 65534, 2)
    assert checkpoint.get_components_after_losses()[1].lost_after == 2


@run_in_event_loop
def test_serialized_checkpoint_has_exactly_the_fields_of_the_schema():
    fields = create_current_fields()
    assert parse_checkpoint(json.dumps(fields).encode()).model_dump(mode="json") == fields


@run_in_event_loop
def test_each_missing_field_is_an_error():
    fields = create_current_fields()
    for parent in (fields, fields["components"]["1"], *fields["pending"].values()):
        for name in list(parent):
            value = parent.pop(name)
            with pytest.raises(ValueError, match="validation error"):
                parse_checkpoint(json.dumps(fields).encode())
            parent[name] = value


@pytest.mark.parametrize("changes", [{"unknown_field": 1}, {"version": 3}])
@run_in_event_loop
def test_unknown_field_or_version_is_logged_by_name(changes, caplog):
    assert load_checkpoint(json.dumps(create_current_fields() | changes).encode(), "scout") is None
    assert next(iter(changes)) in caplog.text


@pytest.mark.parametrize("release", RELEASES)
def test_renamed_field_of_a_released_checkpoint_is_an_error(release):
    with pytest.raises(ValueError, match="next_index"):
        parse_checkpoint(read_fixture(release).replace(b"next_index", b"index"))


@run_in_event_loop
def test_next_bridge_counts_the_events_and_texts_of_an_unfinished_backlog():
    storage = store_backlog_partially()
    bridge = FakeBridge()
    now = ScriptedTraffic().now + 2
    bridge.receive_packets([messages.build_heartbeat(2, messages.PX4)], now)
    bridge.commit(storage, now)
    assert [(notice.kind, notice.count) for notice in storage.get_items(LossNotice)] == [("events", 2), ("texts", 2)]


@pytest.mark.parametrize("years", [-5, 5])
@pytest.mark.parametrize("machine", ["same", "other", "unnamed"])
def test_version_1_checkpoint_from_before_a_clock_step_causes_no_false_reboot(rig, years, machine):
    bridge = rig.start_workers()["bridge"]
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(3)
    rig.assert_all_events_arrive(vehicle)
    bridge.stop()
    current = parse_checkpoint(wait_until(lambda: rig.redis.get("mavevents:checkpoint:1")).encode())
    shift = years * YEAR_S
    clock_fields = {
        "same": {"machine_boot": current.machine_boot, "shift": shift},
        "other": {"machine_boot": "other", "shift": 0},
        "unnamed": {},
    }
    components = {"1": current.components[1].shift_times(shift).model_dump()}
    rig.redis.set(
        "mavevents:checkpoint:1", json.dumps({"stamp": "0", "components": components} | clock_fields[machine])
    )
    vehicle.send_counter_events(3)
    rig.start_workers("bridge")
    rig.assert_all_events_arrive(vehicle)
    assert len({event["boot_id"] for event in rig.read_stream()}) == 1
