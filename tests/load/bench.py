"""Measures each performance target beside its baseline. Exits 1 if a target is missed."""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

from load.figures import get_processor_name, update_page
from load.latency import measure_emergency, measure_latency
from load.log_decoding import measure_logs
from load.parsing import measure_render, measure_scan
from load.reviewing import measure_review
from load.scaling import measure_idle, measure_scale, measure_throughput
from load.startup import measure_startup
from load.telemetry import measure_telemetry
from load.uplink import measure_uplink
from load.vehicle_cost import measure_record, measure_serial, measure_vehicle
from load.verdict import measure_verdict
from mavevents_workers.manager.embedded import find_server_binary
from support.rig import REPOSITORY_ROOT, Rig

_PAGE = REPOSITORY_ROOT / "docs/performance.md"
# Each takes a rig and the command's options, and yields figures.
_BENCHMARKS = {
    "vehicle": measure_vehicle,
    "serial": measure_serial,
    "record": measure_record,
    "idle": measure_idle,
    "verdict": measure_verdict,
    "uplink": measure_uplink,
    "latency": measure_latency,
    "emergency": measure_emergency,
    "telemetry": measure_telemetry,
    "throughput": measure_throughput,
    "scale": measure_scale,
    "logs": measure_logs,
    "review": measure_review,
    "scan": measure_scan,
    "render": measure_render,
    "startup": measure_startup,
}
_FILE_OPTIONS = {
    "metadata": "a real firmware's events file, instead of the simulator's",
    "traffic": "a tlog of system 1 to play, instead of PX4's Onboard rates",
    "tlog": "a real tlog to scan and decode, instead of a synthetic one",
    "ulog": "a real ULog to decode, instead of a synthetic one",
    "dataflash": "a real DataFlash log to decode, instead of a synthetic one",
}


def run_benchmark(name, options, figures):
    """Append to `figures`, and return whether it completed. A failure does not stop the other benchmarks."""
    start_time = time.monotonic()
    try:
        with tempfile.TemporaryDirectory() as directory, Rig(directory) as rig:
            for figure in _BENCHMARKS[name](rig, options):
                print(f"{figure.name:<21}{'ok' if figure.meets_target else 'MISSED':<7}{figure.result}", flush=True)
                figures.append(figure)
    except Exception:
        print(f"{name:<21}FAILED after {time.monotonic() - start_time:.0f} s", flush=True)
        traceback.print_exc()
        return False
    return True


def format_method_line(options):
    """Return the sentence that names the command, the hardware and the software."""
    flags = [f"--{name} {path.name}" for name in _FILE_OPTIONS if (path := getattr(options, name))]
    command = " ".join(["scripts/bench", *flags])
    version_output = subprocess.check_output([find_server_binary(), "--version"], text=True)
    server_name, server_version = re.match(r"(\S+) .*?v=(\S+)", version_output).groups()
    software = f"Python {platform.python_version()} and {server_name} {server_version}"
    return (
        f"Measured with `{command}`, in one run on {os.cpu_count()} cores of {get_processor_name()}, with {software}."
    )


def parse_options():
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", choices=_BENCHMARKS, help="the benchmarks to run; by default all")
    for name, description in _FILE_OPTIONS.items():
        parser.add_argument(f"--{name}", type=Path, help=description)
    parser.add_argument("--write", action="store_true", help="write the figures of a whole run to docs/performance.md")
    options = parser.parse_args()
    for name in _FILE_OPTIONS:
        path = getattr(options, name)
        if path and not path.is_file():
            parser.error(f"--{name}: {path} is not a file")
    if options.write and options.names:
        parser.error("--write takes no names, because the page shows one whole run")
    return options


def main():
    options = parse_options()
    method_line = format_method_line(options)
    print(method_line, flush=True)
    start_time = time.monotonic()
    figures = []
    completed = [run_benchmark(name, options, figures) for name in options.names or _BENCHMARKS]
    print(f"Total time: {time.monotonic() - start_time:.0f} s")
    if options.write:
        _PAGE.write_text(update_page(_PAGE.read_text(), figures, method_line))
    return 0 if all(completed) and all(figure.meets_target for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
