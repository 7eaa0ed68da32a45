"""Lists what a pilot must look at in a flight, and ranks flights by it.

A concern is one of these, and nothing else: an emergency, an end in the air, a hard landing, a failsafe, a serious
problem in flight, a mission that anything but the pilot interrupted, or a damaged log.

A problem is serious if it is an error or worse, or if it names a fault such as vibration. It is omitted if a failsafe
reports the same fault, or if it is a consequence of an emergency.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

from mavevents.history.descriptions import select_notable_problems
from mavevents.history.labels import lowercase_first
from mavevents.logs.review.extraction import LogFlight
from mavevents.models.history import Span
from mavevents.models.levels import LEVEL_RANKS

_EMERGENCY_LEAD_S = 1.0  # a report may list an emergency's problems this long before the emergency is known


class Severity(IntEnum):
    EMERGENCY = 0
    ENDED_IN_AIR = 1
    HARD_LANDING = 2
    FAILSAFE = 3
    PROBLEM = 4
    INTERRUPTED_MISSION = 5
    DAMAGED_LOG = 6
    NORMAL = 7


class Concern(NamedTuple):
    severity: Severity
    text: str


def list_concerns(group: Sequence[LogFlight]) -> list[Concern]:
    """Return the distinct concerns of the records of one flight, the most severe first.

    They are from the first record. If that is a link's, because the onboard log stops early, the onboard log adds the
    faults that it has recorded until then.
    """
    primary = group[0]
    concerns = [*_iter_outcome_concerns(primary), *_iter_fault_concerns(primary)]
    for flight in group:
        if flight.is_onboard and not primary.is_onboard:
            concerns += _iter_fault_concerns(flight)
        concerns += [Concern(Severity.DAMAGED_LOG, f"{flight.path.name} {damage}") for damage in flight.damage]
    return sorted(dict.fromkeys(concerns), key=lambda concern: concern.severity)


def _iter_outcome_concerns(flight: LogFlight) -> Iterator[Concern]:
    record = flight.record
    if record.alarm and record.emergency:
        yield Concern(Severity.EMERGENCY, record.alarm)
    elif record.alarm and record.ended_in_air:
        yield Concern(Severity.ENDED_IN_AIR, record.alarm)
    for change in record.changes:
        if change.kind == "landed" and LEVEL_RANKS[change.level] <= LEVEL_RANKS["warning"]:
            yield Concern(Severity.HARD_LANDING, change.message)
    for span in record.interruptions:
        if span.detail != "pilot":
            yield Concern(Severity.INTERRUPTED_MISSION, f"Mission {lowercase_first(span.label)}")


def _iter_fault_concerns(flight: LogFlight) -> Iterator[Concern]:
    for span in flight.record.failsafes:
        yield Concern(Severity.FAILSAFE, f"Failsafe: {lowercase_first(span.label)}")
    for span in select_notable_problems(flight.record):
        is_serious = span.detail is not None or LEVEL_RANKS[span.level or "info"] <= LEVEL_RANKS["error"]
        if is_serious and _is_in_flight(span, flight) and not _is_already_reported(span, flight):
            yield Concern(Severity.PROBLEM, f"Problem: {span.label}")


def _is_in_flight(problem: Span, flight: LogFlight) -> bool:
    """A vehicle that does not fly, or that reports no takeoff, counts as in flight while it is armed."""
    record = flight.record
    if record.in_air:
        return any(problem.start <= span.end and span.start <= problem.end for span in record.in_air)
    return not (flight.is_aircraft and record.outcome == "idle")


def _is_already_reported(problem: Span, flight: LogFlight) -> bool:
    record = flight.record
    has_failsafe = any(problem.detail == (span.detail or span.cause) for span in record.failsafes)
    follows_emergency = any(problem.start >= span.start - _EMERGENCY_LEAD_S for span in record.emergencies[-1:])
    return has_failsafe or (follows_emergency and problem.detail is None)
