"""`detect_impact` and `weigh_heights`."""

import pytest

from mavevents.state.flight.impact import detect_impact
from mavevents.state.flight.samples import MotionSample, weigh_heights


def find_impacts(interval_s, *measurements):
    """Return `(speed, is_crash)` of each impact. A measurement is a height and a sink rate."""
    samples = [
        MotionSample(index * interval_s, height_m, sink_rate_m_s, 0, None)
        for index, (height_m, sink_rate_m_s) in enumerate(measurements)
    ]
    impacts = (detect_impact(samples[:count]) for count in range(len(samples) + 1))
    return [(impact.speed_m_s, impact.is_crash) for impact in impacts if impact]


@pytest.mark.parametrize(
    ("interval_s", "measurements", "expected"),
    [
        pytest.param(0.25, [(9, 11), (6, 12), (3, 13), (0, 0), (0, 0)], [(13, True)], id="abrupt stop"),
        pytest.param(0.25, [(6, 12), (3, 13), (0, 5), (0, 0)], [(13, True)], id="one intermediate sample"),
        pytest.param(1, [(15, 5), (8.5, 8.2), (-1.4, 3.5), (-1.3, 0)], [(8.2, True)], id="lagging estimate"),
        pytest.param(1, [(11, 6), (5, 6), (0, 0)], [(6, False)], id="hard landing"),
        pytest.param(1.6, [(7.7, 3.3), (4.2, 4.1), (-0.3, -1.5)], [(4.1, False)], id="slow fall"),
    ],
)
def test_abrupt_stop_is_one_impact(interval_s, measurements, expected):
    assert find_impacts(interval_s, *measurements) == expected


@pytest.mark.parametrize(
    "measurements",
    [
        pytest.param([(60, 9), (52, 7.6), (47, 4.5), (44, 2), (43, 0.3)], id="braking"),
        pytest.param([(15, 9), (6.6, 7.7), (1.2, 3.6), (-0.3, -0.3)], id="braking down to the ground"),
        pytest.param([(28, 4), (24, 4), (20, 0)], id="slow descent to a hover"),
        pytest.param([(4, 2), (2, 2), (0, 0)], id="fast landing"),
        pytest.param([(0.3, 8), (0.1, 9), (0, 0)], id="sink rate that no height confirms"),
    ],
)
def test_controlled_descent_is_no_impact(measurements):
    assert find_impacts(1, *measurements) == []


@pytest.mark.parametrize(
    ("estimate_m", "other_heights_m", "expected_m"),
    [
        pytest.param(17, (), 17, id="single source"),
        pytest.param(17, (0.4, -1), 0.4, id="drifted estimator"),
        pytest.param(17, (16, 1), 17, id="drifted GPS"),
        pytest.param(0.2, (12, 14), 0.2, id="others are farther from home"),
    ],
)
def test_estimate_is_replaced_only_if_all_other_heights_are_nearer_to_the_ground(
    estimate_m, other_heights_m, expected_m
):
    assert weigh_heights(estimate_m, other_heights_m) == expected_m
