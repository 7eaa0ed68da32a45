"""Workers as forks of the launcher."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support.rig import get_worker_pids, is_process_alive, wait_for_value

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked only on Linux")


def get_parent_pid(pid):
    _, _, fields_after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")
    return int(fields_after_name.split()[1])


def list_descriptor_targets(pid):
    targets = []
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(OSError):  # it was closed meanwhile
            targets.append(os.readlink(descriptor))
    return targets


def restart_parser(rig):
    """Kill the parser, and return the pids of all workers after its restart."""
    old_pid = get_worker_pids(rig)["parser"]
    os.kill(old_pid, signal.SIGKILL)
    return wait_for_value(lambda: get_worker_pids(rig), lambda pids: pids["parser"] != old_pid)


@pytest.mark.parametrize("options", [[], ["--relay-output"]])
def test_restarted_fork_shares_no_socket_or_event_loop(rig, options):
    manager = rig.spawn_cli("up", *options, stdin=subprocess.DEVNULL)
    worker_pids = restart_parser(rig)
    launcher_pid = get_parent_pid(worker_pids["parser"])
    targets_by_process = [list_descriptor_targets(pid) for pid in (manager.pid, *worker_pids.values(), launcher_pid)]
    # All epoll descriptors have the same target, so they can only be counted. A socket's target has its inode.
    assert [targets.count("anon_inode:[eventpoll]") for targets in targets_by_process] == [1, 1, 1, 1, 1, 0]
    sockets = [target for targets in targets_by_process for target in set(targets) if target.startswith("socket:")]
    assert len(sockets) == len(set(sockets))


def test_fork_has_the_process_name_of_its_worker(rig):
    rig.spawn_cli("up")
    for name, pid in get_worker_pids(rig).items():
        assert Path(f"/proc/{pid}/comm").read_text() == f"mav-{name}\n"


def test_each_fork_has_a_distinct_random_lease_suffix(rig):
    rig.spawn_cli("up")
    get_worker_pids(rig)
    leases = [rig.redis.get("mavevents:lease:parser")]
    restart_parser(rig)
    leases += [rig.redis.get(f"mavevents:lease:{name}") for name in ("parser", "health", "metadata")]
    assert len({lease.split(":")[1] for lease in leases}) == 4


def test_workers_run_in_new_interpreters_after_the_launcher_is_killed(rig):
    manager = rig.spawn_cli("up")
    old_pids = set(get_worker_pids(rig).values())
    os.kill(get_parent_pid(min(old_pids)), signal.SIGKILL)
    new_pids = wait_for_value(lambda: set(get_worker_pids(rig).values()), old_pids.isdisjoint)
    assert {get_parent_pid(pid) for pid in new_pids} == {manager.pid}
    rig.start_ready_vehicle()
    manager.terminate()
    assert manager.wait(30) == 0
    assert not any(map(is_process_alive, old_pids | new_pids))


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_signal_to_the_process_group_stops_all_processes_cleanly(rig, signal_number):
    manager = rig.spawn_cli("up")
    worker_pids = list(get_worker_pids(rig).values())
    launcher_pid = get_parent_pid(worker_pids[0])
    os.killpg(manager.pid, signal_number)
    assert manager.wait(30) == 0
    assert not any(map(is_process_alive, [launcher_pid, *worker_pids]))
    output = rig.output_path.read_text()
    assert "Traceback" not in output
    assert "exited with status" not in output
