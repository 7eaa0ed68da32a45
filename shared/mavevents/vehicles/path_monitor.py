"""Measures whether one path delivers a vehicle's frames in order and on time, and how old a frame on it can be.

A path is a link, or one peer on a link. It is *orderly* unless it lags, or has in the last 15 s delivered a late clock
reading or a frame with a sequence number far behind. Misclassifying a path only delays a change of status.
"""

import math

from mavevents.mavlink.messages import Frame
from mavevents.vehicles.clock import MAX_DELAY_S, MAX_FRAME_AGE_S, MAX_LAG_S
from mavevents.vehicles.reboots import MAX_STARTUP_SEQUENCE, is_booting_heartbeat

_MAX_ORDERLY_LAG_S = 1.0  # the timestamps in one autopilot's messages can differ by almost this much
_MIN_REBOOT_GAP_S = 1.2  # longer than the heartbeat interval
_AGE_MARGIN_S = 2.0  # a frame may be this much later than the readings around it
_MAX_SEQUENCE_STEP = 32  # sequence numbers wrap at 256, so they give an order only between frames this close
_AVERAGING_WINDOW = 16  # frames
_MAX_BACKWARD_RATIO = 0.75  # if more steps go backward, they are really forward steps of almost 256
_MAX_RECENT_FRAMES = 256


class PathMonitor:
    def __init__(self) -> None:
        self.last_received_at = -math.inf
        self.lag: float | None = None  # of the last reading, in seconds behind the fastest path
        self.peak_lag = 0.0  # in the last minute
        self.is_frame_behind = False  # the last frame's sequence number is not newer than the newest
        self.is_frame_next = False  # the last frame's sequence number closely follows the newest
        self._peak_lag_at = -math.inf
        self._last_reading_at = -math.inf
        self._has_frequent_readings = False
        self._last_disorder_at = -math.inf
        self._had_late_frame = False
        self._last_sequence = 0
        self._newest_sequence = 0
        self._newest_sequence_at = -math.inf
        self._sample_count = 0
        self._mean_step = 0.0  # between the sequence numbers of consecutive frames
        self._mean_interval = 1.0  # between consecutive frames
        self._backward_ratio = 0.0
        self._recent_frames: dict[bytes, float] = {}  # when each was received

    def is_orderly(self, now: float) -> bool:
        if self.is_frame_behind or now - self._last_disorder_at <= MAX_LAG_S:
            return False
        return (self.lag or 0.0) <= _MAX_ORDERLY_LAG_S

    def get_max_frame_age(self, now: float) -> float:
        """Return the longest possible time since a frame arriving at `now` was sent. Lag grows by at most 1 s/s."""
        if self.lag is None:
            return MAX_LAG_S
        unmeasured_lag = MAX_LAG_S if self.is_frame_behind else 0.0
        max_lag = max(self.lag + now - self._last_reading_at, self.peak_lag, unmeasured_lag)
        return min(max_lag + _AGE_MARGIN_S, MAX_FRAME_AGE_S)

    def get_min_frame_age(self) -> float:
        """Return the shortest possible time since a frame was sent. Lag can vanish before the next reading shows it."""
        uncertainty = MAX_DELAY_S if self._has_frequent_readings else MAX_LAG_S
        return max((self.lag or 0.0) - uncertainty, 0.0)

    def on_frame(self, frame: Frame, now: float) -> None:
        """Call this for every frame from the autopilot."""
        sequence = frame.sequence
        if self._sample_count < _AVERAGING_WINDOW:
            self._sample_count += 1
        is_backward = (sequence - self._last_sequence) & 255 >= 128
        self._backward_ratio += (is_backward - self._backward_ratio) / self._sample_count
        self._last_sequence = sequence
        self.last_received_at = now
        step = (sequence - self._newest_sequence) & 255
        interval = now - self._newest_sequence_at
        is_comparable = self._is_sequence_comparable(frame, step, interval)
        self.is_frame_next = is_comparable and 0 < step <= _MAX_SEQUENCE_STEP
        # Some senders use one sequence number for all frames. A step of 0 is then not a duplicate.
        self.is_frame_behind = is_comparable and (step >= 128 or (not step and self._mean_step > 0))
        if self.is_frame_behind:
            # PX4 itself reorders frames that it sends simultaneously, so only a large step back counts as late.
            frames_behind = -step & 255
            self._had_late_frame |= frames_behind * self._mean_interval > _MAX_ORDERLY_LAG_S / 2 * self._mean_step
            return
        if self._had_late_frame and self.is_frame_next:  # otherwise the sequence has only jumped or restarted
            self._last_disorder_at = now
        self._had_late_frame = False
        if interval <= MAX_DELAY_S:  # the frames may be sampled, so the send rate is derived from the sequence numbers
            self._mean_step += (min(step, 256 - step) - self._mean_step) / self._sample_count
            self._mean_interval += (interval - self._mean_interval) / self._sample_count
        self._newest_sequence = sequence
        self._newest_sequence_at = now

    def on_new_boot(self) -> None:
        """Discard the measurements in which the restarted clock looked like lag."""
        self._newest_sequence_at = -math.inf
        self._last_disorder_at = -math.inf
        self.is_frame_behind = False
        self.peak_lag = 0.0
        self._recent_frames.clear()

    def on_reading(self, lag: float, now: float) -> None:
        if lag > MAX_FRAME_AGE_S or lag < -MAX_LAG_S:  # another vehicle's clock
            self._last_disorder_at = now
            return
        if lag > _MAX_ORDERLY_LAG_S:
            self._last_disorder_at = now
        if lag >= self.peak_lag or now - self._peak_lag_at > MAX_FRAME_AGE_S:
            self.peak_lag = max(lag, 0.0)
            self._peak_lag_at = now
        if not self.is_frame_behind:
            self._has_frequent_readings = now - self._last_reading_at <= MAX_DELAY_S
            self.lag = max(lag, 0.0)
            self._last_reading_at = now

    def detect_duplicate(self, frame: Frame, now: float) -> bool:
        """Record `frame`, and return whether it is a duplicate. On an orderly path, equal bytes are a coincidence."""
        age = now - self._recent_frames.get(frame.raw, -math.inf)
        if age <= max(self.get_max_frame_age(now), MAX_LAG_S) and self._mean_step and not self.is_orderly(now):
            return True
        self._recent_frames.pop(frame.raw, None)
        self._recent_frames[frame.raw] = now
        if len(self._recent_frames) > _MAX_RECENT_FRAMES:
            del self._recent_frames[next(iter(self._recent_frames))]
        return False

    def _is_sequence_comparable(self, frame: Frame, step: int, interval: float) -> bool:
        """Return whether the sequence number of `frame` gives its order relative to the newest frame."""
        if self._sample_count <= 2 or self._backward_ratio >= _MAX_BACKWARD_RATIO:
            return False
        if interval > _MIN_REBOOT_GAP_S and frame.sequence < MAX_STARTUP_SEQUENCE and is_booting_heartbeat(frame):
            return False
        max_interval = MAX_LAG_S if step >= 256 - _MAX_SEQUENCE_STEP else 2 * MAX_DELAY_S
        return interval <= max_interval and interval * self._mean_step <= _MAX_SEQUENCE_STEP * self._mean_interval
