"""Adapts a backlog to a checkpoint that another bridge wrote. This module does no I/O.

That is needed if the backlog's writer never reached Redis, so that it has separate boot ids and indexes, or if another
bridge has stored the vehicle since.

- A boot of the backlog is matched to the checkpoint's boot by its id, or else by the vehicle's clock.
- Events of a matched boot continue the checkpoint's indexes. Those that the checkpoint covers are dropped, and a gap is
  counted as lost.
- Statuses from before the checkpoint was written are dropped, because they would revert the state.
- A text is kept unless it is already stored.
- Items of a boot that ended before the checkpoint was written cannot be stored in order, and are counted as lost.
"""

import math
from typing import NamedTuple

from mavevents.events.receiver import get_sequence_distance
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents.vehicles.clock import MAX_FRAME_AGE_S
from mavevents_workers.bridge.spool.backlog import Backlog, BacklogHeader, BootClockReading
from mavevents_workers.bridge.storage.duplicates import DuplicateFilter
from mavevents_workers.bridge.storage.outbox import Item, LossCounter, Outbox, get_receive_time, is_numbered
from mavevents_workers.bridge.storage.stored_checkpoint import StoredCheckpoint, StoredComponent, is_same_clock

# The fields of `StoredComponent` that record which events of which boot are stored.
_PROGRESS_FIELDS = {
    "boot_id",
    "rebooted",
    "position",
    "ahead",
    "next_index",
    "lost_after",
    "last_sequence",
    "newest",
    "announced",
}


class RebaseResult(NamedTuple):
    items: list[Item]
    checkpoint: StoredCheckpoint | None  # None if the stored checkpoint is newer, and must be kept


class _MatchedBoot:
    """Converts the items of a backlog's boot to the id and indexes that `base` has for the same boot."""

    def __init__(self, base: StoredComponent) -> None:
        self._base = base
        self._index_offset: int | None = None  # set at the first event that `base` does not cover

    def convert_item(self, item: Item) -> list[Item]:
        boot_id = self._base.boot_id
        if isinstance(item, VehicleStatus):
            return [item.model_copy(update={"boot_id": boot_id, "rebooted": self._base.rebooted})]
        if isinstance(item, LossNotice):
            # The first converted event's notice replaces the earlier notices.
            is_replaced = item.kind == "events" and self._index_offset is None
            return [] if is_replaced else [item.model_copy(update={"boot_id": boot_id})]
        if item.index is None or item.sequence is None:
            return [item.model_copy(update={"boot_id": boot_id, "rebooted": False})]
        if self._index_offset is None:
            return self._convert_first_event(item, item.index, item.sequence)
        return [self._copy_event(item, item.index + self._index_offset, item.lost_before)]

    def convert_component(self, component: StoredComponent) -> StoredComponent:
        """Return the state after the converted items."""
        if self._index_offset is None:
            progress = self._base.model_dump(include=_PROGRESS_FIELDS)
            return component.model_copy(update={**progress, "synced_at": None})
        fields = {
            "boot_id": self._base.boot_id,
            "rebooted": self._base.rebooted,
            "next_index": component.next_index + self._index_offset,
        }
        return component.model_copy(update=fields)

    def _convert_first_event(self, event: RawEvent, index: int, sequence: int) -> list[Item]:
        base = self._base
        gap = event.lost_before if base.position is None else get_sequence_distance(sequence, base.position) - 1
        if gap < 0:
            return []
        lost_before = base.lost_after + gap
        self._index_offset = base.next_index + lost_before - index
        converted = self._copy_event(event, index + self._index_offset, lost_before)
        if gap == 0:
            return [converted]
        notice = LossNotice(
            drone_id=event.drone_id,
            component_id=event.component_id,
            boot_id=base.boot_id,
            first_sequence=(sequence - gap) & 0xFFFF,
            count=gap,
            reason="overflow",
            timestamp=event.received_at,
        )
        return [notice, converted]

    def _copy_event(self, event: RawEvent, index: int, lost_before: int) -> RawEvent:
        boot_id = self._base.boot_id
        fields = {"boot_id": boot_id, "uid": f"{boot_id}-{index}", "index": index, "lost_before": lost_before}
        return event.model_copy(update={**fields, "rebooted": False})


