"""Spools real leases to SQLite, and continues or rebases the backlogs against a fake Redis."""

import random
from functools import partial

import pytest

from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents_workers.bridge.spool.database import SpoolDatabase
from mavevents_workers.bridge.spool.rebase import merge_backlogs, rebase_backlog
from mavevents_workers.bridge.spool.writer import SpoolWriter
from mavevents_workers.bridge.storage.duplicates import DuplicateFilter
from mavevents_workers.bridge.storage.stored_checkpoint import get_uptime_offset
from mavevents_workers.runtime.settings import load_settings
from support.commits import FakeBridge, FakeStorage, ScriptedTraffic, run_in_event_loop


class Scenario:
    def __init__(self, data_directory, monkeypatch):
        self.traffic = ScriptedTraffic()
        self.storage = FakeStorage()
        self._settings = load_settings(data_dir=data_directory)
        self._monkeypatch = monkeypatch

    def open_database(self):
        return SpoolDatabase(self._settings)

    def send_steps(self, count, *bridges):
        for _ in range(count):
            self.traffic.send_step(bridges)

    def store_steps(self, count):
        """Run a bridge that stores `count` steps, and return it."""
        bridge = FakeBridge()
        self.send_steps(count, bridge)
        bridge.commit(self.storage, self.traffic.now)
        return bridge

    def spool_steps(self, count):
        """Run a bridge that receives `count` steps and never reaches Redis."""
        bridge = FakeBridge()
        self.send_steps(count, bridge)
        self.stop_bridge(bridge)

    def stop_bridge(self, bridge):
        """Spool the bridge's unconfirmed items, at the traffic's fake time."""
        uptime_offset = get_uptime_offset()
        with self._monkeypatch.context() as patch:
            patch.setattr("time.monotonic", lambda: self.traffic.now)
            patch.setattr("time.clock_gettime", lambda _: self.traffic.now + uptime_offset)
            assert SpoolWriter(self.open_database(), bridge.router.vehicles).close()

    def read_orphans(self):
        database = self.open_database()
        return [database.read_backlog(backlog_id) for backlog_id in database.list_orphans()]

    def rebase_orphan(self):
        (backlog,) = self.read_orphans()
        assert backlog.get_unstored_entries(self.storage.checkpoint) is None
        return rebase_backlog(backlog, self.storage.checkpoint, DuplicateFilter(self.storage.get_items()))


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    return Scenario(tmp_path, monkeypatch)


def select_items(items, model):
    return [item for item in items if isinstance(item, model)]


def get_texts(items):
    return [event.text for event in select_items(items, RawEvent) if event.text]


def get_events(items):
    return [event for event in select_items(items, RawEvent) if event.text is None]


def count_lost(items, kind):
    return sum(notice.count for notice in select_items(items, LossNotice) if notice.kind == kind)


def format_texts(*steps):
    return [f"text {step}" for step in steps]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("buffer", [15, 10_000])
@run_in_event_loop
def test_redis_and_spool_have_each_item_once_or_count_it(scenario, seed, buffer):
    rng = random.Random(seed)
    traffic = scenario.traffic
    storage = scenario.storage
    bridge = FakeBridge(buffer)
    traffic.send_step([bridge])
    bridge.commit(storage, traffic.now)
    for _ in range(20):
        traffic.send_step([bridge], rng.choice([0, 1, 9]))
        if outcome := rng.choice(["stored", "lost", "unacknowledged", None]):
            bridge.commit(storage, traffic.now, outcome, rng.choice([1, 4, 16]))
    bridge.commit(storage, traffic.now, "unacknowledged", limit=1)
    scenario.stop_bridge(bridge)
    for _ in range(rng.randint(0, 3)):  # commits after the last write to the spool
        if bridge.lease.outbox:
            bridge.commit(storage, traffic.now, limit=2)
    (backlog,) = scenario.read_orphans()
    items = storage.get_items() + [item for _, item in backlog.get_unstored_entries(storage.checkpoint)]
    sequences = [event.sequence for event in get_events(items)]
    assert sequences == sorted(set(sequences))
    assert len(sequences) + count_lost(items, "events") == traffic.event_count
    assert sum(event.lost_before for event in get_events(items)) == count_lost(items, "events")
    assert len(set(get_texts(items))) == len(get_texts(items)) == traffic.step_count - count_lost(items, "texts")


