"""The beginning and the end of an emergency."""

import pytest

from mavevents.autopilots.px4 import compute_event_id
from mavevents.models.flight import Position
from mavevents.models.status import ACTIVE, BOOT, EMERGENCY, ON_GROUND, STANDBY, TERMINATION, OnboardRecord
from support.drone import DISARMED, EPOCH, LAND, PLANE, ROVER, Drone

KILL_ENGAGED = compute_event_id("commander_kill_sw_engaged")
CRASH_TEXT = "Crash: Disarming: AngErr=76>30, Accel=1.4<3.0"
POSITION = Position(lat=47.4, lon=8.5, height_m=20, timestamp=EPOCH + 100)
ROVER_AUTO = 10
ROVER_HOLD = 4
REBOOT_IN_AIR = ["emergency reboot_in_air", "disarmed reboot_in_air"]


def send_reboot(drone, uptime_s, **fields):
    """Send the first status of a new boot. `uptime_s` is None if it is not known yet."""
    booted_at = None if uptime_s is None else drone.now - uptime_s
    link_fields = {"online": True, "online_since": drone.now, "heard_at": None}
    boot_fields = {"boot_id": f"boot at {drone.now}", "rebooted": True, "booted_at": booted_at}
    drone.send_status(**link_fields | boot_fields | DISARMED | {"height": 0, "landed_state": ON_GROUND} | fields)


def lose_link(drone, duration_s):
    heard_at = drone.now + drone.offset
    drone.advance_time(3)
    drone.send_status(online=False, heard_at=heard_at)
    drone.advance_time(duration_s - 3)


@pytest.mark.parametrize(
    ("text", "detail"),
    [
        (CRASH_TEXT, "crash"),
        ("Parachute: Released", "parachute"),
        ("RC9: MotorEStop HIGH", "kill"),
        ("RC8: MotorInterlock LOW", "kill"),
        ("Terminating due to fence breach", "termination"),
    ],
)
def test_reported_emergency_is_emitted_at_once_and_excludes_a_landing(text, detail):
    drone = Drone.ardupilot().climb_to(20, position=POSITION)
    drone.send_text(text)
    (change,) = drone.take_changes()
    assert (change.kind, change.detail, change.level, change.position) == ("emergency", detail, "emergency", POSITION)
    drone.send_status(height=0, landed_state=ON_GROUND)
    drone.advance_time(5)
    drone.send_status(**DISARMED)
    assert drone.take_outcomes() == [f"disarmed {detail}"]
    assert (drone.flight.emergency, drone.flight.in_air) == (detail, False)


@pytest.mark.parametrize("has_text", [True, False])
def test_plane_crash_is_reported_after_its_landed_state_and_its_disarm(has_text):
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(0)
    drone.send_status(system_status=STANDBY, landed_state=ON_GROUND)
    drone.advance_time(0.3)
    drone.send_text("Throttle disarmed")
    if has_text:
        drone.send_text("Crash detected")
    drone.advance_time(0.7)
    drone.send_status(armed=False, system_status=EMERGENCY)
    assert drone.take_outcomes() == ["emergency crash", "disarmed crash"]


def test_kill_event_replaces_the_termination_of_the_heartbeat():
    drone = Drone().climb_to(30)
    drone.send_status(system_status=TERMINATION)
    drone.send_unknown_event(KILL_ENGAGED)
    assert drone.take_outcomes() == ["emergency termination", "emergency kill"]


@pytest.mark.parametrize(("sink_rate", "expected"), [(0.2, ["landed"]), (3.5, ["emergency kill"])])
def test_kill_switch_near_the_ground_is_an_emergency_only_with_a_fall(sink_rate, expected):
    drone = Drone().climb_to(1.2)
    drone.send_unknown_event(KILL_ENGAGED)
    drone.advance_time(0.4)
    drone.send_status(system_status=TERMINATION, sink_rate=sink_rate)
    drone.send_event("commander_landing_detected")
    assert drone.take_outcomes() == expected


def test_kill_switch_at_touchdown_is_no_emergency_if_only_the_estimator_is_high():
    drone = Drone().climb_to(17, other_heights=(0.2, 0.9))
    drone.send_unknown_event(KILL_ENGAGED)
    drone.send_event("commander_landing_detected")
    assert drone.take_outcomes() == ["landed"]


def test_kill_switch_on_the_ground_is_no_emergency():
    drone = Drone().climb_to(0, landed_state=ON_GROUND)
    drone.send_unknown_event(KILL_ENGAGED)
    drone.send_status(armed=False, system_status=TERMINATION)
    assert drone.take_outcomes() == ["disarmed idle"]


def test_kill_switch_after_a_disarm_is_no_emergency():
    drone = Drone().climb_to(70)  # it is on the ground, and its estimate has diverged
    drone.send_event("commander_disarmed_by", 8)
    drone.send_unknown_event(KILL_ENGAGED)
    drone.advance_time(1.1)
    drone.send_status(armed=False, system_status=TERMINATION)
    assert drone.take_outcomes() == ["landed", "disarmed landed"]


