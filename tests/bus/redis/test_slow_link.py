"""Workers and clients that reach Redis over a slow or stalled link."""

import asyncio
import contextlib
import time

import pytest

from mavevents import Client, RedisUnavailable
from mavevents.bus.redis.connection import READ_TIMEOUT_S, Connection
from mavevents_workers.runtime.batch_size import BatchSize
from support.modem import Modem
from support.proxy import Proxy
from support.rig import kill_process_group, wait_for_value, wait_until
from support.stored import append_entries, make_parsed_event


@pytest.fixture
def modem(rig):
    return rig.enter_context(Modem(rig.server.port))


def fill_bridge_buffer(bridge_thread, vehicle, event_count):
    """Send events to a bridge without Redis, in bursts that cannot overflow its UDP socket."""
    router = bridge_thread.worker._router
    wait_until(lambda: router.vehicles[1].lease.role == "unknown", "the bridge has lost Redis")
    for _ in range(event_count // 10):
        vehicle.send_counter_events(10)
        wait_until(lambda: router.pending_item_count >= vehicle.counter_event_count)


def get_lease_claims(rig):
    """Return the fencing tokens of both vehicles' leases without the commit number. A new claim changes them."""
    tokens = rig.redis.hmget("mavevents:serials", "mavevents:lease:vehicle-1", "mavevents:lease:vehicle-2")
    return [token.rpartition(":")[0] for token in tokens]


@contextlib.asynccontextmanager
async def open_connection(port):
    connection = await Connection.open(("127.0.0.1", port), {}, "base")
    try:
        yield connection
    finally:
        await connection.close()


@pytest.mark.parametrize(("bytes_per_second", "delay_s", "event_count"), [(16_000, 0.1, 100), (125_000, 0.02, 800)])
def test_backlog_drains_without_affecting_leases_or_other_drone(rig, modem, bytes_per_second, delay_s, event_count):
    rig.start_workers("metadata", "parser", "health")
    bridge_thread = rig.start_workers("bridge", redis=modem.url)["bridge"]
    scout = rig.start_ready_vehicle()
    rig.start_ready_vehicle(2)
    modem.disconnect()
    fill_bridge_buffer(bridge_thread, scout, event_count)
    rig.wait_for_can_arm("unknown", "sprayer")
    modem.bytes_per_second = bytes_per_second
    modem.delay_s = delay_s
    modem.uploaded_bytes = 0
    modem.reconnect()

    wait_until(lambda: rig.get_json("link:scout").get("backlog"))
    rig.wait_for_can_arm("true", "sprayer")
    sprayer_verdicts = rig.record_messages("arming:sprayer")
    lease_claims = get_lease_claims(rig)
    connection_count = modem.connection_count
    assert rig.get_json("link:scout")["backlog"] > 0
    assert rig.get_arming()["can_arm"] == "unknown"

    wait_until(lambda: not rig.get_json("link:scout").get("backlog", 1), "the backlog is stored", timeout=120)
    assert get_lease_claims(rig) == lease_claims
    assert modem.connection_count == connection_count
    assert {arming["can_arm"] for _, arming in sprayer_verdicts} <= {"true"}
    assert modem.uploaded_bytes < 1000 * event_count + 50_000, "a commit was sent more than once"
    rig.assert_all_events_arrive(scout)
    rig.wait_for_can_arm("true")
    assert rig.count_lost_events() == 0


def test_all_workers_behind_slow_link_catch_up(rig, modem):
    bridge_thread = rig.start_workers(redis=modem.url)["bridge"]
    scout = rig.start_ready_vehicle()
    modem.disconnect()
    fill_bridge_buffer(bridge_thread, scout, 200)
    modem.bytes_per_second = 125_000
    modem.delay_s = 0.02
    modem.reconnect()
    rig.assert_all_events_arrive(scout)
    rig.wait_for_can_arm("true")


def test_backlog_of_killed_bridge_is_counted_as_lost(rig, modem):
    rig.start_workers("metadata", "parser", "health")
    bridge = rig.spawn_cli("worker", "bridge", "--redis", modem.url)
    scout = rig.start_ready_vehicle()
    modem.bytes_per_second = 16_000
    scout.send_counter_events(150)
    wait_until(lambda: rig.get_json("link:scout").get("backlog"))
    kill_process_group(bridge)
    modem.disconnect()
    rig.start_workers("bridge")
    scout.send_counter_events()
    values = wait_for_value(rig.get_counter_values, lambda values: 150 in values)
    assert values == sorted(set(values))
    assert rig.count_lost_events() > 0
    assert len(values) + rig.count_lost_events() == 151


def test_reply_may_take_longer_than_read_timeout(rig, modem):
    append_entries(rig.redis, *(make_parsed_event(number, description="x" * 1500) for number in range(250)))
    modem.bytes_per_second = 125_000
    with Client(modem.url) as client:
        started_at = time.monotonic()
        assert len(client.history()) == 250
    assert time.monotonic() - started_at > READ_TIMEOUT_S
    assert modem.connection_count == 1


def test_request_may_take_longer_than_its_timeout(rig, modem):
    async def send_large_request():
        async with open_connection(modem.port) as connection:
            await connection.execute("SET", "large", bytes(40_000), timeout=0.3)

    modem.bytes_per_second = 40_000
    asyncio.run(send_large_request())
    assert rig.redis.strlen("large") == 40_000


def test_stalled_connection_times_out(rig):
    async def ping_through_stall(proxy):
        async with open_connection(proxy.port) as connection:
            await connection.execute("PING")
            proxy.freeze()
            await connection.execute("PING", timeout=0.3)

    with Proxy(rig.server.port) as proxy, pytest.raises(RedisUnavailable, match="lost Redis at base: timed out"):
        asyncio.run(ping_through_stall(proxy))


@pytest.mark.parametrize("round_trip_s", [0.001, 0.7])
@pytest.mark.parametrize("entries_per_second", [25, 200, 2000])
def test_batch_size_converges_to_link_throughput(entries_per_second, round_trip_s):
    batch_size = BatchSize(16, 1024, round_trip_s)

    def measure_limit(throughput):
        for _ in range(12):
            batch_size.record_commit(batch_size.limit, round_trip_s + batch_size.limit / throughput)
        return batch_size.limit

    assert 0.2 <= measure_limit(entries_per_second) / entries_per_second <= 0.4
    assert measure_limit(10**6) == 1024
    assert 0.2 <= measure_limit(entries_per_second) / entries_per_second <= 0.4
