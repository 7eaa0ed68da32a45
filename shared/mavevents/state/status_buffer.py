"""Holds statuses while missed events are being fetched, so that those events are applied before them, in order."""

import math
from dataclasses import dataclass, field

from mavevents.autopilots.generic import Autopilot
from mavevents.models.status import VehicleStatus

_MAX_STATUSES = 32


@dataclass(frozen=True, slots=True)
class BufferedStatus:
    time: float  # on the state machine's clock
    status: VehicleStatus


@dataclass(slots=True, kw_only=True)
class StatusBuffer:
    """Every status passes through it. Outside an event recovery, each is taken out again at once."""

    hold_until: float = -math.inf
    entries: list[BufferedStatus] = field(default_factory=list)

    def add_status(self, time: float, status: VehicleStatus, autopilot: Autopilot) -> None:
        """A full buffer and an emergency both end the hold."""
        if len(self.entries) >= _MAX_STATUSES or (status.armed and autopilot.get_heartbeat_emergency(status)):
            self.hold_until = -math.inf
        self.entries.append(BufferedStatus(time, status))

    def take_statuses(self, until: float) -> list[BufferedStatus]:
        """Remove and return the statuses up to the time `until`."""
        count = len(self.entries)
        while count and self.entries[count - 1].time > until:
            count -= 1
        taken = self.entries[:count]
        del self.entries[:count]
        return taken
