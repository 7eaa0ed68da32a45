"""Detects the commands that a vehicle refuses, whoever has sent them.

- An acknowledgement has no parameters. They are taken from the command, if the link has shown it.
- Requests for information, the autopilot's commands to its own peripherals, and mission downloads are ignored.
- A refusal to arm is not included: `StatusTracker.refusals` counts those.
- A sender's retries are merged. A retry repeats the parameters within a second, or has a `confirmation` number.
- Each refusal is a stream entry, so their rate is limited. The `number` of the next one shows how many were skipped.
"""

import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

from mavevents.autopilots.generic import Autopilot
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.models.status import INFORMATION_COMMANDS, REFUSING_RESULTS, RefusedCommand

# The payload offset of `target_system` in each message that a vehicle receives.
_TARGET_OFFSETS = {
    messages.COMMAND_LONG: 30,
    messages.COMMAND_INT: 30,
    messages.SET_MODE: 4,
    messages.MISSION_WRITE_PARTIAL_LIST: 4,
    messages.MISSION_REQUEST_LIST: 0,
    messages.MISSION_COUNT: 2,
    messages.MISSION_CLEAR_ALL: 0,
}
COMMAND_MESSAGES = frozenset(_TARGET_OFFSETS)

_COMMAND_LONG_LAYOUT = struct.Struct("<7fH2xB")  # parameters, command, confirmation
_COMMAND_INT_LAYOUT = struct.Struct("<4f2ifH")  # parameters, command
_SET_MODE_LAYOUT = struct.Struct("<IxB")  # custom mode, base mode
_COMMAND_ACK_LAYOUT = struct.Struct("<HB5xBB")  # command, result, target system, target component
_MISSION_ACK_LAYOUT = struct.Struct("<BBBB")  # target system, target component, result, mission type
_MISSION_INVALID_SEQUENCE = 13  # ArduPilot answers a repeated item with it, and continues the upload

_COMMAND_LIFETIME_S = 10.0  # for how long an acknowledgement may refer to a command
_DOWNLOAD_LIFETIME_S = 120.0
_RETRY_WINDOW_S = 1.0
_CONFIRMATION_WINDOW_S = 5.0
_BURST_SIZE = 30
_REFUSALS_PER_S = 2.0
_MAX_ENTRIES = 64
_REFUSAL_LIFETIME_S = 5.0

type _Key = tuple[int | None, int, int]  # the command, or None for a mission transfer; the sender's two ids


class _Command(NamedTuple):
    received_at: float
    parameters: tuple[float | None, ...] = ()
    is_confirmation: bool = False


def select_targets[T](frame: Frame, vehicles: Mapping[int, T]) -> list[T]:
    """Return those of `vehicles`, which are indexed by system id, to which one of `COMMAND_MESSAGES` is addressed."""
    offset = _TARGET_OFFSETS[frame.message_id]
    target_system = frame.payload[offset] if len(frame.payload) > offset else 0
    if target_system == 0:
        return list(vehicles.values())
    return [vehicles[target_system]] if target_system in vehicles else []


