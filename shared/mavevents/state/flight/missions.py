"""The runs of a mission. Each ends in exactly one of `mission_finished` and `mission_interrupted`.

- A run begins when the vehicle is armed, under way and in the mission mode. A resumed mission is a new run. A landing
  sequence that a failsafe or a return has selected is none.
- It is finished when the firmware reports that, or the vehicle lands on the last item. A report outside a run is
  ignored: both firmwares also send one after a return by the mission's landing.
- `mission_rules.py` decides every other end, and a disarm ends a run that no rule has ended.
"""

import math
from dataclasses import dataclass, field
from typing import Literal

from mavevents.models.flight import Evidence, Interruption, MissionState
from mavevents.models.status import VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import CORRELATION_WINDOW_S, HEARTBEAT_DELAY_S, TEXT_BURST_S, are_correlated
from mavevents.state.flight.failsafes import FailsafeTracker
from mavevents.state.flight.mission_rules import MissionFacts, find_mission_rule, has_announced_takeover
from mavevents.state.flight.modes import ModeEntry
from mavevents.state.flight.waypoints import WaypointTracker
from mavevents.state.rules import Explanation, Rule

_NO_MISSION = 1  # MISSION_STATE; also for a stored mission that PX4 has rejected
_INTERRUPTION_MESSAGES: dict[Interruption, str] = {
    "pilot": "The mission was interrupted by the pilot",
    "failsafe": "The mission was interrupted by a failsafe",
    "emergency": "The mission was interrupted by an emergency",
    "other": "The mission stopped before its end",
}


