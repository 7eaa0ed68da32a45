"""Detects the items that another bridge has already stored.

A STATUSTEXT has no sequence number, and each bridge gives it a different `uid`. So it is matched by content and time.
"""

import time
from collections import defaultdict
from collections.abc import Hashable, Iterable

from mavevents.bus.storage import routes, streams
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents_workers.bridge.storage.outbox import Item

_MAX_TIME_DIFFERENCE_S = 2.0  # between two bridges' receptions of one text
_READ_MARGIN_S = 5.0
_MAX_ENTRIES_READ = 25_000  # per stream


class DuplicateFilter:
    """A multiset of stored items. Each matches at most once, so a repeated text is not mistaken for a duplicate."""

    def __init__(self, stored_items: Iterable[Item] = ()) -> None:
        self._items: dict[Hashable, list[RawEvent | LossNotice]] = defaultdict(list)
        for item in stored_items:
            if not isinstance(item, VehicleStatus):
                self._items[_get_content_key(item)].append(item)

    def remove_match(self, item: RawEvent | LossNotice) -> bool:
        """Remove the stored copy of `item`, and return False if there is none."""
        candidates = self._items.get(_get_content_key(item), [])
        for index, candidate in enumerate(candidates):
            if _is_simultaneous(item, candidate):
                del candidates[index]
                return True
        return False


async def load_duplicate_filter(session: Session, drone_id: str, since: float, redis_time: float) -> DuplicateFilter:
    """Read the drone's events, texts and loss notices that were stored after `since`, a Unix time on our clock.

    `redis_time` is the current time on Redis's clock.
    """
    stored_after = redis_time - abs(time.time() - since) - _READ_MARGIN_S
    events = await _read_stream_tail(session, routes.RAW_STREAM, RawEvent, stored_after)
    notices = await _read_stream_tail(session, routes.LOST_STREAM, LossNotice, stored_after)
    items: list[RawEvent | LossNotice] = [*events, *notices]
    return DuplicateFilter(item for item in items if item.drone_id == drone_id)


async def _read_stream_tail[P: (RawEvent, LossNotice)](
    session: Session, stream: Route, model: type[P], stored_after: float
) -> list[P]:
    """Return the payloads that were stored after the Redis time `stored_after`, oldest first."""
    key = session.build_key(stream)
    entries: list[streams.Entry] = []
    while len(entries) < _MAX_ENTRIES_READ:
        page = await streams.read_entries_reversed(session.connection, key, entries[-1].id if entries else None)
        recent_entries = [entry for entry in page if entry.stored_at >= stored_after]
        entries += recent_entries
        if len(recent_entries) < streams.BATCH_SIZE:
            break
    payloads = (parse_payload(model, entry.data, f"entry {entry.id} of {key}") for entry in reversed(entries))
    return [payload for payload in payloads if payload]


def _get_content_key(item: RawEvent | LossNotice) -> Hashable:
    if isinstance(item, LossNotice):
        return item.to_json()
    if item.text is None:
        return item.component_id, item.sequence, item.id, item.time_boot_ms
    return item.component_id, item.text


def _is_simultaneous(item: RawEvent | LossNotice, other: RawEvent | LossNotice) -> bool:
    """Compare by the bridges' wall clocks, or by the vehicle's clock, since two machines' clocks may differ."""
    if isinstance(item, LossNotice) or isinstance(other, LossNotice) or item.text is None:
        return True  # the content key includes the time
    if abs(item.received_at - other.received_at) <= _MAX_TIME_DIFFERENCE_S:
        return True
    has_boot_times = item.time_boot_ms > 0 and other.time_boot_ms > 0
    return has_boot_times and abs(item.time_boot_ms - other.time_boot_ms) <= 1000 * _MAX_TIME_DIFFERENCE_S
