"""Reads the batteries, GPS receivers, home, identity and command results of a ULog. Some release lacks each field."""

import heapq
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from mavevents.logs.onboard_readings import (
    READINGS_PERIOD_US,
    CommandResult,
    GpsUpdate,
    ReadingsUpdate,
    is_refusal,
    round_reading,
)
from mavevents.logs.track import is_valid_position
from mavevents.logs.ulog.status import Topic
from mavevents.models.vehicle import (
    FIX_BY_TYPE,
    Battery,
    BatteryState,
    Firmware,
    GpsReceiver,
    Home,
    decode_battery_faults,
)

COMMAND_TOPICS = ("vehicle_command", "vehicle_command_ack")
# The raw topics have one instance for each receiver. The others have only the receiver in use.
_GPS_TOPICS = ("sensor_gps", "sensor_gnss", "vehicle_gps_position", "vehicle_gnss")
_STATE_BY_WARNING: dict[int, BatteryState] = {
    0: "ok",
    1: "low",
    2: "critical",
    3: "emergency",
    4: "failed",
    6: "unhealthy",
    7: "charging",
}
_CELL_FIELDS = tuple(f"voltage_cell_v[{index}]" for index in range(14))
_PARAMETER_FIELDS = tuple(f"param{number}" for number in range(1, 8))
_CELL_STEP_V = 0.01  # a lower cell voltage than this step is sampled at once
_MAX_ACK_DELAY_US = 5_000_000
_GIT_HASH_LENGTH = 10  # as in AUTOPILOT_VERSION

type TopicInstances = Mapping[str, Sequence[Topic]]  # by name, in the order of `multi_id`
type _Row = dict[str, Any]


def parse_identity(info: Mapping[str, Any]) -> tuple[Firmware | None, str | None]:
    """Return the firmware and the hardware id from the information messages."""
    release = info.get("ver_sw_release")
    firmware = None
    if isinstance(release, int) and release:
        commit = _parse_hex(info.get("ver_sw"))
        firmware = Firmware.from_packed_version(release, commit and commit[:_GIT_HASH_LENGTH])
    return firmware, _parse_hex(info.get("sys_uuid"))


def iter_updates(instances: TopicInstances, autopilot: tuple[int, int]) -> Iterator[ReadingsUpdate]:
    """Yield all updates in time order. `autopilot` is its system id and component id."""
    gps_topics = next((instances[name] for name in _GPS_TOPICS if name in instances), ())
    return heapq.merge(
        *(_iter_batteries(*instance) for instance in enumerate(instances.get("battery_status", ()))),
        *(_iter_receivers(*instance) for instance in enumerate(gps_topics)),
        *map(_iter_homes, instances.get("home_position", ())[:1]),
        _iter_command_results(instances, autopilot),
        key=itemgetter(0),
    )


def _parse_hex(value: object) -> str | None:
    is_valid = isinstance(value, str) and re.fullmatch("[0-9a-fA-F]{1,64}", value) and value.strip("0")
    return str(value).lower() if is_valid else None


