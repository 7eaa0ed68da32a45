"""Builds the track of a ULog from the estimator's topics, with the GPS receiver as the fallback."""

import math
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

from mavevents.logs.track import Coordinates, Sample, TimeSeries, Track, is_valid_position
from mavevents.logs.ulog.status import ARMING_STATE_ARMED, Topic

GPS_TOPICS = ("vehicle_gps_position", "sensor_gps", "vehicle_gnss", "sensor_gnss")
_BAROMETER_TOPICS = ("vehicle_air_data", "sensor_combined")
_BAROMETER_FIELD = "baro_alt_meter"
# `sensor_combined` is the topic with the highest rate, and has the barometer only in old releases.
REQUIRED_FIELDS = {"sensor_combined": _BAROMETER_FIELD}
HIGH_RATE_TOPICS = ("vehicle_local_position", "vehicle_global_position", *GPS_TOPICS, *_BAROMETER_TOPICS)
TOPICS = (*HIGH_RATE_TOPICS, "home_position")
_FIX_TYPE_3D = 3

type _Rows = Iterator[tuple[Any, ...]]


def build_track(topics: Mapping[str, Topic]) -> Track:
    local_position = topics.get("vehicle_local_position", {})
    global_position = topics.get("vehicle_global_position", {})
    gps = next((topics[name] for name in GPS_TOPICS if name in topics), {})
    barometer = next((topics[name] for name in _BAROMETER_TOPICS if name in topics), {})
    estimated_positions = _to_positions(_iter_rows(global_position, "lat", "lon", "alt", valid_field="lat_lon_valid"))
    gps_positions = _read_gps_positions(gps)
    velocities = _iter_rows(local_position, "vx", "vy", valid_field="v_xy_valid")
    return Track(
        positions=[TimeSeries(estimated_positions), TimeSeries(gps_positions)],
        heights=_build_height_series(topics, estimated_positions, gps_positions),
        sink_rates=[
            TimeSeries(_iter_rows(local_position, "vz", valid_field="v_z_valid")),
            TimeSeries(_iter_gps_rows(gps, "vel_d_m_s")),
        ],
        ground_speeds=[
            TimeSeries((int(time_us), math.hypot(north, east)) for time_us, north, east in velocities),
            TimeSeries(_iter_gps_rows(gps, "vel_m_s")),
        ],
        barometer_altitudes=TimeSeries(_iter_rows(barometer, _BAROMETER_FIELD)),
        gps_altitudes=TimeSeries((time_us, altitude) for time_us, (_, _, altitude) in gps_positions),
        is_last_height_from_gps=True,
    )


def _iter_rows(topic: Topic, *fields: str, valid_field: str = "", min_valid: int = 1) -> _Rows:
    """Yield the timestamp and `fields` of each row in which `valid_field` is absent or at least `min_valid`."""
    if not topic.keys() >= set(fields):
        return
    selection = topic[valid_field] >= min_valid if valid_field in topic else slice(None)
    columns = [topic[field][selection].tolist() for field in ("timestamp", *fields)]
    yield from zip(*columns, strict=True)


def _iter_gps_rows(gps: Topic, *fields: str) -> _Rows:
    return _iter_rows(gps, *fields, valid_field="fix_type", min_valid=_FIX_TYPE_3D)


def _read_gps_positions(gps: Topic) -> list[Sample[Coordinates]]:
    if positions := _to_positions(_iter_gps_rows(gps, "latitude_deg", "longitude_deg", "altitude_msl_m")):
        return positions
    # Before v1.15 the fields are scaled integers.
    return _to_positions(_iter_gps_rows(gps, "lat", "lon", "alt"), units_per_degree=1e7, units_per_metre=1e3)


def _to_positions(rows: _Rows, units_per_degree: float = 1, units_per_metre: float = 1) -> list[Sample[Coordinates]]:
    samples = []
    for time_us, latitude, longitude, altitude in rows:
        coordinates = (latitude / units_per_degree, longitude / units_per_degree, altitude / units_per_metre)
        if is_valid_position(coordinates):
            samples.append((int(time_us), coordinates))
    return samples


def _build_height_series(
    topics: Mapping[str, Topic], *position_sources: list[Sample[Coordinates]]
) -> list[TimeSeries[float]]:
    """Return the height above home by the local position, followed by that of each of `position_sources`."""
    home = topics.get("home_position", {})
    arming_times_us = _find_arming_times(topics.get("vehicle_status", {}))
    # The local z axis points down.
    local_rows = _iter_rows(topics.get("vehicle_local_position", {}), "z", valid_field="z_valid")
    local_altitudes = [(int(time_us), -z) for time_us, z in local_rows]
    local_homes = TimeSeries((int(time_us), -z) for time_us, z in _iter_rows(home, "z", valid_field="valid_lpos"))
    series = [_subtract_home(local_altitudes, local_homes, arming_times_us)]
    home_rows = _iter_rows(home, "alt", valid_field="valid_alt")
    global_homes = TimeSeries((int(time_us), altitude) for time_us, altitude in home_rows)
    for positions in position_sources:
        altitudes = [(time_us, altitude) for time_us, (_, _, altitude) in positions]
        series.append(_subtract_home(altitudes, global_homes, arming_times_us))
    return series


def _find_arming_times(vehicle_status: Topic) -> list[int]:
    return [
        int(time_us)
        for (_, previous_state), (time_us, state) in pairwise(_iter_rows(vehicle_status, "arming_state"))
        if state == ARMING_STATE_ARMED and previous_state != ARMING_STATE_ARMED
    ]


def _subtract_home(
    altitudes: list[Sample[float]], home_altitudes: TimeSeries[float], arming_times_us: list[int]
) -> TimeSeries[float]:
    """Convert altitudes to heights above home. The first home also applies to the samples before it."""
    if altitudes and not home_altitudes.times_us:
        home_altitudes = _infer_home_altitudes(altitudes, arming_times_us)
    heights = []
    for time_us, altitude in altitudes:
        if home := home_altitudes.find_latest(max(time_us, home_altitudes.times_us[0])):
            heights.append((time_us, altitude - home[1]))
    return TimeSeries(heights)


def _infer_home_altitudes(altitudes: list[Sample[float]], arming_times_us: list[int]) -> TimeSeries[float]:
    """Without a logged home, use the altitude at each arming, and the initial altitude before the first arming."""
    altitude_series = TimeSeries(altitudes)
    homes = [altitudes[0]]
    for time_us in arming_times_us:
        if sample := altitude_series.find_latest(time_us):
            homes.append((time_us, sample[1]))
    return TimeSeries(homes)
