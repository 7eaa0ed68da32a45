"""Decides whether a component has rebooted. All reboot rules are in this module.

A reboot requires both an input that cannot come from the current boot, and that the current boot's clock has stopped.
While that clock is running, the same input is a late frame, or comes from a second vehicle with the same system id.

| input                                                   | clock is running | clock has stopped         |
|---------------------------------------------------------|------------------|---------------------------|
| a reading so small that its boot started during the gap | ambiguous        | reboot, unless (1)        |
| a reading up to 15 s behind                             | late             | late                      |
| a reading up to 60 s behind                             | second vehicle   | late                      |
| a reading further behind, or over 15 s ahead            | second vehicle   | reboot (2), or a jump (3) |
| an event that contradicts the known events (4)          | second vehicle   | reboot (2)                |
| an event over 60 s ahead                                | second vehicle   | a jump (3)                |
| an announced sequence number below a received one       | late, for 15 s   | late, for 15 s            |
| a "booting" heartbeat after a normal one                | ignored          | reboot                    |

1. The reading also matches a paused clock, or the extrapolated clock. The boot is then *unverified*: the newest event
   is requested again, and any contradiction is immediately a reboot. A boot is also unverified after a bridge downtime
   of unknown length.
2. If the two clocks ran concurrently, the second vehicle replaces the first without a reboot, once it is disarmed.
3. A clock that jumps ahead belongs to a fast simulation. The boot continues as unverified.
4. A known sequence number has different content, the timestamps contradict the sequence order, or an event has a
   timestamp at which it had not been sent yet.

For one minute after a reboot, an input that matches only the previous boot's clock is late. The clock of a component
that streams no readings counts as stopped.
"""

import math
import struct
from enum import Enum, auto

from mavevents.autopilots import get_autopilot
from mavevents.events.receiver import RING_SIZE, get_sequence_distance
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Event, Frame
from mavevents.models.status import BOOT
from mavevents.vehicles.clock import (
    MAX_DELAY_S,
    MAX_FRAME_AGE_S,
    MAX_LAG_S,
    SILENCE_THRESHOLD_S,
    BootClock,
    subtract_boot_times,
)

SHARED_ID_LIFETIME_S = 5.0  # how long one piece of evidence for a second vehicle is valid
MAX_STARTUP_SEQUENCE = 64  # frame sequence numbers restart at each boot, so one below this may follow a reboot
_MAX_TIMESYNC_GAP_S = 22.0  # an ArduPilot without telemetry sends TIMESYNC every 10 s, and one may be lost
_MAX_FRAME_AGE_MS = int(MAX_FRAME_AGE_S * 1000)
_DAY_S = 86_400.0
_MAX_KNOWN_EVENTS = 64
_HEARTBEAT_LAYOUT = struct.Struct("<4xBBBB")  # type, autopilot, base_mode, system_status


class Origin(Enum):
    """The boot or the vehicle that an input comes from."""

    CURRENT_BOOT = auto()
    UNVERIFIED = auto()  # the current boot, unless its events contradict that
    LATE = auto()  # a stale frame from the current or the previous boot
    AMBIGUOUS = auto()  # the next reading decides
    OTHER_VEHICLE = auto()  # a second vehicle with the same system id
    REBOOT = auto()
    REPLACEMENT = auto()  # the second vehicle, after the first has gone silent


def is_clock_regression(boot_ms: int, earlier_boot_ms: int) -> bool:
    """Return whether `boot_ms` is behind `earlier_boot_ms` by more than link latency explains.

    A much smaller value is a regression, even if the 32-bit wrap would put it more than a day ahead.
    """
    step = subtract_boot_times(boot_ms, earlier_boot_ms)
    return step < -MAX_DELAY_S or (boot_ms < earlier_boot_ms and step > _DAY_S)


def is_booting_heartbeat(frame: Frame) -> bool:
    if frame.message_id != messages.HEARTBEAT:
        return False
    vehicle_type, autopilot_id, base_mode, system_status = _unpack_heartbeat(frame)
    return get_autopilot(autopilot_id).is_booting(vehicle_type, bool(base_mode & messages.ARMED_FLAG), system_status)


def _unpack_heartbeat(frame: Frame) -> tuple[int, ...]:
    return _HEARTBEAT_LAYOUT.unpack_from(frame.payload.ljust(_HEARTBEAT_LAYOUT.size, b"\0"))


