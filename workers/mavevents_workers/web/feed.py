"""The live feed of the page, as server-sent events. `outbox.py` decides what is sent when.

| event      | data                                                                                    |
| ---------- | --------------------------------------------------------------------------------------- |
| `config`   | The labels and the sort orders. Sent first.                                             |
| `card`     | One part of one drone. The page redraws at the next `fleet` or `outage`.                |
| `fleet`    | The server's time, and the outline if it has changed. Also the heartbeat.               |
| `timeline` | A list of rows. Its event id is the cursor from which a new connection resumes.         |
| `busy`     | A heartbeat while Redis responds slowly.                                                |
| `outage`   | The error while Redis is unavailable, and the last known outline if there is one.       |
| `end`      | The last message of a response that is a single poll. The page then polls again.        |

Over HTTP/1.1 a browser opens at most six connections to one server, for all of its tabs. So only
`MAX_STREAMS_PER_BROWSER` responses stay open, and the further tabs poll.
"""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from typing import Any, NamedTuple

import orjson

from mavevents.bus.storage import routes
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session
from mavevents.bus.wakeup import wait_until_set
from mavevents.client.fleet import read_fleet
from mavevents.client.launch import LaunchLimits
from mavevents.errors import MavEventsError
from mavevents.models.levels import LEVELS
from mavevents.presentation.attention import ALARMS, HEADLINE_LABELS
from mavevents_workers.web.alarm_reader import AlarmReader
from mavevents_workers.web.cards import DroneCards, build_drone_cards, build_fleet_outline
from mavevents_workers.web.outbox import Outbox, encode_message
from mavevents_workers.web.rows import build_row
from mavevents_workers.web.timeline import TimelineReader

MAX_STREAMS_PER_BROWSER = 3
_MIN_POLL_INTERVAL_S = 0.1
_MAX_POLL_INTERVAL_S = 1.0
_MIN_HEARTBEAT_INTERVAL_S = 0.5  # the page reports an outage after 2.5 s without a message
_OUTAGE_RETRY_DELAY_S = 0.4
_MAX_BUSY_MESSAGES = 10  # for one read, after which the page stops trusting what it shows
_MAX_LAST_KNOWN_AGE_S = 60.0  # of a snapshot that is still shown when Redis fails
_CONFIG = {"headline_labels": HEADLINE_LABELS, "alarms": ALARMS, "levels": LEVELS}
_NOTIFICATION_ROUTES = (
    routes.PARSED,
    routes.LOST,
    routes.LINK_CHANGED,
    routes.HEALTH_CHANGED,
    routes.FLIGHT_CHANGED,
    routes.CHANGES,
    routes.METADATA_CHANGED,
    routes.CALIBRATION_CHANGED,
)


class _Snapshot(NamedTuple):
    monotonic_time: float
    outline: dict[str, Any]
    drones: dict[str, DroneCards]  # the most urgent first


class _FleetMonitor:
    """Reads and formats the fleet once for all pages, and wakes them when something is published."""

    def __init__(self, limits: LaunchLimits) -> None:
        self._limits = limits
        self.wakeups: set[asyncio.Event] = set()
        self.is_snapshot_outdated = False
        self._lock = asyncio.Lock()
        self._alarm_reader = AlarmReader()
        self._subscribed_session: Session | None = None
        self._snapshot: _Snapshot | None = None
        self._failed_at: float | None = None

    async def read_snapshot(self, session: Session) -> _Snapshot:
        async with self._lock:
            if session is not self._subscribed_session:
                self._subscribed_session = session
                session.failure.add_done_callback(self._on_notification)
                for route in _NOTIFICATION_ROUTES:
                    await session.subscribe(route, self._on_notification)
                await session.subscribe(routes.DRONE_DELETED, self._alarm_reader.on_drone_deleted)
            if self._snapshot is None or time.monotonic() - self._snapshot.monotonic_time >= _MIN_POLL_INTERVAL_S:
                self.is_snapshot_outdated = False
                self._snapshot = await self._build_snapshot(session)
                self._failed_at = None
            return self._snapshot

    def record_failure(self) -> _Snapshot | None:
        """Return the last snapshot, if it was recent when the outage began."""
        self._failed_at = self._failed_at or time.monotonic()
        if self._snapshot and self._failed_at - self._snapshot.monotonic_time <= _MAX_LAST_KNOWN_AGE_S:
            return self._snapshot
        return None

    async def _build_snapshot(self, session: Session) -> _Snapshot:
        fleet = await read_fleet(session)
        await self._alarm_reader.update_histories(session)  # second, so that it has the change of each alarm in `fleet`
        cards = {}
        for drone in sorted(fleet.drones, key=lambda drone: drone.attention.rank):
            history = self._alarm_reader.histories[drone.drone_id]
            cards[drone.drone_id] = build_drone_cards(drone, history, self._limits, fleet.timestamp)
        return _Snapshot(time.monotonic(), build_fleet_outline(fleet, self._limits), cards)

    def _on_notification(self, *_: object) -> None:
        self.is_snapshot_outdated = True
        for wakeup in self.wakeups:
            wakeup.set()


