"""INAV and Betaflight, which identify as MAV_AUTOPILOT_GENERIC.

Their heartbeat is CRITICAL only while they are armed and in a failsafe, which ends when the RC signal returns.
INAV uses ArduPilot's mode numbers and the newest Betaflight its own, so modes have no names. Only the modes of a
failsafe are interpreted.
"""

from mavevents.autopilots.generic import Autopilot
from mavevents.models.flight import Action

_FIXED_WING = 1  # MAV_TYPE
_FIXED_WING_ACTIONS: dict[int, Action] = {11: "return"}
_MULTIROTOR_ACTIONS: dict[int, Action] = {6: "return", 9: "land"}


class Inav(Autopilot):
    kind = 0
    failsafe_outlasts_fault = False

    def get_mode_action(self, vehicle_type: int, custom_mode: int) -> Action:
        actions = _FIXED_WING_ACTIONS if vehicle_type == _FIXED_WING else _MULTIROTOR_ACTIONS
        return actions.get(custom_mode, "other")
