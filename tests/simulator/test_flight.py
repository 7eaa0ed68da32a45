"""The messages that show a simulated vehicle's position, crashes and missions."""

import pytest

from mavevents.mavlink.messages import EXTENDED_SYS_STATE, GLOBAL_POSITION_INT, MISSION_CURRENT, SET_MESSAGE_INTERVAL
from mavevents.models.status import EMERGENCY, LANDING, ON_GROUND, STANDBY, TERMINATION
from mavevents_workers.simulator.scenarios import run_scenario
from mavevents_workers.simulator.vehicles import AUTOPILOTS, ArduPilot, ArduPlane, Px4, SimulationError
from support.wiretap import Wiretap

NO_MISSION = 1
MISSION_ACTIVE = 3
MISSION_COMPLETE = 5

for_each_autopilot = pytest.mark.parametrize("vehicle_class", AUTOPILOTS.values())


def start_flight(vehicle_class):
    tap = Wiretap(vehicle_class)
    for message_id in (GLOBAL_POSITION_INT, MISSION_CURRENT, EXTENDED_SYS_STATE):
        tap.send_command(SET_MESSAGE_INTERVAL, message_id, 500_000)
    tap.take_off()
    tap.advance_time(4)
    return tap


def get_heights(sent):
    return [position.relative_alt / 1000 for position in sent["GLOBAL_POSITION_INT"]]


def get_max_sink_rate(sent):
    return max(position.vz / 100 for position in sent["GLOBAL_POSITION_INT"])


@for_each_autopilot
def test_landing_is_a_slow_descent_with_the_state_landing(vehicle_class):
    tap = start_flight(vehicle_class)
    tap.vehicle.descend()
    sent = tap.advance_time(6)
    heights = get_heights(sent)
    assert heights == sorted(heights, reverse=True)
    assert heights[0] > 6
    assert heights[-1] == 0
    assert get_max_sink_rate(sent) == 1.5
    assert {state.landed_state for state in sent["EXTENDED_SYS_STATE"]} == {LANDING}
    tap.vehicle.land()
    assert tap.request_message(EXTENDED_SYS_STATE).landed_state == ON_GROUND


@for_each_autopilot
def test_disarm_in_the_air_reports_on_ground_during_the_fall(vehicle_class):
    tap = start_flight(vehicle_class)
    tap.vehicle.disarm()
    assert tap.request_message(EXTENDED_SYS_STATE).landed_state == ON_GROUND
    assert tap.request_message(GLOBAL_POSITION_INT).relative_alt == 7500
    sent = tap.advance_time(2)
    assert get_max_sink_rate(sent) > 5
    assert get_heights(sent)[-1] == 0


@for_each_autopilot
def test_position_changes_at_the_reported_velocity(vehicle_class):
    tap = start_flight(vehicle_class)
    start = tap.request_message(GLOBAL_POSITION_INT)
    tap.vehicle.motion.set_target(tap.vehicle.motion.location.offset_by(north=100))
    tap.advance_time(2)
    end = tap.request_message(GLOBAL_POSITION_INT)
    assert (end.lat - start.lat) / 1e7 * 111_320 == pytest.approx(16, abs=0.1)
    assert (end.vx, end.vy) == (800, 0)
    assert end.alt - end.relative_alt == 488_000


def test_px4_sends_no_position_before_its_first_fix():
    tap = Wiretap(Px4)
    tap.vehicle.fail("gps")
    assert tap.advance_time(2)["GLOBAL_POSITION_INT"] == []
    tap.vehicle.recover("gps")
    assert tap.advance_time(1)["GLOBAL_POSITION_INT"][0].lat == 473_977_000


def test_ardupilot_sends_zero_coordinates_before_its_first_fix():
    tap = Wiretap(ArduPilot)
    tap.vehicle.fail("gps")
    assert tap.request_message(GLOBAL_POSITION_INT).lat == 0


@pytest.mark.parametrize(
    ("vehicle_class", "texts", "status"),
    [
        (ArduPilot, ["Crash: Disarming: AngErr=94>30, Accel=0.2<3.0", "Disarming motors"], STANDBY),
        (ArduPlane, ["Throttle disarmed", "Crash detected"], EMERGENCY),
    ],
)
def test_ardupilot_reports_a_crash_after_the_impact(vehicle_class, texts, status):
    tap = start_flight(vehicle_class)
    tap.vehicle.crash()
    assert tap.advance_time(0.5).texts == []
    assert tap.advance_time(2).texts == texts
    assert tap.get_system_status() == status
    assert not tap.vehicle.armed


def test_px4_crash_terminates_the_flight_without_disarming():
    tap = start_flight(Px4)
    tap.vehicle.crash()
    sent = tap.advance_time(2)
    assert {"check_failure_detector_roll", "commander_failsafe_enter_generic"} <= set(sent.event_names)
    assert get_heights(sent)[-1] == 0
    assert tap.get_system_status() == TERMINATION
    assert tap.vehicle.armed


@pytest.mark.parametrize(("vehicle_class", "total"), [(Px4, 0xFFFF), (ArduPilot, 0), (ArduPlane, 0)])
def test_missing_mission_has_the_firmware_specific_total(vehicle_class, total):
    current = Wiretap(vehicle_class).request_message(MISSION_CURRENT)
    assert (current.total, current.mission_state) == (total, NO_MISSION)


@pytest.mark.parametrize(
    ("vehicle_class", "items", "copies"), [(Px4, [0, 1, 2], 4), (ArduPilot, [1, 2, 3], 1), (ArduPlane, [1, 2, 3], 1)]
)
def test_mission_progress_uses_the_firmware_numbering(vehicle_class, items, copies):
    tap = start_flight(vehicle_class)
    tap.vehicle.start_mission()
    for item in items:
        current = tap.request_message(MISSION_CURRENT)
        assert (current.seq, current.total, current.mission_state) == (item, 3, MISSION_ACTIVE)
        tap.vehicle.reach_item()
        sent = tap.advance_time(4)
        assert [reached.seq for reached in sent["MISSION_ITEM_REACHED"]] == [item] * copies
    assert tap.request_message(MISSION_CURRENT).mission_state == MISSION_COMPLETE
    assert ("mission_finished_loiter" in sent.event_names) == (vehicle_class is Px4)


@for_each_autopilot
def test_reaching_an_item_after_the_last_raises_an_error(vehicle_class):
    vehicle = start_flight(vehicle_class).vehicle
    vehicle.load_mission(1)
    vehicle.start_mission()
    vehicle.reach_item()
    with pytest.raises(SimulationError, match="not flying a mission"):
        vehicle.reach_item()


@for_each_autopilot
@pytest.mark.parametrize(("scenario", "reached_count"), [("mission", 3), ("crash", 2)])
def test_mission_scenarios_end_disarmed_on_the_ground(vehicle_class, scenario, reached_count):
    tap = Wiretap(vehicle_class)
    vehicle = tap.vehicle
    for delay in run_scenario(vehicle, scenario):
        tap.advance_time(delay)
    assert vehicle.mission.reached_count == reached_count
    assert vehicle.crashed == (scenario == "crash")
    assert not vehicle.armed
    assert vehicle.motion.location.height == 0
