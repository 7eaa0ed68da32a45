"""Reads flight records, for the client, `mavevents flights` and the board.

A flight is open, closed but not yet stored, or stored. The first two are computed from the stored history and the
stream entries after it. The cost of a query depends on the number of listed flights, not on the number stored.
"""

import math
import re
import time
from collections.abc import AsyncIterator, Sequence
from typing import NamedTuple

import orjson

from mavevents.bus.redis.connection import Command
from mavevents.bus.storage import live_keys, routes, streams
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.bus.storage.stored_history import StoredHistory
from mavevents.history.fleet import FlightHistory, SteadyTimes
from mavevents.history.timing import FlightIndex
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change
from mavevents.models.history import FleetHistory, FlightRecord
from mavevents.state.storage import StateFormatError, read_status_times

_SCAN_BATCH_SIZE = 1000
_DRONE_ID_FIELD = re.compile(rb'"drone_id":("[^"]*")')
_MAX_FLIGHT_EVENTS = 5000
_MAX_EVENT_DELAY_S = 30.0  # between an event's occurrence and its storage
_MAX_ARMING_DELAY_S = 3600.0  # the same for the start of a flight, which may be stored after an outage


class _FlightReference(NamedTuple):
    order: float  # greater for a flight that started later
    drone_id: str
    flight_id: str


async def read_history(session: Session, drone: str | None = None, limit: int | None = None) -> FleetHistory:
    """Return the newest `limit` flights of `drone` or of all drones, open ones included, and the arming blockers."""
    history = await _load_current_history(session, drone)
    steady_times = await _read_steady_times(session, list(history.drones))
    references, total_count = await _list_newest_flights(session, history, limit)

    records = {record.flight_id: record for _, record in history.closed_records}
    listed_ids = {reference.flight_id for reference in references}
    for flight in history.get_open_flights():
        if flight.flight_id in listed_ids:
            records[flight.flight_id] = history.build_record(flight, steady_times)
    stored_references = [reference for reference in references if reference.flight_id not in records]
    records |= await _read_stored_records(session, stored_references)

    blockers, blocked_drones = history.rank_blockers(steady_times, drone)
    return FleetHistory(
        flights=tuple(records[reference.flight_id] for reference in references if reference.flight_id in records),
        total=total_count,
        blockers=tuple(blockers),
        blocked_drones=tuple(blocked_drones),
    )


async def read_flight(session: Session, flight_id: str) -> FlightRecord | None:
    history = await _load_current_history(session, None)
    for flight in history.get_open_flights():
        if flight.flight_id == flight_id:
            return history.build_record(flight, await _read_steady_times(session, [flight.drone_id]))
    records = {record.flight_id: record for _, record in history.closed_records}
    if flight_id not in records:
        drone_ids = await _select_drones_with_records(session, list(history.drones))
        references = [_FlightReference(0, drone_id, flight_id) for drone_id in drone_ids]
        records = await _read_stored_records(session, references)
    return records.get(flight_id)


async def list_drones_with_history(session: Session) -> list[str]:
    """Return the ids of the drones that have a history, including deleted drones."""
    history = await _load_current_history(session, None)
    return list(history.drones)


async def read_flight_events(session: Session, flight: FlightRecord) -> list[ParsedEvent]:
    """Return the displayable events and texts of `flight` that are still in `events:parsed`."""
    ((_, events),) = await attach_events(session, [flight])
    return events


async def attach_events(
    session: Session, flights: Sequence[FlightRecord]
) -> list[tuple[FlightRecord, list[ParsedEvent]]]:
    """Return each flight with its `read_flight_events`. Each stream entry is read once, for all flights."""
    flight_index = FlightIndex(flights)
    drone_ids = {orjson.dumps(flight.drone_id) for flight in flights}
    events_by_flight: list[dict[str, ParsedEvent]] = [{} for _ in flights]  # by uid, the newest first
    for start_time, end_time in await _find_event_ranges(session, flights):
        async for data in _scan_parsed_stream(session, start_time, end_time):
            # These two checks avoid parsing most of the other entries.
            drone_match = _DRONE_ID_FIELD.search(data)
            if not drone_match or drone_match[1] not in drone_ids or b'"display":true' not in data:
                continue
            if event := parse_payload(ParsedEvent, data, "event"):
                for index in flight_index.find_flights(event):
                    _add_older_event(events_by_flight[index], event)
    return [(flight, list(events.values())[::-1]) for flight, events in zip(flights, events_by_flight, strict=True)]


