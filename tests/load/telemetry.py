"""Synthetic telemetry, and the bridge's CPU time for a flood of it."""

import random
import socket
import struct
import time

from pymavlink.dialects.v20 import all as dialect

from load.figures import Figure
from load.fleet import get_cpu_seconds, sleep_until
from load.vehicle_cost import start_pymavlink
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from support.rig import find_free_port, wait_until
from support.traffic import make_stationary_packet

# Rate in Hz by message id: about what PX4 streams to a ground station.
MESSAGE_RATES = {30: 16, 31: 10, 24: 5, 33: 5, 74: 4, 83: 2} | dict.fromkeys([0, 1, 29, 32, 36, 42, 85, 141, 245], 1)
_FLOOD_FRAME_COUNT = 100_000
_FLOOD_RATE_HZ = 10_000


def generate_telemetry_frames(duration_s):
    rng = random.Random(1)
    writer = FrameWriter(1, 1)
    constant_prefixes = {messages.SYS_STATUS: rng.randbytes(12), messages.EXTENDED_SYS_STATE: bytes([0, 1])}
    heartbeat = messages.build_heartbeat(2, messages.PX4)
    schedule = sorted((step / rate, message_id) for message_id, rate in MESSAGE_RATES.items() for step in range(rate))
    frames = []
    for second in range(duration_s):
        for offset_s, message_id in schedule:
            time_ms = int((60 + second + offset_s) * 1000)
            prefix = constant_prefixes.get(message_id, struct.pack("<I", time_ms))
            payload = (prefix + rng.randbytes(255))[: dialect.mavlink_map[message_id].unpacker.size]
            packet = make_stationary_packet(message_id, time_ms, rng) or messages.Packet(message_id, payload)
            frames.append(writer.build_frame(heartbeat if message_id == messages.HEARTBEAT else packet))
    return frames


def _measure_flood(process, port, frames):
    """Return the CPU time in microseconds that `process` spends on each frame."""
    initial_cpu = get_cpu_seconds(process.pid)
    start_time = time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for index, frame in enumerate(frames):
            sender.sendto(frame, ("127.0.0.1", port))
            if index % 50 == 49:
                sleep_until(start_time + index / _FLOOD_RATE_HZ)
    time.sleep(0.3)
    return (get_cpu_seconds(process.pid) - initial_cpu) / len(frames) * 1e6


def measure_telemetry(rig, _):
    frames = generate_telemetry_frames(2000)[:_FLOOD_FRAME_COUNT]
    peer_port = find_free_port()
    peer = start_pymavlink(rig, f"udpin:127.0.0.1:{peer_port}")
    bridge = rig.spawn_cli("worker", "bridge")
    wait_until(lambda: rig.get_json("heartbeat:bridge"))
    time.sleep(1)
    peer_us = _measure_flood(peer, peer_port, frames)
    bridge_us = _measure_flood(bridge, rig.mavlink_port, frames)
    assert rig.get_json("link:scout")["quality"] == 1, "frames were dropped"
    result = f"{peer_us / bridge_us:.1f}x less: {bridge_us:.1f} µs a datagram against {peer_us:.1f} µs"
    yield Figure("telemetry", result, peer_us >= 3 * bridge_us)
