"""Builds the flight records of a decoded log."""

from mavevents.history.fleet import FlightHistory
from mavevents.history.track import extract_position_sample
from mavevents.models.events import LossNotice, ParsedEvent
from mavevents.models.flight import Change
from mavevents.models.history import Blocker, FlightRecord
from mavevents.models.status import VehicleStatus

_MAX_LANE_LENGTH = 1000  # higher than the default, because these records are not stored in Redis


class LogHistory:
    def __init__(self) -> None:
        self._history = FlightHistory(max_lane_length=_MAX_LANE_LENGTH)
        self._statuses: dict[str, VehicleStatus] = {}
        self._steady_offsets_s: dict[str, float] = {}  # from the log's steady clock to `Change.steady`
        self._last_data_times: dict[str, float] = {}

    def add_item(self, item: object) -> None:
        """Process the next item of a decoded log. Items of other types than these four are ignored."""
        if isinstance(item, Change):
            self._on_change(item)
        elif isinstance(item, VehicleStatus):
            self._on_status(item)
        elif isinstance(item, ParsedEvent):
            self._last_data_times[item.drone_id] = item.timestamp
        elif isinstance(item, LossNotice):
            self._history.on_loss(item)

    def build_records(self) -> list[FlightRecord]:
        """Return the flights, the oldest first. A flight without an end lasts until its drone's last data."""
        for drone_id, drone in self._history.drones.items():
            if drone.flight and drone_id in self._last_data_times:
                drone.flight.on_log_end(self._last_data_times[drone_id])
        return self._history.build_records({})

    def rank_blockers(self) -> list[Blocker]:
        blockers, _ = self._history.rank_blockers({})
        return blockers

    def _on_change(self, change: Change) -> None:
        self._history.on_change(change)
        status = self._statuses.get(change.drone_id)
        if status and change.steady is not None:
            log_steady = status.steady + change.timestamp - status.timestamp
            self._steady_offsets_s[change.drone_id] = change.steady - log_steady

    def _on_status(self, status: VehicleStatus) -> None:
        self._statuses[status.drone_id] = status
        offset_s = self._steady_offsets_s.get(status.drone_id)
        if not status.online or offset_s is None:
            return
        self._history.on_position(status.drone_id, *extract_position_sample(status, status.steady + offset_s))
        if status.armed:
            self._last_data_times[status.drone_id] = status.timestamp
