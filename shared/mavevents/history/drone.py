"""One drone's history: its open flight, its active problems and its arming blockers.

The history has its own clock, which follows `Change.steady`. So neither a step of the wall clock nor the speed of a
replay affects a duration. `schema.py` defines the stored form.
"""

from dataclasses import dataclass, field

from mavevents.history.blockers import BlockerTracker
from mavevents.history.flight import FlightBuilder
from mavevents.models.events import LossNotice
from mavevents.models.flight import Change
from mavevents.models.health import Problem
from mavevents.state.arming.checks import mask_numbers

_MAX_REORDERING_S = 60.0  # by which a change can be older than the one emitted before it
_MAX_LOSS_COUNT = 100


@dataclass(slots=True, kw_only=True)
class DroneHistory:
    replay: bool = False
    mode: str | None = None
    mode_label: str | None = None  # None until the first `mode` change of a boot
    activity: str | None = None
    problems: dict[str, Problem] = field(default_factory=dict)  # by the uid of the change that raised each
    flight: FlightBuilder | None = None
    losses: list[LossNotice] = field(default_factory=list)
    blockers: BlockerTracker = field(default_factory=BlockerTracker)
    clock_time: float = 0.0  # monotonic
    online_at: float | None = None
    clock_offset_s: float | None = None  # from `Change.steady` to `clock_time`
    last_timestamp: float | None = None

    @property
    def is_forgotten(self) -> bool:
        return self.last_timestamp is None

    def advance_clock(self, change: Change) -> float:
        """Return the clock time of `change`. It is before `clock_time` if the change was emitted late."""
        previous_timestamp = self.last_timestamp
        self.last_timestamp = change.timestamp
        if change.steady is None:
            if previous_timestamp is not None:
                self.clock_time += max(0.0, change.timestamp - previous_timestamp)
            self.clock_offset_s = None
            return self.clock_time
        # Within a flight, a recovered event can be as old as the outage. Otherwise such an old change means that the
        # drone's state was lost, and that its steady clock has restarted.
        is_same_flight = self.flight is not None and self.flight.flight_id == change.flight_id
        change_time = self.to_clock_time(change.steady)
        if change_time is None or (change_time < self.clock_time - _MAX_REORDERING_S and not is_same_flight):
            self.clock_offset_s = self.clock_time - change.steady
            change_time = change.steady + self.clock_offset_s
        self.clock_time = max(self.clock_time, change_time)
        return change_time

    def to_clock_time(self, steady: float | None) -> float | None:
        if steady is None or self.clock_offset_s is None:
            return None
        return steady + self.clock_offset_s

    def apply_change(self, change: Change) -> str:
        """Update the mode, the problems and the blockers. Return the key of `change.problem`, or an empty string."""
        if change.kind == "mode":
            self.mode = change.mode
            self.mode_label = change.mode_label or change.mode or ""
            self.activity = change.activity
        elif change.kind == "online":
            self.online_at = self.clock_time
        elif change.kind == "rebooted":
            self._reset_boot_state()
        problem_key = self._update_problem(change, change.problem) if change.problem else ""
        self.blockers.on_change(change, self.clock_time, self.mode, self.problems)
        return problem_key

    def on_loss(self, notice: LossNotice) -> None:
        """At the limit, a flight's further losses are added to its last one, so that their sum stays correct."""
        if len(self.losses) < _MAX_LOSS_COUNT:
            self.losses.append(notice)
        elif self.flight and self.losses[0].timestamp >= self.flight.armed_at:
            self.losses[-1] = notice.model_copy(update={"count": self.losses[-1].count + notice.count})
        else:
            self.losses = [*self.losses[1:], notice]

    def on_forgotten(self) -> None:
        """Discard the current state, and keep the blocker statistics. The next change resynchronizes the clock."""
        self._reset_boot_state()
        self.losses = []
        self.clock_offset_s = None
        self.last_timestamp = None
        self.blockers.on_forgotten()

    def _reset_boot_state(self) -> None:
        self.mode = None
        self.mode_label = None
        self.activity = None
        self.problems = {}

    def _update_problem(self, change: Change, problem: Problem) -> str:
        problem_type = _get_problem_type(problem)
        similar_keys = [key for key, active in self.problems.items() if _get_problem_type(active) == problem_type]
        exact_key = next((key for key in similar_keys if self.problems[key].message == problem.message), None)
        if change.kind == "problem_cleared":
            cleared_key = exact_key or next(iter(similar_keys), "")
            self.problems.pop(cleared_key, None)
            return cleared_key
        # A problem is raised again when its level changes. At the same level, it is a second problem of its type.
        other_level_keys = (key for key in similar_keys if self.problems[key].level != problem.level)
        raised_key = exact_key or next(other_level_keys, change.uid)
        self.problems[raised_key] = problem
        return raised_key


def _get_problem_type(problem: Problem) -> str:
    """Problems that come from texts share a few generic names, so their masked messages identify them."""
    return mask_numbers(problem.message) if problem.name in ("prearm", "arm", "warning") else problem.name
