"""The base class of the workers, and the context through which a worker uses Redis."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mavevents.bus.redis.backoff import UnexpectedError
from mavevents.bus.storage import merged_streams, routes
from mavevents.bus.storage.commit import Lease, Transaction
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.bus.storage.streams import BATCH_SIZE, Entry, Position
from mavevents.errors import RedisUnavailable
from mavevents.models.base import Payload
from mavevents_workers.runtime.batch_size import BatchSize
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.settings import Settings
from mavevents_workers.runtime.timing import TimingCollector

_INITIAL_BATCH_SIZE = 32  # until the bandwidth to Redis has been measured
_CANCEL_RETRY_INTERVAL_S = 0.2


def get_position_fields(worker: str) -> tuple[str, str]:
    """Return the fields of `routes.STREAM_POSITIONS` for a worker's event stream and status stream."""
    return worker, f"{worker}:statuses"


@dataclass(frozen=True)
class StreamHandler:
    """A worker's callbacks for a stream. `on_gap` is called if entries were trimmed before they were read."""

    on_entry: Callable[[Entry], None]
    on_gap: Callable[[], None]


class WorkerContext:
    """A worker's access to Redis during one session. Tasks that are started here end with the session.

    Attributes:
        positions: The read positions, indexed by `merged_streams.EVENTS` and `merged_streams.STATUSES`.
        is_caught_up: Whether the last read reached the end of both streams.
    """

    def __init__(self, name: str, instance: str, session: Session, settings: Settings, timing: TimingCollector) -> None:
        self.name = name
        self.instance = instance
        self.session = session
        self.timing = timing
        self._settings = settings
        self.lease = self.create_lease(name)
        self.positions = [Position(), Position()]
        self.is_caught_up = False
        self._is_blocked_in_read = False
        self._streams: list[Route] = []
        self._tasks: set[asyncio.Task[None]] = set()

    def create_lease(self, name: str) -> Lease:
        return Lease(self.session, name, self.instance, self._settings.stream_length)

    def create_transaction(self) -> Transaction:
        return Transaction(self.session.prefix)

    async def commit(self, transaction: Transaction, *, release: bool = False) -> None:
        """Commit `transaction` with the read positions. `release=True` also releases the lease.

        Do not await between changing the worker's state and calling this, or the state and the positions can differ.
        """
        if self._streams:
            event_field, status_field = get_position_fields(self.name)
            event_position = str(self.positions[merged_streams.EVENTS])
            status_position = str(self.positions[merged_streams.STATUSES])
            transaction.add_command(
                "HSET", routes.STREAM_POSITIONS, (), event_field, event_position, status_field, status_position
            )
        try:
            await self.lease.commit(transaction, release=release)
        except RedisUnavailable:
            self.record_outputs(transaction, failed=True)
            raise
        self.record_outputs(transaction)

    def record_outputs(self, transaction: Transaction, *, failed: bool = False) -> None:
        """Add the writes of `transaction` to the timing report."""
        for route, size in transaction.output_sizes:
            if route is not routes.CHECKPOINT:  # every commit includes it, so it does not indicate load
                self.timing.record_output(route.pattern, size, failed=failed)

    def spawn_task(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Run `coroutine` as a task. An exception in the task fails the session."""
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    async def cancel_tasks(self) -> None:
        """Cancel all tasks and wait for them. Repeats, because a simultaneous timeout can absorb a cancellation."""
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=_CANCEL_RETRY_INTERVAL_S)

    async def subscribe_model[P: Payload](
        self, route: Route, model: type[P], handler: Callable[[P], None], *route_arguments: object
    ) -> None:
        """Call `handler` for each message on the channel `route` that is a valid `model`."""

        def on_message(channel: str, payload: bytes) -> None:
            start_time = time.perf_counter()
            if not route.matches(channel):
                return
            message = parse_payload(model, payload, f"message on {channel}")
            if message:
                handler(message)
                self.timing.record_input(route.pattern, 1, time.perf_counter() - start_time)

        await self.session.subscribe(route, on_message, *route_arguments)

    async def subscribe_forgotten(self, handler: Callable[[str], None]) -> None:
        """Call `handler` with the id of each drone that `mavevents forget` deletes."""

        def on_message(channel: str, drone_id: bytes) -> None:
            handler(drone_id.decode(errors="replace"))

        await self.session.subscribe(routes.DRONE_DELETED, on_message)

    async def consume_stream(
        self,
        stream: Route,
        events: StreamHandler,
        statuses: StreamHandler,
        build_transaction: Callable[[], Transaction | None],
        wait_for_capacity: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Start a task that reads `stream` and its status stream in their merged order, from the stored positions.

        Args:
            events: Handles the entries of `stream`.
            statuses: Handles the entries of the status stream.
            build_transaction: Called after each batch. Its result is committed, unless it is None.
            wait_for_capacity: Awaited before the next read, to apply backpressure.
        """
        session = self.session
        self._streams = [stream, routes.STATUS_STREAMS[stream]]
        positions_key = session.build_key(routes.STREAM_POSITIONS)
        stored_positions = await session.connection.execute("HMGET", positions_key, *get_position_fields(self.name))
        self.positions = [Position.from_bytes(position) for position in stored_positions]
        self.timing.backlogs[stream.pattern] = 0
        connection = await session.open_connection()
        stream_keys = [session.build_key(route) for route in self._streams]
        handlers = (events, statuses)
        batch_size = BatchSize(_INITIAL_BATCH_SIZE, BATCH_SIZE, session.round_trip_s)

        async def read_batches() -> None:
            while True:
                last_ids = [position.id for position in self.positions]
                self._is_blocked_in_read = self.is_caught_up
                entries, self.is_caught_up = await merged_streams.read_batch(
                    connection, stream_keys, last_ids, block=self.is_caught_up, count=batch_size.limit
                )
                self._is_blocked_in_read = False
                start_time = time.perf_counter()
                for stream_index, entry in entries:
                    self._handle_entry(stream_index, entry, handlers[stream_index])
                transaction = build_transaction()
                handled_time = time.perf_counter()
                self._record_batch(entries, handled_time - start_time)
                if transaction:
                    await self.commit(transaction)
                    batch_size.record_commit(len(entries), time.perf_counter() - handled_time)
                if wait_for_capacity:
                    await wait_for_capacity()

        self.spawn_task(read_batches())

    def _handle_entry(self, stream_index: int, entry: Entry, handler: StreamHandler) -> None:
        stream_name = self._streams[stream_index].pattern
        position = self.positions[stream_index]
        missed_count = position.count_missed_before(entry)  # None if the number is unknown
        if missed_count != 0:
            log.warning("%s entries of %s were trimmed before they were read", missed_count or "some", stream_name)
            handler.on_gap()
        self.positions[stream_index] = position.advance_to(entry)
        try:
            handler.on_entry(entry)
        except Exception:
            log.exception("skipped the entry %s of %s", entry.id, stream_name)

    def _record_batch(self, entries: Sequence[tuple[int, Entry]], duration_s: float) -> None:
        """Add a batch to the timing report. Each stream gets a share of `duration_s` by its number of entries."""
        for stream_index, route in enumerate(self._streams):
            stream_entries = [entry for index, entry in entries if index == stream_index]
            if stream_entries:
                share_s = duration_s * len(stream_entries) / len(entries)
                latency_s = time.time() - stream_entries[0].stored_at
                self.timing.record_input(route.pattern, len(stream_entries), share_s, latency_s)

    async def measure_backlog(self) -> None:
        """Update the number of unread events in the timing report."""
        if not self._streams:
            return
        stream = self._streams[merged_streams.EVENTS]
        if self._is_blocked_in_read:
            self.timing.backlogs[stream.pattern] = 0
            return
        serials_key = self.session.build_key(routes.SERIALS)
        newest_serial = await self.session.connection.execute("HGET", serials_key, self.session.build_key(stream))
        read_serial = self.positions[merged_streams.EVENTS].serial or 0
        self.timing.backlogs[stream.pattern] = max(0, int(newest_serial or 0) - read_serial)

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if task.cancelled():
            return
        error = task.exception()
        if isinstance(error, RedisUnavailable):
            self.session.mark_failed(error)
        elif error is not None:
            failure = UnexpectedError(f"unexpected error: {error!r}")
            failure.__cause__ = error
            self.session.mark_failed(failure)


class Worker:
    """The base class of the workers. `Runner` calls its methods in the order in which they are defined here.

    The methods from `attach_session` to `detach_session` are called again for every Redis session.

    Attributes:
        exclusive: Whether only one instance may be active, with any other on standby.
    """

    name: ClassVar[str]
    exclusive: ClassVar[bool] = True

    def __init__(self, settings: Settings) -> None:
        """Subclasses raise `MavEventsError` for an invalid setting."""
        self.settings = settings
        self.timing = TimingCollector()

    async def start(self) -> None:
        """Called once, before the first connection to Redis."""

    async def attach_session(self, context: WorkerContext) -> None:
        """Load the state from Redis, subscribe to channels, and start tasks."""

    async def on_tick(self, context: WorkerContext) -> None:
        """Called each second. An exclusive worker must commit here, which renews its lease."""
        await context.commit(context.create_transaction())

    async def finish_session(self, context: WorkerContext) -> None:
        """Make the last commit after a stop request. The worker's tasks have already ended."""
        await context.commit(context.create_transaction(), release=True)

    def detach_session(self) -> None:
        """Called when a session ends, for any reason."""

    def close(self) -> None:
        """Called once, before the runner returns."""
