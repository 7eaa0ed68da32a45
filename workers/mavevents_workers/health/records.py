"""Builds flight records from `events:changes`, and stores each record when its flight has ended.

- The changes are read back from Redis after they were published, so no alarm waits for a record.
- A record, its summary, the open flights and the stream cursor go into one commit. A worker that is killed at any time
  neither loses a flight nor stores it twice. It loses at most the last seconds of a track.
- A flight ends with its disarming, with the drone's next flight, or when its drone is deleted.
- The flight of a drone that stays offline is stored as lost. If the drone returns and the flight continues, the record
  is replaced at the real end. A record is also replaced if a crash is reported after it was stored.
"""

import asyncio
import math
import time
from collections import defaultdict, deque
from collections.abc import Container
from typing import Self

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.bus.storage.quarantine import quarantine_field
from mavevents.bus.storage.stored_history import StoredHistory
from mavevents.bus.wakeup import wait_until_set
from mavevents.history.fleet import OrderedRecord
from mavevents.history.flight import FlightBuilder
from mavevents.history.track import PositionSample
from mavevents.models.events import LossNotice
from mavevents.models.flight import Change, Position
from mavevents.models.history import FlightSummary
from mavevents.state.durations import MAX_TEXT_DELAY_S
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.worker import WorkerContext

ENDED_FLIGHT_DELAY_S = 3.0  # an ended flight is stored after this time without a new position or emergency
LOST_FLIGHT_TIMEOUT_S = 600.0  # the flight of an offline drone is stored after this time
_TRACK_WRITE_INTERVAL_S = 10.0  # for open flights in which only the track has changed
_POLL_INTERVAL_S = 1.0
_WAKEUP_CHANGE_COUNT = 25  # this many unread changes are read immediately, before the stream can trim them

type _FlightVersion = tuple[str, float, Position | None]  # a flight's id, latest time and position


