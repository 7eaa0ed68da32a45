"""Builds `RawEvent` payloads from the events and texts of one vehicle."""

from collections.abc import Callable

from mavevents.mavlink.statustext import Text
from mavevents.models.base import construct_unvalidated
from mavevents.models.events import RawEvent
from mavevents.models.levels import LEVEL_BY_NIBBLE
from mavevents.vehicles.boots import BootTracker
from mavevents.vehicles.indexing import IndexedEvent

_DEBUG_SEVERITY = 7  # the highest MAV_SEVERITY


class RawEventBuilder:
    def __init__(self, system: int, drone_id: str, generate_id: Callable[[], str], is_replay: bool) -> None:
        self._system = system
        self._drone_id = drone_id
        self._generate_id = generate_id
        self._is_replay = is_replay
        self._pending_reboot_flags: dict[int, bool] = {}  # by component

    def on_new_boot(self, component: int, *, is_reboot: bool) -> None:
        """Set `rebooted` in the next event or text of `component`."""
        self._pending_reboot_flags[component] = is_reboot

    def build_event(self, component: int, indexed_event: IndexedEvent, unix_offset: float) -> RawEvent:
        event, boot_id, index, occurred_at, received_at, recovered, lost_before = indexed_event
        fields = {
            "uid": self._generate_id() if index is None else f"{boot_id}-{index}",
            "drone_id": self._drone_id,
            "system_id": self._system,
            "component_id": component,
            "boot_id": boot_id,
            "sequence": event.sequence,
            "index": index,
            "id": event.id,
            "level": LEVEL_BY_NIBBLE[event.log_levels & 15],
            "internal_level": LEVEL_BY_NIBBLE[event.log_levels >> 4],
            "data": event.arguments.rstrip(b"\0").hex(),
            "text": None,
            "time_boot_ms": event.time_boot_ms,
            "timestamp": occurred_at + unix_offset,
            "received_at": received_at + unix_offset,
            "recovered": recovered,
            "lost_before": lost_before,
            "rebooted": self._pending_reboot_flags.pop(component, False),
            "replay": self._is_replay,
        }
        return construct_unvalidated(RawEvent, fields)

    def build_text_event(self, component: int, source: BootTracker, text: Text, unix_offset: float) -> RawEvent:
        level = LEVEL_BY_NIBBLE[min(text.severity, _DEBUG_SEVERITY)]
        return RawEvent(
            uid=self._generate_id(),
            drone_id=self._drone_id,
            system_id=self._system,
            component_id=component,
            boot_id=source.boot_id,
            sequence=None,
            id=0,
            level=level,
            internal_level=level,
            data="",
            text=text.text,
            time_boot_ms=source.clock.to_boot_ms(text.received_at) if source.clock else 0,
            timestamp=text.received_at + unix_offset,
            received_at=text.received_at + unix_offset,
            rebooted=self._pending_reboot_flags.pop(component, False),
            replay=self._is_replay,
        )
