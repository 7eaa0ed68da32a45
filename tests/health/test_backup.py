"""The running workers restore each drone after Redis has lost data."""

import signal

import pytest

from mavevents import Client
from mavevents_workers.simulator.vehicles import ArduPilot
from support.flight_actions import run_action
from support.proxy import Proxy
from support.rig import kill_process_group, wait_until

CRASH_TEXT = "Crash: Disarming: AngErr=61>30, Accel=0.4<3.0"
MILESTONE_KINDS = ("armed", "takeoff", "failsafe", "emergency", "landed", "disarmed", "offline")


def read_milestones(rig, drone_id="scout"):
    changes = rig.read_stream("events:changes")
    return [change for change in changes if change["drone_id"] == drone_id and change["kind"] in MILESTONE_KINDS]


def wait_for_milestone(rig, kind, drone_id="scout"):
    wait_until(lambda: kind in [change["kind"] for change in read_milestones(rig, drone_id)], f"{drone_id}: {kind}")


def take_off(rig, vehicle, drone_id="scout"):
    run_action(vehicle, "try_arm")
    run_action(vehicle, "take_off")
    wait_for_milestone(rig, "takeoff", drone_id)


def lose_link(rig, vehicle, drone_id="scout"):
    vehicle.is_link_down = True
    wait_for_milestone(rig, "offline", drone_id)


def restart_redis(rig):
    """Restart Redis from its last snapshot, or empty, and wait until the health worker is running again."""
    rig.server.kill()
    rig.server.start()
    wait_for_health_ticks(rig)


def wait_for_health_ticks(rig, count=2):
    timestamps = {None, rig.get_json("heartbeat:health").get("timestamp")}
    expected_count = len(timestamps) + count

    def has_ticked():
        timestamps.add(rig.get_json("heartbeat:health").get("timestamp"))
        return len(timestamps) >= expected_count

    wait_until(has_ticked)


def read_flights(rig):
    with Client(rig.url) as client:
        return client.flights("scout")


def without_heard_at(flight):
    return flight | {"heard_at": None}


@pytest.fixture
def threads(rig):
    return rig.start_workers()


@pytest.fixture
def scout(rig, threads):
    return rig.start_ready_vehicle(kind=ArduPilot)


def test_emptied_redis_gets_a_lost_drone_and_its_open_flight_back(rig, threads, scout):
    take_off(rig, scout)
    lose_link(rig, scout)
    wait_for_health_ticks(rig)
    flight = rig.get_json("flight:scout")
    (record,) = read_flights(rig)
    threads["bridge"].stop()  # only the health worker can restore the drone
    restart_redis(rig)
    assert flight["armed"]
    assert flight["position"]
    assert without_heard_at(rig.get_json("flight:scout")) == without_heard_at(flight)
    assert rig.redis.smembers("mavevents:drones") == {"scout"}
    assert read_flights(rig) == [record]
    assert read_milestones(rig) == []


def test_emptied_redis_gets_a_crash_and_its_flight_record_back(rig, scout):
    take_off(rig, scout)
    run_action(scout, "crash")
    wait_until(lambda: rig.read_stream("events:flights"))
    lose_link(rig, scout)
    rig.redis.flushall()
    wait_for_health_ticks(rig)
    assert rig.get_json("flight:scout")["emergency"] == "crash"
    assert [summary["outcome"] for summary in rig.read_stream("events:flights")][-1:] == ["crash"]
    assert rig.get_json("last_flight:scout") == rig.read_stream("events:flights")[-1]
    assert rig.redis.hlen("flight_records:scout") == 1


def test_flight_continues_under_its_id_after_redis_was_emptied(rig, scout):
    take_off(rig, scout)
    wait_for_health_ticks(rig)
    flight_id = rig.get_json("flight:scout")["flight_id"]
    restart_redis(rig)
    run_action(scout, "land")
    run_action(scout, "disarm")
    wait_for_milestone(rig, "disarmed")
    milestones = [(change["kind"], change["flight_id"]) for change in read_milestones(rig)]
    assert milestones == [("landed", flight_id), ("disarmed", flight_id)]
    (record,) = read_flights(rig)
    assert record.start_known
    rig.wait_for_can_arm("true")


