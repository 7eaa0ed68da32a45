"""Counting received and lost frames from their sequence numbers."""

import random

import pytest

from mavevents.mavlink.frame_counter import FrameCounter

# Each function returns the delay of each copy of a frame, in seconds.
DELAY_MODELS = {
    "in order": lambda rng: [0],
    "reordered": lambda rng: [0.3 * rng.random()],
    "5% late": lambda rng: [2 if rng.random() < 0.05 else 0],
    "duplicated": lambda rng: [0, 1.5],
}


def count_each_second(arrivals):
    """Return (received, lost) for each second. `arrivals` are sorted (time, unwrapped sequence number) pairs."""
    counter = FrameCounter(arrivals[0][1])
    counts = []
    for arrival_time, sequence in arrivals:
        while arrival_time >= len(counts) + 1:
            counts.append(counter.collect_counts())
        counter.count_frame(sequence % 256)
    return counts


def sum_lost(counts):
    return sum(lost for _, lost in counts)


@pytest.mark.parametrize("delay_model", DELAY_MODELS)
@pytest.mark.parametrize("loss", [0, 0.3, 0.6])
@pytest.mark.parametrize("rate", [12, 60])
def test_only_frames_that_never_arrive_count_as_lost(delay_model, loss, rate):
    rng = random.Random(1)
    delivered = [sequence for sequence in range(120 * rate) if rng.random() >= loss]
    arrivals = [
        (sequence / rate + delay, sequence) for sequence in delivered for delay in DELAY_MODELS[delay_model](rng)
    ]
    counts = count_each_second(sorted(arrivals))
    received_count = sum(received for received, _ in counts)
    assert all(received >= 0 and lost >= 0 for received, lost in counts)
    assert received_count == pytest.approx(len(delivered), rel=0.03)
    assert sum_lost(counts) / (received_count + sum_lost(counts)) == pytest.approx(loss, abs=0.03)


def test_frame_delayed_past_half_the_range_counts_as_at_most_one_loss():
    arrivals = [(sequence / 50 + (4 if sequence % 100 == 99 else 0), sequence) for sequence in range(3000)]
    assert sum_lost(count_each_second(sorted(arrivals))) <= 30


def test_long_gap_is_counted():
    arrivals = [(sequence / 50, sequence) for sequence in range(500) if not 100 <= sequence < 200]
    assert sum_lost(count_each_second(arrivals)) == 100


def test_counting_resumes_after_sequence_restart():
    counts = count_each_second([(index / 2, index % 100) for index in range(130)])
    assert counts[-12:] == [(2, 0)] * 12
    assert sum_lost(counts) == 0
