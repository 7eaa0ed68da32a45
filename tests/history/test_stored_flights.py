"""The flight records that the health worker stores in Redis, and the functions that read them."""

import asyncio
import json

import pytest

from mavevents.bus.redis.address import resolve_address
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage.session import Session
from mavevents.client.history import read_flight, read_history
from mavevents.history.fleet import FlightHistory
from mavevents.history.schema import deserialize_history
from mavevents.state.machine import DroneMachine
from mavevents.state.storage import serialize_state
from mavevents_workers.health import records
from support.flights import ChangeSequence
from support.rig import kill_process_group, wait_until


@pytest.fixture(autouse=True)
def short_storage_delay(monkeypatch):
    monkeypatch.setattr(records, "ENDED_FLIGHT_DELAY_S", 0)


def run_reader(rig, reader=read_history, *arguments):
    async def read_in_session():
        session = await Session.open(ServerLocator(resolve_address(rig.url), ""))
        try:
            return await reader(session, *arguments)
        finally:
            await session.close()

    return asyncio.run(read_in_session())


def register_drone(rig, drone_id="scout"):
    """Store a state for `drone_id`, so that the health worker does not treat the drone as forgotten."""
    rig.redis.hset("mavevents:states", drone_id, serialize_state(DroneMachine(drone_id).state))
    return ChangeSequence(drone_id)


def add_flights(sequence, flight_count, first_index=0):
    for index in range(first_index, first_index + flight_count):
        sequence.add_takeoff(100 * index + 10).add_landing(100 * index + 40)
    return sequence


def get_stored_endings(rig):
    return sorted(json.loads(record)["ending"] for record in rig.redis.hvals("flight_records:scout"))


def get_summary_values(rig, field_name):
    return [summary[field_name] for summary in rig.read_stream("events:flights")]


def wait_for_summaries(rig, count):
    wait_until(lambda: rig.redis.xlen("events:flights") >= count, f"{count} flight summaries")


def test_history_is_the_same_before_and_after_the_worker_stores_it(rig):
    sequence = register_drone(rig).add_change(1, "not_ready", reasons=["No GPS"]).add_change(6, "ready")
    add_flights(sequence, 150).write_to_stream(rig.redis)
    rig.redis.xadd("events:changes", {"data": "not JSON"})
    from_stream = run_reader(rig)
    assert (from_stream.total, from_stream.blockers[0].seconds) == (150, 5)
    rig.start_workers("health")
    wait_for_summaries(rig, 150)
    rig.redis.xtrim("events:changes", 0, approximate=False)
    assert run_reader(rig) == from_stream
    assert get_summary_values(rig, "flight_id") == [flight.flight_id for flight in reversed(from_stream.flights)]


def test_stored_flight_is_found_by_its_id(rig):
    add_flights(register_drone(rig), 3).write_to_stream(rig.redis)
    rig.start_workers("health")
    wait_for_summaries(rig, 3)
    flight = run_reader(rig).flights[1]
    assert run_reader(rig, read_flight, flight.flight_id) == flight
    assert run_reader(rig, read_flight, "unknown") is None


def test_flight_limit_applies_to_each_drone_separately(rig):
    add_flights(register_drone(rig), 1).write_to_stream(rig.redis)
    sprayer = add_flights(register_drone(rig, "sprayer"), 4).write_to_stream(rig.redis)
    rig.start_workers("health", kept_flights=3)
    wait_for_summaries(rig, 5)
    add_flights(sprayer, 1, first_index=4).write_to_stream(rig.redis)
    wait_for_summaries(rig, 6)
    listed = [(flight.drone_id, flight.armed_at % 1000) for flight in run_reader(rig).flights]
    assert listed == [("sprayer", 410), ("sprayer", 310), ("sprayer", 210), ("scout", 10)]
    assert rig.redis.zcard("mavevents:flight-order:sprayer") == 3


def test_listing_transfers_only_the_listed_records(rig):
    add_flights(register_drone(rig), 300).write_to_stream(rig.redis)
    worker = rig.start_workers("health")["health"]
    wait_for_summaries(rig, 300)
    worker.stop()
    output_bytes_before = rig.redis.info()["total_net_output_bytes"]
    history = run_reader(rig, read_history, None, 2)
    assert (len(history.flights), history.total) == (2, 200)
    assert rig.redis.info()["total_net_output_bytes"] - output_bytes_before < 25_000


def test_open_flight_survives_a_trimmed_stream_and_a_worker_restart(rig):
    sequence = register_drone(rig).add_takeoff().add_change(20, "failsafe", cause="rc_loss", action="return")
    sequence.write_to_stream(rig.redis)
    worker = rig.start_workers("health")["health"]
    wait_until(lambda: rig.redis.hexists("mavevents:histories", "scout"), "the stored history")
    worker.stop()
    rig.redis.xtrim("events:changes", 0, approximate=False)
    sequence.add_landing(60).write_to_stream(rig.redis)
    rig.start_workers("health")
    wait_for_summaries(rig, 1)
    (flight,) = run_reader(rig).flights
    assert (flight.start_known, flight.duration) == (True, 50)
    assert [span.cause for span in flight.failsafes] == ["rc_loss"]
    assert rig.redis.xlen("events:flights") == 1


