"""The `sim` command: runs a simulated vehicle on a MAVLink link."""

import asyncio
import math
from typing import Annotated, Literal, get_args

import typer

from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.cli.options import DurationOption
from mavevents_workers.runtime.logs import configure_logging, log
from mavevents_workers.runtime.runner import create_stop_event, wait_for_first
from mavevents_workers.simulator.radio import run_simulation
from mavevents_workers.simulator.scenarios import DEFAULT_SCENARIO, Scenario


def run_simulator(
    link: Annotated[
        str, typer.Option("--link", metavar="LINK", help="Link on which the vehicle sends.")
    ] = "udpout:127.0.0.1:14540",
    system_id: Annotated[int, typer.Option(min=1, max=255, metavar="ID", help="MAVLink system id.")] = 1,
    autopilot: Annotated[
        Literal["px4", "ardupilot", "arduplane"],
        typer.Option(metavar="NAME", help="Simulated firmware: px4, ardupilot (Copter) or arduplane."),
    ] = "px4",
    speed: Annotated[float, typer.Option(min=0.01, max=100, metavar="FACTOR", help="Multiple of real time.")] = 1,
    loss: Annotated[
        float, typer.Option(min=0, max=1, metavar="RATIO", help="Fraction of frames dropped in each direction.")
    ] = 0,
    duration: DurationOption = None,
    scenario: Annotated[
        Scenario,
        typer.Option("--story", metavar="NAME", help=f"Scenario after takeoff: {', '.join(get_args(Scenario))}."),
    ] = DEFAULT_SCENARIO,
) -> None:
    configure_logging("sim")
    address = parse_link(link)

    async def simulate_until_stopped() -> None:
        log.info("system %d (%s) on %s", system_id, autopilot, address)
        simulation = run_simulation(address, system_id, autopilot, speed, loss, scenario)
        timeout = asyncio.sleep(math.inf if duration is None else duration)
        await wait_for_first(simulation, create_stop_event().wait(), timeout)

    asyncio.run(simulate_until_stopped())
