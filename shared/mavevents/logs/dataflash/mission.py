"""Tracks the mission progress of an ArduPilot from the records of a DataFlash log.

- An item is logged when it starts: as MISE, or before 4.6 as CMD. CMD records also list the mission, from item 0.
- A text reports that a waypoint is reached. Any other item is reached if a later one follows without an interruption.
- A vehicle that is armed in Auto has started its first item, usually a takeoff, before the log starts.
"""

from typing import Any

from mavevents.autopilots.ardupilot.texts import parse_waypoint_text
from mavevents.logs.onboard import CORRELATION_WINDOW_US, StatusFields

# MAV_CMD values.
_WAYPOINT_COMMANDS = (16, 82)
_TAKEOFF_COMMANDS = (22, 84)
_LAST_NAVIGATION_COMMAND = 95
_ARDUPILOT_NAVIGATION_COMMANDS = (42702, 42703)


class MissionProgress:
    def __init__(self) -> None:
        self._current_item: int | None = None
        self._item_count: int | None = None
        self._reached_item: int | None = None
        self._is_complete = False
        self._next_listed_item = 0
        self._first_navigation_item: tuple[int, int] | None = None  # index and command
        self._unreported_item_start_us: int | None = None  # set while no text will report the current item's end

    def get_status_fields(self) -> StatusFields:
        has_reached_last_item = self._reached_item is not None and self._reached_item == self._item_count
        return {
            "item": self._current_item,
            "items": self._item_count,
            "reached": self._reached_item,
            "mission_complete": self._is_complete or has_reached_last_item,
        }

    def on_command(self, time_us: int, record_name: str, fields: dict[str, Any]) -> None:
        """Handle a CMD or MISE record."""
        index = int(fields["CNum"])
        command = int(fields["CId"])
        total = int(fields["CTot"])
        self._item_count = total - 1 if total > 1 else None  # item 0 is home
        if record_name == "CMD" and index in (0, self._next_listed_item):
            self._on_item_listed(index, command, total)
        elif _is_navigation_command(command):
            self._on_item_started(time_us, index, command)

    def on_auto_mode_before_takeoff(self, time_us: int) -> None:
        if self._current_item is not None or self._first_navigation_item is None:
            return
        index, command = self._first_navigation_item
        if command in _TAKEOFF_COMMANDS:
            self._current_item = index
            self._unreported_item_start_us = time_us

    def on_text(self, text: str) -> None:
        waypoint = parse_waypoint_text(text)
        if waypoint and waypoint.item:  # Guided mode reports its target as item 0
            self._reached_item = waypoint.item
        elif text.lower().startswith("mission complete"):
            self.on_mission_end()

    def on_mission_end(self) -> None:
        self._is_complete = self._current_item is not None

    def on_interruption(self, time_us: int) -> None:
        """Handle a mode change or a disarm. The change to Auto is logged just after the item that it starts."""
        start_us = self._unreported_item_start_us
        if start_us is not None and time_us - start_us > CORRELATION_WINDOW_US:
            self._unreported_item_start_us = None

    def on_arming(self) -> None:
        self._reached_item = None
        self._is_complete = False

    def _on_item_listed(self, index: int, command: int, total: int) -> None:
        self._next_listed_item = (index + 1) % max(total, 1)
        if index == 0:
            self._first_navigation_item = None
        elif self._first_navigation_item is None and _is_navigation_command(command):
            self._first_navigation_item = (index, command)

    def _on_item_started(self, time_us: int, index: int, command: int) -> None:
        has_advanced = self._current_item is not None and index > self._current_item
        has_restarted = self._reached_item is not None and index <= self._reached_item
        if has_advanced and self._unreported_item_start_us is not None:
            self._reached_item = self._current_item
        elif has_restarted and self._reached_item != self._current_item:
            self._reached_item = None
        self._current_item = index
        self._is_complete = False
        self._unreported_item_start_us = None if command in _WAYPOINT_COMMANDS else time_us


def _is_navigation_command(command: int) -> bool:
    return command <= _LAST_NAVIGATION_COMMAND or command in _ARDUPILOT_NAVIGATION_COMMANDS
