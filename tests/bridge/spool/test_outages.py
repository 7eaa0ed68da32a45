"""Bridges that end while a real Redis server is unavailable."""

import signal

import pytest

from mavevents.mavlink import messages
from mavevents_workers.simulator.ardupilot import ArduPilot
from support.rig import find_free_port, kill_process_group, wait_until

CRASH_TEXT = "Crash: Disarming: AngErr=44>30, Accel=0.1<3.0"


@pytest.fixture
def data_directory(rig):
    rig.use_durable_server()
    return rig.directory / "spool-data"


def spawn_bridge(rig, data_directory, *arguments):
    return rig.spawn_cli("worker", "bridge", "--data-dir", data_directory, "--redis-wait", "inf", *arguments)


def send_text(vehicle, text):
    vehicle.send_packets(messages.encode_message("statustext", 2, text.encode()))


def count_in_spool(data_directory, text):
    """Count the committed copies of `text` in the spool."""
    content = b"".join(path.read_bytes() for path in data_directory.rglob("spool.sqlite3"))
    is_writing = any(data_directory.rglob("*-journal"))
    return 0 if is_writing else content.count(f'"{text}"'.encode())


def spool_text(vehicle, data_directory, text):
    send_text(vehicle, text)
    wait_until(lambda: count_in_spool(data_directory, text), f"{text!r} is in the spool")


def get_stored_texts(rig, prefix):
    return [event["text"] for event in rig.read_stream("events:raw") if (event["text"] or "").startswith(prefix)]


def wait_for_empty_spool(data_directory):
    wait_until(lambda: not any(data_directory.rglob("*.lock")), "the spool is empty")


def wait_for_online(rig):
    wait_until(lambda: rig.get_json("link:scout").get("online"), "scout is online")


def start_outage(rig, kind):
    """Make Redis unavailable, and return a function that ends the outage."""
    if kind == "killed":
        rig.server.kill()
        return rig.server.start
    if kind == "frozen":
        rig.server.process.send_signal(signal.SIGSTOP)
        return lambda: rig.server.process.send_signal(signal.SIGCONT)
    rig.redis.config_set("min-replicas-to-write", 1)
    return lambda: rig.redis.config_set("min-replicas-to-write", 0)


