"""The `flight:` key and the changes through the real workers, also when a worker or Redis fails."""

import random
import string

import pytest

from mavevents.bus.storage.routes import WORKERS
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.simulator.px4_checks import NO_MISSION
from mavevents_workers.simulator.vehicles import ArduPilot, Px4
from support.flight_actions import run_action
from support.rig import kill_process_group, wait_until

FLIGHT_ACTIONS = [
    ("try_arm",),
    ("take_off",),
    ("trigger_failsafe", "rc_loss", "return"),
    ("end_failsafe",),
    ("land",),
    ("disarm",),
]
FLIGHT_KINDS = ["armed", "takeoff", "failsafe", "failsafe_ended", "landed", "disarmed"]


def read_flight_kinds(rig):
    kinds = [change["kind"] for change in rig.read_stream("events:changes")]
    return [kind for kind in kinds if kind in (*FLIGHT_KINDS, "offline")]


def run_flight(vehicle):
    for action in FLIGHT_ACTIONS:
        run_action(vehicle, *action)


@pytest.mark.parametrize("autopilot", [Px4, ArduPilot])
def test_link_loss_during_a_failsafe_keeps_the_last_state(rig, autopilot):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle(kind=autopilot)
    change_messages = rig.record_messages("events:changes:scout")
    flight_messages = rig.record_messages("flight:scout")
    for action in (("try_arm",), ("take_off",), ("trigger_failsafe", "battery", "return")):
        run_action(vehicle, *action)
    wait_until(lambda: read_flight_kinds(rig) == FLIGHT_KINDS[:3])
    wait_until(lambda: rig.get_json("flight:scout")["mode"].lower() == "rtl")
    vehicle.is_link_down = True
    wait_until(lambda: change_messages and change_messages[-1][1]["kind"] == "offline")
    wait_until(lambda: flight_messages[-1][1]["stale"])
    flight = rig.get_json("flight:scout")
    changes = rig.read_stream("events:changes")
    assert [flight[field] for field in ("armed", "in_air", "cause", "action")] == [True, True, "battery", "return"]
    assert (changes[-1]["level"], changes[-1]["flight_id"]) == ("critical", flight["flight_id"])
    assert flight["heard_at"] < changes[-1]["timestamp"] - 2
    assert rig.redis.ttl("flight:scout") == -1
    assert [change for _, change in change_messages] == changes[-len(change_messages) :]


@pytest.mark.parametrize("worker", ["parser", "health"])
def test_flight_during_a_worker_outage_is_emitted_afterwards(rig, worker):
    rig.start_workers(*(name for name in WORKERS if name != worker))
    process = rig.spawn_cli("worker", worker)
    vehicle = rig.start_ready_vehicle()
    kill_process_group(process)
    run_flight(vehicle)
    wait_until(lambda: rig.get_arming().get("can_arm") != "true")
    rig.start_workers(worker)
    wait_until(lambda: read_flight_kinds(rig) == FLIGHT_KINDS)


def test_each_change_is_emitted_once_if_the_health_worker_is_killed_after_every_action(rig):
    rig.start_workers("bridge", "metadata", "parser")
    process = rig.spawn_cli("worker", "health")
    vehicle = rig.start_ready_vehicle()
    for action_count, action in enumerate(FLIGHT_ACTIONS, start=1):
        run_action(vehicle, *action)
        kill_process_group(process)
        process = rig.spawn_cli("worker", "health")
        wait_until(lambda count=action_count: len(read_flight_kinds(rig)) == count)
    assert read_flight_kinds(rig) == FLIGHT_KINDS


def test_flight_during_a_redis_outage_is_emitted_afterwards(rig):
    server = rig.use_durable_server()
    rig.start_workers()
    vehicle = rig.start_ready_vehicle(kind=ArduPilot)
    server.kill()
    run_flight(vehicle)
    server.start()
    wait_until(lambda: read_flight_kinds(rig) == FLIGHT_KINDS)


def test_killed_bridge_makes_its_drone_offline_until_another_starts(rig):
    rig.start_workers("metadata", "parser", "health")
    bridge = rig.spawn_cli("worker", "bridge")
    run_action(rig.start_ready_vehicle(), "try_arm")
    wait_until(lambda: read_flight_kinds(rig) == ["armed"])
    kill_process_group(bridge)
    wait_until(lambda: read_flight_kinds(rig) == ["armed", "offline"])
    assert rig.get_json("flight:scout")["stale"]
    assert rig.get_arming()["can_arm"] == "unknown"
    rig.start_workers("bridge")
    wait_until(lambda: not rig.get_json("flight:scout")["stale"])
    assert read_flight_kinds(rig) == ["armed", "offline"]


def test_trimmed_status_is_requested_again_before_any_verdict(rig):
    threads = rig.start_workers(stream_length=100)
    scout = rig.start_ready_vehicle()
    sprayer = rig.start_ready_vehicle(2)
    threads["health"].stop()
    scout.force_state("rtl")

    def overflow_status_stream():
        for mode in ("manual", "altctl", "loiter") * 3:
            sprayer.force_state(mode)
        return int(rig.redis.hget("mavevents:serials", "mavevents:parsed-statuses")) > 400

    wait_until(overflow_status_stream)
    verdicts = rig.record_messages("arming:scout")
    rig.start_workers("health")
    assert rig.wait_for_can_arm("false")["mode"] == "rtl"
    assert "true" not in [arming["can_arm"] for _, arming in verdicts]


def test_health_worker_without_stored_state_rebuilds_the_verdict(rig):
    threads = rig.start_workers()
    rig.start_ready_vehicle()
    threads["health"].stop()
    rig.redis.delete("mavevents:states")
    rig.start_workers("health")
    rig.wait_for_can_arm("true")


def test_trimmed_report_is_requested_again(rig):
    threads = rig.start_workers(stream_length=100)
    scout = rig.start_ready_vehicle()
    sprayer = rig.start_ready_vehicle(2)
    threads["parser"].stop()
    scout.send_report([NO_MISSION])
    wait_until(lambda: rig.read_stream("events:raw")[-1]["drone_id"] == "scout")
    sprayer.send_counter_events(400)
    wait_until(lambda: rig.get_json("link:sprayer")["counters"]["events"] >= 400)
    rig.start_workers("parser")
    wait_until(lambda: rig.get_json("health:scout")["problems"] and rig.get_arming()["can_arm"] == "true")


def test_text_flood_does_not_trim_the_emergency_of_another_drone(rig):
    rig.start_workers(stream_length=1000)
    scout = rig.start_ready_vehicle(kind=ArduPilot)
    sprayer = rig.start_ready_vehicle(2, kind=ArduPilot)
    for action in ("try_arm", "take_off", "crash"):
        run_action(scout, action)
    sprayer.send_report({"gps": "No GPS fix"})
    rig.wait_for_can_arm("false", "sprayer")

    def read_changes(kind):
        return [change for change in rig.read_stream("events:changes") if change["kind"] == kind]

    wait_until(lambda: read_changes("emergency"))
    rng = random.Random(0)
    for _ in range(40):
        for _ in range(25):
            reason = "".join(rng.choices(string.ascii_lowercase, k=12))
            sprayer.send_packets(*build_text_packets(2, f"PreArm: {reason}", 0))
        wait_until(lambda last=reason: last in rig.get_arming("sprayer")["reasons"], "the key has the last text")
    summaries = wait_until(lambda: read_changes("changes_suppressed"))
    assert {summary["drone_id"] for summary in summaries} == {"sprayer"}
    assert read_changes("emergency")
