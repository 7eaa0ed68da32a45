"""Runs a worker: connects to Redis, acquires the lease, stores heartbeats, and reconnects after a failure.

- Every Redis error ends the session. The worker loads its state again in the next session.
- An exclusive worker is on standby while another instance holds its lease.
- Only the first connection has a timeout (`redis_wait`). After that, the runner retries until it is stopped.
"""

import asyncio
import contextlib
import os
import re
import secrets
import signal
import socket
import time
from collections.abc import Awaitable
from typing import Any

from mavevents.bus.redis.backoff import Backoff, is_persistent_error
from mavevents.bus.redis.connection import AuthenticationError
from mavevents.bus.storage import commit, presence, routes
from mavevents.bus.storage.commit import build_guarded_write
from mavevents.bus.storage.session import Session
from mavevents.errors import MavEventsError, RedisUnavailable
from mavevents.models.workers import Heartbeat, StateChange
from mavevents_workers.runtime.logs import LogRelay, log
from mavevents_workers.runtime.timing import iterate_cycles
from mavevents_workers.runtime.worker import Worker, WorkerContext

_TICK_PERIOD_S = 1.0
_STOP_TIMEOUT_S = 2.0
_HEARTBEATS_PER_PING = 3
# If Redis has lost its data, only the active instance can restore the state from memory, so it must get the lease.
# It reconnects within 1 s.
_STANDBY_CLAIM_DELAY_S = 2.5
_MAX_QUIET_WAIT_S = 60.0


def get_instance_name(pid: int) -> str:
    """Return `HOST-PID`, which identifies a worker process in heartbeats and stop requests."""
    host = re.sub(r"[^A-Za-z0-9_.-]", "_", socket.gethostname())
    return f"{host}-{pid}"


def create_stop_event() -> asyncio.Event:
    """Return an event that SIGTERM and SIGINT set."""
    stop = asyncio.Event()
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    return stop


async def wait_for_first(*awaitables: Awaitable[Any]) -> None:
    """Wait until an awaitable completes, cancel the others, and propagate its exception, if any."""
    tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
    try:
        completed, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in completed:
        task.result()


async def publish_worker_state(session: Session, worker: str, state: str, instance: str) -> None:
    """Store and publish a worker's lifecycle state, unless a fleet in another database uses the same channels."""
    if await presence.find_conflicting_database(session) is not None:
        return
    state_key = session.build_key(routes.WORKER_STATE, worker)
    await session.connection.execute(*build_guarded_write("SET", state_key, state))
    await session.publish(routes.WORKER_STATE_CHANGED[state], StateChange(component=worker, instance=instance), worker)


class StartupDeadline:
    """The retry policy for the first connection to Redis, which must succeed within `timeout_s`."""

    def __init__(self, timeout_s: float, backoff: Backoff) -> None:
        self._deadline = time.monotonic() + timeout_s
        self._backoff = backoff
        self._is_quiet = timeout_s <= _MAX_QUIET_WAIT_S  # a short wait needs no log line: it ends with the error

    def record_failure(self, error: RedisUnavailable) -> float:
        """Return the delay before the next attempt. Raise `error` after the deadline, or if the login was refused."""
        remaining_s = self._deadline - time.monotonic()
        if isinstance(error, AuthenticationError) or remaining_s <= 0:
            raise error
        return min(self._backoff.record_failure(error, quiet=self._is_quiet), remaining_s)


