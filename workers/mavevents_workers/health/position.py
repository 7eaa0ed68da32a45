"""A drone's last known position. It is kept through a lost link, a dead bridge and a restart of this worker.

There are two sources: the `link:` key each second, and the state machine with each status.

- A new position in the key is always accepted, whatever its timestamp, since the wall clock may have been set back.
- A new position from the machine is accepted only if it is newer, since its status may come from a backlog.
"""

from mavevents.models.flight import Change, Position


class LastPosition:
    def __init__(self, stored_position: Position | None, machine_position: Position | None) -> None:
        self.value = stored_position or machine_position
        self._link_position: Position | None = None
        self._machine_position = machine_position

    def update_from_link(self, position: Position | None) -> bool:
        """Return whether `position` is new."""
        if position is None or position == self._link_position:
            return False
        self._link_position = position
        self.value = position
        return True

    def update_from_machine(self, position: Position | None) -> None:
        if position is None or position == self._machine_position:
            return
        self._machine_position = position
        if self.value is None or self._link_position is None or position.timestamp > self.value.timestamp:
            self.value = position

    def apply_to_change(self, change: Change) -> Change:
        """Return `change` with the last position if that is newer than its own, and not newer than the change.

        The machine knows only the position in its last status, which is outdated for a change that no status caused.
        """
        if self.value is None or self.value.timestamp > change.timestamp:
            return change
        if change.position and change.position.timestamp >= self.value.timestamp:
            return change
        return change.model_copy(update={"position": self.value})
