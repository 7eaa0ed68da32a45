"""The flight mode, with one `ModeEntry` for each mode change."""

import math
from dataclasses import dataclass, field
from typing import Literal

from mavevents.models.flight import Action, Activity
from mavevents.models.status import VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import are_correlated
from mavevents.state.mode_labels import resolve_mode_label
from mavevents.state.parsing.reports import Report
from mavevents.state.rules import Rule


@dataclass(frozen=True, slots=True)
class ModeChoice:
    actor: Literal["pilot", "failsafe"]  # `pilot` includes a program, and the end of a mission
    rule: Rule


@dataclass(slots=True, kw_only=True)
class ModeEntry:
    """One stay in a mode. A jump to the mission's landing sequence is an entry too, although the mode is the same."""

    number: int = 0  # counts the entries of a boot
    name: str | None = None
    activity: Activity | None = None
    action: Action = "other"  # what the mode does, as the action of a failsafe
    entered_at: float = -math.inf
    previous_name: str | None = None
    previous_failsafe_entered_at: float = -math.inf  # `entered_at` of the previous entry, if a failsafe chose that
    was_critical_on_entry: bool = False  # by the heartbeat that reported the mode
    is_landing_sequence: bool = False
    chosen_by: ModeChoice | None = None  # set once, by `mode_rules.decide_mode_choice`

    @property
    def is_chosen_by_failsafe(self) -> bool:
        return self.chosen_by is not None and self.chosen_by.actor == "failsafe"


@dataclass(slots=True, kw_only=True)
class ModeTracker:
    entry: ModeEntry = field(default_factory=ModeEntry)
    label: str | None = None
    intended_mode: str | None = None
    pilot_takeover_at: float = -math.inf

    def on_status(self, status: VehicleStatus, report: Report | None, time: EventTime, context: Context) -> None:
        custom_mode = status.custom_mode
        if custom_mode is None:
            return
        autopilot = context.autopilot
        vehicle_type = status.vehicle_type
        name = autopilot.get_mode_name(vehicle_type, custom_mode)
        self.label = resolve_mode_label(custom_mode, status, autopilot, report)
        self.intended_mode = name
        if status.intended_mode is not None and status.intended_mode != custom_mode:
            self.intended_mode = autopilot.get_mode_name(vehicle_type, status.intended_mode)
        if name == self.entry.name:
            return
        activity = autopilot.get_activity(vehicle_type, custom_mode)
        # The text for a landing sequence can precede the heartbeat with the mission mode.
        follows_jump = self.entry.is_landing_sequence and are_correlated(self.entry.entered_at, time.monotonic)
        self._add_entry(name, activity, autopilot.get_mode_action(vehicle_type, custom_mode), time.monotonic)
        self.entry.was_critical_on_entry = autopilot.is_critical(status) is not False
        if follows_jump and activity == "mission":
            self._mark_landing_sequence()
        context.emitter.emit("mode", "info", f"Mode: {name}", time, mode=name, mode_label=self.label, activity=activity)

    def on_landing_sequence(self, now: float) -> None:
        self._add_entry(self.entry.name, self.entry.activity, self.entry.action, now)
        self._mark_landing_sequence()

    def _add_entry(self, name: str | None, activity: Activity | None, action: Action, now: float) -> None:
        previous = self.entry
        self.entry = ModeEntry(
            number=previous.number + 1,
            name=name,
            activity=activity,
            action=action,
            entered_at=now,
            previous_name=previous.name,
            previous_failsafe_entered_at=previous.entered_at if previous.is_chosen_by_failsafe else -math.inf,
        )

    def _mark_landing_sequence(self) -> None:
        self.entry.is_landing_sequence = True
        if self.entry.activity == "mission":
            self.entry.action = "land"
