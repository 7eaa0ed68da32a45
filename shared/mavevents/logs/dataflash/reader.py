"""Reads an ArduPilot DataFlash log as the texts and statuses that a link would have carried.

- The logger usually runs only while the vehicle is armed, and starts too late to record the arming. The missing ARM
  records are inferred; see `_infer_armings`.
- A logged text has no severity, so its level is derived from its content.
- An ERR record becomes an event only if no text at the same time reports the same fault.
"""

import bisect
import contextlib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from mavevents.autopilots import get_autopilot
from mavevents.errors import LogError
from mavevents.logs.dataflash import coded_events
from mavevents.logs.dataflash.coded_events import CodedEvent
from mavevents.logs.dataflash.collector import BURST_US, RECORD_PERIODS_US, RecordCollector
from mavevents.logs.dataflash.records import BinaryRecordReader, RecordReader, TextRecordReader
from mavevents.logs.dataflash.status import Record, StatusBuilder, get_armed_state, implies_prior_arming
from mavevents.logs.onboard import LogEntry, OnboardLog
from mavevents.logs.onboard_readings import ReadingsMerger
from mavevents.logs.recording import LogItem, LogOptions
from mavevents.models.base import ARDUPILOT
from mavevents.models.events import RawEvent
from mavevents.models.levels import Level
from mavevents.models.status import IN_AIR

_LEVEL_PATTERNS: tuple[tuple[Level, str], ...] = (
    # The name of a mission command or of a switch's function, such as "Parachute", reports no fault.
    ("info", r"^mission: \d+ |^rc\d+: .* (low|middle|high)$"),
    ("critical", r"^(pre)?arm:|crash|parachute|thrust loss|internal error|watchdog|wdg:|is critical|terminat"),
    ("warning", r"fail|is low|low battery|breach|glitch|variance|error|\bbad\b|unhealthy|lost|timeout|timed out"),
    ("warning", r"denied|unable|cannot|not healthy|stopped aiding|anomaly|lane switch|vibration comp|\bleak|abort"),
    ("warning", r"(angle|alt) assist|\bfault|imbalance|degraded|deactivated|yaw reset|primary changed|engine stop"),
)
# The autopilot also logs the texts that it receives, with this prefix. The group is the sender's component id.
_RECEIVED_TEXT = re.compile(r"GCS:|SRC=\d+/(\d{1,3}):")
_GCS_COMPONENT_ID = 190
_EQUIVALENT_TEXT_WINDOW_US = 100_000
_BLOCK_BYTES = 512
# Raised for a record whose format lacks a column of its name, or gives it another type.
_MALFORMED_RECORD_ERRORS = (KeyError, TypeError, ValueError, OverflowError)


def infer_text_level(text: str) -> Level:
    for level, pattern in _LEVEL_PATTERNS:
        if re.search(pattern, text, re.IGNORECASE):
            return level
    return "info"


class _InferredArmings(NamedTuple):
    starts_armed: bool | None  # None if no record reports or implies an arming state
    record_indices: set[int]  # an ARM record is missing before each of these


