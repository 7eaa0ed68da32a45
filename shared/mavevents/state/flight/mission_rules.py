"""Decides whether a running mission has ended, and how. The rules are pure, and the first one that applies wins.

A run stops when the vehicle leaves its mode entry, or reports that it will. The finish, a failsafe or a rejection can
be reported just after that. So no rule may apply at first, and the pilot is the default only at the stop's deadline.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from mavevents.models.flight import Interruption
from mavevents.state.changes import Context
from mavevents.state.durations import CORRELATION_WINDOW_S, HEARTBEAT_DELAY_S, are_correlated
from mavevents.state.flight.conditions import Condition
from mavevents.state.flight.failsafes import FailsafeTracker
from mavevents.state.flight.modes import ModeEntry
from mavevents.state.flight.waypoints import WaypointTracker
from mavevents.state.rules import Rule


class MissionFacts(NamedTuple):
    entry: ModeEntry
    has_left_entry: bool  # `entry` is not the one in which the run began
    stopped_at: float | None
    is_stop_due: bool  # no further input can explain the stop
    is_unobserved: bool  # the stop occurred during an outage
    has_emergency: bool
    has_turned_complete: bool  # with this input, by MISSION_CURRENT or an onboard log
    rejected_at: float
    failsafes: FailsafeTracker
    waypoints: WaypointTracker
    context: Context


class MissionRule(NamedTuple):
    name: Rule
    outcome: Interruption | Literal["finished"]
    applies: Callable[[MissionFacts], bool]
    can_resume: bool = True  # the next run can begin without a mode change


def find_mission_rule(facts: MissionFacts) -> MissionRule | None:
    """Return the deciding rule, or None while the run continues or its stop can still be explained."""
    return next((rule for rule in MISSION_RULES if rule.applies(facts)), None)


def has_announced_takeover(failsafes: FailsafeTracker, context: Context) -> bool:
    """Return whether a failsafe is active on a firmware whose failsafes never continue the mission."""
    return failsafes.active is not None and context.autopilot.failsafe_stops_mission


def _is_rejected(facts: MissionFacts) -> bool:
    if facts.stopped_at is None:
        return False
    return -CORRELATION_WINDOW_S <= facts.rejected_at - facts.stopped_at <= HEARTBEAT_DELAY_S


def _is_stopped_by_failsafe(facts: MissionFacts) -> bool:
    has_selected_mode = facts.has_left_entry and facts.entry.is_chosen_by_failsafe
    return has_selected_mode or has_announced_takeover(facts.failsafes, facts.context)


def _has_failsafe_jumped(facts: MissionFacts) -> bool:
    """A jump changes neither the mode nor the mission state, and its text can be lost."""
    waypoints = facts.waypoints
    if facts.has_left_entry or not waypoints.has_jumped(facts.context):
        return False
    return any(_can_cause_jump(condition, waypoints.item_changed_at) for condition in facts.failsafes.conditions)


def _can_cause_jump(condition: Condition, jumped_at: float) -> bool:
    # If its text has arrived, that shows whether the autopilot acts.
    can_act = condition.takeover is not None or (condition.signal.sets_critical and not condition.is_announced)
    return can_act and are_correlated(condition.time.monotonic, jumped_at)


def _is_complete(facts: MissionFacts) -> bool:
    if not facts.has_turned_complete or facts.waypoints.item_count is None:
        return False
    return not facts.context.autopilot.completes_other_modes or facts.waypoints.is_on_last_item(facts.context)


def _has_started_return_item(facts: MissionFacts) -> bool:
    """The return began together with the last item, so it is that item."""
    context = facts.context
    entry = facts.entry
    if not (facts.is_stop_due and context.autopilot.changes_mode_for_return_item(context.vehicle_type)):
        return False
    follows_waypoint = abs(entry.entered_at - facts.waypoints.emitted_at) <= HEARTBEAT_DELAY_S
    return entry.activity == "return" and follows_waypoint and facts.waypoints.is_on_last_item(context)


MISSION_RULES = (
    MissionRule(Rule.MISSION_EMERGENCY, "emergency", lambda facts: facts.has_emergency),
    MissionRule(Rule.MISSION_REJECTED, "other", _is_rejected, can_resume=False),
    MissionRule(Rule.MISSION_FAILSAFE, "failsafe", _is_stopped_by_failsafe),
    MissionRule(Rule.MISSION_FAILSAFE_JUMP, "failsafe", _has_failsafe_jumped, can_resume=False),
    MissionRule(Rule.MISSION_COMPLETE, "finished", _is_complete, can_resume=False),
    MissionRule(Rule.RETURN_ITEM, "finished", _has_started_return_item, can_resume=False),
    MissionRule(Rule.MISSION_UNOBSERVED, "other", lambda facts: facts.is_stop_due and facts.is_unobserved),
    MissionRule(Rule.MISSION_LEFT, "pilot", lambda facts: facts.is_stop_due),
)
