"""Problems from the readings of batteries and GPS receivers."""

import pytest

from mavevents.models.status import CRITICAL
from mavevents.models.vehicle import Battery, GpsReceiver, Readings
from mavevents.state.durations import READING_RECOVERY_S
from mavevents.state.reading_problems import have_same_conditions
from support.drone import ALL_MODES, BATTERY, DISARMED, RTL, Drone


def send_batteries(drone, *field_sets):
    batteries = tuple(Battery(**{"id": index, "voltage": 15.0} | fields) for index, fields in enumerate(field_sets))
    drone.send_status(readings=Readings(batteries=batteries))


def send_fixes(drone, *fixes):
    drone.send_status(readings=Readings(gps=tuple(GpsReceiver(fix=fix) for fix in fixes)))


def take_raised_messages(drone):
    drone.advance_time(5)
    return [change.message for change in drone.take_changes("problem_raised")]


def test_battery_fault_is_one_problem_and_no_failsafe():
    drone = Drone.ardupilot().climb_to(20)
    send_batteries(drone, {"state": "ok"}, {"state": "unhealthy", "faults": ("cell_failure",)})
    drone.advance_time(5)
    assert drone.take_details() == ["problem_raised battery"]
    assert [problem.message for problem in drone.health.problems] == [
        "The battery with id 1 reports a fault: cell failure"
    ]


def test_battery_state_is_raised_again_only_at_a_higher_level():
    drone = Drone.ardupilot().climb_to(20)
    for state in ("low", "ok", "low", "critical", "low", "critical"):
        send_batteries(drone, {"state": state})
        drone.advance_time(3)
    assert take_raised_messages(drone) == ["The battery is low", "The battery is critical"]


def test_report_replaces_the_problem_of_the_first_low_battery_only():
    drone = Drone().climb_to(20)
    send_batteries(drone, {"state": "critical"}, {"state": "ok"})
    drone.advance_time(2)
    drone.send_report(ALL_MODES, BATTERY)
    assert len(take_raised_messages(drone)) == 1
    send_batteries(drone, {"state": "critical"}, {"state": "low"})
    assert take_raised_messages(drone) == ["The battery with id 1 is low"]


def test_text_replaces_the_problem_of_the_battery_that_it_names():
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text("Battery 2 is low 11.40V used 583 mAh")
    send_batteries(drone, {"state": "ok"}, {"state": "low"})
    assert take_raised_messages(drone) == ["Battery 2 is low 11.40V used 583 mAh"]


def test_battery_failsafe_is_not_repeated_as_a_problem():
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text("Battery 1 is low 11.40V used 583 mAh")
    drone.send_status(RTL, system_status=CRITICAL)
    send_batteries(drone, {"state": "low"})
    assert take_raised_messages(drone) == []


def test_dead_monitor_makes_no_other_battery_a_problem():
    drone = Drone.ardupilot().climb_to(20)
    send_batteries(drone, {"state": "unhealthy", "voltage": None}, {"state": "unhealthy"})
    assert take_raised_messages(drone) == ["The battery with id 0 is unhealthy"]


def test_flapping_rtk_fix_is_one_problem_until_it_is_stable():
    drone = Drone.ardupilot().climb_to(20)
    for fix in ("rtk_fixed", "3d") * 5 + ("rtk_fixed",):
        send_fixes(drone, fix)
        drone.advance_time(2)
    assert drone.take_details() == ["problem_raised rtk"]
    drone.advance_time(READING_RECOVERY_S)
    assert drone.take_details() == ["problem_cleared rtk"]


def test_brief_float_solution_is_no_problem():
    drone = Drone.ardupilot().climb_to(20)
    for fix in ("rtk_fixed", "rtk_float", "rtk_fixed"):
        send_fixes(drone, fix)
        drone.advance_time(1)
    assert take_raised_messages(drone) == []


def test_rtk_loss_of_one_of_two_receivers_is_a_problem():
    drone = Drone.ardupilot().climb_to(20)
    send_fixes(drone, "rtk_fixed", "rtk_fixed")
    send_fixes(drone, "3d", "rtk_fixed")
    assert take_raised_messages(drone) == ["The RTK fix of GPS 1 is lost; the fix is 3d"]


def test_rtk_fix_that_was_lost_before_arming_is_no_problem():
    drone = Drone.ardupilot()
    send_fixes(drone, "rtk_fixed")
    send_fixes(drone, "3d")
    drone.send_status(armed=True)
    assert take_raised_messages(drone) == []


def test_rtk_problem_is_cleared_by_the_disarm():
    drone = Drone.ardupilot().start_flight()
    send_fixes(drone, "rtk_fixed")
    send_fixes(drone, "3d")
    drone.send_status(**DISARMED)
    drone.advance_time(4)
    assert drone.take_details("problem_raised", "problem_cleared") == ["problem_raised rtk", "problem_cleared rtk"]


def build_readings(battery_fields, receiver_fields):
    battery = Battery(**{"id": 0, "voltage": 15.0, "percent": 80, "state": "ok"} | battery_fields)
    return Readings(batteries=(battery,), gps=(GpsReceiver(**{"fix": "3d", "satellites": 9} | receiver_fields),))


def test_new_measurements_keep_the_conditions():
    measured = build_readings({"voltage": 14.2, "percent": 70, "current": 9.5}, {"satellites": 12, "hdop": 0.8})
    assert have_same_conditions(build_readings({}, {}), measured)


@pytest.mark.parametrize(
    ("battery_fields", "receiver_fields"),
    [
        ({"id": 1}, {}),
        ({"state": "low"}, {}),
        ({"faults": ("cell_failure",)}, {}),
        ({"voltage": None}, {}),
        ({}, {"fix": "rtk_fixed"}),
    ],
)
def test_value_that_can_cause_a_problem_changes_the_conditions(battery_fields, receiver_fields):
    assert not have_same_conditions(build_readings({}, {}), build_readings(battery_fields, receiver_fields))
