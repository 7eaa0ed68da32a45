"""The test kit: the pytest fixture `mavevents_fleet`. The names in `__all__` are public; see docs/testing.md."""

from mavevents_workers.testing.fleet import Drone, Fleet
from mavevents_workers.testing.process import FleetError

__all__ = ["Drone", "Fleet", "FleetError"]
