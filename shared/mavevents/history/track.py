"""Simplifies a flight's track, so that a flight of any length has a record of bounded size.

This is the Douglas-Peucker algorithm with a point limit and a time-synchronized distance: a point's error is its
distance from the position that is interpolated for its time between the kept neighbours. So turns, climbs and stops
are kept, and straight flight at a constant speed is dropped.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

from mavevents.models.flight import Position
from mavevents.models.history import TrackPoint
from mavevents.models.status import VehicleStatus
from mavevents.models.vehicle import Readings

MAX_POINT_COUNT = 300
MAX_POSITION_AGE_S = 3.0  # an older position is only the last known one, and is not part of the track
_TOLERANCE_M = 0.3  # the noise of a position
_REST_TOLERANCE_M = 3.0  # the height estimate of a vehicle on the ground varies by less
_MIN_REST_DURATION_S = 3.0
_METERS_PER_DEGREE = 111_195.0

type _LocalPoint = tuple[float, float, float, float]  # flight time, then meters east, north and up


class PositionSample(NamedTuple):
    steady: float  # on the clock of `Change.steady`
    position: Position | None
    height: float | None
    readings: Readings | None = None
    min_cell_voltage: float | None = None  # since the arming


class _Segment(NamedTuple):
    """The points between two kept points, and the one among them with the largest error."""

    negated_error_m: float  # so that a min-heap yields the largest error first
    worst_index: int
    first_index: int
    last_index: int


def extract_position_sample(status: VehicleStatus, steady: float) -> PositionSample:
    """`steady` is the time of `status`. The sample has the slightly earlier time of the measurement."""
    age_s = 0.0 if status.measured_at is None else status.steady - status.measured_at
    position = status.position
    if position is not None and status.timestamp - age_s - position.timestamp > MAX_POSITION_AGE_S:
        position = None
    return PositionSample(steady - age_s, position, status.height, status.readings, status.min_cell_voltage)


def create_track_point(flight_time: float, position: Position | None, height_m: float | None) -> TrackPoint:
    return TrackPoint(
        at=flight_time,
        lat=round(position.lat, 7) if position else None,
        lon=round(position.lon, 7) if position else None,
        height_m=None if height_m is None else round(height_m, 1),
    )


def get_offset_m(origin: tuple[float, float], lat: float, lon: float) -> tuple[float, float]:
    """Return meters east and north of `origin`, a (latitude, longitude) pair, in a flat-Earth approximation."""
    origin_lat, origin_lon = origin
    degrees_east = (lon - origin_lon + 180) % 360 - 180
    east_m = degrees_east * _METERS_PER_DEGREE * math.cos(math.radians(origin_lat))
    north_m = (lat - origin_lat) * _METERS_PER_DEGREE
    return east_m, north_m


def find_impact_time(points: Sequence[TrackPoint], fall_start: float, end: float) -> float:
    """Return the flight time at which a fall that began at `fall_start` reached the height at which it stayed.

    The result is `end` if the vehicle was still falling then, and `fall_start` if no height is known.
    """
    heights = [(point.at, point.height_m) for point in points if point.height_m is not None and point.at >= fall_start]
    if not heights:
        return fall_start
    last_time, final_height_m = heights[-1]
    impact_time = last_time
    for flight_time, height_m in reversed(heights):
        if abs(height_m - final_height_m) > _REST_TOLERANCE_M:
            break
        impact_time = flight_time
    return min(impact_time, end) if last_time - impact_time >= _MIN_REST_DURATION_S else end


def simplify_track(points: Sequence[TrackPoint]) -> list[TrackPoint]:
    """Keep at most `MAX_POINT_COUNT` points, including the first and the last. Their times must strictly increase."""
    if len(points) <= 2:
        return list(points)
    local_points = _to_local_points(points)
    kept_indexes = [0, len(points) - 1]
    segments = [_measure_segment(local_points, 0, len(points) - 1)]
    while segments and len(kept_indexes) < MAX_POINT_COUNT and -segments[0].negated_error_m > _TOLERANCE_M:
        segment = heapq.heappop(segments)
        kept_indexes.append(segment.worst_index)
        for start, end in ((segment.first_index, segment.worst_index), (segment.worst_index, segment.last_index)):
            if end - start > 1:
                heapq.heappush(segments, _measure_segment(local_points, start, end))
    return [points[index] for index in sorted(kept_indexes)]


def _to_local_points(points: Sequence[TrackPoint]) -> list[_LocalPoint]:
    """A missing coordinate or height is copied from the previous point."""
    local_points = []
    origin = None
    east_m = north_m = up_m = 0.0
    for point in points:
        if point.lat is not None and point.lon is not None:
            origin = origin or (point.lat, point.lon)
            east_m, north_m = get_offset_m(origin, point.lat, point.lon)
        if point.height_m is not None:
            up_m = point.height_m
        local_points.append((point.at, east_m, north_m, up_m))
    return local_points


def _measure_segment(points: Sequence[_LocalPoint], first_index: int, last_index: int) -> _Segment:
    start_time, start_east, start_north, start_up = points[first_index]
    end_time, end_east, end_north, end_up = points[last_index]
    delta_east = end_east - start_east
    delta_north = end_north - start_north
    delta_up = end_up - start_up
    max_error_m = -1.0
    worst_index = first_index + 1
    for index in range(first_index + 1, last_index):
        flight_time, east, north, up = points[index]
        fraction = (flight_time - start_time) / (end_time - start_time)
        error_m = math.hypot(
            east - start_east - fraction * delta_east,
            north - start_north - fraction * delta_north,
            up - start_up - fraction * delta_up,
        )
        if error_m > max_error_m:
            max_error_m = error_m
            worst_index = index
    return _Segment(-max_error_m, worst_index, first_index, last_index)