def rebase_backlog(
    backlog: Backlog, stored: StoredCheckpoint, duplicates: DuplicateFilter, *, is_superseded: bool = False
) -> RebaseResult:
    """Return the items to store after `stored`, and the checkpoint after them.

    `is_superseded` means that a running bridge stores the vehicle, so that `stored` is newer than any backlog.
    """
    header = backlog.header
    cutoff = math.inf if is_superseded else _get_cutoff(header, stored)
    is_superseded = cutoff > (header.checkpoint.written_at or 0) + header.unix_offset
    matched_boots = _match_boots(backlog, stored, is_stored_newer=is_superseded)
    items: list[Item] = []
    losses = LossCounter()
    for item in _remove_stored_items(backlog, cutoff, duplicates):
        if matched_boot := matched_boots.get(item.boot_id):
            if not (is_superseded and is_numbered(item)):  # the newer bridge has stored or counted those
                items += matched_boot.convert_item(item)
        elif get_receive_time(item) > cutoff:
            is_after_reboot = isinstance(item, VehicleStatus) and item.component_id in stored.components
            items.append(item.model_copy(update={"rebooted": True}) if is_after_reboot else item)
        elif not isinstance(item, VehicleStatus):
            losses.count_item(item)
    notices = [notice for _, notice in losses.notices.values() if not duplicates.remove_match(notice)]
    if is_superseded:
        return RebaseResult([*notices, *items], None)
    notices += stored.build_loss_notices(header.link.drone_id, header.link.updated_at)
    return RebaseResult([*notices, *items], _convert_checkpoint(header.checkpoint, stored, matched_boots))


def build_continuation(backlog: Backlog, items: list[Item], checkpoint: StoredCheckpoint, base_stamp: str) -> Backlog:
    """Return `backlog` with the result of a rebase, as if its writer had claimed the vehicle at `base_stamp`."""
    link = backlog.header.link
    boot_ids = {component_id: component.boot_id for component_id, component in checkpoint.components.items()}
    # The indexes are omitted, because the parser would count a difference from the rebased indexes as lost.
    sources = tuple(
        source.model_copy(update={"boot_id": boot_ids[source.component_id], "last_index": None})
        for source in link.sources
    )
    link = link.model_copy(update={"boot_id": boot_ids.get(link.component_id), "sources": sources})
    fields = {"role": "owner", "base_stamp": base_stamp, "checkpoint": checkpoint, "link": link}
    next_serial = backlog.entries[-1][0] + 1 if backlog.entries else 1
    return Backlog(backlog.id, backlog.header.model_copy(update=fields), list(enumerate(items, next_serial)))


def merge_backlogs(earlier: Backlog, later: Backlog, max_items: int) -> Backlog:
    """Combine two backlogs whose writers never reached Redis. Items beyond `max_items` are counted as lost."""
    earlier_items = [item for _, item in earlier.entries]
    items, checkpoint = rebase_backlog(later, earlier.header.checkpoint, DuplicateFilter(earlier_items))
    header = earlier.header
    if checkpoint:
        boot_clocks = {
            boot_id: reading
            for boot_id, reading in later.header.boot_clocks.items()
            if any(item.boot_id == boot_id for item in items)
        }
        fields = {"role": "unknown", "base_stamp": None, "boot_clocks": boot_clocks | earlier.header.boot_clocks}
        header = build_continuation(later, items, checkpoint, header.checkpoint.stamp).header.model_copy(update=fields)
    outbox = Outbox(enumerate(earlier_items + items, 1))
    for _ in range(len(outbox) - max_items):
        outbox.drop_oldest()
    return Backlog(earlier.id, header, list(enumerate(outbox.take_items(), 1)))


