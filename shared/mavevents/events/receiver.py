"""The receiving side of the events protocol. It orders the events of one boot of one component.

- From the start position on, every sequence number is either delivered once and in order, or reported as lost.
- An out-of-order event is buffered. The gap before it is requested in ranges no longer than PX4's ring buffer.
- No sequence number is requested beyond the highest that the sender has used or announced.
- The retry timeout follows the measured round-trip time, with exponential backoff while there is no reply.
- The round trip is measured from the latest request, because a late retry loses the event to the ring buffer. If the
  reply belonged to an earlier request, the duplicate reply to the retry corrects the estimate.
- A gap is reported as lost when the sender reports it as unavailable, or when it has blocked later events for
  `gap_timeout` seconds.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from mavevents.mavlink.messages import RESET_FLAG, CurrentSequence, Event, EventError

RING_SIZE = 20
MAX_BUFFERED_EVENTS = 256
GAP_TIMEOUT_S = 5.0
_INITIAL_RETRY_TIMEOUT_S = 0.25
_MIN_RETRY_TIMEOUT_S = 0.03
_MAX_RETRY_TIMEOUT_S = 8.0
_RETRIES_BEFORE_BACKOFF = 4  # an unanswered request usually means a lost frame, not congestion


class Request(NamedTuple):
    """Request the sequence numbers from `first` to `last` inclusive."""

    first: int
    last: int


class Delivered(NamedTuple):
    event: Event
    received_at: float
    recovered: bool  # it arrived after a request


class Lost(NamedTuple):
    first_sequence: int
    event_count: int
    reason: str


type Output = Request | Delivered | Lost


def get_sequence_distance(sequence: int, base: int) -> int:
    """Return how far the 16-bit `sequence` is ahead of `base`. The result is negative if it is behind."""
    return ((sequence - base + 0x8000) & 0xFFFF) - 0x8000


class _RoundTripEstimator:
    def __init__(self) -> None:
        self._mean: float | None = None
        self._deviation = 0.0

    @property
    def timeout(self) -> float:
        if self._mean is None:
            return _INITIAL_RETRY_TIMEOUT_S
        return max(_MIN_RETRY_TIMEOUT_S, 1.1 * self._mean + 2 * self._deviation)

    def add_sample(self, seconds: float) -> None:
        # The sample is capped because, during backoff, a reply may answer another client's request.
        seconds = min(seconds, max(2.0, self.timeout))
        if self._mean is None:
            self._mean = seconds
            self._deviation = seconds / 4
        else:
            self._deviation += (abs(seconds - self._mean) - self._deviation) / 4
            self._mean += (seconds - self._mean) / 4


class _RequestTimes(NamedTuple):
    first_at: float
    last_at: float


class Receiver:
    """`position` is the last sequence number delivered or lost. `pending_count` later ones are known to exist.

    Without a `position`, the first message sets the start: to `first_sequence`, the number of the sender's first
    event, if that is given; otherwise to `history_length` numbers before the message. Unavailable events in that
    history may never have existed, so they are not reported as lost.

    The `on_*` methods return the requests to send, and the events and losses in order. Call `on_timer` at `deadline`.
    Internally, a "number" is a sequence number that does not wrap.
    """

    def __init__(
        self,
        position: int | None = None,
        *,
        pending_count: int = 0,
        first_sequence: int | None = None,
        history_length: int = 0,
        gap_timeout: float = GAP_TIMEOUT_S,
    ) -> None:
        self._first_sequence = first_sequence
        self._history_length = history_length
        self._gap_timeout = gap_timeout
        self.is_started = position is not None
        self._position = position or 0
        self._highest_received = self._position
        self._highest_known = self._position + pending_count  # received or announced
        self._history_end = -math.inf  # numbers up to this one are not reported as lost
        self._accepts_event_at_position = False  # the first announcement may precede the event that it names
        self._buffered: dict[int, Delivered] = {}
        self._unavailable_range = range(0)
        self._unavailable_numbers: set[int] = set()
        self._request_times: dict[int, _RequestTimes] = {}
        self._answered_retries: dict[int, tuple[_RequestTimes, float]] = {}  # with the time of the first reply
        self._round_trip = _RoundTripEstimator()
        self._unanswered_rounds = 0
        self._last_received_at = -math.inf

    @property
    def position(self) -> int | None:
        return self._position & 0xFFFF if self.is_started else None

    @property
    def highest_sequence(self) -> int | None:
        """The highest sequence number received or announced."""
        return self._highest_known & 0xFFFF if self.is_started else None

    @property
    def pending_count(self) -> int:
        """How many sequence numbers after `position` are known to exist."""
        return self._highest_known - self._position

    @property
    def deadline(self) -> float | None:
        if not self.pending_count:
            return None
        retry_at = min((self._get_retry_time(number) for number in self._select_missing()), default=math.inf)
        return min(retry_at, self._get_gap_deadline()) if self._buffered else retry_at

    def is_new(self, sequence: int) -> bool:
        """Return whether an event with `sequence` would be accepted, rather than dropped as a duplicate."""
        if not self.is_started:
            return True
        number = self._unwrap_sequence(sequence)
        return number > self._position - self._accepts_event_at_position and number not in self._buffered

    def is_above_highest(self, sequence: int) -> bool:
        return self.is_started and self._unwrap_sequence(sequence) > self._highest_known

    def get_distance_from_received(self, sequence: int) -> int:
        """Return how far `sequence` is ahead of the highest event received. The result is negative if it is behind."""
        return get_sequence_distance(sequence, self._highest_received) if self.is_started else 1

    def on_event(self, event: Event, now: float) -> list[Output]:
        if not self.is_started:
            self._set_start_position(event.sequence, is_announcement=False)
        self._record_activity(now)
        if not self.is_new(event.sequence):
            self.on_duplicate(event.sequence, now)
            return []
        number = self._unwrap_sequence(event.sequence)
        self._position = min(self._position, number - 1)
        self._accepts_event_at_position = False
        if number == self._position + 1 and number > self._highest_known:
            self._position = self._highest_received = self._highest_known = number
            return [Delivered(event, now, False)]
        was_requested = number in self._request_times
        self._record_reply(number, now)
        self._buffered[number] = Delivered(event, now, was_requested)
        self._highest_received = max(self._highest_received, number)
        self._highest_known = max(self._highest_known, number)
        outputs = self._advance_position()
        while len(self._buffered) > MAX_BUFFERED_EVENTS:
            outputs += self._skip_first_gap("overflow")
        return outputs + self._request_missing(now)

    def on_duplicate(self, sequence: int, now: float) -> None:
        """Measure the round trip from the reply to a retry. A later duplicate answers another client's request."""
        retry = self._answered_retries.get(self._unwrap_sequence(sequence))
        if retry is None:
            return
        request_times, first_reply_at = retry
        first_round_trip = first_reply_at - request_times.first_at
        last_round_trip = now - request_times.last_at
        if last_round_trip <= first_round_trip + self._round_trip.timeout:
            self._round_trip.add_sample(min(last_round_trip, first_round_trip))

    def on_announcement(self, message: CurrentSequence, now: float) -> list[Output]:
        if not self.is_started:
            self._set_start_position(message.sequence, is_announcement=True, is_reset=bool(message.flags & RESET_FLAG))
        self._record_activity(now)
        self._highest_known = max(self._highest_known, self._unwrap_sequence(message.sequence))
        # A gap that blocks no event expires only here, where the sender is known to be alive but has not replied.
        return self._expire_gaps(now) + self._request_missing(now)

    def on_error(self, message: EventError, now: float) -> list[Output]:
        """An error describes the sender's ring buffer, so it applies regardless of its target."""
        number = self._unwrap_sequence(message.sequence)
        if not self._position < number <= self._highest_known:
            return []
        self._record_activity(now)
        self._record_reply(number, now)
        unavailable_count = get_sequence_distance(message.oldest_available, message.sequence)
        if unavailable_count > 0:
            self._mark_unavailable(range(number, min(number + unavailable_count, self._highest_known + 1)))
        elif number > self._highest_received:  # the event does not exist: the announcement came from another boot
            self._highest_known = number - 1
        return self._advance_position() + self._request_missing(now)

    def on_timer(self, now: float) -> list[Output]:
        outputs = self._expire_gaps(now) if self._buffered else []
        requests = self._request_missing(now)
        if requests:
            self._unanswered_rounds += 1
        return outputs + requests

    def reset_requests(self) -> None:
        """Treat all requests returned so far as not sent."""
        self._request_times.clear()
        self._unanswered_rounds = 0

    def withdraw_events(self, events: list[Event], highest_sequence: int | None) -> list[Event]:
        """Remove `events`, and all numbers after `highest_sequence`, because they belong to another boot.

        Return those of `events` that were still buffered.
        """
        withdrawn = [buffered.event for buffered in self._buffered.values() if buffered.event in events]
        self._buffered = {number: item for number, item in self._buffered.items() if item.event not in withdrawn}
        highest_number = self._position if highest_sequence is None else self._unwrap_sequence(highest_sequence)
        self._highest_known = max(self._position, highest_number, *self._buffered)
        return withdrawn

    def end_input(self, reason: str) -> list[Output]:
        """End the input: deliver all buffered events, and report every gap as lost with `reason`."""
        outputs: list[Output] = []
        while self.pending_count:
            outputs += self._skip_first_gap(reason)
        return outputs

    def _set_start_position(self, sequence: int, *, is_announcement: bool, is_reset: bool = False) -> None:
        self.is_started = True
        previous_number = sequence if is_announcement else sequence - 1
        sent_count = -1 if self._first_sequence is None else get_sequence_distance(sequence, self._first_sequence - 1)
        if sent_count >= 0:
            self._position = sequence - sent_count
        elif self._history_length and not is_reset:
            self._position = sequence - self._history_length
            self._history_end = sequence
        else:
            self._position = previous_number
            self._accepts_event_at_position = is_announcement
        self._highest_received = self._position
        self._highest_known = max(self._position, previous_number)

    def _unwrap_sequence(self, sequence: int) -> int:
        return self._highest_known + get_sequence_distance(sequence, self._highest_known)

    def _record_activity(self, now: float) -> None:
        if now - self._last_received_at > self._gap_timeout and not self._buffered:
            self._request_times.clear()  # the sender could not reply during the outage, so the gap timeout restarts
        self._last_received_at = now
        self._unanswered_rounds = min(self._unanswered_rounds, _RETRIES_BEFORE_BACKOFF + 2)

    def _record_reply(self, number: int, now: float) -> None:
        request_times = self._request_times.get(number)
        if request_times is None:
            return
        self._unanswered_rounds = 0
        self._round_trip.add_sample(now - request_times.last_at)
        if request_times.first_at != request_times.last_at:
            self._answered_retries[number] = (request_times, now)
            if len(self._answered_retries) > RING_SIZE:
                del self._answered_retries[next(iter(self._answered_retries))]

    def _mark_unavailable(self, numbers: range) -> None:
        """Store a short range number by number. Of the long ranges, keep the one with the most pending numbers."""

        def count_pending(candidate: range) -> int:
            return candidate.stop - max(candidate.start, self._position)

        if len(numbers) > RING_SIZE:
            self._unavailable_range = max(self._unavailable_range, numbers, key=count_pending)
        else:
            self._unavailable_numbers.update(numbers)

    def _is_unavailable(self, number: int) -> bool:
        if number in self._buffered:
            return False
        return number in self._unavailable_range or number in self._unavailable_numbers

    def _advance_position(self) -> list[Output]:
        """Deliver buffered events and skip unavailable ones, up to the first number that may still arrive."""
        outputs: list[Output] = []
        while self._position < self._highest_known:
            number = self._position + 1
            if number in self._buffered:
                outputs.append(self._buffered.pop(number))
                self._position = number
                self._history_end = -math.inf
            elif self._is_unavailable(number):
                while self._is_unavailable(number + 1) and number < self._highest_known:
                    number += 1
                outputs += self._skip_through(number, "unavailable")
            else:
                break
        position = self._position
        self._request_times = {number: times for number, times in self._request_times.items() if number > position}
        self._unavailable_numbers = {number for number in self._unavailable_numbers if number > position}
        return outputs

    def _skip_through(self, last_number: int, reason: str) -> list[Output]:
        first_number = int(max(self._position, self._history_end)) + 1
        self._position = last_number
        self._accepts_event_at_position = False
        if last_number < first_number:
            return []
        return [Lost(first_number & 0xFFFF, last_number - first_number + 1, reason)]

    def _skip_first_gap(self, reason: str) -> list[Output]:
        gap_end = min(self._buffered, default=self._highest_known + 1)
        return self._skip_through(gap_end - 1, reason) + self._advance_position()

    def _get_gap_deadline(self) -> float:
        request_times = self._request_times.get(self._position + 1)
        if request_times is None:
            return math.inf
        return request_times.first_at + max(self._gap_timeout, 4 * self._round_trip.timeout)

    def _expire_gaps(self, now: float) -> list[Output]:
        outputs: list[Output] = []
        while self.pending_count and now >= self._get_gap_deadline():
            outputs += self._skip_first_gap("timeout")
            if not self._buffered:
                break
        return outputs

    def _iter_missing_newest_first(self) -> Iterator[int]:
        for number in range(self._highest_known, self._position, -1):
            if number not in self._buffered and not self._is_unavailable(number):
                yield number

    def _select_missing(self) -> list[int]:
        """Return the numbers to request.

        These are the newest missing numbers, which the ring buffer may still contain, and the oldest, whose error
        reply covers all those in between.
        """
        if not self.pending_count:
            return []
        return sorted({self._position + 1, *islice(self._iter_missing_newest_first(), RING_SIZE)})

    def _get_retry_time(self, number: int) -> float:
        request_times = self._request_times.get(number)
        if request_times is None:
            return -math.inf
        backoff_exponent = min(max(0, self._unanswered_rounds - _RETRIES_BEFORE_BACKOFF), 16)
        return request_times.last_at + min(self._round_trip.timeout * 2**backoff_exponent, _MAX_RETRY_TIMEOUT_S)

    def _request_missing(self, now: float) -> list[Output]:
        runs: list[list[int]] = []  # of consecutive numbers
        for number in self._select_missing():
            if now < self._get_retry_time(number):
                continue
            previous_times = self._request_times.get(number)
            self._request_times[number] = _RequestTimes(previous_times.first_at if previous_times else now, now)
            if runs and runs[-1][-1] == number - 1 and len(runs[-1]) < RING_SIZE:
                runs[-1].append(number)
            else:
                runs.append([number])
        return [Request(run[0] & 0xFFFF, run[-1] & 0xFFFF) for run in runs]
