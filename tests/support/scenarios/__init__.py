"""Flights of real firmware in simulation, each with its expected change sequence. The sequences are model-labelled."""

from support.firmware.scenario import Scenario
from support.scenarios import copter, copter_failsafes, plane, px4_airframes, px4_multicopter, rover_and_sub

SCENARIOS = {
    value.name: value
    for module in (copter, copter_failsafes, plane, rover_and_sub, px4_multicopter, px4_airframes)
    for value in vars(module).values()
    if isinstance(value, Scenario)
}