@pytest.mark.parametrize("is_bridge_running", [True, False], ids=["inputs stored again", "inputs lost"])
def test_old_snapshot_gets_each_later_change_exactly_once(rig, threads, scout, is_bridge_running):
    rig.redis.save()
    take_off(rig, scout)
    with scout.control_model() as model:
        model.send_text("emergency", CRASH_TEXT)
    wait_for_milestone(rig, "emergency")
    lose_link(rig, scout)
    wait_for_health_ticks(rig)
    if not is_bridge_running:
        threads["bridge"].stop()
    milestones = read_milestones(rig)
    records = read_flights(rig)
    restart_redis(rig)
    assert read_milestones(rig) == milestones
    assert rig.get_json("flight:scout")["emergency"] == "crash"
    assert read_flights(rig) == records


@pytest.mark.parametrize("has_snapshot", [True, False])
def test_forgotten_drone_is_not_restored(rig, scout, has_snapshot):
    sprayer = rig.start_ready_vehicle(2, kind=ArduPilot)
    take_off(rig, scout)
    take_off(rig, sprayer, "sprayer")
    lose_link(rig, scout)
    lose_link(rig, sprayer, "sprayer")
    if has_snapshot:
        rig.redis.save()
    assert rig.run_cli("forget", "scout", "--force").returncode == 0
    restart_redis(rig)
    assert rig.get_json("flight:sprayer")["armed"]
    assert rig.redis.smembers("mavevents:drones") == {"sprayer"}
    assert not rig.get_json("flight:scout")


def test_drone_forgotten_while_the_worker_was_disconnected_is_not_restored(rig):
    rig.start_workers("bridge", "metadata", "parser")
    proxy = rig.enter_context(Proxy(rig.server.port))
    health = rig.spawn_cli("worker", "health", env={"REDIS_URL": proxy.url})
    scout = rig.start_ready_vehicle(kind=ArduPilot)
    lose_link(rig, scout)
    health.send_signal(signal.SIGSTOP)
    proxy.freeze()  # the worker misses the deletion notice, and its next commit is lost
    assert rig.run_cli("forget", "scout").returncode == 0
    health.send_signal(signal.SIGCONT)
    wait_for_health_ticks(rig, 3)
    assert not rig.redis.hexists("mavevents:states", "scout")


def test_former_active_worker_does_not_override_the_state_of_its_standby(rig):
    rig.start_workers("bridge", "metadata", "parser")
    former = rig.spawn_cli("worker", "health")
    scout = rig.start_ready_vehicle(kind=ArduPilot)
    take_off(rig, scout)
    standby = rig.start_workers("health", wait=False)["health"]
    former.send_signal(signal.SIGSTOP)
    run_action(scout, "land")
    run_action(scout, "disarm")
    wait_for_milestone(rig, "disarmed")
    standby.stop()
    former.send_signal(signal.SIGCONT)
    wait_for_health_ticks(rig)
    assert [change["kind"] for change in read_milestones(rig)] == ["armed", "takeoff", "landed", "disarmed"]
    assert rig.get_json("flight:scout")["armed"] is False


def test_snapshot_from_before_a_worker_restart_is_restored(rig):
    threads = rig.start_workers("bridge", "metadata", "parser")
    first_health = rig.spawn_cli("worker", "health")
    scout = rig.start_ready_vehicle(kind=ArduPilot)
    rig.redis.save()
    take_off(rig, scout)
    lose_link(rig, scout)
    threads["bridge"].stop()
    kill_process_group(first_health)
    rig.start_workers("health")
    wait_for_health_ticks(rig)
    restart_redis(rig)
    assert rig.get_json("flight:scout")["armed"]
