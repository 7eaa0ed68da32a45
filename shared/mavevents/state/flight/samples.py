"""One measurement of a vehicle's height and speed."""

from dataclasses import dataclass

from mavevents.models.flight import Evidence
from mavevents.models.status import AIRBORNE_HEIGHT_M, VehicleStatus
from mavevents.state.durations import LOG_CORRELATION_WINDOW_S

FALL_SINK_RATE_M_S = 3.0  # reached after a free fall of half a metre
STOPPED_SINK_RATE_M_S = 0.25  # slower than the last metres of any landing
ROLLING_SPEED_M_S = 2.0
GLIDE_SPEED_M_S = 8.0
_STILL_SINK_RATE_M_S = 1.0
_GROUND_HEIGHT_M = 1.5  # the most that a barometer shows after a landing at home
_MAX_SOURCE_DIFFERENCE_M = 5.0  # barometer, GPS and estimator agree to within this unless one has failed


@dataclass(frozen=True, slots=True)
class MotionSample:
    time: float  # on the state machine's clock
    height_m: float  # above home
    sink_rate_m_s: float
    ground_speed_m_s: float
    altitude_m: float | None  # above sea level. Unlike `height_m`, it does not jump when the firmware moves its home.
    is_disputed: bool = False  # the other sensors contradict the estimator, so `height_m` is theirs

    @property
    def is_at_home_height(self) -> bool:
        return -AIRBORNE_HEIGHT_M <= self.height_m <= _GROUND_HEIGHT_M

    @property
    def is_still(self) -> bool:
        """Whether it neither sinks nor travels. A plane may roll at the height of its home."""
        is_stationary = self.ground_speed_m_s < ROLLING_SPEED_M_S
        return abs(self.sink_rate_m_s) < _STILL_SINK_RATE_M_S and (is_stationary or self.is_at_home_height)

    @property
    def is_resting_at_home(self) -> bool:
        return self.is_at_home_height and self.is_still and self.ground_speed_m_s < ROLLING_SPEED_M_S

    @property
    def is_aloft(self) -> bool:
        """Whether the height or the speed confirms a vehicle's own report that it is in the air."""
        return abs(self.height_m) > AIRBORNE_HEIGHT_M or self.ground_speed_m_s >= GLIDE_SPEED_M_S

    def to_evidence(self) -> Evidence:
        return {
            "height_m": round(self.height_m, 1),
            "sink_rate_m_s": round(self.sink_rate_m_s, 1),
            "ground_speed_m_s": round(self.ground_speed_m_s, 1),
        }


def weigh_heights(estimate_m: float, other_heights_m: tuple[float, ...]) -> float:
    """Return the estimator's height, or the nearest other one if all contradict it and are closer to home.

    An estimator can drift by tens of metres. One source alone must not show a vehicle in the air.
    """
    if not other_heights_m:
        return estimate_m
    nearest_m = min(other_heights_m, key=lambda height_m: abs(height_m - estimate_m))
    is_contradicted = abs(nearest_m - estimate_m) > _MAX_SOURCE_DIFFERENCE_M
    is_farthest_from_home = all(abs(height_m) < abs(estimate_m) for height_m in other_heights_m)
    return nearest_m if is_contradicted and is_farthest_from_home else estimate_m


def build_sample(status: VehicleStatus, status_time: float) -> MotionSample | None:
    """Return the sample in `status`, or None if it has no height. `status_time` is on the state machine's clock."""
    if status.height is None:
        return None
    age = 0.0 if status.measured_at is None else status.steady - status.measured_at
    height_m = weigh_heights(status.height, status.other_heights)
    is_disputed = height_m != status.height
    position = status.position
    altitude_m = None
    if position and not is_disputed and abs(status.timestamp - age - position.timestamp) < LOG_CORRELATION_WINDOW_S:
        altitude_m = position.alt_m
    time = round(status_time - age, 3)
    return MotionSample(time, height_m, status.sink_rate or 0.0, status.ground_speed or 0.0, altitude_m, is_disputed)
