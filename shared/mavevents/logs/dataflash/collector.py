"""The first pass over a DataFlash log: retains the records that matter, and identifies the vehicle and its firmware.

The status cannot be derived in the same pass, because the meaning of a record depends on the vehicle type and the
firmware version, which may be logged later.
"""

import re
from pathlib import Path
from typing import Any

from mavevents.autopilots import get_autopilot
from mavevents.logs import limits
from mavevents.logs.dataflash import motion, readings
from mavevents.logs.dataflash.coded_events import describe_ev_record
from mavevents.logs.dataflash.status import (
    BLIMP,
    COPTER,
    COPTER_STATE_ID,
    PLANE,
    ROVER,
    STATUS_EV_IDS,
    SUB,
    TRACKER,
    Record,
    Version,
)
from mavevents.logs.limits import RecordCounter
from mavevents.logs.onboard import BATTERY_PERIOD_US
from mavevents.logs.track import SAMPLE_PERIOD_US
from mavevents.models.base import ARDUPILOT

RECORD_PERIODS_US = dict.fromkeys(motion.COLUMNS_BY_RECORD, SAMPLE_PERIOD_US) | dict.fromkeys(
    ("BAT", "BCL", "BCL2"), BATTERY_PERIOD_US
)
BURST_US = 1_500_000  # the records of one start of the logger, or of one disarm, lie within this time
_COLUMNS_BY_RECORD = {
    "MSG": ("Message", "Seq"),
    "MODE": ("Mode", "ModeNum", "Rsn"),
    "ARM": ("ArmState", "Method"),
    "EV": ("Id",),
    "ERR": ("Subsys", "ECode"),
    "STAT": ("isFlying", "Armed", "Crash"),
    "DU32": ("Id", "Value"),
    "BAT": ("Inst", "Instance", "RemPct"),
    "CMD": ("CTot", "CNum", "CId"),
    "MISE": ("CTot", "CNum", "CId"),
    "PARM": ("Name", "Value"),
    "VER": ("BU", "Maj", "Min"),
    **motion.COLUMNS_BY_RECORD,
}
_TIME_COLUMNS = ("TimeUS", "TimeMS")
_CLOCK_RECORDS = ("ATT", "CURR")  # read only for their time: before 2015, texts and modes had none
_FIRST_VERSION_BY_COLUMN = {"Method": (4, 0), "TimeUS": (3, 3), "Prm4": (3, 2), "Week": (3, 1)}
_OLDEST_VERSION = (3, 0)
_TYPE_BY_NAME = {"Copter": COPTER, "Plane": PLANE, "Rover": ROVER, "Sub": SUB, "Blimp": BLIMP, "Tracker": TRACKER}
_TYPE_BY_BUILD_ID = {1: ROVER, 2: COPTER, 3: PLANE, 4: TRACKER, 7: SUB, 12: BLIMP, 13: COPTER}
_TYPE_BY_PARAMETER = {"PILOT_THR_BHV": COPTER, "RATE_RLL_P": COPTER, "TECS_CLMB_MAX": PLANE, "CRUISE_SPEED": ROVER}
_BANNER = re.compile(rf"(?:Ardu|APM:|Antenna)?({'|'.join(_TYPE_BY_NAME)}) V(\d+)\.(\d+)")
_SYSTEM_ID_PARAMETERS = ("SYSID_THISMAV", "MAV_SYSID")
_MAX_JOINED_TEXT_LENGTH = 4096  # the firmware's longest text has 256 characters


