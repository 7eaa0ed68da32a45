"""Adds readings and refused commands to the statuses of an onboard log, by the rules of a live link.

- A new battery state, battery fault, fix, or arming state renews the snapshot of the readings at once. Changed numbers
  renew it every few seconds. The lowest cell voltage since the arming is kept exactly.
- A refusal to arm, a refused request for information, and a sender's retries are no refused commands.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import NamedTuple

from mavevents.logs.onboard import LogEntry, StatusFields
from mavevents.models.status import INFORMATION_COMMANDS, REFUSING_RESULTS, RefusedCommand
from mavevents.models.vehicle import Battery, Firmware, GpsReceiver, Home, Readings

READINGS_PERIOD_US = 4_000_000
NO_MISSION_STATE = 1  # MISSION_STATE_NO_MISSION
_MAX_INSTANCE_COUNT = 16  # of batteries, and of receivers
_RETRY_WINDOW_US = 1_200_000
_NUMBERED_RETRY_WINDOW_US = 6_000_000
_ARM_DISARM_COMMAND = 400


class GpsUpdate(NamedTuple):
    instance: int
    receiver: GpsReceiver


class CommandResult(NamedTuple):
    command: int
    result: int
    parameters: tuple[float, ...]  # empty if the command was not logged
    sender: tuple[int, int]  # system id and component id
    is_retry: bool = False  # by its `confirmation`


type ReadingsUpdate = tuple[int, Battery | GpsUpdate | Home | CommandResult]  # with the time in microseconds


def is_refusal(command: int, result: int) -> bool:
    return result in REFUSING_RESULTS and command not in INFORMATION_COMMANDS


def round_reading(value: float | None, digits: int) -> float | None:
    """Return None for NaN and infinity."""
    return round(value, digits) if value is not None and math.isfinite(value) else None


class ReadingsMerger:
    """With `reports_lowest_battery`, `battery_percent` is that of the lowest of several batteries, as on PX4."""

    def __init__(self, firmware: Firmware | None, uid: str | None, *, reports_lowest_battery: bool) -> None:
        self._reports_lowest_battery = reports_lowest_battery
        self._batteries: dict[int, Battery] = {}
        self._receivers: dict[int, GpsReceiver] = {}
        self._home: Home | None = None
        self._snapshot = Readings(firmware=firmware, uid=uid)
        self._snapshot_us = 0
        self._is_armed = False
        self._min_cell_voltage: float | None = None
        self._refusal: RefusedCommand | None = None

    def merge_entries(
        self, initial_fields: StatusFields, entries: Iterable[LogEntry], updates: Iterable[ReadingsUpdate]
    ) -> Iterator[LogEntry]:
        """Yield `entries` with the added status fields, and an entry for each of `updates` that needs a status."""
        fields = initial_fields
        time_us = 0
        for time_us, entry in heapq.merge(entries, updates, key=itemgetter(0)):
            if isinstance(entry, dict):
                self._on_fields(time_us, entry)
                fields = entry
            elif not isinstance(entry, Battery | GpsUpdate | Home | CommandResult):
                yield time_us, entry
                continue
            elif not self._apply_update(time_us, entry):
                continue
            yield time_us, fields | self._get_status_fields()
        if self._renew_snapshot(time_us) or self._min_cell_voltage is not None:
            yield time_us, fields | self._get_status_fields()

    def _get_status_fields(self) -> StatusFields:
        snapshot = self._snapshot
        fields = {"readings": snapshot, "min_cell_voltage": self._min_cell_voltage, "refused_command": self._refusal}
        if self._reports_lowest_battery and len(snapshot.batteries) > 1 and (battery := snapshot.lowest_battery):
            return fields | {"battery_percent": battery.percent}
        return fields

    def _on_fields(self, time_us: int, current: StatusFields) -> None:
        is_armed = bool(current.get("armed"))
        if is_armed and not self._is_armed:
            self._min_cell_voltage = min([*battery.cells for battery in self._batteries.values()], default=None)
        if is_armed != self._is_armed:
            self._renew_snapshot(time_us)
        self._is_armed = is_armed
        item_count = _get_mission_item_count(current)
        if item_count != self._snapshot.mission_item_count:
            self._snapshot = self._snapshot.model_copy(update={"mission_item_count": item_count})

    def _apply_update(self, time_us: int, update: Battery | GpsUpdate | Home | CommandResult) -> bool:
        """Return whether a status is due."""
        match update:
            case CommandResult():
                return self._on_command_result(time_us, update)
            case Battery():
                is_significant = self._on_battery(update)
            case GpsUpdate(instance, receiver):
                previous = self._receivers.get(instance)
                is_significant = previous is None or previous.fix != receiver.fix
                if instance < _MAX_INSTANCE_COUNT:
                    self._receivers[instance] = receiver
            case Home():
                is_significant = self._home is None
                self._home = update
        is_due = is_significant or abs(time_us - self._snapshot_us) >= READINGS_PERIOD_US
        return is_due and self._renew_snapshot(time_us)

    def _on_battery(self, battery: Battery) -> bool:
        previous = self._batteries.get(battery.id)
        if previous is None and len(self._batteries) == _MAX_INSTANCE_COUNT:
            return False
        self._batteries[battery.id] = battery
        if self._is_armed and battery.cells:
            lowest_v = min(battery.cells)
            self._min_cell_voltage = (
                lowest_v if self._min_cell_voltage is None else min(lowest_v, self._min_cell_voltage)
            )
        return previous is None or (previous.state, previous.faults) != (battery.state, battery.faults)

    def _renew_snapshot(self, time_us: int) -> bool:
        """Return whether it has changed."""
        self._snapshot_us = time_us
        batteries = tuple(battery for _, battery in sorted(self._batteries.items()))
        receivers = tuple(receiver for _, receiver in sorted(self._receivers.items()))
        snapshot = self._snapshot
        if (batteries, receivers, self._home) == (snapshot.batteries, snapshot.gps, snapshot.home):
            return False
        self._snapshot = snapshot.model_copy(update={"batteries": batteries, "gps": receivers, "home": self._home})
        return True

    def _on_command_result(self, time_us: int, result: CommandResult) -> bool:
        parameters = tuple(value if math.isfinite(value) else None for value in result.parameters)
        is_disarming = parameters[0] == 0 if parameters else self._is_armed
        if result.command == _ARM_DISARM_COMMAND and not is_disarming:
            return False
        previous = self._refusal
        if previous and (previous.sender_system, previous.sender_component) == result.sender:
            is_recent = time_us - previous.steady * 1e6 <= (
                _NUMBERED_RETRY_WINDOW_US if result.is_retry else _RETRY_WINDOW_US
            )
            if is_recent and (previous.command, previous.parameters) == (result.command, parameters):
                return False
        self._refusal = RefusedCommand(
            number=previous.number + 1 if previous else 1,
            steady=time_us / 1e6,
            command=result.command,
            result=result.result,
            parameters=parameters,
            sender_system=result.sender[0] & 0xFF,
            sender_component=result.sender[1] & 0xFF,
        )
        return True


def _get_mission_item_count(fields: StatusFields) -> int | None:
    has_no_mission = fields.get("mission_state") == NO_MISSION_STATE
    return 0 if has_no_mission else fields.get("items")