@run_in_event_loop
def test_backlog_includes_acknowledged_commits_that_redis_has_lost(scenario):
    bridge = scenario.store_steps(1)
    scenario.send_steps(2, bridge)
    bridge.commit(scenario.storage, scenario.traffic.now)
    scenario.storage.transactions.pop()
    bridge.lease.on_session_end()
    scenario.stop_bridge(bridge)
    (backlog,) = scenario.read_orphans()
    entries = backlog.get_unstored_entries(scenario.storage.checkpoint)
    assert get_texts(item for _, item in entries) == format_texts(2, 3)


@run_in_event_loop
def test_backlog_ends_with_a_stopped_status(scenario):
    scenario.spool_steps(2)
    (backlog,) = scenario.read_orphans()
    _, status = backlog.entries[-1]
    assert (status.online, status.stopped, status.custom_mode) == (False, True, 2)


@run_in_event_loop
def test_rebase_continues_the_stored_boot_and_counts_the_gap(scenario):
    boot_id = scenario.store_steps(2).lease.vehicle.sources[1].boot_id
    scenario.send_steps(3)
    scenario.spool_steps(2)
    items, checkpoint = scenario.rebase_orphan()
    assert {item.boot_id for item in items} == {boot_id}
    assert [(event.uid, event.lost_before) for event in get_events(items)] == [(f"{boot_id}-5", 3), (f"{boot_id}-6", 0)]
    assert [(notice.first_sequence, notice.count) for notice in select_items(items, LossNotice)] == [(2, 3)]
    assert (checkpoint.components[1].boot_id, checkpoint.components[1].next_index) == (boot_id, 7)


@run_in_event_loop
def test_rebase_reports_a_reboot_between_two_bridges(scenario):
    boot_id = scenario.store_steps(2).lease.vehicle.sources[1].boot_id
    scenario.traffic.reboot_vehicle()
    scenario.spool_steps(2)
    items, checkpoint = scenario.rebase_orphan()
    assert boot_id not in {item.boot_id for item in items}
    assert [event.sequence for event in get_events(items)] == [0, 1]
    assert {status.rebooted for status in select_items(items, VehicleStatus)} == {True}
    assert checkpoint.components[1].rebooted


@run_in_event_loop
def test_rebase_drops_the_items_that_a_concurrent_bridge_has_stored(scenario):
    storing = FakeBridge()
    spooling = FakeBridge()
    scenario.send_steps(3, storing, spooling)
    storing.commit(scenario.storage, scenario.traffic.now + 0.2)
    scenario.send_steps(2, spooling)
    scenario.stop_bridge(spooling)
    items, _ = scenario.rebase_orphan()
    assert get_texts(items) == format_texts(4, 5)
    assert [event.index for event in get_events(items)] == [3, 4]
    assert {status.custom_mode for status in select_items(items, VehicleStatus)} == {4, 5}


@run_in_event_loop
def test_superseded_backlog_yields_only_the_missing_texts(scenario):
    scenario.spool_steps(2)
    boot_id = scenario.store_steps(2).lease.vehicle.sources[1].boot_id
    items, checkpoint = scenario.rebase_orphan()
    assert [(item.text, item.boot_id) for item in items] == [("text 1", boot_id), ("text 2", boot_id)]
    assert checkpoint is None


@run_in_event_loop
def test_superseded_backlog_of_an_earlier_boot_is_counted_as_lost(scenario):
    scenario.spool_steps(2)
    scenario.traffic.reboot_vehicle()
    scenario.store_steps(2)
    items, _ = scenario.rebase_orphan()
    assert sorted((notice.kind, notice.count) for notice in items) == [("events", 2), ("texts", 2)]


@run_in_event_loop
def test_merge_combines_restarts_into_one_boot(scenario):
    for _ in range(3):
        scenario.spool_steps(2)
    scenario.open_database().merge_orphans(partial(merge_backlogs, max_items=1000))
    (backlog,) = scenario.read_orphans()
    items = [item for _, item in backlog.entries]
    assert get_texts(items) == format_texts(*range(1, 7))
    assert [event.index for event in get_events(items)] == list(range(6))
    assert {item.boot_id for item in items} == {backlog.header.checkpoint.components[1].boot_id}


@run_in_event_loop
def test_merge_stays_within_the_limit_and_counts_the_excess(scenario):
    for _ in range(5):
        scenario.spool_steps(4)
        scenario.open_database().merge_orphans(partial(merge_backlogs, max_items=16))
    (backlog,) = scenario.read_orphans()
    items = [item for _, item in backlog.entries]
    assert len(items) - len(select_items(items, LossNotice)) <= 16
    assert len(get_texts(items)) + count_lost(items, "texts") == 20
    assert len(get_events(items)) + count_lost(items, "events") == 20
