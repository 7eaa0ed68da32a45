"""Limits the rate of one drone's routine changes, so that they cannot trim other drones' alarms from the stream.

- Only problems, verdicts, modes and refusals are limited. Alarms, milestones and the keys are not.
- The limit is a token bucket on the state machine's clock, so a fast replay or a backlog is not limited.
- Problems cannot use the last `RESERVED_TOKENS`, so a flood of problems does not suppress the other kinds.
- A reader's state stays consistent. `problem_cleared` is emitted exactly if its `problem_raised` was. `not_ready` after
  an emitted `ready` is never delayed. The latest `ready` and `mode` are deferred until a token is available.
- Suppressed changes are counted in a `changes_suppressed` every `SUMMARY_INTERVAL_S`, and before any unlimited change.

In recordings of real firmware, the most demanding flight needs a burst of 15 at this rate. A continuous flood adds 1.2
entries per second, and so needs 23 hours to fill a stream of 100,000.
"""

import hashlib
import math
from dataclasses import dataclass

from mavevents.models.flight import Change
from mavevents.models.health import Problem
from mavevents.state.arming.checks import mask_numbers

BURST_SIZE = 500
TOKENS_PER_S = 1.0
RESERVED_TOKENS = 100
SUMMARY_INTERVAL_S = 5.0

_LIMITED_KINDS = frozenset(
    {"problem_raised", "problem_cleared", "ready", "not_ready", "mode", "arming_refused", "command_refused"}
)
_MAX_PROBLEM_KEYS = 256


@dataclass(slots=True)
class _ActiveProblem:
    level: str
    was_emitted: bool = False


def _get_problem_key(problem: Problem) -> tuple[str, str]:
    return problem.name, mask_numbers(problem.message)


class ChangeRateLimiter:
    def __init__(self) -> None:
        self._tokens = float(BURST_SIZE)  # negative after changes that had to be emitted without a token
        self._now = -math.inf
        self._active_problems: dict[tuple[str, str], list[_ActiveProblem]] = {}
        self._deferred: dict[str, Change] = {}  # by kind
        self._last_verdict_kind: str | None = None
        self._suppressed_count = 0
        self._last_suppressed: Change | None = None
        self._summary_deadline = math.inf
        self._output: list[Change] = []

    def limit_changes(self, changes: list[Change], now: float, *, flush: bool = False) -> list[Change]:
        """Return the changes to emit. `now` is on the clock of `Change.steady`. `flush` emits all that is pending."""
        for change in changes:
            self._advance_time(now if change.steady is None else change.steady)
            if change.kind in _LIMITED_KINDS:
                self._limit_change(change)
            else:
                self._flush_pending()
                self._output.append(change)
        self._advance_time(now)
        if flush:
            self._flush_pending()
        output = self._output
        self._output = []
        return output

    def _advance_time(self, now: float) -> None:
        if now > self._now:
            self._tokens = min(BURST_SIZE, self._tokens + (now - self._now) * TOKENS_PER_S)
            self._now = now
        while self._deferred and self._tokens >= 1:
            self._emit_oldest_deferred()
        if self._now >= self._summary_deadline:
            self._emit_summary()

    def _limit_change(self, change: Change) -> None:
        has_token = self._tokens >= 1
        if change.kind in ("ready", "mode") and not has_token:
            self._cancel_deferred(change.kind)
            self._deferred[change.kind] = change
            return
        if change.problem and change.kind == "problem_raised":
            is_allowed = self._tokens >= RESERVED_TOKENS + 1
            self._track_raised_problem(change.problem, is_emitted=is_allowed)
        elif change.problem and change.kind == "problem_cleared":
            is_allowed = self._pop_cleared_problem(change.problem)
        elif change.kind == "not_ready":
            self._cancel_deferred("ready")
            is_allowed = has_token or self._last_verdict_kind != "not_ready"
        else:
            is_allowed = has_token
        if is_allowed:
            self._emit_change(change)
        else:
            self._suppress_change(change)

    def _track_raised_problem(self, problem: Problem, *, is_emitted: bool) -> None:
        """At a new level an active problem is raised again. At the same level it is a second one, such as GPS 2."""
        instances = self._active_problems.setdefault(_get_problem_key(problem), [])
        instance = next((other for other in instances if other.level != problem.level), None)
        if instance is None:
            instance = _ActiveProblem(problem.level)
            instances.append(instance)
        instance.level = problem.level
        instance.was_emitted |= is_emitted
        if len(self._active_problems) > _MAX_PROBLEM_KEYS:  # a problem whose text has changed leaves its key behind
            del self._active_problems[next(iter(self._active_problems))]

    def _pop_cleared_problem(self, problem: Problem) -> bool:
        """Return whether the problem was emitted when it was raised. An unknown problem is assumed to have been."""
        key = _get_problem_key(problem)
        instances = self._active_problems.get(key)
        if not instances:
            return True
        instance = max(instances, key=lambda other: other.was_emitted)
        instances.remove(instance)
        if not instances:
            del self._active_problems[key]
        return instance.was_emitted

    def _emit_change(self, change: Change) -> None:
        self._tokens -= 1
        if change.kind in ("ready", "not_ready"):
            self._last_verdict_kind = change.kind
        self._output.append(change)

    def _emit_oldest_deferred(self) -> None:
        self._emit_change(self._deferred.pop(next(iter(self._deferred))))

    def _cancel_deferred(self, kind: str) -> None:
        if kind in self._deferred:
            self._suppress_change(self._deferred.pop(kind))

    def _suppress_change(self, change: Change) -> None:
        self._suppressed_count += 1
        self._last_suppressed = change
        self._summary_deadline = min(self._summary_deadline, self._now + SUMMARY_INTERVAL_S)

    def _flush_pending(self) -> None:
        """An unlimited change may end the boot or the flight to which the pending changes belong."""
        while self._deferred:
            self._emit_oldest_deferred()
        self._emit_summary()

    def _emit_summary(self) -> None:
        last_change = self._last_suppressed
        if last_change is None:
            return
        count = self._suppressed_count
        summary = Change(
            uid=hashlib.sha256(f"suppressed {last_change.uid}".encode()).hexdigest()[:16],
            drone_id=last_change.drone_id,
            boot_id=last_change.boot_id,
            flight_id=last_change.flight_id,
            timestamp=last_change.timestamp,
            steady=last_change.steady,
            kind="changes_suppressed",
            level="warning",
            message=f"Rate limit exceeded: {count} {'change was' if count == 1 else 'changes were'} suppressed",
            replay=last_change.replay,
            position=last_change.position,
            count=count,
        )
        self._output.append(summary)
        self._suppressed_count = 0
        self._last_suppressed = None
        self._summary_deadline = math.inf