def test_logged_disarm_reason_gives_the_emergency_and_the_failsafe_action():
    drone = Drone.ardupilot(onboard=OnboardRecord()).climb_to(15)
    drone.send_text("Battery Failsafe", "Disarming motors")
    drone.send_status(**DISARMED, landed_state=ON_GROUND, onboard=OnboardRecord(disarm_reason="termination"))
    assert drone.take_details() == [
        "emergency termination",
        "failsafe battery terminate",
        "failsafe_ended disarmed",
        "disarmed termination",
    ]


def test_disarm_keeps_the_emergency_that_the_same_heartbeat_revokes():
    drone = Drone().climb_to(30)
    drone.send_status(system_status=TERMINATION)
    drone.send_status(**DISARMED, height=0, landed_state=ON_GROUND)
    assert drone.take_outcomes() == ["emergency termination", "disarmed termination"]


def test_rover_that_is_disarmed_while_driving_has_no_emergency():
    drone = Drone.ardupilot(vehicle_type=ROVER, mode=ROVER_AUTO).climb_to(400, ground_speed=9)
    drone.send_status(**DISARMED)
    drone.advance_time(4)
    assert drone.take_outcomes() == ["disarmed idle"]


def test_rover_crash_text_can_follow_the_disarm():
    drone = Drone.ardupilot(vehicle_type=ROVER, mode=ROVER_AUTO).start_flight()
    drone.send_status(**DISARMED)
    drone.send_text("Crash: Going to HOLD")
    drone.advance_time(1)
    assert drone.take_outcomes() == ["emergency crash", "disarmed crash"]


# Impacts that the firmware does not report


@pytest.mark.parametrize(
    ("fields", "expected"),
    [({"height": 0}, ["emergency crash"]), ({"height": 8}, []), ({"height": 1, "ground_speed": 15}, [])],
)
def test_dive_is_a_crash_if_the_vehicle_then_rests_on_the_ground(fields, expected):
    drone = Drone().climb_to(12, sink_rate=13)
    drone.send_status()
    for _ in range(2):
        drone.send_status(sink_rate=0, **fields)
        drone.advance_time(1.1)
    assert drone.take_outcomes() == expected


@pytest.mark.parametrize(
    ("motion", "expected"),
    [([(45, 15), (44.7, 0.3)], ["emergency crash"]), ([(51, 9), (43.4, 7.6), (40.1, 3.3), (39.8, 0.3)], ["landed"])],
)
def test_abrupt_stop_on_high_ground_is_a_crash_once_the_vehicle_reports_the_ground(motion, expected):
    drone = Drone.ardupilot().climb_to(60)
    drone.send_motion(1, *motion)
    drone.advance_time(1)
    assert drone.take_outcomes() == []
    drone.send_status(system_status=STANDBY, landed_state=ON_GROUND)
    drone.advance_time(2)
    assert drone.take_outcomes() == expected


def test_dive_is_a_crash_although_the_estimate_overshoots_into_the_ground():
    drone = Drone().climb_to(20, ground_speed=7)
    drone.send_motion(0.5, (5, 11), (-9, 14), (-4.4, 1.3), (-1.3, 0), (-0.1, 0))
    drone.send_status(landed_state=ON_GROUND)
    drone.advance_time(2)
    assert drone.take_outcomes() == ["emergency crash"]


# Reboots


@pytest.mark.parametrize(("outage_s", "uptime_s"), [(0, 1), (0, None), (6, None), (60, 57)])
def test_reboot_within_seconds_of_the_last_frame_from_the_air_is_an_emergency(outage_s, uptime_s):
    drone = Drone.ardupilot().climb_to(60, position=POSITION)
    if outage_s:
        lose_link(drone, outage_s)
    send_reboot(drone, uptime_s, position=None)
    changes = drone.take_changes("emergency", "emergency_ended", "landed", "disarmed")
    assert [f"{change.kind} {change.detail}" for change in changes] == REBOOT_IN_AIR
    assert changes[0].position == POSITION
    assert (drone.flight.emergency, drone.health.can_arm) == ("reboot_in_air", None)


def test_booting_heartbeat_in_the_air_is_an_emergency_that_outlasts_the_detection_of_the_reboot():
    drone = Drone.ardupilot().climb_to(60)
    drone.send_status(armed=False, system_status=BOOT)
    drone.advance_time(8)
    send_reboot(drone, uptime_s=9)
    assert drone.take_outcomes() == REBOOT_IN_AIR
    assert drone.flight.emergency == "reboot_in_air"


def test_reboot_long_after_the_last_frame_is_no_emergency():
    drone = Drone.ardupilot().climb_to(60)
    lose_link(drone, 300)
    send_reboot(drone, uptime_s=8)
    assert drone.take_outcomes() == ["disarmed other"]


