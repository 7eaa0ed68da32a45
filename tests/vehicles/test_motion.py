"""Position, height and sink rate, and the changes that trigger a status."""

import struct

import pytest

from mavevents.mavlink.messages import ARDUPILOT, GENERIC_AUTOPILOT, PX4
from mavevents.vehicles.motion import MotionTracker


def make_global_position(height, sink_rate=0.0, lat=47.4, home_altitude=400):
    """With `home_altitude=0`, `relative_alt` equals `alt`, as on a PX4 without a home."""
    lon = 8.5 if lat else 0
    coordinates = (round(lat * 1e7), round(lon * 1e7), round((home_altitude + height) * 1000), round(height * 1000))
    return struct.pack("<I4i3hH", 0, *coordinates, 500, 0, round(sink_rate * 100), 0)


def make_local_position(z):
    return struct.pack("<I6f", 0, 0, 0, z, 0, 0, 0)


def make_tracker(autopilot_id=PX4):
    motion = MotionTracker()
    motion.autopilot_id = autopilot_id
    return motion


def feed_positions(motion, payloads, start=0.0, is_armed=True):
    """Feed `payloads` at 10 Hz, and return how many triggered a status."""
    return sum(
        motion.on_global_position(payload, start + index / 10, is_armed=is_armed)
        for index, payload in enumerate(payloads)
    )


def test_level_flight_triggers_one_status_and_updates_the_position():
    motion = make_tracker()
    assert feed_positions(motion, [make_global_position(30, lat=47 + step / 1e4) for step in range(600)]) == 1
    position = motion.get_position(1000)
    assert (position.lat, position.height_m, position.alt_m, position.timestamp) == (47.0599, 30, 430, 1059.9)


@pytest.mark.parametrize("sink_rate", [3, 10])
def test_fast_descent_is_sampled_several_times_a_second_until_4_s_after_it(sink_rate):
    motion = make_tracker()
    feed_positions(motion, [make_global_position(90)])
    descent = [make_global_position(90 - step * sink_rate / 10, sink_rate) for step in range(50)]
    assert 15 <= feed_positions(motion, descent, start=1) <= 20
    assert 12 <= feed_positions(motion, [make_global_position(40)] * 600, start=6) <= 16


def test_height_is_known_without_a_fix():
    motion = make_tracker()
    feed_positions(motion, [make_global_position(4, lat=0)])
    assert motion.height == 4
    assert motion.get_position(0) is None


def test_local_height_is_relative_to_the_last_disarmed_position():
    motion = make_tracker()
    motion.on_local_position(make_local_position(-12), 0, is_armed=False)
    motion.on_local_position(make_local_position(-17), 1, is_armed=True)
    assert motion.height == 5


def test_px4_height_without_home_is_relative_to_the_last_disarmed_altitude():
    motion = make_tracker()
    feed_positions(motion, [make_global_position(488, home_altitude=0)], is_armed=False)
    feed_positions(motion, [make_global_position(493, home_altitude=0)], start=1)
    assert motion.height == 5
    assert motion.get_position(0).height_m == 5


def test_px4_height_without_home_is_unknown_if_first_seen_armed():
    motion = make_tracker()
    feed_positions(motion, [make_global_position(493, sink_rate=1, home_altitude=0)])
    assert motion.height is None
    assert motion.sink_rate == 1
    assert (motion.get_position(0).alt_m, motion.get_position(0).height_m) == (493, None)


def test_px4_height_without_home_keeps_its_reference_during_a_disarmed_fall():
    motion = make_tracker()
    feed_positions(motion, [make_global_position(488, home_altitude=0)], is_armed=False)
    motion.start_fast_sampling(10)
    feed_positions(motion, [make_global_position(518, 6, home_altitude=0)], start=10, is_armed=False)
    assert motion.height == 30


def test_ardupilot_height_is_valid_with_home_at_sea_level():
    motion = make_tracker(ARDUPILOT)
    feed_positions(motion, [make_global_position(20, home_altitude=0)])
    assert motion.height == 20


@pytest.mark.parametrize("reported_sink_rate", [-6, 6])
@pytest.mark.parametrize(("heights", "expected"), [((20, 21), -6), ((21, 20), 6), ((21, 20, 20), 6), ((20,), 0)])
def test_generic_autopilot_sink_rate_takes_its_sign_from_the_height(reported_sink_rate, heights, expected):
    motion = make_tracker(GENERIC_AUTOPILOT)
    feed_positions(motion, [make_global_position(height, reported_sink_rate) for height in heights])
    assert motion.sink_rate == expected


@pytest.mark.parametrize(("can_fly", "expected_height"), [(False, 0.0), (True, 399.97)], ids=["rover", "aircraft"])
def test_height_above_a_sea_level_origin_is_corrected_only_for_a_surface_vehicle(can_fly, expected_height):
    tracker = MotionTracker()
    tracker.can_fly = can_fly
    tracker.on_global_position(make_global_position(399.97, home_altitude=0.14), 1.0, is_armed=False)
    assert tracker.height == expected_height
