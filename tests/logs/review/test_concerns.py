import pytest

from mavevents.logs.review.concerns import list_concerns
from mavevents.models.health import Problem
from support.flights import ChangeSequence


@pytest.fixture
def flight():
    return ChangeSequence().add_takeoff()


@pytest.fixture
def get_concerns(make_log_flight):
    def get_concern_texts(sequence, **fields):
        return [concern.text for concern in list_concerns([make_log_flight(sequence.build_record(), **fields)])]

    return get_concern_texts


def make_problem(message, level="warning"):
    return Problem(name=message, message=message, description="", level=level)


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("failsafe", {"cause": "battery", "action": "land"}, ["Failsafe: low battery, landing"]),
        ("landed", {"level": "warning", "message": "Hit the ground at 4 m/s"}, ["Hit the ground at 4 m/s"]),
        ("mission_interrupted", {"detail": "other", "item": 2}, ["Mission interrupted at item 2"]),
        ("mission_interrupted", {"detail": "pilot", "item": 2}, []),
        ("command_refused", {"detail": "mode"}, []),
        ("problem_raised", {"problem": make_problem("Shaking"), "detail": "vibration"}, ["Problem: Shaking"]),
        ("problem_raised", {"problem": make_problem("ESC failure", "critical")}, ["Problem: ESC failure"]),
        ("problem_raised", {"problem": make_problem("No SD card")}, []),
    ],
)
def test_change_in_flight_is_a_concern_only_if_it_needs_attention(flight, get_concerns, kind, fields, expected):
    assert get_concerns(flight.add_change(20, kind, **fields).add_landing(60)) == expected


def test_unused_radio_is_no_concern(flight, get_concerns):
    flight.add_change(12, "problem_raised", problem=make_problem("No manual control input"), detail="rc_loss")
    assert get_concerns(flight.add_landing(60)) == []


def test_problem_of_a_drone_that_never_took_off_is_no_concern(get_concerns):
    sequence = ChangeSequence().add_change(10, "armed").add_problem(15, "No GPS", level="error")
    assert get_concerns(sequence.add_change(20, "disarmed", detail="idle")) == []


def test_fault_of_a_failsafe_is_listed_once(flight, get_concerns):
    flight.add_change(20, "problem_raised", problem=make_problem("Low battery", "critical"), detail="battery")
    flight.add_change(20, "failsafe", cause="battery", action="land", detail="battery")
    assert get_concerns(flight.add_landing(60)) == ["Failsafe: low battery, landing"]


def test_concerns_are_ordered_by_severity(flight, get_concerns):
    flight.add_change(20, "failsafe", cause="rc_loss", action="return")
    assert get_concerns(flight, damage=("is truncated",)) == [
        "The record ends in the air",
        "Failsafe: radio control lost, returning",
        "flight.tlog is truncated",
    ]
