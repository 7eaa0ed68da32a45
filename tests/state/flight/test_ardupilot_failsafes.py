"""ArduPilot's failsafes follow from its active conditions, so a lost or late text only makes them less specific."""

import itertools

import pytest

from mavevents.autopilots.sensors import BATTERY_BIT, GEOFENCE_BIT, RC_RECEIVER_BIT
from mavevents.models.status import ACTIVE, CRITICAL, ON_GROUND, STANDBY, OnboardRecord
from support.drone import (
    ALT_HOLD,
    AUTO,
    COPTER,
    DISARMED,
    GUIDED,
    LAND,
    LOITER,
    PLANE,
    ROVER,
    RTL,
    SUB,
    Drone,
    make_sensor_bits,
)

BRAKE = 17
AVOID_ADSB = 19
PLANE_CIRCLE = 1
PLANE_FBWA = 5
PLANE_CRUISE = 7
PLANE_AUTO = 10
PLANE_RTL = 11
PLANE_LOITER = 12
QHOVER = 18
QLOITER = 19
QLAND = 20
ROVER_HOLD = 4
ROVER_AUTO = 10
ROVER_RTL = 11
SUB_SURFACE = 9
SUB_MANUAL = 19
LOW_BATTERY = "Battery 1 is low 12.18V used 93 mAh"


def start_flight(**fields):
    return Drone.ardupilot(**fields).start_flight()


def take_failsafe_details(drone):
    drone.advance_time(5)
    return drone.take_details("failsafe", "failsafe_ended", "problem_raised", "problem_cleared")


@pytest.mark.parametrize(
    ("text", "sensor_bit", "cause", "cause_without_text"),
    [
        ("Radio Failsafe", RC_RECEIVER_BIT, "rc_loss", "rc_loss"),
        ("Battery Failsafe", BATTERY_BIT, "battery", "battery"),
        ("GCS Failsafe", 0, "gcs_loss", "other"),
    ],
)
def test_text_heartbeat_and_sensor_bit_give_one_failsafe_in_any_order(text, sensor_bit, cause, cause_without_text):
    inputs = [
        lambda drone: drone.send_status(RTL, system_status=CRITICAL),
        lambda drone: drone.send_status(sensors=make_sensor_bits(failing=sensor_bit)),
        lambda drone: drone.send_text(text),
    ]
    for expected_cause, sent_inputs in ((cause, inputs), (cause_without_text, inputs[:2])):
        for order in itertools.permutations(sent_inputs):
            drone = start_flight()
            for send_input in order:
                send_input(drone)
                drone.advance_time(0.4)
            assert take_failsafe_details(drone) == [f"failsafe {expected_cause} return"]
            drone.send_status(system_status=ACTIVE, sensors=make_sensor_bits())
            assert take_failsafe_details(drone) == ["failsafe_ended recovered"]


@pytest.mark.parametrize("is_text_first", [True, False])
@pytest.mark.parametrize(
    ("vehicle_type", "begin_text", "mode", "end_text", "cause", "action"),
    [
        (COPTER, "Radio Failsafe", RTL, "Radio Failsafe Cleared", "rc_loss", "return"),
        (COPTER, "GCS Failsafe - Continuing Landing", LAND, "GCS Failsafe Cleared", "gcs_loss", "land"),
        (COPTER, "EKF Failsafe: changed to LAND Mode", LAND, "EKF Failsafe Cleared", "position_loss", "land"),
        (COPTER, "Battery Failsafe", RTL, "Disarming motors", "battery", "return"),
        (PLANE, "RC Short Failsafe: switched to CIRCLE", PLANE_CIRCLE, "Short Failsafe Cleared", "rc_loss", "hold"),
        (PLANE, "GCS Failsafe On: RTL", PLANE_RTL, "GCS Failsafe Off", "gcs_loss", "return"),
        (PLANE, LOW_BATTERY, PLANE_RTL, "Throttle disarmed", "battery", "return"),
        (ROVER, "GCS Failsafe", ROVER_HOLD, "GCS Failsafe Cleared", "gcs_loss", "hold"),
    ],
)
def test_texts_begin_and_end_a_failsafe(vehicle_type, begin_text, mode, end_text, cause, action, is_text_first):
    drone = start_flight(vehicle_type=vehicle_type, mode=0)
    inputs = [lambda: drone.send_text(begin_text), lambda: drone.send_status(mode, system_status=CRITICAL)]
    for send_input in inputs if is_text_first else reversed(inputs):
        send_input()
        drone.advance_time(0.1)
    drone.advance_time(20)
    assert drone.flight.message == begin_text
    drone.send_text(end_text)
    drone.advance_time(0.9)  # the heartbeat is still CRITICAL
    drone.send_status(system_status=ACTIVE)
    drone.advance_time(0.5)
    assert drone.take_summaries("failsafe", "failsafe_ended") == [
        f"failsafe {cause} {action}",
        f"failsafe_ended {cause}",
    ]


