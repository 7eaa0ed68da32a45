"""PX4."""

from mavevents.autopilots.px4.autopilot import Px4
from mavevents.autopilots.px4.events import compute_event_id
from mavevents.autopilots.px4.modes import MODE_OF_NAV_STATE, PX4_MODES

__all__ = ["MODE_OF_NAV_STATE", "PX4_MODES", "Px4", "compute_event_id"]
