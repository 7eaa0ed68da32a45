"""The queue of one vehicle's items that are not in Redis yet.

- Each item gets a serial number. A checkpoint records the serial up to which all items are stored or counted as lost.
- A dropped event or text is counted in a loss notice, which takes the serial of the last item that it replaces.
- The newest status and each component's newest event are never dropped. That event reports the gap in `lost_before`.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeGuard

from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus

type Item = RawEvent | VehicleStatus | LossNotice
type OutboxEntry = tuple[int, Item]  # with its serial
type _LossKind = Literal["events", "texts"]

_MAX_NOTICES = 256


@dataclass
class PendingCounts:
    """The events and texts of one boot in an outbox, including those that its loss notices count."""

    component_id: int
    first_sequence: int = 0
    event_count: int = 0
    index_count: int = 0  # how far the events advance the boot's `index`
    text_count: int = 0


class LossCounter:
    """Aggregates dropped items into one "overflow" notice per boot and kind."""

    def __init__(self) -> None:
        self.notices: dict[tuple[str, _LossKind], tuple[int, LossNotice]] = {}  # each with its serial

    def count_item(self, item: RawEvent | LossNotice, serial: int = 0) -> None:
        kind: _LossKind = "events" if is_numbered(item) else "texts"
        first_sequence, count = _get_sequence_range(item)
        key = (item.boot_id, kind)
        if key not in self.notices and len(self.notices) >= _MAX_NOTICES:
            # Add to the newest notice, so that a reboot loop cannot exhaust the memory.
            key = next((other for other in reversed(self.notices) if other[1] == kind), key)
        if key in self.notices:
            previous_serial, previous = self.notices[key]
            serial = max(serial, previous_serial)
            first_sequence = previous.first_sequence
            count += previous.count
        notice = LossNotice(
            drone_id=item.drone_id,
            component_id=item.component_id,
            boot_id=key[0],
            first_sequence=first_sequence,
            count=count,
            reason="overflow",
            timestamp=item.timestamp,
            kind=kind,
        )
        self.notices[key] = (serial, notice)


class Outbox:
    def __init__(self, entries: Iterable[OutboxEntry] = ()) -> None:
        """`entries` must be in ascending order of serial."""
        self.last_serial = 0
        self.latest_status: VehicleStatus | None = None  # remains set after it has been taken
        self._entries: deque[OutboxEntry] = deque()
        self._latest_events: dict[int, RawEvent] = {}  # by component
        self._losses = LossCounter()
        self._dropped_indexes: dict[str, int] = {}  # by boot id; added to the `lost_before` of its next event
        self._pending: dict[str, PendingCounts] = {}  # of `_entries`, by boot id
        for serial, item in entries:
            self.last_serial = serial - 1
            self.append_item(item)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def oldest_item(self) -> Item | None:
        return self._entries[0][1] if self._entries else None

    @property
    def taken_serial(self) -> int:
        """After `take_entries`: the serial up to which every item has been taken."""
        return self._entries[0][0] - 1 if self._entries else self.last_serial

    def append_item(self, item: Item) -> None:
        self.last_serial += 1
        self._entries.append((self.last_serial, item))
        if isinstance(item, VehicleStatus):
            self.latest_status = item
            return
        if isinstance(item, RawEvent) and item.text is None:
            self._latest_events[item.component_id] = item
        self._update_pending(item, +1)

    def take_entries(self, limit: int | None = None) -> list[OutboxEntry]:
        """Remove and return the loss notices, followed by the oldest `limit` items."""
        notices: list[OutboxEntry] = []
        if self._losses.notices:
            notices += self._losses.notices.values()
            self._losses = LossCounter()
        if limit is None or limit >= len(self._entries):
            entries = list(self._entries)
            self._entries.clear()
            self._pending.clear()
        else:
            entries = self._pop_entries(limit, max((serial for serial, _ in notices), default=0))
        if self._dropped_indexes:
            _apply_dropped_indexes(entries, self._dropped_indexes)
        return notices + entries

    def peek_entries(self) -> list[OutboxEntry]:
        """Return what `take_entries()` would return, without changing the outbox."""
        entries = list(self._entries)
        if self._dropped_indexes:
            _apply_dropped_indexes(entries, dict(self._dropped_indexes))
        return [*self._losses.notices.values(), *entries]

    def take_items(self) -> list[Item]:
        """Empty the outbox, and return its loss notices and items."""
        return [item for _, item in self.take_entries()]

    def prepend_items(self, items: list[Item]) -> None:
        """Insert `items` before the queued items. All get new serials."""
        for item in items + self.take_items():
            self.append_item(item)

    def map_items(self, transform: Callable[[Item], Item | None]) -> None:
        """Replace each item with `transform(item)`. None removes it without a loss notice. All get new serials."""
        for item in map(transform, self.take_items()):
            if item is not None:
                self.append_item(item)

    def get_pending_counts(self) -> dict[str, PendingCounts]:
        """Return the counts of the items that `take_entries` has left, by boot id."""
        return {
            boot_id: replace(counts, index_count=counts.index_count + self._dropped_indexes.get(boot_id, 0))
            for boot_id, counts in self._pending.items()
        }

    def drop_oldest(self) -> Item | None:
        """Drop, count and return the oldest item that may be dropped."""
        protected_ids = {id(self.latest_status), *map(id, self._latest_events.values())}
        index = next((index for index, entry in enumerate(self._entries) if id(entry[1]) not in protected_ids), None)
        if index is None:
            return None
        serial, item = self._entries[index]
        del self._entries[index]
        if isinstance(item, VehicleStatus):
            return item
        self._update_pending(item, -1)
        self._losses.count_item(item, serial)
        if isinstance(item, RawEvent) and item.text is None:
            self._dropped_indexes[item.boot_id] = self._dropped_indexes.get(item.boot_id, 0) + item.lost_before + 1
        return item

    def _pop_entries(self, limit: int, notice_serial: int) -> list[OutboxEntry]:
        """Pop `limit` entries, and any more below `notice_serial`, so that `taken_serial` covers the notices."""
        entries: list[OutboxEntry] = []
        while self._entries and (len(entries) < limit or self._entries[0][0] < notice_serial):
            entries.append(self._entries.popleft())
            item = entries[-1][1]
            if not isinstance(item, VehicleStatus):
                self._update_pending(item, -1)
        return entries

    def _update_pending(self, item: RawEvent | LossNotice, sign: int) -> None:
        """Count an item that is added (`sign` is +1) or removed (-1)."""
        counts = self._pending.get(item.boot_id)
        if counts is None:
            counts = self._pending[item.boot_id] = PendingCounts(item.component_id)
        first_sequence, count = _get_sequence_range(item)
        if not is_numbered(item):
            counts.text_count += sign * count
        else:
            if sign < 0:
                counts.first_sequence = (first_sequence + count) & 0xFFFF
            elif not counts.event_count:
                counts.first_sequence = first_sequence
            counts.event_count += sign * count
            if isinstance(item, RawEvent):
                counts.index_count += sign * (item.lost_before + 1)
        if not counts.event_count and not counts.text_count:
            del self._pending[item.boot_id]


def is_text(item: Item) -> TypeGuard[RawEvent]:
    return isinstance(item, RawEvent) and item.text is not None


def is_numbered(item: Item) -> bool:
    """Return True for an event or a notice of lost events. A receiver can regenerate those, unlike other items."""
    if isinstance(item, RawEvent):
        return item.text is None
    return isinstance(item, LossNotice) and item.kind == "events"


def get_receive_time(item: Item) -> float:
    """Return the Unix time at which the bridge received or created `item`."""
    return item.received_at if isinstance(item, RawEvent) else item.timestamp


def _get_sequence_range(item: RawEvent | LossNotice) -> tuple[int, int]:
    """Return the first sequence number (0 for texts), and the number of events or texts."""
    if isinstance(item, LossNotice):
        return item.first_sequence, item.count
    return item.sequence or 0, 1


def _apply_dropped_indexes(entries: list[OutboxEntry], dropped_indexes: dict[str, int]) -> None:
    """Move each count of `dropped_indexes` into the `lost_before` of that boot's first event in `entries`."""
    for position, (serial, item) in enumerate(entries):
        if isinstance(item, RawEvent) and item.text is None and item.boot_id in dropped_indexes:
            lost_before = item.lost_before + dropped_indexes.pop(item.boot_id)
            entries[position] = (serial, item.model_copy(update={"lost_before": lost_before}))
