"""`on_event` and `run`, for both clients."""

import asyncio

import pytest

from mavevents import AsyncClient, Change, Client
from support.stored import append_entries, make_change, make_parsed_event


class HandlerError(Exception):
    pass


class RecordingHandler:
    """Records each item, and raises on the calls whose numbers, from 1, are in `failing_calls`."""

    def __init__(self, *failing_calls):
        self.items = []
        self._failing_calls = failing_calls

    def __call__(self, item):
        self.items.append(item)
        if len(self.items) in self._failing_calls:
            raise HandlerError


@pytest.fixture(autouse=True)
def reset_planner_consumer(client):
    """Store the cursors of the consumer `planner`, so that it receives all entries that a test appends."""
    client.reset_consumer("planner")


def run_until_handler_raises(client_class, url, handler, *registrations):
    """Register `handler` once for each dict of filters in `registrations`, and run it as the consumer `planner`."""

    def start_run(client):
        for filters in registrations:
            client.on_event(**filters)(handler)
        return client.run(consumer="planner", on_error="raise")

    async def run_async_client():
        async with AsyncClient(url) as client:
            await start_run(client)

    with pytest.raises(HandlerError):
        if client_class is AsyncClient:
            asyncio.run(run_async_client())
        else:
            with Client(url) as client:
                start_run(client)


def test_async_handler_receives_all_events_in_order_although_other_handler_raises(rig):
    append_entries(rig.redis, *map(make_parsed_event, range(3)))

    async def collect_messages():
        messages = asyncio.Queue()
        async with AsyncClient(rig.url) as client:
            client.on_event()(RecordingHandler(1, 2, 3))

            @client.on_event(name="counter")
            async def record_message(event):
                await messages.put(event.message)

            run_task = asyncio.create_task(client.run(consumer="planner"))
            received = [await messages.get() for _ in range(3)]
            run_task.cancel()
        return received

    assert asyncio.run(collect_messages()) == ["0", "1", "2"]


def test_blocking_handler_may_use_and_close_its_client(rig, client):
    append_entries(rig.redis, make_parsed_event(0), make_parsed_event(1))
    verdicts = []

    @client.on_event(name="counter")
    def record_verdict(event):
        verdicts.append(client.arming(event.drone_id).can_arm)
        client.close()

    client.run(consumer="planner")
    assert verdicts == ["unknown"]


@pytest.mark.parametrize("client_class", [Client, AsyncClient])
def test_event_is_redelivered_after_handler_error_ends_run(rig, client_class):
    append_entries(rig.redis, *map(make_parsed_event, range(3)))
    handler = RecordingHandler(2, 4)
    for _ in range(2):
        run_until_handler_raises(client_class, rig.url, handler, {})
    assert [event.message for event in handler.items] == ["0", "1", "1", "2"]


@pytest.mark.parametrize("client_class", [Client, AsyncClient])
def test_interrupted_run_over_two_streams_loses_no_item(rig, client_class):
    append_entries(rig.redis, *map(make_parsed_event, range(3)), *map(make_change, range(3)), make_change(3, "landed"))
    handler = RecordingHandler(2, 7)
    for _ in range(2):
        run_until_handler_raises(client_class, rig.url, handler, {}, {"of": Change, "kind": "armed"})
    uids = [item.uid for item in handler.items]
    assert len(set(uids)) == 6
    assert uids.count(uids[1]) == 2
    assert [uid for uid in dict.fromkeys(uids) if "change" in uid] == ["change-0", "change-1", "change-2"]
