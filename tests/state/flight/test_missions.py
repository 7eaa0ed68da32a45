"""Waypoints, and the end of a mission."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents.autopilots.px4 import compute_event_id
from mavevents.models.status import ACTIVE, CRITICAL, IN_AIR, LANDING, ON_GROUND
from support.drone import AUTO, DISARMED, GUIDED, PLANE, Drone
from support.missions import OUTCOME_KINDS, MissionRunChecker

PLANE_AUTO = 10
PLANE_RTL = 11


def start_px4_mission(**fields):
    return Drone(explain=True, **{"mode": "mission", "item": 1, "items": 4, "mission_state": 3} | fields).climb_to(20)


def start_plane_mission(**fields):
    """Item 1 has been reached, and item 2 is current."""
    drone = Drone.ardupilot(vehicle_type=PLANE, mode=PLANE_AUTO, item=1, items=6, **fields).climb_to(50)
    drone.send_status(item=2, reached=1, reached_count=1)
    drone.advance_time(10)
    drone.take_changes()
    return drone


def send_px4_event(drone, name):
    drone.send_unknown_event(compute_event_id(name))


def take_mission_outcomes(drone):
    """Advance past every deadline, and return the outcomes."""
    drone.advance_time(5)
    return drone.take_details(*OUTCOME_KINDS)


def take_progress(drone):
    """Return the item of each `waypoint`, and the kind of each other change."""
    return [change.kind if change.item is None else change.item for change in drone.take_changes()]


def test_px4_emits_each_item_once_and_the_finish_after_the_last():
    drone = Drone(mode="mission", item=0, items=2).start_flight()
    drone.send_status(item=1, reached=0)
    drone.send_status(battery_percent=50)
    assert (drone.flight.item, drone.flight.items, drone.flight.activity) == (1, 2, "mission")
    drone.send_unknown_event(compute_event_id("mission_finished_loiter"))
    drone.send_status("loiter", reached=1, mission_complete=True)
    assert take_progress(drone) == [0, 1, "mission_finished", "mode"]


def test_second_mission_of_a_flight_finishes_without_its_event():
    drone = Drone(mode="mission", item=0, items=1).climb_to(20)
    drone.send_status("loiter", reached=0, mission_complete=True)
    drone.advance_time(20)
    drone.take_changes()
    drone.send_status("mission", reached=None, mission_complete=False)
    drone.send_status(reached=0, mission_complete=True)
    assert take_progress(drone) == ["mode", 0, "mission_finished"]


def test_item_that_is_reached_again_is_emitted_again():
    drone = Drone.ardupilot(mode=AUTO, item=2, items=3).start_flight()
    for reached_count in (1, 1, 2):
        drone.send_status(reached=1, reached_count=reached_count)
    assert take_progress(drone) == [1, 1]


def test_copter_finishes_by_landing_on_its_last_item_although_it_resets_its_mission_first():
    drone = Drone.ardupilot(mode=AUTO, item=2, items=2, height=0).start_flight(landed_state=LANDING)
    drone.send_status(item=1)
    drone.advance_time(0.5)
    drone.send_status(**DISARMED)
    assert take_progress(drone)[:3] == ["landed", "mission_finished", "disarmed"]


def test_target_and_landing_of_another_mode_are_no_mission_progress():
    drone = Drone.ardupilot(mode=GUIDED, item=2, items=2, height=0).start_flight(landed_state=IN_AIR)
    drone.send_status(reached=1)
    drone.send_status(**DISARMED)
    assert take_progress(drone)[:2] == ["landed", "disarmed"]


@pytest.mark.parametrize("texts", [["Reached waypoint #2 dist 40m"], []])
def test_waypoint_before_a_command_item_has_its_own_number(texts):
    drone = start_plane_mission()
    drone.send_status(reached=3, reached_count=2)
    drone.send_text(*texts, level="info")
    drone.send_status(item=4)
    drone.advance_time(5)
    assert take_progress(drone) == [2]


def test_command_item_that_completes_after_its_waypoint_is_no_waypoint():
    drone = start_plane_mission()
    drone.send_status(reached=2, reached_count=2)
    drone.advance_time(0.1)
    drone.send_status(reached=3, reached_count=3)
    drone.send_text("Reached waypoint #2 dist 40m", level="info")
    drone.send_status(item=4)
    drone.advance_time(5)
    assert take_progress(drone) == [2]


def test_waypoint_that_precedes_the_heartbeat_with_the_mission_mode_is_emitted():
    drone = start_px4_mission(mode="loiter", item=0)
    drone.send_status(reached=0, reached_count=1)
    drone.advance_time(0.7)
    drone.send_status("mission")
    assert take_progress(drone) == ["mode", 0]


def test_paused_mission_is_interrupted_at_its_item_and_finishes_after_it_is_resumed():
    drone = start_px4_mission()
    drone.send_status("loiter")
    drone.advance_time(5)
    [change] = drone.take_changes(*OUTCOME_KINDS)
    assert (change.detail, change.item, drone.flight.mission_state) == ("pilot", 1, "interrupted")
    drone.send_status("mission")
    assert drone.flight.mission_state == "running"
    send_px4_event(drone, "mission_finished_loiter")
    assert take_mission_outcomes(drone) == ["mission_finished"]


def test_finish_that_follows_the_mode_change_is_no_interruption():
    drone = start_px4_mission(item=3)
    drone.send_status("loiter")
    drone.advance_time(1)
    drone.send_status(mission_complete=True, mission_state=5)
    assert take_mission_outcomes(drone) == ["mission_finished"]


def test_return_by_the_landing_of_the_mission_is_no_finish():
    drone = start_px4_mission()
    drone.send_status("rtl", item=3)
    drone.advance_time(30)
    send_px4_event(drone, "mission_finished")
    drone.send_status(reached=3, mission_complete=True, mission_state=5, landed_state=ON_GROUND, height=0)
    assert take_mission_outcomes(drone) == ["mission_interrupted pilot"]


@pytest.mark.parametrize("event_name", ["mission_not_valid_loiter", "navigator_mis_land_missing", None])
def test_mission_that_is_rejected_in_flight_is_interrupted(event_name):
    drone = start_px4_mission()
    if event_name:
        send_px4_event(drone, event_name)
    drone.send_status("loiter", item=0, items=1, mission_state=None if event_name else 1)
    drone.advance_time(5)
    [change] = drone.take_changes(*OUTCOME_KINDS)
    assert (change.detail, change.item, change.rule) == ("other", 1, "mission_rejected")


def test_mission_that_is_left_during_an_outage_is_not_attributed_to_the_pilot():
    drone = start_px4_mission()
    drone.send_status(online=False)
    drone.advance_time(60)
    assert drone.flight.mission_state == "running"
    drone.send_status("loiter", online=True)
    assert take_mission_outcomes(drone) == ["mission_interrupted other"]


def test_mission_mode_on_the_ground_is_no_run():
    drone = Drone.ardupilot(mode=AUTO, item=1, items=3, landed_state=ON_GROUND).start_flight()
    drone.send_status(**DISARMED)
    assert (take_mission_outcomes(drone), drone.flight.mission_state) == ([], None)


def test_plane_without_a_mission_has_no_outcome():
    drone = Drone.ardupilot(vehicle_type=PLANE, mode=PLANE_AUTO, item=0, mission_state=1).climb_to(50)
    drone.send_text("Mission complete, changing mode to RTL", level="info")
    assert take_mission_outcomes(drone) == []


@pytest.mark.parametrize("texts", [["Mission: 6 RTL"], []])
def test_return_item_of_a_plane_is_a_finish(texts):
    drone = start_plane_mission()
    drone.send_status(item=5)
    drone.advance_time(10)
    drone.send_status(PLANE_RTL, reached=5, reached_count=2)
    drone.send_text(*texts, level="info")
    drone.send_status(item=6)
    assert take_mission_outcomes(drone) == ["mission_finished"]


def test_return_of_a_plane_on_its_way_to_the_last_item_is_an_interruption():
    drone = start_plane_mission()
    drone.send_status(item=6)
    drone.advance_time(10)
    drone.send_status(PLANE_RTL)
    assert take_mission_outcomes(drone) == ["mission_interrupted pilot"]


def test_commanded_jump_to_the_landing_sequence_is_an_interruption_and_reaches_no_waypoint():
    drone = start_plane_mission()
    drone.send_status(reached=4, reached_count=2)
    drone.send_text("Landing sequence start", level="info")
    drone.send_status(item=6)
    drone.advance_time(30)
    drone.send_status(landed_state=ON_GROUND, height=0)
    drone.advance_time(5)
    assert drone.take_details("waypoint", *OUTCOME_KINDS) == ["mission_interrupted pilot"]


def test_mission_state_outlasts_the_disarm_and_is_reset_by_arming():
    drone = start_px4_mission()
    drone.send_status(landed_state=ON_GROUND, height=0, **DISARMED)
    assert take_mission_outcomes(drone) == ["mission_interrupted other"]
    assert drone.flight.mission_state == "interrupted"
    drone.start_flight()
    assert drone.flight.mission_state is None


_COMMON_INPUTS = [
    *(("status", {"item": item, "items": 3}) for item in (1, 2, 3)),
    *(("status", {"reached": item}) for item in (1, 2, 3)),
    *(("status", {"mission_state": state, "mission_complete": state == 5}) for state in (1, 3, 5)),
    *(("status", {"online": is_online}) for is_online in (False, True)),
    *(("status", {"armed": True, "system_status": status}) for status in (ACTIVE, CRITICAL)),
    *(("time", seconds) for seconds in (0.1, 1.3, 3, 30)),
    ("status", DISARMED),
    ("status", {"landed_state": ON_GROUND, "height": 0}),
    ("status", {"landed_state": IN_AIR, "height": 20}),
    ("status", {"boot_id": "next boot", "rebooted": True, **DISARMED}),
]
_PX4_EVENTS = ("mission_finished", "mission_not_valid_loiter", "commander_rtl", "commander_failsafe_enter")
_PX4_INPUTS = [
    *(("status", {"mode": mode}) for mode in ("mission", "loiter", "rtl")),
    *(("event", name) for name in (*_PX4_EVENTS, "commander_kill_sw_engaged", "commander_kill_sw_disengaged")),
]
_PLANE_TEXTS = ("Mission complete", "Landing sequence start", "Battery 1 is low", "Crash detected", "Throttle disarmed")
_PLANE_INPUTS = [
    *(("status", {"mode": mode}) for mode in (PLANE_AUTO, PLANE_RTL, 5)),
    *(("text", text) for text in _PLANE_TEXTS),
]


@pytest.mark.parametrize(
    ("start_mission", "own_inputs"), [(start_px4_mission, _PX4_INPUTS), (start_plane_mission, _PLANE_INPUTS)]
)
@settings(max_examples=150)
@given(data=st.data())
def test_each_run_has_exactly_one_outcome_for_any_inputs(start_mission, own_inputs, data):
    drone = start_mission()
    drone.restarts = False
    handlers = {
        "status": lambda fields: drone.send_status(**fields),
        "time": drone.advance_time,
        "event": lambda name: send_px4_event(drone, name),
        "text": drone.send_text,
    }
    checker = MissionRunChecker()
    checker.check_step(drone.flight, [])
    inputs = data.draw(st.lists(st.sampled_from(_COMMON_INPUTS + own_inputs), min_size=5, max_size=30))
    for input_type, value in [*inputs, ("status", DISARMED | {"online": True}), ("time", 30)]:
        handlers[input_type](value)
        checker.check_step(drone.flight, drone.take_changes())
    assert not checker.is_running