class Runner:
    """Runs `worker` until `stop` is set, or until a stop request for this instance arrives."""

    def __init__(self, worker: Worker, stop: asyncio.Event) -> None:
        self._worker = worker
        self._stop = stop
        self._locator = worker.settings.build_locator()
        self._instance = get_instance_name(os.getpid())
        # Containers can share a host name and a process id, so the lease holder has a random suffix.
        self._lease_holder = f"{self._instance}-{secrets.token_hex(3)}"
        self._log_relay = LogRelay(worker.name)
        self._backoff = Backoff()
        self._heartbeat_count = 0
        self._has_connected = False
        self._has_published_start = False
        self._had_persistent_error = False
        self._is_on_standby = False

    async def run(self) -> None:
        log.addHandler(self._log_relay)
        try:
            await wait_for_first(self._worker.start(), self._stop.wait())
            await self._run_sessions()
        finally:
            self._worker.close()
            log.removeHandler(self._log_relay)

    async def _run_sessions(self) -> None:
        startup = StartupDeadline(self._worker.settings.redis_wait, self._backoff)
        while not self._stop.is_set():
            try:
                await self._run_session()
            except RedisUnavailable as error:
                retry_policy = self._backoff if self._has_connected else startup
                retry_delay_s = retry_policy.record_failure(error)
                self._had_persistent_error = is_persistent_error(error)
                await wait_for_first(asyncio.sleep(retry_delay_s), self._stop.wait())

    async def _run_session(self) -> None:
        """Run the worker on a new session. Return after a stop request, or raise the session's failure."""
        worker = self._worker
        session = await Session.open(self._locator)
        context = WorkerContext(worker.name, self._lease_holder, session, worker.settings, worker.timing)
        attached = asyncio.Event()
        try:
            await wait_for_first(self._run_worker(context, attached), _raise_on_failure(session), self._stop.wait())
            await context.cancel_tasks()
            if attached.is_set():
                with contextlib.suppress(TimeoutError, MavEventsError):
                    async with asyncio.timeout(_STOP_TIMEOUT_S):
                        await self._shut_down(context)
        finally:
            worker.detach_session()
            await context.cancel_tasks()
            await session.close()

    async def _run_worker(self, context: WorkerContext, attached: asyncio.Event) -> None:
        worker = self._worker
        session = context.session
        await commit.prepare_writer(session, self._lease_holder)
        await context.subscribe_model(routes.STOP_WORKER, StateChange, self._on_stop_request, worker.name)
        self._has_connected = True
        context.spawn_task(self._log_relay.publish_lines(session))
        if worker.exclusive:
            await self._acquire_lease(context)
        if not self._has_published_start:
            await publish_worker_state(session, worker.name, "starting", self._instance)
        await worker.attach_session(context)
        attached.set()
        if not self._has_published_start:
            await publish_worker_state(session, worker.name, "started", self._instance)
        self._has_published_start = True
        await self._run_ticks(context)

    async def _acquire_lease(self, context: WorkerContext) -> None:
        if self._is_on_standby:
            await asyncio.sleep(_STANDBY_CLAIM_DELAY_S)
        async for _ in iterate_cycles(_TICK_PERIOD_S):
            if await context.lease.try_claim():
                break
            if not self._is_on_standby:
                log.info("another %s is running; standing by", context.name)
            self._is_on_standby = True
            self._backoff.record_success()
        if self._is_on_standby:
            log.info("taking over")
        self._is_on_standby = False

    async def _run_ticks(self, context: WorkerContext) -> None:
        worker = self._worker
        is_first_tick = True
        async for latency_s in iterate_cycles(_TICK_PERIOD_S):
            start_time = time.perf_counter()
            await worker.on_tick(context)
            worker.timing.record_input("tick", 1, time.perf_counter() - start_time, latency_s)
            if is_first_tick and worker.exclusive:
                # A subscriber on this channel shows clients in any language that the worker has set its keys.
                await context.session.subscribe(routes.PRESENCE, lambda *_: None, worker.name)
            # Replies arrive in order, so the reply to the second heartbeat confirms the session's first commits.
            # Until then they may be refused again, and a worker that cannot commit must not appear healthy.
            if not (is_first_tick and self._had_persistent_error):
                await self._store_heartbeat(context)
            if not is_first_tick:
                self._backoff.record_success()
                self._had_persistent_error = False
            is_first_tick = False

    async def _store_heartbeat(self, context: WorkerContext) -> None:
        session = context.session
        await context.measure_backlog()
        backlog = sum(context.timing.backlogs.values())
        heartbeat = Heartbeat(worker_id=context.name, timestamp=time.time(), instance=self._instance, backlog=backlog)
        report = context.timing.take_report(context.name)
        stored_format = await commit.store_heartbeat(session, context.name, self._lease_holder, heartbeat, report)
        if stored_format is None:
            raise RedisUnavailable("Redis was emptied")
        session.check_format(stored_format)
        self._heartbeat_count += 1
        if self._heartbeat_count % _HEARTBEATS_PER_PING == 0:
            await session.ping_subscriber()

    def _on_stop_request(self, request: StateChange) -> None:
        if request.instance in (None, self._instance):
            self._stop.set()

    async def _shut_down(self, context: WorkerContext) -> None:
        session = context.session
        await publish_worker_state(session, context.name, "stopping", self._instance)
        await self._worker.finish_session(context)
        heartbeat_key = session.build_key(routes.HEARTBEAT, context.name)
        await session.connection.execute(*build_guarded_write("DEL", heartbeat_key))
        await publish_worker_state(session, context.name, "stopped", self._instance)


async def _raise_on_failure(session: Session) -> None:
    raise await asyncio.shield(session.failure)
