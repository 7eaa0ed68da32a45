"""Event delivery while workers are killed, frozen or duplicated, and while Redis is unavailable."""

import contextlib
import logging
import signal
import threading

import pytest

from mavevents.bus.storage.routes import WORKERS
from mavevents.mavlink import messages
from support.proxy import Proxy
from support.rig import find_free_port, kill_process_group, wait_until
from support.udp_vehicle import UdpVehicle


@contextlib.contextmanager
def send_events_continuously(vehicle, interval_s):
    stop_event = threading.Event()

    def send_events():
        while not stop_event.wait(interval_s):
            vehicle.send_counter_events()

    thread = threading.Thread(target=send_events)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


def wait_for_counter_value(rig, value):
    wait_until(lambda: value in rig.get_counter_values())


def read_boot_ids(rig):
    return {event["boot_id"] for event in rig.read_stream()}


def assert_each_event_is_delivered_once_or_counted(rig, vehicle):
    wait_for_counter_value(rig, vehicle.counter_event_count - 1)
    events = rig.read_stream()
    values = rig.get_counter_values()
    assert values == sorted(set(values))
    assert len(events) + rig.count_lost_events() == events[-1]["index"] + 1
    assert len(read_boot_ids(rig)) == 1


@pytest.mark.parametrize("worker", WORKERS)
def test_killed_worker_neither_loses_nor_repeats_events(rig, worker):
    rig.start_workers(*(name for name in WORKERS if name != worker))
    process = rig.spawn_cli("worker", worker)
    vehicle = rig.start_ready_vehicle()
    with send_events_continuously(vehicle, 0.005):
        for _ in range(2):
            kill_process_group(process)
            process = rig.spawn_cli("worker", worker)
            suffix = f"-{process.pid}"
            wait_until(lambda suffix=suffix: rig.get_json(f"heartbeat:{worker}").get("instance", "").endswith(suffix))
            wait_for_counter_value(rig, vehicle.counter_event_count)
    assert_each_event_is_delivered_once_or_counted(rig, vehicle)
    if worker != "bridge":  # the vehicle's ring buffer can overflow only while no bridge is running
        assert rig.count_lost_events() == 0
    rig.wait_for_can_arm("true")


@pytest.mark.parametrize("reboots", [False, True])
def test_restarted_bridge_fetches_the_events_that_it_missed(rig, reboots):
    threads = rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    threads["bridge"].stop()
    assert not rig.get_json("link:scout")["online"]
    if reboots:
        vehicle.reboot()
    vehicle.send_counter_events(5)
    rig.start_workers("bridge")
    rig.assert_all_events_arrive(vehicle)
    rig.wait_for_can_arm("true")
    assert len(read_boot_ids(rig)) == (2 if reboots else 1)


def test_events_that_wait_for_metadata_survive_a_killed_parser(rig):
    rig.start_workers("bridge", "metadata")
    parser = rig.spawn_cli("worker", "parser", "--metadata-wait", "600")
    vehicle = rig.start_vehicle(ignored_ids=[messages.FTP])
    rig.wait_for_metadata("fetching")
    vehicle.send_counter_events(3)
    wait_until(lambda: sum(value.startswith("w") for value in rig.redis.hvals("mavevents:held")) == 3, "3 held events")
    kill_process_group(parser)
    vehicle.ignored_ids.clear()
    rig.wait_for_metadata("ready")
    rig.start_workers("parser")
    rig.assert_all_events_arrive(vehicle)
    assert len(rig.read_stream()) == 3
    assert rig.redis.hlen("mavevents:held") == 0


def test_standby_workers_take_over_from_killed_ones(rig):
    active_processes = [rig.spawn_cli("worker", name) for name in WORKERS]
    vehicle = rig.start_ready_vehicle()
    standby_threads = rig.start_workers(wait=False)
    with send_events_continuously(vehicle, 0.2):
        wait_until(lambda: len(rig.get_counter_values()) > 15)
        for process in active_processes:
            kill_process_group(process)
        wait_for_counter_value(rig, vehicle.counter_event_count)
    assert_each_event_is_delivered_once_or_counted(rig, vehicle)
    assert [thread.error for thread in standby_threads.values()] == [None] * len(WORKERS)


def test_frozen_worker_that_resumes_after_a_takeover_repeats_nothing(rig):
    rig.start_workers("bridge", "metadata", "health")
    frozen_parser = rig.spawn_cli("worker", "parser")
    vehicle = rig.start_ready_vehicle()
    rig.start_workers("parser", wait=False)
    frozen_parser.send_signal(signal.SIGSTOP)
    vehicle.send_counter_events(5)
    rig.assert_all_events_arrive(vehicle)
    frozen_parser.send_signal(signal.SIGCONT)
    wait_until(lambda: "standing by" in rig.output_path.read_text())
    vehicle.send_counter_events()
    rig.assert_all_events_arrive(vehicle)


