"""Runs the four workers as processes in the manager's process group, and handles the `state:` command channels.

- A worker that exits is restarted with exponential backoff, unless it was asked to stop.
- If a worker reports an invalid setting on its first start, the manager stops all workers and exits with its status.
- After the first connection, supervision does not depend on Redis.
"""

import asyncio
import contextlib
import sys
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from mavevents.bus.redis.backoff import Backoff
from mavevents.bus.redis.durability import get_durability_warnings
from mavevents.bus.storage import routes
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.errors import RedisUnavailable
from mavevents.models.workers import StateChange, TerminalLine
from mavevents_workers.manager import processes
from mavevents_workers.manager.launcher import Launcher
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.runner import StartupDeadline, get_instance_name, publish_worker_state, wait_for_first
from mavevents_workers.runtime.settings import Settings

_INVALID_SETTING_STATUS = 2
_MIN_RESTART_DELAY_S = 0.25
_MAX_RESTART_DELAY_S = 30.0
_STABLE_UPTIME_S = 20.0  # an uptime after which the restart delay is reset
_PING_INTERVAL_S = 2.0
_PUBLISH_TIMEOUT_S = 0.5
_STOP_REQUEST_TIMEOUT_S = 0.3  # from the stop request on Redis until SIGTERM


@dataclass
class _WorkerControl:
    """The requested state of a worker. `changed` is set after each command."""

    name: str
    should_run: bool = True
    should_stop_process: bool = False  # together with `should_run`, this is a restart
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class Manager:
    """Supervises the workers until `stop` is set."""

    def __init__(self, settings: Settings, stop: asyncio.Event, launcher: Launcher) -> None:
        self._settings = settings
        self._stop = stop
        self._launcher = launcher
        self._lazy_session = LazySession(settings.build_locator())
        self._subscribed_session: Session | None = None
        self._workers = {name: _WorkerControl(name) for name in routes.WORKERS}
        self._is_shutting_down = False
        self._exit_status = 0

    async def run(self) -> int:
        """Return the exit status, after all workers have exited.

        Raises:
            RedisUnavailable: The first connection failed for `redis_wait` seconds, or the login was refused.
        """
        try:
            await wait_for_first(self._connect_at_startup(), self._stop.wait())
            tasks = [asyncio.create_task(self._supervise_worker(worker)) for worker in self._workers.values()]
            try:
                await wait_for_first(self._maintain_subscription(), self._stop.wait())
            finally:
                self._is_shutting_down = True
                self._apply_command("stop", *self._workers)
                await asyncio.gather(*tasks)
        finally:
            await self._lazy_session.close()
        return self._exit_status

    def _apply_command(self, command: str, *names: str) -> None:
        """Apply `start`, `stop` or `restart`. Other names are ignored: the channels are shared with users' workers."""
        for name in names:
            worker = self._workers.get(name)
            if worker is None:
                continue
            worker.should_run = command != "stop" and not self._is_shutting_down
            if command != "start":
                worker.should_stop_process = True
            worker.changed.set()

    def _on_command(self, command: str, channel: str, payload: bytes) -> None:
        if command.endswith("_all"):
            self._apply_command(command.removesuffix("_all"), *self._workers)
        else:
            _, _, name = channel.split(":", 2)
            self._apply_command(command, name)

    def _on_stop_request(self, name: str, channel: str, payload: bytes) -> None:
        """Do not restart a worker that another program has asked to stop. Our own requests name an instance."""
        request = parse_payload(StateChange, payload, f"message on {channel}")
        if request and request.instance is None:
            self._apply_command("stop", name)

    async def _subscribe_commands(self) -> Session:
        session = await self._lazy_session.get_session()
        for command, route in routes.MANAGER_COMMANDS.items():
            await session.subscribe(route, partial(self._on_command, command))
        for name in self._workers:
            await session.subscribe(routes.STOP_WORKER, partial(self._on_stop_request, name), name)
        self._subscribed_session = session
        return session

    async def _connect_at_startup(self) -> None:
        startup = StartupDeadline(self._settings.redis_wait, Backoff())
        while True:
            try:
                session = await self._subscribe_commands()
                warnings = await get_durability_warnings(session.connection)  # the embedded Redis has none
                break
            except RedisUnavailable as error:
                retry_delay_s = startup.record_failure(error)
            self._subscribed_session = None
            await self._lazy_session.close()
            await asyncio.sleep(retry_delay_s)
        for warning in warnings:
            log.warning("%s", warning)

    async def _maintain_subscription(self) -> None:
        backoff = Backoff()
        while True:
            try:
                session = self._subscribed_session or await self._subscribe_commands()
                while True:
                    await asyncio.wait([session.failure], timeout=_PING_INTERVAL_S)
                    if session.failure.done():
                        raise session.failure.result()
                    await session.ping_subscriber()
                    backoff.record_success()
            except RedisUnavailable as error:
                retry_delay_s = backoff.record_failure(error, quiet=True)  # the workers log the same error
            self._subscribed_session = None
            await self._lazy_session.close()
            await asyncio.sleep(retry_delay_s)

    async def _try_publish(self, publish: Callable[[Session], Awaitable[object]]) -> None:
        """Call `publish` if Redis is connected. A failure or a timeout is ignored."""
        if self._subscribed_session is None:
            return
        with contextlib.suppress(RedisUnavailable, TimeoutError):
            async with asyncio.timeout(_PUBLISH_TIMEOUT_S):
                await publish(self._subscribed_session)

    async def _supervise_worker(self, worker: _WorkerControl) -> None:
        restart_delay_s = 0.0
        is_first_start = True
        while worker.should_run or not self._is_shutting_down:
            worker.changed.clear()
            if not worker.should_run:
                await worker.changed.wait()
                continue
            start_time = time.monotonic()
            exit_status = await self._run_process(worker)
            was_stable = time.monotonic() - start_time > _STABLE_UPTIME_S
            if exit_status == _INVALID_SETTING_STATUS and is_first_start and not was_stable:
                self._exit_status = exit_status  # the worker has printed the error
                self._stop.set()
                return
            is_first_start = False
            if worker.should_stop_process:
                continue
            restart_delay_s = 0.0 if was_stable else 2 * restart_delay_s
            restart_delay_s = min(max(restart_delay_s, _MIN_RESTART_DELAY_S), _MAX_RESTART_DELAY_S)
            worker.changed.clear()
            # Ctrl-C can stop a worker before the manager handles it. That exit is not a failure.
            await wait_for_first(asyncio.sleep(_MIN_RESTART_DELAY_S), self._stop.wait())
            if self._stop.is_set():
                return
            log.warning("%s exited with status %d; restarting it", worker.name, exit_status)
            await wait_for_first(asyncio.sleep(restart_delay_s - _MIN_RESTART_DELAY_S), worker.changed.wait())

    async def _run_process(self, worker: _WorkerControl) -> int:
        """Start the worker, and return its exit status once it has exited or a command has stopped it."""
        worker.should_stop_process = False
        environment = self._settings.to_environment() | {"MAVEVENTS_REDIS_WAIT": "inf"}
        capture_output = self._settings.relay_output
        process = await self._launcher.start_worker(worker.name, environment, capture_output=capture_output)
        pipes = {"stdout": process.stdout, "stderr": process.stderr}
        relay_tasks = [asyncio.create_task(self._relay_output(name, pipe)) for name, pipe in pipes.items() if pipe]
        instance = get_instance_name(process.pid)
        while process.returncode is None and not worker.should_stop_process:
            worker.changed.clear()
            await wait_for_first(process.wait(), worker.changed.wait())
        if process.returncode is None:
            request = StateChange(component=worker.name, instance=instance)
            await self._try_publish(lambda session: session.publish(routes.STOP_WORKER, request, worker.name))
            if not await processes.wait_for_exit(process, _STOP_REQUEST_TIMEOUT_S):
                await processes.stop_process(process)
        await asyncio.gather(*relay_tasks)
        exit_status = await process.wait()
        if exit_status != 0:  # the worker could not publish its own state
            await self._try_publish(lambda session: publish_worker_state(session, worker.name, "stopped", instance))
        return exit_status

    async def _relay_output(self, stream_name: str, pipe: asyncio.StreamReader) -> None:
        """Copy each line to the manager's own `stdout` or `stderr`, and to the channel of that name."""
        stream = sys.stdout if stream_name == "stdout" else sys.stderr
        while True:
            try:
                line = (await pipe.readline()).decode(errors="replace")
            except ValueError:  # the line exceeds the reader's buffer limit
                continue
            if not line:
                return
            print(line, end="", file=stream, flush=True)
            payload = TerminalLine(message=line.rstrip("\n"))
            await self._try_publish(partial(Session.publish, route=routes.TERMINAL[stream_name], payload=payload))
