import math
from itertools import pairwise

import pytest

from mavevents.history.track import MAX_POINT_COUNT, extract_position_sample, get_offset_m, simplify_track
from mavevents.models.history import TrackPoint
from mavevents.models.status import VehicleStatus
from support.flights import EPOCH, ChangeSequence, make_position


def make_status(position):
    times = {"timestamp": EPOCH + 50, "steady": 50, "measured_at": 49}
    return VehicleStatus(drone_id="scout", boot_id="boot", height=7, position=position, **times)


def make_survey_position(time_s):
    """A back-and-forth pattern: 55 s north or south, then 5 s east."""
    leg_index, leg_time_s = divmod(time_s, 60)
    distance_m = 5 * min(leg_time_s, 55)
    north_m = distance_m if leg_index % 2 else 275 - distance_m
    east_m = 10 * leg_index + 2 * max(0, leg_time_s - 55)
    return make_position(north_m, 30, time_s, east_m)


def interpolate_track(points, flight_time):
    earlier, later = next(pair for pair in pairwise(points) if pair[1].at >= flight_time)
    fraction = (flight_time - earlier.at) / (later.at - earlier.at)
    return earlier.lat + fraction * (later.lat - earlier.lat), earlier.lon + fraction * (later.lon - earlier.lon)


def test_sample_has_the_time_of_the_measurement():
    position = make_position(0, 0, 49)
    assert extract_position_sample(make_status(position), 1050)[:3] == (1049, position, 7)


def test_sample_omits_a_stale_position():
    assert extract_position_sample(make_status(make_position(0, 0, 20)), 1050)[:3] == (1049, None, 7)


def test_one_hour_survey_is_simplified_to_within_one_meter():
    history = ChangeSequence().add_takeoff(10).apply_to_history()
    positions = {time_s: make_survey_position(time_s) for time_s in range(20, 3620)}
    for time_s, position in positions.items():
        history.on_position("scout", time_s, position, None)
    (record,) = history.build_records({})
    assert len(record.track) < 130
    for time_s, position in positions.items():
        offset_m = get_offset_m((position.lat, position.lon), *interpolate_track(record.track, time_s - 10))
        assert math.hypot(*offset_m) < 1


def test_zigzag_track_is_limited_and_keeps_its_ends_and_its_peak():
    points = [TrackPoint(at=index, height_m=100 if index == 777 else index % 2 * 5) for index in range(1000)]
    simplified = simplify_track(points)
    assert len(simplified) == MAX_POINT_COUNT
    assert {points[0], points[777], points[-1]} <= set(simplified)


def test_offset_is_correct_across_the_antimeridian():
    assert get_offset_m((0, 179.9995), 0, -179.9995) == pytest.approx((111.2, 0), abs=0.1)
