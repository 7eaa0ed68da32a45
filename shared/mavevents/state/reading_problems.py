"""The problems that readings show: each battery's state and faults, and an RTK fix that is lost while armed.

- None of them is a condition, so none can be mistaken for a failsafe.
- One that the firmware reports itself, in a report, a text or a failsafe, is not raised. Each waits briefly for that.
- One is cleared only when it has been absent for a while, so a flapping value is one problem. While it is raised, only
  a higher level raises it again.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from mavevents.models.flight import Fault
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS, Level
from mavevents.models.vehicle import Battery, BatteryState, GpsReceiver, Readings, get_fix_rank
from mavevents.state.changes import Context
from mavevents.state.durations import CORRELATION_WINDOW_S, READING_RECOVERY_S

_BATTERY_STATES: dict[BatteryState | None, tuple[Level, str]] = {
    "low": ("warning", "is low"),
    "critical": ("critical", "is critical"),
    "emergency": ("critical", "is almost empty"),
    "failed": ("critical", "has failed"),
    "unhealthy": ("warning", "is unhealthy"),
}
_BATTERY_NUMBER = re.compile(r"battery (\d{1,3})\b", re.IGNORECASE)  # the firmware's messages count from 1
_FAULT_PROBLEM_NAME = "battery_fault"
_RTK_KEY = "rtk"
_RTK_FLOAT_RANK = get_fix_rank("rtk_float")


class _Finding(NamedTuple):
    key: str
    problem: Problem
    battery_id: int | None
    delay_s: float


@dataclass(slots=True, kw_only=True)
class ReadingProblem:
    problem: Problem
    battery_id: int | None  # None for the RTK fix
    due_at: float  # when to raise it, if it is still present then; infinite once that is decided
    expires_at: float = math.inf  # finite while it is absent
    raised: Problem | None = None  # as in the last `problem_raised`

    @property
    def fault(self) -> Literal["battery", "rtk"]:
        return "rtk" if self.battery_id is None else "battery"


@dataclass(slots=True, kw_only=True)
class ReadingProblems:
    entries: dict[str, ReadingProblem] = field(default_factory=dict)
    best_fix_ranks: list[int] = field(default_factory=list)  # of each receiver since the arming

    @property
    def raised_problems(self) -> list[Problem]:
        return [entry.raised for entry in self.entries.values() if entry.raised]

    @property
    def deadlines(self) -> list[float]:
        return [deadline for entry in self.entries.values() for deadline in (entry.due_at, entry.expires_at)]

    def on_readings(self, readings: Readings, now: float, context: Context, *, is_armed: bool) -> None:
        self._update_best_fixes(readings.gps if is_armed else ())
        findings = [*_find_battery_problems(readings.batteries, context), *self._find_rtk_loss(readings.gps)]
        for entry in self.entries.values():
            entry.expires_at = min(entry.expires_at, now + READING_RECOVERY_S)
        for finding in findings:
            self._apply_finding(finding, now)
        if not is_armed and _RTK_KEY in self.entries:
            self.entries[_RTK_KEY].expires_at = now

    def on_battery_failsafe(self, message: str | None) -> None:
        """The active failsafe, with the vehicle's `message`, already shows the state of the battery that caused it."""
        reported = Problem(name="failsafe", message=message or "", level="warning")
        for entry in self.entries.values():
            if self._is_duplicate(entry, reported):
                entry.due_at = math.inf

    def take_due(self, now: float, reported: Iterable[tuple[Problem, Fault | None]]) -> list[tuple[Problem, Fault]]:
        """Return the problems to raise. `reported` holds the firmware's own problems, each with its fault."""
        entries = [entry for entry in self.entries.values() if entry.expires_at == math.inf > entry.due_at]
        if not entries:
            return []
        battery_problems = [problem for problem, fault in reported if fault == "battery" or _names_battery(problem)]
        due_problems: list[tuple[Problem, Fault]] = []
        for entry in entries:
            if any(self._is_duplicate(entry, problem) for problem in battery_problems):
                entry.due_at = math.inf
            elif now >= entry.due_at:
                entry.due_at = math.inf
                entry.raised = entry.problem
                due_problems.append((entry.problem, entry.fault))
        return due_problems

    def take_expired(self, now: float) -> list[tuple[Problem, Fault]]:
        """Remove the entries that expire up to `now`, and return the problems to clear."""
        expired = [self.entries.pop(key) for key, entry in list(self.entries.items()) if entry.expires_at <= now]
        return [(entry.raised, entry.fault) for entry in expired if entry.raised]

    def _apply_finding(self, finding: _Finding, now: float) -> None:
        due_at = now + finding.delay_s
        entry = self.entries.get(finding.key)
        if entry is None:
            self.entries[finding.key] = ReadingProblem(
                problem=finding.problem, battery_id=finding.battery_id, due_at=due_at
            )
            return
        entry.expires_at = math.inf
        is_worse = LEVEL_RANKS[finding.problem.level] < LEVEL_RANKS[entry.problem.level]
        if is_worse or entry.due_at < math.inf:
            entry.problem = finding.problem
            entry.due_at = min(entry.due_at, due_at)

    def _update_best_fixes(self, receivers: tuple[GpsReceiver, ...]) -> None:
        previous_ranks = dict(enumerate(self.best_fix_ranks))
        self.best_fix_ranks = [
            max(get_fix_rank(receiver.fix), previous_ranks.get(index, -1)) for index, receiver in enumerate(receivers)
        ]

    def _find_rtk_loss(self, receivers: tuple[GpsReceiver, ...]) -> Iterator[_Finding]:
        """Yield at most one finding. Each receiver counts, since one can keep its fix relative to the other."""
        for index, best_rank in enumerate(self.best_fix_ranks):
            fix = receivers[index].fix
            if fix is not None and best_rank >= _RTK_FLOAT_RANK and get_fix_rank(fix) < best_rank:
                subject = "The RTK fix" if len(receivers) == 1 else f"The RTK fix of GPS {index + 1}"
                problem = Problem(name="rtk_lost", message=f"{subject} is lost; the fix is {fix}", level="warning")
                # A receiver routinely drops to a float solution for a second.
                yield _Finding(_RTK_KEY, problem, None, CORRELATION_WINDOW_S if fix == "rtk_float" else 0)
                return

    def _is_duplicate(self, entry: ReadingProblem, reported: Problem) -> bool:
        """Return whether the firmware's battery problem `reported` gives what `entry` would."""
        problem = entry.problem
        message = reported.message.lower()
        is_fault_report = reported.name.endswith(_FAULT_PROBLEM_NAME) or message.endswith("land now!")
        if entry.battery_id is None or is_fault_report != (problem.name == _FAULT_PROBLEM_NAME):
            return False
        if is_fault_report:
            return self._is_worst_of_its_type(entry) or _get_battery_id(reported) == entry.battery_id
        is_as_severe = LEVEL_RANKS[reported.level] <= LEVEL_RANKS[problem.level] or "critical" in message
        battery_id = _get_battery_id(reported)
        is_same_battery = self._is_worst_of_its_type(entry) if battery_id is None else battery_id == entry.battery_id
        return is_as_severe and is_same_battery

    def _is_worst_of_its_type(self, entry: ReadingProblem) -> bool:
        """A message that names no battery refers to the worst one and, among equals, to the first that failed."""
        is_fault = entry.problem.name == _FAULT_PROBLEM_NAME
        rivals = [
            other
            for other in self.entries.values()
            if other.fault == "battery" and (other.problem.name == _FAULT_PROBLEM_NAME) == is_fault
        ]
        return entry is min(rivals, key=lambda other: LEVEL_RANKS[other.problem.level])


