import pytest

from mavevents.models.flight import Position
from mavevents.presentation.formatting import (
    format_duration,
    format_elapsed_time,
    format_height,
    format_loss_notice,
    format_position,
    to_utc_datetime,
)
from support.flights import make_loss_notice


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [(-3, "0 s"), (59.4, "59 s"), (59.6, "1 min 0 s"), (3725, "1 h 2 min"), (50 * 3600, "2 d 2 h")],
)
def test_duration_has_its_two_largest_units(seconds, expected):
    assert format_duration(seconds) == expected


@pytest.mark.parametrize(("seconds", "expected"), [(5.9, "0:05"), (65, "1:05"), (3725, "1:02:05")])
def test_elapsed_time_has_hours_only_when_needed(seconds, expected):
    assert format_elapsed_time(seconds) == expected


@pytest.mark.parametrize(
    ("height_m", "expected"), [(30.2, "30 m above home"), (-0.4, "0 m above home"), (-25, "25 m below home")]
)
def test_height_is_unsigned_with_a_direction(height_m, expected):
    assert format_height(height_m) == expected


@pytest.mark.parametrize(
    ("height_m", "expected"), [(None, "47.400290,-8.500000"), (-25, "47.400290,-8.500000, 25 m below home")]
)
def test_position_includes_the_height_only_if_known(height_m, expected):
    assert format_position(Position(lat=47.40029, lon=-8.5, height_m=height_m, timestamp=0)) == expected


@pytest.mark.parametrize("timestamp", [0, 86_400, 1e300, float("nan")])
def test_implausible_unix_time_has_no_date(timestamp):
    assert to_utc_datetime(timestamp) is None


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"first_sequence": 7}, "3 events lost from number 7: they were not sent again in time"),
        ({"kind": "texts", "reason": "overflow"}, "3 texts lost: a buffer was full"),
        ({"count": 1, "reason": "newer_reason"}, "1 event lost from number 0: newer_reason"),
    ],
)
def test_loss_notice_has_its_count_and_its_reason(fields, expected):
    assert format_loss_notice(make_loss_notice(0, count=3).model_copy(update=fields)) == expected