def test_each_flight_is_stored_exactly_once_if_the_worker_is_killed(rig):
    sequence = add_flights(register_drone(rig), 1200)
    flight_ids = [change.flight_id for change in sequence.changes if change.kind == "armed"]
    sequence.write_to_stream(rig.redis)
    for _ in range(2):
        stored_count = rig.redis.xlen("events:flights")
        worker = rig.spawn_cli("worker", "health")
        wait_for_summaries(rig, min(stored_count + 1, len(flight_ids)))
        kill_process_group(worker)
    rig.start_workers("health")
    wait_for_summaries(rig, len(flight_ids))
    assert get_summary_values(rig, "flight_id") == flight_ids
    assert sorted(rig.redis.hkeys("flight_records:scout")) == sorted(flight_ids[-200:])


def test_exception_for_one_change_is_logged_and_does_not_stop_the_worker(rig, monkeypatch, caplog):
    original_on_change = FlightHistory.on_change

    def fail_on_mode_change(history, change, entry_id):
        if change.kind == "mode":
            raise RuntimeError("injected failure")
        original_on_change(history, change, entry_id)

    monkeypatch.setattr(FlightHistory, "on_change", fail_on_mode_change)
    add_flights(register_drone(rig), 2).write_to_stream(rig.redis)
    rig.start_workers("health")
    wait_for_summaries(rig, 2)
    assert "injected failure" in caplog.text


def test_record_of_a_lost_flight_is_replaced_if_the_flight_continues(rig, monkeypatch):
    monkeypatch.setattr(records, "LOST_FLIGHT_TIMEOUT_S", 0.1)
    sequence = register_drone(rig).add_takeoff().add_change(20, "offline").write_to_stream(rig.redis)
    rig.start_workers("health")
    wait_until(lambda: get_stored_endings(rig) == ["link_lost"], "the record of the lost flight")
    sequence.add_change(900, "online").add_change(901, "mode", mode="rtl").write_to_stream(rig.redis)
    history = run_reader(rig)
    assert (history.total, len(history.flights[0].modes)) == (1, 2)
    sequence.add_landing(950).write_to_stream(rig.redis)
    wait_until(lambda: get_stored_endings(rig) == ["disarmed"], "the replaced record")
    assert get_summary_values(rig, "alarm") == ["Lost in the air", None]


def test_stored_record_is_replaced_once_by_a_late_emergency(rig, monkeypatch):
    def is_flight_closed():
        return deserialize_history(rig.redis.hget("mavevents:histories", "scout").encode()).flight is None

    sequence = add_flights(register_drone(rig), 1).write_to_stream(rig.redis)
    rig.start_workers("health")
    wait_for_summaries(rig, 1)
    sequence.add_change(55, "emergency", detail="crash").write_to_stream(rig.redis)
    wait_for_summaries(rig, 2)
    monkeypatch.setattr(records, "MAX_TEXT_DELAY_S", 0)
    wait_until(is_flight_closed, "the flight is closed")
    assert get_summary_values(rig, "emergency") == [None, "crash"]
    assert [flight.emergency for flight in run_reader(rig).flights] == ["crash"]


def test_forgetting_a_drone_stores_its_open_flight_and_keeps_its_earlier_flights(rig):
    add_flights(register_drone(rig), 1).add_takeoff(200).add_change(220, "offline").write_to_stream(rig.redis)
    rig.redis.sadd("mavevents:drones", "scout")
    rig.start_workers("health")
    wait_until(lambda: get_stored_endings(rig) == ["disarmed"], "the first record")
    assert rig.run_cli("forget", "scout").returncode == 0
    wait_until(lambda: get_stored_endings(rig) == ["disarmed", "link_lost"], "both records")
    assert rig.run_cli("flights", "scout").stdout.startswith("Lost in the air. scout, armed ")


def test_deleted_records_and_a_key_of_another_type_are_not_listed(rig):
    for drone_id in ("scout", "sprayer", "mapper"):
        add_flights(register_drone(rig, drone_id), 1).write_to_stream(rig.redis)
    rig.redis.set("flight_records:mapper", "foreign value")
    rig.start_workers("health")
    wait_for_summaries(rig, 3)
    rig.redis.delete("flight_records:sprayer")
    history = run_reader(rig)
    assert ([flight.drone_id for flight in history.flights], history.total) == (["scout"], 1)
    assert rig.redis.get("flight_records:mapper") == "foreign value"
