"""Derives the failsafe of an armed vehicle from its active conditions, for every firmware.

1. `mode_rules.py` decides who chose the mode, and `takeovers.py` on which conditions the autopilot acts.
2. A CRITICAL heartbeat that no condition explains is a condition of its own (`unexplained.py`).
3. The failsafe is the newest condition on which the autopilot acts. If that names no cause, the cause is the most
   likely active fault. If it names no action, the action is that of the mode.
4. The failsafe ends when no such condition remains. The faults that are still active then cause no new one.

The key shows a failsafe at once. The change is pending while its cause or its action can still arrive.
"""

import math
from copy import replace
from dataclasses import dataclass, field
from typing import cast, get_args

from mavevents.autopilots.signals import FaultSignal
from mavevents.models.flight import Action, Cause, Evidence, FailsafeEnd, Fault
from mavevents.models.status import VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.descriptions import format_failsafe
from mavevents.state.durations import CORRELATION_WINDOW_S, HEARTBEAT_DELAY_S, MIN_FAILSAFE_INTERVAL_S, are_correlated
from mavevents.state.flight import unexplained
from mavevents.state.flight.conditions import Condition, ConditionSet
from mavevents.state.flight.mode_rules import ModeFacts, decide_mode_choice
from mavevents.state.flight.modes import ModeEntry, ModeTracker
from mavevents.state.flight.takeovers import Assessment, assess_takeover, can_cause_takeover, find_takeover
from mavevents.state.flight.unexplained import UNEXPLAINED, CriticalHeartbeat, is_unexplained
from mavevents.state.rules import Explanation, Rule

_END_REASONS: dict[FailsafeEnd, str] = {
    "recovered": "its cause is over",
    "pilot": "a pilot has taken over",
    "disarmed": "the vehicle has disarmed",
    "rebooted": "the vehicle has rebooted",
}


def get_cause(detail: Fault) -> Cause:
    return cast(Cause, detail) if detail in get_args(Cause) else "other"


@dataclass(frozen=True, slots=True, kw_only=True)
class ActiveFailsafe:
    condition_name: str
    detail: Fault
    action: Action
    message: str | None  # the vehicle's own
    since: float  # Unix time
    rule: Rule
    mode: str | None = None
    entry_number: int = 0
    has_monitored_fault: bool = False  # a sensor bit, a log or the heartbeat shows when its fault clears


@dataclass(frozen=True, slots=True)
class EmittedFailsafe:
    detail: Fault
    action: Action


