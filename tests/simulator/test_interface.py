"""Behaviour that all simulated autopilots share."""

import math
import random
from typing import get_args

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.messages import ACCEPTED, ARM_DISARM, EXTENDED_SYS_STATE
from mavevents.models.flight import Action, Cause
from mavevents.models.status import IN_AIR, ON_GROUND
from mavevents_workers.simulator.scenarios import run_scenario
from mavevents_workers.simulator.vehicles import AUTOPILOTS, Px4, SimulationError, make_vehicle
from support.rig import run_cli
from support.wiretap import PREARM_BIT, Wiretap

FAILSAFE_CAUSES = [(vehicle_class, cause) for vehicle_class in AUTOPILOTS.values() for cause in vehicle_class.FAILSAFES]
FORCE_DISARM = 21196


@pytest.fixture(params=AUTOPILOTS.values())
def tap(request):
    return Wiretap(request.param)


def randomize_state(vehicle, rng):
    vehicle.set_mode(rng.choice(list(vehicle.MODE_NUMBERS)))
    for fault in vehicle.FAULTS:
        if rng.random() < 0.1:
            vehicle.fail(fault)
        else:
            vehicle.recover(fault)
    vehicle.throttle_high = rng.random() < 0.2


def test_would_arm_predicts_the_command_result_in_any_state(tap):
    vehicle = tap.vehicle
    rng = random.Random(1)
    predictions = set()
    for _ in range(300):
        randomize_state(vehicle, rng)
        tap.advance_time(rng.random())
        prediction = vehicle.would_arm()
        predictions.add(prediction)
        assert (tap.send_arm_command().command_result == ACCEPTED) == prediction
        assert vehicle.armed == prediction
        if prediction:
            cause = rng.choice(list(vehicle.FAILSAFES))
            vehicle.trigger_failsafe(cause, rng.choice(vehicle.FAILSAFES[cause].actions))
            tap.advance_time(rng.random())
        vehicle.disarm()
        if vehicle.mode == "termination":
            vehicle.boot(vehicle.now)
    assert predictions == {True, False}


def test_px4_supports_every_public_cause():
    assert set(Px4.FAILSAFES) == set(get_args(Cause))


@pytest.mark.parametrize(("vehicle_class", "cause"), FAILSAFE_CAUSES)
def test_every_failsafe_has_public_names_and_can_start_and_end(vehicle_class, cause):
    assert cause in get_args(Cause)
    for action in vehicle_class.FAILSAFES[cause].actions:
        assert action in get_args(Action)
        tap = Wiretap(vehicle_class)
        tap.take_off()
        tap.vehicle.trigger_failsafe(cause, action)
        assert tap.vehicle.active_failsafe == (None if action == "disarm" else (cause, action))
        tap.vehicle.end_failsafe()
        assert tap.vehicle.active_failsafe is None


@pytest.mark.parametrize(
    ("operation", "error_pattern"),
    [
        (lambda vehicle: vehicle.fail("gsp"), "no fault 'gsp'; it has battery, .*gps"),
        (lambda vehicle: vehicle.recover("gsp"), "no fault 'gsp'"),
        (lambda vehicle: vehicle.set_mode("warp"), "no mode 'warp'; it has .*loiter"),
        (lambda vehicle: vehicle.trigger_failsafe("bird", "land"), "no failsafe 'bird'; it has battery"),
        (lambda vehicle: vehicle.trigger_failsafe("battery", "manual"), "no battery action 'manual'; it has .*return"),
        (lambda vehicle: vehicle.trigger_failsafe("battery"), "while it is disarmed"),
        (lambda vehicle: vehicle.take_off(), "while it is disarmed"),
    ],
)
def test_invalid_operation_raises_an_error_and_has_no_effect(tap, operation, error_pattern):
    with pytest.raises(SimulationError, match=error_pattern):
        operation(tap.vehicle)
    assert tap.vehicle.would_arm()
    assert tap.take_messages() == {}


def test_unknown_autopilot_raises_an_error_that_lists_the_choices():
    with pytest.raises(SimulationError, match="no simulated autopilot 'inav'; there are px4"):
        make_vehicle("inav", 1, 0)


def test_send_state_sends_each_change_without_delay(tap):
    for change_fault, is_ready in ((tap.vehicle.fail, False), (tap.vehicle.recover, True), (tap.vehicle.fail, False)):
        change_fault("battery")
        tap.vehicle.send_state()
        sent = tap.take_messages()
        (sys_status,) = sent["SYS_STATUS"]
        assert len(sent["HEARTBEAT"]) == 1
        assert bool(sys_status.onboard_control_sensors_health & PREARM_BIT) == is_ready
        assert sys_status.battery_remaining == (100 if is_ready else 7)
        assert sent["EXTENDED_SYS_STATE"][0].landed_state == ON_GROUND
        assert is_ready or sent.event_names or sent.texts


def test_disarm_command_is_rejected_in_the_air(tap):
    tap.take_off()
    assert tap.send_command(ARM_DISARM, 0).command_result != ACCEPTED
    assert tap.request_message(EXTENDED_SYS_STATE).landed_state == IN_AIR


def test_forced_disarm_command_is_accepted_in_the_air(tap):
    tap.take_off()
    assert tap.send_command(ARM_DISARM, 0, FORCE_DISARM).command_result == ACCEPTED
    assert not tap.vehicle.armed


@pytest.mark.parametrize("command", [ARM_DISARM, messages.SET_MESSAGE_INTERVAL, messages.REQUEST_MESSAGE, 9999])
def test_command_with_invalid_parameters_is_rejected(tap, command):
    for value in (math.nan, math.inf, 0.5):
        assert tap.send_command(command, value, value).command_result != ACCEPTED


def test_command_for_another_system_is_ignored(tap):
    assert not tap.send_packet(messages.build_command(2, 1, ARM_DISARM, 1))


@pytest.mark.parametrize(("vehicle_class", "cause"), FAILSAFE_CAUSES)
def test_failsafe_scenario_becomes_ready_enters_its_failsafe_and_lands(vehicle_class, cause):
    tap = Wiretap(vehicle_class)
    vehicle = tap.vehicle
    vehicle.boot(0)
    ready_times = []
    failsafe_steps = []
    for delay in run_scenario(vehicle, cause):
        if vehicle.would_arm():
            ready_times.append(vehicle.now)
        if vehicle.active_failsafe:
            failsafe_steps.append((vehicle.now, vehicle.in_air, vehicle.active_failsafe[0]))
        tap.advance_time(delay)
    assert ready_times[0] == 7
    assert failsafe_steps[0] == (21, True, cause)
    assert not vehicle.armed
    assert not vehicle.in_air


@pytest.mark.integration
def test_sim_command_lists_the_scenarios_of_the_autopilot():
    result = run_cli("sim", "--autopilot", "ardupilot", "--story", "offboard_loss", "--duration", 20)
    assert result.returncode != 0
    assert "has no story 'offboard_loss'; it has battery, rc_loss" in result.stderr
    assert "Traceback" not in result.stderr