def test_reboot_in_the_air_is_emitted_late_if_the_uptime_is():
    drone = Drone.ardupilot().climb_to(60)
    lose_link(drone, 60)
    send_reboot(drone, uptime_s=None)
    drone.send_status(booted_at=drone.now - 58)
    assert drone.take_outcomes() == ["disarmed other", "emergency reboot_in_air"]


def test_reboot_without_an_uptime_is_no_emergency_while_the_vehicle_is_still_armed():
    drone = Drone.ardupilot().climb_to(60)
    drone.send_status(boot_id="next", rebooted=True)
    assert drone.take_changes("emergency") == []


@pytest.mark.parametrize(
    ("height_m", "fields"), [(0, {}), (60, {"clock": "next bridge"})], ids=["at rest", "unknown interval"]
)
def test_reboot_without_evidence_of_flight_is_no_emergency(height_m, fields):
    drone = Drone.ardupilot().climb_to(height_m)
    send_reboot(drone, uptime_s=1, **fields)
    assert drone.take_outcomes() == ["disarmed other"]


@pytest.mark.parametrize(("fields", "expected"), [({}, ["emergency reboot_in_air"]), ({"landed_state": ON_GROUND}, [])])
def test_logged_hard_fault_is_an_emergency_only_in_the_air(fields, expected):
    drone = Drone(onboard=OnboardRecord()).climb_to(2, **fields)
    drone.send_status(onboard=OnboardRecord(emergency="reboot_in_air"))
    assert drone.take_outcomes() == expected


# The end of an emergency


@pytest.mark.parametrize(
    ("recover", "next_kind"),
    [(lambda drone: drone.send_status(armed=True), "armed"), (lambda drone: send_reboot(drone, 1), "rebooted")],
    ids=["arming", "reboot"],
)
def test_crash_ends_with_arming_or_a_reboot(recover, next_kind):
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text(CRASH_TEXT)
    drone.send_status(**DISARMED, height=0, landed_state=ON_GROUND)
    drone.advance_time(5)
    drone.take_changes()
    recover(drone)
    assert drone.take_details("emergency_ended", next_kind) == ["emergency_ended crash", next_kind]
    assert drone.flight.emergency is None


def test_reboot_in_the_air_ends_with_the_next_reboot():
    drone = Drone.ardupilot().climb_to(60)
    send_reboot(drone, uptime_s=1)
    drone.advance_time(60)
    send_reboot(drone, uptime_s=1)
    assert drone.take_outcomes() == [*REBOOT_IN_AIR, "emergency_ended reboot_in_air"]


def test_heartbeat_ends_a_kill_whose_release_event_is_lost():
    drone = Drone().climb_to(30)
    drone.send_unknown_event(KILL_ENGAGED)
    drone.send_status(system_status=TERMINATION)
    drone.send_status(system_status=ACTIVE)
    drone.send_event("commander_landing_detected")
    assert drone.take_outcomes() == ["emergency kill", "emergency_ended kill", "landed"]


def test_aborted_termination_ends_the_emergency():
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(30)
    drone.send_text("Terminating due to GCS request", "Aborting termination due to GCS request")
    assert drone.take_outcomes() == ["emergency termination", "emergency_ended termination"]


def test_abort_does_not_end_a_termination_that_has_disarmed_the_vehicle():
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(30)
    drone.send_text("Terminating due to GCS request", "Throttle disarmed")
    drone.advance_time(2)
    drone.send_text("Aborting termination due to GCS request")
    assert drone.take_outcomes() == ["emergency termination", "disarmed termination"]


@pytest.mark.parametrize("touchdown", [{"system_status": STANDBY, "landed_state": ON_GROUND}, DISARMED])
def test_termination_that_lands_under_control_is_a_landing(touchdown):
    drone = Drone.ardupilot().climb_to(10)
    drone.send_text("Terminating due to fence breach")
    drone.send_status(LAND, sink_rate=1)
    drone.send_motion(10, (0, 0))
    drone.send_status(**touchdown)
    drone.advance_time(2)
    drone.send_status(**DISARMED)
    drone.advance_time(1)
    assert drone.take_outcomes() == [
        "emergency termination",
        "emergency_ended termination",
        "landed",
        "disarmed landed",
    ]


def test_rover_that_drives_on_can_crash_again():
    drone = Drone.ardupilot(vehicle_type=ROVER, mode=ROVER_AUTO).start_flight()
    for _ in range(2):
        drone.send_text("Crash: Going to HOLD")
        drone.advance_time(1)
        drone.send_status(ROVER_HOLD, system_status=STANDBY)
        drone.advance_time(20)
        assert drone.flight.emergency == "crash"
        drone.send_status(ROVER_AUTO, system_status=ACTIVE)
    assert drone.take_outcomes() == ["emergency crash", "emergency_ended crash"] * 2
