"""Builds the changes of one drone, and queues those that wait for further input."""

import hashlib
import math
from copy import replace
from dataclasses import dataclass, field
from typing import Literal, TypedDict, Unpack

from mavevents.autopilots.generic import Autopilot
from mavevents.models.base import construct_unvalidated
from mavevents.models.flight import (
    Action,
    Activity,
    Cause,
    Change,
    ChangeKind,
    Detail,
    ExplainedChange,
    Position,
)
from mavevents.models.health import Problem
from mavevents.models.levels import Level
from mavevents.state.rules import Explanation

_SHARED_ID_SUFFIX = ". Two vehicles use this system id, and this cannot be assigned to one of them"
_LINK_KINDS = ("online", "offline")  # these apply to both vehicles that share an id
# Every field of `Change`, in order, with its default.
_CHANGE_DEFAULTS = {name: model_field.default for name, model_field in Change.model_fields.items()}


@dataclass(frozen=True, slots=True)
class EventTime:
    """When and where something happened, and the event that reported it."""

    monotonic: float  # on the state machine's clock
    timestamp: float  # Unix time
    position: Position | None = None
    event_uid: str | None = None
    trusted_until: float = -math.inf  # by then a heartbeat that is newer than the event has been received

    def shift_to(self, monotonic: float) -> EventTime:
        """Return another time on the same clocks, without an event."""
        return EventTime(monotonic, self.timestamp + monotonic - self.monotonic, self.position)


class ChangeFields(TypedDict, total=False):
    """The fields of `Change` that only some kinds use."""

    detail: Detail | None
    reasons: tuple[str, ...]
    mode: str
    mode_label: str
    activity: Activity
    cause: Cause
    action: Action
    problem: Problem
    item: int | None
    command: int | None


@dataclass(slots=True, kw_only=True)
class ChangeEmitter:
    drone_id: str
    boot_id: str = ""
    flight_id: str | None = None
    is_replay: bool = False
    has_shared_id: bool = False
    change_count: int = 0
    # Not stored.
    explains: bool = field(default=False, init=False, compare=False)
    _changes: list[Change] = field(default_factory=list, init=False, compare=False)

    def emit(
        self,
        kind: ChangeKind,
        level: Level,
        message: str,
        time: EventTime,
        explanation: Explanation | None = None,
        **kind_fields: Unpack[ChangeFields],
    ) -> None:
        self.change_count += 1
        if self.has_shared_id and kind not in _LINK_KINDS:
            message = message.rstrip(".") + _SHARED_ID_SUFFIX
        fields = {
            **_CHANGE_DEFAULTS,
            "uid": self._generate_id(kind, time),
            "drone_id": self.drone_id,
            "boot_id": self.boot_id,
            "flight_id": self.flight_id,
            "timestamp": float(time.timestamp),
            "steady": round(float(time.monotonic), 3),
            "kind": kind,
            "level": level,
            "message": message,
            "replay": self.is_replay,
            "event_uid": time.event_uid,
            "position": time.position,
            **kind_fields,
        }
        if self.explains:
            self._changes.append(_build_explained_change(fields, explanation))
        else:
            self._changes.append(construct_unvalidated(Change, fields))

    def take_changes(self) -> list[Change]:
        """Return the changes that were emitted since the last call."""
        changes = self._changes
        self._changes = []
        return changes

    def begin_flight(self, time: EventTime) -> None:
        self.flight_id = self._generate_id("flight", time)

    def _generate_id(self, kind: str, time: EventTime) -> str:
        """The same log gives the same ids. `change_count` alone would repeat after Redis has lost it."""
        return hashlib.sha256(f"{self.boot_id} {self.change_count} {kind} {time.timestamp}".encode()).hexdigest()[:16]


def _build_explained_change(fields: dict[str, object], explanation: Explanation | None) -> ExplainedChange:
    if explanation is None:
        return ExplainedChange.model_validate(fields)
    evidence = {name: value for name, value in explanation.evidence.items() if value is not None}
    return ExplainedChange.model_validate(fields | {"rule": explanation.rule.value, "evidence": evidence})


type PendingKind = Literal[
    "arming_refused",
    "not_ready",
    "problem_raised",
    "failsafe",
    "failsafe_ended",
    "landed",
    "disarmed",
    "waypoint",
    "mission_interrupted",
    "command_refused",
]


@dataclass(frozen=True, slots=True)
class PendingChange:
    time: EventTime  # the change keeps this time, however late it is emitted
    deadline: float


@dataclass(slots=True)
class PendingQueue:
    """The changes that wait for further input, at most one of each kind. No change waits anywhere else.

    An entry has no content: its tracker builds that from the state at the deadline, or earlier once the input has
    arrived. A tracker emits its pending change before it schedules a different one of that kind.
    """

    entries: dict[PendingKind, PendingChange] = field(default_factory=dict)

    def __contains__(self, kind: PendingKind) -> bool:
        return kind in self.entries

    @property
    def deadlines(self) -> list[float]:
        return [entry.deadline for entry in self.entries.values()]

    def schedule(self, kind: PendingKind, time: EventTime, deadline: float) -> None:
        self.entries[kind] = PendingChange(time, deadline)

    def attribute_to_event(self, kind: PendingKind, event_uid: str) -> None:
        """Set the `event_uid` of the pending change of `kind`, if a status has caused that change."""
        entry = self.entries.get(kind)
        if entry and entry.time.event_uid is None:
            self.schedule(kind, replace(entry.time, event_uid=event_uid), entry.deadline)

    def get_time(self, kind: PendingKind) -> EventTime | None:
        entry = self.entries.get(kind)
        return entry.time if entry else None

    def is_due(self, kind: PendingKind, now: float) -> bool:
        entry = self.entries.get(kind)
        return entry is not None and now >= entry.deadline

    def remove(self, kind: PendingKind) -> EventTime | None:
        """Remove the pending change of `kind`. Return its time, or None if there was none."""
        entry = self.entries.pop(kind, None)
        return entry.time if entry else None


@dataclass(frozen=True, slots=True)
class Context:
    """What every tracker of one boot needs, and does not store."""

    autopilot: Autopilot
    vehicle_type: int
    emitter: ChangeEmitter
    pending: PendingQueue

    @property
    def can_fly(self) -> bool:
        return self.autopilot.can_fly(self.vehicle_type)
