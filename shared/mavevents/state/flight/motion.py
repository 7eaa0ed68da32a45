"""A bounded window of recent motion samples, and what it shows about a vehicle whose motors may have stopped.

A disarm forces the landed state to "on the ground" at any height, and a roof is high too. So only the motion around
the time of the stop distinguishes a landing from a fall.
"""

import math
from copy import replace
from dataclasses import dataclass, field

from mavevents.models.flight import Evidence
from mavevents.models.status import AIRBORNE_HEIGHT_M, VehicleStatus
from mavevents.state.changes import EventTime
from mavevents.state.durations import (
    FALL_DETECTION_TIME_S,
    HEARTBEAT_DELAY_S,
    LOG_CORRELATION_WINDOW_S,
    MAX_SLIDE_DURATION_S,
    POSITION_TIMEOUT_S,
)
from mavevents.state.flight.impact import Impact, detect_impact
from mavevents.state.flight.samples import (
    FALL_SINK_RATE_M_S,
    GLIDE_SPEED_M_S,
    ROLLING_SPEED_M_S,
    STOPPED_SINK_RATE_M_S,
    MotionSample,
    build_sample,
)

# At the bridge's 4 Hz during a fall, the window covers the longest wait for a position and the heartbeat before it.
MAX_SAMPLES = 24
_MIN_DROP_M = 2.0
_CERTAIN_FLIGHT_HEIGHT_M = 10.0  # sufficient for an emergency if no further position arrives
_FREE_FALL_GAIN_M_S = 4.0  # of the sink rate, after a fall of 0.8 m
_FREE_FALL_ACCELERATION_M_S2 = 3.0  # well below 1 g, since the start of the fall is known only to within a heartbeat
_TIME_RESOLUTION_S = 0.001


