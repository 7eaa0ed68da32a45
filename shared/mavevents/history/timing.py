"""Converts a Unix time, such as that of an event or a loss, to a flight time: seconds since arming.

Each change in a flight record has both times, so other times are interpolated between the changes. That also works
if the wall clock was stepped during the flight, and for a replay at any speed.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate, pairwise

from mavevents.models.events import ParsedEvent
from mavevents.models.history import FlightRecord

_MARGIN_S = 1.5  # before the arming and after the end, which still counts as part of the flight


def get_flight_time(flight: FlightRecord, timestamp: float) -> float | None:
    """Return None if `timestamp` is outside of `flight`."""
    if not flight.changes:
        return None
    for earlier, later in pairwise(flight.changes):
        if earlier.timestamp <= timestamp < later.timestamp:
            fraction = (timestamp - earlier.timestamp) / (later.timestamp - earlier.timestamp)
            return earlier.at + (later.at - earlier.at) * fraction
    margin_s = 0 if flight.replay else _MARGIN_S  # a fast replay has several flights within one second
    last_change = flight.changes[-1]
    if 0 <= timestamp - last_change.timestamp <= flight.duration - last_change.at + margin_s:
        return min(last_change.at + timestamp - last_change.timestamp, flight.duration)
    if 0 <= flight.changes[0].timestamp - timestamp <= margin_s:
        return 0.0
    return None


def get_event_flight_time(flight: FlightRecord, event: ParsedEvent) -> float | None:
    """Return None if `event` is not part of `flight`."""
    # Two boots in one log may have the same timestamps, so an autopilot event must also match the boot.
    is_of_other_boot = event.component_id == 1 and event.boot_id != flight.boot_id
    if event.drone_id != flight.drone_id or is_of_other_boot:
        return None
    return get_flight_time(flight, event.timestamp)


class FlightIndex:
    """Finds the flights that contain an event, without testing each flight."""

    def __init__(self, flights: Sequence[FlightRecord]) -> None:
        self._flights = flights
        # By drone id: the earliest timestamp, the latest timestamp and the index of each flight, sorted.
        self._intervals: dict[str, list[tuple[float, float, int]]] = defaultdict(list)
        for index, flight in enumerate(flights):
            if timestamps := [change.timestamp for change in flight.changes]:
                end = max(timestamps) + max(0.0, flight.duration - flight.changes[-1].at)
                self._intervals[flight.drone_id].append((min(timestamps) - _MARGIN_S, end + _MARGIN_S, index))
        self._max_ends: dict[str, list[float]] = {}  # of each interval and those before it, since they may overlap
        for drone_id, intervals in self._intervals.items():
            intervals.sort()
            self._max_ends[drone_id] = list(accumulate((end for _, end, _ in intervals), max))

    def find_flights(self, event: ParsedEvent) -> list[int]:
        """Return the indexes of the flights for which `get_event_flight_time` is not None."""
        intervals = self._intervals.get(event.drone_id, [])
        position = bisect_right(intervals, event.timestamp, key=lambda interval: interval[0]) - 1
        indexes = []
        while position >= 0 and self._max_ends[event.drone_id][position] >= event.timestamp:
            _, end, index = intervals[position]
            if event.timestamp <= end and get_event_flight_time(self._flights[index], event) is not None:
                indexes.append(index)
            position -= 1
        return indexes
