"""The parser's queue for one component: its events and, for an autopilot, its statuses. No I/O.

- Items are released in arrival order. An event that waits for metadata blocks only this queue.
- At its deadline an event is released as unknown, and kept. When the metadata arrives it is released again, resolved.
- A text that may duplicate an event leaves the order until `DuplicateTextFilter` has decided.
- A boot's metadata state is released before the events that are rendered with it, whenever it changes, and with every
  status. A single status is therefore all that the health worker needs after a gap.
- A jump in the events' `index` that `lost_before` does not explain is a loss between the bridge and the parser.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mavevents.definitions.model import Definitions
from mavevents.models.events import ParsedEvent, RawEvent
from mavevents.models.link import MetadataState
from mavevents.models.status import StateInput, VehicleStatus
from mavevents.state.parsing.duplicate_texts import DuplicateTextFilter, may_be_duplicate
from mavevents.state.parsing.interpreter import interpret_event
from mavevents.state.parsing.reports import ReportAssembler, ReportUpdate
from mavevents_workers.parser.definitions_cache import BootDefinitions

MAX_QUEUE_LENGTH = 1000  # applies to the waiting items, and separately to the unresolved events
_SEQUENCE_MASK = 0xFFFF


class QueuedItem(NamedTuple):
    order: int  # unique across all queues, and increasing
    payload: RawEvent | VehicleStatus
    deadline: float


class HeldItem(NamedTuple):
    """The part of a `QueuedItem` that is stored in Redis until the item is released for the last time."""

    payload: RawEvent | VehicleStatus
    is_unresolved: bool


class Loss(NamedTuple):
    kind: Literal["events", "texts"]
    boot_id: str
    first_sequence: int
    item_count: int


@dataclass
class Progress:
    """How far a queue has read its component's events."""

    boot_id: str = ""  # with `index` and `sequence`: the last event that was queued or counted as lost
    index: int = -1
    sequence: int = 0
    lost_after: int = 0  # to be added to `lost_before` of the next event
    output_boot_id: str = ""  # of the last released item
    text_count: int = 0  # texts that were read or counted as lost


@dataclass
class ReleaseBatch:
    """The outputs and state changes of a queue that go into one commit."""

    outputs: list[tuple[ParsedEvent, ReportUpdate | None] | StateInput] = field(default_factory=list)
    losses: list[Loss] = field(default_factory=list)
    held_updates: dict[int, HeldItem | None] = field(default_factory=dict)  # by order; None deletes the item
    has_report_changed: bool = False


def _needs_definitions(payload: RawEvent | VehicleStatus) -> bool:
    return isinstance(payload, RawEvent) and (payload.text is None or may_be_duplicate(payload))


