import pytest

from mavevents.presentation.flight_summary import enumerate_by_severity, summarize_flight
from support.flights import ChangeSequence, make_position


@pytest.fixture
def flight():
    return ChangeSequence().add_takeoff()


def summarize_in_progress(sequence, now):
    (record,) = sequence.apply_to_history().build_records({"scout": now})
    return summarize_flight(record)


def test_summary_lists_the_alarm_then_the_ending_failsafes_and_problems(flight):
    flight.add_problem(15, "Motor 2 is weak")
    flight.add_change(20, "failsafe", cause="other", detail="wind", action="return")
    flight.add_change(25, "failsafe_ended", cause="other", detail="pilot")
    flight.add_change(30, "emergency", detail="crash").add_change(30, "disarmed", detail="crash")
    assert summarize_flight(flight.build_record()) == [
        "Emergency: crashed",
        "Disarmed",
        "Failsafe: strong wind, returning, until the pilot took over",
        "Problem: Motor 2 is weak",
    ]


def test_summary_keeps_an_emergency_that_was_followed_by_a_landing(flight):
    record = flight.add_change(20, "emergency", detail="kill").add_landing(60).build_record()
    assert summarize_flight(record) == ["Emergency: motors stopped by the kill switch", "Landed"]


def test_alarm_that_describes_the_ending_is_not_repeated(flight):
    assert summarize_flight(flight.add_change(20, "offline").build_record()) == ["Lost in the air"]


def test_summary_counts_repeats_and_lists_only_the_most_severe_problems(flight):
    for index, message in enumerate(("Vibration", "Vibration", "Wind", "Glitch")):
        flight.add_problem(20 + 2 * index, message, duration_s=1)
    record = flight.add_problem(40, "Motor failure", level="critical").add_landing(60).build_record()
    expected = ["Problem: Motor failure", "Problem: Vibration (2 times)", "Problem: Wind", "and 1 more problem"]
    assert summarize_flight(record)[1:] == expected


def test_running_mission_shows_its_last_reached_item(flight):
    flight.add_change(20, "waypoint", item=1).add_change(30, "waypoint", item=2)
    assert summarize_in_progress(flight, now=35) == ["In progress, mission reached item 2"]


def test_mission_is_finished_if_its_last_item_is_reported_just_after_its_end(flight):
    flight.add_change(20, "mission_finished").add_change(20.3, "waypoint", item=2)
    assert summarize_in_progress(flight, now=25) == ["In progress, mission finished"]


def test_finished_mission_follows_the_ending(flight):
    flight.add_change(30, "waypoint", item=2).add_change(40, "mission_finished").add_landing(50)
    assert summarize_flight(flight.build_record()) == ["Landed, mission finished"]


def test_second_mission_is_not_finished_by_the_end_of_the_first(flight):
    flight.add_change(20, "mission_finished").add_change(40, "waypoint", item=1).add_landing(50)
    assert summarize_flight(flight.build_record()) == ["Landed, mission reached item 1"]


@pytest.mark.parametrize(("distance_m", "expected"), [(2, "Never took off"), (50, "Disarmed")])
def test_never_took_off_is_shown_only_for_a_stationary_vehicle(distance_m, expected):
    sequence = ChangeSequence().add_change(10, "armed", position=make_position(0, 0, 10))
    sequence.add_change(40, "disarmed", detail="idle", position=make_position(distance_m, 0, 40))
    assert summarize_flight(sequence.build_record()) == [expected]


def test_flights_are_ordered_by_severity_and_keep_their_numbers(flight):
    flight.add_landing(40).add_takeoff(100).add_change(110, "disarmed").add_change(110, "rebooted")
    flight.add_takeoff(200).add_change(210, "emergency", detail="crash")
    records = flight.apply_to_history().build_records({})
    assert [number for number, _ in enumerate_by_severity(records)] == [3, 2, 1]


def test_warning_from_before_the_arming_is_not_in_the_summary():
    sequence = ChangeSequence().add_problem(1, "No manual control input").add_takeoff().add_landing(60)
    assert summarize_flight(sequence.build_record()) == ["Landed"]
