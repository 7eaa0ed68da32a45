"""Decides who chose a mode: a failsafe or the pilot. The rules are pure, and the first one that applies wins.

The text or the sensor bit that explains a mode can arrive before or after its heartbeat. So no rule may apply at
first, and the pilot is the default only once the correlation window has passed.
"""

from collections.abc import Callable
from typing import NamedTuple

from mavevents.autopilots.generic import RECOVERY_ACTIONS, Autopilot
from mavevents.models.flight import Action
from mavevents.models.status import VehicleStatus
from mavevents.state.durations import (
    CORRELATION_WINDOW_S,
    HEARTBEAT_DELAY_S,
    LOG_CORRELATION_WINDOW_S,
    are_correlated,
)
from mavevents.state.flight.conditions import Condition
from mavevents.state.flight.modes import ModeChoice, ModeEntry
from mavevents.state.flight.unexplained import is_unexplained
from mavevents.state.rules import Rule


class ModeFacts(NamedTuple):
    entry: ModeEntry
    conditions: list[Condition]  # those on which the autopilot can act
    status: VehicleStatus  # with an armed heartbeat
    autopilot: Autopilot
    pilot_takeover_at: float
    now: float

    @property
    def logged_reason(self) -> str | None:
        """A jump to the landing sequence has no MODE record, so the log's reason belongs to the entry before it."""
        if self.status.onboard is None or self.entry.is_landing_sequence:
            return None
        return self.status.onboard.mode_reason

    @property
    def earlier_takeovers(self) -> list[Condition]:
        """The conditions on which the autopilot acted before this entry."""
        return [condition for condition in self.conditions if _is_from_earlier_entry(condition, self.entry)]


def decide_mode_choice(facts: ModeFacts) -> ModeChoice | None:
    """Return who chose `facts.entry`, or None while further input can still explain it."""
    return next((choice for applies, choice in MODE_RULES if applies(facts)), None)


def can_select_mode(condition: Condition, facts: ModeFacts) -> bool:
    """Return whether the time of `condition` and its possible actions match the mode entry."""
    entry = facts.entry
    signal = condition.signal
    if entry.is_landing_sequence and signal.sets_critical:
        return are_correlated(entry.entered_at, condition.time.monotonic)
    # A log has a fault and its mode at one instant. A mode change a second later is the pilot's reaction.
    window_s = LOG_CORRELATION_WINDOW_S if facts.status.onboard else CORRELATION_WINDOW_S
    is_initial_mode = entry.previous_name is None and entry.action not in RECOVERY_ACTIONS
    if abs(entry.entered_at - condition.time.monotonic) > window_s or is_initial_mode:
        return False
    if _is_mode_too_early(condition, facts):
        return False
    if signal.action:
        return _performs_action(entry, signal.action)
    is_logged_cause = signal.fault is not None and facts.logged_reason == signal.fault
    return is_logged_cause or facts.autopilot.can_select_mode(facts.status, signal)


def can_continue_in_mode(condition: Condition, entry: ModeEntry) -> bool:
    """Return whether a failsafe that was active before `entry` is consistent with that mode."""
    action = condition.signal.action
    if action is None:
        return True
    # PX4 can hold for a few seconds before the announced action, and resumes that when a more severe one clears.
    is_initial_hold = entry.action == "hold" and are_correlated(entry.entered_at, condition.time.monotonic)
    return is_initial_hold or _performs_action(entry, action)


def _is_pilot_logged(facts: ModeFacts) -> bool:
    return facts.logged_reason == "pilot"


def _is_failsafe_logged(facts: ModeFacts) -> bool:
    if facts.logged_reason == "next_step":
        return bool(facts.earlier_takeovers)
    return facts.logged_reason is not None


def _follows_pilot_takeover(facts: ModeFacts) -> bool:
    return facts.entry.action == "manual" and are_correlated(facts.entry.entered_at, facts.pilot_takeover_at)


def _is_announced_action(facts: ModeFacts) -> bool:
    announced = [condition for condition in facts.conditions if condition.signal.action]
    return any(
        can_select_mode(condition, facts) or (condition.takeover and can_continue_in_mode(condition, facts.entry))
        for condition in announced
    )


def _is_next_step(facts: ModeFacts) -> bool:
    entry = facts.entry
    earlier = [condition for condition in facts.earlier_takeovers if condition.signal.action is None]
    if not earlier:
        return False
    if entry.is_landing_sequence or facts.autopilot.is_next_step(facts.status, entry.previous_name):
        return True
    # The text of a second failsafe follows its heartbeat, so wait for one before blaming the first failsafe.
    if facts.now < entry.entered_at + HEARTBEAT_DELAY_S and not all(map(is_unexplained, earlier)):
        return False
    # If the text of the first failsafe was lost, the one for this mode can be lost too.
    may_lack_text = entry.action in RECOVERY_ACTIONS and not all(condition.is_announced for condition in earlier)
    return may_lack_text or any(can_select_mode(condition, facts) for condition in earlier)


def _is_selected_by_fault(facts: ModeFacts) -> bool:
    return any(
        can_select_mode(condition, facts) and not _explains_previous_entry(condition, facts.entry)
        for condition in facts.conditions
    )


def _has_timed_out(facts: ModeFacts) -> bool:
    return facts.now > facts.entry.entered_at + CORRELATION_WINDOW_S


MODE_RULES: tuple[tuple[Callable[[ModeFacts], bool], ModeChoice], ...] = (
    (_is_pilot_logged, ModeChoice("pilot", Rule.LOGGED_REASON)),
    (_is_failsafe_logged, ModeChoice("failsafe", Rule.LOGGED_REASON)),
    (_follows_pilot_takeover, ModeChoice("pilot", Rule.PILOT_TAKEOVER)),
    (_is_announced_action, ModeChoice("failsafe", Rule.ANNOUNCED_ACTION)),
    (_is_next_step, ModeChoice("failsafe", Rule.FAILSAFE_NEXT_STEP)),
    (_is_selected_by_fault, ModeChoice("failsafe", Rule.FAULT_SELECTS_MODE)),
    (_has_timed_out, ModeChoice("pilot", Rule.PILOT_BY_DEFAULT)),
)


def _is_from_earlier_entry(condition: Condition, entry: ModeEntry) -> bool:
    return condition.takeover is not None and condition.takeover.entry_number != entry.number


def _explains_previous_entry(condition: Condition, entry: ModeEntry) -> bool:
    """Return whether the latest report of `condition` is nearer to the previous mode change, which it caused."""
    reported_at = condition.time.monotonic
    is_nearer = abs(reported_at - entry.previous_failsafe_entered_at) < abs(reported_at - entry.entered_at)
    return is_nearer and _is_from_earlier_entry(condition, entry)


def _performs_action(entry: ModeEntry, action: Action) -> bool:
    return action == entry.action or (action == "descend" and entry.action == "land")  # PX4 sends Descend as Land


def _is_mode_too_early(condition: Condition, facts: ModeFacts) -> bool:
    """Return whether the mode preceded `condition` in a way that rules it out as the cause."""
    entry = facts.entry
    signal = condition.signal
    if entry.entered_at >= condition.time.monotonic - LOG_CORRELATION_WINDOW_S:
        return False
    if facts.autopilot.sends_events and signal.is_fault:  # an event precedes the mode that it causes
        return True
    # The fault would have made the mode's first heartbeat CRITICAL. A Rover's low battery never does that.
    lacked_critical = signal.sets_critical and not entry.was_critical_on_entry
    return lacked_critical and (bool(facts.autopilot.is_critical(facts.status)) or entry.action in ("manual", "other"))
