"""Emits `problem_raised` and `problem_cleared`. A problem has one of four origins:

- A failing check, from a report or a pre-arm text. A new number in its text is no new problem, but a new level is.
- A fault in flight on which the autopilot does not act, if the vehicle sends no reports.
- A warning of an armed vehicle that no table lists. It ends when it is not repeated, or with the flight.
- A reading of a battery or a GPS receiver (`reading_problems.py`).
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import is_

from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Fault
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS
from mavevents.models.vehicle import Readings
from mavevents.state.arming.checks import mask_numbers
from mavevents.state.changes import Context, EventTime
from mavevents.state.descriptions import format_fault
from mavevents.state.durations import HEARTBEAT_DELAY_S, WARNING_LIFETIME_S, are_correlated
from mavevents.state.flight.conditions import Condition
from mavevents.state.flight.failsafes import FailsafeTracker
from mavevents.state.reading_problems import ReadingProblems, have_same_conditions

MAX_WARNINGS = 16  # bounds the state under a flood of distinct texts; the oldest is cleared first


@dataclass(frozen=True, slots=True)
class FaultProblem:
    problem: Problem
    fault: Fault


@dataclass(frozen=True, slots=True)
class WarningProblem:
    problem: Problem
    expires_at: float


@dataclass(slots=True, kw_only=True)
class ProblemTracker:
    """Holds the problems that have been raised and not cleared."""

    checks: dict[str, Problem] = field(default_factory=dict)
    faults: dict[str, FaultProblem] = field(default_factory=dict)  # by condition name
    warnings: dict[str, WarningProblem] = field(default_factory=dict)  # the most recently repeated last
    readings: ReadingProblems = field(default_factory=ReadingProblems)
    # The last arguments of `update_checks` and `update_readings`. Not stored.
    _last_readings: tuple[Readings, bool] | None = field(default=None, init=False, compare=False, repr=False)
    _last_problems: Sequence[Problem] | None = field(default=None, init=False, compare=False, repr=False)
    _last_mode: str | None = field(default=None, init=False, compare=False, repr=False)

    @property
    def in_flight_problems(self) -> list[Problem]:
        faults = [entry.problem for entry in self.faults.values()]
        return faults + self.readings.raised_problems + [entry.problem for entry in self.warnings.values()]

    @property
    def next_expiry(self) -> float:
        return next(iter(self.warnings.values())).expires_at if self.warnings else math.inf

    def update_checks(self, problems: Sequence[Problem], mode: str | None, time: EventTime, context: Context) -> None:
        """Emit the differences between the failing checks `problems` and the previous ones."""
        last = self._last_problems
        is_same_list = last is not None and len(problems) == len(last) and all(map(is_, problems, last, strict=True))
        if is_same_list and mode == self._last_mode:
            return
        self._last_problems = problems
        self._last_mode = mode
        previous = self.checks
        self.checks = _index_checks(problems, mode, previous)
        for key, problem in previous.items():
            if key not in self.checks:
                _emit_cleared(problem, context.autopilot.get_problem_fault(problem), time, context)
        for key, problem in self.checks.items():
            if key not in previous or previous[key].level != problem.level:
                _emit_raised(problem, context.autopilot.get_problem_fault(problem), time, context)

    def update_faults(self, failsafes: FailsafeTracker, time: EventTime, context: Context, *, can_raise: bool) -> None:
        """A fault that has been raised stays a problem for as long as its condition is active."""
        for name in [name for name in self.faults if name not in failsafes.conditions.by_name]:
            entry = self.faults.pop(name)
            _emit_cleared(entry.problem, entry.fault, time, context)
        context.pending.remove("problem_raised")
        if not can_raise:
            return
        for condition in failsafes.conditions.faults:
            if self._is_raised(condition) or not _is_ignored_by_autopilot(condition, failsafes):
                continue
            # The mode of its failsafe can still follow.
            deadline = condition.time.monotonic + HEARTBEAT_DELAY_S
            if condition.signal.response == "none" or time.monotonic >= deadline:
                self._raise_fault(condition, time, context)
            elif "problem_raised" not in context.pending:  # the oldest condition has the earliest deadline
                context.pending.schedule("problem_raised", condition.time, deadline)

    def update_readings(self, readings: Readings, time: EventTime, context: Context, *, is_armed: bool) -> None:
        """Call after the updates for the firmware's own problems, which take precedence."""
        previous = self._last_readings
        self._last_readings = readings, is_armed
        if previous is None or previous[1] != is_armed or not have_same_conditions(previous[0], readings):
            self.readings.on_readings(readings, time.monotonic, context, is_armed=is_armed)
        if self.readings.entries:
            self._clear_readings(time.monotonic, time, context)
            self.raise_readings(time.monotonic, time, context)

    def raise_readings(self, due_at: float, time: EventTime, context: Context) -> None:
        """Raise the problems of readings that are due up to `due_at`."""
        for problem, fault in self.readings.take_due(due_at, self._iter_reported_problems(context)):
            _emit_raised(problem, fault, time.shift_to(time.monotonic), context)

    def on_warning(self, event: ParsedEvent, time: EventTime, context: Context) -> None:
        message = event.message.partition("\n")[0]
        key = mask_numbers(message)
        problem = Problem(
            name="warning" if event.text is not None else event.name,
            message=message,
            description=event.description,
            level=max(event.level, "critical", key=LEVEL_RANKS.__getitem__),  # higher levels are for emergencies
            parameters=event.parameters,
            links=event.links,
        )
        previous = self.warnings.pop(key, None)
        if len(self.warnings) >= MAX_WARNINGS:
            _emit_cleared(self.warnings.pop(next(iter(self.warnings))).problem, None, time, context)
        self.warnings[key] = WarningProblem(problem, time.monotonic + WARNING_LIFETIME_S)
        if previous is None or previous.problem.level != problem.level:
            _emit_raised(problem, None, time, context)

    def clear_warnings(self, expired_at: float, time: EventTime, context: Context) -> None:
        """Clear the warnings that expire up to `expired_at`."""
        for key in [key for key, entry in self.warnings.items() if entry.expires_at <= expired_at]:
            _emit_cleared(self.warnings.pop(key).problem, None, time, context)

    def clear_all(self, time: EventTime, context: Context) -> None:
        self.update_checks((), None, time, context)
        self.update_faults(FailsafeTracker(), time, context, can_raise=False)
        self.clear_warnings(math.inf, time, context)
        self._clear_readings(math.inf, time, context)

    def _clear_readings(self, expired_at: float, time: EventTime, context: Context) -> None:
        for problem, fault in self.readings.take_expired(expired_at):
            _emit_cleared(problem, fault, time.shift_to(time.monotonic), context)

    def _iter_reported_problems(self, context: Context) -> Iterator[tuple[Problem, Fault | None]]:
        """Yield each problem that the firmware has reported itself, with its fault."""
        yield from ((problem, context.autopilot.get_problem_fault(problem)) for problem in self.checks.values())
        yield from ((entry.problem, entry.fault) for entry in self.faults.values())
        yield from ((entry.problem, None) for entry in self.warnings.values())

    def _is_raised(self, condition: Condition) -> bool:
        """A fault that becomes more severe, such as a low battery that becomes critical, is raised again."""
        entry = self.faults.get(condition.signal.name)
        return entry is not None and LEVEL_RANKS[entry.problem.level] <= LEVEL_RANKS[condition.signal.level]

    def _raise_fault(self, condition: Condition, time: EventTime, context: Context) -> None:
        signal = condition.signal
        fault = signal.fault or "other"
        problem = Problem(
            name=signal.name, message=signal.message or format_fault(fault).capitalize(), level=signal.level
        )
        self.faults[signal.name] = FaultProblem(problem, fault)
        is_new = are_correlated(condition.time.monotonic, time.monotonic)
        _emit_raised(problem, fault, condition.time if is_new else condition.time.shift_to(time.monotonic), context)


