"""Watches, fetchers, cursors and history queries, on streams that the tests write directly."""

import asyncio
import time

import pytest

from mavevents import AsyncClient, Change, Client, LossNotice, ParsedEvent, RedisUnavailable
from support.stored import append_entries, make_change, make_loss_notice, make_parsed_event

FOR_EACH_STREAM = pytest.mark.parametrize(
    ("model", "make_item"), [(ParsedEvent, make_parsed_event), (Change, make_change), (LossNotice, make_loss_notice)]
)


def read_numbers(watch, count):
    return [int(next(watch).message) for _ in range(count)]


def test_consumer_has_separate_cursor_in_each_stream(rig):
    for make_item in (make_parsed_event, make_change, make_loss_notice):
        append_entries(rig.redis, *map(make_item, range(5)))
    for run_index in range(2):
        with Client(rig.url) as client:
            with client.watch(consumer="planner", since=0) as events:
                assert read_numbers(events, 2) == [2 * run_index, 2 * run_index + 1]
            with client.changes(consumer="planner", since=0) as changes:
                assert read_numbers(changes, 1) == [run_index]
            with client.losses(consumer="planner", since=0) as losses:
                assert next(losses).first_sequence == run_index
    assert rig.redis.get("mavevents:cursor:planner").endswith(" 4")


def test_consumer_receives_last_event_again_after_exception(rig):
    append_entries(rig.redis, *map(make_parsed_event, range(3)))
    with pytest.raises(RuntimeError), Client(rig.url) as client, client.watch(consumer="planner", since=0) as events:
        assert read_numbers(events, 2) == [0, 1]
        raise RuntimeError
    with Client(rig.url) as client:
        assert read_numbers(client.watch(consumer="planner"), 2) == [1, 2]


def test_reset_consumer_discards_buffered_entries_of_open_watch(rig, client):
    append_entries(rig.redis, *map(make_change, range(3)))
    with client.changes(consumer="planner", since=0) as changes:
        assert read_numbers(changes, 1) == [0]
        client.reset_consumer("planner")
        append_entries(rig.redis, make_change(3))
        assert read_numbers(changes, 1) == [3]


def test_reset_consumer_resumes_at_time_of_reset_without_gap(rig, client):
    append_entries(rig.redis, *map(make_change, range(3)))
    rig.redis.set("mavevents:cursor:planner@changes", "0-0 0")
    client.reset_consumer("planner")
    append_entries(rig.redis, make_change(3))
    gaps = []
    assert read_numbers(client.changes(consumer="planner", on_gap=gaps.append), 1) == [3]
    assert gaps == []


@pytest.mark.parametrize("convert", [str, str.encode], ids=["str", "bytes"])
def test_watch_resumes_at_cursor_passed_as_since(rig, client, convert):
    changes = client.changes()
    initial_cursor = changes.place
    append_entries(rig.redis, *map(make_change, range(2)))
    assert read_numbers(changes, 1) == [0]
    assert read_numbers(client.changes(since=convert(initial_cursor)), 1) == [0]
    assert read_numbers(client.changes(since=convert(changes.place)), 1) == [1]


def test_entries_trimmed_after_cursor_are_reported_as_gap(rig, client):
    append_entries(rig.redis, make_change(0))
    gaps = []
    changes = client.changes(on_gap=gaps.append)
    cursor = changes.place
    append_entries(rig.redis, *map(make_change, range(1, 4)))
    rig.redis.xtrim("events:changes", 1, approximate=False)
    assert read_numbers(changes, 1) == [3]
    assert read_numbers(client.changes(since=cursor, on_gap=gaps.append), 1) == [3]
    assert gaps == [2, 2]


def test_cursor_is_unavailable_before_redis_is_reached(unreachable_client):
    with pytest.raises(RedisUnavailable, match="no place"):
        _ = unreachable_client.changes().place


def test_change_with_repeated_uid_is_yielded_once(rig, client):
    changes = client.changes()
    append_entries(rig.redis, make_change(0), make_change(0), make_change(1))
    assert read_numbers(changes, 2) == [0, 1]


def test_async_client_filters_changes_and_losses(rig):
    async def read_change_and_loss():
        async with AsyncClient(rig.url) as client, client.changes(kind=["takeoff", "failsafe"]) as changes:
            losses = client.losses(drone="sprayer")
            append_entries(rig.redis, make_change(0), make_change(1, "takeoff"))
            append_entries(rig.redis, make_loss_notice(2), make_loss_notice(3, drone_id="sprayer"))
            return await anext(changes), await anext(losses)

    change, loss_notice = asyncio.run(read_change_and_loss())
    assert change.kind == "takeoff"
    assert loss_notice.first_sequence == 3


def test_blocking_client_works_inside_running_event_loop(rig, client):
    async def read_first_number():
        events = client.watch()
        append_entries(rig.redis, make_parsed_event(0))
        return read_numbers(events, 1)

    assert asyncio.run(read_first_number()) == [0]


def test_values_of_newer_workers_are_read_without_warning(rig, client, caplog):
    append_entries(
        rig.redis, make_change(0, "mission_paused", detail="hail"), make_change(1, "emergency", detail="crash")
    )
    assert [change.kind for change in client.history(of=Change)] == ["mission_paused", "emergency"]
    assert [change.uid for change in client.history(of=Change, detail="crash")] == ["change-1"]
    assert caplog.messages == []


def test_filter_on_values_of_newer_workers_matches_and_warns(rig, client, caplog):
    newer_values = {"kind": "mission_paused", "detail": "hail", "activity": "spraying"}
    append_entries(rig.redis, make_change(0), make_change(1, **newer_values))
    assert [change.uid for change in client.history(of=Change, **newer_values)] == ["change-1"]
    assert "only newer workers can match this filter: unknown kind 'mission_paused'" in caplog.messages[0]


@FOR_EACH_STREAM
def test_fetcher_returns_only_items_added_after_its_creation(rig, client, model, make_item):
    append_entries(rig.redis, make_item(0))
    fetcher = client.fetcher(of=model)
    assert fetcher.next() is None
    items = [make_item(1), make_item(2)]
    append_entries(rig.redis, *items)
    assert fetcher.next() == items[0]
    assert client.history(fetcher.place, of=model) == items[1:]


@FOR_EACH_STREAM
def test_latest_returns_newest_match_and_skips_earlier_items(rig, client, model, make_item):
    fetcher = client.fetcher(of=model, drone="scout")
    assert fetcher.latest() is None
    items = [*map(make_item, range(300)), make_item(300, drone_id="sprayer")]  # more than one batch
    append_entries(rig.redis, *items)
    assert fetcher.next() == items[0]
    assert fetcher.latest() == items[-2]
    assert fetcher.next() is None
    assert client.latest(of=model) == items[-1]
    assert client.latest(of=model, drone="nobody") is None


@FOR_EACH_STREAM
def test_history_returns_matching_items_since_time(rig, client, model, make_item):
    old_item = make_item(0, timestamp=time.time() - 100)
    recent_items = [make_item(number) for number in range(1, 300)]  # more than one batch
    append_entries(rig.redis, old_item, *recent_items, make_item(300, drone_id="sprayer"))
    assert client.history(time.time() - 50, of=model, drone="scout") == recent_items
