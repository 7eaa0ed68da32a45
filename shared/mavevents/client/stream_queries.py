"""Queries on the stored entries of a stream, and the parser of the client's `since` parameter."""

import math
from datetime import datetime
from typing import NamedTuple

from mavevents.bus.storage import stream_search, streams
from mavevents.bus.storage.session import Session
from mavevents.bus.storage.streams import Position
from mavevents.client.filters import Filter
from mavevents.errors import ConfigurationError
from mavevents.models.base import Payload, construct_unvalidated

type Since = float | datetime | str | bytes  # a time, or a reader's `place`

_MAX_UNIX_TIME_S = 1e12  # a greater number is probably in milliseconds
_FIRST_BATCH_SIZE = 8  # the latest match is usually among the last few entries


class StreamMatch[P: Payload](NamedTuple):
    item: P
    position: Position  # just after `item`


def parse_since(since: Since) -> Position | float:
    """Return `since` as a stream position or a Unix time. Raises `ConfigurationError`."""
    if isinstance(since, str | bytes):
        cursor = since.encode(errors="replace") if isinstance(since, str) else since
        entry_id = cursor.decode(errors="replace").partition(" ")[0]
        if streams.is_entry_id(entry_id):
            return Position.from_bytes(cursor)
    else:
        unix_time = since.timestamp() if isinstance(since, datetime) else since
        if isinstance(unix_time, int | float) and unix_time <= _MAX_UNIX_TIME_S:  # false for NaN
            return max(0.0, float(unix_time))
    raise ConfigurationError(f"invalid since {since!r}: expected a Unix time in seconds, a datetime or a watch's place")


async def read_items_since[P: Payload](session: Session, item_filter: Filter[P], start: Position | float) -> list[P]:
    """Return the matching items after the position `start`, or those that occurred from the Unix time `start` on."""
    key = session.build_key(item_filter.stream)
    if isinstance(start, Position):
        position = start
        start_time = -math.inf
    else:
        position = await stream_search.find_position_at_time(session.connection, key, start)
        start_time = start
    items: list[P] = []
    last_id = position.id
    while True:
        entries = await streams.read_entries(session.connection, key, last_id, block=False)
        for entry in entries:
            item = item_filter.parse_if_accepted(entry)
            # An entry after `position` that was stored before `start_time` was added after the clock was set back.
            follows_clock_step = entry.stored_at < start_time - 1
            if item and (follows_clock_step or getattr(item, "timestamp", start_time) >= start_time):
                # A validated model has its own set of field names, which is most of its size. This copy shares one.
                items.append(construct_unvalidated(type(item), item.__dict__))
        if len(entries) < streams.BATCH_SIZE:
            return items
        last_id = entries[-1].id


async def find_latest_item[P: Payload](session: Session, item_filter: Filter[P]) -> StreamMatch[P] | None:
    key = session.build_key(item_filter.stream)
    entries = await streams.read_entries_reversed(session.connection, key, count=_FIRST_BATCH_SIZE)
    while entries:
        for entry in entries:
            if item := item_filter.parse_if_accepted(entry):
                return StreamMatch(item, Position(entry.id, entry.serial))
        entries = await streams.read_entries_reversed(session.connection, key, before=entries[-1].id)
    return None