@pytest.mark.parametrize(
    ("vehicle_type", "previous_mode", "texts", "mode", "system_status", "expected"),
    [
        (COPTER, GUIDED, ["Dead Reckoning started"], RTL, CRITICAL, "position_loss return"),
        (COPTER, AUTO, ["Failsafe: Terrain data missing"], RTL, CRITICAL, "terrain return"),
        (COPTER, GUIDED, [], AVOID_ADSB, CRITICAL, "traffic other"),
        (COPTER, AUTO, [], LOITER, CRITICAL, "other hold"),
        (PLANE, PLANE_CRUISE, ["Transition failed, exceeded time limit"], QLAND, ACTIVE, "vtol land"),
        (PLANE, PLANE_AUTO, ["Failed to complete takeoff within time limit"], QLAND, ACTIVE, "takeoff land"),
        (PLANE, QLOITER, ["EKF variance"], QHOVER, ACTIVE, "position_loss manual"),
        (PLANE, PLANE_AUTO, [LOW_BATTERY, "Landing sequence start"], PLANE_AUTO, CRITICAL, "battery land"),
        (PLANE, PLANE_AUTO, ["AFS State: DATA_LINK_LOSS"], PLANE_AUTO, ACTIVE, "gcs_loss other"),
        (PLANE, PLANE_AUTO, ["AFS State: GPS_LOSS"], PLANE_AUTO, ACTIVE, "position_loss other"),
        (PLANE, PLANE_FBWA, ["RC Long Failsafe On: FLY_BY_WIRE_A"], PLANE_FBWA, CRITICAL, "rc_loss other"),
        (SUB, ALT_HOLD, ["Leak Detected"], SUB_SURFACE, CRITICAL, "leak return"),
        (SUB, ALT_HOLD, ["Depth sensor error!"], SUB_MANUAL, CRITICAL, "depth_sensor manual"),
        (SUB, SUB_MANUAL, ["MYGCS: 255, heartbeat lost"], ALT_HOLD, CRITICAL, "gcs_loss hold"),
    ],
)
def test_rare_takeover_is_a_failsafe(vehicle_type, previous_mode, texts, mode, system_status, expected):
    drone = start_flight(vehicle_type=vehicle_type, mode=previous_mode)
    drone.send_text(*texts)
    drone.send_status(mode, system_status=system_status)
    drone.advance_time(60)
    assert take_failsafe_details(drone) == [f"failsafe {expected}"]
    assert drone.flight.failsafe is True


def test_advanced_failsafe_ends_with_its_text():
    drone = start_flight(vehicle_type=PLANE, mode=PLANE_AUTO)
    drone.send_text("AFS State: DATA_LINK_LOSS", level="debug")
    drone.advance_time(30)
    drone.send_text("AFS State: AFS_AUTO, GCS now OK", level="debug")
    assert take_failsafe_details(drone) == ["failsafe gcs_loss other", "failsafe_ended recovered"]


@pytest.mark.parametrize("is_text_first", [True, False])
def test_fault_that_is_set_only_to_warn_is_no_failsafe(is_text_first):
    drone = start_flight()
    inputs = [
        lambda: drone.send_text("Battery Failsafe", "Max Alt fence breached"),
        lambda: drone.send_status(system_status=CRITICAL),
    ]
    for send_input in inputs if is_text_first else reversed(inputs):
        send_input()
        drone.advance_time(0.5)
    drone.advance_time(30)
    assert drone.take_changes("failsafe", "failsafe_ended") == []
    assert drone.flight.failsafe is False


def test_battery_warning_does_not_hide_a_later_failsafe():
    drone = start_flight()
    drone.send_text("Battery Failsafe")
    drone.send_status(system_status=CRITICAL, sensors=make_sensor_bits(failing=BATTERY_BIT))
    drone.advance_time(1.5)
    drone.send_status(LAND)  # the pilot's reaction
    assert take_failsafe_details(drone) == ["problem_raised battery"]
    assert [problem.message for problem in drone.health.problems] == ["Battery Failsafe"]
    drone.send_status(RTL, sensors=make_sensor_bits(failing=BATTERY_BIT | RC_RECEIVER_BIT))
    assert take_failsafe_details(drone) == ["failsafe rc_loss return"]


def test_heartbeat_that_stays_critical_after_its_fault_is_a_failsafe_of_unknown_cause():
    drone = start_flight()
    drone.send_status(RTL, system_status=CRITICAL, sensors=make_sensor_bits(failing=RC_RECEIVER_BIT))
    drone.advance_time(9)
    drone.send_status(sensors=make_sensor_bits())
    assert take_failsafe_details(drone) == ["failsafe rc_loss return", "failsafe other return"]


