"""Groups the records of one flight from several logs, such as a ground station's tlog and the onboard log.

A false merge hides a flight, whereas a missed one only lists it twice. So two records must have the same system id
and firmware family, no conflicting hardware id, and one of these two kinds of evidence:

- The same events, at the same millisecond since boot.
- The same time, the same modes and the same track. Neither suffices alone: a fleet may share one system id, and a
  drone may fly one mission again and again.

A record that matches two flights of one log is ambiguous, and is not merged with either.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, groupby, pairwise

from mavevents.history.track import get_offset_m
from mavevents.logs.recording import MIN_UNIX_TIME_S
from mavevents.logs.review.extraction import EventKey, LogFlight
from mavevents.models.history import FlightRecord

_MIN_SHARED_EVENTS = 2
_MIN_MATCHING_FRACTION = 0.8  # of the events, and of the track points
_MAX_CLOCK_ERROR_S = 120.0  # between a ground station's clock and GPS time
_TIME_TOLERANCE_S = 3.0  # a heartbeat shows a change late
_DURATION_TOLERANCE = 0.15  # a simulated vehicle's clock may run slower than the recorder's
_MAX_TRACK_ERROR_M = 1.5  # both tracks come from the same estimator
_MIN_COMPARED_POINTS = 2
_MIN_MODE_DURATION_S = 2.5  # a heartbeat may miss a shorter mode

type _Point = tuple[float, float, float]  # metres east, north and up
type _Track = list[tuple[float, _Point]]  # with the time of each point


def group_flights(flights: Sequence[LogFlight]) -> list[list[LogFlight]]:
    """Return one group for each real flight. The record to believe is the first of its group."""
    pairs = [
        (flights[first], flights[second])
        for first, second in sorted(set(_iter_candidate_pairs(flights)))
        if _is_same_flight(flights[first], flights[second])
    ]
    match_counts = Counter((flight, other.path) for pair in pairs for flight, other in (pair, pair[::-1]))
    groups = {flight: [flight] for flight in flights}
    for first, second in pairs:
        is_ambiguous = match_counts[first, second.path] > 1 or match_counts[second, first.path] > 1
        shares_log = not {flight.path for flight in groups[first]}.isdisjoint(flight.path for flight in groups[second])
        if not is_ambiguous and not shares_log:
            merged = groups[first] + groups[second]
            groups |= dict.fromkeys(merged, merged)
    return [_sort_by_reliability(group) for flight, group in groups.items() if group[0] is flight]


def _sort_by_reliability(group: list[LogFlight]) -> list[LogFlight]:
    """An onboard log comes first, unless it stops in the middle of a flight whose end another log has."""
    longest_s = max(flight.record.duration for flight in group)

    def get_sort_key(flight: LogFlight) -> tuple[bool, bool, bool, float]:
        record = flight.record
        has_end = _has_end(record) or record.emergency or record.duration >= longest_s - _TIME_TOLERANCE_S
        return not has_end, not flight.is_onboard, bool(flight.damage), -record.duration

    return sorted(group, key=get_sort_key)


def _iter_candidate_pairs(flights: Sequence[LogFlight]) -> Iterator[tuple[int, int]]:
    """Yield the index pairs of flights that share an event or are close in time, without comparing all pairs."""
    indexes_by_event: dict[tuple[int, EventKey], list[int]] = defaultdict(list)
    for index, flight in enumerate(flights):
        for key in flight.event_keys:
            indexes_by_event[flight.system_id, key].append(index)
    for indexes in indexes_by_event.values():
        yield from combinations(indexes, 2)
    dated = sorted((flight.record.armed_at, index) for index, flight in enumerate(flights) if _has_date(flight.record))
    for position, (armed_at, index) in enumerate(dated):
        limit = armed_at + flights[index].record.duration + _MAX_CLOCK_ERROR_S
        for _, other_index in dated[position + 1 : bisect_left(dated, (limit, 0))]:
            yield min(index, other_index), max(index, other_index)


def _is_same_flight(first: LogFlight, second: LogFlight) -> bool:
    if first.path == second.path or (first.system_id, first.autopilot) != (second.system_id, second.autopilot):
        return False
    if _has_same_events(first, second):
        return True
    # A link and an onboard log may give different parts of the hardware id.
    uids = (first.record.uid, second.record.uid)
    if first.is_onboard == second.is_onboard and all(uids) and uids[0] != uids[1]:
        return False
    return any(
        _has_same_modes(first.record, second.record, delay_s) and _has_same_track(first.record, second.record, delay_s)
        for delay_s in _iter_possible_delays(first, second)
    )


def _has_same_events(first: LogFlight, second: LogFlight) -> bool:
    shared_count = len(first.event_keys & second.event_keys)
    smaller_count = min(len(first.event_keys), len(second.event_keys))
    return shared_count >= max(_MIN_SHARED_EVENTS, _MIN_MATCHING_FRACTION * smaller_count)


def _iter_possible_delays(first: LogFlight, second: LogFlight) -> Iterator[float]:
    """Yield how much later the record of `second` begins, by each clock that is consistent with one flight."""
    if not (_has_date(first.record) and _has_date(second.record)):
        return
    delays_s = [second.record.armed_at - first.record.armed_at]
    if first.uptime_s is not None and second.uptime_s is not None:
        uptime_delay_s = second.uptime_s - first.uptime_s
        if abs(uptime_delay_s - delays_s[0]) <= _MAX_CLOCK_ERROR_S:
            delays_s.append(uptime_delay_s)
    for delay_s in delays_s:
        if _fits_within(second.record, first.record, delay_s) and _fits_within(first.record, second.record, -delay_s):
            yield delay_s


def _fits_within(record: FlightRecord, other: FlightRecord, delay_s: float) -> bool:
    """Return whether `record`, `delay_s` later than `other`, stays between the arming and the end that `other` has."""
    starts_earlier = other.start_known and delay_s < -_TIME_TOLERANCE_S
    latest_end = other.duration * (1 + _DURATION_TOLERANCE) + _TIME_TOLERANCE_S
    ends_later = _has_end(other) and record.ending != "link_lost" and delay_s + record.duration > latest_end
    return not starts_earlier and not ends_later


def _has_same_modes(first: FlightRecord, second: FlightRecord, delay_s: float) -> bool:
    """Return whether each lasting mode of one record, within the time that both cover, is a mode of the other."""
    for record, other, offset_s in ((first, second, delay_s), (second, first, -delay_s)):
        if other.outages:
            continue
        other_modes = {span.mode for span in other.modes}
        for span in record.modes:
            overlap_s = min(span.end, offset_s + other.duration) - max(span.start, offset_s)
            if overlap_s >= _MIN_MODE_DURATION_S and span.mode not in other_modes:
                return False
    return True


def _has_same_track(first: FlightRecord, second: FlightRecord, delay_s: float) -> bool:
    origin = next(((point.lat, point.lon) for point in first.track if point.lat and point.lon), None)
    if origin is None:
        return False
    first_track = _to_local_track(first, origin, 0)
    second_track = _to_local_track(second, origin, delay_s)
    window_s = _TIME_TOLERANCE_S
    if first.start_known and second.start_known and _has_end(first) and _has_end(second):
        window_s += abs(first.duration - second.duration)
    errors_m = [
        *_iter_errors(first_track, second_track, second, delay_s, window_s),
        *_iter_errors(second_track, first_track, first, 0, window_s),
    ]
    match_count = sum(error_m <= _MAX_TRACK_ERROR_M for error_m in errors_m)
    return match_count >= max(_MIN_COMPARED_POINTS, _MIN_MATCHING_FRACTION * len(errors_m))


def _to_local_track(record: FlightRecord, origin: tuple[float, float], delay_s: float) -> _Track:
    track = [
        (point.at + delay_s, (*get_offset_m(origin, point.lat, point.lon), point.height_m or 0.0))
        for point in record.track
        if point.lat is not None and point.lon is not None
    ]
    return [next(points) for _, points in groupby(track, key=lambda entry: entry[0])]


def _iter_errors(
    track: _Track, reference: _Track, reference_record: FlightRecord, reference_delay_s: float, window_s: float
) -> Iterator[float]:
    """Yield each point's distance from the part of `reference` within `window_s` of it, where that has data."""
    if len(reference) < 2:
        return
    times = [time for time, _ in reference]
    for time, point in track:
        is_in_outage = any(span.start <= time - reference_delay_s <= span.end for span in reference_record.outages)
        if is_in_outage or not times[0] - window_s < time < times[-1] + _TIME_TOLERANCE_S / 2:
            continue
        start = min(max(0, bisect_right(times, time - window_s) - 1), len(times) - 2)
        vertices = [vertex for _, vertex in reference[start : max(start + 2, bisect_left(times, time + window_s) + 1)]]
        yield min(_measure_distance(point, *segment) for segment in pairwise(vertices))


def _measure_distance(point: _Point, start: _Point, end: _Point) -> float:
    """Return the distance of `point` from the line segment between `start` and `end`."""
    direction = [end_value - start_value for start_value, end_value in zip(start, end, strict=True)]
    offset = [value - start_value for start_value, value in zip(start, point, strict=True)]
    squared_length = math.sumprod(direction, direction)
    fraction = min(1.0, max(0.0, math.sumprod(offset, direction) / squared_length)) if squared_length else 0.0
    return math.dist(offset, [fraction * value for value in direction])


def _has_date(record: FlightRecord) -> bool:
    return record.armed_at > MIN_UNIX_TIME_S


def _has_end(record: FlightRecord) -> bool:
    return record.ending in ("disarmed", "rebooted")
