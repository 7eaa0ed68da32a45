"""Decides whether a disarm with no landing before it was a landing or a fall. The first rule that applies wins."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from mavevents.models.status import IN_AIR, LANDING, TAKING_OFF
from mavevents.state.changes import EventTime
from mavevents.state.flight.motion import MotionWindow
from mavevents.state.flight.phase import FlightPhase
from mavevents.state.rules import Rule


class DisarmFacts(NamedTuple):
    phase: FlightPhase
    stop: EventTime  # the touchdown if one is pending, else the disarm
    motion: MotionWindow
    is_logged_as_landing: bool
    last_landed_state: int | None  # the last one other than "on the ground"
    is_in_land_mode: bool
    disarms_on_touchdown: bool


class DisarmRule(NamedTuple):
    name: Rule
    outcome: Literal["landed", "fell", "unknown"]
    applies: Callable[[DisarmFacts], bool]
    is_fallback: bool = False  # used only when no further position can be expected


def _was_high(facts: DisarmFacts) -> bool:
    return facts.motion.was_last_seen_high(facts.stop) and facts.last_landed_state in (IN_AIR, TAKING_OFF)


def _was_landing(facts: DisarmFacts) -> bool:
    reported_landing = facts.last_landed_state == LANDING
    if facts.motion.latest is None:
        return facts.disarms_on_touchdown and reported_landing
    return facts.motion.was_last_seen_down(facts.stop, is_landing=facts.is_in_land_mode or reported_landing)


DISARM_RULES = (
    DisarmRule(Rule.REPORTED_LANDING, "landed", lambda facts: facts.is_logged_as_landing),
    DisarmRule(Rule.TOUCHDOWN, "landed", lambda facts: facts.phase is FlightPhase.TOUCHDOWN_CONFIRMED),
    DisarmRule(Rule.FALL_AFTER_DISARM, "fell", lambda facts: facts.motion.has_fallen(facts.stop)),
    DisarmRule(Rule.AT_REST_AFTER_DISARM, "landed", lambda facts: facts.motion.is_at_rest(facts.stop)),
    DisarmRule(Rule.HIGH_BEFORE_DISARM, "fell", _was_high, is_fallback=True),
    DisarmRule(Rule.LANDING_BEFORE_DISARM, "landed", _was_landing, is_fallback=True),
    DisarmRule(Rule.DISARM_WITHOUT_LANDING, "unknown", lambda facts: True, is_fallback=True),
)


def find_disarm_rule(facts: DisarmFacts, *, expects_position: bool) -> DisarmRule | None:
    """Return the deciding rule, or None while a further position can still decide."""
    usable_rules = (rule for rule in DISARM_RULES if not (rule.is_fallback and expects_position))
    return next((rule for rule in usable_rules if rule.applies(facts)), None)
