"""`up` restarts workers, handles the `state:` channels, and relays output."""

import os
import signal
import sys

import pytest

from mavevents.bus.storage.routes import WORKERS
from support.rig import get_worker_pids, is_process_alive, wait_for_value, wait_until


def get_states(rig):
    return [rig.redis.get(f"state:{name}:state") for name in WORKERS]


def wait_for_states(rig, expected_states):
    wait_for_value(lambda: get_states(rig), lambda states: states == expected_states)


def wait_for_restart(rig, old_pids, name):
    """Return the names of all workers whose pid has changed, once that includes `name`."""
    new_pids = wait_for_value(lambda: get_worker_pids(rig), lambda pids: pids[name] != old_pids[name])
    return [worker for worker in WORKERS if new_pids[worker] != old_pids[worker]]


def test_killed_worker_is_restarted_alone(rig):
    rig.spawn_cli("up")
    pids = get_worker_pids(rig)
    os.kill(pids["parser"], signal.SIGKILL)
    assert wait_for_restart(rig, pids, "parser") == ["parser"]
    assert "parser exited with status -9; restarting it" in rig.output_path.read_text()


def test_workers_are_in_the_process_group_of_the_manager(rig):
    manager = rig.spawn_cli("up")
    assert {os.getpgid(pid) for pid in get_worker_pids(rig).values()} == {manager.pid}


def test_sigterm_stops_all_workers_cleanly(rig):
    manager = rig.spawn_cli("up")
    pids = get_worker_pids(rig).values()
    manager.terminate()
    assert manager.wait(30) == 0
    assert get_states(rig) == ["stopped"] * 4
    assert not any(map(is_process_alive, pids))
    assert "Traceback" not in rig.output_path.read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a parent death signal")
def test_workers_exit_when_the_manager_is_killed(rig):
    manager = rig.spawn_cli("up")
    pids = get_worker_pids(rig).values()
    manager.kill()
    wait_until(lambda: not any(map(is_process_alive, pids)))


def test_stopped_worker_stays_stopped_until_it_is_started(rig):
    messages = rig.record_messages("state:parser:*")
    rig.spawn_cli("up")
    pids = get_worker_pids(rig)
    rig.redis.publish("state:stop:parser", "{}")
    rig.redis.publish("state:stop:parser", "{}")
    wait_for_states(rig, ["started", "started", "stopped", "started"])
    rig.redis.publish("state:restart:health", "")  # this takes as long as an unintended restart of the parser would
    old_suffix = f"-{pids['health']}"
    wait_until(lambda: not rig.get_json("heartbeat:health").get("instance", old_suffix).endswith(old_suffix))
    assert rig.redis.get("state:parser:state") == "stopped"

    rig.redis.publish("state:start:parser", "")
    assert wait_for_restart(rig, pids, "parser") == ["parser", "health"]
    wait_until(lambda: len(messages) == 7)
    states = [channel.removeprefix("state:parser:") for channel, _ in messages]
    assert states == ["starting", "started", "stop", "stopping", "stopped", "starting", "started"]
    assert {payload["component"] for _, payload in messages} == {"parser"}


def test_commands_for_other_names_and_redundant_starts_are_ignored(rig):
    rig.spawn_cli("up")
    pids = get_worker_pids(rig)
    for channel in ("state:stop:lidar", "state:restart:parser:x", "state:start:health", "state:restart:metadata"):
        rig.redis.publish(channel, "{}")
    assert wait_for_restart(rig, pids, "metadata") == ["metadata"]


def test_stop_all_and_restart_all_apply_to_every_worker(rig):
    rig.spawn_cli("up")
    old_pids = set(get_worker_pids(rig).values())
    rig.redis.publish("state:stop_all", "")
    wait_for_states(rig, ["stopped"] * 4)
    rig.redis.publish("state:restart_all", "")
    assert old_pids.isdisjoint(get_worker_pids(rig).values())


def test_log_line_is_published_on_its_log_channel_and_on_stderr(rig):
    log_messages = rig.record_messages("log:*")
    stderr_messages = rig.record_messages("stderr")
    rig.spawn_cli("up", "--relay-output")
    get_worker_pids(rig)
    rig.start_ready_vehicle()
    ((channel, line),) = wait_until(
        lambda: [(channel, line) for channel, line in log_messages if line["message"].startswith("scout (system 1)")]
    )
    assert (channel, line["level"]) == ("log:info:bridge", "info")
    wait_until(lambda: ("stderr", {"message": f"bridge: {line['message']}"}) in stderr_messages)