def _add_older_event(events: dict[str, ParsedEvent], event: ParsedEvent) -> None:
    """A resolved event takes the position of its unknown version, which precedes it in the stream."""
    if event.uid in events or len(events) < _MAX_FLIGHT_EVENTS:
        events[event.uid] = events.pop(event.uid, event)


async def _find_event_ranges(session: Session, flights: Sequence[FlightRecord]) -> list[tuple[float, float]]:
    """Return the disjoint ranges of entry times that contain the events of `flights`, the latest first."""
    located = [
        (flight, flight.first_entry, flight.last_entry)
        for flight in flights
        if flight.first_entry and flight.last_entry
        if streams.is_entry_id(flight.first_entry) and streams.is_entry_id(flight.last_entry)
    ]
    late_ids = await _select_late_ids(session, {*entry_ids for _, *entry_ids in located})
    ranges = []
    for flight, first_id, last_id in located:
        first_stored_at = streams.get_entry_time(first_id)
        start_time = min(first_stored_at, max(flight.armed_at, first_stored_at - _MAX_ARMING_DELAY_S))
        end_time = max(streams.get_entry_time(last_id), first_stored_at + flight.duration)
        if first_id in late_ids or last_id in late_ids:
            end_time = math.inf  # the ids of each stream have then stalled at a different time
        ranges.append((start_time - _MAX_EVENT_DELAY_S, end_time + _MAX_EVENT_DELAY_S))
    merged_ranges: list[tuple[float, float]] = []
    for start_time, end_time in sorted(ranges):
        if merged_ranges and start_time <= merged_ranges[-1][1]:
            merged_ranges[-1] = (merged_ranges[-1][0], max(merged_ranges[-1][1], end_time))
        else:
            merged_ranges.append((start_time, end_time))
    return merged_ranges[::-1]


async def _select_late_ids(session: Session, change_ids: set[str]) -> set[str]:
    """Return the ids that are later than the time at which their change was stored, because the clock was set back."""
    key = session.build_key(routes.CHANGES_STREAM)
    commands: list[Command] = [("XRANGE", key, entry_id, entry_id) for entry_id in change_ids]
    replies = await session.connection.execute_pipeline(commands)
    entries = [*streams.parse_entries(reply) for reply in replies]
    return {entry.id for entry in entries if streams.get_entry_time(entry.id) > entry.stored_at + 1}


async def _scan_parsed_stream(session: Session, start_time: float, end_time: float) -> AsyncIterator[bytes]:
    """Yield the payloads whose ids are within the two times, the newest first."""
    key = session.build_key(routes.PARSED_STREAM)
    start_id = streams.get_id_before_time(start_time)
    end_id = "+" if end_time == math.inf else streams.get_id_before_time(end_time)
    while True:
        reply = await session.connection.execute("XREVRANGE", key, end_id, start_id, "COUNT", _SCAN_BATCH_SIZE)
        entries = streams.parse_entries(reply)
        for entry in entries:
            yield entry.data
        if len(entries) < _SCAN_BATCH_SIZE:
            return
        end_id = streams.to_exclusive_bound(entries[-1].id)


async def _load_current_history(session: Session, drone_id: str | None) -> FlightHistory:
    """Load the stored history of one drone or of all, and apply the stream entries after its cursor."""
    stored_history = await StoredHistory.load(session, drone_id)
    history = stored_history.history
    while True:
        batch = await stored_history.read_next_batch()
        for entry_id, item in batch.entries:
            if drone_id is not None and item.drone_id != drone_id:
                continue
            if isinstance(item, Change):
                history.on_change(item, entry_id)
            else:
                history.on_loss(item)
        if batch.is_complete:
            return history


