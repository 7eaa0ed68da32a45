"""Builds flight records and blocker rankings from the ordered changes, losses and positions of any number of drones.

- A flight consists of all changes with the same `flight_id`. Its first change may have been trimmed from the stream,
  and its last may never arrive.
- A flight stays open, also after the disarming, until its drone begins the next flight or the caller closes it.
- A motor test sets the armed flag, but is no flight. It is discarded when it ends.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from mavevents.history.drone import DroneHistory
from mavevents.history.flight import MAX_LANE_LENGTH, FlightBuilder
from mavevents.models.events import LossNotice
from mavevents.models.flight import Change, Position
from mavevents.models.history import BlockedDrone, Blocker, FlightRecord
from mavevents.models.vehicle import Readings

_MIN_RANKED_DURATION_S = 0.5
# These can be emitted next to an arming or a disarming, so their `flight_id` neither begins nor ends a flight.
_NON_DELIMITING_KINDS = ("emergency_ended", "changes_suppressed")

type SteadyTimes = Mapping[str, float]  # the current time on the clock of `Change.steady`, for each online drone


class OrderedRecord(NamedTuple):
    order: int  # greater for a flight that began later
    record: FlightRecord


class FlightHistory:
    def __init__(
        self, drones: dict[str, DroneHistory] | None = None, last_order: int = 0, max_lane_length: int = MAX_LANE_LENGTH
    ) -> None:
        self.drones = drones or {}
        self.last_order = last_order
        self.closed_records: list[OrderedRecord] = []  # the caller stores and removes them
        self._max_lane_length = max_lane_length

    def on_change(self, change: Change, entry_id: str | None = None) -> None:
        """`entry_id` is the id of `change` in its stream."""
        drone = self._get_or_create_drone(change.drone_id)
        drone.replay = change.replay
        clock_time = drone.advance_clock(change)
        if change.kind not in _NON_DELIMITING_KINDS:
            self._update_open_flight(drone, change, clock_time, entry_id)
        problem_key = drone.apply_change(change)
        flight = drone.flight
        if flight is None:
            return
        if change.kind == "disarmed" and change.detail == "motor_test" and flight.flight_id == change.flight_id:
            drone.flight = None
            return
        is_late_emergency = change.kind == "emergency" and flight.accepts_late_emergency(clock_time)
        if flight.flight_id == change.flight_id or is_late_emergency:
            flight.on_change(change, clock_time, problem_key, entry_id)

    def on_loss(self, notice: LossNotice) -> None:
        self._get_or_create_drone(notice.drone_id).on_loss(notice)

    def on_position(
        self,
        drone_id: str,
        steady: float,
        position: Position | None,
        height: float | None,
        readings: Readings | None = None,
        min_cell_voltage: float | None = None,
    ) -> bool:
        """Apply the fields of a `PositionSample`, and return whether they changed a flight."""
        drone = self.drones.get(drone_id)
        clock_time = drone.to_clock_time(steady) if drone else None
        if drone is None or drone.flight is None or clock_time is None:
            return False
        has_new_readings = readings is not None and drone.flight.on_readings(clock_time, readings, min_cell_voltage)
        return drone.flight.on_position(clock_time, position, height) or has_new_readings

    def close_flight(self, drone_id: str, *, keep_open: bool = False) -> None:
        """Add the drone's flight to `closed_records`. With `keep_open` it can continue, and be closed again."""
        drone = self.drones[drone_id]
        flight = drone.flight
        if flight is None:
            return
        if flight.has_unstored_changes:
            self.closed_records.append(OrderedRecord(flight.order, flight.build_record(None, drone.losses)))
        flight.stored_until = flight.last_known_time
        if not keep_open:
            drone.flight = None

    def get_open_flights(self) -> list[FlightBuilder]:
        """Return the flights whose stored record is missing or outdated."""
        return [drone.flight for drone in self.drones.values() if drone.flight and drone.flight.has_unstored_changes]

    def build_record(self, flight: FlightBuilder, steady_times: SteadyTimes) -> FlightRecord:
        drone = self.drones[flight.drone_id]
        return flight.build_record(drone.to_clock_time(steady_times.get(flight.drone_id)), drone.losses)

    def build_records(self, steady_times: SteadyTimes) -> list[FlightRecord]:
        """Return the closed and the open flights, the oldest first."""
        records_by_order = dict(self.closed_records)
        for flight in self.get_open_flights():
            records_by_order[flight.order] = self.build_record(flight, steady_times)
        return [records_by_order[order] for order in sorted(records_by_order)]

    def rank_blockers(
        self, steady_times: SteadyTimes, drone_id: str | None = None
    ) -> tuple[list[Blocker], list[BlockedDrone]]:
        """Rank the reasons and the drones by blocked time. A replay is included only if `drone_id` selects it."""
        reason_texts: dict[str, str] = {}
        durations_by_key: dict[str, dict[str, float]] = defaultdict(dict)
        refusal_counts: Counter[str] = Counter()
        blocked_drones = []
        for name, drone in self._select_drones(drone_id).items():
            tracker = drone.blockers
            total_s, durations_s = tracker.get_durations(drone.to_clock_time(steady_times.get(name)))
            rounded_s = {key: round(value, 1) for key, value in durations_s.items() if value >= _MIN_RANKED_DURATION_S}
            ranked_s = _sort_by_duration(dict.fromkeys(tracker.refusal_counts, 0.0) | rounded_s)
            if not ranked_s:
                continue
            for key, duration_s in ranked_s.items():
                reason_texts[key] = tracker.reason_texts[key]
                durations_by_key[key][name] = duration_s
            refusal_counts.update(tracker.refusal_counts)
            blocked_drone = BlockedDrone(
                drone_id=name,
                seconds=round(total_s, 1),
                refusals=sum(tracker.refusal_counts.values()),
                reason=reason_texts[next(iter(ranked_s))],
            )
            blocked_drones.append(blocked_drone)
        blockers = [
            Blocker(
                reason=reason_texts[key],
                seconds=round(sum(durations_by_drone.values()), 1),
                refusals=refusal_counts[key],
                drones=_sort_by_duration(durations_by_drone),
            )
            for key, durations_by_drone in durations_by_key.items()
        ]
        return sorted(blockers, key=_get_ranking_key), sorted(blocked_drones, key=_get_ranking_key)

    def _select_drones(self, drone_id: str | None) -> dict[str, DroneHistory]:
        if drone_id is None:
            return {name: drone for name, drone in self.drones.items() if not drone.replay}
        return {name: drone for name, drone in self.drones.items() if name == drone_id}

    def _get_or_create_drone(self, drone_id: str) -> DroneHistory:
        if drone_id not in self.drones:
            self.drones[drone_id] = DroneHistory()
        return self.drones[drone_id]

    def _update_open_flight(self, drone: DroneHistory, change: Change, clock_time: float, entry_id: str | None) -> None:
        """End the open flight if `change` is not part of it, and begin the flight that `change` is part of."""
        if flight := drone.flight:
            if change.kind == "rebooted":
                flight.on_reboot(clock_time)
            if flight.flight_id == change.flight_id:
                return
            flight.ending = flight.ending or "unknown"
        if not change.flight_id:
            return
        self.close_flight(change.drone_id)
        # An entry id begins with Redis's time in milliseconds, which preserves the order if `last_order` was lost.
        entry_time_ms = int(entry_id.partition("-")[0]) if entry_id else 0
        self.last_order = max(self.last_order + 1, entry_time_ms)
        # A drone that is already armed when its link comes up gets an `armed` change at that time.
        was_online_before = drone.online_at is None or clock_time > drone.online_at
        drone.flight = FlightBuilder(
            flight_id=change.flight_id,
            drone_id=change.drone_id,
            boot_id=change.boot_id,
            replay=change.replay,
            armed_at=change.timestamp,
            start_known=change.kind == "armed" and bool(change.event_uid or was_online_before),
            order=self.last_order,
            start_clock_time=clock_time,
            max_lane_length=self._max_lane_length,
            is_mission_selected=drone.activity == "mission",
        )
        drone.flight.set_initial_state(drone.mode, drone.mode_label, drone.problems)


def _get_ranking_key(entry: Blocker | BlockedDrone) -> tuple[float, int]:
    return -entry.seconds, -entry.refusals


def _sort_by_duration(durations_s: dict[str, float]) -> dict[str, float]:
    return dict(sorted(durations_s.items(), key=lambda item: -item[1]))
