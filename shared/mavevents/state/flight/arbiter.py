"""Arbitrates between the two sources of a flag such as "armed": events or texts, and a streamed message.

- The first source to report a change wins.
- A streamed message counts when its value changes. An unchanged one overrules an event only once a message that is
  newer than the event must have arrived.
- A text has no time of its own. If the stream has reported a change whose text is still outstanding, that text is
  stale, even if the stream has changed back since.
"""

import math
from dataclasses import dataclass

from mavevents.state.changes import EventTime
from mavevents.state.durations import HEARTBEAT_DELAY_S, MAX_TEXT_DELAY_S, MIN_FAILSAFE_INTERVAL_S


@dataclass(slots=True, kw_only=True)
class SourceArbiter:
    """Its owner keeps the flag's value, and sets `changed_at` whenever that changes."""

    streamed_value: bool | None = None
    changed_at: float = -math.inf
    event_trusted_until: float = -math.inf
    # Until when the text for the last streamed change to True, and to False, is outstanding.
    true_text_due_until: float = -math.inf
    false_text_due_until: float = -math.inf

    def accept_event(self, value: bool, time: EventTime, *, is_text: bool) -> bool:
        """Record an event or a text, and return False if it is stale."""
        text_due_until = self.true_text_due_until if value else self.false_text_due_until
        self._expect_text(value, -math.inf)
        is_late_text = is_text and time.monotonic < text_due_until
        is_outdated = time.monotonic < self.changed_at - HEARTBEAT_DELAY_S  # a re-requested event can be
        if is_late_text or is_outdated:
            return False
        self.event_trusted_until = time.trusted_until
        return True

    def accept_stream(self, value: bool | None, current_value: bool | None, now: float) -> bool:
        """Record a streamed value, and return whether it replaces `current_value`."""
        if value is None:
            return False
        previous_value = self.streamed_value
        self.streamed_value = value
        if value == current_value:
            return False
        # An onboard log has the events of one instant first, and its statuses after them.
        is_same_instant = now < min(self.changed_at + MIN_FAILSAFE_INTERVAL_S, self.event_trusted_until)
        precedes_event = is_same_instant and previous_value == current_value
        if previous_value not in (None, value) and not precedes_event:
            self._expect_text(value, now + MAX_TEXT_DELAY_S)
            return True
        return now >= self.event_trusted_until

    def get_deadline(self, current_value: bool | None) -> float:
        """Return when a streamed value that contradicts `current_value` overrules it."""
        return math.inf if current_value == self.streamed_value else self.event_trusted_until

    def _expect_text(self, value: bool, until: float) -> None:
        if value:
            self.true_text_due_until = until
        else:
            self.false_text_due_until = until
