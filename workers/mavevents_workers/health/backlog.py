"""Detects which drones have stream entries that the parser or this worker has not read yet.

Each commit stores every drone's newest serial in each stream. One drone's backlog therefore makes another drone stale
only if that drone has entries behind the backlog.
"""

import asyncio
import math
import time
from collections.abc import Callable

from mavevents.bus.storage import merged_streams, routes
from mavevents.bus.storage.streams import Position
from mavevents_workers.runtime.worker import WorkerContext, get_position_fields

PARSER_BACKLOG_REASON = "Waiting for the parser to catch up"
HEALTH_BACKLOG_REASON = "Waiting for the health worker to catch up"

_POLL_INTERVAL_S = 0.2  # the parser has between one and two intervals to read an entry

type _Serials = dict[str, int]  # `routes.SERIALS`: by `<stream key>`, and by `<stream key> <drone_id>`


class BacklogMonitor:
    """`on_change` is called after each poll that may have changed the result of `get_stale_reason`."""

    def __init__(self, context: WorkerContext, on_change: Callable[[], None]) -> None:
        self._context = context
        self._on_change = on_change
        session = context.session
        self._raw_keys = [session.build_key(route) for route in (routes.RAW_STREAM, routes.RAW_STATUSES)]
        self._parsed_keys = [session.build_key(route) for route in (routes.PARSED_STREAM, routes.PARSED_STATUSES)]
        self._parser_positions: list[Position] | None = None
        self._latest_serials: _Serials = {}
        self._due_serials: _Serials = {}  # of the previous poll: the parser should have read these by now
        self._last_poll_time = -math.inf
        self._is_parser_behind = True

    @property
    def is_caught_up(self) -> bool:
        """Whether neither worker has a backlog for any drone."""
        return self._context.is_caught_up and not self._is_parser_behind

    def get_stale_reason(self, drone_id: str) -> str | None:
        """Return which worker has not read all of the drone's entries, or None if both have."""
        context = self._context
        if not context.is_caught_up:
            is_poll_outdated = time.monotonic() - self._last_poll_time >= 2 * _POLL_INTERVAL_S
            if is_poll_outdated or _has_unread(self._latest_serials, self._parsed_keys, context.positions, drone_id):
                return HEALTH_BACKLOG_REASON
        positions = self._parser_positions
        if positions is None or _has_unread(self._due_serials, self._raw_keys, positions, drone_id):
            return PARSER_BACKLOG_REASON
        return None

    async def run(self) -> None:
        connection = await self._context.session.open_connection()
        await self._poll_serials()
        while True:
            due_serials = self._latest_serials
            was_parser_behind = self._is_parser_behind
            positions = await self._poll_serials()
            self._due_serials = due_serials
            self._parser_positions = positions
            self._is_parser_behind = _has_unread(due_serials, self._raw_keys, positions)
            if was_parser_behind or not self.is_caught_up:
                self._on_change()
            if self.is_caught_up and not _has_unread(self._latest_serials, self._raw_keys, positions):
                # The parser has read everything, so polling can stop until the next entry.
                await merged_streams.wait_for_entry(connection, self._raw_keys, [position.id for position in positions])
                await self._poll_serials()
            await asyncio.sleep(_POLL_INTERVAL_S)

    async def _poll_serials(self) -> list[Position]:
        """Update `_latest_serials`, and return the parser's read positions."""
        session = self._context.session
        positions, flat_serials = await session.connection.execute_pipeline(
            [
                ("HMGET", session.build_key(routes.STREAM_POSITIONS), *get_position_fields("parser")),
                ("HGETALL", session.build_key(routes.SERIALS)),
            ]
        )
        fields = zip(flat_serials[::2], flat_serials[1::2], strict=True)
        # The values that are not numbers belong to the leases.
        self._latest_serials = {field.decode(): int(value) for field, value in fields if value.isdigit()}
        self._last_poll_time = time.monotonic()
        return [Position.from_bytes(position) for position in positions]


def _has_unread(serials: _Serials, keys: list[str], positions: list[Position], drone_id: str | None = None) -> bool:
    """Return whether a stream in `keys` has an entry after its position: of `drone_id`, or else of any drone."""
    fields = keys if drone_id is None else [f"{key} {drone_id}" for key in keys]
    return any(
        (position.serial or 0) < serials.get(field, 0) for position, field in zip(positions, fields, strict=True)
    )
