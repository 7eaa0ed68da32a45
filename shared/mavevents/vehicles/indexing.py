"""Assigns each event of one boot its `index`, its time, and the count of events lost before it."""

from typing import NamedTuple

from mavevents.events import receiver
from mavevents.events.receiver import Delivered, Lost, Request
from mavevents.mavlink.messages import Event
from mavevents.vehicles.clock import BootClock


class IndexedEvent(NamedTuple):
    event: Event
    boot_id: str
    event_index: int | None  # None for an event from a second vehicle with the same system id
    occurred_at: float
    received_at: float
    recovered: bool
    lost_before: int


class BootLoss(NamedTuple):
    boot_id: str
    lost: Lost


class EventIndexer:
    """`identity` is the local (system, component). Events for other targets are skipped, unless it is None."""

    def __init__(self, boot_id: str, identity: tuple[int, int] | None) -> None:
        self._boot_id = boot_id
        self._identity = identity
        self.next_index = 0
        self.lost_after = 0  # events lost since the last delivered event
        self.last_sequence: int | None = None
        self.already_published: list[Event] = []  # under the previous boot id, before the reboot was detected

    @property
    def last_index(self) -> int | None:
        return self.next_index - 1 if self.next_index else None

    def is_target_of(self, event: Event) -> bool:
        if self._identity is None:
            return True
        system, component = self._identity
        return event.destination_system in (0, system) and event.destination_component in (0, component)

    def index_outputs(
        self, results: list[receiver.Output], clock: BootClock | None
    ) -> list[Request | IndexedEvent | BootLoss]:
        outputs: list[Request | IndexedEvent | BootLoss] = []
        for result in results:
            if isinstance(result, Lost):
                self.lost_after += result.event_count
                outputs.append(BootLoss(self._boot_id, result))
            elif isinstance(result, Request):
                outputs.append(result)
            elif self.is_target_of(result.event) and result.event not in self.already_published:
                outputs.append(self._index_event(result, clock))
        return outputs

    def _index_event(self, delivered: Delivered, clock: BootClock | None) -> IndexedEvent:
        event, received_at, recovered = delivered
        lost_before = self.lost_after
        index = self.next_index + lost_before
        self.lost_after = 0
        self.next_index = index + 1
        self.last_sequence = event.sequence
        occurred_at = min(clock.to_local_time(event.time_boot_ms), received_at) if clock else received_at
        return IndexedEvent(event, self._boot_id, index, occurred_at, received_at, recovered, lost_before)
