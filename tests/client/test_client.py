"""The client against running workers and simulated vehicles."""

import asyncio
import threading

import pytest

from mavevents import AsyncClient, Client, NotArmable, RedisUnavailable
from mavevents_workers.simulator.px4_checks import NO_GPS, NO_MISSION
from support.proxy import Proxy
from support.rig import wait_until


@pytest.fixture
def vehicle(rig):
    """The drone `scout`, which the running workers report as ready."""
    rig.start_workers()
    return rig.start_ready_vehicle()


def read_counter_values(watch, count):
    return [next(watch).arguments[0].value for _ in range(count)]


def test_watch_yields_only_matching_events_from_its_creation_on(rig, client, vehicle):
    other_vehicle = rig.start_ready_vehicle(2)
    watch_by_name = client.watch(drone="scout", name="sim::counter")
    watch_by_level = client.watch(level="warning", namespace="sim")
    other_vehicle.send_counter_events()
    vehicle.send_event("battery_low", "warning", 15)
    vehicle.send_counter_events(2)
    events = [next(watch_by_name), next(watch_by_name), next(watch_by_level)]
    assert [(event.drone_id, event.message) for event in events] == [
        ("scout", "Test event number 0"),
        ("scout", "Test event number 1"),
        ("scout", "Battery is down to 15%"),
    ]


@pytest.mark.parametrize("fault", ["restart", "disconnect", "stall"])
def test_watch_has_no_gap_or_duplicate_after_redis_fault(rig, fault):
    server = rig.use_durable_server()
    proxy = rig.enter_context(Proxy(server.port))
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    gaps = []
    with Client(proxy.url if fault == "stall" else rig.url) as client:
        watch = client.watch(name="counter", on_gap=gaps.append)
        vehicle.send_counter_events(2)
        assert read_counter_values(watch, 2) == [0, 1]
        if fault == "restart":
            server.kill()
            threading.Timer(0.3, server.start).start()
        elif fault == "disconnect":
            rig.redis.client_kill_filter(_type="normal")
        else:
            proxy.freeze()
        vehicle.send_counter_events(3)
        assert read_counter_values(watch, 3) == [2, 3, 4]
    assert gaps == []


def test_fetcher_reports_number_of_trimmed_events(rig, client, vehicle):
    gaps = []
    fetcher = client.fetcher(name="counter", on_gap=gaps.append)
    vehicle.send_counter_events()
    wait_until(fetcher.next)
    vehicle.send_counter_events(9)
    rig.assert_all_events_arrive(vehicle)
    rig.redis.xtrim("events:parsed", 2, approximate=False)
    assert fetcher.next().arguments[0].value == 8
    assert gaps == [7]


def test_latest_finds_events_of_health_report(client, vehicle):
    assert client.latest(name="commander_health_summary").group == "health"


def test_unknown_drone_has_no_health_and_unknown_verdict(client):
    assert client.health("scout") is None
    assert client.arming("scout").can_arm == "unknown"


def test_state_queries_reflect_failing_report(rig, client, vehicle):
    vehicle.send_report([NO_GPS, NO_MISSION])
    rig.wait_for_can_arm("false")
    assert client.drones() == ["scout"]
    assert client.link("scout").online
    assert client.arming("scout").can_arm == "false"


def test_wait_considers_only_problems_of_requested_mode(rig, client, vehicle):
    vehicle.send_report([NO_GPS, NO_MISSION])
    rig.wait_for_can_arm("false")
    with pytest.raises(NotArmable) as raised:
        client.wait_until_armable("scout", "takeoff", timeout=0.1)
    assert raised.value.reasons == ["No GPS fix: 3 satellites in view"]
    threading.Timer(0.2, vehicle.send_report, [[NO_MISSION]]).start()
    assert client.wait_until_armable("scout", "takeoff", timeout=30).modes["mission"].can_arm is False


def test_query_raises_if_redis_is_unreachable(unreachable_client):
    with pytest.raises(RedisUnavailable, match="connection refused"):
        unreachable_client.health("scout")


def test_polling_watch_with_timeout_loses_no_event(rig, vehicle, caplog):
    async def poll_then_read():
        async with AsyncClient(rig.url) as client:
            watch = client.watch(name="counter")
            for _ in range(20):
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(watch), 0.01)
            vehicle.send_counter_events(2)
            return [(await anext(watch)).arguments[0].value for _ in range(2)]

    assert asyncio.run(poll_then_read()) == [0, 1]
    assert "trying again" not in caplog.text
