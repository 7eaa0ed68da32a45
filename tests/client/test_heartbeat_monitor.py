"""Detection of a stale feed of changes, and the `on_stale` callback."""

import asyncio

import pytest

from mavevents import AsyncClient, Change, Client
from support.proxy import Proxy
from support.rig import wait_until
from support.stored import append_entries, call_periodically, make_change

MONITORED_WORKERS = ("bridge", "parser", "health")


@pytest.fixture
def running_workers(rig):
    """The set of workers whose heartbeat key is renewed. It starts empty."""
    names = set()

    def renew_heartbeats():
        for name in names.copy():
            rig.redis.set(f"heartbeat:{name}", "{}", px=3000)

    with call_periodically(renew_heartbeats):
        yield names


def start_heartbeats(rig, running_workers, names=MONITORED_WORKERS):
    running_workers.update(names)
    wait_until(lambda: rig.redis.exists(*(f"heartbeat:{name}" for name in names)) == len(names))


def wait_for_monitor_poll(rig):
    """Wait until the monitor has processed a poll that started after this call."""

    def count_ttl_reads():
        return rig.redis.info("commandstats").get("cmdstat_pttl", {}).get("calls", 0)

    initial_count = count_ttl_reads()
    wait_until(lambda: count_ttl_reads() >= initial_count + 2 * len(MONITORED_WORKERS))


@pytest.mark.parametrize("worker", MONITORED_WORKERS)
def test_expired_heartbeat_is_reported_while_watch_is_not_read(rig, client, running_workers, worker):
    start_heartbeats(rig, running_workers)
    stale_calls = []
    client.changes(on_stale=stale_calls.append)
    wait_for_monitor_poll(rig)
    assert stale_calls == []
    running_workers.remove(worker)
    wait_until(lambda: stale_calls == [True])
    running_workers.add(worker)
    wait_until(lambda: stale_calls == [True, False])


def test_deleted_heartbeat_is_not_reported_before_its_ttl_expires(rig, client, running_workers):
    start_heartbeats(rig, running_workers)
    stale_calls = []
    client.changes(on_stale=stale_calls.append)
    wait_for_monitor_poll(rig)
    running_workers.remove("bridge")
    wait_until(lambda: not rig.redis.delete("heartbeat:bridge"))  # a bridge deletes the key when it stops
    wait_for_monitor_poll(rig)
    assert stale_calls == []


def test_heartbeat_from_before_backward_clock_step_is_ignored(rig, client):
    for name in MONITORED_WORKERS:
        rig.redis.set(f"heartbeat:{name}", "{}", ex=3600)
    stale_calls = []
    client.changes(on_stale=stale_calls.append)
    wait_until(lambda: stale_calls == [True])


def test_redis_crash_and_recovery_are_reported(rig, client):
    rig.start_workers()
    stale_calls = []
    client.changes(on_stale=stale_calls.append)
    rig.server.kill()
    wait_until(lambda: stale_calls)
    rig.server.start()
    wait_until(lambda: stale_calls == [True, False])


def test_stalled_connection_and_recovery_are_reported(rig, running_workers):
    start_heartbeats(rig, running_workers)
    stale_calls = []
    with Proxy(rig.server.port) as proxy, Client(proxy.url) as client:
        client.changes(on_stale=stale_calls.append)
        wait_for_monitor_poll(rig)
        proxy.freeze()
        wait_until(lambda: stale_calls == [True, False])


def test_transitions_are_logged_with_cause_without_callback(rig, client, running_workers, caplog):
    start_heartbeats(rig, running_workers, ["parser", "health"])
    client.changes()
    wait_until(lambda: caplog.messages)
    running_workers.add("bridge")
    wait_until(lambda: len(caplog.messages) == 2)
    assert caplog.messages == ["changes cannot reach us: no bridge worker is running", "changes can reach us again"]


def test_blocking_callback_may_raise_and_may_use_and_close_its_client(client, running_workers):
    stale_calls = []

    def on_stale(is_stale):
        stale_calls.append((is_stale, client.drones()))
        if is_stale:
            running_workers.update(MONITORED_WORKERS)
            raise RuntimeError("the callback failed")
        client.close()

    assert list(client.changes(on_stale=on_stale)) == []
    assert stale_calls == [(True, []), (False, [])]


def test_run_awaits_async_callback_once_and_leaves_no_task(rig):
    stale_calls = []

    async def on_stale(is_stale):
        stale_calls.append(is_stale)
        append_entries(rig.redis, make_change(0))

    def raise_error(change):
        raise RuntimeError("the handler failed")

    async def count_tasks_after_run():
        async with AsyncClient(rig.url) as client:
            await client.reset_consumer("planner")
            client.on_event()(print)
            client.on_event(of=Change)(raise_error)
            with pytest.raises(RuntimeError, match="the handler failed"):
                await client.run(consumer="planner", on_stale=on_stale, on_error="raise")
            return len(asyncio.all_tasks())

    assert asyncio.run(count_tasks_after_run()) == 1
    assert stale_calls == [True]


def test_acl_error_is_logged_once_and_retried_with_backoff(rig, caplog):
    rig.redis.execute_command("ACL", "SETUSER", "reader", "on", ">pw", "~*", "+@all", "-xread", "-pttl")
    initial_connection_count = rig.redis.info()["total_connections_received"]
    stale_calls = []

    async def read_change():
        async with AsyncClient(rig.url.replace("//", "//reader:pw@")) as client, asyncio.timeout(2):
            await anext(client.changes(on_stale=stale_calls.append))

    with pytest.raises(TimeoutError):
        asyncio.run(read_change())
    assert stale_calls == [True]
    (message,) = caplog.messages
    assert "+xread" in message
    assert rig.redis.info()["total_connections_received"] - initial_connection_count <= 14
