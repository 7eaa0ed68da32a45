"""Maps a component's boot clock to local time. A "reading" is a `time_boot_ms` value received from the component."""

MAX_DELAY_S = 3.0  # the latency of a working link
MAX_LAG_S = 15.0  # the latency of a slow link; a larger lag suggests a second vehicle
MAX_FRAME_AGE_S = 60.0  # no frame is delayed for longer
SILENCE_THRESHOLD_S = 1.5  # longer than the heartbeat interval
_MAX_FRESH_LAG_S = 1.0
_MIN_READING_INTERVAL_S = 0.25
_MAX_READING_INTERVAL_S = 1.5
_READING_INTERVAL_DECAY = 0.9
_MAX_DRIFT = 0.05  # simulators run up to this fraction slower than real time


def subtract_boot_times(later_ms: int, earlier_ms: int) -> float:
    """Return the difference of two 32-bit boot times in seconds, allowing for the wrap after 49.7 days."""
    return (((later_ms - earlier_ms + 0x80000000) & 0xFFFFFFFF) - 0x80000000) / 1000


class BootClock:
    """`boot_ms` is the newest reading, and `received_at` is the local time of its arrival."""

    def __init__(self, boot_ms: int, received_at: float) -> None:
        self.boot_ms = boot_ms
        self.received_at = received_at
        self.booted_at = received_at - boot_ms / 1000  # estimated from the first reading, and never updated
        self._excess_delay = 0.0  # the newest reading's latency minus the lowest recent latency
        self._reading_interval = -1.0  # between telemetry readings; negative until measured

    def get_lag(self, boot_ms: int, now: float) -> float:
        """Return the seconds since the clock showed `boot_ms`. The result is negative if that is in the future."""
        return now - self.received_at - subtract_boot_times(boot_ms, self.boot_ms)

    def is_on_time(self, boot_ms: int, now: float) -> bool:
        return abs(self.get_lag(boot_ms, now)) <= MAX_DELAY_S

    def is_fresh(self, boot_ms: int, now: float) -> bool:
        """Return whether `boot_ms` is recent, or ahead as in a fast simulation. A jump across the wrap is not ahead."""
        lag = self.get_lag(boot_ms, now)
        return lag <= _MAX_FRESH_LAG_S and (lag >= -MAX_DELAY_S or boot_ms >= self.boot_ms)

    def is_next_reading(self, boot_ms: int) -> bool:
        """Return whether `boot_ms` directly follows the newest reading, as after a paused simulation or link."""
        if self._reading_interval < 0:
            return False
        max_step = max(_MIN_READING_INTERVAL_S, 1.2 * self._reading_interval)
        return -0.05 <= subtract_boot_times(boot_ms, self.boot_ms) <= max_step

    def to_local_time(self, boot_ms: int) -> float:
        return self.received_at - self._excess_delay + subtract_boot_times(boot_ms, self.boot_ms)

    def to_boot_ms(self, now: float) -> int:
        return (self.boot_ms + int((now - self.received_at) * 1000)) & 0xFFFFFFFF

    def add_reading(self, boot_ms: int, now: float, *, is_telemetry: bool) -> None:
        """Advance the clock. A reading that is not the newest is ignored."""
        step = subtract_boot_times(boot_ms, self.boot_ms)
        if step <= 0:
            return
        excess_delay = self._excess_delay + (now - self.received_at) * (1 - _MAX_DRIFT) - step
        self._excess_delay = excess_delay if 0 < excess_delay < MAX_DELAY_S else 0.0
        self.boot_ms = boot_ms
        self.received_at = now
        if is_telemetry:
            # The readings are sampled unevenly, so a long interval decays slowly.
            interval = max(step, _READING_INTERVAL_DECAY * self._reading_interval)
            self._reading_interval = min(interval, _MAX_READING_INTERVAL_S)
