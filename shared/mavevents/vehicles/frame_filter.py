"""Selects the autopilot frames that carry current information, across any number of paths with any lag."""

import math
from collections.abc import Hashable

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.vehicles.admission import is_autopilot
from mavevents.vehicles.clock import MAX_FRAME_AGE_S, MAX_LAG_S, subtract_boot_times
from mavevents.vehicles.path_monitor import PathMonitor
from mavevents.vehicles.reboots import SHARED_ID_LIFETIME_S
from mavevents.vehicles.stale_frames import DuplicateFilter, StreamFilter, get_heartbeat_severity

MAX_PATHS = 16
FINGERPRINT_MESSAGE_IDS = (messages.CURRENT_EVENT_SEQUENCE, messages.GLOBAL_POSITION_INT)
_HEADING_TOLERANCE_CDEG = 1000
_ONE_TIME_MESSAGE_IDS = frozenset({messages.COMMAND_ACK, messages.MISSION_ACK, messages.MISSION_ITEM_REACHED})
# For each periodic message, the number of leading payload bytes that are compared as its value.
_VALUE_SIZE_BY_MESSAGE_ID = {
    messages.HEARTBEAT: 8,
    messages.SYS_STATUS: 12,
    messages.EXTENDED_SYS_STATE: 2,
    messages.CURRENT_MODE: 8,
    messages.MISSION_CURRENT: 6,
}


class FrameFilter:
    """Each `accept_*` method records its input, and returns whether the caller should process it."""

    def __init__(self) -> None:
        self.paths: dict[Hashable, PathMonitor] = {}
        self.shared_id_until = -math.inf  # two values have alternated for longer than lag can explain
        self.disputed_until = -math.inf  # a heartbeat or sensor masks were rejected, but may have been current
        self._streams = {message_id: StreamFilter() for message_id in _VALUE_SIZE_BY_MESSAGE_ID}
        self._announcement_stream = StreamFilter()
        self._heading_stream = StreamFilter()
        self._reference_heading = 0
        self._duplicate_filter = DuplicateFilter()
        self._newest_boot_ms: dict[int, int] = {}  # by message id
        self._last_firmware_heartbeat_at = -math.inf

    def get_path_monitor(self, path: Hashable) -> PathMonitor:
        """Return the monitor for `path`. A new path evicts the least recently active one at `MAX_PATHS`."""
        monitor = self.paths.get(path)
        if monitor is None:
            if len(self.paths) >= MAX_PATHS:
                oldest_path = min(self.paths, key=lambda candidate: self.paths[candidate].last_received_at)
                del self.paths[oldest_path]
            monitor = self.paths[path] = PathMonitor()
        return monitor

    def on_new_boot(self, now: float) -> None:
        self._newest_boot_ms.clear()
        for monitor in self.paths.values():
            monitor.on_new_boot()
        for stream in self._streams.values():
            stream.retire_current_value(now)

    def on_faster_path(self, lead_s: float) -> None:
        """A path has delivered a reading `lead_s` ahead of the clock, so all paths lag by that much more."""
        if not 0 < lead_s <= MAX_LAG_S:
            return
        for monitor in self.paths.values():
            if monitor.lag is not None:
                monitor.lag += lead_s

    def accept_heartbeat_sender(self, heartbeat: Frame, now: float) -> bool:
        """Reject a companion computer's heartbeat under the autopilot's ids. It has no specific MAV_AUTOPILOT."""
        if not is_autopilot(heartbeat):
            return False
        is_generic = not any(heartbeat.payload[5:6])
        if is_generic:
            return now - self._last_firmware_heartbeat_at > SHARED_ID_LIFETIME_S
        if self._last_firmware_heartbeat_at == -math.inf:
            self._streams[messages.HEARTBEAT] = StreamFilter()
        self._last_firmware_heartbeat_at = now
        return True

    def accept_timestamped_message(self, message_id: int, boot_ms: int) -> bool:
        """Reject a message, such as a position, that is older than the newest with the same id."""
        newest_boot_ms = self._newest_boot_ms.get(message_id)
        if newest_boot_ms is not None and -MAX_FRAME_AGE_S <= subtract_boot_times(boot_ms, newest_boot_ms) < 0:
            return False
        self._newest_boot_ms[message_id] = boot_ms
        return True

    def accept_status_frame(self, frame: Frame, path: PathMonitor, now: float, *, has_shared_id: bool) -> bool:
        """Reject a stale or duplicate status message that has no timestamp."""
        message_id = frame.message_id
        payload = frame.payload
        stream = self._streams.get(message_id)
        if stream is None:
            if message_id not in _ONE_TIME_MESSAGE_IDS:
                return True
            if path.detect_duplicate(frame, now):
                return False
            return self.accept_one_time_message((message_id, payload), path, now, has_shared_id=has_shared_id)
        value = payload[: _VALUE_SIZE_BY_MESSAGE_ID[message_id]].rstrip(b"\0")
        severity = get_heartbeat_severity(payload) if message_id == messages.HEARTBEAT else 0
        is_duplicate = path.detect_duplicate(frame, now)
        is_accepted = stream.accept_value(
            value, severity, path, now, is_duplicate=is_duplicate, has_shared_id=has_shared_id
        )
        if message_id in (messages.HEARTBEAT, messages.SYS_STATUS):
            self.shared_id_until = max(self.shared_id_until, stream.shared_id_until)
            self.disputed_until = max(
                self._streams[messages.HEARTBEAT].disputed_until, self._streams[messages.SYS_STATUS].disputed_until
            )
        return is_accepted

    def accept_one_time_message(self, content: Hashable, path: PathMonitor, now: float, *, has_shared_id: bool) -> bool:
        """Reject a message, such as a text, that another path has already delivered.

        Two vehicles may send the same content, so nothing is rejected under a shared id, unless a slow path can
        explain the apparent second vehicle.
        """
        if self._duplicate_filter.accept_message(content, path, now):
            return True
        return has_shared_id and all(monitor.peak_lag <= MAX_LAG_S for monitor in self.paths.values())

    def record_fingerprint(self, frame: Frame, path: PathMonitor, now: float) -> None:
        """Look for a second vehicle in a message of `FINGERPRINT_MESSAGE_IDS`.

        Two parked vehicles that were powered on simultaneously may differ only in event sequence number or heading.
        """
        if frame.message_id == messages.CURRENT_EVENT_SEQUENCE:
            stream = self._announcement_stream
            value = int.from_bytes(frame.payload[:2], "little")
        else:
            heading = int.from_bytes(frame.payload[26:28], "little")
            deviation = (heading - self._reference_heading + 18_000) % 36_000 - 18_000
            if abs(deviation) > _HEADING_TOLERANCE_CDEG:
                self._reference_heading = heading
            stream = self._heading_stream
            value = self._reference_heading // _HEADING_TOLERANCE_CDEG
        stream.accept_value(value, 0, path, now, is_duplicate=False, has_shared_id=False)
        self.shared_id_until = max(self.shared_id_until, stream.shared_id_until)
