"""Assigns a monotonic time to each frame of a recording. Adding `unix_offset` to it gives the time to display."""

import math
from typing import IO, NamedTuple

from mavevents.logs.recording import MIN_UNIX_TIME_S, read_range
from mavevents.logs.tlog.frame_finder import FrameFinder
from mavevents.logs.tlog.timestamps import TIMESTAMP_BYTES, parse_timestamp, recover_timestamp
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader
from mavevents.mavlink.messages import Frame
from mavevents.vehicles.admission import is_autopilot
from mavevents.vehicles.clock import MAX_DELAY_S, subtract_boot_times
from mavevents.vehicles.vehicle import CLOCK_MESSAGES

_SYSTEM_TIME = 2
_AUTOPILOT_COMPONENT = 1
_MAX_UNIX_TIME_S = 10 * MIN_UNIX_TIME_S
_MAX_BACKWARD_STEP_S = 1  # timestamps of several links may be out of order by this much
_MAX_JITTER_S = 1.5  # between a vehicle's clock and the recorder's
_MAX_READING_DISTANCE_S = 5.0  # only readings this close to a jump are used to classify it
_MIN_SEQUENCE_JUMP_S = 30.0  # frame sequence numbers are used only to classify a jump at least this long
# The bytes that are examined on each side of a jump.
_CLOCK_WINDOW_BYTES = 1 << 14
_SEQUENCE_WINDOW_BYTES = 1 << 10


class _ClockReading(NamedTuple):
    recorder_time: float
    boot_ms: int


def _get_boot_ms(frame: Frame) -> int:
    return int.from_bytes(frame.payload[CLOCK_MESSAGES[frame.message_id]], "little")


class RecorderClock:
    """The clock of a tlog. Its timestamps are from the recorder's wall clock, which may be set during the recording.

    A backward jump means that the clock was set, or that two logs were concatenated. A forward jump is a link outage,
    unless a vehicle continues without a gap: in its clock or, if it streams none, in its frame sequence numbers.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self.unix_offset = 0.0
        self._file = file
        self._finder = FrameFinder(CLOCK_MESSAGES)
        self._now = -math.inf

    def on_frame(self, file_offset: int, timestamp_us: int | None, frame: Frame) -> float:
        """Advance the clock to the frame that starts at `file_offset`, and return its time."""
        if timestamp_us is not None:
            frame_time = timestamp_us / 1e6 - self.unix_offset
            if -_MAX_BACKWARD_STEP_S <= frame_time - self._now < MAX_DELAY_S:
                if frame_time > self._now:
                    self._now = frame_time
                return self._now
        return self._on_discontinuity(file_offset, frame)

    def _on_discontinuity(self, file_offset: int, frame: Frame) -> float:
        has_started = self._now > -math.inf
        previous_us = round((self._now + self.unix_offset) * 1e6) if has_started else None
        timestamp_us = recover_timestamp(self._file, file_offset, file_offset + len(frame.raw), previous_us)
        if timestamp_us is None:
            return max(self._now, 0.0)
        frame_time = timestamp_us / 1e6 - self.unix_offset
        step = frame_time - self._now
        is_backward_jump = step < -_MAX_BACKWARD_STEP_S
        is_forward_jump = has_started and step >= MAX_DELAY_S
        if is_backward_jump or (is_forward_jump and self._was_clock_set(file_offset, timestamp_us / 1e6, step)):
            self.unix_offset += step
        elif step > 0:
            self._now = frame_time
        return self._now

    def _was_clock_set(self, file_offset: int, time_after: float, step: float) -> bool:
        """Classify a forward jump by `step` seconds to the recorder time `time_after`."""
        time_before = time_after - step
        # Skipped messages may lie between the jump and this frame.
        record_offset = file_offset - TIMESTAMP_BYTES
        readings_before = self._find_readings(file_offset - _CLOCK_WINDOW_BYTES, record_offset, time_before)
        readings_after = self._find_readings(record_offset, file_offset + _CLOCK_WINDOW_BYTES, time_after)
        senders = readings_before.keys() & readings_after.keys()
        if not senders:
            return step >= _MIN_SEQUENCE_JUMP_S and self._is_sequence_contiguous(file_offset, time_before, time_after)
        for sender in senders:
            last_before = readings_before[sender][-1]
            first_after = readings_after[sender][0]
            last_after = readings_after[sender][-1]
            vehicle_gap = subtract_boot_times(first_after.boot_ms, last_before.boot_ms)
            recorder_gap = time_before - last_before.recorder_time + max(first_after.recorder_time - time_after, 0)
            # A stalled link also continues without a gap, but then delivers its backlog faster than real time.
            vehicle_duration = subtract_boot_times(last_after.boot_ms, first_after.boot_ms)
            recorder_duration = max(last_after.recorder_time - first_after.recorder_time, 0)
            if abs(vehicle_gap - recorder_gap) < _MAX_JITTER_S and vehicle_duration - recorder_duration < step / 2:
                return True
        return False

    def _find_readings(self, start: int, end: int, jump_time: float) -> dict[tuple[int, int], list[_ClockReading]]:
        """Return the clock readings near `jump_time` between two file offsets, by system id and component id."""
        readings: dict[tuple[int, int], list[_ClockReading]] = {}
        for _, timestamp_us, frame, _ in self._finder.find_frames([read_range(self._file, start, end)]):
            if not timestamp_us or abs(timestamp_us / 1e6 - jump_time) > _MAX_READING_DISTANCE_S:
                continue
            if boot_ms := _get_boot_ms(frame):
                sender = (frame.system, frame.component)
                readings.setdefault(sender, []).append(_ClockReading(timestamp_us / 1e6, boot_ms))
        return readings

    def _is_sequence_contiguous(self, file_offset: int, time_before: float, time_after: float) -> bool:
        """Only autopilots count, because a ground station's own sequence has no gap during an outage either."""
        window = read_range(self._file, file_offset - _SEQUENCE_WINDOW_BYTES, file_offset + _SEQUENCE_WINDOW_BYTES)
        last_sequences: dict[int, int] = {}  # before the jump, by system id
        for frame in FrameReader(prefix_size=TIMESTAMP_BYTES).feed(window):
            timestamp_us = parse_timestamp(frame.prefix)
            if frame.component != _AUTOPILOT_COMPONENT or not timestamp_us:
                continue
            if abs(timestamp_us / 1e6 - time_before) < _MIN_SEQUENCE_JUMP_S / 2:
                last_sequences[frame.system] = frame.sequence
            elif abs(timestamp_us / 1e6 - time_after) < _MIN_SEQUENCE_JUMP_S / 2 and frame.system in last_sequences:
                return frame.sequence == last_sequences[frame.system] + 1
        return False


