"""A simulated vehicle's mission, and the messages that report its progress."""

from dataclasses import dataclass
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Packet

# MISSION_STATE
_NO_MISSION = 1
_NOT_STARTED = 2
_ACTIVE = 3
_PAUSED = 4
_COMPLETE = 5

# `mission_mode` of MISSION_CURRENT
_IN_MISSION_MODE = 1
_SUSPENDED = 2


class MissionNumbering(NamedTuple):
    first_item: int
    total_without_mission: int  # the `total` of MISSION_CURRENT when no mission is loaded
    reports_pause: bool  # otherwise a mission that was left midway is reported as not started


@dataclass
class Mission:
    numbering: MissionNumbering
    items: int = 0
    reached_count: int = 0

    @property
    def items_left(self) -> int:
        return self.items - self.reached_count

    @property
    def current_item(self) -> int:
        """The item that the vehicle is flying to. The last item remains current after it is reached."""
        if not self.items:
            return 0
        return self.numbering.first_item + min(self.reached_count, self.items - 1)

    def build_reached_packet(self) -> Packet:
        return messages.encode_message("mission_item_reached", self.numbering.first_item + self.reached_count - 1)

    def build_current_packet(self, *, in_mission_mode: bool) -> Packet:
        total = self.items or self.numbering.total_without_mission
        state = self._get_state(in_mission_mode=in_mission_mode)
        mission_mode = _IN_MISSION_MODE if in_mission_mode else _SUSPENDED
        return messages.encode_message("mission_current", self.current_item, total, state, mission_mode)

    def _get_state(self, *, in_mission_mode: bool) -> int:
        if not self.items:
            return _NO_MISSION
        if not self.items_left:
            return _COMPLETE
        if in_mission_mode:
            return _ACTIVE
        return _PAUSED if self.reached_count and self.numbering.reports_pause else _NOT_STARTED
