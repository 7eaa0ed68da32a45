"""Collects the batteries, GPS receivers, home, identity and command results of a DataFlash log.

A DataFlash log has no battery faults and no charge state, only whether the monitor is healthy. Its texts report a low
or a critical battery.
"""

import re
from typing import Any

from mavevents.logs.limits import RecordCounter
from mavevents.logs.onboard_readings import (
    READINGS_PERIOD_US,
    CommandResult,
    GpsUpdate,
    ReadingsUpdate,
    is_refusal,
    round_reading,
)
from mavevents.logs.track import is_valid_position
from mavevents.models.vehicle import FIX_BY_TYPE, Battery, BatteryState, Firmware, GpsReceiver, Home

_CELL_COLUMNS = tuple(f"V{number}" for number in range(1, 15))
_PARAMETER_COLUMNS = ("P1", "P2", "P3", "P4", "X", "Y", "Z")
COLUMNS_BY_RECORD = {
    "BAT": ("Inst", "Instance", "RemPct", "Volt", "Curr", "Temp", "H"),
    "BCL": ("Instance", *_CELL_COLUMNS),
    "BCL2": ("Instance", *_CELL_COLUMNS),
    "GPS": ("I", "Status", "NSats", "HDop"),
    "ORGN": ("Type", "Lat", "Lng", "Alt"),
    "MAVC": ("SS", "SC", "Cmd", "Res", *_PARAMETER_COLUMNS),
    "MSG": ("Message",),
    "VER": ("FWS",),
}
_STATE_BY_HEALTH: dict[int | None, BatteryState] = {0: "unhealthy", 1: "ok"}
_HOME_TYPE = 1  # of ORGN; 0 is the estimator's origin
_BANNER = re.compile(r"(?:Ardu|APM:|Antenna|Blimp)\w* V(\d+\.\d+\.\d+)(?:-(dev|alpha|beta|rc))?\S*(?: \((\w+)\))?")
_BOARD_ID = re.compile(r"\S+ +([0-9A-F]{8}) ([0-9A-F]{8}) ([0-9A-F]{8})")
_UID_BYTES = 18


class ReadingsCollector:
    def __init__(self, counter: RecordCounter) -> None:
        self.updates: list[ReadingsUpdate] = []
        self.firmware: Firmware | None = None
        self.uid: str | None = None
        self._counter = counter
        self._cells_mv: dict[int, dict[str, int]] = {}  # by battery instance and column
        self._sampled_keys: dict[tuple[str, int], tuple[Any, ...]] = {}  # by record name and instance

    def on_record(self, time_us: int, name: str, fields: dict[str, Any]) -> None:
        """A record whose columns are missing or of the wrong type raises `KeyError`, `TypeError` or `ValueError`."""
        match name:
            case "GPS" if "Status" in fields:
                self._on_gps(time_us, fields)
            case "BAT":
                self._on_battery(time_us, fields)
            case "BCL" | "BCL2":
                cells_mv = self._cells_mv.setdefault(int(fields.get("Instance", 0)) & 0xFF, {})
                cells_mv |= {column: int(fields[column]) for column in _CELL_COLUMNS if column in fields}
            case "ORGN" if fields["Type"] == _HOME_TYPE:
                self._on_home(time_us, fields)
            case "MAVC" if is_refusal(fields["Cmd"], fields["Res"]):
                parameters = tuple(float(fields[column]) for column in _PARAMETER_COLUMNS)
                sender = (int(fields.get("SS", 0)), int(fields.get("SC", 0)))
                self._add_update((time_us, CommandResult(int(fields["Cmd"]), int(fields["Res"]), parameters, sender)))
            case "MSG" | "VER" if not (self.firmware and self.uid):
                self._on_text(str(fields.get("Message", fields.get("FWS"))))

    def _add_update(self, update: ReadingsUpdate) -> None:
        self._counter.add()
        self.updates.append(update)

    def _take_sample(self, time_us: int, name: str, instance: int, *key_values: Any) -> bool:
        """Return True for the first record of each period, and whenever one of `key_values` changes."""
        key = (time_us // READINGS_PERIOD_US, *key_values)
        if self._sampled_keys.get((name, instance)) == key:
            return False
        self._sampled_keys[name, instance] = key
        return True

    def _on_gps(self, time_us: int, fields: dict[str, Any]) -> None:
        instance = int(fields.get("I", 0)) & 0xFF
        if self._take_sample(time_us, "GPS", instance, fields["Status"]):
            hdop = round_reading(fields.get("HDop"), 2) or None
            receiver = GpsReceiver(fix=FIX_BY_TYPE.get(fields["Status"]), satellites=fields.get("NSats"), hdop=hdop)
            self._add_update((time_us, GpsUpdate(instance, receiver)))

    def _on_battery(self, time_us: int, fields: dict[str, Any]) -> None:
        instance = int(fields.get("Inst", fields.get("Instance", 0))) & 0xFF
        # The logger adds 1 mV to each cell, so that an unused one is 0.
        cells = tuple((value - 1) / 1000 for value in self._cells_mv.get(instance, {}).values() if value)
        if not self._take_sample(time_us, "BAT", instance, fields.get("H"), min(cells, default=None)):
            return
        percent = fields.get("RemPct", -1)
        battery = Battery(
            id=instance,
            percent=int(percent) if 0 <= percent <= 100 else None,
            voltage=round_reading(fields.get("Volt"), 3) or None,
            current=round_reading(fields.get("Curr"), 2),
            temperature=round_reading(fields.get("Temp"), 2) or None,  # 0 without a sensor
            state=_STATE_BY_HEALTH.get(fields.get("H")),
            cells=cells if len(cells) > 1 else (),
        )
        self._add_update((time_us, battery))

    def _on_home(self, time_us: int, fields: dict[str, Any]) -> None:
        if is_valid_position((fields["Lat"], fields["Lng"], fields["Alt"])):
            home = Home(lat=round(fields["Lat"], 7), lon=round(fields["Lng"], 7), alt_m=round(fields["Alt"], 3))
            self._add_update((time_us, home))

    def _on_text(self, text: str) -> None:
        if banner := _BANNER.match(text):
            fields = {"version": banner[1], "type": banner[2] or "release", "git_hash": banner[3]}
            self.firmware = self.firmware or Firmware.model_validate(fields)
        elif board := _BOARD_ID.fullmatch(text):
            # The text has three little-endian words, and AUTOPILOT_VERSION has their bytes.
            chip_id = b"".join(bytes.fromhex(word)[::-1] for word in board.groups())
            self.uid = chip_id.ljust(_UID_BYTES, b"\0").hex()