@pytest.mark.parametrize(
    ("breach", "clear"),
    [
        (
            lambda drone: drone.send_text("Max Alt fence breached"),
            lambda drone: drone.send_text("Fence breach cleared"),
        ),
        (
            lambda drone: drone.send_status(sensors=make_sensor_bits(failing=GEOFENCE_BIT)),
            lambda drone: drone.send_status(sensors=make_sensor_bits()),
        ),
        (lambda drone: drone.send_status(fence_breach_count=1), lambda drone: drone.send_status(GUIDED)),
    ],
    ids=["text", "sensor bit", "breach count"],
)
def test_fence_breach_is_a_failsafe_without_a_critical_heartbeat(breach, clear):
    drone = start_flight(mode=GUIDED)
    breach(drone)
    drone.advance_time(0.7)
    drone.send_status(RTL)
    drone.advance_time(30)
    assert drone.take_summaries("failsafe", "failsafe_ended") == ["failsafe geofence return"]
    clear(drone)
    assert drone.take_summaries("failsafe", "failsafe_ended") == ["failsafe_ended geofence"]


@pytest.mark.parametrize(("sensor_bit", "cause"), [(RC_RECEIVER_BIT, "rc_loss"), (0, "gcs_loss")])
def test_sensor_bit_decides_which_link_a_rover_has_lost(sensor_bit, cause):
    drone = start_flight(vehicle_type=ROVER, mode=ROVER_AUTO)
    drone.send_status(sensors=make_sensor_bits(failing=sensor_bit))
    drone.send_text("Radio Failsafe")
    drone.send_status(ROVER_RTL, system_status=CRITICAL)
    assert take_failsafe_details(drone) == [f"failsafe {cause} return"]


def test_late_clearing_text_does_not_end_the_next_failsafe():
    drone = start_flight()
    drone.send_status(RTL, system_status=CRITICAL, sensors=make_sensor_bits(failing=RC_RECEIVER_BIT))
    drone.advance_time(3)
    drone.send_status(system_status=ACTIVE, sensors=make_sensor_bits())
    assert take_failsafe_details(drone) == ["failsafe rc_loss return", "failsafe_ended recovered"]
    drone.send_status(system_status=CRITICAL, sensors=make_sensor_bits(failing=RC_RECEIVER_BIT))
    drone.send_text("Radio Failsafe Cleared")
    assert take_failsafe_details(drone) == ["failsafe rc_loss return"]


# Who chose the mode


@pytest.mark.parametrize(("delay_s", "mode"), [(1, LOITER), (10, LAND)])
def test_pilot_ends_a_failsafe_and_its_fault_remains_a_problem(delay_s, mode):
    drone = start_flight(mode=GUIDED)
    drone.send_status(RTL, system_status=CRITICAL)
    drone.send_text("Battery Failsafe")
    drone.advance_time(delay_s)
    drone.send_status(mode)
    assert take_failsafe_details(drone) == ["failsafe battery return", "failsafe_ended pilot", "problem_raised battery"]
    drone.send_status(RTL)
    assert take_failsafe_details(drone) == []


def test_mode_that_precedes_the_text_of_a_more_severe_failsafe_is_not_the_pilots():
    drone = start_flight()
    for mode in (RTL, LAND):
        drone.send_status(mode, system_status=CRITICAL)
        drone.advance_time(0.3)
        drone.send_text("Battery Failsafe")
        drone.advance_time(20)
    assert take_failsafe_details(drone) == ["failsafe battery return", "failsafe battery land"]


def test_mode_of_a_second_failsafe_is_not_attributed_to_the_first():
    drone = start_flight()
    drone.send_status(RTL, system_status=CRITICAL)
    drone.send_text("Radio Failsafe")
    drone.advance_time(1.2)
    drone.send_status(LAND)
    drone.send_text("EKF variance", "EKF Failsafe: changed to LAND Mode")
    assert take_failsafe_details(drone) == ["failsafe rc_loss return", "failsafe position_loss land"]


def test_plane_changes_from_its_return_to_its_landing_sequence_by_itself():
    drone = start_flight(vehicle_type=PLANE, mode=PLANE_LOITER)
    drone.send_text(LOW_BATTERY)
    drone.send_status(PLANE_RTL, system_status=CRITICAL)
    drone.advance_time(30)
    drone.send_status(PLANE_AUTO)
    drone.send_text("Landing sequence start")
    assert take_failsafe_details(drone) == ["failsafe battery return", "failsafe battery land"]


def test_mode_that_the_pilot_chose_just_before_a_fault_is_not_its_action():
    drone = start_flight(vehicle_type=PLANE, mode=PLANE_AUTO)
    drone.send_status(PLANE_FBWA)
    drone.advance_time(1.3)
    drone.send_status(sensors=make_sensor_bits(failing=RC_RECEIVER_BIT))
    drone.send_status(PLANE_CIRCLE, system_status=CRITICAL)
    assert take_failsafe_details(drone) == ["failsafe rc_loss hold"]


