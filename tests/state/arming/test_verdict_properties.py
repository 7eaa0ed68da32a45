"""The verdict is never wrongly true, and never needlessly unknown, under seeded schedules with a known ground truth."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents.vehicles.reboots import SHARED_ID_LIFETIME_S
from support.airfield import TICK_S, Airfield

AUTOPILOTS = ["px4", "ardupilot", "arduplane"]
# A second clock that shows only in TIMESYNC is evidence for 22 s from the next reading, which can be 10 s away.
MAX_TIMESYNC_CONFLICT_S = 34
FAULTS = st.sampled_from(["gps", "battery", "compass", "rc"])
MODES = st.sampled_from(["loiter", "manual", "mission", "rtl", "land"])
DURATIONS_S = st.integers(1, 60).map(lambda tenths: tenths / 10)
# A method of `Airfield`, and its arguments.
STEPS = st.one_of(
    st.tuples(st.just("advance_time"), DURATIONS_S),
    st.tuples(st.just("call_vehicle"), st.sampled_from(["fail", "recover"]), FAULTS),
    st.tuples(st.just("call_vehicle"), st.just("set_mode"), MODES),
    st.tuples(st.just("call_vehicle"), st.sampled_from(["try_arm", "disarm"])),
    st.tuples(st.just("set_throttle_high"), st.booleans()),
    st.tuples(st.just("step_wall_clock"), st.sampled_from([-3e8, -600, 600, 3e8])),
    st.tuples(st.just("interrupt_link"), DURATIONS_S),
    st.tuples(st.just("run_second_vehicle"), st.sampled_from([0.1, 1, 5, 20])),
    st.tuples(st.just("reboot_vehicle"), st.sampled_from([2, 6])),
    st.tuples(st.just("restart_health")),
)


def restore_armable_vehicle(airfield):
    airfield.loss_rate = 0
    airfield.call_vehicle("disarm")
    for fault in list(airfield.vehicle.faults):
        airfield.call_vehicle("recover", fault)
    airfield.call_vehicle("set_mode", "loiter")
    airfield.set_throttle_high(False)


def get_recovery_time_s(autopilot, reboot_count, second_vehicle_count):
    """Return how long the verdict can stay unknown after the last step."""
    if second_vehicle_count and autopilot != "px4":
        return MAX_TIMESYNC_CONFLICT_S
    # An id conflict takes this long to expire. A reboot may show only in the next clock reading, up to 10 s later.
    return 9 + SHARED_ID_LIFETIME_S if reboot_count or second_vehicle_count else 9


def assert_kinds_alternate(changes, *pair):
    kinds = [change.kind for change in changes if change.kind in pair]
    assert kinds == list(itertools.islice(itertools.cycle(pair), len(kinds)))


@pytest.mark.integration
@pytest.mark.parametrize("autopilot", AUTOPILOTS)
@settings(max_examples=120)
@given(
    seed=st.integers(0, 2**16),
    loss_rate=st.sampled_from([0, 0, 0.2]),
    delay_s=st.sampled_from([0, 0.3]),
    schedule=st.lists(st.tuples(STEPS, st.sampled_from([0, 0.1, 0.6, 3])), max_size=10),
)
def test_verdict_is_never_wrongly_true_and_turns_true_in_time(autopilot, seed, loss_rate, delay_s, schedule):
    airfield = Airfield(autopilot, seed, loss_rate, delay_s)  # asserts at every tick
    assert airfield.can_arm is True
    for (method_name, *arguments), interval_s in schedule:
        getattr(airfield, method_name)(*arguments)
        airfield.advance_time(interval_s)
    restore_armable_vehicle(airfield)
    step_names = [step[0] for step, _ in schedule]
    reboot_count = step_names.count("reboot_vehicle")
    second_vehicle_count = step_names.count("run_second_vehicle")
    airfield.advance_time(get_recovery_time_s(autopilot, reboot_count, second_vehicle_count))
    for _ in range(60):
        assert airfield.can_arm is True, airfield.pipeline.machine.health.reasons
        airfield.advance_time(TICK_S)

    changes = airfield.pipeline.changes
    assert len({change.uid for change in changes}) == len(changes)
    # A second vehicle that sends while the first is silent replaces it and is replaced again, which is two reboots.
    can_be_silent = loss_rate or reboot_count or "interrupt_link" in step_names
    max_reboot_count = reboot_count + 2 * second_vehicle_count if can_be_silent else reboot_count
    assert sum(change.kind == "rebooted" for change in changes) <= max_reboot_count
    assert_kinds_alternate(changes, "armed", "disarmed")
    assert_kinds_alternate(changes, "online", "offline")


@pytest.mark.parametrize("autopilot", ["px4", "ardupilot"])
def test_high_throttle_is_the_reason_after_the_first_attempt(autopilot):
    airfield = Airfield(autopilot)
    airfield.call_vehicle("set_mode", "manual")
    airfield.advance_time(4)
    airfield.set_throttle_high(True)
    airfield.call_vehicle("try_arm")
    airfield.advance_time(TICK_S)
    assert airfield.can_arm is False
    assert "throttle" in airfield.pipeline.machine.health.reasons[0].lower()


@pytest.mark.parametrize("autopilot", AUTOPILOTS)
def test_every_simulated_failsafe_is_emitted_with_its_cause_and_action(autopilot):
    for cause, (_, actions) in Airfield(autopilot).vehicle.FAILSAFES.items():
        for action in actions:
            airfield = Airfield(autopilot)
            for call in (["try_arm"], ["take_off"], ["trigger_failsafe", cause, action], ["end_failsafe"], ["disarm"]):
                airfield.call_vehicle(*call)
                airfield.advance_time(8)
            changes = [change for change in airfield.pipeline.changes if change.kind.startswith("failsafe")]
            assert [(change.cause, change.action) for change in changes] == [(cause, action), (cause, None)]
