"""The cost of reading many logs, of long reports, and of a long history."""

import subprocess
import sys
import time

from load.figures import Figure
from load.log_decoding import measure_cpu_seconds
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.events import ParsedEvent
from support.flights import EPOCH, ChangeSequence
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.onboard import COPTER_FLIGHT, build_dataflash
from support.rig import CLI_COMMAND, run_cli

_LOG_COUNT = 48
_EVENTS_PER_FLIGHT = 100
_HISTORY_EVENT_COUNT = 100_000
_HISTORY_SCRIPT = """
import sys
from mavevents import Client
with Client(sys.argv[1]) as client:
    assert len(client.history()) == int(sys.argv[2])
# ru_maxrss would include the parent's peak, which survives exec.
print(int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6)
"""


def _measure_best_cpu_seconds(*arguments):
    return min(measure_cpu_seconds([*CLI_COMMAND, *arguments]) for _ in range(3))


def _build_growth_figure(name, startup_s, small_s, large_s):
    ratio = (large_s - startup_s) / (small_s - startup_s)
    return Figure(name, f"{ratio:.1f}x: {large_s - startup_s:.2f} s against {small_s - startup_s:.2f} s", ratio <= 11)


def _measure_directory(rig):
    directory = rig.directory / "logs"
    directory.mkdir()
    for index in range(_LOG_COUNT // 2):
        start = START_TIME + 600 * index
        (directory / f"{index}.tlog").write_bytes(
            build_tlog(simulate_flight(start=start), simulate_download(start + 2))
        )
        (directory / f"{index}.BIN").write_bytes(build_dataflash(COPTER_FLIGHT))
    separate_s = sum(measure_cpu_seconds([*CLI_COMMAND, "decode", path]) for path in directory.iterdir())
    together_s = _measure_best_cpu_seconds("decode", directory)
    result = f"{together_s / separate_s:.2f}x: {together_s:.1f} s against {separate_s:.1f} s"
    return Figure("review directory", result, together_s <= 0.2 * separate_s)


def _measure_log_report(rig):
    times_s = []
    for flight_count in (1, 100, 1000):
        records = COPTER_FLIGHT[:3]
        for index in range(flight_count):
            records += [(name, 60 * index + time_s, *values) for name, time_s, *values in COPTER_FLIGHT[3:]]
        path = rig.directory / "flights.BIN"
        path.write_bytes(build_dataflash(records))
        times_s.append(_measure_best_cpu_seconds("decode", path, "--html", rig.directory / "report.html"))
    return _build_growth_figure("review log report", *times_s)


def _read_sample_event(rig):
    path = rig.directory / "text.tlog"
    flight = simulate_flight()
    path.write_bytes(build_tlog(flight, [(START_TIME + 5, build_text_packets(6, "A text", 0)[0])]))
    events = map(ParsedEvent.model_validate_json, run_cli("decode", "--json", path).stdout.splitlines())
    return next(event for event in events if event.message == "A text")


def _store_fleet(rig, sample, drone_count, flights_per_drone=5):
    """Store flights that all drones fly at the same times, and their events."""
    rig.redis.flushall()
    first_start_s = time.time() - EPOCH - 60 * flights_per_drone
    for drone_id in map(str, range(drone_count)):
        sequence = ChangeSequence(drone_id)
        pipeline = rig.redis.pipeline(transaction=False)
        for flight_index in range(flights_per_drone):
            start_s = first_start_s + 60 * flight_index
            sequence.add_takeoff(start_s).add_landing(start_s + 50)
            for index in range(_EVENTS_PER_FLIGHT):
                fields = {"uid": f"{drone_id}-{flight_index}-{index}", "timestamp": EPOCH + start_s + index / 4}
                event = sample.model_copy(update=fields | {"drone_id": drone_id, "boot_id": "boot"})
                pipeline.xadd("events:parsed", {"data": event.to_json()})
        pipeline.execute()
        sequence.write_to_stream(rig.redis)


def measure_review(rig, _):
    yield _measure_directory(rig)
    yield _measure_log_report(rig)
    sample = _read_sample_event(rig)
    arguments = ("flights", "--limit", "0", "--html", rig.directory / "report.html", "--redis", rig.url)
    times_s = []
    for drone_count in (0, 10, 100):
        _store_fleet(rig, sample, drone_count)
        times_s.append(_measure_best_cpu_seconds(*arguments))
    yield _build_growth_figure("review fleet report", *times_s)
    _store_fleet(rig, sample, _HISTORY_EVENT_COUNT // _EVENTS_PER_FLIGHT // 5)
    command = [sys.executable, "-c", _HISTORY_SCRIPT, rig.url, str(_HISTORY_EVENT_COUNT)]
    yield Figure("review history", f"{float(subprocess.check_output(command)):.0f} MB")