def test_two_bridges_store_each_event_once_whichever_receives_it(rig, caplog):
    caplog.set_level(logging.INFO, "mavevents")
    ports = [rig.mavlink_port, find_free_port()]
    rig.start_workers()
    vehicle = rig.enter_context(UdpVehicle(ports))
    rig.wait_for_can_arm("true")
    rig.start_workers("bridge", links=[f"udpin:127.0.0.1:{ports[1]}"])
    wait_until(lambda: "another bridge" in caplog.text)
    for reachable_ports in (ports, ports[1:], ports[:1]):
        vehicle.ports = reachable_ports
        # More than the vehicle's ring buffer holds, so a bridge that takes over must use the events that it buffered.
        vehicle.send_counter_events(40)
        rig.assert_all_events_arrive(vehicle)
    assert len(read_boot_ids(rig)) == 1
    rig.wait_for_can_arm("true")


@pytest.mark.parametrize("worker", ["bridge", "health"])
def test_can_arm_is_no_longer_true_after_a_worker_is_killed(rig, worker):
    rig.start_workers(*(name for name in WORKERS if name != worker))
    process = rig.spawn_cli("worker", worker)
    rig.start_ready_vehicle()
    kill_process_group(process)
    wait_until(lambda: rig.get_arming().get("can_arm") != "true" and not rig.get_json("health:scout").get("can_arm"))


@pytest.mark.parametrize(("buffer_size", "kept_counts"), [(10_000, [90]), (30, range(20, 28))])
def test_bridge_buffers_events_while_redis_is_down_and_counts_the_overflow(rig, buffer_size, kept_counts):
    """The buffer also holds the other drone's three events, and a status for each reading that changes meanwhile."""
    server = rig.use_durable_server()
    router = rig.start_workers(buffer=buffer_size)["bridge"].worker._router  # while Redis is down, nothing else shows
    scout = rig.start_ready_vehicle()
    sprayer = rig.start_ready_vehicle(2)
    server.kill()
    wait_until(lambda: all(tracked.lease.role == "unknown" for tracked in router.vehicles.values()))
    sprayer.send_counter_events(3)
    scout.send_counter_events(90)
    wait_until(lambda: router.vehicles[1].vehicle.counts["events"] >= 92)
    server.start()
    wait_for_counter_value(rig, 89)
    kept_count = len(rig.get_counter_values())
    lost_count = 90 - kept_count
    assert kept_count in kept_counts
    assert rig.get_counter_values() == list(range(lost_count, 90))
    losses = [(notice["count"], notice["reason"]) for notice in rig.read_stream("events:lost")]
    assert losses == ([(lost_count, "overflow")] if lost_count else [])
    rig.assert_all_events_arrive(sprayer, "sprayer")
    rig.wait_for_can_arm("true")


@pytest.mark.parametrize("data_loss", ["restart", "flush"])
def test_workers_rebuild_their_keys_in_an_emptied_redis(rig, data_loss):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    if data_loss == "restart":
        rig.server.kill()
        vehicle.send_counter_events(3)
        rig.server.start()
    else:
        rig.redis.flushall()
        vehicle.send_counter_events(3)
    rig.wait_for_can_arm("true")
    wait_until(lambda: set(rig.get_counter_values()) == {0, 1, 2})
    assert rig.get_counter_values() == [0, 1, 2]
    assert rig.redis.exists("mavevents:format")
    wait_until(lambda: {rig.redis.get(f"state:{name}:state") for name in WORKERS} == {"started"})


def test_events_that_a_snapshot_lacks_are_stored_again_with_their_uids(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(2)
    rig.assert_all_events_arrive(vehicle)
    rig.redis.save()
    vehicle.send_counter_events(30)
    rig.assert_all_events_arrive(vehicle)
    uids = [event["uid"] for event in rig.read_stream()]
    rig.server.kill()
    rig.server.start()
    rig.assert_all_events_arrive(vehicle)
    assert [event["uid"] for event in rig.read_stream()][: len(uids)] == uids


def test_stalled_connection_is_replaced(rig):
    proxy = rig.enter_context(Proxy(rig.server.port))
    rig.start_workers(redis=proxy.url)
    vehicle = rig.start_ready_vehicle()
    proxy.freeze()
    vehicle.send_counter_events(30)
    rig.assert_all_events_arrive(vehicle)
    rig.wait_for_can_arm("true")


@pytest.mark.parametrize("channel", [b"events:raw:scout", b"events:parsed:sim"])
def test_commit_whose_reply_is_lost_is_not_repeated(rig, channel):
    proxy = rig.enter_context(Proxy(rig.server.port))
    rig.start_workers(redis=proxy.url)
    vehicle = rig.start_ready_vehicle()
    proxy.cut_after = channel
    vehicle.send_counter_events()
    wait_until(lambda: proxy.cut_after is None)
    vehicle.send_counter_events()
    rig.assert_all_events_arrive(vehicle)
