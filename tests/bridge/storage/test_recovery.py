"""Seeded schedules of small commits, outages, failovers and restarts, on a fake clock and without a Redis server."""

import random

import pytest

from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from support.commits import FakeBridge, FakeStorage, ScriptedTraffic, run_in_event_loop


class FaultSchedule:
    """Plays a schedule in which `faults` ("failover", "restart") occur at random."""

    def __init__(self, seed, faults, buffer=10_000):
        self.traffic = ScriptedTraffic()
        self.storage = FakeStorage()
        self._rng = random.Random(seed)
        self._buffer = buffer
        self._bridge = FakeBridge(buffer)
        self.traffic.send_step([self._bridge])
        self._commit_batch()
        for _ in range(40):
            self.traffic.send_step([self._bridge], self._rng.choice([0, 1, 9]))
            self._apply_actions(self._rng.choices(["stored", "stored", "lost", "unacknowledged", None, *faults], k=2))
        self._drain_outbox()

    def get_texts(self):
        return [event.text for event in self.storage.get_items(RawEvent) if event.text]

    def count_lost(self, kind):
        return sum(notice.count for notice in self.storage.get_items(LossNotice) if notice.kind == kind)

    def assert_each_event_is_stored_once_or_counted(self):
        events = [event for event in self.storage.get_items(RawEvent) if event.text is None]
        sequences = [event.sequence for event in events]
        assert sequences == sorted(set(sequences))
        assert len(events) + self.count_lost("events") == self.traffic.event_count
        assert sum(event.lost_before for event in events) == self.count_lost("events")

    def _apply_actions(self, actions):
        for action in actions:
            if action == "restart":
                self._bridge = FakeBridge(self._buffer)
                return
            if action == "failover":  # the new master has the first commit, and lacks up to 8 of the last
                transactions = self.storage.transactions
                del transactions[max(1, len(transactions) - self._rng.randint(1, 8)) :]
                self._bridge.lease.on_session_end()
            elif action:
                self._commit_batch(action)

    def _commit_batch(self, outcome="stored"):
        self._bridge.commit(self.storage, self.traffic.now, outcome, limit=self._rng.choice([1, 4, 16]))

    def _drain_outbox(self):
        for _ in range(12):  # until every gap has timed out
            self.traffic.send_step([self._bridge])
            self._bridge.run_timer(self.traffic.now)
            self._commit_batch()
        while self._bridge.lease.outbox:
            self._commit_batch()


@pytest.mark.parametrize("seed", range(15))
@run_in_event_loop
def test_items_are_stored_once_and_in_order_through_failovers(seed):
    schedule = FaultSchedule(seed, ["failover"])
    steps = range(1, schedule.traffic.step_count + 1)
    modes = [status.custom_mode for status in schedule.storage.get_items(VehicleStatus)]
    schedule.assert_each_event_is_stored_once_or_counted()
    assert schedule.storage.get_items(LossNotice) == []
    assert schedule.get_texts() == [f"text {step}" for step in steps]
    assert modes == sorted(modes)
    assert set(modes) == set(steps)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize(
    ("faults", "buffer"), [(["failover"], 20), (["restart"], 10_000), (["failover", "restart"], 20)]
)
@run_in_event_loop
def test_events_lost_to_a_full_buffer_or_a_restart_are_counted(seed, faults, buffer):
    FaultSchedule(seed, faults, buffer).assert_each_event_is_stored_once_or_counted()


@pytest.mark.parametrize("seed", range(15))
@run_in_event_loop
def test_texts_lost_to_a_full_buffer_are_counted(seed):
    schedule = FaultSchedule(seed, ["failover"], buffer=20)
    assert schedule.count_lost("texts") > 0
    assert len(schedule.get_texts()) + schedule.count_lost("texts") == schedule.traffic.step_count
