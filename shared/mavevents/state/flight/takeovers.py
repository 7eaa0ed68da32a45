"""Whether the autopilot acts on a condition, which action it takes, and which fault is the cause. All are pure.

The autopilot acts on a condition if:
- a failsafe chose the mode, and the condition can have selected that mode or was active before it;
- the condition is an announcement that the autopilot acts; or
- the autopilot can act on it, and is already returning or landing for another failsafe.
"""

from typing import NamedTuple

from mavevents.autopilots.generic import RECOVERY_ACTIONS, Autopilot
from mavevents.models.flight import Action, Fault
from mavevents.state.durations import (
    CORRELATION_WINDOW_S,
    HEARTBEAT_DELAY_S,
    MAX_FAULT_LEAD_S,
    MIN_FAILSAFE_INTERVAL_S,
    REPORT_DELAY_S,
)
from mavevents.state.flight.conditions import Condition, ConditionSet, Takeover
from mavevents.state.flight.mode_rules import ModeFacts, can_continue_in_mode, can_select_mode
from mavevents.state.flight.modes import ModeEntry
from mavevents.state.flight.unexplained import is_unexplained
from mavevents.state.rules import Rule


class Assessment(NamedTuple):
    cause: Fault
    action: Action
    delay_s: float  # how long after the condition's report a better cause or action can still arrive


class _Candidate(NamedTuple):
    """Sorts the most likely cause first."""

    is_unrelated: bool  # it does not affect the interrupted mode
    is_stale: bool
    rank: int
    fault: Fault


def can_cause_takeover(condition: Condition, autopilot: Autopilot) -> bool:
    has_ended = condition.is_fault_cleared and not autopilot.failsafe_outlasts_fault
    return condition.signal.response != "none" and not has_ended


def find_takeover(condition: Condition, entry: ModeEntry, facts: ModeFacts | None) -> Takeover | None:
    """Return the takeover for `condition` in the current mode. `facts` is None without an armed heartbeat."""
    previous = condition.takeover
    is_current = previous is not None and previous.entry_number == entry.number
    if previous and is_current and previous.has_selected_mode:
        return previous
    if facts and (takeover := _find_mode_takeover(condition, facts)):
        return takeover
    # A log has the texts of one instant before its mode changes, so a text can belong to the entry after it.
    is_reported_in_entry = condition.time.monotonic >= entry.entered_at - MIN_FAILSAFE_INTERVAL_S
    if previous and (is_current or previous.has_selected_mode or not is_reported_in_entry):
        return previous if is_current else None
    if condition.signal.response == "acts":
        return _build_announced_takeover(condition, entry, facts)
    if facts and _is_already_recovering(condition, facts):
        return Takeover(Rule.ALREADY_RECOVERING, entry.number, has_selected_mode=False)
    return None


def assess_takeover(
    condition: Condition, entry: ModeEntry, conditions: ConditionSet, interrupted_mode: str | None, autopilot: Autopilot
) -> Assessment:
    """Return the cause and the action of the failsafe for `condition`. A cause without evidence is `other`."""
    signal = condition.signal
    has_selected_mode = condition.takeover is not None and condition.takeover.has_selected_mode
    # An announced action counts from the start. In a mode that the autopilot did not select, none is claimed.
    action = signal.action or (entry.action if has_selected_mode or entry.action in RECOVERY_ACTIONS else "other")
    is_action_final = signal.action or _is_mode_final(entry, has_selected_mode=has_selected_mode)
    delay_s = 0.0 if is_action_final else HEARTBEAT_DELAY_S
    if signal.fault:
        return Assessment(signal.fault, action, delay_s)
    candidate = _find_likeliest_cause(condition, conditions, action, interrupted_mode, autopilot)
    if candidate is None or candidate.is_unrelated or candidate.is_stale:
        delay_s = _get_cause_delay(autopilot, has_selected_mode=has_selected_mode)
    return Assessment(candidate.fault if candidate else "other", action, delay_s)


def _find_mode_takeover(condition: Condition, facts: ModeFacts) -> Takeover | None:
    entry = facts.entry
    if entry.chosen_by is None or not entry.is_chosen_by_failsafe:
        return None
    was_active = condition.takeover is not None and condition.takeover.entry_number != entry.number
    if can_select_mode(condition, facts) or (was_active and can_continue_in_mode(condition, entry)):
        return Takeover(entry.chosen_by.rule, entry.number, has_selected_mode=True)
    return None


def _is_already_recovering(condition: Condition, facts: ModeFacts) -> bool:
    is_recovering = facts.entry.is_chosen_by_failsafe and facts.entry.action in RECOVERY_ACTIONS
    return is_recovering and facts.autopilot.can_select_mode(facts.status, condition.signal)


def _build_announced_takeover(condition: Condition, entry: ModeEntry, facts: ModeFacts | None) -> Takeover:
    if not is_unexplained(condition):
        return Takeover(Rule.ANNOUNCED_FAILSAFE, entry.number, has_selected_mode=False)
    is_mode_imposed = facts is not None and facts.autopilot.is_mode_imposed(facts.status)
    return Takeover(Rule.CRITICAL_HEARTBEAT, entry.number, has_selected_mode=is_mode_imposed)


def _is_mode_final(entry: ModeEntry, *, has_selected_mode: bool) -> bool:
    """Return whether no further heartbeat or text is expected to change the failsafe's action."""
    if has_selected_mode:
        return entry.activity != "mission" or entry.is_landing_sequence  # the jump to the landing can still follow
    return entry.action in RECOVERY_ACTIONS and entry.is_chosen_by_failsafe


def _get_cause_delay(autopilot: Autopilot, *, has_selected_mode: bool) -> float:
    if autopilot.sends_events:
        return REPORT_DELAY_S
    return CORRELATION_WINDOW_S if has_selected_mode else HEARTBEAT_DELAY_S


def _find_likeliest_cause(
    failsafe: Condition, conditions: ConditionSet, action: Action, interrupted_mode: str | None, autopilot: Autopilot
) -> _Candidate | None:
    interrupted_modes = set(failsafe.signal.modes or filter(None, [interrupted_mode]))
    causes = autopilot.get_candidate_causes(action, interrupted_modes, is_announced=failsafe.is_announced)
    candidates = []
    for condition in conditions.faults:
        fault = condition.signal.fault
        lead_s = failsafe.time.monotonic - condition.time.monotonic
        # Many vehicles fly without a radio control, so one that was absent at arming explains nothing.
        was_never_present = condition.predates_arming and fault == "rc_loss"
        if fault is None or fault not in causes or lead_s < -MAX_FAULT_LEAD_S or was_never_present:
            continue
        is_stale = condition.predates_arming or lead_s > MAX_FAULT_LEAD_S
        is_unrelated = _is_unrelated(condition, interrupted_modes)
        if not (is_stale and is_unrelated):
            candidates.append(_Candidate(is_unrelated, is_stale, causes.index(fault), fault))
    return min(candidates, default=None)


def _is_unrelated(condition: Condition, interrupted_modes: set[str]) -> bool:
    affected_modes = condition.signal.modes
    if not affected_modes:
        return condition.predates_arming
    return bool(interrupted_modes) and interrupted_modes.isdisjoint(affected_modes)
