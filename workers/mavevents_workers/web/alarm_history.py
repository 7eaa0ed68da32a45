"""The latest alarm changes of one drone, and the position of its last emergency. No I/O.

- The latest change of each kind `emergency`, `failsafe` and `offline` is kept, also after its condition has ended.
- An `offline` during an emergency is not kept: switching off a crashed drone is not a second alarm.
- The emergency's position is kept until the next flight: a takeoff, a landing after the emergency has ended, or the
  end of a later flight, because a rover never takes off.
"""

from dataclasses import dataclass, field

from mavevents.models.flight import Change, Position
from mavevents.presentation.attention import get_change_alarm

_ENDED_KINDS = {"emergency_ended": "emergency", "failsafe_ended": "failsafe", "online": "offline"}  # by the ending kind
RELEVANT_KINDS = (*_ENDED_KINDS, *_ENDED_KINDS.values(), "takeoff", "landed", "disarmed", "rebooted")


@dataclass(slots=True)
class EmergencySite:
    """Where an emergency happened.

    Attributes:
        is_final: Whether the emergency has ended or the drone has rebooted, so that its position may be elsewhere.
        has_record_position: Whether `position` has been compared with the last position of the flight record.
    """

    change: Change
    position: Position | None
    is_final: bool = False
    has_record_position: bool = False

    def on_record_position(self, position: Position | None) -> None:
        """A drone keeps falling or drifting after its `emergency` change, and the flight record follows it."""
        self.has_record_position = True
        if position and (self.position is None or position.timestamp > self.position.timestamp):
            self.position = position


@dataclass(slots=True)
class AlarmHistory:
    changes: dict[str, Change] = field(default_factory=dict)  # by kind
    open_kinds: set[str] = field(default_factory=set)  # the kinds whose ending change has not followed
    site: EmergencySite | None = None

    def on_change(self, change: Change) -> None:
        self._update_site(change)
        if change.kind in _ENDED_KINDS:
            self.open_kinds.discard(_ENDED_KINDS[change.kind])
            return
        is_part_of_emergency = change.kind == "offline" and "emergency" in self.open_kinds
        if get_change_alarm(change) and not is_part_of_emergency:
            self.changes[change.kind] = change
            self.open_kinds.add(change.kind)

    def _update_site(self, change: Change) -> None:
        if change.kind == "emergency":
            self.site = EmergencySite(change, change.position)
            return
        if self.site is None:
            return
        if change.kind in ("emergency_ended", "rebooted"):
            self.site.is_final = True
            return
        ends_later_flight = change.kind == "disarmed" and change.flight_id != self.site.change.flight_id
        has_flown_again = change.kind in ("takeoff", "landed") or ends_later_flight
        if has_flown_again and "emergency" not in self.open_kinds:
            self.site = None