@dataclass(slots=True, kw_only=True)
class MissionTracker:
    waypoints: WaypointTracker = field(default_factory=WaypointTracker)
    state: MissionState | None = None  # of the latest run since the arming
    entry_number: int = 0  # of the mode entry in which that run began
    last_item: int | None = None  # the current item when that run was last observed in progress
    ended_at: float = -math.inf
    can_resume: bool = True  # the next run can begin in the same mode entry
    is_unobserved: bool = False  # the link went down, and nothing has shown since that the run continues
    was_returning: bool = False  # the last mode other than the mission mode was a return
    is_reported_complete: bool = False  # as in the last status
    is_reported_absent: bool = False  # as in the last status
    has_turned_complete: bool = False  # and the rules have not consumed that yet
    rejected_at: float = -math.inf  # when the mission was last rejected or cleared

    @property
    def is_running(self) -> bool:
        return self.state == "running"

    def on_arming(self) -> None:
        self.state = None
        self.last_item = None
        self.ended_at = -math.inf
        self.was_returning = False
        self.waypoints.emitted_item = None

    def on_status(
        self, status: VehicleStatus, entry: ModeEntry, time: EventTime, context: Context, *, is_armed: bool
    ) -> None:
        """Record the progress that `status` reports. Call `evaluate_run` and `check_start` after it."""
        self.waypoints.on_status(status, entry, time, context, is_armed=is_armed)
        if self.waypoints.is_flown and status.custom_mode is not None:  # `entry` is outdated until a heartbeat arrives
            self.is_unobserved = False
        if entry.activity != "mission":
            self.was_returning = entry.activity == "return"
        is_absent = status.mission_state == _NO_MISSION
        if is_absent and not self.is_reported_absent:
            self.rejected_at = time.monotonic
        self.is_reported_absent = is_absent
        if status.item is None:
            return
        if self.is_running and status.mission_complete and not self.is_reported_complete:
            self.has_turned_complete = True
        if self.state == "finished" and self._has_restarted(status, time.monotonic):
            self.can_resume = True
        self.is_reported_complete = status.mission_complete

    def check_start(
        self, entry: ModeEntry, failsafes: FailsafeTracker, now: float, context: Context, *, is_under_way: bool
    ) -> None:
        """Begin a run if the vehicle is flying its mission. Do not call it during an emergency."""
        waypoints = self.waypoints
        if self.is_running or not waypoints.is_flown or self.is_reported_complete or self.is_reported_absent:
            return
        has_progressed = self.state is None and waypoints.emitted_item is not None
        if not (is_under_way or has_progressed) or self._is_imposed_entry(entry, failsafes, now, context):
            return
        is_same_entry = self.state is not None and entry.number == self.entry_number
        if is_same_entry and not (self.can_resume and now >= self.ended_at + HEARTBEAT_DELAY_S):
            return
        if waypoints.emitted_at < now - CORRELATION_WINDOW_S:
            waypoints.emitted_item = None
        self.state = "running"
        self.entry_number = entry.number
        self.last_item = waypoints.item

    def get_deadlines(self, entry: ModeEntry) -> list[float]:
        """Return the times at which a run can begin without a new input."""
        if self.is_running or not self.waypoints.is_flown:
            return []
        return [self.ended_at + HEARTBEAT_DELAY_S, entry.entered_at + CORRELATION_WINDOW_S]

    def on_stop(self, time: EventTime, context: Context, *, is_rejected: bool = False) -> None:
        """Handle a new mode entry, or an event that announces one."""
        if is_rejected:
            self.rejected_at = time.monotonic
        if self.is_running and "mission_interrupted" not in context.pending:
            context.pending.schedule("mission_interrupted", time, time.monotonic + CORRELATION_WINDOW_S)

    def evaluate_run(
        self,
        entry: ModeEntry,
        failsafes: FailsafeTracker,
        time: EventTime,
        context: Context,
        *,
        has_emergency: bool,
        is_final: bool = False,
    ) -> None:
        """End the run if a rule applies. With `is_final`, a stop is decided without waiting for its deadline."""
        if not self.is_running:
            return
        has_left_entry = entry.number != self.entry_number
        if has_left_entry:
            self.on_stop(time, context)
        stop_time = context.pending.get_time("mission_interrupted")
        facts = MissionFacts(
            entry=entry,
            has_left_entry=has_left_entry,
            stopped_at=stop_time.monotonic if stop_time else None,
            is_stop_due=context.pending.is_due("mission_interrupted", math.inf if is_final else time.monotonic),
            is_unobserved=self.is_unobserved,
            has_emergency=has_emergency,
            has_turned_complete=self.has_turned_complete,
            rejected_at=self.rejected_at,
            failsafes=failsafes,
            waypoints=self.waypoints,
            context=context,
        )
        rule = find_mission_rule(facts)
        if rule is None:
            self.has_turned_complete = False
            if stop_time is None:
                self.last_item = self.waypoints.item
            return
        if rule.outcome == "failsafe" and "failsafe" in context.pending:  # its cause is emitted first
            self.on_stop(time, context)
            return
        self._end_run(rule.outcome, rule.name, entry, stop_time or time, context)
        self.can_resume = rule.can_resume

    def on_finish_reported(self, entry: ModeEntry, time: EventTime, context: Context) -> None:
        """A finish that is fetched after an outage can be that of a return by the mission's landing."""
        if self.is_running and not context.pending.is_due("mission_interrupted", time.monotonic):
            self.waypoints.flush_waypoint(entry, context)
            self.waypoints.emit_last_item(time, context)
            self._end_run("finished", Rule.REPORTED_FINISH, entry, time, context)

    def on_landing(self, entry: ModeEntry, time: EventTime, context: Context) -> None:
        """ArduPilot resets its mission when it disarms, which can be reported before the landing."""
        waypoints = self.waypoints
        was_on_last_item = time.monotonic <= waypoints.on_last_item_until + CORRELATION_WINDOW_S
        stop_time = context.pending.get_time("mission_interrupted")
        has_stopped_earlier = stop_time is not None and stop_time.monotonic < time.monotonic - TEXT_BURST_S
        if self.is_running and was_on_last_item and not has_stopped_earlier:
            if context.autopilot.reaches_land_item:
                waypoints.emit_last_item(time, context)
            self._end_run("finished", Rule.LANDED_ON_LAST_ITEM, entry, time, context)

    def on_disarm(self, cause: Interruption, entry: ModeEntry, time: EventTime, context: Context) -> None:
        if self.is_running:
            self._end_run(cause, Rule.MISSION_DISARMED, entry, time, context)
        context.pending.remove("waypoint")

    def _has_restarted(self, status: VehicleStatus, now: float) -> bool:
        """Return whether a finished mission has started again. MISSION_CURRENT can lag behind the finish."""
        if status.mission_complete:
            return False
        has_lower_item = (status.item or 0) < (self.last_item or 0) and not are_correlated(self.ended_at, now)
        return self.is_reported_complete or has_lower_item

    def _is_imposed_entry(self, entry: ModeEntry, failsafes: FailsafeTracker, now: float, context: Context) -> bool:
        """Return whether a failsafe or a return has, or may have, selected the mission mode for its landing."""
        is_failsafe_mode = entry.is_chosen_by_failsafe and failsafes.active is not None
        if entry.is_landing_sequence or is_failsafe_mode or has_announced_takeover(failsafes, context):
            return True
        if not self.was_returning:
            return False
        has_skipped_items = self.last_item is not None and (self.waypoints.item or 0) > self.last_item + 1
        return has_skipped_items or now < entry.entered_at + CORRELATION_WINDOW_S

    def _end_run(
        self,
        outcome: Interruption | Literal["finished"],
        rule: Rule,
        entry: ModeEntry,
        time: EventTime,
        context: Context,
    ) -> None:
        waypoints = self.waypoints
        context.pending.remove("mission_interrupted")
        if outcome == "failsafe":  # a jump reports an item as reached
            context.pending.remove("waypoint")
        waypoints.flush_waypoint(entry, context)
        if rule is Rule.MISSION_FAILSAFE_JUMP:
            self.last_item = waypoints.previous_item
        evidence: Evidence = {"mode": entry.name, "item": self.last_item, "items": waypoints.item_count}
        explanation = Explanation(rule, evidence | {"reached_item": waypoints.emitted_item})
        self.ended_at = time.monotonic
        self.can_resume = False
        self.has_turned_complete = False
        if outcome == "finished":
            self.state = "finished"
            context.emitter.emit("mission_finished", "notice", "The mission has finished", time, explanation)
            return
        self.state = "interrupted"
        message = _INTERRUPTION_MESSAGES[outcome]
        level: Literal["notice", "warning"] = "notice" if outcome == "pilot" else "warning"
        context.emitter.emit(
            "mission_interrupted", level, message, time, explanation, item=self.last_item, detail=outcome
        )
