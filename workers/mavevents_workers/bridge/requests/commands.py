"""Sends the health worker's requests to an autopilot. This module does no I/O.

- Each kind of request is sent at most once per second, however often it arrives from Redis.
- A request without side effects is repeated until it is acknowledged, which quickly detects an unresponsive vehicle.
"""

import math
from collections.abc import Callable

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame, Packet
from mavevents.models.internal import VehicleRequest
from mavevents.vehicles.vehicle import Vehicle

_MIN_INTERVAL_S = 1.0
_MAX_ATTEMPTS = 6
# The message id and its interval in microseconds. A fall from 5 m takes a second, and must span several positions.
_STREAMS: dict[VehicleRequest, tuple[int, int]] = {
    "status": (messages.SYS_STATUS, 1_000_000),
    "landed_state": (messages.EXTENDED_SYS_STATE, 1_000_000),
    "position": (messages.GLOBAL_POSITION_INT, 250_000),
    "mission": (messages.MISSION_CURRENT, 1_000_000),
}


class CommandSender:
    """`send_request` is called with a packet, the target component id and the time."""

    def __init__(self, vehicle: Vehicle, send_request: Callable[[Packet, int, float], None]) -> None:
        self._vehicle = vehicle
        self._send_request = send_request
        self._last_sent_at: dict[VehicleRequest, float] = {}
        self._remaining_attempts: dict[VehicleRequest, int] = {}

    @property
    def deadline(self) -> float:
        return min(map(self._get_next_send_time, self._remaining_attempts), default=math.inf)

    def on_request(self, kind: VehicleRequest, now: float) -> None:
        if not self._vehicle.can_send_requests or now < self._get_next_send_time(kind):
            return
        # A report that consists of events fills half of the vehicle's event buffer.
        is_event_report = kind == "report" and not self._vehicle.tracker.autopilot.lists_checks
        self._remaining_attempts[kind] = 1 if is_event_report or kind == "modes" else _MAX_ATTEMPTS
        self.on_timer(now)

    def on_timer(self, now: float) -> None:
        due_kinds = [kind for kind in self._remaining_attempts if now >= self._get_next_send_time(kind)]
        for kind in due_kinds:
            self._last_sent_at[kind] = now
            attempts = self._remaining_attempts.pop(kind)
            if attempts > 1:
                self._remaining_attempts[kind] = attempts - 1
            if self._vehicle.is_online(now):
                for packet in self._build_packets(kind):
                    self._send_request(packet, self._vehicle.tracker.component, now)

    def on_frame(self, frame: Frame, identity: tuple[int, int] | None) -> bool:
        """Stop repeating the requests that `frame` answers, and return True if there were any.

        `identity` is the bridge's system id and component id.
        """
        if not self._remaining_attempts or frame.component != self._vehicle.tracker.component:
            return False
        answered_kinds = self._remaining_attempts.keys() & self._get_answered_kinds(frame, identity)
        for kind in answered_kinds:
            del self._remaining_attempts[kind]
        return bool(answered_kinds)

    def _get_answered_kinds(self, frame: Frame, identity: tuple[int, int] | None) -> set[VehicleRequest]:
        if frame.message_id == messages.PARAM_VALUE and self._vehicle.tracker.parameters:
            return {"parameters"}
        if frame.message_id != messages.COMMAND_ACK or identity is None:
            return set()
        ack = messages.decode_frame(frame)
        if ack.target_system not in (0, identity[0]):
            return set()
        if ack.command == messages.RUN_PREARM_CHECKS:
            return {"report"}
        # The ack does not identify the stream. If a stream is still missing, the health worker requests it again.
        return set(_STREAMS) if ack.command == messages.SET_MESSAGE_INTERVAL else set()

    def _get_next_send_time(self, kind: VehicleRequest) -> float:
        return self._last_sent_at.get(kind, -math.inf) + _MIN_INTERVAL_S

    def _build_packets(self, kind: VehicleRequest) -> list[Packet]:
        tracker = self._vehicle.tracker
        target = (self._vehicle.system, tracker.component)
        if kind == "report":
            return [messages.build_command(*target, messages.RUN_PREARM_CHECKS)]
        if kind == "modes":  # the default index, 0, requests all modes
            return [messages.build_command(*target, messages.REQUEST_MESSAGE, messages.AVAILABLE_MODES)]
        if kind == "parameters":
            return [
                messages.encode_message("param_request_read", *target, name.encode(), -1)
                for name in tracker.autopilot.parameters
            ]
        return [messages.build_command(*target, messages.SET_MESSAGE_INTERVAL, *_STREAMS[kind])]