class _PageState:
    """What one page has been sent. Each method returns the bytes to send next, which may be empty."""

    def __init__(self, monitor: _FleetMonitor, cursor: str | None) -> None:
        self.outbox = Outbox()
        self.may_have_backlog = False
        self._monitor = monitor
        self._reader = TimelineReader(cursor)
        self._sent_outline: dict[str, Any] | None = None
        self._heartbeat_at = 0.0

    async def poll_fleet(self, session: Session) -> bytes:
        snapshot = await self._monitor.read_snapshot(session)
        urgent_cards = self.outbox.update_cards(snapshot.drones)
        if snapshot.outline != self._sent_outline:
            self._sent_outline = snapshot.outline
            return urgent_cards + self._encode_heartbeat(snapshot.outline)
        if urgent_cards or time.monotonic() - self._heartbeat_at >= _MIN_HEARTBEAT_INTERVAL_S:
            return urgent_cards + self._encode_heartbeat()
        return b""

    async def poll_timeline(self, session: Session) -> bytes:
        cursor_before = self._reader.cursor
        matches = await self._reader.read_batch(session)
        self.may_have_backlog = self._reader.cursor != cursor_before
        return self.outbox.add_rows(map(build_row, matches), cursor_before, self._reader.cursor)

    def take_queued_messages(self) -> Iterator[bytes]:
        """Stop after one poll interval, so that a slow connection gets the newest state before the remainder."""
        started_at = time.monotonic()
        has_sent_card = False
        for message in self.outbox.take_due_messages(started_at):
            yield message
            has_sent_card |= message.startswith(b"event: card")
            if time.monotonic() - started_at >= _MIN_POLL_INTERVAL_S:
                break
        if has_sent_card:
            yield self._encode_heartbeat()

    def encode_remaining_messages(self) -> bytes:
        """End a response that is a single poll."""
        messages = b"".join(self.outbox.take_all_messages())
        has_outage = self._sent_outline is None
        return messages + (b"" if has_outage else self._encode_heartbeat()) + _encode_json("end", {})

    def encode_outage(self, error: MavEventsError) -> bytes:
        """Include the last known drones, for a page that is loaded during the outage."""
        self._sent_outline = None
        self.may_have_backlog = False
        outage: dict[str, Any] = {"error": str(error), "now": time.time()}
        cards = b""
        if snapshot := self._monitor.record_failure():
            outage["outline"] = snapshot.outline
            cards = self.outbox.update_cards(snapshot.drones)
        return cards + b"".join(self.outbox.take_due_messages(time.monotonic())) + _encode_json("outage", outage)

    def _encode_heartbeat(self, outline: dict[str, Any] | None = None) -> bytes:
        self._heartbeat_at = time.monotonic()
        return _encode_json("fleet", {"now": time.time(), "outline": outline})


class Feed:
    """Each page reads the streams from its own cursor, so a slow page delays no other."""

    def __init__(self, redis: LazySession, limits: LaunchLimits, stop: asyncio.Event) -> None:
        self._redis = redis
        self._stop = stop
        self._monitor = _FleetMonitor(limits)
        self._stream_counts: Counter[str] = Counter()  # by browser id

    async def stream_messages(self, cursor: str | None, browser_id: str) -> AsyncIterator[bytes]:
        """Yield the response body for one page. `cursor` is the page's last event id. `browser_id` may be empty."""
        page = _PageState(self._monitor, cursor)
        yield _encode_json("config", _CONFIG)
        if browser_id and self._stream_counts[browser_id] >= MAX_STREAMS_PER_BROWSER:
            messages = self._respond_once(page)
        else:
            messages = self._follow_fleet(page, browser_id)
        async with contextlib.aclosing(messages):
            async for message in messages:
                yield message

    async def _respond_once(self, page: _PageState) -> AsyncGenerator[bytes]:
        async with contextlib.aclosing(self._poll_once(page)) as messages:
            async for message in messages:
                yield message
        yield page.encode_remaining_messages()

    async def _follow_fleet(self, page: _PageState, browser_id: str) -> AsyncGenerator[bytes]:
        """Yield messages until `stop` is set."""
        self._stream_counts[browser_id] += 1
        wakeup = asyncio.Event()
        self._monitor.wakeups.add(wakeup)
        try:
            while not self._stop.is_set():
                wakeup.clear()
                async with contextlib.aclosing(self._poll_once(page)) as messages:
                    async for message in messages:
                        yield message
                await asyncio.sleep(_MIN_POLL_INTERVAL_S)
                has_work = page.may_have_backlog or page.outbox.has_pending_messages
                if not has_work and not self._monitor.is_snapshot_outdated:
                    await wait_until_set(wakeup, _MAX_POLL_INTERVAL_S - _MIN_POLL_INTERVAL_S)
        finally:
            self._monitor.wakeups.discard(wakeup)
            self._stream_counts -= Counter([browser_id])  # removes a count of 0

    async def _poll_once(self, page: _PageState) -> AsyncGenerator[bytes]:
        for poll in (page.poll_fleet, page.poll_timeline):
            task = asyncio.create_task(self._redis.run_once(poll))
            try:
                for _ in range(_MAX_BUSY_MESSAGES):
                    await asyncio.wait([task], timeout=_MAX_POLL_INTERVAL_S)
                    if task.done():
                        break
                    yield _encode_json("busy", {})
                if messages := await task:
                    yield messages
            except MavEventsError as error:
                yield page.encode_outage(error)
                await asyncio.sleep(_OUTAGE_RETRY_DELAY_S)
                return
            finally:
                _discard_task(task)
        for message in page.take_queued_messages():
            yield message


def _encode_json(name: str, value: object) -> bytes:
    return encode_message(name, orjson.dumps(value))


def _discard_task(task: asyncio.Task[bytes]) -> None:
    """Cancel `task`, or retrieve its exception so that asyncio does not log it. The page may have disconnected."""
    if not task.done():
        task.cancel()
    elif not task.cancelled():
        task.exception()