@dataclass(slots=True, kw_only=True)
class FailsafeTracker:
    conditions: ConditionSet = field(default_factory=ConditionSet)
    heartbeat: CriticalHeartbeat = field(default_factory=CriticalHeartbeat)
    active: ActiveFailsafe | None = None
    interrupted_mode: str | None = None  # the mode from before the failsafe
    emitted: EmittedFailsafe | None = None  # the last `failsafe` change, until `failsafe_ended`
    emitted_at: float = -math.inf

    def get_deadlines(self, entry: ModeEntry) -> list[float]:
        deadlines = [self.heartbeat.explained_until, *self.conditions.deadlines]
        if self.active and entry.chosen_by is None:
            deadlines.append(entry.entered_at + HEARTBEAT_DELAY_S)
        return deadlines

    def on_fault_cleared(self, name: str, context: Context) -> None:
        """If a sensor bit shows the fault, only that bit ends it: the text can be a late one for an earlier fault."""
        condition = self.conditions.by_name.get(name)
        if condition and not condition.is_streamed:
            self.flush_failsafe(context)
            self.conditions.end_condition(name)

    def on_pilot_takeover(self, time: EventTime, context: Context) -> None:
        self.end_failsafe("pilot", time, Explanation(Rule.PILOT_TAKEOVER, {"source": "event"}), context)
        unexplained.suppress_critical_heartbeat(self.conditions, time)  # the heartbeat lags by up to a second

    def on_disarmed_heartbeat(self, is_critical: bool | None, entry: ModeEntry, time: EventTime) -> None:
        """Whatever makes the heartbeat CRITICAL while the vehicle is disarmed is no failsafe once it arms."""
        if is_critical and not self.heartbeat.is_critical:
            unexplained.suppress_critical_heartbeat(self.conditions, time)
        self._apply_heartbeat(is_critical, entry, time.monotonic)

    def on_disarm(self, implied_action: Action | None, time: EventTime, context: Context) -> None:
        """`implied_action` is the action of a failsafe that caused this disarm; None if no failsafe can have."""
        condition = self._find_disarming_condition(time)
        if condition and condition.signal.action == "disarm":
            implied_action = "disarm"
        if condition and implied_action:
            self._activate_final_failsafe(
                condition.signal, implied_action, condition.time, Rule.FAILSAFE_DISARMS, context
            )
        self.end_failsafe("disarmed", time, Explanation(Rule.DISARMED, {"armed": False}), context)
        self.conditions.on_disarm()
        self.heartbeat.since = math.inf

    def on_past_failsafe(self, signal: FaultSignal, time: EventTime, disarmed_at: float, context: Context) -> None:
        """Emit a failsafe whose event was fetched only after the disarm that ended it."""
        self._activate_final_failsafe(signal, signal.action or "other", time, Rule.ANNOUNCED_FAILSAFE, context)
        self.end_failsafe("disarmed", time.shift_to(disarmed_at), Explanation(Rule.DISARMED, {"armed": False}), context)

    def evaluate_state(
        self, status: VehicleStatus | None, modes: ModeTracker, time: EventTime, context: Context
    ) -> None:
        """Call after every input while the vehicle is armed. `status` is None without an armed heartbeat."""
        entry = modes.entry
        now = time.monotonic
        was_critical = self.heartbeat.is_critical
        is_critical = context.autopilot.is_critical(status) if status else None
        if status:
            self._apply_heartbeat(is_critical, entry, now)
        if entry.chosen_by and not (self.conditions.by_name or is_critical or self.active):
            return
        self._replace_unexplained(context)
        acting = self._update_takeovers(status, modes, time, context)
        if status and is_critical:
            if not was_critical:
                self._dismiss_warnings()
            self.heartbeat.set_explained(self._is_heartbeat_explained(acting, status, entry, context), now)
            if now >= self.heartbeat.explained_until:
                acting = self._begin_unexplained(status, modes, time, context)
        if acting:
            self._activate_failsafe(max(acting, key=_get_precedence), entry, time, context)
        elif self.active and not self._is_heartbeat_lagging(is_critical):
            self._evaluate_end(self.active, entry, time, context)
        if context.pending.is_due("failsafe", now):
            self.flush_failsafe(context)

    def flush_failsafe(self, context: Context) -> None:
        """Emit the pending `failsafe` change, with what is known now."""
        time = context.pending.remove("failsafe")
        active = self.active
        if time is None or active is None:
            return
        if abs(time.monotonic - self.emitted_at) < MIN_FAILSAFE_INTERVAL_S:
            time = replace(time.shift_to(self.emitted_at + MIN_FAILSAFE_INTERVAL_S), event_uid=time.event_uid)
        self.emitted = EmittedFailsafe(active.detail, active.action)
        self.emitted_at = time.monotonic
        cause = get_cause(active.detail)
        message = f"Failsafe: {format_failsafe(cause, active.action, active.detail)}"
        explanation = Explanation(active.rule, self._build_evidence(active))
        context.emitter.emit(
            "failsafe", "critical", message, time, explanation, cause=cause, action=active.action, detail=active.detail
        )

    def end_failsafe(self, reason: FailsafeEnd, time: EventTime, explanation: Explanation, context: Context) -> None:
        self.flush_failsafe(context)
        context.pending.remove("failsafe_ended")
        if self.emitted:
            if time.monotonic < self.emitted_at:  # its text can follow the disarm that it caused
                time = time.shift_to(self.emitted_at + MIN_FAILSAFE_INTERVAL_S)
            message = f"The failsafe has ended: {_END_REASONS[reason]}"
            cause = get_cause(self.emitted.detail)
            context.emitter.emit("failsafe_ended", "notice", message, time, explanation, cause=cause, detail=reason)
        self.active = None
        self.emitted = None
        for condition in self.conditions:
            if condition.takeover:
                condition.dismiss_response()

    def _apply_heartbeat(self, is_critical: bool | None, entry: ModeEntry, now: float) -> None:
        self.heartbeat.on_heartbeat(is_critical, now)
        self.conditions.on_heartbeat(is_critical, self.heartbeat.since, entry.number, now)

    def _update_takeovers(
        self, status: VehicleStatus | None, modes: ModeTracker, time: EventTime, context: Context
    ) -> list[Condition]:
        """Return the conditions on which the autopilot acts in the current mode, the newest first."""
        entry = modes.entry
        autopilot = context.autopilot
        candidates = [condition for condition in self.conditions if can_cause_takeover(condition, autopilot)]
        facts = None
        if status:
            facts = ModeFacts(entry, candidates, status, autopilot, modes.pilot_takeover_at, time.monotonic)
            entry.chosen_by = entry.chosen_by or decide_mode_choice(facts)
        acting = []
        for condition in reversed(candidates):
            takeover = find_takeover(condition, entry, facts)
            if takeover is None:
                continue
            is_next_step = condition.takeover is not None and condition.takeover.entry_number != entry.number
            if (
                is_next_step
                and is_unexplained(condition)
                and not are_correlated(condition.time.monotonic, time.monotonic)
            ):
                condition.signal = UNEXPLAINED  # a new action can have a new cause
                condition.time = time
            condition.takeover = takeover
            acting.append(condition)
        return acting

    def _replace_unexplained(self, context: Context) -> None:
        """The heartbeat preceded its explanation. Withdraw the failsafe that it showed, if that is still pending."""
        explanation = unexplained.find_late_explanation(self.conditions)
        if explanation is None:
            return
        explanation.since = min(explanation.since, self.conditions.by_name.pop(UNEXPLAINED.name).since)
        if self.emitted is None and self.active and self.active.condition_name == UNEXPLAINED.name:
            self.active = None
            context.pending.remove("failsafe")

    def _dismiss_warnings(self) -> None:
        """The first CRITICAL heartbeat would also have shown the mode of a failsafe."""
        for condition in self.conditions:
            if condition.has_set_critical and condition.takeover is None:
                condition.dismiss_response()

    def _is_heartbeat_explained(
        self, acting: list[Condition], status: VehicleStatus, entry: ModeEntry, context: Context
    ) -> bool:
        if acting:
            return True
        is_newly_imposed = context.autopilot.is_mode_imposed(status) and entry.entered_at > self.emitted_at
        return unexplained.is_explained_by_warning(self.conditions, entry.entered_at if is_newly_imposed else -math.inf)

    def _is_heartbeat_lagging(self, is_critical: bool | None) -> bool:
        """Its explanation has just ended. The next heartbeat shows whether another, silent condition remains."""
        return bool(is_critical) and self.heartbeat.explained_until < math.inf

    def _begin_unexplained(
        self, status: VehicleStatus, modes: ModeTracker, time: EventTime, context: Context
    ) -> list[Condition]:
        unexplained.begin_unexplained(
            self.conditions, time, is_failsafe=context.autopilot.is_critical_a_failsafe(status)
        )
        self.heartbeat.set_explained(True, time.monotonic)
        return self._update_takeovers(status, modes, time, context)

    def _activate_failsafe(self, condition: Condition, entry: ModeEntry, time: EventTime, context: Context) -> None:
        assert condition.takeover is not None
        signal = condition.signal
        if self.active is None:
            has_changed_mode = entry.previous_name and are_correlated(entry.entered_at, condition.time.monotonic)
            self.interrupted_mode = entry.previous_name if has_changed_mode else entry.name
        assessment = assess_takeover(condition, entry, self.conditions, self.interrupted_mode, context.autopilot)
        deadline = condition.time.monotonic + assessment.delay_s
        if signal.fault is None and assessment.cause != "other" and time.monotonic >= deadline:
            condition.signal = replace(signal, fault=assessment.cause)  # the inferred cause is final
        if self._is_different_failsafe(signal, assessment):
            self.flush_failsafe(context)
        context.pending.remove("failsafe_ended")
        if self.emitted == EmittedFailsafe(assessment.cause, assessment.action):
            context.pending.remove("failsafe")
        else:
            context.pending.schedule("failsafe", self._get_change_time(condition, entry, time, context), deadline)
        faults = self.conditions.find_faults(assessment.cause)
        self.active = ActiveFailsafe(
            condition_name=signal.name,
            detail=assessment.cause,
            action=assessment.action,
            message=signal.message,
            since=min(condition.since, self.active.since) if self.active else condition.since,
            rule=condition.takeover.rule,
            mode=entry.name,
            entry_number=entry.number,
            has_monitored_fault=any(fault.is_streamed or fault.has_set_critical for fault in faults),
        )

    def _is_different_failsafe(self, signal: FaultSignal, assessment: Assessment) -> bool:
        """Return whether `signal` replaces the active failsafe, as opposed to adding its cause or its action."""
        active = self.active
        if active is None or active.condition_name in (signal.name, UNEXPLAINED.name):
            return False
        has_new_cause = "other" not in (active.detail, assessment.cause) and active.detail != assessment.cause
        has_new_action = "other" not in (active.action, assessment.action) and active.action != assessment.action
        return has_new_cause or has_new_action

    def _get_change_time(self, condition: Condition, entry: ModeEntry, time: EventTime, context: Context) -> EventTime:
        """Return the time of the input that caused the `failsafe` change."""
        is_same_condition = self.active is not None and self.active.condition_name == condition.signal.name
        pending_time = context.pending.get_time("failsafe")
        if pending_time and is_same_condition:
            return pending_time
        earliest = self.emitted_at + MIN_FAILSAFE_INTERVAL_S if is_same_condition else self.emitted_at
        if condition.time.monotonic >= earliest and are_correlated(condition.time.monotonic, time.monotonic):
            return condition.time
        is_new_entry = self.active is not None and self.active.entry_number != entry.number
        if is_new_entry and earliest <= entry.entered_at < time.monotonic:
            return time.shift_to(entry.entered_at)
        return time

    def _find_disarming_condition(self, disarm_time: EventTime) -> Condition | None:
        """Return the fault that was announced together with the disarm. One that selected a mode did not disarm."""
        for condition in reversed(self.conditions.faults):
            if condition.is_announced and condition.signal.response != "none":
                has_selected_mode = condition.takeover is not None and condition.takeover.has_selected_mode
                is_simultaneous = abs(condition.time.monotonic - disarm_time.monotonic) <= HEARTBEAT_DELAY_S
                can_disarm = (
                    condition.signal.action == "disarm" or not has_selected_mode or self._is_repeated(condition)
                )
                return condition if is_simultaneous and can_disarm else None
        return None

    def _is_repeated(self, condition: Condition) -> bool:
        """Return whether `condition` was announced again long after its failsafe began, as at a second threshold."""
        return not are_correlated(condition.time.monotonic, self.emitted_at)

    def _activate_final_failsafe(
        self, signal: FaultSignal, action: Action, time: EventTime, rule: Rule, context: Context
    ) -> None:
        """Replace the active failsafe by one that ends immediately."""
        if self.active and self.active.condition_name not in (signal.name, UNEXPLAINED.name):
            self.flush_failsafe(context)
        detail = signal.fault or "other"
        self.active = ActiveFailsafe(
            condition_name=signal.name,
            detail=detail,
            action=action,
            message=signal.message,
            since=time.timestamp,
            rule=rule,
        )
        if self.emitted != EmittedFailsafe(detail, action):
            context.pending.schedule("failsafe", time, time.monotonic)

    def _evaluate_end(self, active: ActiveFailsafe, entry: ModeEntry, time: EventTime, context: Context) -> None:
        """End the failsafe, on which the autopilot no longer acts, unless the mode may belong to the next one."""
        end_time = context.pending.get_time("failsafe_ended") or time
        has_new_mode = entry.number != active.entry_number
        remnant = self._find_remnant(active, context)
        deadline = end_time.monotonic + CORRELATION_WINDOW_S
        if has_new_mode and remnant and entry.chosen_by is None and time.monotonic < deadline:
            context.pending.schedule("failsafe_ended", end_time, deadline)
            return
        evidence: Evidence = {"condition": active.condition_name, "mode": entry.name, "previous_mode": active.mode}
        if has_new_mode and self._is_ended_by_pilot(active, remnant, entry, context):
            rule = entry.chosen_by.rule if entry.chosen_by else Rule.PILOT_BY_DEFAULT
            self.end_failsafe("pilot", end_time, Explanation(rule, evidence), context)
        else:
            self.end_failsafe("recovered", end_time, Explanation(Rule.CAUSE_CLEARED, evidence), context)

    def _find_remnant(self, active: ActiveFailsafe, context: Context) -> Condition | None:
        """Return the failsafe's condition, or its fault, if that is still active."""
        if condition := self.conditions.by_name.get(active.condition_name):
            return condition
        faults = self.conditions.find_faults(active.detail)
        if context.autopilot.failsafe_outlasts_fault:
            faults = [fault for fault in faults if fault.takeover]
        return faults[0] if faults else None

    def _is_ended_by_pilot(
        self, active: ActiveFailsafe, remnant: Condition | None, entry: ModeEntry, context: Context
    ) -> bool:
        if remnant and not remnant.is_fault_cleared:
            return True
        has_ended_with_fault = active.has_monitored_fault and not context.autopilot.failsafe_outlasts_fault
        return entry.name != self.interrupted_mode and not has_ended_with_fault

    def _build_evidence(self, active: ActiveFailsafe) -> Evidence:
        return {
            "condition": active.condition_name,
            "message": active.message,
            "mode": active.mode,
            "previous_mode": self.interrupted_mode,
            "heartbeat_critical": self.heartbeat.is_critical,
            "active_faults": ", ".join(condition.signal.name for condition in self.conditions.faults) or None,
        }


def _get_precedence(condition: Condition) -> tuple[bool, bool, float]:
    return not condition.is_fault_cleared, not is_unexplained(condition), condition.time.monotonic
