"""The child process of the test kit. It runs Redis, the workers and the drones on one event loop.

`process.py` describes the protocol on stdin and stdout.
"""

import asyncio
import contextlib
import faulthandler
import json
import re
import socket
import sys
import time
from typing import Any

from mavevents.bus.storage import routes
from mavevents.bus.storage.session import Session
from mavevents.errors import MavEventsError
from mavevents.models.base import DRONE_ID_PATTERN
from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.bridge.worker import Bridge
from mavevents_workers.health.worker import HealthWorker
from mavevents_workers.manager.processes import find_free_port
from mavevents_workers.metadata.worker import MetadataWorker
from mavevents_workers.parser.worker import ParserWorker
from mavevents_workers.runtime.logs import configure_logging, log
from mavevents_workers.runtime.runner import Runner
from mavevents_workers.runtime.settings import Settings, load_settings
from mavevents_workers.runtime.worker import Worker
from mavevents_workers.simulator.radio import Radio
from mavevents_workers.simulator.vehicles import make_vehicle
from mavevents_workers.testing.clock import SkippingClock
from mavevents_workers.testing.process import STACK_DUMP_SIGNAL, FleetError
from mavevents_workers.testing.scripted_drone import MismatchFinder, ScriptedDrone
from mavevents_workers.testing.server import serve_fake_redis

_POLL_INTERVAL_S = 0.25  # simulated
_EFFECT_TIMEOUT_S = 40.0  # simulated; the longest timeout in the workers is 15 s
_KEEPALIVE_INTERVAL_S = 0.2  # real


