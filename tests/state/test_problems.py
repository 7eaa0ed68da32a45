"""`problem_raised` and `problem_cleared`, for checks, faults in flight and unlisted warnings."""

import itertools
import string

import pytest

from mavevents.autopilots.sensors import BATTERY_BIT, GPS_BIT, RC_RECEIVER_BIT
from mavevents.models.status import ACTIVE, CRITICAL, ON_GROUND, STANDBY
from mavevents.state.durations import WARNING_LIFETIME_S
from mavevents.state.storage import serialize_state
from support.drone import ALL_MODES, ALT_HOLD, AUTO, LOITER, NO_GPS, Drone, make_sensor_bits

PROBLEM_KINDS = ("problem_raised", "problem_cleared")
# Bits of HIGH_LATENCY2's failure flags
AIRSPEED_FLAG = 0x2
GYRO_FLAG = 0x10
BATTERY_FLAG = 0x80


def take_problem_details(drone):
    drone.advance_time(5)
    return drone.take_details(*PROBLEM_KINDS, "failsafe")


def test_check_is_raised_again_for_a_new_level_but_not_for_a_new_number():
    drone = Drone()
    with_new_number = (*NO_GPS[:-1], 5)
    with_new_level = ("no_gps_fix", "critical", *NO_GPS[2:])
    for checks in ([NO_GPS], [with_new_number], [with_new_level], []):
        drone.send_report([], *checks)
    assert [(change.kind, change.problem.level) for change in drone.take_changes(*PROBLEM_KINDS)] == [
        ("problem_raised", "error"),
        ("problem_raised", "critical"),
        ("problem_cleared", "critical"),
    ]


def test_check_of_one_mode_has_the_level_info_until_that_mode_is_selected():
    drone = Drone()
    drone.send_report(["loiter"], ("check_modes_offboard_signal", "error", ["offboard"], 0))
    for mode in ("posctl", "offboard", "loiter"):
        drone.send_status(mode)
    assert [change.level for change in drone.take_changes(*PROBLEM_KINDS)] == ["info", "error"]


@pytest.mark.parametrize(
    ("mode", "text", "system_status", "detail"),
    [
        (AUTO, "Radio Failsafe - Continuing Auto", CRITICAL, "rc_loss"),
        (LOITER, "GCS Failsafe - Continuing Pilot Control", CRITICAL, "gcs_loss"),
        (ALT_HOLD, "EKF variance", CRITICAL, "position_loss"),
        (LOITER, "Vibration compensation ON", ACTIVE, "vibration"),
        (LOITER, "GPS Glitch or Compass error", ACTIVE, "position_loss"),
    ],
)
def test_fault_without_a_takeover_is_a_problem_until_the_disarm(mode, text, system_status, detail):
    drone = Drone.ardupilot(mode=mode).start_flight()
    drone.send_text(text)
    drone.send_status(system_status=system_status)
    drone.advance_time(60)
    assert take_problem_details(drone) == [f"problem_raised {detail}"]
    drone.send_status(armed=False, system_status=STANDBY, landed_state=ON_GROUND)
    assert take_problem_details(drone) == [f"problem_cleared {detail}"]


def test_sensor_that_failed_before_arming_is_no_problem_in_flight():
    drone = Drone.ardupilot(sensors=make_sensor_bits(failing=GPS_BIT)).start_flight()
    drone.send_status(sensors=make_sensor_bits(failing=GPS_BIT | RC_RECEIVER_BIT))
    assert take_problem_details(drone) == ["problem_raised rc_loss"]


@pytest.mark.parametrize(("autopilot", "expected"), [(3, []), (0, ["problem_raised battery"])])
def test_absent_battery_is_a_problem_except_on_ardupilot(autopilot, expected):
    drone = Drone.ardupilot(autopilot=autopilot).start_flight()
    drone.send_status(sensors=make_sensor_bits(failing=BATTERY_BIT).model_copy(update={"present": GPS_BIT}))
    assert take_problem_details(drone) == expected


def test_px4_fault_text_without_reports_persists_through_mode_changes():
    drone = Drone(metadata={"state": "failed", "health_reports": False}).start_flight()
    drone.send_text("[ekf2] Preflight Fail: Compass needs calibration - Land now!")
    for mode in ("posctl", "land"):
        drone.send_status(mode)
        drone.advance_time(40)
    assert take_problem_details(drone) == ["problem_raised compass"]