@pytest.mark.parametrize(
    ("mode_reason", "expected"), [("battery", "failsafe battery land"), ("pilot", "problem_raised battery")]
)
def test_logged_reason_decides_who_chose_the_mode(mode_reason, expected):
    drone = start_flight(onboard=OnboardRecord())
    drone.send_status(LAND, system_status=CRITICAL, onboard=OnboardRecord(faults=("battery",), mode_reason=mode_reason))
    assert take_failsafe_details(drone) == [expected]


# Several failsafes


def test_older_failsafe_resumes_when_the_newer_one_clears():
    drone = start_flight()
    drone.send_status(RTL, system_status=CRITICAL)
    for text in ("Battery Failsafe", "Radio Failsafe", "Radio Failsafe Cleared"):
        drone.send_text(text)
        drone.advance_time(5)
    expected = [f"failsafe {cause} return" for cause in ("battery", "rc_loss", "battery")]
    assert drone.take_details("failsafe", "failsafe_ended") == expected


def test_simultaneous_failsafes_have_distinct_timestamps():
    drone = start_flight()
    drone.send_status(RTL, system_status=CRITICAL)
    drone.send_text("Radio Failsafe", "GCS Failsafe")
    first, second = drone.take_changes("failsafe")
    assert first.timestamp < second.timestamp


def test_pending_failsafe_is_emitted_before_another_replaces_it():
    drone = start_flight()
    drone.send_text("Radio Failsafe", "GCS Failsafe")
    drone.send_status(RTL, system_status=CRITICAL)
    assert take_failsafe_details(drone)[:2] == ["failsafe rc_loss other", "failsafe gcs_loss return"]


# Failsafes that disarm


def test_failsafe_text_after_the_disarm_is_emitted_within_the_flight():
    drone = Drone.ardupilot(landed_state=ON_GROUND)
    drone.send_status(armed=True)
    drone.advance_time(5)
    drone.send_text("Disarming motors")
    drone.advance_time(0.1)
    drone.send_text("Radio Failsafe - Disarming")
    drone.advance_time(1)
    failsafe, failsafe_ended, disarmed = drone.take_changes("failsafe", "failsafe_ended", "disarmed")
    assert (failsafe.action, failsafe_ended.detail, disarmed.detail) == ("disarm", "disarmed", "idle")
    assert failsafe.timestamp <= failsafe_ended.timestamp


def test_plane_names_the_failsafe_after_its_parachute_and_its_disarm():
    drone = Drone.ardupilot(vehicle_type=PLANE, mode=PLANE_AUTO).climb_to(100)
    drone.send_text("Parachute: Released", "Throttle disarmed", "GCS Failsafe On: AUTO")
    drone.advance_time(1)
    assert drone.take_details() == [
        "emergency parachute",
        "mission_interrupted emergency",
        "failsafe gcs_loss terminate",
        "failsafe_ended disarmed",
        "disarmed parachute",
    ]


def test_disarm_after_a_failsafe_that_selected_a_mode_is_not_its_action():
    drone = Drone.ardupilot().climb_to(50)
    drone.send_status(BRAKE, system_status=CRITICAL)
    drone.send_text("Battery Failsafe")
    drone.advance_time(1)
    drone.send_text("Disarming motors")
    drone.send_motion(0.5, (49, 5))
    assert drone.take_details("failsafe", "emergency") == ["failsafe battery hold", "emergency disarmed_in_air"]


def test_sub_that_loses_its_pilot_during_a_leak_failsafe_disarms():
    drone = start_flight(vehicle_type=SUB, mode=ALT_HOLD)
    drone.send_text("Leak Detected")
    drone.send_status(SUB_SURFACE, system_status=CRITICAL)
    drone.advance_time(8)
    drone.send_text("Lost manual control")
    drone.send_status(**DISARMED)
    assert take_failsafe_details(drone) == [
        "failsafe leak return",
        "failsafe rc_loss disarm",
        "failsafe_ended disarmed",
    ]


# INAV


def test_inav_failsafe_that_ends_as_the_signal_returns_has_recovered():
    drone = Drone.ardupilot(autopilot=0, mode=16, system_status=STANDBY).start_flight()
    drone.send_status(RTL, system_status=CRITICAL)
    drone.send_status(sensors=make_sensor_bits(failing=RC_RECEIVER_BIT))
    drone.advance_time(8)
    drone.send_status(0, system_status=ACTIVE)
    drone.send_status(sensors=make_sensor_bits())
    assert take_failsafe_details(drone) == ["failsafe rc_loss return", "failsafe_ended recovered"]