class RefusalTracker:
    """`latest` is the newest refusal of the vehicle with the id `system`."""

    def __init__(self, system: int) -> None:
        self.latest: RefusedCommand | None = None
        self._system = system
        self._refusal_count = 0
        self._commands: dict[_Key, _Command] = {}
        self._downloads: dict[_Key, _Command] = {}
        self._last_refusals: dict[_Key, _Command] = {}
        self._tokens = float(_BURST_SIZE)
        self._refilled_at = -math.inf

    def get_recent_refusal(self, now: float) -> RefusedCommand | None:
        """Return `latest` for a few seconds, in case the first status that has it is dropped."""
        return self.latest if self.latest and now - self.latest.steady < _REFUSAL_LIFETIME_S else None

    def on_command(self, frame: Frame, now: float, autopilot: Autopilot) -> None:
        """Process one of `COMMAND_MESSAGES` that is addressed to this vehicle."""
        if frame.message_id == messages.MISSION_REQUEST_LIST:
            _store_entry(self._downloads, (None, frame.system, frame.component), _Command(now))
            return
        if frame.message_id not in (messages.COMMAND_LONG, messages.COMMAND_INT, messages.SET_MODE):
            self._downloads.pop((None, frame.system, frame.component), None)
            return
        command_id, command = _decode_command(frame, now, autopilot)
        if command_id not in INFORMATION_COMMANDS:
            _store_entry(self._commands, (command_id, frame.system, frame.component), command)

    def on_command_ack(self, frame: Frame, now: float, *, autopilot_component: int, is_armed: bool | None) -> None:
        command_id, result, *sender = messages.unpack_payload(_COMMAND_ACK_LAYOUT, frame.payload)
        if result not in REFUSING_RESULTS or command_id in INFORMATION_COMMANDS:
            return
        may_be_from_autopilot = frame.component != autopilot_component and not any(sender)
        if sender == [self._system, autopilot_component] or may_be_from_autopilot:
            return
        if command_id == messages.SET_MODE:  # older ArduPilot acknowledges that message with its id
            command_id = messages.DO_SET_MODE
        key, command = self._find_command((command_id, sender[0], sender[1]), now)
        is_disarming = command.parameters[0] == 0 if command.parameters else bool(is_armed)
        if command_id != messages.ARM_DISARM or is_disarming:
            self._add_refusal(key, command._replace(received_at=now), frame.component, result)

    def on_mission_ack(self, frame: Frame, now: float, autopilot: Autopilot) -> None:
        """Process a MISSION_ACK of the autopilot."""
        system, component, result, mission_type = messages.unpack_payload(_MISSION_ACK_LAYOUT, frame.payload)
        key = (None, system, component)
        download = self._downloads.get(key)
        is_download = download is not None and now - download.received_at < _DOWNLOAD_LIFETIME_S
        is_tolerated = result == _MISSION_INVALID_SEQUENCE and autopilot.tolerates_invalid_sequence
        if result == messages.ACCEPTED or is_download or is_tolerated:
            return
        self._add_refusal(key, _Command(now), frame.component, result, mission_type)

    def _find_command(self, key: _Key, now: float) -> tuple[_Key, _Command]:
        """Return the newest command that matches an acknowledgement. MAVLink 1 leaves the sender's ids 0."""
        command_id, system, component = key
        for other_key, command in reversed(self._commands.items()):
            is_same_sender = system in (0, other_key[1]) and component in (0, other_key[2])
            if other_key[0] == command_id and is_same_sender and now - command.received_at < _COMMAND_LIFETIME_S:
                return other_key, command
        return key, _Command(now)

    def _add_refusal(
        self, key: _Key, command: _Command, component: int, result: int, mission_type: int | None = None
    ) -> None:
        now = command.received_at
        previous = self._last_refusals.get(key)
        _store_entry(self._last_refusals, key, command)
        window_s = _CONFIRMATION_WINDOW_S if command.is_confirmation else _RETRY_WINDOW_S
        if previous and previous.parameters == command.parameters and now - previous.received_at <= window_s:
            return
        self._refusal_count += 1
        self._tokens = min(_BURST_SIZE, self._tokens + (now - self._refilled_at) * _REFUSALS_PER_S)
        self._refilled_at = now
        if self._tokens < 1:
            return
        self._tokens -= 1
        self.latest = RefusedCommand(
            number=self._refusal_count,
            steady=now,
            command=key[0],
            result=result,
            parameters=command.parameters,
            mission_type=mission_type,
            sender_system=key[1],
            sender_component=key[2],
            component_id=component,
        )


def _decode_command(frame: Frame, now: float, autopilot: Autopilot) -> tuple[int, _Command]:
    """Return the MAV_CMD and the command. SET_MODE is converted to the equivalent MAV_CMD_DO_SET_MODE."""
    confirmation = 0
    if frame.message_id == messages.COMMAND_LONG:
        *values, command_id, confirmation = messages.unpack_payload(_COMMAND_LONG_LAYOUT, frame.payload)
    elif frame.message_id == messages.COMMAND_INT:
        *values, command_id = messages.unpack_payload(_COMMAND_INT_LAYOUT, frame.payload)
    else:
        custom_mode, base_mode = messages.unpack_payload(_SET_MODE_LAYOUT, frame.payload)
        command_id = messages.DO_SET_MODE
        mode_values = (custom_mode >> 16 & 255, custom_mode >> 24) if autopilot.splits_custom_mode else (custom_mode, 0)
        values = [base_mode, *mode_values, 0, 0, 0, 0]
    parameters = tuple(float(value) if math.isfinite(value) else None for value in values)
    return command_id, _Command(now, parameters, is_confirmation=confirmation > 0)


def _store_entry(entries: dict[_Key, _Command], key: _Key, command: _Command) -> None:
    """Make `command` the newest entry, and evict the oldest above `_MAX_ENTRIES`."""
    entries.pop(key, None)
    entries[key] = command
    if len(entries) > _MAX_ENTRIES:
        del entries[next(iter(entries))]
