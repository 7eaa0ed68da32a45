"""Flight records from the changes of the real state machine."""

import pytest

from mavevents.models.status import ACTIVE, CRITICAL, IN_AIR, ON_GROUND, STANDBY
from support.drone import ALL_MODES, BATTERY, NO_MISSION, Drone
from support.flights import build_reloaded_history, make_loss_notice

YEAR_S = 365 * 86_400


def build_records(changes, **steady_times):
    return build_reloaded_history(changes).build_records(steady_times)


def to_tuples(spans):
    return [(span.label, round(span.start), round(span.end)) for span in spans]


def simulate_takeoff(drone):
    drone.advance_time(1)
    drone.send_status(armed=True, system_status=ACTIVE, landed_state=ON_GROUND)
    drone.advance_time(2)
    drone.send_status(landed_state=IN_AIR)
    drone.advance_time(8)


def simulate_landing(drone):
    drone.send_status(landed_state=ON_GROUND)
    drone.advance_time(2)
    drone.send_status(armed=False, system_status=STANDBY)


def simulate_failsafe_flight(clock_step_s=0):
    drone = Drone()
    drone.send_report([mode for mode in ALL_MODES if mode != "mission"], NO_MISSION)
    simulate_takeoff(drone)
    drone.offset += clock_step_s
    drone.send_status()
    drone.advance_time(10)
    drone.send_report([], NO_MISSION, BATTERY)
    drone.send_event("commander_failsafe_enter", 0, "rtl", "critical_battery_level", level="critical")
    drone.send_status(mode="rtl", system_status=CRITICAL)
    drone.advance_time(20)
    simulate_landing(drone)
    return drone.take_changes()


@pytest.fixture
def flying_drone():
    drone = Drone()
    simulate_takeoff(drone)
    return drone


@pytest.mark.parametrize("clock_step_s", [0, 50 * YEAR_S, -YEAR_S, -5])
def test_spans_are_unaffected_by_a_wall_clock_step(clock_step_s):
    (flight,) = build_records(simulate_failsafe_flight(clock_step_s))
    assert (flight.duration, flight.ending, flight.start_known) == (42, "disarmed", True)
    assert to_tuples(flight.modes) == [("Hold", 0, 20), ("Return", 20, 42)]
    assert to_tuples(flight.in_air) == [("In the air", 2, 40)]
    assert to_tuples(flight.failsafes) == [("Low battery, returning", 20, 42)]
    assert to_tuples(flight.problems) == [("Battery too low to fly: 7%", 20, 42)]  # NO_MISSION affects no flown mode


def test_start_is_unknown_if_the_first_changes_were_trimmed():
    changes = simulate_failsafe_flight()
    failsafe_index = [change.kind for change in changes].index("failsafe")
    (flight,) = build_records(changes[failsafe_index:])
    assert (flight.start_known, flight.duration, len(flight.failsafes)) == (False, 22, 1)


def test_start_is_unknown_if_the_drone_is_already_armed_when_it_comes_online():
    (flight,) = build_records(Drone(armed=True).take_changes())
    assert not flight.start_known


def test_open_flight_of_an_online_drone_lasts_until_now(flying_drone):
    (flight,) = build_records(flying_drone.take_changes(), scout=flying_drone.machine.state.now)
    assert (flight.ending, flight.duration) == ("in_progress", 10)


def test_open_flight_without_a_current_time_lasts_until_its_last_change(flying_drone):
    (flight,) = build_records(flying_drone.take_changes())
    assert (flight.ending, flight.duration) == ("unknown", 2)


def test_open_flight_of_an_offline_drone_ends_as_link_lost(flying_drone):
    flying_drone.send_status(online=False)
    (flight,) = build_records(flying_drone.take_changes())
    assert (flight.ending, flight.duration) == ("link_lost", 10)


def test_reboot_during_an_outage_ends_the_flight_as_rebooted(flying_drone):
    flying_drone.send_status(online=False)
    flying_drone.advance_time(5)
    flying_drone.send_status(online=True, boot_id="next", rebooted=True, armed=False, system_status=STANDBY)
    (flight,) = build_records(flying_drone.take_changes())
    assert (flight.ending, to_tuples(flight.outages)) == ("rebooted", [("Link down", 10, 15)])


def test_new_flight_has_its_own_duration_after_the_steady_clock_restarts():
    before_restart = Drone()
    before_restart.advance_time(1000)
    simulate_takeoff(before_restart)
    after_restart = Drone(boot_id="other")
    simulate_takeoff(after_restart)
    simulate_landing(after_restart)
    flights = build_records(before_restart.take_changes() + after_restart.take_changes(), scout=13)
    assert [(flight.ending, flight.duration) for flight in flights] == [("unknown", 2), ("disarmed", 12)]


def test_record_includes_only_the_losses_during_its_flight():
    changes = simulate_failsafe_flight()
    history = build_reloaded_history(changes)
    armed_at = next(change.timestamp for change in changes if change.kind == "armed")
    for offset_s in (-20, 12, 90):
        history.on_loss(make_loss_notice(armed_at + offset_s, count=3))
    (flight,) = history.build_records({})
    assert [(loss.start, loss.count) for loss in flight.losses] == [(12, 3)]
