"""Tracks one component across its boots. Each boot has its own id, `Receiver` and `RebootDetector`.

- After a silence, a message that could belong to either boot is deferred until the next clock reading.
- While a boot is unverified, all messages are deferred, and the newest known event is requested again for comparison.
- No event is deferred for more than 3 s. If it later proves to belong to a new boot, it moves to that boot, unless it
  was already published.
- Events from a second vehicle are emitted once each, on arrival. They have no `index`, and their gaps are not counted.
- Recent inputs are kept in a journal, so that they can be replayed on top of another bridge's checkpoint.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mavevents.events import receiver
from mavevents.events.receiver import GAP_TIMEOUT_S, MAX_BUFFERED_EVENTS, RING_SIZE, Receiver, Request
from mavevents.mavlink.messages import RESET_FLAG, CurrentSequence, Event, EventError, Frame
from mavevents.vehicles.checkpoint import Checkpoint, estimate_shift
from mavevents.vehicles.clock import MAX_FRAME_AGE_S, SILENCE_THRESHOLD_S, BootClock
from mavevents.vehicles.indexing import BootLoss, EventIndexer, IndexedEvent
from mavevents.vehicles.reboots import KnownEvents, Origin, RebootDetector

_DEFER_TIMEOUT_S = 3.0
_MAX_DEFERRED_ANNOUNCEMENTS = 4  # this many without a clock reading mean that the telemetry was switched off
_SYNC_LIFETIME_S = 10.0  # three announcement periods
_VERIFICATION_ATTEMPTS = 4
_VERIFICATION_INTERVAL_S = 0.5
_MAX_JOURNAL_LENGTH = 2048
_JOURNAL_READING_PERIOD_S = 1.0
_NEW_BOOT_ORIGINS = (Origin.REBOOT, Origin.REPLACEMENT)


class _ClockReading(NamedTuple):
    boot_ms: int
    message_id: int


class NewBoot(NamedTuple):
    is_reboot: bool  # false if a second vehicle has replaced the first


type Message = Event | CurrentSequence | EventError
type Output = Request | IndexedEvent | BootLoss | NewBoot


@dataclass(frozen=True)
class TrackerOptions:
    generate_id: Callable[[], str]
    identity: tuple[int, int] | None = None  # events for other targets are skipped; None accepts all
    backfill: bool = False  # request the sender's ring buffer on first contact
    gap_timeout: float = GAP_TIMEOUT_S


class BootTracker:
    """The `on_*` methods return requests, events, losses and boot changes in order. Call `on_timer` at `deadline`.

    The lists of messages in this class pair each message with the time at which it was received.
    """

    def __init__(self, options: TrackerOptions, now: float) -> None:
        self._options = options
        self.first_sequence: int | None = None  # of a boot's first event, if the firmware is known
        self.duplicate_count = 0
        self.is_armed = False
        self._has_telemetry = False
        self._deferred: list[tuple[Message, float]] = []
        self._recent_duplicates: deque[tuple[Event, float]] = deque(maxlen=RING_SIZE)
        self._journal: deque[tuple[Message | _ClockReading, float]] = deque(maxlen=_MAX_JOURNAL_LENGTH)
        self._last_journaled_reading_at = -math.inf
        self._start_boot(options.generate_id(), now, rebooted=False)

    def _start_boot(self, boot_id: str, now: float, *, rebooted: bool, previous_clock: BootClock | None = None) -> None:
        self.boot_id = boot_id
        self.rebooted = rebooted
        self.detector = RebootDetector(now, previous_clock)
        self.indexer = EventIndexer(boot_id, self._options.identity)
        # Events that were accepted after `_DEFER_TIMEOUT_S`, without a reading that confirmed their boot.
        self._unconfirmed: deque[tuple[Event, float]] = deque(maxlen=MAX_BUFFERED_EVENTS)
        self._highest_confirmed_sequence: int | None = None
        self._confirmed_at = now
        self._synced_at = -math.inf
        self._other_vehicle_events: deque[Event] = deque(maxlen=2 * RING_SIZE)
        self._verification_deadline: float | None = None
        self._verification_attempts_left = 0
        self._receiver = Receiver(
            first_sequence=self.first_sequence if rebooted else None,
            history_length=RING_SIZE if rebooted or self._options.backfill else 0,
            gap_timeout=self._options.gap_timeout,
        )

    @property
    def clock(self) -> BootClock | None:
        return self.detector.clock

    @property
    def sends_events(self) -> bool:
        return self._receiver.is_started

    @property
    def lost_after(self) -> int:
        return self.indexer.lost_after

    @property
    def may_have_backlog(self) -> bool:
        """Whether the sender may have events to fetch, which new events would evict from its ring buffer."""
        return self._receiver.is_started or self.rebooted or self._options.backfill

    @property
    def deadline(self) -> float | None:
        if self._verification_deadline is not None:
            return self._verification_deadline
        deadline = self._receiver.deadline
        for message, received_at in self._deferred:
            if isinstance(message, Event):
                return min(received_at + _DEFER_TIMEOUT_S, math.inf if deadline is None else deadline)
        return deadline

    def is_in_sync(self, since: float, now: float) -> bool:
        """Return whether the sender has confirmed, recently and after `since`, that no event is outstanding."""
        if self._synced_at < since or self._synced_at < now - _SYNC_LIFETIME_S:
            return False
        return not self._receiver.pending_count and not self._deferred and self._verification_deadline is None

    def on_reading(self, boot_ms: int, message_id: int, now: float) -> tuple[Origin, list[Output]]:
        if now - self._last_journaled_reading_at >= _JOURNAL_READING_PERIOD_S:
            self._last_journaled_reading_at = now
            self._journal.append((_ClockReading(boot_ms, message_id), now))
        origin = self.detector.classify_reading(boot_ms, message_id, now, is_armed=self.is_armed)
        if origin is Origin.CURRENT_BOOT:
            self._has_telemetry = True
            self._unconfirmed.clear()
            return origin, self._confirm_boot(now)
        if origin is Origin.UNVERIFIED:
            self._has_telemetry = True
            self._start_verification(now)
            return origin, self._confirm_boot(now)
        if origin not in _NEW_BOOT_ORIGINS:
            return origin, []
        outputs = self._switch_boot(origin, boot_ms, now)
        self._has_telemetry = True
        self.detector.classify_reading(boot_ms, message_id, now, is_armed=False)
        return origin, outputs + self._confirm_boot(now)

    def on_heartbeat(self, heartbeat: Frame, now: float) -> list[Output]:
        if self.detector.classify_heartbeat(heartbeat, now) is not Origin.REBOOT:
            return []
        return self._switch_boot(Origin.REBOOT, None, now) + self._confirm_boot(now)

    def on_message(self, message: Message, now: float) -> list[Output]:
        self._journal.append((message, now))
        if self._verification_deadline is not None:
            return self._on_message_during_verification(message, now)
        if isinstance(message, Event):
            origin = self._classify_event(message, now, now)
            if origin is not Origin.CURRENT_BOOT:
                return self._route_event(origin, message, now, now)
            if self.clock is None or self.clock.is_fresh(message.time_boot_ms, now):
                return self._on_fresh_event(message, now)
        # An announcement has no timestamp, so one sent after a very quick reboot looks like a gap.
        announces_gap = isinstance(message, CurrentSequence) and self._receiver.is_above_highest(message.sequence)
        if isinstance(message, CurrentSequence) and self._receiver.get_distance_from_received(message.sequence) > 0:
            self._record_announced_gap(message.sequence, now)
        is_boot_uncertain = self._deferred or announces_gap or now - self._confirmed_at > SILENCE_THRESHOLD_S
        if self._has_telemetry and is_boot_uncertain:
            return self._defer_message(message, now)
        return self._process_message(message, now, now)

    def on_timer(self, now: float) -> list[Output]:
        newest = self.detector.known_events.newest
        if self._verification_deadline is not None and newest:
            if not self._verification_attempts_left:
                return self._finish_verification(now)
            self._verification_deadline = now + _VERIFICATION_INTERVAL_S
            self._verification_attempts_left -= 1
            return [Request(newest[0], newest[0])]
        return self._release_overdue_events(now) + self._index_outputs(self._receiver.on_timer(now))

    def end_input(self, reason: str, now: float) -> list[Output]:
        """End the input: emit all pending events, and report every gap as lost with `reason`."""
        self._verification_deadline = None
        return self._confirm_boot(now + _DEFER_TIMEOUT_S) + self._index_outputs(self._receiver.end_input(reason))

    # Deferring messages until their boot is known

    def _on_fresh_event(self, event: Event, now: float) -> list[Output]:
        """`event` confirms the boot. The deferred messages are processed first, and can change its classification."""
        if self._deferred:
            return self._confirm_boot(now) + self._process_message(event, now, now)
        self._confirmed_at = now
        return self._accept_event(event, now, now)

    def _record_announced_gap(self, sequence: int, now: float) -> None:
        """A later event that predates the running clock is from a new boot, whichever boot sent the announcement."""
        clock = self.clock
        if clock and not self.detector.has_clock_stopped(now) and now >= self.detector.shared_id_until:
            self.detector.known_events.announced_gap = (sequence, min(clock.boot_ms, clock.to_boot_ms(now)))

    def _defer_message(self, message: Message, now: float) -> list[Output]:
        self._deferred.append((message, now))
        announcement_count = sum(isinstance(deferred, CurrentSequence) for deferred, _ in self._deferred)
        if len(self._deferred) <= MAX_BUFFERED_EVENTS and announcement_count < _MAX_DEFERRED_ANNOUNCEMENTS:
            return []
        self._has_telemetry = False
        return self._confirm_boot(now)

    def _confirm_boot(self, now: float) -> list[Output]:
        """Record that the current boot is running, and process the deferred messages."""
        self._confirmed_at = now
        if not self._deferred or self._verification_deadline is not None:
            return []
        deferred = self._deferred
        self._deferred = []
        return [*self._process_message(message, now, received_at) for message, received_at in deferred]

    def _release_overdue_events(self, now: float) -> list[Output]:
        """Once one deferred event is overdue, process them all. Other messages can wait, because they are repeated."""
        events = [(message, received_at) for message, received_at in self._deferred if isinstance(message, Event)]
        if all(now < received_at + _DEFER_TIMEOUT_S for _, received_at in events):
            return []
        self._deferred = [entry for entry in self._deferred if not isinstance(entry[0], Event)]
        if not self._unconfirmed:
            self._highest_confirmed_sequence = self._receiver.highest_sequence
        self._unconfirmed += [(event, time) for event, time in events if self._receiver.is_new(event.sequence)]
        return [*self._process_message(event, now, received_at) for event, received_at in events]

    # Verifying a boot by requesting its newest event again

    def _start_verification(self, now: float) -> None:
        if self.detector.known_events.newest and self._verification_deadline is None:
            self._verification_deadline = now
            self._verification_attempts_left = _VERIFICATION_ATTEMPTS

    def _on_message_during_verification(self, message: Message, now: float) -> list[Output]:
        newest = self.detector.known_events.newest
        is_reply = not isinstance(message, CurrentSequence) and newest and message.sequence == newest[0]
        self._deferred.append((message, now))
        if is_reply or len(self._deferred) > MAX_BUFFERED_EVENTS:
            return self._finish_verification(now)
        return []

    def _finish_verification(self, now: float) -> list[Output]:
        self._verification_deadline = None
        if not any(self._contradicts_boot(message) for message, _ in self._deferred):
            needs_reading = self._has_telemetry and now - self._confirmed_at > SILENCE_THRESHOLD_S
            return [] if needs_reading else self._confirm_boot(now)
        # All input since the verification started belongs to the new boot, including the clock readings.
        deferred = self._deferred
        self._deferred = []
        self.detector.clock = None
        outputs = self._switch_boot(Origin.REBOOT, None, now)
        self._deferred = [entry for entry in deferred if not isinstance(entry[0], EventError)]
        return outputs + self._confirm_boot(now)

    def _contradicts_boot(self, message: Message) -> bool:
        if isinstance(message, Event):
            return self.detector.known_events.is_contradicted_by(message)
        distance = self._receiver.get_distance_from_received(message.sequence)
        if isinstance(message, CurrentSequence):
            return distance < 0
        was_never_sent = receiver.get_sequence_distance(message.oldest_available, message.sequence) <= 0
        return was_never_sent and distance <= 0

    # Switching to a new boot

    def _switch_boot(self, origin: Origin, boot_ms: int | None, now: float) -> list[Output]:
        """End the current boot and start the next. `boot_ms` is a reading of the new boot's clock, if one is known."""
        is_reboot = origin is Origin.REBOOT
        clock = None if boot_ms is None else BootClock(boot_ms, now)
        booted_at = min(clock.to_local_time(0) - SILENCE_THRESHOLD_S / 2, now - SILENCE_THRESHOLD_S) if clock else now
        self._consume_deferred_before(booted_at)
        already_published = []
        if clock and is_reboot:
            already_published = self._reclaim_unconfirmed_events(booted_at)
            self._reclaim_duplicates(clock)
        self._recent_duplicates.clear()
        outputs = self._index_outputs(self._receiver.end_input("reboot" if is_reboot else "unavailable"))
        self._start_boot(self._options.generate_id(), now, rebooted=is_reboot, previous_clock=self.clock)
        self.detector.clock = clock
        self.indexer.already_published = already_published
        return [*outputs, NewBoot(is_reboot)]

    def _consume_deferred_before(self, booted_at: float) -> None:
        """Apply the old boot's deferred announcements and drop its errors. Events stay deferred."""
        deferred = self._deferred
        self._deferred = []
        for message, received_at in deferred:
            if isinstance(message, Event) or received_at >= booted_at:
                self._deferred.append((message, received_at))
            elif isinstance(message, CurrentSequence):
                self._receiver.on_announcement(message, received_at)

    def _reclaim_unconfirmed_events(self, booted_at: float) -> list[Event]:
        """Defer the unconfirmed events since `booted_at` for the new boot. Return those that were already published."""
        reclaimed = [(event, received_at) for event, received_at in self._unconfirmed if received_at >= booted_at]
        if not reclaimed:
            return []
        events = [event for event, _ in reclaimed]
        unpublished = self._receiver.withdraw_events(events, self._highest_confirmed_sequence)
        self._deferred[:0] = reclaimed
        return [event for event in events if event not in unpublished]

    def _reclaim_duplicates(self, new_clock: BootClock) -> None:
        """Defer the new boot's first events if they were dropped for being identical to the previous boot's."""
        self._deferred[:0] = [
            (event, received_at)
            for event, received_at in self._recent_duplicates
            if received_at >= new_clock.to_local_time(0) and event.time_boot_ms <= new_clock.boot_ms
        ]

    # Passing messages to the receiver

    def _classify_event(self, event: Event, now: float, received_at: float) -> Origin:
        is_new = self._receiver.is_new(event.sequence)
        return self.detector.classify_event(event, received_at, now, is_new=is_new, is_armed=self.is_armed)

    def _process_message(self, message: Message, now: float, received_at: float) -> list[Output]:
        if isinstance(message, Event):
            return self._route_event(self._classify_event(message, now, received_at), message, now, received_at)
        if now < self.detector.shared_id_until and self._receiver.get_distance_from_received(message.sequence):
            return []  # without a timestamp, it cannot be attributed to either vehicle
        if isinstance(message, EventError):
            return self._index_outputs(self._receiver.on_error(message, now))
        return self._process_announcement(message, now, received_at)

    def _process_announcement(self, message: CurrentSequence, now: float, received_at: float) -> list[Output]:
        outputs: list[Output] = []
        if self._receiver.get_distance_from_received(message.sequence) < 0:
            origin = self.detector.classify_sequence_regression(
                received_at, self._synced_at, has_telemetry=self._has_telemetry
            )
            if origin is Origin.LATE:
                return []
            outputs = self._switch_boot(origin, None, now)
        if not self._receiver.is_started and self._is_forced_reset(message):
            self._receiver = Receiver((message.sequence - 1) & 0xFFFF, gap_timeout=self._options.gap_timeout)
        self._synced_at = max(self._synced_at, received_at)
        outputs += self._index_outputs(self._receiver.on_announcement(message, now))
        clock = self.clock
        if clock and not self._receiver.pending_count:
            self.detector.known_events.announced = (message.sequence, min(clock.boot_ms, clock.to_boot_ms(received_at)))
        return outputs

    def _is_forced_reset(self, message: CurrentSequence) -> bool:
        """Return whether `message` is PX4's forced RESET, which names an event that is about to be sent."""
        if not message.flags & RESET_FLAG or self.rebooted or self._options.backfill:
            return False
        return self.first_sequence is not None and message.sequence != self.first_sequence - 1

    def _route_event(self, origin: Origin, event: Event, now: float, received_at: float) -> list[Output]:
        if origin is Origin.CURRENT_BOOT:
            return self._accept_event(event, now, received_at)
        if origin in _NEW_BOOT_ORIGINS:
            outputs = self._switch_boot(origin, event.time_boot_ms, now)
            return outputs + self._confirm_boot(now) + self._accept_event(event, now, received_at)
        if origin is Origin.AMBIGUOUS:
            self._deferred.append((event, received_at))
        elif origin is Origin.OTHER_VEHICLE:
            return self._accept_other_vehicle_event(event, received_at)
        return []

    def _accept_other_vehicle_event(self, event: Event, received_at: float) -> list[Output]:
        if event in self._other_vehicle_events or not self.indexer.is_target_of(event):
            return []
        self._other_vehicle_events.append(event)
        return [IndexedEvent(event, self.boot_id, None, received_at, received_at, recovered=False, lost_before=0)]

    def _accept_event(self, event: Event, now: float, received_at: float) -> list[Output]:
        if not self._receiver.is_new(event.sequence):
            self.duplicate_count += 1
            self._receiver.on_duplicate(event.sequence, received_at)
            self._recent_duplicates.append((event, received_at))
            return []
        detector = self.detector
        boot_ms = event.time_boot_ms
        if detector.clock is None:
            detector.clock = BootClock(boot_ms, received_at)
        is_fresh = detector.clock.is_fresh(boot_ms, received_at)
        if is_fresh:
            detector.clock.add_reading(boot_ms, received_at, is_telemetry=False)
        is_newest = detector.known_events.add_event(event)
        if is_newest and is_fresh:
            self._synced_at = max(self._synced_at, received_at)
        outputs = self._index_outputs(self._receiver.on_event(event, now))
        if self._receiver.position == event.sequence and not self._unconfirmed:
            detector.known_events.announced = (event.sequence, boot_ms)
        return outputs

    def _index_outputs(self, results: list[receiver.Output]) -> list[Output]:
        return [*self.indexer.index_outputs(results, self.detector.clock)]

    # Checkpoints

    def create_checkpoint(self, shift: float) -> Checkpoint:
        """Return the current state, with `shift` added to all local times."""
        clock = self.clock
        return Checkpoint(
            self.boot_id,
            self.detector.started_at + shift,
            self._synced_at + shift if self._synced_at > -math.inf else None,
            self.first_sequence,
            self.rebooted,
            self._receiver.position,
            self._receiver.pending_count,
            self.indexer.next_index,
            self.indexer.lost_after,
            self.indexer.last_sequence,
            self.detector.known_events.newest,
            self.detector.known_events.announced,
            (clock.boot_ms, clock.received_at + shift) if clock else None,
            self._has_telemetry,
        )

    def resume_from_checkpoint(self, checkpoint: Checkpoint, shift: float | None, now: float) -> list[Output]:
        """Continue from another process's `checkpoint`, and return the journaled outputs that it had not stored.

        `shift` is the checkpoint's times minus local times, or None if the two processes share no clock.
        """
        has_unobserved_gap = False
        if shift is None:
            first_received_at = self._journal[0][1] if self._journal else now
            shift = estimate_shift(checkpoint, self.clock, self._has_telemetry, first_received_at)
            has_unobserved_gap = not checkpoint.clock or checkpoint.clock[1] - shift < first_received_at
        self._restore_checkpoint(checkpoint, shift)
        if has_unobserved_gap:
            self.detector.unverified_until = now + MAX_FRAME_AGE_S
            self._start_verification(now)
        elif checkpoint.synced_at is not None:
            self._synced_at = checkpoint.synced_at - shift
        stored_until = max(self._confirmed_at, self._synced_at)
        outputs = self._replay_journal(stored_until)
        self._receiver.reset_requests()
        return [output for output in outputs if _is_unstored(output, stored_until)]

    def trim_journal(self, cutoff_time: float) -> None:
        """Drop the inputs received before `cutoff_time`, which a replay no longer needs."""
        while self._journal and self._journal[0][1] < cutoff_time:
            self._journal.popleft()

    def _restore_checkpoint(self, checkpoint: Checkpoint, shift: float) -> None:
        self.first_sequence = self.first_sequence or checkpoint.first_sequence
        self._start_boot(checkpoint.boot_id, checkpoint.started_at - shift, rebooted=checkpoint.rebooted)
        if checkpoint.position is not None:
            gap_timeout = self._options.gap_timeout
            self._receiver = Receiver(
                checkpoint.position, pending_count=checkpoint.pending_count, gap_timeout=gap_timeout
            )
        self.indexer.next_index = checkpoint.next_index
        self.indexer.lost_after = checkpoint.lost_after
        self.indexer.last_sequence = checkpoint.last_sequence
        self.detector.known_events = KnownEvents(checkpoint.newest, checkpoint.announced)
        self._has_telemetry = checkpoint.has_telemetry
        if checkpoint.clock:
            boot_ms, received_at = checkpoint.clock
            self._confirmed_at = received_at - shift
            self.detector.restore_clock(boot_ms, self._confirmed_at, has_telemetry=checkpoint.has_telemetry)
        self._deferred = []
        self._recent_duplicates.clear()

    def _replay_journal(self, stored_until: float) -> list[Output]:
        """Process the inputs after `stored_until`, and all events of this boot. The receiver drops the duplicates."""
        journal = self._journal.copy()
        duplicate_count = self.duplicate_count
        started_at = self.detector.started_at
        outputs: list[Output] = []
        for entry, received_at in journal:
            if isinstance(entry, _ClockReading):
                if received_at > stored_until:
                    _, reading_outputs = self.on_reading(entry.boot_ms, entry.message_id, received_at)
                    outputs += reading_outputs
            elif received_at > stored_until or (isinstance(entry, Event) and received_at >= started_at):
                outputs += self.on_message(entry, received_at)
        self._journal = journal
        self.duplicate_count = duplicate_count
        return outputs


def _is_unstored(output: Output, stored_until: float) -> bool:
    """A second vehicle's events bypass the receiver, so only their time shows whether a checkpoint covers them."""
    if isinstance(output, IndexedEvent) and output.event_index is None:
        return output.received_at > stored_until
    return not isinstance(output, Request)
