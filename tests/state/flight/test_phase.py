"""The transition table."""

import pytest

from mavevents.state.flight.phase import TRANSITIONS, FlightPhase, Trigger, get_next_phase

DISARMED_PHASES = {FlightPhase.UNKNOWN, FlightPhase.PARKED, FlightPhase.UNLOCATED}


def test_every_phase_is_reachable_and_every_trigger_is_used():
    reachable = {FlightPhase.UNKNOWN}
    for _ in FlightPhase:
        reachable |= {target for phase in reachable for target in TRANSITIONS[phase].values()}
    assert reachable == set(FlightPhase)
    assert {trigger for row in TRANSITIONS.values() for trigger in row} == set(Trigger)


@pytest.mark.parametrize("phase", sorted(set(FlightPhase) - DISARMED_PHASES))
def test_disarm_parks_a_vehicle_only_if_it_was_on_the_ground(phase):
    expected = FlightPhase.PARKED if phase.is_on_ground else FlightPhase.UNLOCATED
    assert get_next_phase(phase, Trigger.DISARM) is expected


@pytest.mark.parametrize("phase", sorted(DISARMED_PHASES))
def test_only_arming_leaves_the_disarmed_phases(phase):
    triggers = {trigger for trigger, target in TRANSITIONS[phase].items() if target not in DISARMED_PHASES}
    assert triggers == {Trigger.ARM, Trigger.ARM_UNMONITORED}
