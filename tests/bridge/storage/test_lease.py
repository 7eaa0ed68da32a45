"""Leases and the buffer limit, with a real router and no Redis server."""

import random
import time

import pytest

from mavevents.mavlink import messages
from mavevents.models.events import RawEvent
from mavevents.models.status import VehicleStatus
from support.commits import FakeBridge, FakeStorage, ScriptedTraffic, run_in_event_loop


def get_modes(storage):
    return [status.custom_mode for status in storage.get_items(VehicleStatus)]


def get_texts(storage):
    return [event.text for event in storage.get_items(RawEvent) if event.text]


@pytest.mark.parametrize("seed", range(30))
@run_in_event_loop
def test_newest_status_is_stored_last_through_outages_overflows_and_takeovers(seed):
    rng = random.Random(seed)
    traffic = ScriptedTraffic()
    storage = FakeStorage()
    bridges = [FakeBridge(buffer=12), FakeBridge(buffer=12)]
    outcomes = [*rng.choices(["stored", "lost", "unacknowledged", None, None], k=59), "stored"]
    for outcome in outcomes:
        traffic.send_step(bridges, rng.choice([0, 1, 9]))
        if rng.random() < 0.1:
            bridges.reverse()
        owner, standby = bridges
        standby.lease.on_session_end()
        standby.lease.on_claim_refused(traffic.now)
        if outcome:
            owner.commit(storage, traffic.now, outcome)
        if outcome == "stored":
            assert get_modes(storage)[-1] == traffic.step_count
    assert get_modes(storage) == sorted(get_modes(storage))


@run_in_event_loop
def test_standby_stores_only_the_texts_that_the_previous_owner_missed():
    traffic = ScriptedTraffic()
    storage = FakeStorage()
    owner = FakeBridge()
    standby = FakeBridge()
    for _ in range(3):
        traffic.send_step([owner, standby])
        owner.commit(storage, traffic.now)
        standby.lease.on_claim_refused(traffic.now)
    for _ in range(2):
        traffic.send_step([standby])
    standby.commit(storage, traffic.now)
    assert get_texts(storage) == [f"text {step}" for step in range(1, 6)]


@run_in_event_loop
def test_second_bridge_repeats_no_text_and_no_status_of_an_outage_that_both_buffered():
    traffic = ScriptedTraffic()
    storage = FakeStorage()
    bridges = [FakeBridge(), FakeBridge()]
    for _ in range(3):
        traffic.send_step(bridges)
    for bridge in bridges:
        bridge.commit(storage, traffic.now + 0.1)
    assert get_texts(storage) == ["text 1", "text 2", "text 3"]
    assert get_modes(storage) == sorted(get_modes(storage))


@pytest.mark.parametrize("role", ["unknown", "owner"])
@run_in_event_loop
def test_full_buffer_drops_only_events_of_the_flooding_vehicle(role):
    bridge = FakeBridge(buffer=40)
    now = time.monotonic()
    event_counts = {1: 100, 2: 3, 3: 9, 4: 9}
    for system in event_counts:
        bridge.receive_packets([messages.build_heartbeat(2, messages.PX4)], now, system)
        bridge.router.vehicles[system].lease.role = role
    for system, event_count in event_counts.items():
        for sequence in range(event_count):
            bridge.receive_packets([messages.Event(1, 60_000, sequence)], now, system)
            assert bridge.router.pending_item_count <= 40
    assert [system for system, tracked in bridge.router.vehicles.items() if tracked.vehicle.counts["lost"]] == [1]