def have_same_conditions(first: Readings, second: Readings) -> bool:
    """Return whether the two differ only in values that cause no problem, such as a voltage or a satellite count."""
    return first is second or _get_conditions(first) == _get_conditions(second)


def _get_conditions(readings: Readings) -> object:
    """Return every value that `ReadingProblems.on_readings` depends on."""
    batteries = [(battery.id, battery.state, battery.faults, battery.voltage is None) for battery in readings.batteries]
    return batteries, [receiver.fix for receiver in readings.gps]


def _find_battery_problems(batteries: tuple[Battery, ...], context: Context) -> Iterator[_Finding]:
    for battery in batteries:
        # The firmware's own messages count from 1, so a bare number would be ambiguous.
        subject = "The battery" if len(batteries) == 1 else f"The battery with id {battery.id}"
        if battery.faults:
            message = f"{subject} reports a fault: {', '.join(battery.faults).replace('_', ' ')}"
            problem = Problem(name=_FAULT_PROBLEM_NAME, message=message, level="critical")
            delay_s = CORRELATION_WINDOW_S if context.autopilot.sends_events else 0  # only a report names faults
            yield _Finding(f"battery {battery.id} faults", problem, battery.id, delay_s)
        if battery.state in _BATTERY_STATES and not _is_state_explained(battery, batteries):
            level, predicate = _BATTERY_STATES[battery.state]
            problem = Problem(name=f"battery_{battery.state}", message=f"{subject} {predicate}", level=level)
            yield _Finding(f"battery {battery.id} state", problem, battery.id, CORRELATION_WINDOW_S)


def _is_state_explained(battery: Battery, batteries: tuple[Battery, ...]) -> bool:
    """A fault makes its battery unhealthy, and one dead ArduPilot monitor makes all the others unhealthy."""
    if battery.state not in ("unhealthy", "failed"):
        return False
    has_dead_neighbour = battery.voltage is not None and any(other.voltage is None for other in batteries)
    return bool(battery.faults) or (battery.state == "unhealthy" and has_dead_neighbour)


def _names_battery(problem: Problem) -> bool:
    return "battery" in problem.message.lower()


def _get_battery_id(problem: Problem) -> int | None:
    match = _BATTERY_NUMBER.search(problem.message)
    return int(match[1]) - 1 if match else None
