"""The client after the server's clock was set back, when keys outlive their writer and stream ids stall."""

import asyncio
import json
import time

import pytest

from mavevents import AsyncClient, Client, NotArmable
from support.rig import wait_until
from support.stored import (
    YEAR_S,
    FakeWorkerProcess,
    append_entries,
    call_periodically,
    make_change,
    make_link_state,
    make_parsed_event,
)

YEAR_MS = YEAR_S * 1000
ALL_KEYS = {"link", "health", "arming"}


def get_numbers(items):
    return [int(item.message) for item in items]


def get_current_keys(client):
    """Return the names of the drone's keys that the client considers current."""
    values = {"link": client.link("scout"), "health": client.health("scout"), "arming": client.arming("scout").ready}
    return {name for name, value in values.items() if value}


def test_keys_are_current_while_writer_is_connected(rig, client):
    with call_periodically(FakeWorkerProcess(rig.redis).store_keys):
        assert get_current_keys(client) == ALL_KEYS
        assert not client.flight("scout").stale
        assert client.flight("nobody") is None


@pytest.mark.parametrize(
    ("is_connected", "ttl_ms", "commit_count"),
    [
        pytest.param(False, YEAR_MS, 1, id="power cut"),
        pytest.param(False, 3000, 1, id="clock has caught up"),
        pytest.param(True, YEAR_MS, 1, id="frozen writer"),
        pytest.param(True, 3000, 0, id="new writer before its first commit"),
    ],
)
def test_stale_keys_are_treated_as_missing(rig, client, is_connected, ttl_ms, commit_count):
    worker = FakeWorkerProcess(rig.redis)
    if not is_connected:
        worker.disconnect()
    worker.store_keys(ttl_ms, commit_count)
    assert get_current_keys(client) == set()
    assert client.flight("scout").stale
    assert client.flight("scout").in_air
    with pytest.raises(NotArmable, match="health worker is not running"):
        client.wait_until_armable("scout", timeout=0)


@pytest.mark.parametrize(("is_connected", "ttl_ms"), [(False, 3000), (True, YEAR_MS)], ids=["dead", "frozen"])
def test_status_command_shows_no_stale_key(rig, is_connected, ttl_ms):
    worker = FakeWorkerProcess(rig.redis)
    if not is_connected:
        worker.disconnect()
    with call_periodically(lambda: worker.store_keys(ttl_ms)):
        fleet = json.loads(rig.run_cli("status", "--json").stdout)
    (drone,) = fleet["drones"]
    assert (drone["link"], drone["health"], drone["flight"]["stale"]) == (None, None, True)
    assert fleet["workers"][-1] == {"name": "health", "state": "dead", "heartbeat": None, "timing": None}


def test_offline_link_is_returned_without_writer(rig, client):
    rig.redis.set("link:scout", make_link_state(online=False).to_json(), ex=YEAR_S)
    assert client.link("scout").online is False


@pytest.mark.parametrize(("ttl_ms", "expected_keys"), [(3000, ALL_KEYS), (YEAR_MS, set())])
def test_only_ttl_is_checked_if_acl_forbids_pubsub(rig, ttl_ms, expected_keys):
    rig.redis.execute_command("ACL", "SETUSER", "reader", "on", ">pw", "~*", "+@read")
    worker = FakeWorkerProcess(rig.redis)
    with call_periodically(lambda: worker.store_keys(ttl_ms)), Client(rig.url.replace("//", "//reader:pw@")) as client:
        assert get_current_keys(client) == expected_keys


@pytest.mark.parametrize("step_s", [600, 5 * YEAR_S])
def test_readers_start_at_end_of_stream_whose_ids_are_in_future(rig, client, step_s):
    future_time = time.time() + step_s
    append_entries(rig.redis, make_parsed_event(0, timestamp=future_time), make_change(0, timestamp=future_time))
    append_entries(rig.redis, make_parsed_event(1))
    fetcher = client.fetcher()
    events = client.watch()
    changes = client.changes()
    append_entries(rig.redis, make_parsed_event(2), make_change(2))
    assert get_numbers([fetcher.next(), next(events), next(changes)]) == [2, 2, 2]
    assert fetcher.next() is None


def test_async_watch_includes_event_added_while_it_connects(rig):
    append_entries(rig.redis, make_parsed_event(0, timestamp=time.time() + YEAR_S))
    append_entries(rig.redis, make_parsed_event(1, timestamp=time.time() - 100))

    async def read_first_event():
        async with AsyncClient(rig.url) as client:
            events = client.watch()
            time.sleep(0.01)  # blocks the event loop, so the watch cannot connect yet
            append_entries(rig.redis, make_parsed_event(2))
            return await anext(events)

    assert asyncio.run(read_first_event()).message == "2"


@pytest.mark.parametrize(
    ("step_s", "age_s", "expected_numbers"),
    [
        pytest.param(5 * YEAR_S, 500, [3], id="after the step"),
        pytest.param(5 * YEAR_S, 2000, [2, 3], id="across a large step"),
        pytest.param(5 * YEAR_S, None, [0, 1, 2, 3], id="since zero"),
        pytest.param(5 * YEAR_S, 1500 - 5 * YEAR_S, [1, 2, 3], id="by the earlier clock"),
        pytest.param(1000, 2000, [0, 1, 2, 3], id="across a small step"),
        pytest.param(0, 1500, [1, 2, 3], id="no step"),
        pytest.param(0, 500, [3], id="no step, last entry"),
    ],
)
def test_since_selects_same_events_in_history_and_watch(rig, client, step_s, age_s, expected_numbers):
    now = time.time()
    timestamps = [now + step_s - 2000, now + step_s - 1100, now - 1000, now - 100]
    for number, timestamp in enumerate(timestamps):
        append_entries(rig.redis, make_parsed_event(number, timestamp=timestamp))
    since = 0 if age_s is None else now - age_s
    assert get_numbers(client.history(since)) == expected_numbers
    events = client.watch(since=since)
    assert get_numbers(next(events) for _ in expected_numbers) == expected_numbers


def test_watch_with_future_since_skips_earlier_events(rig, client):
    append_entries(rig.redis, make_parsed_event(0))
    events = client.watch(since=time.time() + 1000)
    append_entries(rig.redis, make_parsed_event(1), make_parsed_event(2, timestamp=time.time() + 2000))
    assert next(events).message == "2"


@pytest.mark.parametrize("has_old_entry", [False, True], ids=["emptied", "last write lost"])
def test_consumer_with_cursor_beyond_end_of_stream_resumes_and_reports_gap(rig, client, has_old_entry):
    if has_old_entry:
        append_entries(rig.redis, make_parsed_event(0, timestamp=time.time() + YEAR_S))
    append_entries(rig.redis, make_parsed_event(5), make_parsed_event(6))
    rig.redis.set("mavevents:cursor:planner", f"{int((time.time() + YEAR_S + 1) * 1000)}-0 2")
    gaps = []
    events = client.watch(consumer="planner", on_gap=gaps.append)
    assert get_numbers([next(events), next(events)]) == [5, 6]
    assert gaps == [None]


def test_open_fetcher_resumes_after_stream_with_future_ids_is_emptied(rig, client):
    gaps = []
    fetcher = client.fetcher(on_gap=gaps.append)
    append_entries(rig.redis, make_parsed_event(0, timestamp=time.time() + YEAR_S))
    assert fetcher.next().message == "0"
    rig.redis.flushall()
    time.sleep(0.01)  # entry times have a resolution of one millisecond
    append_entries(rig.redis, make_parsed_event(1))
    assert wait_until(fetcher.next).message == "1"
    assert gaps == [None]
