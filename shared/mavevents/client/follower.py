"""Reads one stream across reconnects, without skipping or repeating an entry.

- The initial position is the stored cursor of `consumer`, else `start`, else the end of the stream.
- An entry counts as handled when `save_cursor` is called after it was returned, or when the next batch is read.
- After a reconnect or an idle period the position is validated, because Redis may have lost the end of the stream.
- A gap in the serial numbers is reported to `on_gap`.
"""

import asyncio
import contextlib
import logging
import math
import re
import time
from collections import deque
from collections.abc import Callable
from functools import partial

from mavevents.bus.redis.backoff import Backoff
from mavevents.bus.redis.connection import AuthenticationError
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage import routes, stream_search, streams
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session
from mavevents.bus.storage.streams import Entry, Position
from mavevents.client.heartbeat_monitor import HeartbeatMonitor
from mavevents.errors import ConfigurationError, MavEventsError, RedisUnavailable

logger = logging.getLogger("mavevents")

type GapHandler = Callable[[int | None], object]  # receives the number of missed entries, or None if it is unknown

_VALIDATION_INTERVAL_S = 2.0  # the idle time after which the position is validated


def build_cursor_key(session: Session, consumer: str, stream: Route) -> str:
    """Return the key of the consumer's cursor in `stream`. Keys cannot collide, because no name contains `@`."""
    suffix = "" if stream is routes.PARSED_STREAM else f"@{stream.pattern.rpartition(':')[2]}"
    return session.build_key(routes.CURSOR, consumer) + suffix


def validate_consumer_name(consumer: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_.-]+", str(consumer)):
        raise ConfigurationError(f"invalid consumer name {consumer!r}: expected only letters, digits and _ . -")


