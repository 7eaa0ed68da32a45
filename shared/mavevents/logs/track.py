"""The position and velocity of a vehicle over time, from the records of an onboard log.

A log may have several sources for one quantity, such as the estimator and the GPS receiver. They are listed in order of
priority. At any time, the first source that has a recent value is used. All times are microseconds since boot.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from operator import itemgetter
from typing import Any

from mavevents.models.flight import Position

SAMPLE_PERIOD_US = 200_000  # a higher rate adds no information that the state machine uses
_MAX_SAMPLE_AGE_US = 2_500_000
_TIMEOUT_PERIODS = 2.5  # a source without a value for this many of its periods has stopped

type Coordinates = tuple[float, float, float]  # latitude and longitude in degrees, altitude in metres above sea level
type Sample[T] = tuple[int, T]  # time and value


class TimeSeries[T]:
    """The samples of one source, sorted by time. After `timeout_us` without a sample, the source has stopped."""

    def __init__(self, samples: Iterable[Sample[T]] = ()) -> None:
        sorted_samples = sorted(samples, key=itemgetter(0))
        self.times_us = [time_us for time_us, _ in sorted_samples]
        self._values = [value for _, value in sorted_samples]
        intervals_us = sorted(later - earlier for earlier, later in pairwise(self.times_us))
        self.timeout_us: float = _MAX_SAMPLE_AGE_US
        if intervals_us:
            median_interval_us = intervals_us[len(intervals_us) // 2]
            self.timeout_us = _TIMEOUT_PERIODS * max(median_interval_us, SAMPLE_PERIOD_US)

    def find_latest(self, time_us: int) -> Sample[T] | None:
        """Return the last sample at or before `time_us`."""
        index = bisect_right(self.times_us, time_us) - 1
        return (self.times_us[index], self._values[index]) if index >= 0 else None


@dataclass(frozen=True)
class Track:
    positions: Sequence[TimeSeries[Coordinates]] = ()
    heights: Sequence[TimeSeries[float]] = ()  # metres above home
    sink_rates: Sequence[TimeSeries[float]] = ()
    ground_speeds: Sequence[TimeSeries[float]] = ()
    # Raw sensor altitudes, with an arbitrary zero. The state machine checks `heights` against them.
    barometer_altitudes: TimeSeries[float] = field(default_factory=TimeSeries)
    gps_altitudes: TimeSeries[float] = field(default_factory=TimeSeries)
    is_last_height_from_gps: bool = False  # the last of `heights` is derived from `gps_altitudes`

    def find_next_sample(self, time_us: int) -> int | None:
        """Return the time of the first height or position sample at or after `time_us`."""
        next_us = None
        sources: tuple[TimeSeries[Any], ...] = (*self.heights, *self.positions)
        for series in sources:
            times_us = series.times_us
            index = bisect_left(times_us, time_us)
            if index < len(times_us) and (next_us is None or times_us[index] < next_us):
                next_us = times_us[index]
        return next_us

    def get_height(self, time_us: int) -> float | None:
        return _get_rounded_value(self.heights, time_us)

    def get_sink_rate(self, time_us: int) -> float | None:
        return _get_rounded_value(self.sink_rates, time_us)

    def get_other_heights(self, time_us: int, reference: Sample[float]) -> tuple[float, ...]:
        """Return the heights by those sensors that `get_height` does not use. `reference` is a known height."""
        sources = [self.barometer_altitudes]
        if not self.is_last_height_from_gps or self._has_estimated_height(time_us):
            sources.append(self.gps_altitudes)
        reference_us, reference_height = reference
        heights = []
        for series in sources:
            current = series.find_latest(time_us)
            if current is None or time_us - current[0] > series.timeout_us:
                continue
            # A log that starts at the arming has its first sample just after it.
            initial = series.find_latest(max(reference_us, series.times_us[0]))
            if initial and abs(initial[0] - reference_us) <= _MAX_SAMPLE_AGE_US:
                heights.append(round(current[1] - initial[1] + reference_height, 3))
        return tuple(filter(math.isfinite, heights))

    def _has_estimated_height(self, time_us: int) -> bool:
        return _find_recent_sample(self.heights[:-1], time_us) == _find_recent_sample(self.heights, time_us)

    def get_status_fields(self, time_us: int, unix_offset: float) -> dict[str, Any]:
        """Return the motion fields of a `VehicleStatus`."""
        height_sample = _find_recent_sample(self.heights, time_us)
        return {
            "measured_at": height_sample[0] / 1e6 if height_sample else None,
            "position": self._get_position(time_us, unix_offset),
            "height": self.get_height(time_us),
            "sink_rate": self.get_sink_rate(time_us),
            "ground_speed": _get_rounded_value(self.ground_speeds, time_us),
        }

    def _get_position(self, time_us: int, unix_offset: float) -> Position | None:
        """Return the last known position, regardless of its age."""
        sample = _find_recent_sample(self.positions, time_us)
        if sample is None:
            stale_samples = filter(None, (series.find_latest(time_us) for series in self.positions))
            sample = max(stale_samples, default=None)
        if sample is None:
            return None
        sample_us, (latitude, longitude, altitude) = sample
        return Position(
            lat=round(latitude, 7),
            lon=round(longitude, 7),
            alt_m=round(altitude, 3),
            height_m=self.get_height(sample_us),
            timestamp=round(sample_us / 1e6 + unix_offset, 3),
        )


def is_valid_position(coordinates: Coordinates) -> bool:
    """A vehicle without a position estimate logs zeros or NaN."""
    latitude, longitude, altitude = coordinates
    is_in_range = abs(latitude) <= 90 and abs(longitude) <= 180
    return is_in_range and bool(latitude or longitude) and math.isfinite(altitude)


def _find_recent_sample[T](sources: Sequence[TimeSeries[T]], time_us: int) -> Sample[T] | None:
    """Return the latest sample of the first running source or, if all have stopped, of the first that is not stale."""
    fallback = None
    for series in sources:
        sample = series.find_latest(time_us)
        if sample is None:
            continue
        age_us = time_us - sample[0]
        if age_us > _MAX_SAMPLE_AGE_US:
            continue
        if age_us <= series.timeout_us:
            return sample
        fallback = fallback or sample
    return fallback


def _get_rounded_value(sources: Sequence[TimeSeries[float]], time_us: int) -> float | None:
    sample = _find_recent_sample(sources, time_us)
    return round(sample[1], 3) if sample and math.isfinite(sample[1]) else None
