"""The scripted flights of `--story`, from boot to disarm: a mission, a crash, or one failsafe.

A scenario is a generator. It changes the vehicle's state, and yields the seconds to wait before its next step.
"""

import math
from collections.abc import Iterator
from typing import Literal

from mavevents.models.flight import Cause
from mavevents_workers.simulator.base import SimulatedVehicle, SimulationError
from mavevents_workers.simulator.px4 import Px4

Scenario = Literal[Cause, "mission", "crash"]
DEFAULT_SCENARIO: Scenario = "battery"
_PX4_CRUISE_MODE_BY_CAUSE = {"rc_loss": "posctl", "offboard_loss": "offboard"}
_MISSION_LEGS_M = ((20, 0), (0, 20), (-20, -20))  # north and east; the last leg ends above home


def validate_scenario(vehicle: SimulatedVehicle, scenario: str) -> None:
    """Raise `SimulationError` unless `vehicle` supports `scenario`."""
    scenarios = [*vehicle.FAILSAFES, "mission", "crash"]
    if scenario not in scenarios:
        raise SimulationError(f"the simulated {vehicle.NAME} has no story {scenario!r}; it has {', '.join(scenarios)}")


def run_scenario(vehicle: SimulatedVehicle, scenario: str = DEFAULT_SCENARIO) -> Iterator[float]:
    """Run `scenario` on a vehicle that has just booted."""
    validate_scenario(vehicle, scenario)
    yield from _run_preflight(vehicle, has_mission=scenario in ("mission", "crash"))
    vehicle.set_mode("takeoff")
    vehicle.try_arm()
    vehicle.take_off()
    yield 3
    if scenario == "crash":
        yield from _fly_mission(vehicle, leg_count=2)
        vehicle.crash()
        yield 10
    elif scenario == "mission":
        yield from _fly_mission(vehicle, leg_count=len(_MISSION_LEGS_M))
        yield from _land_vehicle(vehicle)
    else:
        yield from _fly_into_failsafe(vehicle, cause=scenario)
        yield from _land_vehicle(vehicle)
    vehicle.disarm()
    yield 7


def _run_preflight(vehicle: SimulatedVehicle, *, has_mission: bool) -> Iterator[float]:
    """Start without GPS, fail to arm once, and then acquire a fix. With `has_mission`, also load the mission."""
    vehicle.fail("gps")
    vehicle.send_heartbeat()  # identifies the autopilot before its first event
    if isinstance(vehicle, Px4):
        vehicle.send_event("booted", "info", vehicle.now)
        vehicle.fail("mission")
    yield 2
    vehicle.finish_boot()
    yield 2
    vehicle.try_arm()
    yield 3
    vehicle.recover("gps")
    if isinstance(vehicle, Px4):
        vehicle.send_event("gps_acquired", "info", vehicle.now, vehicle.gps.satellites)
    if has_mission:
        vehicle.load_mission(len(_MISSION_LEGS_M))
    yield 6


def _fly_mission(vehicle: SimulatedVehicle, leg_count: int) -> Iterator[float]:
    vehicle.start_mission()
    for north, east in _MISSION_LEGS_M[:leg_count]:
        vehicle.motion.set_target(vehicle.motion.target.offset_by(north, east))
        yield math.ceil(vehicle.motion.remaining_time_s)
        vehicle.reach_item()
    yield 1
    if not vehicle.mission.items_left:
        vehicle.set_mode("land")


def _fly_into_failsafe(vehicle: SimulatedVehicle, cause: str) -> Iterator[float]:
    motion = vehicle.motion
    is_px4 = isinstance(vehicle, Px4)
    has_battery_warning = is_px4 and cause == "battery"
    vehicle.set_mode(_PX4_CRUISE_MODE_BY_CAUSE.get(cause, "loiter") if is_px4 else "loiter")
    motion.set_target(motion.target.offset_by(north=30, east=10))
    yield 2
    if has_battery_warning:
        vehicle.fail("battery_low")
    yield 3
    if has_battery_warning:
        vehicle.recover("battery_low")
    vehicle.trigger_failsafe(cause)
    if vehicle.active_failsafe == (cause, "return"):
        motion.set_target(motion.home.with_height(motion.target.height))
    yield 6
    if cause != "battery":  # a battery cannot recover in flight
        vehicle.end_failsafe()
        yield 2
        vehicle.set_mode("land")


def _land_vehicle(vehicle: SimulatedVehicle) -> Iterator[float]:
    vehicle.descend()
    yield math.ceil(vehicle.motion.remaining_time_s)
    vehicle.land()
    yield 2
