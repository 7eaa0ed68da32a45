"""The MAVLink endpoint of a simulated vehicle: its periodic messages, and the commands that configure them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar

from mavevents.events.component import build_command_ack
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame, Packet
from mavevents_workers.runtime.timing import compute_next_cycle

_TICK_PERIOD_S = 0.1
_MIN_INTERVAL_S = 0.01

# By message id. A builder returns None while the vehicle has no data for its message.
type MessageBuilders = dict[int, Callable[[], Packet | None]]


class Endpoint(ABC):
    """Appends the packets to send to `outgoing`. Call `on_timer` at `deadline`.

    `streams` has the default interval of each periodic message, in seconds. `intervals` has those of the current boot.
    """

    DEFAULT_STREAMS: ClassVar[Mapping[int, float]]

    def __init__(self, system: int, builders: MessageBuilders) -> None:
        self.system = system
        self.outgoing: list[Packet] = []
        self.streams = dict(self.DEFAULT_STREAMS)
        self._builders = builders

    def _restart_streams(self, now: float) -> None:
        self.now = now
        self.intervals = dict(self.streams)
        self._next_tick_at = now
        self._next_send_times = dict.fromkeys(self._builders, now)

    @property
    def deadline(self) -> float:
        return min([self._next_tick_at, *(self._next_send_times[message_id] for message_id in self.intervals)])

    def take_outgoing(self) -> list[Packet]:
        """Return the packets to send, and clear `outgoing`."""
        packets = self.outgoing
        self.outgoing = []
        return packets

    def on_timer(self, now: float) -> None:
        self.now = now
        if now >= self._next_tick_at:
            self._next_tick_at = compute_next_cycle(self._next_tick_at, _TICK_PERIOD_S, now)
            self._on_tick()
        for message_id, interval in self.intervals.items():
            send_at = self._next_send_times[message_id]
            if now >= send_at:
                self._next_send_times[message_id] = compute_next_cycle(send_at, interval, now)
                self._send_messages(message_id)

    def on_frame(self, frame: Frame, now: float) -> None:
        self.now = now
        if frame.message_id != messages.COMMAND_LONG:
            self._on_unhandled_frame(frame)
            return
        command = messages.decode_frame(frame)
        if not self._is_target(command.target_system, command.target_component):
            return
        ack_index = len(self.outgoing)  # the acknowledgement precedes the command's other output
        result = self._on_command(command.command, command.param1, command.param2)
        if result is None:
            self._on_unhandled_frame(frame)
        else:
            self.outgoing.insert(ack_index, build_command_ack(frame, command.command, result))

    def _is_target(self, system: int, component: int) -> bool:
        return system in (0, self.system) and component in (0, 1)

    def _on_command(self, command: int, param1: float, param2: float) -> int | None:
        """Return the MAV_RESULT, or None if this method does not handle `command`."""
        is_supported_message = param1 in self._builders
        if command == messages.SET_MESSAGE_INTERVAL:
            if not is_supported_message:
                return messages.DENIED
            self._set_interval(int(param1), param2)
            return messages.ACCEPTED
        if command == messages.REQUEST_MESSAGE and is_supported_message:
            self._send_messages(int(param1))
            return messages.ACCEPTED
        return None

    def _set_interval(self, message_id: int, interval_us: float) -> None:
        """A negative `interval_us` stops the stream, and 0 restores its default."""
        self.intervals.pop(message_id, None)
        if interval_us > 0:
            self.intervals[message_id] = max(interval_us / 1e6, _MIN_INTERVAL_S)
            self._next_send_times[message_id] = self.now
        elif interval_us == 0 and message_id in self.streams:
            self.intervals[message_id] = self.streams[message_id]

    def _send_messages(self, *message_ids: int) -> None:
        for message_id in message_ids:
            if packet := self._builders[message_id]():
                self.outgoing.append(packet)

    def _send_if_streamed(self, *message_ids: int) -> None:
        self._send_messages(*(message_id for message_id in message_ids if message_id in self.intervals))

    @abstractmethod
    def _on_tick(self) -> None:
        """Run the firmware's periodic tasks. This is called ten times a second."""

    @abstractmethod
    def _on_unhandled_frame(self, frame: Frame) -> None: ...
