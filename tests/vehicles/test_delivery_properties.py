"""Guarantees 1 and 3 of docs/guarantees.md, over random schedules on a fake clock."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from mavevents.events.sender import FIRST_SEQUENCE
from support.event_simulation import EventSimulation, read_event_tag


def make_duration_strategy(min_s, max_s):
    return st.integers(int(min_s * 10), int(max_s * 10)).map(lambda tenths: tenths / 10)


def make_step_strategy(method, *argument_strategies):
    return st.tuples(st.just(method), *argument_strategies)


LINK_OPTIONS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 2**16),
        "loss": st.sampled_from([0, 0.05, 0.2, 0.4]),
        "delay": st.sampled_from([0.001, 0.05, 0.4]),
        "jitter": st.sampled_from([0, 0.05, 0.4]),
        "duplication": st.sampled_from([0, 0.3]),
        "uptime": st.sampled_from([1, 60, 2**31 / 1000 - 6, 2**32 / 1000 - 6]),
    }
)
# Each step is the name of a method of `EventSimulation`, and its arguments.
STEPS = st.one_of(
    make_step_strategy("send_burst", st.integers(1, 30)),
    make_step_strategy("send_report", st.booleans(), st.integers(0, 14)),
    make_step_strategy("advance_time", make_duration_strategy(0.1, 4)),
    make_step_strategy("interrupt_link", make_duration_strategy(0.1, 12), st.integers(0, 40)),
    make_step_strategy(
        "reboot_vehicle", make_duration_strategy(3, 6), make_duration_strategy(0, 12), st.integers(0, 30)
    ),
    make_step_strategy("restart_bridge", make_duration_strategy(0.1, 6), st.integers(0, 25)),
    make_step_strategy("request_from_other_client"),
)


def run_steps(link_options, steps, **options):
    """Return the simulation after `steps`, with its frame loss switched off."""
    simulation = EventSimulation(**link_options, **options)
    for method, *arguments in steps:
        getattr(simulation, method)(*arguments)
    simulation.loss = 0
    return simulation


def get_lost_indexes(simulation, boot_id):
    indexes = []
    for loss in simulation.losses:
        if loss.boot_id == boot_id:
            first_index = (loss.first_sequence - FIRST_SEQUENCE) & 0xFFFF
            indexes += range(first_index, first_index + loss.count)
    return indexes


def assert_delivery_guarantee(simulation):
    """Assert that each event was delivered once and in order, or counted as lost."""
    events = simulation.events
    tags = [read_event_tag(event) for event in events]
    assert len(set(tags)) == len(tags), "an event is duplicated"
    if simulation.has_undetectable_reboot:
        return
    assert tags == sorted(tags), "events are out of order"
    assert len({event.uid for event in events}) == len(events)
    boot_by_id = {}
    for event, tag in zip(events, tags, strict=True):
        assert boot_by_id.setdefault(event.boot_id, tag.boot) == tag.boot, "two boots share a boot_id"
        assert event.index == tag.index, "`lost_before` does not add up"
    assert len(set(boot_by_id.values())) == len(boot_by_id), "one boot has two boot_ids"
    for boot_id, boot in boot_by_id.items():
        indexes = sorted([tag.index for tag in tags if tag.boot == boot] + get_lost_indexes(simulation, boot_id))
        assert indexes == list(range(len(indexes))), "an event is neither delivered nor counted as lost, or is both"
        assert simulation.known_counts[boot] <= len(indexes) <= simulation.sent_counts[boot]
    assert len(events) + sum(loss.count for loss in simulation.losses) >= sum(simulation.known_counts)
    assert simulation.known_counts[-1] == simulation.sent_counts[-1]


@pytest.mark.parametrize("example_count", [60, pytest.param(2000, marks=pytest.mark.integration)])
def test_every_event_is_delivered_once_and_in_order_or_counted_as_lost(example_count):
    @settings(max_examples=example_count)
    @given(LINK_OPTIONS, st.lists(STEPS, max_size=10))
    def check_schedule(link_options, steps):
        simulation = run_steps(link_options, steps)
        simulation.advance_time(10)
        assert_delivery_guarantee(simulation)

    check_schedule()


@pytest.mark.parametrize("example_count", [30, pytest.param(1000, marks=pytest.mark.integration)])
def test_ready_never_depends_on_a_report_known_to_be_incomplete_or_outdated(example_count):
    @settings(max_examples=example_count)
    @given(LINK_OPTIONS, st.lists(STEPS, max_size=8))
    def check_schedule(link_options, steps):
        simulation = run_steps(link_options, steps, checks_verdict=True)  # asserts at every step
        simulation.advance_time(8)
        for _ in range(70):  # the interval between report requests grows to one minute
            if simulation.can_arm is None:
                simulation.advance_time(1)
        assume(not simulation.has_undetectable_reboot)
        assert simulation.can_arm is simulation.is_ready

    check_schedule()


def test_events_of_a_new_boot_do_not_fill_a_gap_in_the_old_boot():
    simulation = EventSimulation(seed=2791, loss=0.2, delay=0.05, jitter=0.4, duplication=0.3, uptime=2147477.648)
    simulation.request_from_other_client()
    simulation.interrupt_link(11.3, 11)
    simulation.restart_bridge(2.4, 21)
    simulation.restart_bridge(3.9, 17)
    simulation.advance_time(0.2)
    simulation.reboot_vehicle(5.2, 5.1, 12)
    simulation.restart_bridge(3.9, 12)
    simulation.send_burst(12)
    simulation.interrupt_link(11.8, 26)
    simulation.loss = 0
    simulation.advance_time(10)
    assert not simulation.has_undetectable_reboot
    assert_delivery_guarantee(simulation)


@pytest.mark.parametrize(("uptime", "outage_duration"), [(60, 0.1), (2**32 / 1000 - 6, 1.0)])
def test_event_of_a_short_boot_is_delivered_if_the_old_boot_lost_its_sequence_number(uptime, outage_duration):
    simulation = EventSimulation(seed=0, delay=0.001, uptime=uptime)
    simulation.interrupt_link(0.2, 2)
    simulation.send_burst(19)
    simulation.request_from_other_client()
    simulation.reboot_vehicle(3, outage_duration, 0)
    simulation.send_burst(1)
    simulation.reboot_vehicle(3, 0, 0)
    simulation.advance_time(10)
    assert read_event_tag(simulation.events[-1]) == (1, 0)
    assert_delivery_guarantee(simulation)


@pytest.mark.parametrize(
    ("uptime", "first_step", "outage_duration"),
    [
        (1, ("reboot_vehicle", 3.0, 3.1, 1), 5.9),
        (1, ("reboot_vehicle", 3.0, 3.1, 1), 3.0),
        (2**32 / 1000 - 6, ("interrupt_link", 2.9, 1), 2.9),
    ],
)
def test_announcement_just_before_power_off_reveals_the_reboot(uptime, first_step, outage_duration):
    steps = [first_step, ("advance_time", 3.0), ("reboot_vehicle", 3.0, 0.1, 0), ("send_burst", 2)]
    simulation = run_steps({"seed": 0, "delay": 0.001, "uptime": uptime}, steps)
    simulation.interrupt_link(outage_duration, 0)
    simulation.advance_time(10)
    assert not simulation.has_undetectable_reboot
    assert_delivery_guarantee(simulation)


def test_new_boot_with_higher_uptime_than_the_old_is_not_treated_as_late_frames():
    simulation = EventSimulation(seed=1, uptime=1)
    simulation.reboot_vehicle(5, 20, 10)
    simulation.advance_time(5)
    assert [read_event_tag(event) for event in simulation.events] == [(1, index) for index in range(10)]


@pytest.mark.parametrize(("dropped_count", "outage_duration"), [(0, 4), (5, 4), (5, 10)])
def test_events_long_before_the_first_reading_of_a_new_boot_are_published_once(dropped_count, outage_duration):
    simulation = EventSimulation(seed=1, uptime=1)
    simulation.reboot_vehicle(5, 8.05, dropped_count)
    simulation.send_burst(3)
    simulation.interrupt_link(outage_duration, 0)
    simulation.advance_time(10)
    tags = sorted(read_event_tag(event) for event in simulation.events)
    assert tags == [(1, index) for index in range(dropped_count + 3)]


# Many short runs, because a receiver performs worst before it has measured the round trip.
@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.integration) for seed in range(8, 40))]
)
def test_98_percent_of_events_are_delivered_at_20_percent_frame_loss(seed):
    simulation = EventSimulation(seed, loss=0.2, delay=0.05)
    for _ in range(30):
        simulation.send_burst(simulation.rng.randint(1, 16))
        simulation.advance_time(0.5)
    simulation.loss = 0  # so that the last announcement arrives
    simulation.advance_time(10)
    assert_delivery_guarantee(simulation)
    assert len(simulation.events) >= 0.98 * simulation.sent_counts[0]
    assert any(event.recovered for event in simulation.events)


def test_slow_link_needs_one_request_per_gap_after_the_first():
    simulation = EventSimulation(seed=1, delay=0.45)
    for expected_count in (4, 1, 1, 1):
        simulation.request_count = 0
        simulation.interrupt_link(0, event_count=1)
        simulation.send_burst(1)
        simulation.advance_time(5)
        assert simulation.request_count == expected_count
    assert_delivery_guarantee(simulation)
