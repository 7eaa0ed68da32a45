"""Arming, take-off, landing and disarming, and how a landing is distinguished from a fall."""

import pytest

from mavevents.models.flight import Position
from mavevents.models.status import ACTIVE, IN_AIR, LANDING, ON_GROUND, STANDBY
from support.drone import COPTER, DISARMED, EPOCH, LAND, PLANE, ROVER, Drone

MILESTONES = ("armed", "takeoff", "landed", "disarmed")
FALL = ["emergency disarmed_in_air", "disarmed disarmed_in_air"]


def test_each_milestone_is_emitted_once_by_its_first_source():
    drone = Drone(landed_state=ON_GROUND)
    armed_event = drone.send_event("commander_armed_by", 4)
    drone.send_status(battery_percent=90)  # with the old heartbeat
    drone.send_status(armed=True, system_status=ACTIVE)
    drone.send_status(landed_state=IN_AIR)
    drone.send_event("commander_takeoff_detected")
    drone.advance_time(30)
    flight = drone.flight
    drone.send_event("commander_landing_detected")
    drone.send_event("commander_disarmed_by", 6)
    drone.send_status(**DISARMED, landed_state=ON_GROUND)
    changes = drone.take_changes(*MILESTONES)
    assert [(change.kind, change.flight_id) for change in changes] == [(kind, flight.flight_id) for kind in MILESTONES]
    assert (changes[0].event_uid, changes[1].event_uid) == (armed_event.uid, None)
    assert (flight.armed, flight.in_air, flight.armed_at, flight.battery_percent) == (True, True, EPOCH + 100, 90)
    assert (drone.flight.flight_id, drone.flight.in_air) == (None, False)


def test_heartbeat_overrules_an_event_that_it_never_confirms():
    drone = Drone()
    drone.send_event("commander_armed_by", 4)
    drone.advance_time(7)
    assert drone.take_summaries(*MILESTONES) == ["armed", "disarmed"]


@pytest.mark.parametrize(("arming_delay_s", "detail"), [(0.7, "motor_test"), (10, "idle")])
def test_arming_right_after_the_text_of_a_motor_test_is_that_test(arming_delay_s, detail):
    drone = Drone.ardupilot()
    drone.send_text("starting motor test", level="info")
    drone.advance_time(arming_delay_s)
    for is_armed in (True, False):
        drone.send_status(armed=is_armed)
        drone.advance_time(3)
    assert drone.take_outcomes() == [f"disarmed {detail}"]


def test_late_arming_text_does_not_arm_again():
    drone = Drone.ardupilot()
    for is_armed in (True, False):
        drone.send_status(armed=is_armed)
        drone.advance_time(3)
    drone.send_text("Arming motors")
    assert drone.take_summaries(*MILESTONES) == ["armed", "disarmed"]


@pytest.mark.parametrize(("vehicle_type", "expected"), [(COPTER, list(MILESTONES)), (ROVER, ["armed", "disarmed"])])
def test_ardupilot_heartbeat_alone_gives_the_milestones(vehicle_type, expected):
    drone = Drone.ardupilot(vehicle_type=vehicle_type)
    for is_armed, system_status in ((True, STANDBY), (True, ACTIVE), (True, STANDBY), (False, STANDBY)):
        drone.send_status(armed=is_armed, system_status=system_status)
        drone.advance_time(0.5)
    assert drone.take_summaries(*MILESTONES) == expected


def test_height_gives_the_takeoff_if_the_heartbeat_always_reports_flight():
    drone = Drone.ardupilot(system_status=ACTIVE, height=0.5)  # Copter 3.0
    drone.send_status(armed=True)
    drone.advance_time(20)
    assert drone.take_outcomes() == []
    drone.send_status(height=4)
    assert drone.take_outcomes() == ["takeoff"]


def test_stationary_plane_does_not_take_off_again_after_its_landing():
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(12)
    for landed_state in (ON_GROUND, IN_AIR):
        drone.send_status(landed_state=landed_state)
        drone.advance_time(3)
    assert drone.take_outcomes() == ["landed"]
    drone.send_status(height=15)
    assert drone.take_outcomes() == ["takeoff"]


def test_bounce_gives_one_landing():
    drone = Drone.ardupilot().climb_to(0)
    for landed_state in (ON_GROUND, IN_AIR, ON_GROUND):
        drone.send_status(landed_state=landed_state)
        drone.advance_time(0.7)
    drone.advance_time(1)
    assert drone.take_outcomes() == ["landed"]


def test_disarm_alone_is_no_landing():
    drone = Drone().start_flight(landed_state=IN_AIR)
    drone.send_event("commander_disarmed_by", 8)
    assert drone.flight.in_air is None
    drone.send_status(armed=False, landed_state=ON_GROUND)
    assert drone.take_outcomes() == ["disarmed other"]


def test_copter_that_disarms_in_the_landed_state_landing_has_landed():
    drone = Drone.ardupilot().start_flight(landed_state=LANDING, mode=LAND)
    drone.send_text("Disarming motors")
    assert drone.take_outcomes() == ["landed", "disarmed landed"]


@pytest.mark.parametrize("height_m", [0, 25, -40])
def test_vehicle_at_rest_after_its_disarm_has_landed_at_any_height(height_m):
    drone = Drone.ardupilot().climb_to(height_m, landed_state=None)
    drone.send_status(**DISARMED)
    drone.advance_time(1.1)
    drone.send_status()
    changes = drone.take_changes("landed", "disarmed", "emergency")
    expected = [(kind, "notice", EPOCH + 110) for kind in ("landed", "disarmed")]
    assert [(change.kind, change.level, change.timestamp) for change in changes] == expected


