"""The CPU time of `decode` against the usual reader of each log format, which only extracts the texts."""

import os
import subprocess
import sys
from pathlib import Path

from load.figures import Figure
from load.telemetry import MESSAGE_RATES, generate_telemetry_frames
from mavevents.mavlink.statustext import build_text_packets
from support.logs import START_TIME, build_tlog_record
from support.onboard import COPTER_FLIGHT, build_dataflash, build_event_row, build_ulog
from support.rig import CLI_COMMAND

_DURATION_S = 4 * 3600
_MAVLOGDUMP = [sys.executable, Path(sys.executable).with_name("mavlogdump.py"), "--types"]


def _build_large_tlog():
    rate = sum(MESSAGE_RATES.values())
    records = []
    for index, frame in enumerate(generate_telemetry_frames(_DURATION_S)):
        timestamp = START_TIME + index / rate
        records.append(int(timestamp * 1e6).to_bytes(8) + frame)
        if index % (10 * rate) == 0:
            records.append(build_tlog_record(timestamp, build_text_packets(6, "A text", 0)[0]))
    return b"".join(records)


def _build_large_ulog():
    rows = []
    for second in range(_DURATION_S):
        rows += [("sensor_accel", second, 1, 2, 3)] * 100
        rows += [("vehicle_status", second, 4, 4, 2, False, False), ("battery_status", second, 0.5)] * 2
        if second % 10 == 0:
            rows += [("text", second, "A text"), build_event_row(second, "booted", second // 10)]
    return build_ulog(rows)


def _build_large_dataflash():
    records = list(COPTER_FLIGHT)
    for second in range(50, _DURATION_S):
        records += [("IMU", second, 1, 2, 3, 4, 5, 6)] * 100
        records += [("BAT", second, 0, 50), ("GPS", second, 3, second * 1000, 2300)] * 5
        if second % 10 == 0:
            records.append(("MSG", second, "A text"))
    return build_dataflash(records)


def measure_cpu_seconds(command):
    """Run `command`, and return its CPU time, child processes included."""
    before = os.times()
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def measure_logs(rig, options):
    for log_format, path, build_log, suffix, peer_command in (
        ("tlog", options.tlog, _build_large_tlog, "tlog", [*_MAVLOGDUMP, "STATUSTEXT"]),
        ("ULog", options.ulog, _build_large_ulog, "ulg", [Path(sys.executable).with_name("ulog_messages")]),
        ("DataFlash", options.dataflash, _build_large_dataflash, "bin", [*_MAVLOGDUMP, "MSG"]),
    ):
        if path is None:
            path = rig.directory / f"synthetic.{suffix}"
            path.write_bytes(build_log())
        commands = [*peer_command, path], [*CLI_COMMAND, "decode", path]
        rounds = [[measure_cpu_seconds(command) for command in commands] for _ in range(3)]
        peer_s, decode_s = map(min, zip(*rounds, strict=True))
        times = f"{decode_s:.1f} s against {peer_s:.1f} s, for {path.stat().st_size / 1e6:.0f} MB"
        max_ratio = 1.5 if log_format == "tlog" else 2
        yield Figure(f"logs {log_format}", f"{decode_s / peer_s:.2f}x: {times}", decode_s <= max_ratio * peer_s)
