"""The texts that explain why a vehicle cannot arm."""

from collections.abc import Iterable, Mapping

from mavevents.models.health import Health, ModeVerdict, Problem
from mavevents.models.levels import LEVEL_RANKS

NO_CAUSE_REASON = "The vehicle cannot arm, but reported no cause"
NO_HEALTH_REASON = "Nothing is known of this drone: it has not been seen, or the health worker is not running"


def format_unarmable_mode(mode: str) -> str:
    return f"The vehicle never arms in the mode {mode}"


def get_sorted_messages(problems: Iterable[Problem]) -> list[str]:
    """Return the distinct messages of `problems`, the most severe first."""
    sorted_problems = sorted(problems, key=lambda problem: LEVEL_RANKS[problem.level])
    return list(dict.fromkeys(problem.message or problem.name for problem in sorted_problems))


def affects_armable_mode(problem: Problem, modes: Mapping[str, ModeVerdict]) -> bool:
    """Return whether `problem` affects a mode that can arm. PX4 also lists checks that do not block, for all modes."""
    return any(modes[mode].can_arm for mode in problem.modes if mode in modes)


def get_arming_blockers(health: Health | None, mode: str | None) -> list[str]:
    """Return what prevents arming in `mode`, or in the intended mode if that is None. Empty if nothing does."""
    if health is None:
        return [NO_HEALTH_REASON]
    if mode is None or health.stale or mode.casefold() == (health.mode or "").casefold():
        return list(health.reasons)
    if unarmable_mode := _find_mode(health.never_arms, mode):
        return [format_unarmable_mode(unarmable_mode)]
    if reported_mode := _find_mode(health.modes, mode):
        return _get_mode_blockers(health, reported_mode)
    coverage = ", ".join(health.modes) or "its current mode"
    return [f"The vehicle does not report on the mode {mode}, only on {coverage}"]


def _find_mode(names: Iterable[str], mode: str) -> str | None:
    return next((name for name in names if name.casefold() == mode.casefold()), None)


def _get_mode_blockers(health: Health, mode: str) -> list[str]:
    if health.modes[mode].can_arm:
        return []
    problems = [problem for problem in health.problems if mode in problem.modes]
    nonblocking = [problem for problem in problems if affects_armable_mode(problem, health.modes)]
    reasons = get_sorted_messages(problem for problem in problems if problem not in nonblocking)
    is_report_overruled = not any(verdict.can_arm for verdict in health.modes.values())
    if not reasons and is_report_overruled:
        reasons = list(health.reasons)
    return list(dict.fromkeys(reasons + get_sorted_messages(nonblocking))) or [NO_CAUSE_REASON]