def _get_cutoff(header: BacklogHeader, stored: StoredCheckpoint) -> float:
    """Return the time at which `stored` was written, as a Unix time of the backlog's items."""
    if stored.written_at is None:
        return -math.inf
    if is_same_clock(stored.machine_boot, header.checkpoint.machine_boot):
        return stored.written_at + header.unix_offset
    # Without a common clock, only the writer's role shows the order. One that reached Redis has been replaced since.
    return -math.inf if header.role == "unknown" else math.inf


def _remove_stored_items(backlog: Backlog, cutoff: float, duplicates: DuplicateFilter) -> list[Item]:
    items = [item for _, item in backlog.entries]
    # A backlog that began after the checkpoint has no duplicates, only repeated texts.
    if items and -math.inf < cutoff < min(map(get_receive_time, items)):
        return items
    return [
        item
        for item in items
        if (item.timestamp > cutoff if isinstance(item, VehicleStatus) else not duplicates.remove_match(item))
    ]


def _match_boots(backlog: Backlog, stored: StoredCheckpoint, *, is_stored_newer: bool) -> dict[str, _MatchedBoot]:
    """Find the backlog's boot that equals each stored component's boot. Returns them by the backlog's boot id."""
    header = backlog.header
    boots = [(item.component_id, item.boot_id) for _, item in backlog.entries]
    boots += [(component_id, component.boot_id) for component_id, component in header.checkpoint.components.items()]
    matched_boots = {}
    for component_id, base in stored.get_components_after_losses().items():
        boot_ids = list(dict.fromkeys(boot_id for component, boot_id in boots if component == component_id))
        if base.boot_id in boot_ids:
            matched_boots[base.boot_id] = _MatchedBoot(base)
            continue
        stored_reading = None
        if base.clock:
            stored_reading = BootClockReading(
                time_boot_ms=base.clock[0], received_at=base.clock[1], machine_boot=stored.machine_boot
            )
        for boot_id in boot_ids:
            reading = header.boot_clocks.get(boot_id)
            if reading is None or stored_reading is None:
                is_match = boot_id == boot_ids[0]  # a reboot is never assumed without evidence
            elif is_stored_newer:
                is_match = _is_same_boot(reading, stored_reading)
            else:
                is_match = _is_same_boot(stored_reading, reading)
            if is_match:
                matched_boots[boot_id] = _MatchedBoot(base)
                break
    return matched_boots


def _is_same_boot(earlier: BootClockReading, later: BootClockReading) -> bool:
    """If both readings are on one uptime clock, that clock overrides the order of the arguments."""
    if not is_same_clock(earlier.machine_boot, later.machine_boot):
        return later.time_boot_ms >= earlier.time_boot_ms
    earlier, later = sorted((earlier, later), key=lambda reading: reading.received_at)
    has_gone_back = later.time_boot_ms < earlier.time_boot_ms - 1000 * MAX_FRAME_AGE_S
    later_booted_at = later.received_at - later.time_boot_ms / 1000
    return not has_gone_back and later_booted_at < earlier.received_at


def _convert_checkpoint(
    checkpoint: StoredCheckpoint, stored: StoredCheckpoint, matched_boots: dict[str, _MatchedBoot]
) -> StoredCheckpoint:
    # A component that only `stored` has is kept if its times are on the same clock.
    has_same_clock = is_same_clock(stored.machine_boot, checkpoint.machine_boot)
    components = stored.get_components_after_losses() if has_same_clock else {}
    for component_id, component in checkpoint.components.items():
        if matched_boot := matched_boots.get(component.boot_id):
            components[component_id] = matched_boot.convert_component(component)
        elif component_id in stored.components:
            components[component_id] = component.model_copy(update={"rebooted": True})
        else:
            components[component_id] = component
    return checkpoint.model_copy(update={"components": components})
