"""A CRITICAL heartbeat that no condition explains is a condition of its own, so that a lost text hides no failsafe."""

import math
from copy import replace
from dataclasses import dataclass

from mavevents.autopilots.signals import FaultSignal
from mavevents.state.changes import EventTime
from mavevents.state.durations import CORRELATION_WINDOW_S, MIN_FAILSAFE_INTERVAL_S, are_correlated
from mavevents.state.flight.conditions import Condition, ConditionSet

UNEXPLAINED = FaultSignal("critical_heartbeat", response="acts", sets_critical=True, is_fault=False)


@dataclass(slots=True, kw_only=True)
class CriticalHeartbeat:
    since: float = math.inf  # infinite while the heartbeat is not CRITICAL
    # After its explanation has ended, a CRITICAL heartbeat can still be an old one until this time.
    explained_until: float = -math.inf

    @property
    def is_critical(self) -> bool:
        return self.since < math.inf

    def on_heartbeat(self, is_critical: bool | None, now: float) -> None:
        if is_critical:
            self.since = min(self.since, now)
        elif is_critical is False:
            self.since = math.inf
            self.explained_until = -math.inf

    def set_explained(self, is_explained: bool, now: float) -> None:
        self.explained_until = math.inf if is_explained else min(self.explained_until, now + CORRELATION_WINDOW_S)


def is_unexplained(condition: Condition) -> bool:
    return condition.signal.name == UNEXPLAINED.name


def begin_unexplained(conditions: ConditionSet, time: EventTime, *, is_failsafe: bool) -> None:
    """Begin the condition afresh. Unless `is_failsafe`, it needs a mode change to become a failsafe."""
    conditions.by_name.pop(UNEXPLAINED.name, None)
    signal = UNEXPLAINED if is_failsafe else replace(UNEXPLAINED, response="maybe")
    conditions.begin_condition(signal, time, is_announced=False).has_set_critical = True


def suppress_critical_heartbeat(conditions: ConditionSet, time: EventTime) -> None:
    """Make the heartbeat no failsafe by itself, for as long as it stays CRITICAL."""
    conditions.begin_condition(replace(UNEXPLAINED, response="none"), time, is_announced=False)


def find_late_explanation(conditions: ConditionSet) -> Condition | None:
    """Return the condition that explains the heartbeat, if its text or sensor bit has arrived after that."""
    unexplained = conditions.by_name.get(UNEXPLAINED.name)
    if unexplained is None:
        return None
    began_at = unexplained.time.monotonic
    for condition in conditions:
        reported_at = condition.time.monotonic
        is_new = condition is not unexplained and reported_at >= began_at - MIN_FAILSAFE_INTERVAL_S
        is_related = are_correlated(reported_at, began_at) or condition.signal.is_delayed
        if condition.has_set_critical and is_new and is_related:
            return condition
    return None


def is_explained_by_warning(conditions: ConditionSet, imposed_mode_entered_at: float) -> bool:
    """Return whether a condition on which the autopilot does not act explains the CRITICAL heartbeat.

    No warning explains a mode that the autopilot has imposed after it.
    """
    critical = [condition for condition in conditions if condition.has_set_critical]
    if all(condition.time.monotonic < imposed_mode_entered_at for condition in critical):
        return False
    return any(condition.signal.is_fault or condition.signal.response != "acts" for condition in critical)