class StreamFollower:
    """Returns the entries of `stream` one by one. `start` is a position or a Unix time."""

    def __init__(
        self,
        locator: ServerLocator,
        stream: Route,
        *,
        start: Position | float | None = None,
        consumer: str | None = None,
        on_gap: GapHandler | None = None,
        monitor: HeartbeatMonitor | None = None,
    ) -> None:
        self.is_closed = False
        self._redis = LazySession(locator)
        self._stream = stream
        self._start = start
        self._consumer = consumer
        self._on_gap = on_gap or _log_gap
        self._monitor = monitor
        self._backoff = Backoff()
        self._created_at = time.monotonic()
        self._position: Position | None = None
        self._saved_position: Position | None = None
        self._validated_session: Session | None = None
        self._validated_at = -math.inf
        self._buffer: deque[Entry] = deque()
        self._read_task: asyncio.Task[list[Entry]] | None = None
        self._initialization_task: asyncio.Task[None] | None = None

    @property
    def position(self) -> Position | None:
        """The position after the last returned entry. It is None until Redis has been reached."""
        return self._position

    def is_consumer(self, consumer: str, stream: Route) -> bool:
        return consumer == self._consumer and stream is self._stream

    def schedule_initialization(self) -> None:
        """Find the initial position in the background. The sooner that is, the less a clock step can affect it."""
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # `initialize` or the first read will do it
            return
        self._initialization_task = loop.create_task(self._try_initialize(from_current_end=False))

    async def initialize(self, *, from_current_end: bool = False) -> None:
        """Find the initial position, if Redis is reachable.

        The default start is the end of the stream when this follower was created. With `from_current_end` it is the
        end of the stream now.
        """
        if self._initialization_task is None:
            self._initialization_task = asyncio.create_task(self._try_initialize(from_current_end))
        if not self._initialization_task.done():
            await asyncio.wait([self._initialization_task])

    async def read_next(self, *, wait: bool) -> Entry | None:
        """Return the next entry.

        With `wait`, block until there is one, and retry during an outage. Without it, return None at the end of the
        stream, and raise `RedisUnavailable` during an outage.
        """
        await self.initialize()
        while not self._buffer:
            await self._fill_buffer(wait)
            if not wait and not self._buffer:
                return None
        entry = self._buffer.popleft()
        assert self._position is not None
        missed_count = self._position.count_missed_before(entry)
        self._position = self._position.advance_to(entry)
        if missed_count != 0:
            self._on_gap(missed_count)
        return entry

    def skip_to(self, position: Position) -> None:
        """Discard the entries up to `position`, unless it is behind the current position."""
        if self._is_unread(position.id):
            self._buffer.clear()
            self._position = position

    async def save_cursor(self) -> None:
        """Mark all returned entries as handled. During an outage, the cursor is stored by a later call."""
        if self._consumer and self._position != self._saved_position:
            try:
                await self._redis.run_with_retry(self._write_cursor)
            except RedisUnavailable as error:
                logger.debug("could not store the cursor of %s: %s", self._consumer, error)

    async def close(self) -> None:
        self.is_closed = True
        tasks = [task for task in (self._initialization_task, self._read_task) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self._redis.close()
        if self._monitor:
            await self._monitor.close()

    def _is_unread(self, entry_id: str) -> bool:
        return self._position is None or streams.parse_entry_id(entry_id) > streams.parse_entry_id(self._position.id)

    async def _fill_buffer(self, wait: bool) -> None:
        try:
            entries = await self._read_batch(wait)
        except RedisUnavailable as error:
            if not wait or isinstance(error, AuthenticationError):
                raise
            await asyncio.sleep(self._backoff.record_failure(error))
            return
        self._backoff.record_success()
        # A read that started before `skip_to` may return entries that are behind the position.
        self._buffer.extend(entry for entry in entries if self._is_unread(entry.id))

    async def _read_batch(self, wait: bool) -> list[Entry]:
        read_entries = partial(self._read_entries, wait=wait)
        if not wait:
            return await self._redis.run_with_retry(read_entries)
        # The task survives a cancellation. So a caller that polls with a timeout resumes the same blocking read.
        if self._read_task is None:
            self._read_task = asyncio.create_task(self._redis.run_with_retry(read_entries))
        read_task = self._read_task
        await asyncio.wait([read_task])
        self._read_task = None
        return read_task.result()

    async def _read_entries(self, session: Session, wait: bool) -> list[Entry]:
        position = await self._ensure_position(session, from_current_end=False)
        if self._needs_validation(session, position):
            await self._validate_position(session, position)
        await self._write_cursor(session)
        assert self._position is not None
        key = session.build_key(self._stream)
        entries = await streams.read_entries(session.connection, key, self._position.id, block=wait)
        if entries:
            self._validated_at = time.monotonic()
        return entries

    def _needs_validation(self, session: Session, position: Position) -> bool:
        if isinstance(self._start, float) and position.id == streams.get_id_before_time(self._start):
            return False  # a future start time is beyond the end of the stream on purpose
        is_idle = time.monotonic() - self._validated_at > _VALIDATION_INTERVAL_S
        return is_idle or session is not self._validated_session

    async def _validate_position(self, session: Session, position: Position) -> None:
        key = session.build_key(self._stream)
        elapsed_s = time.monotonic() - self._validated_at
        valid_position = await stream_search.clamp_position(session.connection, key, position, elapsed_s)
        if self._position == position:  # otherwise `skip_to` has moved it meanwhile
            self._position = valid_position
        self._validated_session = session
        self._validated_at = time.monotonic()

    async def _write_cursor(self, session: Session) -> None:
        position = self._position
        if self._consumer and position != self._saved_position:
            key = build_cursor_key(session, self._consumer, self._stream)
            await session.connection.execute("SET", key, str(position))
            self._saved_position = position

    async def _try_initialize(self, from_current_end: bool) -> None:
        if self._monitor:
            self._monitor.start()
        with contextlib.suppress(MavEventsError):  # the first read raises it again
            await self._redis.run_once(partial(self._ensure_position, from_current_end=from_current_end))

    async def _ensure_position(self, session: Session, from_current_end: bool) -> Position:
        if self._position is None:
            initial_position = await self._find_initial_position(session, from_current_end)
            self._position = self._position or initial_position  # `skip_to` may have set it meanwhile
        return self._position

    async def _find_initial_position(self, session: Session, from_current_end: bool) -> Position:
        connection = session.connection
        key = session.build_key(self._stream)
        if self._consumer:
            cursor = await connection.execute("GET", build_cursor_key(session, self._consumer, self._stream))
            if cursor:
                return Position.from_bytes(cursor)
        if isinstance(self._start, Position):
            return self._start
        if self._start is not None:
            return await stream_search.find_position_at_time(connection, key, self._start)
        if from_current_end:
            return await stream_search.get_end_position(connection, key)
        # Include the entries that were added while connecting.
        server_time = await stream_search.get_server_time(connection)
        age_s = time.monotonic() - self._created_at
        return await stream_search.search_backward(connection, key, server_time - age_s)


def _log_gap(missed_count: int | None) -> None:
    if missed_count is None:
        logger.warning("Redis has lost data; events may have been missed")
    else:
        logger.warning("the reader fell behind: %d entries were trimmed from the stream unread", missed_count)