class KnownEvents:
    """The recent events of one boot. `newest` and `announced` have the same meaning as in `Checkpoint`."""

    def __init__(self, newest: tuple[int, int, int] | None = None, announced: tuple[int, int] | None = None) -> None:
        self.newest = newest
        self.announced = announced
        self.announced_gap: tuple[int, int] | None = None  # like `announced`, but received before its events
        self._first_announced = announced  # the value of `announced` at the first known event
        self._by_sequence = {newest[0]: newest[1:]} if newest else {}  # the id and the boot time

    def __contains__(self, event: Event) -> bool:
        return self._by_sequence.get(event.sequence) == (event.id, event.time_boot_ms)

    def add_event(self, event: Event) -> bool:
        """Record `event`, and return whether it is the newest."""
        self._by_sequence[event.sequence] = (event.id, event.time_boot_ms)
        if len(self._by_sequence) > _MAX_KNOWN_EVENTS:
            del self._by_sequence[next(iter(self._by_sequence))]
        if self.newest is None:
            self._first_announced = self.announced or (event.sequence, event.time_boot_ms)
        is_newest = self.newest is None or get_sequence_distance(event.sequence, self.newest[0]) > 0
        if is_newest:
            self.newest = (event.sequence, event.id, event.time_boot_ms)
        if self.announced_gap and get_sequence_distance(event.sequence, self.announced_gap[0]) > 0:
            self.announced_gap = None
        return is_newest

    def is_contradicted_by(self, event: Event) -> bool:
        """Return whether `event` cannot belong to the same boot as the known events."""
        if event.sequence in self._by_sequence:
            return event not in self
        boot_ms = event.time_boot_ms
        for announced in (self.announced, self.announced_gap):
            if announced and _predates_announcement(event, announced):
                return True
        if self.newest is None:
            return False
        newest_sequence, _, newest_ms = self.newest
        if get_sequence_distance(event.sequence, newest_sequence) > 0:
            return is_clock_regression(boot_ms, newest_ms)
        # The sequence number is unknown. The next known event and the first announcement bound its time.
        if subtract_boot_times(boot_ms, self._find_next_event_time(event.sequence, default=newest_ms)) > MAX_DELAY_S:
            return True
        if self._first_announced is None:
            return False
        has_clock_wrapped = is_clock_regression(newest_ms, self._first_announced[1])
        return not has_clock_wrapped and _predates_announcement(event, self._first_announced)

    def _find_next_event_time(self, sequence: int, default: int) -> int:
        """Return the boot time of the first known event within `RING_SIZE` after `sequence`, or `default`."""
        for offset in range(1, RING_SIZE + 1):
            if known := self._by_sequence.get((sequence + offset) & 0xFFFF):
                return known[1]
        return default


def _predates_announcement(event: Event, announced: tuple[int, int]) -> bool:
    """Return whether `event` has a timestamp at which, according to `announced`, it had not been sent yet."""
    sequence, boot_ms = announced
    return get_sequence_distance(event.sequence, sequence) > 0 and is_clock_regression(event.time_boot_ms, boot_ms)


