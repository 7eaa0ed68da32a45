"""ArduPilot: Copter, Plane, Rover, Sub, Blimp and the antenna tracker."""

from mavevents.autopilots.ardupilot.autopilot import ArduPilot

__all__ = ["ArduPilot"]
