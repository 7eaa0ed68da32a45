"""Decides when the recorder starts a new file. This module does no I/O.

- A file ends shortly after the last armed vehicle disarms, so it contains a flight and its pre-arm checks.
- Otherwise it ends after `MAX_FILE_DURATION_S`. That period restarts at the file's first arming, so that a short
  flight is never split.
- A file without a flight also ends when the wall clock is set.
"""

from mavevents.mavlink.messages import ARMED_FLAG, Frame
from mavevents.vehicles.admission import is_autopilot

MAX_FILE_DURATION_S = 3600.0

# Includes the texts that follow a disarm. A delayed "disarmed" heartbeat is corrected within this time.
_DISARM_DELAY_S = 3.0
_ARMED_TIMEOUT_S = 30.0  # an armed vehicle without heartbeats for this long does not keep the file open
_TYPE_ANTENNA_TRACKER = 5  # its heartbeat has the armed flag


class RotationSchedule:
    """`rotate_at` is the monotonic time at which the current file ends."""

    def __init__(self, now: float) -> None:
        self._last_armed_at: dict[int, float] = {}  # by system id, if its last heartbeat had the armed flag
        self.on_new_file(now)

    def on_new_file(self, now: float) -> None:
        self._expires_at = now + MAX_FILE_DURATION_S
        self.rotate_at = self._expires_at
        self._has_flight = self._is_any_armed(now)

    def on_heartbeat(self, frame: Frame, now: float) -> None:
        vehicle_type, _, base_mode = frame.payload.ljust(7, b"\0")[4:7]
        if not is_autopilot(frame) or vehicle_type == _TYPE_ANTENNA_TRACKER:
            return
        if base_mode & ARMED_FLAG:
            if not self._has_flight:
                self._has_flight = True
                self._expires_at = now + MAX_FILE_DURATION_S
            self._last_armed_at[frame.system] = now
            self.rotate_at = self._expires_at
        elif frame.system in self._last_armed_at:
            del self._last_armed_at[frame.system]
            if not self._is_any_armed(now):
                self.rotate_at = min(self.rotate_at, now + _DISARM_DELAY_S)

    def on_clock_set(self, now: float) -> None:
        if not self._has_flight:
            self.rotate_at = min(self.rotate_at, now)

    def _is_any_armed(self, now: float) -> bool:
        return any(now - armed_at < _ARMED_TIMEOUT_S for armed_at in self._last_armed_at.values())
