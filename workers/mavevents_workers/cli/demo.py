"""The `demo` command: simulated drones, the workers and the board, on a temporary Redis."""

import asyncio
import math
import os
import socket
import tempfile
from dataclasses import dataclass

import typer

from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage.streams import Position
from mavevents.client.filters import ChangeFilter
from mavevents.client.fleet import read_workers
from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.cli.options import DurationOption
from mavevents_workers.cli.serve import fork_worker_launcher
from mavevents_workers.cli.sessions import open_session
from mavevents_workers.cli.tail import print_changes
from mavevents_workers.manager.embedded import run_embedded_redis
from mavevents_workers.manager.launcher import Launcher
from mavevents_workers.manager.processes import find_free_port
from mavevents_workers.manager.supervisor import Manager
from mavevents_workers.runtime.data_directory import create_data_directory
from mavevents_workers.runtime.logs import configure_logging
from mavevents_workers.runtime.runner import create_stop_event, wait_for_first
from mavevents_workers.runtime.settings import Settings, load_settings
from mavevents_workers.simulator.radio import run_simulation
from mavevents_workers.web.server import BoardServer


@dataclass(frozen=True)
class _DemoDrone:
    system_id: int
    name: str
    autopilot: str
    scenario: str
    start_delay_s: float  # keeps the output of the drones from interleaving


_DRONES = (
    _DemoDrone(1, "scout", "px4", "battery", start_delay_s=0),
    _DemoDrone(2, "sprayer", "ardupilot", "rc_loss", start_delay_s=3),
    _DemoDrone(3, "mapper", "ardupilot", "crash", start_delay_s=6),
)
_NON_INTERACTIVE_DURATION_S = 40.0  # long enough for every scenario
_POLL_INTERVAL_S = 0.1
_INTRODUCTION = """\
A simulated PX4 (scout), two ArduPilots (sprayer and mapper), the four workers and a private Redis.
Each drone becomes ready and takes off. Two enter a failsafe, and mapper crashes on its mission. {ending}

  Fleet board:  {board_url}

  redis-cli -p {port} GET flight:scout
  redis-cli -p {port} HGETALL arming:scout
  redis-cli -p {port} PSUBSCRIBE 'events:changes:*'
  redis-cli -p {port} XREVRANGE events:changes + - COUNT 1
  redis-cli -p {port} PSUBSCRIBE 'events:parsed:*'
  mavevents status --redis redis://127.0.0.1:{port}
"""


def run_demo(duration: DurationOption = None) -> None:
    """Without `duration`, the demo runs until Ctrl-C in a terminal, and for a fixed time in a script."""
    for name in list(os.environ):
        if name.upper().startswith(("MAVEVENTS_", "REDIS_")):  # these configure the user's real fleet
            del os.environ[name]
    configure_logging(level="warning")
    if duration is None:
        is_interactive = os.isatty(1) or os.isatty(2)  # stdout alone may be piped, as through `tee`
        duration = math.inf if is_interactive else _NON_INTERACTIVE_DURATION_S
    redis_port = find_free_port()
    mavlink_address = f"127.0.0.1:{find_free_port(socket.SOCK_DGRAM)}"
    with tempfile.TemporaryDirectory(prefix="mavevents-demo-") as data_directory:
        settings = load_settings(
            redis=f"redis://127.0.0.1:{redis_port}",
            links=[f"udpin:{mavlink_address}"],
            drones=[f"{drone.system_id}={drone.name}" for drone in _DRONES],
            log_level="warning",
            data_dir=data_directory,
        )
        with fork_worker_launcher(settings) as launcher:
            exit_status = asyncio.run(_run_services(settings, launcher, redis_port, mavlink_address, duration))
    raise typer.Exit(exit_status)


async def _run_services(
    settings: Settings, launcher: Launcher, redis_port: int, mavlink_address: str, duration_s: float
) -> int:
    """Return the manager's exit status."""
    stop = create_stop_event()
    locator = settings.build_locator()
    async with run_embedded_redis(redis_port, create_data_directory(settings)):
        board = BoardServer(locator, "127.0.0.1", 0)
        ending = "Ctrl-C ends it." if duration_s == math.inf else f"It ends after {duration_s:g} s."
        print(_INTRODUCTION.format(ending=ending, board_url=board.url, port=redis_port), flush=True)
        services = asyncio.gather(Manager(settings, stop, launcher).run(), board.serve(stop))
        try:
            await wait_for_first(
                _run_drones(locator, mavlink_address, duration_s), stop.wait(), asyncio.shield(services)
            )
        finally:
            stop.set()
            exit_status, _ = await services
        return exit_status


async def _run_drones(locator: ServerLocator, mavlink_address: str, duration_s: float) -> None:
    """Wait for the workers, and then simulate the drones and print their changes for `duration_s`."""
    async with open_session(locator) as session:
        while any(worker.state != "started" for worker in await read_workers(session)):
            await asyncio.sleep(_POLL_INTERVAL_S)
    link = parse_link(f"udpout:{mavlink_address}")

    async def simulate_drone(drone: _DemoDrone) -> None:
        await asyncio.sleep(drone.start_delay_s)
        await run_simulation(link, drone.system_id, drone.autopilot, story=drone.scenario)

    changes = print_changes(locator, ChangeFilter(), Position())
    await wait_for_first(changes, *map(simulate_drone, _DRONES), asyncio.sleep(duration_s))