class DataFlash(OnboardLog):
    has_firmware_metadata = False

    def __init__(self, path: Path, file: IO[bytes], options: LogOptions, *, is_text: bool) -> None:
        super().__init__(path, file, options)
        self._collector = RecordCollector(path)
        select_columns = self._collector.select_columns
        reader = TextRecordReader(select_columns) if is_text else BinaryRecordReader(select_columns, RECORD_PERIODS_US)
        self._collect_records(reader, file)
        self._set_sender(self._collector.system_id or 1, 1)
        self._start_us = self._collector.clock.start_us or 0
        self._unix_offset = self._collector.clock.unix_offset
        self._track = self._collector.track_builder.build_track()
        self._equivalent_text_times_us: dict[int, list[int]] = {}  # sorted, by ERR subsystem
        records = self._collector.records
        self._texts = [(record.time_us, record.fields["Message"]) for record in records if record.name == "MSG"]
        if events := set(filter(None, map(self._get_coded_event, records))):
            self.metadata[self._boot_id] = coded_events.build_metadata(events)

    def iter_items(self) -> Iterator[LogItem]:
        armings = self._infer_armings()
        starts_armed = self._has_flying_record() if armings.starts_armed is None else armings.starts_armed
        builder = self._create_status_builder(is_armed=starts_armed)
        entries = self._iter_entries(builder, self._insert_armings(armings.record_indices))
        initial_fields = builder.get_status_fields()
        readings = self._collector.readings
        merger = ReadingsMerger(readings.firmware, readings.uid, reports_lowest_battery=False)
        entries = merger.merge_entries(initial_fields, entries, readings.updates)
        return self._generate_items(self._start_us, initial_fields, entries, self._collector.clock.now_us)

    def _collect_records(self, reader: RecordReader, file: IO[bytes]) -> None:
        collector = self._collector
        for name, fields in reader.iter_records(self._read_chunks(file)):
            try:
                collector.on_record(name, fields)
            except _MALFORMED_RECORD_ERRORS:
                reader.is_corrupt = True
        if not collector.has_formats:
            raise LogError(f"{self.path} is a truncated or corrupt DataFlash log: its FMT records are missing")
        # The logger writes complete blocks, and before 2015 any amount, so an intact log usually ends within a record.
        is_truncated = reader.is_truncated and self.size % _BLOCK_BYTES != 0 and collector.has_microsecond_times
        self._warn_about_damage(is_truncated=is_truncated, is_corrupt=reader.is_corrupt)
        if reader.has_invalid_utf8:
            self.options.warn(f"{self.path} has bytes that are not UTF-8, which are shown as \ufffd. Save it as UTF-8.")

    def _create_status_builder(self, *, is_armed: bool) -> StatusBuilder:
        return StatusBuilder(self._collector.vehicle_type, self._collector.version, is_armed=is_armed)

    def _infer_armings(self) -> _InferredArmings:
        """If a record implies an arming that no record reports, the vehicle armed when the logger last started."""
        records = self._collector.records
        is_armed = False
        starts_armed = False
        last_report_index = -1  # of the last record that reports the arming state
        missing_indices = set()
        for index, record in enumerate(records):
            reported_state = get_armed_state(record)
            has_no_report = last_report_index < 0
            if not is_armed and self._implies_unreported_arming(index, last_report_index):
                is_armed = True
                start_index = self._find_logger_start(last_report_index, index)
                is_log_start = start_index == index or records[start_index].time_us - self._start_us < BURST_US
                if has_no_report and is_log_start:
                    starts_armed = True
                elif start_index < index or reported_state is None:
                    missing_indices.add(start_index)
            if reported_state is not None:
                starts_armed |= has_no_report and reported_state and record.name == "STAT"
                is_armed = reported_state
                last_report_index = index
        is_known = last_report_index >= 0 or is_armed
        return _InferredArmings(starts_armed if is_known else None, missing_indices)

    def _implies_unreported_arming(self, index: int, last_report_index: int) -> bool:
        records = self._collector.records
        if not implies_prior_arming(records, index, self._collector.vehicle_type):
            return False
        # One disarm is reported by several records.
        return last_report_index < 0 or records[index].time_us - records[last_report_index].time_us >= BURST_US

    def _find_logger_start(self, after_index: int, record_index: int) -> int:
        """Return the last logger start after `after_index` and up to `record_index`, or else `record_index`."""
        start_indices = self._collector.logger_start_indices
        position = bisect.bisect_right(start_indices, record_index) - 1
        return start_indices[position] if position >= 0 and start_indices[position] > after_index else record_index

    def _insert_armings(self, record_indices: set[int]) -> Iterator[Record]:
        for index, record in enumerate(self._collector.records):
            if index in record_indices:
                yield Record(record.time_us, "ARM", {"ArmState": 1})
            yield record

    def _has_flying_record(self) -> bool:
        """A log of only the middle of a flight reports no arming state, but the vehicle is in the air."""
        entries = self._iter_entries(self._create_status_builder(is_armed=False), self._collector.records)
        return any(isinstance(entry, dict) and entry["landed_state"] == IN_AIR for _, entry in entries)

    def _iter_entries(self, builder: StatusBuilder, records: Iterable[Record]) -> Iterator[LogEntry]:
        event_index = 0
        text_index = 0
        for record in records:
            time_us = record.time_us or self._start_us
            if coded_event := self._get_coded_event(record):
                yield time_us, self._build_coded_event(time_us, event_index, coded_event)
                event_index += 1
            if record.name == "MSG":
                yield time_us, self._build_message_event(time_us, text_index, record.fields["Message"])
                text_index += 1
            with contextlib.suppress(*_MALFORMED_RECORD_ERRORS):
                builder.on_record(record._replace(time_us=time_us))
            yield time_us, builder.get_status_fields()

    def _build_message_event(self, time_us: int, text_index: int, text: str) -> RawEvent:
        """A received text gets another component id than the autopilot's, so that it cannot change the state."""
        received = _RECEIVED_TEXT.match(text)
        if received is None:
            return self._build_text_event(time_us, text_index, infer_text_level(text), text)
        component_id = int(received[1] or 0)
        if not 1 < component_id <= 255:
            component_id = _GCS_COMPONENT_ID
        event = self._build_text_event(time_us, text_index, "info", text)
        return event.model_copy(update={"component_id": component_id})

    def _build_coded_event(self, time_us: int, index: int, event: CodedEvent) -> RawEvent:
        return self._build_event(
            time_us,
            str(index),
            sequence=index & 0xFFFF,
            index=index,
            id=event.id,
            data="",
            level=event.level,
            internal_level=event.level,
        )

    def _get_coded_event(self, record: Record) -> CodedEvent | None:
        if record.name == "EV":
            return coded_events.describe_ev_record(record.fields["Id"])
        if record.name != "ERR" or self._has_equivalent_text(record):
            return None
        code = record.fields["ECode"]
        mode_name = get_autopilot(ARDUPILOT).get_mode_name(self._collector.vehicle_type, code)
        return coded_events.describe_err_record(record.fields["Subsys"], code, mode_name)

    def _has_equivalent_text(self, error: Record) -> bool:
        subsystem = error.fields["Subsys"]
        if subsystem not in self._equivalent_text_times_us:
            self._equivalent_text_times_us[subsystem] = sorted(
                coded_events.find_equivalent_texts(subsystem, self._texts)
            )
        times_us = self._equivalent_text_times_us[subsystem]
        index = bisect.bisect_left(times_us, error.time_us - _EQUIVALENT_TEXT_WINDOW_US)
        return index < len(times_us) and times_us[index] < error.time_us + _EQUIVALENT_TEXT_WINDOW_US
