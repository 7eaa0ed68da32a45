"""Durations and levels in flags and environment variables."""

import math

import pytest

from mavevents_workers.runtime.values import normalize_level, parse_duration


@pytest.mark.parametrize(
    ("value", "expected_s"),
    [
        (2.5, 2.5),
        ("90", 90),
        ("1e3", 1000),
        ("inf", math.inf),
        ("500ms", 0.5),
        ("1.5s", 1.5),
        ("10m", 600),
        ("10 min", 600),
        ("1H30M", 5400),
        ("2d", 172_800),
    ],
)
def test_duration_is_converted_to_seconds(value, expected_s):
    assert parse_duration(value) == expected_s


@pytest.mark.parametrize("value", ["", "nan", "-1", "-5m", "m", "1h30", "10 months"])
def test_invalid_duration_is_refused(value):
    with pytest.raises(ValueError, match="expected a non-negative number of seconds"):
        parse_duration(value)


@pytest.mark.parametrize(("level", "expected"), [("WARN", "warning"), ("err", "error"), ("Notice", "notice")])
def test_level_is_expanded_and_lower_cased(level, expected):
    assert normalize_level(level) == expected
