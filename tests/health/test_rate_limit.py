"""The limit on one drone's routine changes, on a fake clock."""

import itertools
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents.models.flight import Change
from mavevents.models.health import Problem
from mavevents_workers.health.rate_limit import BURST_SIZE, ChangeRateLimiter

DEFAULT_STREAM_LENGTH = 100_000


def make_problem(number, level="error"):
    name = "".join(chr(ord("a") + int(digit)) for digit in str(number))  # digits would not distinguish two problems
    return Problem(name="prearm", message=f"Check {name} failed", description="", level=level, component=None, modes=())


class LimitedDrone:
    def __init__(self):
        self.limiter = ChangeRateLimiter()
        self.now = 0.0
        self.sent_count = 0
        self.output = []
        self._problem_numbers = itertools.count()

    def send_change(self, kind, **fields):
        self.sent_count += 1
        times = {"timestamp": self.now, "steady": self.now}
        ids = {"uid": str(self.sent_count), "drone_id": "scout", "boot_id": "boot"}
        change = Change(**ids, **times, kind=kind, level="info", message="", **fields)
        emitted = self.limiter.limit_changes([change], self.now)
        self.output += emitted
        return change in emitted

    def send_problem_flood(self, count, interval_s=0.0):
        for _ in range(count):
            problem = make_problem(next(self._problem_numbers))
            self.now += interval_s
            self.send_change("problem_raised", problem=problem)
            self.send_change("problem_cleared", problem=problem)

    def exhaust_tokens(self):
        while self.send_change("arming_refused"):
            pass

    def advance_time(self, seconds, *, flush=False):
        self.now += seconds
        self.output += self.limiter.limit_changes([], self.now, flush=flush)

    def get_changes(self, *kinds):
        return [change for change in self.output if change.kind in kinds]

    def count_accounted_changes(self):
        return sum(change.count or 1 for change in self.output)


@pytest.fixture
def drone():
    return LimitedDrone()


def test_burst_below_the_limit_is_not_limited(drone):
    drone.send_problem_flood(150)
    assert len(drone.output) == drone.sent_count


def test_fast_replay_is_limited_by_its_own_clock_only(drone):
    """One batch holds a whole log, with a change every 2 s."""
    ids = {"drone_id": "replay-1", "boot_id": "boot", "timestamp": 0}
    changes = [
        Change(**ids, uid=str(index), steady=2.0 * index, kind="mode", level="info", message="")
        for index in range(4 * BURST_SIZE)
    ]
    assert drone.limiter.limit_changes(changes, changes[-1].steady) == changes


def test_excess_is_reported_as_a_count(drone):
    drone.send_problem_flood(1000)
    emitted_count = len(drone.output)
    drone.advance_time(5)
    (summary,) = drone.get_changes("changes_suppressed")
    assert summary.count == 2000 - emitted_count
    assert f"{summary.count} changes" in summary.message


def test_continuous_flood_needs_more_than_20_hours_to_fill_the_default_stream(drone):
    drone.send_problem_flood(BURST_SIZE)
    burst_count = len(drone.output)
    drone.send_problem_flood(3000, interval_s=0.1)
    sustained_rate = (len(drone.output) - burst_count) / drone.now
    assert burst_count + sustained_rate * 20 * 3600 < DEFAULT_STREAM_LENGTH


@pytest.mark.parametrize(
    "kind",
    ["failsafe", "emergency", "offline", "emergency_ended", "armed", "landed", "waypoint", "mission_finished"],
)
def test_alarms_and_milestones_are_never_limited(drone, kind):
    drone.exhaust_tokens()
    assert all(drone.send_change(kind) for _ in range(2 * BURST_SIZE))


@pytest.mark.parametrize("kind", ["mode", "ready", "not_ready", "arming_refused"])
def test_problem_flood_does_not_suppress_other_kinds(drone, kind):
    drone.send_problem_flood(1000)
    assert drone.send_change(kind)


def test_emitted_problem_is_cleared_even_after_a_suppressed_level_change(drone):
    drone.send_change("problem_raised", problem=make_problem(1, "warning"))
    drone.exhaust_tokens()
    assert not drone.send_change("problem_raised", problem=make_problem(1, "error"))
    assert drone.send_change("problem_cleared", problem=make_problem(1, "error"))


def test_not_ready_after_an_emitted_ready_is_never_delayed(drone):
    drone.send_change("ready")
    drone.exhaust_tokens()
    assert drone.send_change("not_ready")


def test_latest_mode_is_emitted_when_a_token_is_available(drone):
    drone.exhaust_tokens()
    for mode in ("manual", "loiter", "rtl"):
        drone.send_change("mode", mode=mode)
    drone.advance_time(1)
    assert [change.mode for change in drone.get_changes("mode")] == ["rtl"]


def test_pending_changes_precede_a_milestone(drone):
    drone.exhaust_tokens()
    drone.send_change("ready")
    drone.send_change("armed")
    assert [change.kind for change in drone.output[-3:]] == ["ready", "changes_suppressed", "armed"]


@settings(max_examples=30)
@given(st.lists(st.sampled_from(["verdict", "mode", "wait", "armed", 1, 2, 3]), max_size=60))
def test_reader_ends_with_a_consistent_state_and_a_complete_count(steps):
    """A number toggles that problem."""
    drone = LimitedDrone()
    active_problems = {1}
    drone.send_change("problem_raised", problem=make_problem(1))
    drone.send_change("not_ready")
    drone.send_change("mode", mode="initial")
    drone.exhaust_tokens()
    verdict = "not_ready"
    mode = "initial"
    for step in steps:
        if step == "verdict":
            verdict = "ready" if verdict == "not_ready" else "not_ready"
            drone.send_change(verdict)
            assert verdict == "ready" or drone.get_changes("ready", "not_ready")[-1].kind == "not_ready"
        elif step == "mode":
            mode = f"mode {drone.sent_count}"
            drone.send_change("mode", mode=mode)
        elif step == "wait":
            drone.advance_time(0.7)
        elif step == "armed":
            drone.send_change("armed")
        else:
            kind = "problem_cleared" if step in active_problems else "problem_raised"
            drone.send_change(kind, problem=make_problem(step))
            active_problems ^= {step}
    drone.advance_time(0, flush=True)
    raised = Counter(change.problem for change in drone.get_changes("problem_raised"))
    cleared = Counter(change.problem for change in drone.get_changes("problem_cleared"))
    assert cleared <= raised
    assert set(raised - cleared) <= set(map(make_problem, active_problems))
    assert drone.get_changes("ready", "not_ready")[-1].kind == verdict
    assert drone.get_changes("mode")[-1].mode == mode
    assert drone.count_accounted_changes() == drone.sent_count
