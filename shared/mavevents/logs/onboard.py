"""The base class for logs that an autopilot writes itself: ULog and DataFlash.

- An autopilot logs one decision as several records: a fault, a text, a mode. All records within one correlation window
  yield a single status, after their texts and events, so that no status shows half of a decision.
- Each status has the latest position and height. While the vehicle is armed or its height changes, there is one status
  per second. There are five per second during a fast descent, and for 5 s after a disarm or an emergency. The state
  machine needs those to distinguish a fall from a landing.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from mavevents.logs.recording import LogItem, LogOptions, Recording, generate_boot_ids
from mavevents.logs.track import SAMPLE_PERIOD_US, Sample, Track
from mavevents.models.events import RawEvent
from mavevents.models.levels import Level
from mavevents.models.status import VehicleStatus

CORRELATION_WINDOW_US = 20_000
BATTERY_PERIOD_US = 2_000_000  # as on a link, a noisy battery reading must not cause a status for each sample
_STATUS_PERIOD_US = 950_000  # below 1 s, so that jitter drops no sample of a log that has one per second
_MIN_SAMPLE_STEP_US = SAMPLE_PERIOD_US * 3 // 4
_FALL_WINDOW_US = 5_000_000
_FAST_SINK_RATE_M_S = 2.0
_MIN_HEIGHT_CHANGE_M = 0.5
# Every value of these fields must appear in a status, even if it lasts less than a correlation window.
_UNMERGEABLE_FIELDS = ("armed", "custom_mode", "landed_state", "reached", "refused_command")

type StatusFields = dict[str, Any]  # keyword arguments of `VehicleStatus`
# A time in microseconds, with either an item to pass on or all status fields that are valid from then on.
type LogEntry = tuple[int, LogItem | StatusFields]


class OnboardLog(Recording):
    """One boot of one autopilot. All times are microseconds since boot."""

    def __init__(self, path: Path, file: IO[bytes], options: LogOptions) -> None:
        super().__init__(path, file, options)
        self._boot_id = next(generate_boot_ids(file))
        self._set_sender(1, 1)
        self._unix_offset = 0.0
        self._track = Track()

    def _set_sender(self, system_id: int, component_id: int) -> None:
        self.system_ids = {system_id}
        self._drone_id = self.options.get_drone_id(system_id)
        self._sender_fields: dict[str, Any] = {
            "drone_id": self._drone_id,
            "system_id": system_id,
            "component_id": component_id,
            "boot_id": self._boot_id,
        }

    def _warn_about_damage(self, *, is_truncated: bool, is_corrupt: bool) -> None:
        if is_truncated:
            self._report_damage("is truncated", "all complete records were read")
        if is_corrupt:
            self._report_damage("is damaged", "its corrupt parts were skipped")

    def _to_timestamp(self, time_us: int) -> float:
        return time_us / 1e6 + self._unix_offset

    def _build_event(self, time_us: int, uid_suffix: str, **fields: Any) -> RawEvent:
        timestamp = self._to_timestamp(time_us)
        return RawEvent(
            uid=f"{self._boot_id}-{uid_suffix}",
            time_boot_ms=time_us // 1000,
            timestamp=timestamp,
            received_at=timestamp,
            **self._sender_fields,
            **fields,
        )

    def _build_text_event(self, time_us: int, text_index: int, level: Level, text: str) -> RawEvent:
        return self._build_event(
            time_us, f"t{text_index}", text=text, sequence=None, id=0, level=level, internal_level=level, data=""
        )

    def _build_status(self, time_us: int, fields: StatusFields, arming: Sample[float] | None) -> VehicleStatus:
        """`arming` is the time of the last arming, and the height then."""
        return VehicleStatus(
            timestamp=self._to_timestamp(time_us),
            steady=time_us / 1e6,
            listen_only=True,
            other_heights=self._track.get_other_heights(time_us, arming) if arming else (),
            **self._sender_fields,
            **self._track.get_status_fields(time_us, self._unix_offset),
            **fields,
        )

    def _generate_items(
        self, start_us: int, initial_fields: StatusFields, entries: Iterable[LogEntry], end_us: int
    ) -> Iterator[LogItem]:
        """Yield the items in `entries`, a status for each change of the fields, and the statuses for the motion."""
        fields = initial_fields
        arming = self._detect_arming(start_us, {}, fields)
        status = self._build_status(start_us, fields, arming)
        status_us = start_us
        fall_window_end_us = start_us
        yield status
        for time_us, entry in _merge_simultaneous_fields(initial_fields, entries, end_us):
            while (sample_us := self._find_due_sample(status, status_us, time_us, fall_window_end_us)) is not None:
                status = self._build_status(sample_us, fields, arming)
                status_us = sample_us
                yield status
            if not isinstance(entry, dict):
                yield entry
                continue
            arming = self._detect_arming(time_us, fields, entry) or arming
            fields = entry
            previous_status = status
            status = self._build_status(time_us, fields, arming)
            status_us = time_us
            yield status
            if _may_start_fall(previous_status, status):
                fall_window_end_us = time_us + _FALL_WINDOW_US

    def _detect_arming(self, time_us: int, previous: StatusFields, current: StatusFields) -> Sample[float] | None:
        """Return the time and the height if the vehicle arms. A log that starts armed may start in the air."""
        if previous.get("armed") or not current.get("armed"):
            return None
        if "armed" in previous:
            return time_us, 0.0
        return time_us, self._track.get_height(time_us + SAMPLE_PERIOD_US) or 0.0

    def _find_due_sample(
        self, status: VehicleStatus, status_us: int, limit_us: int, fall_window_end_us: int
    ) -> int | None:
        """Return the time of the first track sample after `status` and before `limit_us` that needs a status."""
        sample_us = self._track.find_next_sample(status_us + _MIN_SAMPLE_STEP_US)
        while sample_us is not None and sample_us < limit_us:
            if status_us < fall_window_end_us or self._is_descending_fast(status, sample_us):
                return sample_us
            is_period_over = sample_us >= status_us + _STATUS_PERIOD_US
            if is_period_over and (status.armed or self._has_height_changed(status, sample_us)):
                return sample_us
            sample_us = self._track.find_next_sample(sample_us + _MIN_SAMPLE_STEP_US)
        return None

    def _is_descending_fast(self, status: VehicleStatus, time_us: int) -> bool:
        if not status.armed:
            return False
        return max(status.sink_rate or 0, self._track.get_sink_rate(time_us) or 0) >= _FAST_SINK_RATE_M_S

    def _has_height_changed(self, status: VehicleStatus, time_us: int) -> bool:
        return abs((self._track.get_height(time_us) or 0) - (status.height or 0)) > _MIN_HEIGHT_CHANGE_M


def _may_start_fall(previous: VehicleStatus, current: VehicleStatus) -> bool:
    has_disarmed = bool(previous.armed) and not current.armed
    return has_disarmed or _get_emergency(previous) != _get_emergency(current)


def _get_emergency(status: VehicleStatus) -> str | None:
    return status.onboard.emergency if status.onboard else None


def _merge_simultaneous_fields(
    initial_fields: StatusFields, entries: Iterable[LogEntry], end_us: int
) -> Iterator[LogEntry]:
    """Reduce the status fields of each correlation window to the last ones, and yield them after the window's items.

    A second change of one of the `_UNMERGEABLE_FIELDS` starts a new window.
    """
    fields = initial_fields
    window_start_us = 0
    latest_us = 0
    pending_names: set[str] = set()  # of the fields that have changed in this window
    for time_us, entry in entries:
        changed_names = set()
        if isinstance(entry, dict):
            changed_names = {name for name, value in entry.items() if fields.get(name) != value}
        is_outside_window = abs(time_us - window_start_us) > CORRELATION_WINDOW_US
        if pending_names and (is_outside_window or pending_names.intersection(_UNMERGEABLE_FIELDS, changed_names)):
            yield latest_us, fields
            pending_names = set()
        if not pending_names:
            window_start_us = time_us
            latest_us = time_us
        latest_us = max(latest_us, time_us)
        if isinstance(entry, dict):
            fields = entry
            pending_names |= changed_names
        else:
            yield time_us, entry
    if pending_names:
        yield latest_us, fields
    yield max(end_us, latest_us), fields