class FlightRecorder:
    """`active_drone_ids` is a live view of the drones that are not deleted. Each keeps `max_flights` records."""

    def __init__(
        self, context: WorkerContext, storage: StoredHistory, active_drone_ids: Container[str], max_flights: int
    ) -> None:
        self._context = context
        self._storage = storage
        self._history = storage.history
        self._active_drone_ids = active_drone_ids
        self._max_flights = max_flights
        self._unread_changes: dict[str, Change] = {}  # committed by the worker and not read back yet; by uid
        self._new_samples: list[tuple[str, PositionSample]] = []
        # The changes that precede these samples are already in the stream.
        self._committed_samples: dict[str, deque[PositionSample]] = defaultdict(deque)
        self._changed_drone_ids: set[str] = set()
        self._moved_drone_ids: set[str] = set()
        self._last_track_write_time = time.monotonic()
        self._unchanged_since: dict[_FlightVersion, float] = {}
        self._last_records: dict[str, OrderedRecord] = {}  # by drone id
        self._has_caught_up = False
        self._wakeup = asyncio.Event()

    @classmethod
    async def load(cls, context: WorkerContext, active_drone_ids: Container[str], max_flights: int) -> Self:
        """Load the histories from Redis. An unreadable history is quarantined, and replaced by an empty one."""
        storage = await StoredHistory.load(context.session)
        if storage.unreadable:
            transaction = context.create_transaction()
            for drone_id, (value, error) in storage.unreadable.items():
                quarantine_field(transaction, routes.HISTORIES, drone_id, value, error)
            storage.add_to_transaction(transaction, storage.unreadable)
            await context.commit(transaction)
        return cls(context, storage, active_drone_ids, max_flights)

    async def restore_histories(self, previous: FlightRecorder) -> None:
        """After a data loss, store the previous session's histories again, and the last record of each drone."""
        if not previous._has_caught_up:  # Redis may have changes that its histories lack
            return
        restored_drones = previous._history.drones
        self._history.drones.update(restored_drones)
        self._history.last_order = max(self._history.last_order, previous._history.last_order)
        self._history.closed_records = previous._history.closed_records
        # Skip the changes that the histories already include. Of the others, those that Redis has lost have no id.
        entry_ids = {}
        is_complete = False
        while not is_complete:
            entries, is_complete = await self._storage.read_next_batch()
            for entry_id, item in entries:
                if isinstance(item, Change) and item.uid in previous._unread_changes:
                    entry_ids[item.uid] = entry_id
                elif isinstance(item, LossNotice) or item.drone_id not in restored_drones:
                    self._apply_item(item, entry_id)
        for uid in list(previous._unread_changes):
            self._apply_item(previous._unread_changes.pop(uid), entry_ids.get(uid))
        self._has_caught_up = True
        self._changed_drone_ids.update(restored_drones)
        self._last_records = previous._last_records
        self._history.closed_records[:0] = await self._find_lost_records()
        await self.commit_histories(include_tracks=True)

    def on_commit(self, drone_id: str, changes: list[Change], samples: list[PositionSample]) -> None:
        """Register what the worker has just added to a commit."""
        self._new_samples += [(drone_id, sample) for sample in samples]
        for change in changes:
            self._unread_changes[change.uid] = change
        if len(self._unread_changes) >= _WAKEUP_CHANGE_COUNT:
            self._wakeup.set()

    async def run(self) -> None:
        while True:
            self._wakeup.clear()
            is_complete = await self._read_batch()
            if is_complete:
                self._close_ended_flights(time.monotonic())
            is_track_write_due = time.monotonic() - self._last_track_write_time >= _TRACK_WRITE_INTERVAL_S
            await self.commit_histories(include_tracks=is_track_write_due)
            if is_complete:
                await wait_until_set(self._wakeup, _POLL_INTERVAL_S)

    async def commit_histories(self, *, include_tracks: bool) -> None:
        """Store closed records and changed histories. `include_tracks` adds those in which only the track changed."""
        if include_tracks:
            self._changed_drone_ids |= self._moved_drone_ids
            self._last_track_write_time = time.monotonic()
        if not self._changed_drone_ids:
            return
        transaction = self._context.create_transaction()
        records_by_drone: dict[str, list[OrderedRecord]] = defaultdict(list)
        for ordered_record in self._history.closed_records:
            records_by_drone[ordered_record.record.drone_id].append(ordered_record)
        for drone_id, records in records_by_drone.items():
            await self._write_records(transaction, drone_id, records)
        self._storage.add_to_transaction(transaction, self._changed_drone_ids)
        self._last_records |= {drone_id: records[-1] for drone_id, records in records_by_drone.items()}
        self._history.closed_records.clear()
        self._moved_drone_ids -= self._changed_drone_ids
        self._changed_drone_ids = set()
        await self._context.commit(transaction)

    async def _read_batch(self) -> bool:
        """Apply the next entries, with the samples merged in by time. Return whether the streams have no more."""
        for drone_id, sample in self._new_samples:
            self._committed_samples[drone_id].append(sample)
        self._new_samples = []
        committed_uids = list(self._unread_changes)
        entries, is_complete = await self._storage.read_next_batch()
        for entry_id, item in entries:
            self._apply_item(item, entry_id)
        if is_complete:
            self._has_caught_up = True
            for drone_id in self._committed_samples:
                self._apply_samples(drone_id, before=math.inf)
            for uid in committed_uids:  # any that remain were trimmed
                self._unread_changes.pop(uid, None)
        return is_complete

    def _apply_item(self, item: Change | LossNotice, entry_id: str | None) -> None:
        self._changed_drone_ids.add(item.drone_id)
        try:
            if isinstance(item, Change):
                self._unread_changes.pop(item.uid, None)
                self._apply_samples(item.drone_id, before=item.steady or 0)
                self._history.on_change(item, entry_id)
            elif not self._has_loss(item):  # the bridge stores its last notices again after a data loss
                self._history.on_loss(item)
        except Exception:  # otherwise every session would fail at this entry, and no alarm would be emitted
            log.exception("omitted the entry %s from the flight records", entry_id)

    def _has_loss(self, notice: LossNotice) -> bool:
        drone = self._history.drones.get(notice.drone_id)
        return drone is not None and notice in drone.losses

    def _apply_samples(self, drone_id: str, before: float) -> None:
        samples = self._committed_samples[drone_id]
        while samples and samples[0].steady < before:
            if self._history.on_position(drone_id, *samples.popleft()):
                self._moved_drone_ids.add(drone_id)

    def _close_ended_flights(self, now: float) -> None:
        previous_times = self._unchanged_since
        self._unchanged_since = {}
        for drone_id, drone in self._history.drones.items():
            flight = drone.flight
            if drone_id not in self._active_drone_ids and not drone.is_forgotten:
                self._history.close_flight(drone_id)
                drone.on_forgotten()
                self._changed_drone_ids.add(drone_id)
            elif flight and (flight.ending or (flight.is_offline and flight.has_unstored_changes)):
                version = (flight.flight_id, flight.last_known_time, flight.position)
                self._unchanged_since[version] = previous_times.get(version, now)
                self._close_if_due(flight, now - self._unchanged_since[version])

    def _close_if_due(self, flight: FlightBuilder, unchanged_s: float) -> None:
        is_final = bool(flight.ending) and unchanged_s >= MAX_TEXT_DELAY_S
        store_delay_s = ENDED_FLIGHT_DELAY_S if flight.ending else LOST_FLIGHT_TIMEOUT_S
        if is_final or (flight.has_unstored_changes and unchanged_s >= store_delay_s):
            self._history.close_flight(flight.drone_id, keep_open=not is_final)
            self._changed_drone_ids.add(flight.drone_id)

    async def _find_lost_records(self) -> list[OrderedRecord]:
        """Return each drone's last record if Redis lacks it, or has an earlier version of it."""
        session = self._context.session
        lost_records = []
        for drone_id, ordered_record in self._last_records.items():
            record = ordered_record.record
            key = session.build_key(routes.FLIGHT_RECORDS, drone_id)
            is_stored = await session.connection.execute("HGET", key, record.flight_id) == record.to_json()
            if not is_stored and drone_id in self._active_drone_ids:
                lost_records.append(ordered_record)
        return lost_records

    async def _write_records(self, transaction: Transaction, drone_id: str, records: list[OrderedRecord]) -> None:
        """Store `records`, and delete the drone's oldest records in excess of `_max_flights`."""
        session = self._context.session
        order_key = session.build_key(routes.FLIGHT_ORDER, drone_id)
        stored_ids = await session.connection.execute("ZREVRANGE", order_key, 0, -1)
        for order, record in records:
            transaction.add_command("HSET", routes.FLIGHT_RECORDS, [drone_id], record.flight_id, record.to_json())
            transaction.add_command("ZADD", routes.FLIGHT_ORDER, [drone_id], order, record.flight_id)
            summary = FlightSummary.model_validate(record.model_dump(include=set(FlightSummary.model_fields)))
            summary_json = transaction.append_event(routes.FLIGHTS_STREAM, routes.FLIGHTS, drone_id, summary)
            if drone_id in self._active_drone_ids:  # a deleted drone has no keys
                transaction.set_key(routes.LAST_FLIGHT, [drone_id], summary_json)
        new_ids = [record.flight_id.encode() for _, record in reversed(records)]
        newest_first = list(dict.fromkeys([*new_ids, *stored_ids]))
        for flight_id in newest_first[self._max_flights :]:
            transaction.add_command("HDEL", routes.FLIGHT_RECORDS, [drone_id], flight_id)
            transaction.add_command("ZREM", routes.FLIGHT_ORDER, [drone_id], flight_id)