@pytest.mark.parametrize("is_landed_state_first", [False, True])
def test_fall_after_a_disarm_outweighs_the_forced_landed_state(is_landed_state_first):
    drone = Drone.ardupilot(mode=LAND).climb_to(20, landed_state=LANDING)
    if is_landed_state_first:
        drone.send_status(landed_state=ON_GROUND)
        drone.advance_time(0.6)
    drone.send_status(**DISARMED, landed_state=ON_GROUND)
    assert (drone.take_outcomes(), drone.flight.armed, drone.flight.in_air) == ([], False, None)
    drone.advance_time(0.4)
    drone.send_status(height=19, sink_rate=4)
    assert (drone.take_outcomes(), drone.flight.in_air) == (FALL, None)
    drone.advance_time(9)
    drone.send_status(height=0, sink_rate=0)
    assert (drone.take_outcomes(), drone.flight.in_air) == ([], False)


def test_free_fall_outweighs_an_estimate_at_the_height_of_the_ground():
    drone = Drone.ardupilot(mode=LAND).climb_to(1.4, sink_rate=1.5)
    drone.send_text("Disarming motors")
    drone.send_motion(0.25, (1.2, 3.9), (0.7, 6.2))
    assert drone.take_outcomes() == FALL


@pytest.mark.parametrize("motion", [[(1.9, 4.3), (0.5, 6.6), (0, 0)], [(2.5, 4.3), (1.4, 6.6), (0.2, 8.4), (0, 0)]])
def test_fall_that_ends_before_the_disarmed_heartbeat_is_an_emergency(motion):
    drone = Drone.ardupilot().climb_to(3.5)
    drone.send_motion(0.25, *motion)
    drone.send_status(landed_state=ON_GROUND)
    drone.send_status(**DISARMED)
    assert drone.take_outcomes() == FALL


def test_plane_that_glides_on_was_disarmed_in_the_air():
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(60, ground_speed=22)
    drone.send_text("Throttle disarmed")
    assert drone.take_outcomes() == ["emergency disarmed_in_air"]
    drone.advance_time(0.3)
    assert drone.take_outcomes() == ["disarmed disarmed_in_air"]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"height": 15}, FALL),
        ({"height": 15, "other_heights": (0.3, -1.0)}, ["landed", "disarmed landed"]),
        ({"height": 15, "landed_state": None}, ["disarmed other"]),
        ({"height": 15, "landed_state": LANDING, "sink_rate": 0.5}, ["disarmed other"]),
        ({"height": 15, "landed_state": LANDING}, ["landed", "disarmed landed"]),
        ({"height": -4, "landed_state": None}, ["landed", "disarmed landed"]),
        ({"height": None}, ["disarmed other"]),
    ],
)
def test_last_position_decides_if_none_follows_the_disarm(fields, expected):
    drone = Drone.ardupilot().start_flight(**{"landed_state": IN_AIR} | fields)
    drone.send_status(**DISARMED)
    drone.advance_time(4)
    assert drone.take_outcomes() == expected


def test_disarm_after_a_hard_impact_is_no_landing():
    drone = Drone.ardupilot().climb_to(4, sink_rate=6)
    drone.send_motion(0.5, (4, 6), (0, 0))
    drone.advance_time(3)
    drone.send_status(**DISARMED)
    drone.advance_time(4)
    assert drone.take_outcomes() == ["disarmed other"]


@pytest.mark.parametrize("speed_m_s", [4, 6])
def test_landing_after_a_hard_impact_is_a_warning(speed_m_s):
    drone = Drone.ardupilot().climb_to(10)
    drone.send_motion(0.8, (4, speed_m_s), (0, 0))
    drone.advance_time(20)
    drone.send_status(landed_state=ON_GROUND)
    drone.advance_time(2)
    (landed,) = drone.take_changes()
    assert (landed.level, landed.message) == ("warning", f"Hit the ground at {speed_m_s} m/s")


def test_flight_that_ends_during_an_outage_is_no_landing():
    drone = Drone.ardupilot().climb_to(40)
    drone.send_status(online=False)
    drone.advance_time(60)
    drone.send_status(**DISARMED, online=True, online_since=drone.now, height=0, landed_state=ON_GROUND)
    drone.advance_time(4)
    assert drone.take_outcomes() == ["disarmed other"]


def test_flight_that_outlasts_an_outage_can_land():
    drone = Drone.ardupilot().climb_to(40)
    drone.send_status(online=False)
    drone.advance_time(60)
    drone.send_status(online=True, online_since=drone.now, height=0)
    drone.send_status(**DISARMED)
    assert drone.take_outcomes() == ["landed", "disarmed landed"]


def send_heights(drone, height_m, altitude_m):
    position = Position(lat=47, lon=8, alt_m=altitude_m, height_m=height_m, timestamp=drone.now + drone.offset)
    drone.send_status(height=height_m, sink_rate=0, position=position)


@pytest.mark.parametrize(
    ("heights_after_disarm", "expected"),
    [
        pytest.param([(-31, 644), (-13, 662), (-2, 673), (0, 675)], ["landed", "disarmed landed"], id="reset"),
        pytest.param([(-33, 675), (-36, 672), (-36, 672), (-36, 672)], FALL, id="fall"),
    ],
)
def test_altitude_drop_below_home_is_a_fall_only_if_the_height_drops_too(heights_after_disarm, expected):
    drone = Drone.ardupilot(vehicle_type=PLANE).climb_to(-33)
    send_heights(drone, -33, 675)
    drone.send_text("Throttle disarmed", level="info")
    drone.send_status(**DISARMED, landed_state=ON_GROUND)
    for height_m, altitude_m in heights_after_disarm:
        drone.advance_time(0.3)
        send_heights(drone, height_m, altitude_m)
    drone.advance_time(5)
    assert drone.take_outcomes() == expected
