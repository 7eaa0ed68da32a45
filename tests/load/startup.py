"""The run time of short commands, against importing only their libraries."""

import os
import statistics
import subprocess
import sys
import timeit
from functools import partial

from load.figures import Figure
from support.rig import CLI_COMMAND


def _measure_median_s(rig, command):
    run = partial(subprocess.run, command, env=os.environ | rig.environment, capture_output=True, check=True)
    return statistics.median(timeit.repeat(run, number=1, repeat=9))


def measure_startup(rig, _):
    rig.start_workers()
    rig.start_ready_vehicle()
    for arguments, libraries in ((["status"], "typer, asyncio, hiredis"), (["decode", "--help"], "typer")):
        imports = f"import gc; gc.disable(); import {libraries}; from pydantic import BaseModel, Field; gc.freeze()"
        command_s = _measure_median_s(rig, [*CLI_COMMAND, *arguments])
        imports_s = _measure_median_s(rig, [sys.executable, "-c", imports])
        yield Figure(f"startup {arguments[0]}", f"{command_s:.2f} s against {imports_s:.2f} s", command_s < 0.5)