def _is_ignored_by_autopilot(condition: Condition, failsafes: FailsafeTracker) -> bool:
    """Return whether `condition` arose in flight, and is not already shown as the failsafe."""
    is_acted_on = condition.takeover is not None and condition.signal.response != "none"
    is_failsafe_cause = failsafes.active is not None and failsafes.active.detail == (condition.signal.fault or "other")
    return not (is_acted_on or is_failsafe_cause or condition.predates_arming)


def _index_checks(problems: Sequence[Problem], mode: str | None, previous: dict[str, Problem]) -> dict[str, Problem]:
    """Return `problems` by a key that is stable while their measurements change."""
    occurrences = Counter[str]()
    indexed = {}
    for problem in problems:
        # A text is the same problem whether or not an arming attempt triggered it.
        identity = mask_numbers(problem.message) if problem.name in ("prearm", "arm") else problem.name
        occurrences[identity] += 1
        key = f"{identity} {occurrences[identity]}"
        # "No offboard signal" is an error on most vehicles. A problem of one mode matters once that mode is selected.
        is_for_other_mode = len(problem.modes) == 1 and problem.modes[0] != mode
        was_raised_at_level = key in previous and previous[key].level == problem.level
        if is_for_other_mode and not was_raised_at_level and LEVEL_RANKS[problem.level] < LEVEL_RANKS["info"]:
            indexed[key] = problem.model_copy(update={"level": "info"})
        else:
            indexed[key] = problem
    return indexed


def _emit_raised(problem: Problem, fault: Fault | None, time: EventTime, context: Context) -> None:
    context.emitter.emit("problem_raised", problem.level, problem.message, time, problem=problem, detail=fault)


def _emit_cleared(problem: Problem, fault: Fault | None, time: EventTime, context: Context) -> None:
    context.emitter.emit("problem_cleared", "info", f"Cleared: {problem.message}", time, problem=problem, detail=fault)