class Host:
    """The fleet of the current test. Its public methods are called by name, through `HostProcess`."""

    def __init__(self, clock: SkippingClock) -> None:
        self._clock = clock
        self._resources = contextlib.AsyncExitStack()
        self._drones: dict[str, ScriptedDrone] = {}
        self._task_names: dict[asyncio.Task[None], str] = {}
        self._url = ""

    async def open_fleet(self) -> int:
        """Start an empty Redis and all workers but the bridge. Return the port of Redis."""
        await self.close_fleet()
        self._clock.reset_wall_clock()
        port = await self._resources.enter_async_context(serve_fake_redis())
        self._url = f"redis://127.0.0.1:{port}"
        settings = self._build_settings()
        self._session = await Session.open(settings.build_locator())
        self._resources.push_async_callback(self._session.close)
        await self._start_workers(MetadataWorker(settings), ParserWorker(settings), HealthWorker(settings))
        return port

    async def close_fleet(self) -> None:
        for task in self._task_names:
            task.cancel()
        await asyncio.gather(*self._task_names, return_exceptions=True)
        await self._resources.aclose()
        await self._clock.wait_until_idle()
        self._drones.clear()
        self._task_names.clear()
        self._url = ""

    async def add_drone(self, name: str, autopilot: str) -> None:
        """Start a vehicle and a bridge for it. A bridge reads the names of its drones only at start-up."""
        if not re.fullmatch(DRONE_ID_PATTERN, name):
            raise FleetError(f"the drone name {name!r} must be 1 to 64 of a-z A-Z 0-9 _ . -")
        if name in self._drones:
            raise FleetError(f"the fleet already has a drone {name!r}")
        system_id = self._allocate_system_id(name)
        vehicle = make_vehicle(autopilot, system_id, time.monotonic())
        address = f"127.0.0.1:{find_free_port(socket.SOCK_DGRAM)}"
        settings = self._build_settings(links=[f"udpin:{address}"], drones=[f"{system_id}={name}"])
        await self._start_workers(Bridge(settings, use_spool=False))
        radio = Radio(vehicle, parse_link(f"udpout:{address}"))
        self._task_names[asyncio.create_task(radio.run())] = f"radio of {name}"
        await self._clock.wait_until_idle()
        drone = ScriptedDrone(name, radio, self._session, self._clock, self._wait_for_effect, self._is_health_running)
        self._drones[name] = drone
        await drone.power_on()

    async def run_action(self, name: str, action: str, *arguments: object) -> object:
        if name not in self._drones:
            raise FleetError(f"the drone {name!r} belongs to a test that has ended")
        return await self._drones[name].run_action(action, *arguments)

    async def kill_health_worker(self) -> None:
        self._require_open_fleet()
        for task, name in list(self._task_names.items()):
            if name == HealthWorker.name:
                del self._task_names[task]
                task.cancel()
                await asyncio.wait([task])
        await self._session.connection.execute("DEL", self._session.build_key(routes.HEARTBEAT, HealthWorker.name))
        await self._clock.wait_until_idle()

    async def restart_health_worker(self) -> None:
        if self._is_health_running():
            return
        await self._start_workers(HealthWorker(self._build_settings()))
        for drone in self._drones.values():
            await drone.wait_for_health_worker()

    def _is_health_running(self) -> bool:
        return HealthWorker.name in self._task_names.values()

    def _require_open_fleet(self) -> None:
        if not self._url:
            raise FleetError("this fleet belongs to a test that has ended")

    def _allocate_system_id(self, name: str) -> int:
        used_ids = {drone.vehicle.system for drone in self._drones.values()}
        if not name.isdecimal():
            bridge_system_id: int = Settings.model_fields["system_id"].default
            return min(set(range(1, 257)) - used_ids - {bridge_system_id})
        if int(name) in used_ids:
            raise FleetError(f"a numeric name is a system id, and another drone has {int(name)}. Add {name!r} first.")
        return int(name)

    def _build_settings(self, **overrides: Any) -> Settings:
        self._require_open_fleet()
        return load_settings(redis=self._url, https_hosts=["none"], **overrides)

    async def _start_workers(self, *workers: Worker) -> None:
        for worker in workers:
            task = asyncio.create_task(Runner(worker, asyncio.Event()).run())
            self._task_names[task] = worker.name

        async def find_missing_heartbeats() -> list[str]:
            keys = [self._session.build_key(routes.HEARTBEAT, worker.name) for worker in workers]
            values = await self._session.connection.execute("MGET", *keys)
            return [f"{key} is missing" for key, value in zip(keys, values, strict=True) if value is None]

        await self._wait_for_effect("starting the workers", find_missing_heartbeats)

    async def _wait_for_effect(self, description: str, find_mismatches: MismatchFinder) -> None:
        """Skip time until `find_mismatches` returns an empty list. It is called only while the loop is idle."""
        deadline = time.monotonic() + _EFFECT_TIMEOUT_S
        await self._clock.wait_until_idle()
        while True:
            for task, name in self._task_names.items():
                if task.done():
                    cause = task.exception() or "a stop was requested"
                    raise FleetError(f"{description} failed: the {name} has stopped ({cause})")
            mismatches = await find_mismatches()
            if not mismatches:
                return
            if time.monotonic() > deadline:
                raise FleetError(
                    f"{description} did not reach Redis within {_EFFECT_TIMEOUT_S:g} simulated s: "
                    + "; ".join(mismatches)
                )
            await self._clock.skip_time(_POLL_INTERVAL_S)


class _Keepalive:
    """Writes the empty lines that show progress, at most one per `_KEEPALIVE_INTERVAL_S`."""

    def __init__(self) -> None:
        self._next_time = 0.0

    def send(self) -> None:
        now = time.perf_counter()  # `SkippingClock` leaves this clock unchanged
        if now >= self._next_time:
            self._next_time = now + _KEEPALIVE_INTERVAL_S
            print(flush=True)


async def _serve_requests(host: Host) -> None:
    requests = asyncio.StreamReader(limit=1 << 24)
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(requests), sys.stdin)
    while line := await requests.readline():
        method, arguments = json.loads(line)
        try:
            reply = [await getattr(host, method)(*arguments), None]
        except MavEventsError as error:
            reply = [None, str(error)]
        except Exception as error:
            log.exception("unexpected error")
            reply = [None, f"{method}{tuple(arguments)} failed: {error!r}"]
        print(json.dumps(reply), flush=True)


def main() -> None:
    faulthandler.register(STACK_DUMP_SIGNAL)
    configure_logging("mavevents_fleet", "warning")
    keepalive = _Keepalive()
    keepalive.send()  # ends the import timeout, and starts the shorter hang timeout
    clock = SkippingClock(keepalive.send)
    host = Host(clock)
    clock.loop.run_until_complete(_serve_requests(host))
    with contextlib.suppress(BrokenPipeError):  # pytest has exited, so a keepalive has no reader
        clock.loop.run_until_complete(host.close_fleet())