async def _list_newest_flights(
    session: Session, history: FlightHistory, limit: int | None
) -> tuple[list[_FlightReference], int]:
    """Return the newest `limit` flights, newest first, and the total number of flights."""
    unstored = [_FlightReference(order, record.drone_id, record.flight_id) for order, record in history.closed_records]
    for flight in history.get_open_flights():
        unstored.append(_FlightReference(flight.order, flight.drone_id, flight.flight_id))
    # The worker may have stored some of these meanwhile. They are their drones' newest, so this limit includes them.
    limit_per_drone = limit + len(unstored) if limit else None
    stored, stored_count = await _list_stored_flights(session, list(history.drones), limit_per_drone)
    references = {reference.flight_id: reference for reference in (*stored, *unstored)}
    unstored_count = len(references) - len(stored)
    return sorted(references.values(), reverse=True)[:limit], stored_count + unstored_count


async def _list_stored_flights(
    session: Session, drone_ids: list[str], limit_per_drone: int | None
) -> tuple[list[_FlightReference], int]:
    """Return the newest stored flights of each drone, and the total number of stored flights."""
    drone_ids = await _select_drones_with_records(session, drone_ids)
    last_index = limit_per_drone - 1 if limit_per_drone else -1
    commands: list[Command] = []
    for drone_id in drone_ids:
        commands.append(("ZREVRANGE", session.build_key(routes.FLIGHT_ORDER, drone_id), 0, last_index, "WITHSCORES"))
        commands.append(("HLEN", session.build_key(routes.FLIGHT_RECORDS, drone_id)))
    replies = await session.connection.execute_pipeline(commands)
    record_counts = replies[1::2]
    references = []
    for drone_id, ids_and_orders, record_count in zip(drone_ids, replies[::2], record_counts, strict=True):
        pairs = list(zip(ids_and_orders[::2], ids_and_orders[1::2], strict=True))
        for flight_id, order in pairs[:record_count]:  # a user may have deleted records that the index still lists
            references.append(_FlightReference(float(order), drone_id, flight_id.decode(errors="replace")))
    return references, sum(record_counts)


async def _select_drones_with_records(session: Session, drone_ids: list[str]) -> list[str]:
    """Return the drones whose records key is a hash. A key of another type belongs to another program."""
    commands: list[Command] = [("TYPE", session.build_key(routes.FLIGHT_RECORDS, drone_id)) for drone_id in drone_ids]
    key_types = await session.connection.execute_pipeline(commands)
    return [drone_id for drone_id, key_type in zip(drone_ids, key_types, strict=True) if key_type == b"hash"]


async def _read_stored_records(session: Session, references: list[_FlightReference]) -> dict[str, FlightRecord]:
    commands: list[Command] = [
        ("HGET", session.build_key(routes.FLIGHT_RECORDS, reference.drone_id), reference.flight_id)
        for reference in references
    ]
    replies = await session.connection.execute_pipeline(commands)
    records = [parse_payload(FlightRecord, data, "flight record") for data in replies]
    return {record.flight_id: record for record in records if record}


async def _read_steady_times(session: Session, drone_ids: list[str]) -> SteadyTimes:
    """Return the current time on the steady clock of each online drone.

    A drone's latest status relates its steady clock to the wall clock, and is sent again when the wall clock is set.
    """
    flights = await live_keys.get_flights(session, drone_ids)
    online_ids = [flight.drone_id for flight in flights if flight and not flight.stale]
    if not online_ids:
        return {}
    states = await session.connection.execute("HMGET", session.build_key(routes.DRONE_STATES), *online_ids)
    steady_times = {}
    for drone_id, data in zip(online_ids, states, strict=True):
        try:
            times = read_status_times(data) if data else None
        except StateFormatError:
            continue  # the health worker reports it
        if times:
            steady_time, timestamp = times
            steady_times[drone_id] = steady_time + max(0.0, time.time() - timestamp)
    return steady_times