def _iter_sampled_rows(topic: Topic, *key_columns: Any) -> Iterator[tuple[int, _Row]]:
    """Yield the first row of each period, the last row, and each row in which one of `key_columns` changes."""
    is_selected = np.zeros(len(topic["timestamp"]), bool)
    is_selected[:1] = True
    is_selected[-1:] = True
    for column in (topic["timestamp"] // READINGS_PERIOD_US, *key_columns):
        if column is not None:
            is_selected[1:] |= column[1:] != column[:-1]
    return _iter_rows(topic, is_selected)


def _iter_rows(topic: Topic, selection: Any) -> Iterator[tuple[int, _Row]]:
    for values in zip(*(column[selection].tolist() for column in topic.values()), strict=True):
        row = dict(zip(topic, values, strict=True))
        yield int(row["timestamp"]), row


def _iter_batteries(instance: int, topic: Topic) -> Iterator[ReadingsUpdate]:
    key_columns = [topic.get(name) for name in ("warning", "faults", "connected")]
    if cell_columns := [topic[name] for name in _CELL_FIELDS if name in topic]:
        cells = np.stack(cell_columns)
        key_columns.append(np.where(cells > 0, cells, np.finfo(np.float32).max / 1e3).min(axis=0) // _CELL_STEP_V)
    has_connected = False
    for time_us, row in _iter_sampled_rows(topic, *key_columns):
        battery_id = int(row["id"]) - 1 if 1 <= row.get("id", 0) <= 255 else instance
        if row.get("connected", True):
            has_connected = True
            yield time_us, _build_battery(battery_id, row)
        elif has_connected:  # a board publishes an instance for each power port, also for an unused one
            yield time_us, Battery(id=battery_id)


def _build_battery(battery_id: int, row: _Row) -> Battery:
    cells = [round_reading(row[name], 3) or 0.0 for name in _CELL_FIELDS if name in row]
    while cells and cells[-1] <= 0:
        cells.pop()
    fraction = row.get("remaining", -1)
    current = round_reading(row.get("current_a"), 2)
    faults = row.get("faults", 0)
    return Battery(
        id=battery_id,
        percent=round(fraction * 100) if 0 <= fraction <= 1 else None,
        voltage=round_reading(row.get("voltage_v"), 3) or None,
        current=None if current == -1 else current,
        temperature=round_reading(row.get("temperature"), 2),
        state=_STATE_BY_WARNING.get(row.get("warning", -1)),
        cells=tuple(cells) if len(cells) > 1 else (),
        faults=decode_battery_faults(faults, is_px4=True) if isinstance(faults, int) else (),
    )


def _iter_receivers(instance: int, topic: Topic) -> Iterator[ReadingsUpdate]:
    if "fix_type" not in topic:
        return
    for time_us, row in _iter_sampled_rows(topic, topic["fix_type"]):
        satellites = row.get("satellites_used")
        receiver = GpsReceiver(
            fix=FIX_BY_TYPE.get(row["fix_type"]),
            satellites=satellites if isinstance(satellites, int) and satellites != 255 else None,
            hdop=round_reading(row.get("hdop"), 2) or None,
        )
        yield time_us, GpsUpdate(instance, receiver)


def _iter_homes(topic: Topic) -> Iterator[ReadingsUpdate]:
    if not topic.keys() >= {"lat", "lon", "alt"}:
        return
    for time_us, row in _iter_sampled_rows(topic, topic.get("valid_hpos")):
        if row.get("valid_hpos", True) and is_valid_position((row["lat"], row["lon"], row["alt"])):
            yield time_us, Home(lat=round(row["lat"], 7), lon=round(row["lon"], 7), alt_m=round(row["alt"], 3))


def _iter_command_results(instances: TopicInstances, autopilot: tuple[int, int]) -> Iterator[ReadingsUpdate]:
    """Yield the autopilot's refusals of outside commands. An acknowledgement `from_external` is a peripheral's."""
    commands: dict[tuple[Any, ...], list[tuple[int, _Row]]] = defaultdict(list)  # by command and sender
    for topic in instances.get("vehicle_command", ())[:1]:
        for time_us, row in _iter_rows(topic, slice(None)):
            commands[row.get("command"), row.get("source_system"), row.get("source_component")].append((time_us, row))
    for topic in instances.get("vehicle_command_ack", ())[:1]:
        for time_us, ack in _iter_rows(topic, slice(None)):
            key = (ack.get("command"), ack.get("target_system", 0), ack.get("target_component", 0))
            if not all(isinstance(value, int) for value in key) or not is_refusal(ack["command"], ack.get("result", 0)):
                continue
            command = _find_command(commands.get(key, []), time_us)
            is_internal = key[1:] == autopilot or not command.get("from_external", True)
            if not is_internal and not ack.get("from_external"):
                parameters = tuple(command[name] for name in _PARAMETER_FIELDS if name in command)
                is_retry = bool(command.get("confirmation"))
                yield time_us, CommandResult(ack["command"], int(ack["result"]), parameters, key[1:], is_retry)


def _find_command(commands: list[tuple[int, _Row]], ack_us: int) -> _Row:
    index = bisect_right(commands, ack_us, key=itemgetter(0)) - 1
    return commands[index][1] if index >= 0 and ack_us - commands[index][0] <= _MAX_ACK_DELAY_US else {}
