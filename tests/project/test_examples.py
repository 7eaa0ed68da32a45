"""Each example runs as a process of its own, which finds the test kit's fleet through the environment."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from mavevents import validate_definitions
from support.kit import connect_redis, read_changes
from support.rig import REPOSITORY_ROOT, wait_until

each_autopilot = pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
needs_node = pytest.mark.skipif(
    not (shutil.which("node") and (REPOSITORY_ROOT / "examples/node_modules/redis").exists()),
    reason="it needs Node, and `npm install --prefix examples --no-package-lock`",
)
needs_redis_cli = pytest.mark.skipif(not shutil.which("redis-cli"), reason="there is no redis-cli")
each_gate = pytest.mark.parametrize("gate", ["mission_gate.py", pytest.param("mission_gate.mjs", marks=needs_node)])


@pytest.fixture
def redis(mavevents_fleet):
    with connect_redis(mavevents_fleet) as client:
        yield client


@pytest.fixture
def start_example(mavevents_fleet, rig):
    def start(name):
        program = "node" if name.endswith(".mjs") else sys.executable
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        return rig.start_process([program, REPOSITORY_ROOT / "examples" / name], os.environ, **pipes)

    return start


@each_autopilot
def test_subscriber_prints_same_failsafe_for_each_firmware(mavevents_fleet, redis, start_example, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    pattern_count = redis.pubsub_numpat()
    subscriber = start_example("subscriber.py")
    wait_until(lambda: redis.pubsub_numpat() > pattern_count)
    scout.take_off()
    scout.failsafe("rc_loss", "return")
    printed = next(line for line in subscriber.stdout if " failsafe " in line)
    assert printed == "scout failsafe 'Failsafe: radio control lost, returning'\n"


@pytest.fixture
def get_orders(redis):
    """A function that returns every order that has been published so far."""
    payloads = []
    subscription = redis.pubsub()
    subscription.subscribe("start_mission", "system_mode")

    def get_payloads():
        subscription.ping()
        while (message := subscription.get_message(timeout=30))["type"] != "pong":
            if message["type"] == "message":
                payloads.append(json.loads(message["data"]))
        return payloads

    get_payloads()
    return get_payloads


def wait_until_service_is_current(redis):
    def is_current():
        newest_id = redis.xrevrange("events:changes", count=1)[0][0]
        return redis.hget("mission", "cursor").split()[0] == newest_id

    wait_until(is_current, "the service has read every change")


START = {"drones": ["scout", "sprayer"]}
ALARMS = {
    "failsafe": lambda drone: drone.failsafe("battery"),
    "emergency": lambda drone: drone.crash(),
    "offline": lambda drone: drone.lose_link(),
}


@each_gate
def test_mission_starts_when_both_are_ready_and_ends_when_both_finish(
    mavevents_fleet, redis, start_example, get_orders, gate
):
    scout = mavevents_fleet.add("scout", "px4")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    scout.take_off()
    scout.failsafe("rc_loss")  # of an earlier mission
    scout.end_failsafe()
    service = start_example(gate)
    sprayer.fail("gps")
    scout.land()
    scout.disarm()
    with pytest.raises(subprocess.TimeoutExpired):
        service.wait(2)
    assert get_orders() == []
    sprayer.recover("gps")
    wait_until(get_orders)
    other_drone = mavevents_fleet.add("other_drone")
    for drone in (scout, sprayer, other_drone):
        drone.take_off()
    other_drone.crash()
    scout.finish_mission()
    scout.land()
    scout.disarm()
    scout.lose_link()  # it is switched off
    wait_until_service_is_current(redis)
    sprayer.finish_mission()
    expected_output = "the mission is over: scout mission_finished, sprayer mission_finished\n"
    assert (service.communicate(timeout=40), service.returncode) == ((expected_output, ""), 0)
    assert (get_orders(), redis.exists("mission")) == ([START], 0)


@each_gate
def test_failsafe_recalls_drones_and_both_missions_end_as_interrupted(mavevents_fleet, start_example, get_orders, gate):
    scout = mavevents_fleet.add("scout", "px4")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    service = start_example(gate)
    wait_until(get_orders)
    scout.start_mission()
    sprayer.start_mission()
    scout.failsafe("battery")
    wait_until(lambda: get_orders() == [START, "RECOVERY"])
    scout.land()
    scout.disarm()
    sprayer.set_mode("rtl")
    output, _ = service.communicate(timeout=40)
    assert output.splitlines()[-1] == "the mission is over: scout mission_interrupted, sprayer mission_interrupted"


@each_gate
@pytest.mark.parametrize("alarm", ALARMS)
def test_alarm_while_service_is_down_recalls_drones_once(
    mavevents_fleet, redis, start_example, get_orders, gate, alarm
):
    scout = mavevents_fleet.add("scout", "px4")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    service = start_example(gate)
    wait_until(get_orders)
    service.kill()
    scout.take_off()
    sprayer.move_to(12.9716, 77.5946, 30)
    ALARMS[alarm](sprayer)
    service = start_example(gate)
    wait_until_service_is_current(redis)
    service.kill()
    assert re.fullmatch(r"sprayer is in trouble: .*12\.9716.*77\.5946.*\n", service.communicate()[0])
    start_example(gate)
    scout.failsafe("rc_loss")  # the drones are already recalled
    wait_until_service_is_current(redis)
    assert get_orders() == [START, "RECOVERY"]


@each_autopilot
def test_worker_template_handles_failsafe_from_its_downtime(mavevents_fleet, redis, start_example, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    worker = start_example("worker_template.py")
    wait_until(lambda: redis.exists("heartbeat:my_worker", "mavevents:cursor:my_worker@changes") == 2)
    worker.terminate()
    assert worker.wait(30) == 0
    scout.take_off()
    scout.failsafe("battery", "land")
    scout.land()
    start_example("worker_template.py")
    (incident,) = wait_until(lambda: redis.hvals("my_worker:incidents"))
    assert json.loads(incident) == {"drone_id": "scout", "cause": "battery", "action": "land", "still_in_air": False}


@needs_node
def test_node_subscriber_resumes_and_reports_trimmed_changes(mavevents_fleet, redis, start_example):
    def run_until_current():
        subscriber = start_example("subscriber.mjs")
        last_id = redis.xrevrange("events:changes", count=1)[0][0]
        wait_until(lambda: subscriber.poll() or (redis.get("node_subscriber:cursor") or "").startswith(f"{last_id} "))
        subscriber.kill()
        return subscriber.communicate()

    scout = mavevents_fleet.add("scout", "ardupilot")
    scout.text("PreArm: Düse verstopft", "critical")
    scout.take_off()
    before, errors = run_until_current()
    scout.failsafe("geofence")
    scout.lose_link()
    after, later_errors = run_until_current()
    expected_lines = [f'scout {change["kind"]} "{change["message"]}"' for change in read_changes(mavevents_fleet)]
    assert ((before + after).splitlines(), errors + later_errors) == (expected_lines, "")
    assert "Düse" in before and "scout failsafe" in after

    scout.regain_link()
    redis.xtrim("events:changes", maxlen=0, approximate=False)
    scout.reboot()
    assert re.fullmatch(r"changes before \S+ are gone\n", run_until_current()[1])


@needs_node
def test_node_subscriber_reports_stale_feed(mavevents_fleet, start_example):
    mavevents_fleet.add("scout")
    subscriber = start_example("subscriber.mjs")
    assert subscriber.stdout.readline().startswith("scout ")
    mavevents_fleet.blind()
    assert subscriber.stderr.readline() == "changes cannot reach us\n"
    mavevents_fleet.unblind()
    assert subscriber.stderr.readline() == "changes can reach us again\n"


def run_recipe(rig, keyword):
    """Run the script of docs/subscribing.md that contains `keyword`."""
    page = (REPOSITORY_ROOT / "docs/subscribing.md").read_text(encoding="utf-8")
    (script,) = [code for code in re.findall(r"```sh\n(.*?)```", page, re.DOTALL) if keyword in code]
    code = script.replace("redis-cli", f"redis-cli -p {rig.server.port}")
    return subprocess.run(["sh", "-c", code], capture_output=True, text=True).stdout


@needs_redis_cli
def test_staleness_recipe_counts_running_workers(rig):
    workers = rig.start_workers()
    wait_until(lambda: run_recipe(rig, "EXISTS") == "3\n")
    for name, count in (("health", 2), ("parser", 1), ("bridge", 0)):
        workers[name].stop()
        wait_until(lambda count=count: run_recipe(rig, "EXISTS") == f"{count}\n")


@needs_redis_cli
def test_verdict_recipe_passes_only_a_current_verdict(rig):
    def is_launch_allowed():
        return run_recipe(rig, "PTTL") == "go\n"

    workers = rig.start_workers()
    rig.start_ready_vehicle()
    wait_until(is_launch_allowed)
    workers["health"].stop()
    wait_until(lambda: rig.redis.pubsub_numsub("mavevents:alive:health")[0][1] == 0)
    rig.redis.hset("arming:scout", mapping={"can_arm": "true", "armed": "false"})
    rig.redis.pexpire("arming:scout", 3000)  # from before a power cut
    assert not is_launch_allowed()
    with rig.redis.pubsub() as frozen_worker:
        frozen_worker.subscribe("mavevents:alive:health")
        frozen_worker.get_message(timeout=5)
        rig.redis.hset("arming:scout", mapping={"can_arm": "true", "armed": "false"})
        rig.redis.pexpire("arming:scout", 3_600_000)  # the clock was set back
        assert not is_launch_allowed()


def test_example_definitions_are_valid():
    assert validate_definitions(REPOSITORY_ROOT / "examples/spray.json") == []