class ComponentQueue:
    """`get_definitions` takes a boot id. `builtin` renders the events of a boot that has no definitions."""

    def __init__(self, get_definitions: Callable[[str], BootDefinitions], builtin: Definitions) -> None:
        self._get_definitions = get_definitions
        self._builtin = builtin
        self.progress = Progress()
        self.assembler = ReportAssembler()
        self.waiting: deque[QueuedItem] = deque()
        self.unresolved: deque[QueuedItem] = deque()
        self._text_filter: DuplicateTextFilter[int] = DuplicateTextFilter()
        self._released_metadata: MetadataState | None = None
        self._batch = ReleaseBatch()
        self._unstored_orders: set[int] = set()  # of the items that were added since the last release

    @property
    def deadline(self) -> float | None:
        """The time at which `release_items` must be called next, if no input arrives."""
        text_deadline = self._text_filter.deadline
        if not self.waiting or not self._get_definitions(self.waiting[0].payload.boot_id).is_loaded:
            return text_deadline
        if text_deadline is None:
            return self.waiting[0].deadline
        return min(self.waiting[0].deadline, text_deadline)

    @property
    def size(self) -> int:
        return len(self.waiting) + len(self.unresolved) + len(self._text_filter.held)

    def add_item(self, item: QueuedItem, *, after_gap: bool) -> None:
        """`after_gap` means that stream entries were trimmed, so the first events of a new boot may be missing."""
        payload = item.payload
        progress = self.progress
        if isinstance(payload, RawEvent) and payload.index is not None and payload.sequence is not None:
            is_same_boot = payload.boot_id == progress.boot_id
            if is_same_boot or after_gap:
                distance = payload.lost_before + 1
                self.count_missing_events(payload.boot_id, payload.index - distance, payload.sequence - distance)
            if payload.boot_id == progress.boot_id and progress.lost_after:
                lost_before = payload.lost_before + progress.lost_after
                item = item._replace(payload=payload.model_copy(update={"lost_before": lost_before}))
            progress.boot_id = payload.boot_id
            progress.index = payload.index
            progress.sequence = payload.sequence
            progress.lost_after = 0
        self.waiting.append(item)
        self._unstored_orders.add(item.order)
        self._batch.held_updates[item.order] = HeldItem(item.payload, False)

    def count_missing_events(self, boot_id: str, index: int, sequence: int) -> None:
        """Count as lost the events of `boot_id` up to `index` that were not queued. `sequence` belongs to `index`."""
        progress = self.progress
        is_same_boot = boot_id == progress.boot_id
        missing_count = index - (progress.index if is_same_boot else -1)
        if missing_count <= 0:
            return
        first_sequence = (sequence - missing_count + 1) & _SEQUENCE_MASK
        self._batch.losses.append(Loss("events", boot_id, first_sequence, missing_count))
        progress.lost_after = missing_count + (progress.lost_after if is_same_boot else 0)
        progress.boot_id = boot_id
        progress.index = index
        progress.sequence = sequence & _SEQUENCE_MASK

    def count_missing_texts(self, boot_id: str, total_count: int) -> None:
        """Count as lost the texts that were not read, of the `total_count` that the stream has received so far."""
        missing_count = total_count - self.progress.text_count
        if missing_count > 0:
            self._batch.losses.append(Loss("texts", boot_id, 0, missing_count))
        self.progress.text_count = total_count

    def release_items(self, now: float, limit: int = MAX_QUEUE_LENGTH) -> ReleaseBatch:
        """Release the items that are ready, due or in excess of `limit`. Return all changes since the last call."""
        if self.progress.output_boot_id:
            boot = self._get_definitions(self.progress.output_boot_id)
            self._release_metadata(boot)
            if self.unresolved and boot.definitions:
                self._resolve_events(boot.definitions)
        while self.waiting:
            item = self.waiting[0]
            boot = self._get_definitions(item.payload.boot_id)
            if boot.is_pending and _needs_definitions(item.payload):
                is_within_limits = now < item.deadline and len(self.waiting) <= limit
                if is_within_limits or not boot.is_loaded:
                    break
            self._release_item(self.waiting.popleft(), boot, now)
        self._release_texts(now)
        while len(self.unresolved) > limit:
            self._delete_held(self.unresolved.popleft().order)
        batch = self._batch
        self._batch = ReleaseBatch()
        self._unstored_orders.clear()
        return batch

    def _delete_held(self, order: int) -> None:
        if order in self._unstored_orders:
            del self._batch.held_updates[order]
        else:
            self._batch.held_updates[order] = None

    def _release_metadata(self, boot: BootDefinitions) -> None:
        if boot.state and boot.state is not self._released_metadata:
            self._released_metadata = boot.state
            self._batch.outputs.append(StateInput(metadata=boot.state))

    def _release_item(self, item: QueuedItem, boot: BootDefinitions, now: float) -> None:
        payload = item.payload
        if payload.boot_id != self.progress.output_boot_id:
            self._begin_boot(payload.boot_id, boot)
        if isinstance(payload, VehicleStatus):
            self._delete_held(item.order)
            self._batch.outputs.append(StateInput(status=payload, metadata=boot.state))
            return
        if boot.definitions and may_be_duplicate(payload):
            self._text_filter.hold_text(item.order, payload, now)
            return
        self._delete_held(item.order)
        event, update = self._interpret_event(payload, boot.definitions or self._builtin)
        self._batch.outputs.append((event, update))
        self._text_filter.on_event(event)
        if not event.known and boot.definitions is None:
            self.unresolved.append(item)
            self._batch.held_updates[item.order] = HeldItem(payload, is_unresolved=True)

    def _begin_boot(self, boot_id: str, boot: BootDefinitions) -> None:
        self._release_texts(math.inf)
        self._text_filter = DuplicateTextFilter()
        self.progress.output_boot_id = boot_id
        self._reset_assembler()
        while self.unresolved:  # metadata can be fetched only from the running boot
            self._delete_held(self.unresolved.popleft().order)
        self._release_metadata(boot)

    def _release_texts(self, now: float) -> None:
        for order, text in self._text_filter.release_texts(now):
            self._delete_held(order)
            if text:
                self._batch.outputs.append(self._interpret_event(text, self._builtin))

    def _resolve_events(self, definitions: Definitions) -> None:
        self._reset_assembler()
        resolved_events = []
        last_update = None
        while self.unresolved:
            order, payload, _ = self.unresolved.popleft()
            self._delete_held(order)
            assert isinstance(payload, RawEvent)
            event, update = self._interpret_event(payload, definitions)
            last_update = update or last_update
            if event.known:
                resolved_events.append(event.model_copy(update={"resolved": True}))
        # Earlier reports among these events are obsolete, so only the final report update is released.
        for event in resolved_events:
            self._batch.outputs.append((event, last_update if event is resolved_events[-1] else None))

    def _reset_assembler(self) -> None:
        self.assembler = ReportAssembler()
        self._batch.has_report_changed = True

    def _interpret_event(self, raw: RawEvent, definitions: Definitions) -> tuple[ParsedEvent, ReportUpdate | None]:
        event, update = interpret_event(raw, definitions, self.assembler)
        if update is not None or self.assembler.open_chunk is not None:
            self._batch.has_report_changed = True
        return event, update