def test_ardupilot_high_latency_flag_is_a_problem_unless_its_sensor_can_be_absent():
    drone = Drone.ardupilot(failure_flags=AIRSPEED_FLAG | GYRO_FLAG, sensors=None, system_status=None)
    drone.send_status(failure_flags=AIRSPEED_FLAG | GYRO_FLAG | BATTERY_FLAG)
    problems = [(change.problem.component, change.detail) for change in drone.take_changes(*PROBLEM_KINDS)]
    assert problems == [("gyro", None), ("battery", "battery")]


def test_ardupilot_low_battery_is_raised_again_once_when_it_becomes_critical():
    drone = Drone.ardupilot().start_flight(mode=ALT_HOLD)
    for text in ("Battery 1 is low 11.4V", "Battery 1 is critical 10.0V", "Battery 1 is critical 9.9V"):
        drone.send_text(text, "Battery Failsafe", level="warning")
        drone.send_status(system_status=CRITICAL)
        drone.advance_time(15)
    changes = drone.take_changes(*PROBLEM_KINDS, "failsafe")
    assert [(change.kind, change.level, change.message) for change in changes] == [
        ("problem_raised", "warning", "Battery Failsafe"),
        ("problem_raised", "critical", "Battery 1 is critical 10.0V"),
    ]
    assert [problem.level for problem in drone.health.problems] == ["critical"]


def test_px4_low_battery_without_reports_is_raised_again_when_it_becomes_critical():
    drone = Drone(metadata={"state": "failed", "health_reports": False}).start_flight()
    for text in ("Low battery level! Return advised", "Critical battery level!, landing advised"):
        drone.send_text(text, level="warning")
        drone.advance_time(15)
    changes = drone.take_changes(*PROBLEM_KINDS, "failsafe")
    assert [(change.kind, change.level) for change in changes] == [
        ("problem_raised", "warning"),
        ("problem_raised", "critical"),
    ]


def test_unlisted_warning_is_one_problem_until_it_is_no_longer_repeated():
    drone = Drone.ardupilot().start_flight()
    for text in ("Alt assist 27.5m", "Alt assist 21.0m"):
        drone.send_text(text, level="warning")
        drone.advance_time(WARNING_LIFETIME_S - 1)
    assert [problem.message for problem in drone.health.problems] == ["Alt assist 21.0m"]
    assert take_problem_details(drone) == ["problem_raised", "problem_cleared"]


def test_unlisted_warning_is_cleared_by_the_disarm():
    drone = Drone.ardupilot().start_flight()
    drone.send_text("Angle assist r=71 p=-38", level="warning")
    drone.send_status(armed=False, system_status=STANDBY)
    assert drone.take_summaries("disarmed", *PROBLEM_KINDS) == ["problem_raised", "disarmed", "problem_cleared"]


def test_unlisted_warning_is_raised_beside_a_report_and_at_most_as_critical():
    drone = Drone()
    drone.send_report(ALL_MODES)
    drone.start_flight()
    drone.send_text("Accel 0 clipping, not safe to fly!", level="emergency")
    assert [(change.kind, change.level) for change in drone.take_changes()] == [("problem_raised", "critical")]


@pytest.mark.parametrize(
    ("is_armed", "text", "level"),
    [
        (False, "Alt assist 27.5m", "warning"),
        (True, "Transition done", "info"),
        (True, "Mode change to AUTO failed: init failed", "warning"),
        (True, "Radio Failsafe Cleared", "warning"),
        (True, "command received: ", "alert"),
        (True, "barometer calibration complete", "alert"),
        (True, "Skipping INS calibration", "alert"),
    ],
)
def test_text_that_is_no_warning_in_flight_is_no_problem(is_armed, text, level):
    drone = Drone.ardupilot(armed=is_armed)
    drone.send_text(text, level=level)
    assert take_problem_details(drone) == []


@pytest.mark.parametrize(("is_armed", "prefix"), [(False, "PreArm: "), (False, "Arm: "), (True, "")])
def test_state_is_bounded_under_a_flood_of_distinct_texts(is_armed, prefix):
    drone = Drone.ardupilot(armed=is_armed, sensors=make_sensor_bits(passing=False))
    drone.restarts = False
    suffixes = map("".join, itertools.product(string.ascii_lowercase, repeat=2))
    for suffix in itertools.islice(suffixes, 400):
        drone.send_text(f"{prefix}Fault {suffix}")
        drone.advance_time(0.01)
    assert 0 < len(drone.health.problems) <= 32
    assert len(serialize_state(drone.machine.state)) < 20_000