class RebootDetector:
    """The evidence about one boot. Each `classify_*` method records an input and returns its `Origin`."""

    def __init__(self, started_at: float, previous_clock: BootClock | None = None) -> None:
        self.started_at = started_at
        self.clock: BootClock | None = None
        self.other_clock: BootClock | None = None  # possibly a second vehicle's
        self.known_events = KnownEvents()
        self.shared_id_until = -math.inf
        self.unverified_until = -math.inf
        self.ambiguous_until = -math.inf
        self._previous_clock = previous_clock
        self._other_clock_lifetime = SHARED_ID_LIFETIME_S
        self._clock_message_ids: set[int] = set()  # the messages that have carried this boot's readings
        self._last_reading_at = -math.inf
        self._last_telemetry_at = -math.inf  # the last reading from a message other than TIMESYNC
        self._has_finished_booting = False
        self._heartbeat_sequence = 0
        self._heartbeat_sequence_step = 0  # between the last two heartbeats

    def restore_clock(self, boot_ms: int, received_at: float, *, has_telemetry: bool) -> None:
        self.clock = BootClock(boot_ms, received_at)
        if has_telemetry:
            self._last_reading_at = received_at
            self._last_telemetry_at = received_at

    def on_silence(self) -> None:
        """After a gap in all frames, the clock counts as stopped without waiting for the next TIMESYNC."""
        self._last_telemetry_at = self._last_reading_at

    def has_clock_stopped(self, now: float) -> bool:
        return self.clock is None or now - self.clock.received_at > self._max_reading_gap

    def classify_reading(self, boot_ms: int, message_id: int, now: float, *, is_armed: bool) -> Origin:
        if self._previous_clock:
            self._expire_previous_clock(now)
            if self._is_from_previous_boot(boot_ms, now):
                return Origin.LATE
        clock = self.clock
        if clock is None:
            self.clock = BootClock(boot_ms, now)
            return self._accept_reading(boot_ms, message_id, now, Origin.CURRENT_BOOT)
        is_too_far_ahead = clock.get_lag(boot_ms, now) < -MAX_LAG_S and self._clock_message_ids
        is_continuous = not is_too_far_ahead and not is_clock_regression(boot_ms, clock.boot_ms)
        gap = now - (max(clock.received_at, self._last_reading_at) if is_continuous else clock.received_at)
        has_stopped = gap > self._max_reading_gap
        started_in_gap = boot_ms / 1000 <= gap + MAX_DELAY_S
        if started_in_gap and has_stopped:
            if clock.is_on_time(boot_ms, now) or clock.is_next_reading(boot_ms):
                return self._accept_reading(boot_ms, message_id, now, Origin.UNVERIFIED)
            return Origin.REBOOT
        if is_continuous:
            return self._accept_reading(boot_ms, message_id, now, Origin.CURRENT_BOOT)
        if has_stopped:
            return self._classify_jump_after_stop(clock, boot_ms, message_id, now, is_armed=is_armed)
        return self._classify_jump_while_running(clock, boot_ms, message_id, now, started_in_gap=started_in_gap)

    def classify_event(self, event: Event, received_at: float, now: float, *, is_new: bool, is_armed: bool) -> Origin:
        """`is_new` is true if the receiver does not have the event's sequence number yet."""
        if self._previous_clock:
            self._expire_previous_clock(received_at)
            if self._is_from_previous_boot(event.time_boot_ms, received_at):
                return Origin.LATE
        if self.known_events.is_contradicted_by(event):
            return self._classify_foreign_event(received_at, now, is_armed=is_armed)
        if self.other_clock and self._matches_only_other_clock(event, received_at, is_new=is_new):
            return self._classify_foreign_event(received_at, now, is_armed=is_armed)
        clock = self.clock
        if clock and event.time_boot_ms - clock.boot_ms > _MAX_FRAME_AGE_MS:  # a cheap test that rarely passes
            is_running = self._clock_message_ids and not self.has_clock_stopped(now)
            if is_running and clock.get_lag(event.time_boot_ms, received_at) < -MAX_FRAME_AGE_S:
                return self._classify_foreign_event(received_at, now, is_armed=is_armed)
        return Origin.CURRENT_BOOT

    def classify_sequence_regression(self, received_at: float, synced_at: float, *, has_telemetry: bool) -> Origin:
        """Classify an announced sequence number below a received one. The two last agreed at `synced_at`."""
        is_clock_reliable = has_telemetry and received_at >= self.unverified_until
        max_lag = MAX_LAG_S if is_clock_reliable else MAX_DELAY_S
        if received_at - synced_at <= max_lag or received_at < self.shared_id_until:
            return Origin.LATE
        return Origin.REBOOT

    def classify_heartbeat(self, heartbeat: Frame, now: float) -> Origin:
        """Some firmware boots in a state other than BOOT. That is a reboot only if the frame sequence also restarts."""
        sequence = heartbeat.sequence
        previous_step = self._heartbeat_sequence_step
        step = (sequence - self._heartbeat_sequence) & 255
        self._heartbeat_sequence = sequence
        self._heartbeat_sequence_step = step
        if not is_booting_heartbeat(heartbeat):
            self._has_finished_booting = True
            return Origin.CURRENT_BOOT
        is_clock_running = self.clock is not None and now - self.clock.received_at < SILENCE_THRESHOLD_S
        if is_clock_running or not self._has_finished_booting:
            return Origin.CURRENT_BOOT
        *_, system_status = _unpack_heartbeat(heartbeat)
        has_sequence_restarted = sequence < MAX_STARTUP_SEQUENCE and abs(step - previous_step) > previous_step / 2
        return Origin.REBOOT if system_status == BOOT or has_sequence_restarted else Origin.CURRENT_BOOT

    @property
    def _max_reading_gap(self) -> float:
        """The longest interval between two readings of a running clock."""
        has_telemetry = self._last_reading_at <= self._last_telemetry_at + SILENCE_THRESHOLD_S
        return SILENCE_THRESHOLD_S if has_telemetry else _MAX_TIMESYNC_GAP_S

    @property
    def _had_concurrent_clock(self) -> bool:
        return self.clock is not None and self.shared_id_until > self.clock.received_at

    def _classify_jump_after_stop(
        self, clock: BootClock, boot_ms: int, message_id: int, now: float, *, is_armed: bool
    ) -> Origin:
        lag = clock.get_lag(boot_ms, now)
        if 0 < lag <= MAX_FRAME_AGE_S:
            return Origin.LATE
        if boot_ms > clock.boot_ms and lag < 0 and not self._had_concurrent_clock:
            return self._accept_reading(boot_ms, message_id, now, Origin.UNVERIFIED)
        if not is_armed:
            return self._classify_successor(now)
        return self._record_other_clock(boot_ms, message_id, now)

    def _classify_jump_while_running(
        self, clock: BootClock, boot_ms: int, message_id: int, now: float, *, started_in_gap: bool
    ) -> Origin:
        if started_in_gap:
            self.ambiguous_until = now + SILENCE_THRESHOLD_S
        if 0 < clock.get_lag(boot_ms, now) <= MAX_LAG_S:
            return Origin.AMBIGUOUS if started_in_gap else Origin.LATE
        if message_id not in self._clock_message_ids and not started_in_gap:
            return Origin.LATE  # this message may use a different epoch than the others
        return self._record_other_clock(boot_ms, message_id, now)

    def _classify_foreign_event(self, received_at: float, now: float, *, is_armed: bool) -> Origin:
        """Classify an event that does not belong to the current boot."""
        if self.clock is None or self._last_reading_at == -math.inf or received_at < self.unverified_until:
            return Origin.REBOOT
        if not self.has_clock_stopped(now):
            is_concurrent = self.clock.received_at > received_at or now < self.shared_id_until
            origin = Origin.OTHER_VEHICLE if is_concurrent else Origin.AMBIGUOUS
        elif is_armed and self._had_concurrent_clock:
            origin = Origin.OTHER_VEHICLE
        else:
            origin = self._classify_successor(now)
        if origin is Origin.OTHER_VEHICLE:
            self.shared_id_until = max(self.shared_id_until, now + SHARED_ID_LIFETIME_S)
        return origin

    def _classify_successor(self, now: float) -> Origin:
        """Classify an input that does not belong to the current boot, whose clock has stopped."""
        if not self._had_concurrent_clock:
            return Origin.REBOOT
        if self.clock and now - self.clock.received_at > SHARED_ID_LIFETIME_S:
            return Origin.REPLACEMENT
        return Origin.OTHER_VEHICLE

    def _accept_reading(self, boot_ms: int, message_id: int, now: float, origin: Origin) -> Origin:
        clock = self.clock
        other_clock = self.other_clock
        assert clock is not None
        if origin is Origin.UNVERIFIED:
            self.other_clock = None
            self.unverified_until = now + MAX_FRAME_AGE_S
        elif other_clock and other_clock.received_at >= clock.received_at:
            has_advanced = subtract_boot_times(boot_ms, clock.boot_ms) > 0
            if has_advanced and not other_clock.is_on_time(boot_ms, now):
                self.shared_id_until = max(self.shared_id_until, now + self._other_clock_lifetime)
        clock.add_reading(boot_ms, now, is_telemetry=True)
        self._clock_message_ids.add(message_id)
        self._last_reading_at = now
        if message_id != messages.TIMESYNC:
            self._last_telemetry_at = now
        return origin

    def _record_other_clock(self, boot_ms: int, message_id: int, now: float) -> Origin:
        self.other_clock = BootClock(boot_ms, now)
        self.ambiguous_until = now + SILENCE_THRESHOLD_S
        self._other_clock_lifetime = _MAX_TIMESYNC_GAP_S if message_id == messages.TIMESYNC else SHARED_ID_LIFETIME_S
        return Origin.OTHER_VEHICLE

    def _matches_only_other_clock(self, event: Event, received_at: float, *, is_new: bool) -> bool:
        boot_ms = event.time_boot_ms
        if self.clock is None or self.other_clock is None or event in self.known_events:
            return False
        if not self.other_clock.is_on_time(boot_ms, received_at) or self.clock.is_on_time(boot_ms, received_at):
            return False
        may_be_from_slow_link = is_new and self.clock.get_lag(boot_ms, received_at) > 0
        return not may_be_from_slow_link

    def _expire_previous_clock(self, now: float) -> None:
        if now - self.started_at > MAX_FRAME_AGE_S:
            self._previous_clock = None

    def _is_from_previous_boot(self, boot_ms: int, now: float) -> bool:
        previous_clock = self._previous_clock
        if previous_clock is None:
            return False
        boot_age = now - self.started_at
        is_ahead = self.clock is None or self.clock.get_lag(boot_ms, now) < -MAX_DELAY_S
        if is_ahead and not self._clock_message_ids:  # the clock was set from an event, which may have been an old one
            exceeds_uptime = boot_ms / 1000 > boot_age + MAX_LAG_S
            is_ahead = exceeds_uptime and not is_clock_regression(previous_clock.boot_ms, boot_ms)
        return is_ahead and boot_age - SILENCE_THRESHOLD_S <= previous_clock.get_lag(boot_ms, now) <= MAX_FRAME_AGE_S
