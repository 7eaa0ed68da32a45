"""Detects a stale feed of changes, which a reader cannot distinguish from an idle stream.

Each worker that a change passes through sets its heartbeat key every second, with a TTL of 3 s. The feed is stale once
the last heartbeat that was read of any of these workers has expired. So a quick restart of a worker or of Redis is not
reported, and only the local monotonic clock is used.
"""

import asyncio
import inspect
import logging
import math
import time
from collections.abc import Callable

from mavevents.bus.redis.backoff import Backoff
from mavevents.bus.redis.connection import Command
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage import live_keys, routes
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session
from mavevents.errors import MavEventsError, RedisUnavailable

logger = logging.getLogger("mavevents")

type StaleHandler = Callable[[bool], object]

_MONITORED_WORKERS = ("bridge", "parser", "health")
_POLL_INTERVAL_S = 0.5


class HeartbeatMonitor:
    """Calls `on_stale`, or logs if it is None. It has its own connection, because a reader's connection blocks."""

    def __init__(self, locator: ServerLocator, on_stale: StaleHandler | None) -> None:
        self._redis = LazySession(locator)
        self._on_stale = on_stale
        self._expiry_times = dict.fromkeys(_MONITORED_WORKERS, -math.inf)  # by `time.monotonic`
        self._task: asyncio.Task[None] | None = None
        self._is_closed = False

    def start(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._monitor_heartbeats())

    async def close(self) -> None:
        self._is_closed = True
        if self._task and self._task is not asyncio.current_task():  # `on_stale` may close the client
            self._task.cancel()
            await asyncio.wait([self._task])
        await self._redis.close()

    async def _monitor_heartbeats(self) -> None:
        is_stale = False
        backoff = Backoff()
        while not self._is_closed:
            error = await self._try_read_heartbeats()
            reason = self._get_stale_reason(error)
            if is_stale != (reason is not None):
                is_stale = not is_stale
                await self._report_transition(reason)
            # Back off only after the stale feed is reported, so that the delay cannot postpone the report.
            if is_stale and isinstance(error, RedisUnavailable):
                await asyncio.sleep(backoff.record_failure(error, quiet=True))
            else:
                backoff.record_success()
                await asyncio.sleep(_POLL_INTERVAL_S)

    async def _try_read_heartbeats(self) -> MavEventsError | None:
        try:
            await self._redis.run_once(self._read_heartbeats)
        except MavEventsError as error:
            return error
        return None

    async def _read_heartbeats(self, session: Session) -> None:
        commands: list[Command] = [("PTTL", session.build_key(routes.HEARTBEAT, name)) for name in _MONITORED_WORKERS]
        ttls_ms = await session.connection.execute_pipeline(commands)
        for name, ttl_ms in zip(_MONITORED_WORKERS, ttls_ms, strict=True):
            if live_keys.is_valid_ttl(ttl_ms):
                self._expiry_times[name] = time.monotonic() + ttl_ms / 1000

    def _get_stale_reason(self, error: MavEventsError | None) -> str | None:
        now = time.monotonic()
        expired_workers = [name for name, expiry_time in self._expiry_times.items() if expiry_time < now]
        if not expired_workers:
            return None
        return str(error) if error else f"no {' or '.join(expired_workers)} worker is running"

    async def _report_transition(self, reason: str | None) -> None:
        is_stale = reason is not None
        if self._on_stale is not None:
            try:
                result = self._on_stale(is_stale)
                if inspect.isawaitable(result):
                    await result
            except Exception:
                logger.exception("on_stale(%s) failed", is_stale)
        elif is_stale:
            logger.warning("changes cannot reach us: %s", reason)
        else:
            logger.warning("changes can reach us again")