@pytest.mark.parametrize(
    ("outage", "stop_signal"),
    [
        ("killed", signal.SIGTERM),
        ("killed", signal.SIGKILL),
        ("frozen", signal.SIGKILL),
        ("refusing writes", signal.SIGKILL),
    ],
)
def test_text_from_an_outage_is_stored_once_by_the_next_bridge(rig, data_directory, outage, stop_signal):
    bridge = spawn_bridge(rig, data_directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    wait_for_online(rig)
    end_outage = start_outage(rig, outage)
    spool_text(vehicle, data_directory, CRASH_TEXT)
    bridge.send_signal(stop_signal)
    bridge.wait(20)
    end_outage()
    rig.start_workers("bridge", data_dir=data_directory)
    wait_for_empty_spool(data_directory)
    send_text(vehicle, "Crash: none")
    wait_until(lambda: "Crash: none" in get_stored_texts(rig, "Crash"))
    assert get_stored_texts(rig, "Crash") == [CRASH_TEXT, "Crash: none"]
    assert len({event["boot_id"] for event in rig.read_stream("events:raw")}) == 1


def test_crash_is_reported_although_the_vehicle_is_never_received_again(rig, data_directory):
    rig.start_workers("metadata", "parser", "health")
    bridge = spawn_bridge(rig, data_directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    vehicle.force_state("loiter", armed=True, in_air=True)
    wait_until(lambda: rig.get_json("flight:scout").get("in_air"))
    rig.server.kill()
    spool_text(vehicle, data_directory, CRASH_TEXT)
    kill_process_group(bridge)
    vehicle.is_link_down = True
    rig.server.start()
    spawn_bridge(rig, data_directory)
    wait_until(lambda: rig.get_json("flight:scout").get("emergency") == "crash")
    wait_until(lambda: rig.get_json("flight:scout")["stale"])
    assert rig.get_json("link:scout")["online"] is False


def test_bridges_that_start_and_die_during_one_outage_lose_no_event(rig, data_directory):
    rig.start_workers("metadata", "parser", "health")
    bridge = spawn_bridge(rig, data_directory)
    vehicle = rig.start_ready_vehicle()
    rig.server.kill()
    for run in range(3):
        vehicle.send_counter_events(30)  # more than the vehicle retains
        spool_text(vehicle, data_directory, f"run {run}")
        kill_process_group(bridge)
        bridge = spawn_bridge(rig, data_directory)
        wait_until(lambda run=run: rig.output_path.read_text().count("(system 1) is on") == run + 2)
    rig.server.start()
    rig.assert_all_events_arrive(vehicle)
    assert get_stored_texts(rig, "run") == ["run 0", "run 1", "run 2"]
    assert rig.count_lost_events() == 0
    assert len({event["boot_id"] for event in rig.read_stream("events:raw")}) == 1


def test_bridges_killed_while_draining_store_each_text_once(rig, data_directory):
    bridge = spawn_bridge(rig, data_directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    wait_for_online(rig)
    rig.server.kill()
    texts = [f"number {index}" for index in range(3000)]
    for start in range(0, len(texts), 200):  # in batches that fit the socket's buffer
        for text in texts[start : start + 199]:
            send_text(vehicle, text)
        spool_text(vehicle, data_directory, texts[start + 199])
    rig.server.start()
    for _ in range(3):  # the bridge that spooled them, and then two that recover them
        stored_count = rig.redis.xlen("events:raw")
        while rig.redis.xlen("events:raw") == stored_count < len(texts):
            assert bridge.poll() is None
        kill_process_group(bridge)
        bridge = spawn_bridge(rig, data_directory)
    wait_for_empty_spool(data_directory)
    assert get_stored_texts(rig, "number") == texts
    assert rig.count_lost_events() == 0


@pytest.mark.parametrize("killed_indexes", [[0], [1], [0, 1]], ids=["owner", "standby", "both"])
def test_two_bridges_with_one_data_directory_store_a_text_once(rig, data_directory, killed_indexes):
    ports = [rig.mavlink_port, find_free_port()]
    links = [f"udpin:127.0.0.1:{port}" for port in ports]
    vehicle = rig.start_vehicle(kind=ArduPilot)
    vehicle.ports = ports
    bridges = [spawn_bridge(rig, data_directory, "--link", links[0])]
    wait_for_online(rig)
    bridges.append(spawn_bridge(rig, data_directory, "--link", links[1]))
    wait_until(lambda: "standing by" in rig.output_path.read_text())
    rig.server.kill()
    send_text(vehicle, CRASH_TEXT)
    wait_until(
        lambda: count_in_spool(data_directory, CRASH_TEXT) >= 2 and len(list(data_directory.rglob("*.lock"))) == 2
    )
    for index in killed_indexes:
        kill_process_group(bridges[index])
    rig.server.start()
    if len(killed_indexes) == 2:
        for link in links:
            spawn_bridge(rig, data_directory, "--link", link)
    wait_for_empty_spool(data_directory)
    wait_for_online(rig)
    assert get_stored_texts(rig, "Crash") == [CRASH_TEXT]


def test_text_is_added_after_a_bridge_with_another_data_directory_has_taken_over(rig, data_directory):
    bridge = spawn_bridge(rig, data_directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    wait_for_online(rig)
    rig.server.kill()
    spool_text(vehicle, data_directory, CRASH_TEXT)
    kill_process_group(bridge)
    rig.server.start()
    stamp = rig.get_json("mavevents:checkpoint:1")["stamp"]
    rig.start_workers("bridge")
    wait_until(lambda: rig.get_json("mavevents:checkpoint:1")["stamp"] != stamp)
    spawn_bridge(rig, data_directory, "--link", f"udpin:127.0.0.1:{find_free_port()}")
    wait_for_empty_spool(data_directory)
    assert get_stored_texts(rig, "Crash") == [CRASH_TEXT]
    assert rig.get_json("link:scout")["online"]


def test_bridge_with_an_unusable_data_directory_warns_once_and_keeps_its_buffer(rig, data_directory, warnings):
    data_directory.write_text("a file")
    rig.start_workers("bridge", data_dir=data_directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    wait_for_online(rig)
    rig.server.kill()
    send_text(vehicle, CRASH_TEXT)
    wait_until(lambda: any("spool is unusable" in warning for warning in warnings))
    rig.server.start()
    assert wait_until(lambda: get_stored_texts(rig, "Crash")) == [CRASH_TEXT]
    assert sum("spool is unusable" in warning for warning in warnings) == 1
