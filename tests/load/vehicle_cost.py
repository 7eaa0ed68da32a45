"""All of `up` with one vehicle's traffic in real time, against one pymavlink loop that receives the same traffic."""

import itertools
import os
import socket
import sys
import time
import tty
from pathlib import Path
from typing import NamedTuple

from load.figures import Figure
from load.fleet import get_cpu_seconds, get_proportional_mb, sleep_until
from mavevents.mavlink.frames import FrameReader
from support.rig import find_free_port, get_worker_pids
from support.traffic import generate_onboard_traffic

_PYMAVLINK_LOOP = """
import sys
from pymavlink import mavutil
link = mavutil.mavlink_connection(sys.argv[1], baud=921600)
while True:
    link.recv_match(blocking=True)
"""
_WARM_UP_S = 5
_MEASUREMENT_S = 15


class Comparison(NamedTuple):
    cpu_ratio: float
    cpu_result: str
    memory_ratio: float
    memory_result: str


def start_pymavlink(rig, link):
    return rig.spawn_cli("-c", _PYMAVLINK_LOOP, link, command=[sys.executable], env={"MAVLINK20": "1"})


def _list_process_tree(pid):
    child_pids = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(descendant for child in child_pids for descendant in _list_process_tree(int(child)))]


def _loop_tlog(path):
    """Yield the time and bytes of each frame of a tlog, and start again at its end."""
    frames = FrameReader(prefix_size=8).feed(path.read_bytes())
    times = [int.from_bytes(frame.prefix) / 1e6 for frame in frames]
    if len(set(times)) < 2:
        sys.exit(f"error: {path} contains no MAVLink traffic")
    duration = times[-1] - times[0]
    for repetition in itertools.count():
        for frame_time, frame in zip(times, frames, strict=True):
            yield repetition * duration + frame_time - times[0], frame.raw


def _play_traffic(options, send, pid_groups):
    """Return the share of a core that each group of processes used, and the frame rate."""
    start_time = time.monotonic()
    initial_cpu = None
    frame_count = 0
    for frame_time, frame in _loop_tlog(options.traffic) if options.traffic else generate_onboard_traffic():
        if frame_time >= _WARM_UP_S + _MEASUREMENT_S:
            break
        if initial_cpu is None and frame_time >= _WARM_UP_S:
            initial_cpu = [sum(map(get_cpu_seconds, pids)) for pids in pid_groups]
            frame_count = 0
        sleep_until(start_time + frame_time)
        send(frame)
        frame_count += 1
    final_cpu = [sum(map(get_cpu_seconds, pids)) for pids in pid_groups]
    shares = [(final - initial) / _MEASUREMENT_S for initial, final in zip(initial_cpu, final_cpu, strict=True)]
    return shares, frame_count / _MEASUREMENT_S


def _compare_with_pymavlink(rig, options, bridge_link, peer_link, send, *flags):
    peer = start_pymavlink(rig, peer_link)
    manager = rig.spawn_cli("up", "--listen-only", "--link", bridge_link, *flags)
    get_worker_pids(rig)
    time.sleep(1)
    pids = _list_process_tree(manager.pid)
    (peer_cpu, cpu, redis_cpu), rate = _play_traffic(options, send, ([peer.pid], pids, [rig.server.process.pid]))
    link = rig.get_json("link:scout")
    assert link["online"], "the vehicle is offline"
    assert options.traffic or link["quality"] == 1, "frames were dropped"
    peer_mb = get_proportional_mb(peer.pid)
    memory_mb = sum(map(get_proportional_mb, pids))
    shares = f"{cpu:.1%} of a core against {peer_cpu:.1%}, at {rate:.0f} frames a second; Redis takes {redis_cpu:.1%}"
    return Comparison(
        cpu_ratio=cpu / peer_cpu,
        cpu_result=f"{cpu / peer_cpu:.2f}x: {shares}",
        memory_ratio=memory_mb / peer_mb,
        memory_result=f"{memory_mb / peer_mb:.1f}x: {memory_mb:.0f} MB against {peer_mb:.0f} MB",
    )


def _compare_over_udp(rig, options, *flags):
    ports = rig.mavlink_port, find_free_port()
    sender = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))

    def send(frame):
        for port in ports:
            sender.sendto(frame, ("127.0.0.1", port))

    return _compare_with_pymavlink(rig, options, *[f"udpin:127.0.0.1:{port}" for port in ports], send, *flags)


def measure_vehicle(rig, options):
    comparison = _compare_over_udp(rig, options)
    yield Figure("vehicle CPU", comparison.cpu_result, comparison.cpu_ratio <= 0.5)
    yield Figure("vehicle memory", comparison.memory_result, comparison.memory_ratio <= 3)


def measure_record(rig, options):
    directory = rig.directory / "recordings"
    comparison = _compare_over_udp(rig, options, "--record", directory)
    yield Figure("record CPU", comparison.cpu_result)
    yield Figure("record memory", comparison.memory_result)
    size = sum(file.stat().st_size for file in directory.glob("*.tlog"))
    assert size, "nothing was recorded"
    yield Figure("record disk", f"{size / (_WARM_UP_S + _MEASUREMENT_S) * 3600 / 1e6:.0f} MB an hour")


def measure_serial(rig, options):
    pty_pairs = [os.openpty(), os.openpty()]
    bridge_device, peer_device = (os.ttyname(slave) for _, slave in pty_pairs)
    for master, slave in pty_pairs:
        tty.setraw(slave)
        os.close(slave)  # the bridge does not open a port that another process has open
        rig.callback(os.close, master)

    def send(frame):
        for master, _ in pty_pairs:
            os.write(master, frame)

    comparison = _compare_with_pymavlink(rig, options, f"serial:{bridge_device}:921600", peer_device, send)
    yield Figure("serial", comparison.cpu_result, comparison.cpu_ratio <= 0.5)
