"""Downsampling of the messages with a boot time."""

from mavevents.mavlink import messages
from mavevents.vehicles.vehicle import CLOCK_MESSAGES
from mavevents_workers.bridge.links.clock_sampler import ClockSampler
from support.samples import make_frame


def make_attitude(time_ms):
    return make_frame(messages.encode_message("attitude", time_ms, *[1] * 6))


def make_position(time_ms, system=1):
    return make_frame(messages.encode_message("global_position_int", time_ms, *[1] * 8), system)


def get_times(frames):
    return [messages.decode_frame(frame).time_boot_ms for frame in frames]


def test_reading_is_dropped_only_if_it_closely_follows_the_previous_sample():
    frames = [make_attitude(time_ms) for time_ms in (1000, 1010, 1110, 1200, 1210, 5, 1220, 1230, 0, 0)]
    assert get_times(ClockSampler(CLOCK_MESSAGES).filter_frames(frames)) == [1000, 1200, 5, 1220, 0, 0]


def test_newest_position_of_each_sender_always_passes():
    sampler = ClockSampler(CLOCK_MESSAGES)
    frames = [make_position(time_ms, system) for system in (1, 2) for time_ms in (1000, 1020, 1040)]
    assert get_times(sampler.filter_frames(frames)) == [1000, 1040] * 2
    assert get_times(sampler.filter_frames([make_position(1060)])) == [1060]