@dataclass(slots=True, kw_only=True)
class MotionWindow:
    """A `stop` argument is the time at which the motors stopped, or at which the landed state turned to the ground."""

    samples: list[MotionSample] = field(default_factory=list)  # the oldest first
    has_height_source: bool = False  # further samples can be expected
    # The last impact, until the vehicle leaves that height.
    impact: Impact | None = None
    impact_time: EventTime | None = None

    @property
    def latest(self) -> MotionSample | None:
        return self.samples[-1] if self.samples else None

    @property
    def is_aloft(self) -> bool:
        return bool(self.samples) and self.samples[-1].is_aloft

    def add_status(self, status: VehicleStatus, time: EventTime) -> None:
        sample = build_sample(status, time.monotonic)
        if sample is None or sample == self.latest:
            return
        self.has_height_source = True
        self.samples.append(sample)
        del self.samples[:-MAX_SAMPLES]
        if impact := detect_impact(self.samples):
            self.impact = impact
            self.impact_time = time
        elif self.impact:
            self._track_impact(self.impact, sample)

    def clear_impact(self) -> None:
        self.impact = None
        self.impact_time = None

    def find_crash_time(self, stop: EventTime | None) -> EventTime | None:
        """Return the time of an impact that was too fast for a landing, if the vehicle has stayed down since.

        Without a `stop`, it must rest at the height of its home: an abrupt stop elsewhere can be a hover.
        """
        if self.impact is None or self.impact_time is None or not self.impact.is_crash or not self.samples:
            return None
        down_since = self._get_resting_since()
        if self.samples[-1].time < down_since + FALL_DETECTION_TIME_S:
            down_since = stop.monotonic if stop else math.inf
        return self.impact_time if down_since < self.impact_time.monotonic + MAX_SLIDE_DURATION_S else None

    def has_fallen(self, stop: EventTime) -> bool:
        if not self.samples:
            return False
        if self.is_free_fall(stop):
            return True
        first = self._get_sample_at(stop.monotonic)
        last = self.samples[-1]
        if first.is_at_home_height:  # an impact or vibration can upset the estimate of a vehicle on the ground
            return False
        is_gliding = last.height_m > AIRBORNE_HEIGHT_M and last.ground_speed_m_s >= GLIDE_SPEED_M_S
        if last.sink_rate_m_s >= FALL_SINK_RATE_M_S or is_gliding:
            return True
        # A short fall can lie between two samples. A bad estimate drifts down too, but more slowly. A disarm can reset
        # the home and the barometer, and each reset moves one of the two heights down, so both must show the drop.
        drop_m = min(_get_drop_m(first, last), first.height_m - last.height_m)
        return drop_m >= max(_MIN_DROP_M, FALL_SINK_RATE_M_S * (last.time - stop.monotonic))

    def is_free_fall(self, stop: EventTime) -> bool:
        """Return whether the sink rate began to grow at `stop` as without thrust. That outweighs any height.

        Unless an event gives its time, the motors can have stopped up to a heartbeat earlier, and the fall can be over.
        """
        if not self.samples:
            return False
        start = stop.monotonic if stop.event_uid else stop.monotonic - HEARTBEAT_DELAY_S
        initial_m_s = max(self._get_sample_at(start).sink_rate_m_s, 0.0)
        if initial_m_s >= FALL_SINK_RATE_M_S:
            return False
        return any(
            sample.sink_rate_m_s - initial_m_s
            >= max(_FREE_FALL_GAIN_M_S, _FREE_FALL_ACCELERATION_M_S2 * (sample.time - start))
            for sample in self.samples
            if sample.time > start and not sample.is_disputed
        )

    def is_sinking_fast(self) -> bool:
        latest = self.latest
        return latest is not None and latest.sink_rate_m_s >= FALL_SINK_RATE_M_S and not latest.is_disputed

    def is_at_rest(self, stop: EventTime) -> bool:
        """Return whether a sample proves that the vehicle is on a surface."""
        last = self._find_resting_sample(stop)
        if last is None:
            return False
        stayed_at_home = last.is_at_home_height and self._get_sample_at(stop.monotonic).is_at_home_height
        is_recent = last.time > stop.monotonic - POSITION_TIMEOUT_S
        return (stayed_at_home and is_recent) or last.time >= stop.monotonic + FALL_DETECTION_TIME_S

    def is_stationary_at(self, height_m: float) -> bool:
        latest = self.latest
        if latest is None:
            return False
        return abs(latest.height_m - height_m) < _MIN_DROP_M and latest.ground_speed_m_s < ROLLING_SPEED_M_S

    def was_last_seen_high(self, stop: EventTime) -> bool:
        latest = self.latest
        if latest is None:
            return False
        return latest.height_m > _CERTAIN_FLIGHT_HEIGHT_M and latest.time < stop.monotonic + LOG_CORRELATION_WINDOW_S

    def was_last_seen_down(self, stop: EventTime, *, is_landing: bool) -> bool:
        """A landing that has stopped sinking has reached a surface, at any height."""
        last = self._find_resting_sample(stop)
        if last is None:
            return False
        return last.height_m <= AIRBORNE_HEIGHT_M or (is_landing and abs(last.sink_rate_m_s) < STOPPED_SINK_RATE_M_S)

    def to_evidence(self, stop: EventTime | None = None) -> Evidence:
        evidence = self.samples[-1].to_evidence() if self.samples else {}
        if stop and self.samples:
            evidence["height_at_stop_m"] = round(self._get_sample_at(stop.monotonic).height_m, 1)
        if self.impact:
            evidence["impact_speed_m_s"] = round(self.impact.speed_m_s, 1)
        return evidence

    def _get_sample_at(self, time: float) -> MotionSample:
        """Return the last sample up to `time`, or the oldest one. The window must not be empty."""
        earlier = (sample for sample in reversed(self.samples) if sample.time <= time + _TIME_RESOLUTION_S)
        return next(earlier, self.samples[0])

    def _find_resting_sample(self, stop: EventTime) -> MotionSample | None:
        """Return the latest sample if it is still, and nothing suggests that the vehicle fell to that height."""
        if not self.samples or self.impact:
            return None
        first = self._get_sample_at(stop.monotonic)
        last = self.samples[-1]
        if not last.is_still or first.sink_rate_m_s >= FALL_SINK_RATE_M_S:
            return None
        return last if first.is_at_home_height or _get_drop_m(first, last) < _MIN_DROP_M else None

    def _get_resting_since(self) -> float:
        since = math.inf
        for sample in reversed(self.samples):
            if not sample.is_resting_at_home:
                break
            since = sample.time
        return since

    def _track_impact(self, impact: Impact, sample: MotionSample) -> None:
        # The estimate can continue into the ground, and then rise again although the vehicle does not climb.
        is_recovering = sample.height_m > impact.height_m and abs(sample.sink_rate_m_s) < STOPPED_SINK_RATE_M_S
        if is_recovering and sample.is_at_home_height:
            self.impact = replace(impact, height_m=sample.height_m)
        elif abs(sample.height_m - impact.height_m) > AIRBORNE_HEIGHT_M:
            self.clear_impact()


def _get_drop_m(first: MotionSample, last: MotionSample) -> float:
    if first.altitude_m is None or last.altitude_m is None:
        return 0.0
    return first.altitude_m - last.altitude_m
