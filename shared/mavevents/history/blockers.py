"""Accumulates how long each reason has kept one drone from arming.

- Time accrues while the drone is online, disarmed and not ready.
- `not_ready` is emitted once, while its causes may change. So time is attributed to the active problems of the
  current mode: the errors and the first reason of `not_ready`, or else the less severe problems. Without any
  problem, it is attributed to that first reason.
- A problem that is still active when the drone becomes ready did not block. It counts neither before nor afterwards.
- A mode that never arms is a reason beside the problems. No change reports it if the drone was already not ready. So
  time without a cause is attributed to a mode if the drone becomes ready directly after leaving that mode.
- The verdict changes shortly after its last cause has cleared. That delay is not counted as a separate reason.
- Only the longest-lasting reasons are kept, so that texts that never repeat cannot fill Redis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mavevents.models.flight import Change
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS
from mavevents.state.arming.checks import mask_numbers
from mavevents.state.arming.reasons import NO_CAUSE_REASON, format_unarmable_mode

_MAX_VERDICT_DELAY_S = 3.0  # from a cleared cause to the update of the pre-arm bit
_MAX_REASON_COUNT = 50
_NO_CAUSE_KEY = mask_numbers(NO_CAUSE_REASON)


@dataclass(slots=True, kw_only=True)
class BlockerTracker:
    """The key of a reason is its text with the numbers masked. Times are on the clock of `DroneHistory`."""

    reason_texts: dict[str, str] = field(default_factory=dict)  # the latest text of each key
    refusal_counts: dict[str, int] = field(default_factory=dict)
    total_blocked_s: float = 0.0
    updated_at: float = 0.0
    confirmed_s: dict[str, float] = field(default_factory=dict)
    unconfirmed_s: dict[str, float] = field(default_factory=dict)  # accrued since the drone was last ready
    nonblocking_problems: set[tuple[str, str, str | None]] = field(default_factory=set)  # key, level and mode
    first_reason_key: str | None = None  # None while the drone is ready or has no verdict
    active_keys: list[str] = field(default_factory=list)
    mode: str | None = None
    previous_mode: str | None = None
    mode_changed_at: float = 0.0
    is_online: bool = True

    def on_change(self, change: Change, clock_time: float, mode: str | None, problems: Mapping[str, Problem]) -> None:
        """`mode` and `problems` are the drone's state after `change`."""
        self._accrue_time(clock_time)
        self._apply_change(change, mode, problems)
        is_on_standby = self.is_online and change.flight_id is None
        if is_on_standby or change.kind == "disarmed":
            self._update_active_keys(mode, problems)
        else:
            self.active_keys = []
        if len(self.reason_texts) > 2 * _MAX_REASON_COUNT:
            self._evict_shortest_reasons()

    def on_forgotten(self) -> None:
        self._end_blocked_period(None, {})
        self.active_keys = []
        self.mode = None

    def get_durations(self, now: float | None) -> tuple[float, dict[str, float]]:
        """Return the total blocked time, and the time of each key. `now` is None while the drone is offline."""
        running_s = max(0.0, now - self.updated_at) if now is not None and self.active_keys else 0.0
        durations_s = dict(self.confirmed_s)
        _add_durations(durations_s, self.unconfirmed_s)
        _add_durations(durations_s, dict.fromkeys(self.active_keys, running_s))
        return self.total_blocked_s + running_s, durations_s

    def _accrue_time(self, clock_time: float) -> None:
        if self.active_keys:
            elapsed_s = clock_time - self.updated_at
            self.total_blocked_s += elapsed_s
            _add_durations(self.unconfirmed_s, dict.fromkeys(self.active_keys, elapsed_s))
        self.updated_at = clock_time

    def _apply_change(self, change: Change, mode: str | None, problems: Mapping[str, Problem]) -> None:
        first_reason = change.reasons[0] if change.reasons else NO_CAUSE_REASON
        match change.kind:
            case "online" | "offline":
                self.is_online = change.kind == "online"
            case "not_ready":
                mode_reason = format_unarmable_mode(mode or "")
                reason = mode_reason if mode_reason in change.reasons else first_reason
                self.first_reason_key = self._register_reason(reason)
            case "arming_refused":
                key = self._register_reason(first_reason)
                self.refusal_counts[key] = self.refusal_counts.get(key, 0) + 1
            case "problem_cleared" if change.problem:
                self._clear_first_reason(change.problem.message)
            case "mode":
                self._clear_first_reason(format_unarmable_mode(self.mode or ""))
                self.previous_mode = self.mode
                self.mode = mode
                self.mode_changed_at = self.updated_at
            case "ready":
                self._attribute_to_previous_mode()
                self._end_blocked_period(mode, problems)
            case "rebooted":
                self._end_blocked_period(mode, {})

    def _register_reason(self, text: str) -> str:
        """Store `text` as the latest text of its key, and return the key."""
        key = mask_numbers(text)
        self.reason_texts[key] = text
        return key

    def _clear_first_reason(self, cleared_text: str) -> None:
        if mask_numbers(cleared_text) == self.first_reason_key:
            self.first_reason_key = self._register_reason(NO_CAUSE_REASON)

    def _attribute_to_previous_mode(self) -> None:
        follows_mode_change = self.updated_at - self.mode_changed_at <= _MAX_VERDICT_DELAY_S
        has_unexplained_time = self.unconfirmed_s.get(_NO_CAUSE_KEY, 0.0) > _MAX_VERDICT_DELAY_S
        if self.previous_mode and follows_mode_change and has_unexplained_time:
            key = self._register_reason(format_unarmable_mode(self.previous_mode))
            _add_durations(self.unconfirmed_s, {key: self.unconfirmed_s.pop(_NO_CAUSE_KEY)})

    def _end_blocked_period(self, mode: str | None, remaining_problems: Mapping[str, Problem]) -> None:
        """Confirm the accrued time, except for `remaining_problems`, which evidently did not block."""
        for problem in remaining_problems.values():
            if problem.modes and mode not in problem.modes:
                continue
            key = mask_numbers(problem.message)
            self.nonblocking_problems.add((key, problem.level, mode))
            # A problem from a text has no modes, and is cleared only after the verdict has changed.
            if problem.modes and key != self.first_reason_key:
                self.unconfirmed_s.pop(key, None)
        if len(self.unconfirmed_s) > 1 and self.unconfirmed_s.get(_NO_CAUSE_KEY, 0.0) <= _MAX_VERDICT_DELAY_S:
            self.unconfirmed_s.pop(_NO_CAUSE_KEY, None)
        _add_durations(self.confirmed_s, self.unconfirmed_s)
        self.unconfirmed_s.clear()
        self.first_reason_key = None

    def _update_active_keys(self, mode: str | None, problems: Mapping[str, Problem]) -> None:
        if self.first_reason_key is None:
            self.active_keys = []
            return
        ranks = self._register_candidates(mode, problems)
        cause_keys = [
            key for key, rank in ranks.items() if rank <= LEVEL_RANKS["error"] or key == self.first_reason_key
        ]
        if self.first_reason_key == mask_numbers(format_unarmable_mode(mode or "")):
            self.active_keys = [self.first_reason_key, *cause_keys]
        elif cause_keys:
            if self.first_reason_key not in ranks:  # such as "booting", which these problems supersede
                self.first_reason_key = self._register_reason(NO_CAUSE_REASON)
            self.active_keys = cause_keys
        elif ranks and self.first_reason_key == _NO_CAUSE_KEY:
            self.active_keys = list(ranks)
        else:
            self.active_keys = [self.first_reason_key]

    def _register_candidates(self, mode: str | None, problems: Mapping[str, Problem]) -> dict[str, int]:
        """Return the level rank of each problem that may block arming in `mode`, by key."""
        ranks = {}
        for problem in problems.values():
            affects_mode = not problem.modes or mode is None or mode in problem.modes
            if problem.level == "debug" or not affects_mode:
                continue
            key = self._register_reason(problem.message)
            is_nonblocking = problem.modes and (key, problem.level, mode) in self.nonblocking_problems
            if key == self.first_reason_key or not is_nonblocking:
                ranks[key] = LEVEL_RANKS[problem.level]
        return ranks

    def _evict_shortest_reasons(self) -> None:
        _, durations_s = self.get_durations(None)
        longest_first = sorted(
            self.reason_texts, key=lambda key: (-durations_s.get(key, 0.0), -self.refusal_counts.get(key, 0))
        )
        kept_keys = {*longest_first[:_MAX_REASON_COUNT], *self.active_keys, self.first_reason_key}
        for key in self.reason_texts.keys() - kept_keys:
            for values in (self.reason_texts, self.refusal_counts, self.confirmed_s, self.unconfirmed_s):
                values.pop(key, None)
        self.nonblocking_problems = {entry for entry in self.nonblocking_problems if entry[0] in self.reason_texts}


def _add_durations(totals_s: dict[str, float], durations_s: Mapping[str, float]) -> None:
    for key, duration_s in durations_s.items():
        totals_s[key] = totals_s.get(key, 0.0) + duration_s
