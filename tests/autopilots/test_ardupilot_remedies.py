import pytest

from mavevents.autopilots.ardupilot.remedies import find_remedy, load_remedies
from support.drone import Drone, make_sensor_bits


@pytest.mark.parametrize("remedy", load_remedies(), ids=lambda remedy: remedy.example)
def test_example_matches_its_own_row(remedy):
    assert find_remedy(remedy.example) == remedy


def test_parameters_are_those_of_the_description():
    assert find_remedy("Battery 2 low voltage failsafe").parameters == ("BATT_LOW_VOLT", "BATT_CRT_VOLT")


@pytest.mark.parametrize(
    ("older_text", "current_text"),
    [
        ("Need 3D Fix", "GPS 1: Bad fix"),
        ("Throttle below Failsafe", "Throttle below failsafe"),
        ("Barometer not healthy", "Baro: not healthy"),
        ("GPS is not healthy", "GPS 2: not healthy"),
    ],
)
def test_text_of_older_firmware_has_same_remedy(older_text, current_text):
    assert find_remedy(older_text) == find_remedy(current_text) is not None


def test_unknown_text_has_no_remedy():
    assert find_remedy("Nozzle 3 is blocked") is None


@pytest.mark.parametrize("prefix", ["PreArm", "Arm"])
def test_problem_of_a_failed_check_has_its_remedy(prefix):
    drone = Drone.ardupilot(sensors=make_sensor_bits(passing=False))
    [problem] = drone.send_text(f"{prefix}: Battery 1 low voltage failsafe").problems
    assert problem.description == find_remedy(problem.message).description
    assert problem.parameters == ("BATT_LOW_VOLT", "BATT_CRT_VOLT")
