"""The stored form of a `DroneHistory`: one field of the hash `mavevents:histories`.

- The models here define the format, independently of the classes that compute it. A missing or unknown field is a
  `ValidationError`, and so is a version that is newer than `VERSION`.
- Nested public payloads, such as `Span` and `Problem`, are stored in their documented form.
- To change the format, increment `VERSION`, add a migration, and test it on data that the previous version wrote.
"""

from typing import Any, Final, Literal

from pydantic import BaseModel, ConfigDict, model_validator

from mavevents.history.blockers import BlockerTracker
from mavevents.history.drone import DroneHistory
from mavevents.history.flight import FlightBuilder
from mavevents.history.lanes import LaneEntry
from mavevents.history.readings import FlightReadings
from mavevents.models.events import LossNotice
from mavevents.models.flight import Position
from mavevents.models.health import Problem
from mavevents.models.history import BatteryPoint, Ending, FlightChange, Span, TrackPoint
from mavevents.models.vehicle import Firmware

VERSION: Final = 2

# Version 1 has no `version` field. These tables map its field names to those of version 2.
_V1_HISTORY_NAMES = {"clock": "clock_time", "shift": "clock_offset_s"}
_V1_LANE_ENTRY_NAMES = {"open_as": "open_key"}
_V1_FLIGHT_NAMES = {
    "origin": "start_clock_time",
    "max_entries": "max_lane_length",
    "last": "last_known_time",
    "ended_unheard": "ended_offline",
    "left_out": "evicted_count",
    "first_entry": "first_entry_id",
    "last_entry": "last_entry_id",
}
_V1_BLOCKER_NAMES = {
    "texts": "reason_texts",
    "refusals": "refusal_counts",
    "total": "total_blocked_s",
    "at": "updated_at",
    "confirmed": "confirmed_s",
    "unconfirmed": "unconfirmed_s",
    "harmless": "nonblocking_problems",
    "first_reason": "first_reason_key",
    "standing": "active_keys",
    "is_heard": "is_online",
}
_V1_MISSING_BLOCKER_FIELDS = {"previous_mode": None, "mode_changed_at": 0.0}


class _Schema(BaseModel):
    model_config = ConfigDict(extra="forbid", from_attributes=True, defer_build=True, ser_json_inf_nan="constants")


class _StoredLaneEntry(_Schema):
    span: Span
    open_key: str | None
    modes: tuple[str, ...]


class _StoredReadings(_Schema):
    firmware: Firmware | None
    uid: str | None
    min_cell_voltage: float | None
    curves: dict[int, list[BatteryPoint]]


class _StoredFlight(_Schema):
    flight_id: str
    drone_id: str
    boot_id: str
    replay: bool
    armed_at: float
    start_known: bool
    order: int
    start_clock_time: float
    max_lane_length: int
    last_known_time: float
    ending: Ending | None
    outcome: str | None
    ended_offline: bool
    stored_until: float | None
    mission_finished_at: float | None
    mission_outcome: Literal["finished", "interrupted"] | None
    is_mission_selected: bool
    home: Position | None
    position: Position | None
    lanes: dict[
        Literal[
            "emergencies",
            "modes",
            "in_air",
            "failsafes",
            "problems",
            "outages",
            "waypoints",
            "interruptions",
            "refusals",
        ],
        list[_StoredLaneEntry],
    ]
    changes: list[FlightChange]
    points: list[TrackPoint]
    readings: _StoredReadings
    evicted_count: int
    first_entry_id: str | None
    last_entry_id: str | None

    def to_builder(self) -> FlightBuilder:
        fields = dict(self)
        fields["lanes"] = {name: [LaneEntry(**dict(entry)) for entry in lane] for name, lane in self.lanes.items()}
        fields["readings"] = FlightReadings(**dict(self.readings))
        return FlightBuilder(**fields)


class _StoredBlockers(_Schema):
    reason_texts: dict[str, str]
    refusal_counts: dict[str, int]
    total_blocked_s: float
    updated_at: float
    confirmed_s: dict[str, float]
    unconfirmed_s: dict[str, float]
    nonblocking_problems: set[tuple[str, str, str | None]]
    first_reason_key: str | None
    active_keys: list[str]
    mode: str | None
    previous_mode: str | None
    mode_changed_at: float
    is_online: bool


class _StoredDrone(_Schema):
    replay: bool
    mode: str | None
    mode_label: str | None
    activity: str | None
    problems: dict[str, Problem]
    flight: _StoredFlight | None
    losses: list[LossNotice]
    blockers: _StoredBlockers
    clock_time: float
    online_at: float | None
    clock_offset_s: float | None
    last_timestamp: float | None

    def to_history(self) -> DroneHistory:
        fields = dict(self)
        fields["flight"] = self.flight.to_builder() if self.flight else None
        fields["blockers"] = BlockerTracker(**dict(self.blockers))
        return DroneHistory(**fields)


class _Document(_Schema):
    version: Literal[2]
    drone: _StoredDrone

    @model_validator(mode="before")
    @classmethod
    def migrate_document(cls, data: Any) -> Any:
        if not isinstance(data, dict) or "version" in data:
            return data
        try:
            return {"version": 2, "drone": _migrate_version_1(data)}
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"expected a history of version 1, but a field is missing or invalid: {error}") from None


def serialize_history(drone: DroneHistory) -> bytes:
    return _Document(version=VERSION, drone=_StoredDrone.model_validate(drone)).model_dump_json().encode()


def deserialize_history(data: bytes) -> DroneHistory:
    """Load `data` of any version up to `VERSION`. Raise `pydantic.ValidationError` if it does not match its schema."""
    return _Document.model_validate_json(data, extra="forbid").drone.to_history()


def _migrate_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    drone = _rename_fields(stored, _V1_HISTORY_NAMES)
    drone["blockers"] = _rename_fields(drone["blockers"], _V1_BLOCKER_NAMES) | _V1_MISSING_BLOCKER_FIELDS
    if mode_change := drone["mode"]:  # version 1 stored the whole `mode` change
        drone["mode"] = mode_change["mode"]
        drone["mode_label"] = mode_change["mode_label"] or mode_change["mode"] or ""
        drone["activity"] = mode_change["activity"]
    else:
        drone["mode_label"] = None
        drone["activity"] = None
    if drone["flight"]:
        flight = _rename_fields(drone["flight"], _V1_FLIGHT_NAMES)
        flight["lanes"] = {
            name: [_rename_fields(entry, _V1_LANE_ENTRY_NAMES) for entry in entries]
            for name, entries in flight["lanes"].items()
        }
        has_finished = flight["mission_finished_at"] is not None
        flight["mission_outcome"] = "finished" if has_finished else None
        flight["is_mission_selected"] = drone["activity"] == "mission" and not has_finished
        flight["readings"] = {"firmware": None, "uid": None, "min_cell_voltage": None, "curves": {}}
        drone["flight"] = flight
    return drone


def _rename_fields(fields: dict[str, Any], new_names: dict[str, str]) -> dict[str, Any]:
    return {new_names.get(name, name): value for name, value in fields.items()}