class VehicleClock:
    """The clock of a raw capture, which has no timestamps. It follows the clocks that the autopilots stream.

    For an autopilot that streams none, each heartbeat counts as one second. The time to display is that of the first
    autopilot: its Unix time if it sends one, and otherwise the time since its boot.
    """

    def __init__(self) -> None:
        self.unix_offset = 0.0
        self._now = 0.0
        # All by system id.
        self._boot_times: dict[int, float] = {}
        self._heartbeat_times: dict[int, float] = {}  # removed by each clock reading
        self._autopilot_components: dict[int, int] = {}

    def on_frame(self, file_offset: int, timestamp_us: int | None, frame: Frame) -> float:
        """Advance the clock to `frame`, and return its time. The signature is that of `RecorderClock.on_frame`."""
        if frame.message_id == messages.HEARTBEAT and is_autopilot(frame):
            self._on_heartbeat(frame)
        elif frame.message_id in CLOCK_MESSAGES:
            self._on_clock_message(frame)
        return self._now

    def _on_heartbeat(self, frame: Frame) -> None:
        if frame.component == self._autopilot_components.setdefault(frame.system, frame.component):
            self._now = max(self._now, self._heartbeat_times.get(frame.system, -math.inf) + 1)
            self._heartbeat_times[frame.system] = self._now

    def _on_clock_message(self, frame: Frame) -> None:
        system_id = frame.system
        uptime = _get_boot_ms(frame) / 1000
        if not uptime or frame.component != self._autopilot_components.get(system_id, _AUTOPILOT_COMPONENT):
            return
        is_first_system = system_id == next(iter(self._boot_times), system_id)
        self._heartbeat_times.pop(system_id, None)
        is_new_boot = self._boot_times.get(system_id, -math.inf) + uptime < self._now - MAX_DELAY_S
        if is_new_boot:
            self._boot_times[system_id] = self._now - uptime
            if is_first_system and self.unix_offset < MIN_UNIX_TIME_S:
                self.unix_offset = uptime - self._now
        self._now = max(self._now, self._boot_times[system_id] + uptime)
        if is_first_system and frame.message_id == _SYSTEM_TIME:
            unix_offset = int.from_bytes(frame.payload[:8], "little") / 1e6 - self._now
            if MIN_UNIX_TIME_S < unix_offset < _MAX_UNIX_TIME_S and abs(unix_offset - self.unix_offset) > MAX_DELAY_S:
                self.unix_offset = unix_offset