class RecordCollector:
    """Receives each record from a `RecordReader`. Raises `LogError` if the log exceeds a limit.

    Attributes:
        records: The retained records, in the order of the log.
        logger_start_indices: The indices in `records` of the MODE records that the logger wrote when it restarted.
        system_id: The value of the system id parameter, if it is logged.
        has_formats: The log defines at least one of the record types that are read.
    """

    def __init__(self, path: Path) -> None:
        self.records: list[Record] = []
        self.logger_start_indices: list[int] = []
        self.system_id: int | None = None
        self.has_formats = False
        self.clock = motion.LogClock()
        self.track_builder = motion.TrackBuilder(RecordCounter(path, limits.ONBOARD_SAMPLES))
        self.readings = readings.ReadingsCollector(RecordCounter(path, limits.ONBOARD_MESSAGES))
        self._counter = RecordCounter(path, limits.ONBOARD_MESSAGES)
        self._parameter_names = get_autopilot(ARDUPILOT).parameters
        self._last_fields: dict[str, dict[str, Any]] = {}  # by name, of records that are retained only if changed
        self._last_battery_period = -1
        self._receivers_with_fix: set[int] = set()
        self._logged_vehicle_type = 0
        self._inferred_vehicle_type = 0
        self._logged_version: Version | None = None
        self._version_columns: set[str] = set()  # those in `_FIRST_VERSION_BY_COLUMN` that the log defines
        self._handlers = {
            "MSG": self._on_text,
            "MODE": self._on_mode,
            "ARM": self._retain_record,
            "CMD": self._retain_record,
            "MISE": self._retain_record,
            "ERR": self._on_error,
            "EV": self._on_ev,
            "DU32": self._on_data_value,
            "STAT": self._retain_if_changed,
            "BAT": self._on_battery,
            "GPS": self._on_gps,
            "PARM": self._on_parameter,
            "VER": self._on_version,
        }

    @property
    def vehicle_type(self) -> int:
        """The MAV_TYPE, or 0 if it is unknown."""
        return self._logged_vehicle_type or self._inferred_vehicle_type

    @property
    def version(self) -> Version:
        """The logged firmware version or, without one, the first release that has the log's columns."""
        first_versions = [_FIRST_VERSION_BY_COLUMN[column] for column in self._version_columns]
        return self._logged_version or max(first_versions, default=_OLDEST_VERSION)

    @property
    def has_microsecond_times(self) -> bool:
        return "TimeUS" in self._version_columns

    def select_columns(self, name: str, columns: list[str]) -> list[str]:
        """The `ColumnSelector` for the reader."""
        is_clock_record = name in _CLOCK_RECORDS and "TimeMS" in columns
        used_columns = (*_COLUMNS_BY_RECORD.get(name, ()), *readings.COLUMNS_BY_RECORD.get(name, ()))
        if not used_columns and not is_clock_record:
            return []
        self.has_formats = True
        self._version_columns |= _FIRST_VERSION_BY_COLUMN.keys() & columns
        return [column for column in columns if column in (*_TIME_COLUMNS, *used_columns)]

    def on_record(self, name: str, fields: dict[str, Any]) -> None:
        self.clock.on_record(name, fields)
        fields.pop("TimeUS", None)
        if name in motion.COLUMNS_BY_RECORD:
            self.track_builder.on_record(self.clock.now_us, name, fields)
        if handler := self._handlers.get(name):
            handler(name, fields)
        if name in readings.COLUMNS_BY_RECORD:
            self.readings.on_record(self.clock.now_us, name, fields)

    def _retain_record(self, name: str, fields: dict[str, Any]) -> None:
        # Only text has a variable size, and the format decides which columns are text.
        self._counter.add(sum(len(value) for value in fields.values() if isinstance(value, str)))
        self.records.append(Record(self.clock.now_us, name, fields))

    def _retain_if_changed(self, name: str, fields: dict[str, Any]) -> None:
        if self._last_fields.get(name) != fields:
            self._last_fields[name] = fields
            self._retain_record(name, fields)

    def _on_text(self, name: str, fields: dict[str, Any]) -> None:
        text = str(fields["Message"])
        if fields.get("Seq") and self._can_extend_last_text():
            self._counter.add(len(text))
            self.records[-1].fields["Message"] += text
        elif text:
            self._retain_record(name, {"Message": text})
        if banner := _BANNER.match(text):
            self._logged_vehicle_type = self._logged_vehicle_type or _TYPE_BY_NAME[banner[1]]
            self._logged_version = self._logged_version or (int(banner[2]), int(banner[3]))

    def _can_extend_last_text(self) -> bool:
        if not self.records or self.records[-1].name != "MSG":
            return False
        return len(self.records[-1].fields["Message"]) < _MAX_JOINED_TEXT_LENGTH

    def _on_mode(self, name: str, fields: dict[str, Any]) -> None:
        if self.clock.now_us - self.clock.resume_us < BURST_US:
            self.logger_start_indices.append(len(self.records))
        self._retain_record(name, fields)

    def _on_error(self, name: str, fields: dict[str, Any]) -> None:
        self._retain_record(name, {"Subsys": int(fields["Subsys"]), "ECode": int(fields["ECode"])})

    def _on_ev(self, name: str, fields: dict[str, Any]) -> None:
        ev_id = int(fields["Id"])
        if ev_id in STATUS_EV_IDS or describe_ev_record(ev_id):
            self._retain_record(name, {"Id": ev_id})

    def _on_data_value(self, name: str, fields: dict[str, Any]) -> None:
        if fields["Id"] == COPTER_STATE_ID:
            self._retain_record(name, fields)

    def _on_battery(self, name: str, fields: dict[str, Any]) -> None:
        is_first_battery = not fields.get("Inst", fields.get("Instance"))
        period = self.clock.now_us // BATTERY_PERIOD_US
        if is_first_battery and "RemPct" in fields and period != self._last_battery_period:
            self._last_battery_period = period
            self._retain_if_changed(name, {"RemPct": fields["RemPct"]})

    def _on_gps(self, name: str, fields: dict[str, Any]) -> None:
        receiver = int(fields.get("I", 0)) & 0xFF
        if motion.has_3d_fix(fields):
            self._receivers_with_fix.add(receiver)
        else:
            self._receivers_with_fix.discard(receiver)
        # The time before the first fix is not a loss of position.
        if self._receivers_with_fix or "FIX" in self._last_fields:
            self._retain_if_changed("FIX", {"has_fix": bool(self._receivers_with_fix)})

    def _on_parameter(self, name: str, fields: dict[str, Any]) -> None:
        parameter = fields["Name"]
        value = float(fields["Value"])
        if parameter in _SYSTEM_ID_PARAMETERS and self.system_id is None and 1 <= value <= 255:
            self.system_id = int(value)
        elif parameter in self._parameter_names:
            self._retain_if_changed(name, self._last_fields.get(name, {}) | {parameter: int(value)})
        self._inferred_vehicle_type = self._inferred_vehicle_type or _TYPE_BY_PARAMETER.get(parameter, 0)

    def _on_version(self, name: str, fields: dict[str, Any]) -> None:
        # The banner takes precedence: the build id is wrong if one build tree has produced several vehicles.
        self._inferred_vehicle_type = _TYPE_BY_BUILD_ID.get(fields.get("BU", 0), self._inferred_vehicle_type)
        if "Maj" in fields:
            self._logged_version = (int(fields["Maj"]), int(fields["Min"]))
