"""Creates a simulated vehicle from the name of its autopilot."""

from mavevents_workers.simulator.ardupilot import ArduPilot, ArduPlane
from mavevents_workers.simulator.base import SimulatedVehicle, SimulationError
from mavevents_workers.simulator.px4 import Px4

__all__ = [
    "AUTOPILOTS",
    "ArduPilot",
    "ArduPlane",
    "Px4",
    "SimulatedVehicle",
    "SimulationError",
    "make_vehicle",
]

AUTOPILOTS: dict[str, type[SimulatedVehicle]] = {"px4": Px4, "ardupilot": ArduPilot, "arduplane": ArduPlane}


def make_vehicle(autopilot: str, system: int, now: float) -> SimulatedVehicle:
    if autopilot not in AUTOPILOTS:
        raise SimulationError(f"there is no simulated autopilot {autopilot!r}; there are {', '.join(AUTOPILOTS)}")
    return AUTOPILOTS[autopilot](system, now)
