"""Decides which systems on a link are vehicles. Ground stations, radios and onboard controllers have system ids too."""

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame

_DEFAULT_GCS_SYSTEM = 255
_DEFAULT_GCS_COMPONENT = 190
_REPORT_MESSAGE_IDS = frozenset(
    {messages.EVENT, messages.CURRENT_EVENT_SEQUENCE, messages.HIGH_LATENCY2, messages.STATUSTEXT}
)
# MAV_TYPE of an antenna tracker, a ground station, an onboard controller, and the payloads from gimbal to radio.
_NON_VEHICLE_TYPES = frozenset({5, 6, 18, 26, 27, 30, 31, 32, 33, 34, 36, 37, 38, 39, 40, 41, 42, 44, 48, 49})


def is_autopilot(heartbeat: Frame) -> bool:
    """Return whether `heartbeat` identifies its sender as the autopilot of a vehicle."""
    vehicle_type, autopilot = heartbeat.payload.ljust(6, b"\0")[4:6]
    return heartbeat.component != 0 and autopilot != messages.NO_AUTOPILOT and vehicle_type not in _NON_VEHICLE_TYPES


def is_from_event_source(frame: Frame) -> bool:
    """Return whether `frame` shows that its sender is an autopilot, or sends events or texts."""
    if frame.message_id == messages.HEARTBEAT:
        return is_autopilot(frame)
    return frame.message_id in _REPORT_MESSAGE_IDS


class VehicleDetector:
    def __init__(self) -> None:
        self._non_vehicle_senders: set[tuple[int, int]] = set()

    def detect_vehicle(self, frame: Frame) -> bool:
        """Process a frame from a system that is not tracked yet, and return whether that system is a vehicle."""
        sender = (frame.system, frame.component)
        if frame.message_id == messages.HEARTBEAT and not is_autopilot(frame):
            self._non_vehicle_senders.add(sender)
        if frame.message_id == messages.STATUSTEXT:
            has_gcs_address = frame.system == _DEFAULT_GCS_SYSTEM or frame.component == _DEFAULT_GCS_COMPONENT
            if has_gcs_address or sender in self._non_vehicle_senders:
                return False
        # System 0 is reserved for broadcasts, but older Betaflight versions send as that. Only a heartbeat proves it.
        if frame.system == 0 and frame.message_id != messages.HEARTBEAT:
            return False
        return is_from_event_source(frame)
