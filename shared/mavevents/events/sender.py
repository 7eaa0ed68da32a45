"""The sending side of the events protocol.

- Each event gets the next sequence number and is stored in a ring buffer, which evicts the oldest event.
- The newest sequence number is announced every three seconds, with the RESET flag until the first event.
- Each requested sequence number is answered with its event, or with an error that names the oldest available one.
"""

from collections import deque

from mavevents.events.receiver import RING_SIZE
from mavevents.mavlink.messages import RESET_FLAG, CurrentSequence, Event, EventError, RequestEvent

FIRST_SEQUENCE = 65526  # as on PX4, so that the sequence number wraps early in every boot
_ANNOUNCE_PERIOD_S = 3.0
_MAX_ERRORS_PER_REQUEST = RING_SIZE  # a reversed range must not flood the link


class Sender:
    """The sender for one boot of a component. Call `on_timer` at `deadline`."""

    def __init__(self, booted_at: float, ring_size: int = RING_SIZE) -> None:
        self._booted_at = booted_at
        self._ring: deque[Event] = deque(maxlen=ring_size)
        self._sequence = FIRST_SEQUENCE - 1
        self.deadline = booted_at

    def get_time_boot_ms(self, now: float) -> int:
        return int((now - self._booted_at) * 1000) & 0xFFFFFFFF

    def create_event(self, event_id: int, log_levels: int, arguments: bytes, now: float) -> Event:
        """Return the next event, and keep it for retransmission."""
        self._sequence = (self._sequence + 1) & 0xFFFF
        event = Event(event_id, self.get_time_boot_ms(now), self._sequence, 0, 0, log_levels, arguments)
        self._ring.append(event)
        return event

    def on_timer(self, now: float) -> list[CurrentSequence]:
        if now < self.deadline:
            return []
        elapsed_periods = (now - self.deadline) // _ANNOUNCE_PERIOD_S + 1
        self.deadline += elapsed_periods * _ANNOUNCE_PERIOD_S
        return [CurrentSequence(self._sequence, 0 if self._ring else RESET_FLAG)]

    def on_request(self, request: RequestEvent, system: int, component: int) -> list[Event | EventError]:
        """Return the replies to `request`, which `system` and `component` sent."""
        requested_count = (request.last - request.first + 1) & 0xFFFF
        events_by_offset = {(event.sequence - request.first) & 0xFFFF: event for event in self._ring}
        oldest_sequence = self._ring[0].sequence if self._ring else self._sequence
        offsets = {offset for offset in events_by_offset if offset < requested_count}
        offsets.update(range(min(requested_count, _MAX_ERRORS_PER_REQUEST)))
        return [
            events_by_offset.get(offset)
            or EventError((request.first + offset) & 0xFFFF, oldest_sequence, system, component)
            for offset in sorted(offsets)
        ]
