"""Refused arming attempts, and the changes `ready` and `not_ready`."""

import pytest

from mavevents.models.status import ACTIVE, UNINIT
from support.drone import ALL_MODES, NO_GPS, NO_RC, Drone, make_sensor_bits

NO_GPS_REASON = "No GPS fix: 4 satellites in view"
GENERIC_REFUSAL = "commander_arm_denied_resolve_failures"


def make_ready_drone():
    drone = Drone()
    assert drone.send_report(ALL_MODES).can_arm is True
    return drone


def take_reasons(drone, *kinds):
    return [change.reasons for change in drone.take_changes(*kinds)]


def test_not_ready_waits_for_its_cause_and_unknown_is_no_change():
    drone = make_ready_drone()
    drone.send_report(ALL_MODES)
    drone.send_status(system_status=UNINIT)
    drone.advance_time(1.5)
    drone.send_report([], NO_GPS)
    assert take_reasons(drone, "ready", "not_ready") == [(), (NO_GPS_REASON,)]


def test_not_ready_is_emitted_without_a_cause_after_the_timeout():
    drone = make_ready_drone()
    drone.send_status(system_status=UNINIT)
    drone.advance_time(2.6)
    assert take_reasons(drone, "not_ready") == [("The vehicle's heartbeat says that it is not ready to arm",)]


def test_readiness_is_not_emitted_while_armed():
    drone = Drone()
    drone.send_report([], NO_GPS)
    drone.start_flight()
    drone.send_report(ALL_MODES)
    assert drone.take_changes("ready", "not_ready") == []


def test_each_attempt_is_emitted_once_with_all_its_texts():
    drone = Drone.ardupilot()
    for refusal_count in (1, 2):
        drone.send_status(refusals=refusal_count)
        drone.send_text("Arm: Need Alt Estimate", "Arm: Accels inconsistent")
        drone.advance_time(0.6)
    assert take_reasons(drone, "arming_refused") == [("Need Alt Estimate", "Accels inconsistent")] * 2


def test_last_refusal_stays_in_the_key_until_the_vehicle_arms():
    drone = Drone.ardupilot()
    drone.send_text("Arm: Need Alt Estimate")
    drone.advance_time(600)
    assert drone.flight.refusal.reasons == ("Need Alt Estimate",)
    drone.send_text("Arming motors")
    assert drone.flight.refusal is None


@pytest.mark.parametrize("is_report_delayed", [False, True])
def test_generic_refusal_gets_the_blocking_checks(is_report_delayed):
    drone = Drone()
    drone.send_report(ALL_MODES, NO_RC)
    inputs = [lambda: drone.send_report([], NO_RC, NO_GPS), lambda: drone.send_event(GENERIC_REFUSAL)]
    for send_input in reversed(inputs) if is_report_delayed else inputs:
        send_input()
        drone.advance_time(1.5)
    assert take_reasons(drone, "arming_refused") == [(NO_GPS_REASON,)]


def test_refusal_names_a_cause_that_clears_while_it_is_pending():
    drone = Drone()
    drone.send_report([], NO_GPS)
    drone.send_event(GENERIC_REFUSAL)
    drone.advance_time(0.1)
    drone.send_report(ALL_MODES)
    drone.advance_time(5)
    assert take_reasons(drone, "arming_refused") == [(NO_GPS_REASON,)]


def test_refusal_does_not_name_a_check_that_does_not_block_the_mode():
    drone = Drone(mode="mission")
    no_rc_reason = drone.send_report(["loiter"], NO_RC).problems[0].message
    drone.send_event(GENERIC_REFUSAL)
    drone.advance_time(6)
    assert no_rc_reason not in take_reasons(drone, "arming_refused")[0]


@pytest.mark.parametrize(
    "end_refusal",
    [
        lambda drone: drone.advance_time(0.2),
        lambda drone: drone.send_status("takeoff"),
        lambda drone: drone.send_report(ALL_MODES),
        lambda drone: drone.send_status(armed=True, system_status=ACTIVE),
    ],
    ids=["timeout", "mode change", "report", "arming"],
)
def test_refusal_overrules_the_verdict_until_it_ends(end_refusal):
    drone = make_ready_drone()
    drone.send_event("commander_arm_denied_throttle_high")
    health = drone.advance_time(4.9)
    assert (health.can_arm, health.reasons) == (False, ("Cannot arm with the throttle up",))
    end_refusal(drone)
    assert drone.health.can_arm is True


def test_negative_acknowledgement_alone_overrules_the_verdict():
    assert make_ready_drone().send_status(refusals=1).reasons == ("The vehicle refused to arm",)


@pytest.mark.parametrize("clock_step_s", [-3e8, 3e8])
def test_wall_clock_step_neither_ends_nor_prolongs_a_refusal(clock_step_s):
    drone = make_ready_drone()
    drone.send_event("commander_arm_denied_throttle_high")
    drone.offset += clock_step_s
    drone.send_status()
    drone.send_event("commander_rc_lost")
    assert drone.advance_time(4.9).can_arm is False
    assert drone.advance_time(0.2).can_arm is True


def test_texts_of_an_attempt_expire_with_the_refusal():
    drone = Drone.ardupilot()
    assert drone.send_text("Arm: Throttle too high").reasons == ("Throttle too high",)
    assert drone.advance_time(5).can_arm is True
    assert "Throttle too high" not in drone.send_status(sensors=make_sensor_bits(passing=False)).reasons
