"""Detects an impact: a descent that stops more abruptly than a vehicle can brake. Firmware often misses one."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from mavevents.models.status import AIRBORNE_HEIGHT_M, DIVE_SINK_RATE_M_S
from mavevents.state.durations import MAX_IMPACT_DURATION_S
from mavevents.state.flight.samples import FALL_SINK_RATE_M_S, MotionSample

_CRASH_SINK_RATE_M_S = 7.0  # no airframe survives a landing at this speed
_HARD_SINK_RATE_M_S = 3.5  # no controlled descent continues at this speed down to the ground
_RESIDUAL_FRACTION = 0.2  # of the sink rate, which the estimate can still show just after an impact
_UNBRAKED_FRACTION = 0.8  # of the peak sink rate
_MIN_DESCENT_M_S = _HARD_SINK_RATE_M_S * _RESIDUAL_FRACTION
_MAX_BRAKING_SAMPLES = 1  # an impact can show in one intermediate sample; two show a vehicle that brakes


@dataclass(frozen=True, slots=True)
class Impact:
    speed_m_s: float
    height_m: float  # at which the descent stopped
    is_crash: bool  # too fast for any landing


class _Reading(NamedTuple):
    time: float
    speed_m_s: float
    start_height_m: float  # the height before this reading


def detect_impact(samples: Sequence[MotionSample]) -> Impact | None:
    """Return the impact that the last of `samples` shows, if any.

    The heights are those that `weigh_heights` has chosen. A sink rate that they do not confirm with a real descent
    comes from a failed estimator, and is no impact.
    """
    if len(samples) < 2 or samples[-2].sink_rate_m_s < _MIN_DESCENT_M_S:
        return None
    stop = samples[-1]
    descent = _find_descent(samples[:-1])
    peak_m_s = max(reading.speed_m_s for reading in descent)
    has_stopped = _correct_sink_rate(samples[-2], stop) < peak_m_s * _RESIDUAL_FRACTION
    drop_m = max(reading.start_height_m for reading in descent) - stop.height_m
    if not has_stopped or drop_m < AIRBORNE_HEIGHT_M:
        return None
    if _is_crash(descent, stop):
        return Impact(peak_m_s, stop.height_m, is_crash=True)
    speed_m_s = _find_hard_landing_speed(descent, stop)
    return None if speed_m_s is None else Impact(speed_m_s, stop.height_m, is_crash=False)


def _find_descent(samples: Sequence[MotionSample]) -> list[_Reading]:
    """Return the final readings since the vehicle last stopped, or only the last reading if that one is a stop."""
    descent: list[_Reading] = []
    peak_m_s = 0.0
    for previous, sample in pairwise([samples[0], *samples]):
        speed_m_s = _correct_sink_rate(previous, sample)
        if speed_m_s < max(_MIN_DESCENT_M_S, peak_m_s * _RESIDUAL_FRACTION):
            descent.clear()
            peak_m_s = 0.0
        peak_m_s = max(peak_m_s, speed_m_s)
        descent.append(_Reading(sample.time, speed_m_s, max(previous.height_m, sample.height_m)))
    return descent


def _correct_sink_rate(previous: MotionSample, sample: MotionSample) -> float:
    """The estimate lags after an impact. A vehicle that covered the distance at its previous speed did not brake."""
    is_slowing_at_ground = sample.is_at_home_height and sample.sink_rate_m_s >= FALL_SINK_RATE_M_S
    if previous.sink_rate_m_s < _CRASH_SINK_RATE_M_S or not is_slowing_at_ground:
        return sample.sink_rate_m_s
    interval = sample.time - previous.time
    kept_speed = interval > 0 and previous.height_m - sample.height_m >= previous.sink_rate_m_s * interval
    return max(sample.sink_rate_m_s, previous.sink_rate_m_s) if kept_speed else sample.sink_rate_m_s


def _is_crash(descent: list[_Reading], stop: MotionSample) -> bool:
    fast_readings = [reading for reading in descent if reading.speed_m_s >= _CRASH_SINK_RATE_M_S]
    if not fast_readings:
        return False
    # A faster vehicle needs proportionally longer to brake.
    earliest_braked_stop = max(
        reading.time + MAX_IMPACT_DURATION_S * reading.speed_m_s / _CRASH_SINK_RATE_M_S for reading in fast_readings
    )
    return (
        stop.time <= earliest_braked_stop and _count_readings_after(descent, fast_readings[-1]) <= _MAX_BRAKING_SAMPLES
    )


def _find_hard_landing_speed(descent: list[_Reading], stop: MotionSample) -> float | None:
    abrupt_readings = [reading for reading in descent if stop.time - reading.time <= MAX_IMPACT_DURATION_S]
    speed_m_s = max((reading.speed_m_s for reading in abrupt_readings), default=0.0)
    if speed_m_s >= DIVE_SINK_RATE_M_S:
        return speed_m_s
    # A vehicle can brake from a lower speed in that time, so this needs the ground and no sign of braking.
    if stop.time - descent[-1].time <= 2 * MAX_IMPACT_DURATION_S:  # one position may have been lost
        speed_m_s = max(speed_m_s, descent[-1].speed_m_s)
    peak_m_s = max(reading.speed_m_s for reading in descent)
    is_unbraked = speed_m_s >= max(_HARD_SINK_RATE_M_S, peak_m_s * _UNBRAKED_FRACTION)
    if not is_unbraked or not stop.is_at_home_height:
        return None
    last_fast_reading = [reading for reading in descent if reading.speed_m_s >= _HARD_SINK_RATE_M_S][-1]
    return speed_m_s if _count_readings_after(descent, last_fast_reading) <= _MAX_BRAKING_SAMPLES else None


def _count_readings_after(descent: list[_Reading], reference: _Reading) -> int:
    return len({reading.time for reading in descent if reading.time > reference.time})
