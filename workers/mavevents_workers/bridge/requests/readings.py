"""Requests the readings that a link does not stream. This module does no I/O.

- A stream is requested only after it has been missing for a while, because the request replaces the rate that another
  client has set. The requested rate is 1 Hz.
- The home position is requested only while there is a GPS fix, since the vehicle has none before that.
- While a message stays missing, the retry delay doubles. So a vehicle without a battery monitor or a GPS receiver
  soon gets only one request every five minutes.
"""

from dataclasses import dataclass

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Packet
from mavevents.vehicles.vehicle import Vehicle

_STREAM_INTERVAL_US = 1_000_000
_INITIAL_RETRY_DELAY_S = 2.0
_MAX_RETRY_DELAY_S = 300.0
# How long a message must be missing before the first request. PX4 streams batteries and home at 0.5 Hz.
_INITIAL_DELAYS_S = {
    messages.AUTOPILOT_VERSION: 2.0,  # lets the metadata query finish first
    messages.HOME_POSITION: 3.0,
    messages.BATTERY_STATUS: 3.0,
    messages.GPS_RAW_INT: 3.0,
    messages.MISSION_CURRENT: 3.0,
}
# The messages to stream, if one is missing. A link without the first receiver lacks the second too.
_STREAMS = {
    messages.BATTERY_STATUS: (messages.BATTERY_STATUS,),
    messages.GPS_RAW_INT: (messages.GPS_RAW_INT, messages.GPS2_RAW),
    messages.MISSION_CURRENT: (messages.MISSION_CURRENT,),
}


@dataclass(slots=True)
class _Backoff:
    due_at: float
    retry_delay_s: float = _INITIAL_RETRY_DELAY_S


class ReadingsRequester:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self._backoffs: dict[int, _Backoff] = {}  # by the id of a missing message
        self._connection: tuple[str, float] | None = None  # the boot id, and when the vehicle came online

    def take_due_messages(self, now: float) -> list[int]:
        """Return the ids of the messages to request now, and record them as requested. Call it once per second."""
        vehicle = self._vehicle
        source = vehicle.sources.get(vehicle.tracker.component)
        has_heartbeat = vehicle.is_online(now) and vehicle.tracker.armed is not None
        if source is None or not has_heartbeat or not vehicle.can_send_requests or vehicle.has_shared_id(now):
            return []
        if self._connection != (source.boot_id, vehicle.online_since):
            self._connection = (source.boot_id, vehicle.online_since)
            self._backoffs = {}
        self._backoffs = {
            message_id: self._backoffs.get(message_id) or _Backoff(now + _INITIAL_DELAYS_S[message_id])
            for message_id in self._list_missing_messages(now)
        }
        due_ids = []
        for message_id, backoff in self._backoffs.items():
            if now >= backoff.due_at:
                due_ids.append(message_id)
                backoff.due_at = now + backoff.retry_delay_s
                backoff.retry_delay_s = min(2 * backoff.retry_delay_s, _MAX_RETRY_DELAY_S)
        return due_ids

    def build_packets(self, message_id: int) -> list[Packet]:
        target = (self._vehicle.system, self._vehicle.tracker.component)
        if not is_streamed(message_id):
            return [messages.build_command(*target, messages.REQUEST_MESSAGE, message_id)]
        return [
            messages.build_command(*target, messages.SET_MESSAGE_INTERVAL, stream_id, _STREAM_INTERVAL_US)
            for stream_id in _STREAMS[message_id]
        ]

    def _list_missing_messages(self, now: float) -> list[int]:
        readings = self._vehicle.tracker.readings
        is_missing = {
            messages.AUTOPILOT_VERSION: not readings.has_version,
            messages.HOME_POSITION: not readings.is_home_current and readings.has_gps_fix,
            messages.BATTERY_STATUS: not readings.has_battery_status,
            messages.GPS_RAW_INT: not readings.has_gps,
            messages.MISSION_CURRENT: not readings.has_mission_current(now),
        }
        return [message_id for message_id in is_missing if is_missing[message_id]]


def is_streamed(message_id: int) -> bool:
    """Return whether the message is requested as a stream. The others are requested once, with REQUEST_MESSAGE."""
    return message_id in _STREAMS
