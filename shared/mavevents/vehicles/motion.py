"""Tracks a vehicle's position and velocity, and decides when a change requires a new status.

Positions arrive many times a second, and each status is a stream entry. So a position alone triggers a status only:
- when it is the first, the height has crossed `AIRBORNE_HEIGHT_M`, or the sink rate has changed significantly;
- during a fast descent, and for a few seconds after that or a reported touchdown, when the positions distinguish a
  landing from a fall.

Three firmware quirks are corrected here:
- Without a valid home, PX4 reports its altitude above sea level as the height. The height is then measured from the
  altitude at which the vehicle was last disarmed, and is unknown if it was never seen disarmed.
- Without a home, a Rover measures its height from an origin near sea level. The height is then derived as for PX4.
- Older INAV versions invert the sign of `vz`. For a generic autopilot, the sign is taken from the change in height.
"""

import math
import struct

from mavevents.autopilots import get_autopilot
from mavevents.mavlink.messages import GENERIC_AUTOPILOT, is_valid_coordinate
from mavevents.models.base import construct_unvalidated
from mavevents.models.flight import Position
from mavevents.models.status import AIRBORNE_HEIGHT_M

_GLOBAL_POSITION_LAYOUT = struct.Struct("<4x4i3h")  # lat, lon, alt, relative_alt, vx, vy, vz
_LOCAL_POSITION_LAYOUT = struct.Struct("<12x4f")  # z, vx, vy, vz
# Measurement noise stays below these two thresholds.
_MIN_SINK_RATE_CHANGE_M_S = 2.0
_MIN_HEIGHT_CHANGE_M = 1.0
_MIN_SAMPLE_PERIOD_S = 0.1  # a fall takes longer than this to become measurable
_FAST_SAMPLING_SINK_RATE_M_S = 3.0  # the estimate can be as low as 4 m/s at an impact
_FAST_SAMPLING_DURATION_S = 4.0
_FAST_SAMPLING_PERIOD_S = 0.24
_MAX_SEA_LEVEL_ORIGIN_MM = 1000
_MAX_SURFACE_HEIGHT_MM = 50_000  # above an origin at sea level; a lower height is plausible at a coast
_GLOBAL_POSITION_TIMEOUT_S = 1.5  # after this, the local position is used


class MotionTracker:
    """`revision` is incremented whenever a new status is due."""

    def __init__(self) -> None:
        self.revision = 0
        self.autopilot_id: int | None = None  # MAV_AUTOPILOT
        self.can_fly = True
        self.height: float | None = None
        self.sink_rate: float | None = None
        self.ground_speed: float | None = None
        self.measured_at = -math.inf
        self._last_global_position_at = -math.inf
        self._fast_sampling_until = -math.inf
        self._last_emitted: tuple[float, float] | None = None  # height and sink rate
        self._last_emitted_at = -math.inf
        self._last_fix: tuple[float, int, int, int, float | None] | None = None  # time, lat, lon, altitude, height
        self._home_altitude_mm: int | None = None
        self._home_z: float | None = None

    def get_position(self, unix_offset: float) -> Position | None:
        """Return the last known position, which is kept across outages and reboots."""
        if self._last_fix is None:
            return None
        received_at, lat, lon, altitude_mm, height = self._last_fix
        fields = {
            "lat": lat / 1e7,
            "lon": lon / 1e7,
            "alt_m": altitude_mm / 1e3,
            "height_m": height,
            "timestamp": round(float(received_at + unix_offset), 3),
        }
        return construct_unvalidated(Position, fields)

    def clear_measurements(self) -> None:
        if self._last_emitted is not None:
            self.revision += 1
        self._last_emitted = None
        self.height = None
        self.sink_rate = None
        self.ground_speed = None

    def start_fast_sampling(self, now: float) -> None:
        self._fast_sampling_until = now + _FAST_SAMPLING_DURATION_S

    def emit_pending_sample(self, now: float) -> None:
        """Make a status due if the last one has an outdated sample."""
        if self.sink_rate is not None and self.measured_at > self._last_emitted_at + _FAST_SAMPLING_PERIOD_S:
            self._emit_sample(self.height or 0.0, self.sink_rate, now)

    def on_global_position(self, payload: bytes, now: float, *, is_armed: bool) -> bool:
        """Process GLOBAL_POSITION_INT, and return whether a status is due."""
        payload = payload.ljust(_GLOBAL_POSITION_LAYOUT.size, b"\0")
        lat, lon, altitude_mm, height_mm, north, east, down = _GLOBAL_POSITION_LAYOUT.unpack_from(payload)
        self._last_global_position_at = now
        self._home_z = None
        height: float | None = height_mm / 1e3
        sink_rate = down / 100
        lacks_home = self._lacks_home(altitude_mm, height_mm)
        if lacks_home:
            height = self._measure_height_without_home(altitude_mm, now, is_armed=is_armed)
        elif self.autopilot_id == GENERIC_AUTOPILOT:
            sink_rate = self._correct_sink_rate_sign(sink_rate, height_mm / 1e3)
        if is_valid_coordinate(lat, lon):
            if self._last_fix is None:
                self._last_emitted = None
            self._last_fix = (now, lat, lon, altitude_mm, height)
            if height_mm != altitude_mm and not lacks_home:
                self._home_altitude_mm = altitude_mm - height_mm
        return self._add_sample(height, sink_rate, math.hypot(north, east) / 100, now)

    def on_high_latency_position(self, lat: int, lon: int, altitude_m: int, now: float) -> None:
        """Process the position in HIGH_LATENCY2. That message is rare, so every movement makes a status due."""
        if not is_valid_coordinate(lat, lon):
            return
        altitude_mm = altitude_m * 1000
        if self._last_fix is None or self._last_fix[1:4] != (lat, lon, altitude_mm):
            self.revision += 1
        self._last_fix = (now, lat, lon, altitude_mm, self._get_height_above_home(altitude_mm))

    def on_local_position(self, payload: bytes, now: float, *, is_armed: bool) -> bool:
        """Process LOCAL_POSITION_NED if there is no global position, as indoors. Return whether a status is due."""
        if now < self._last_global_position_at + _GLOBAL_POSITION_TIMEOUT_S:
            return False
        if now < self.measured_at + _MIN_SAMPLE_PERIOD_S:
            return False
        z, north, east, down = _LOCAL_POSITION_LAYOUT.unpack_from(payload.ljust(_LOCAL_POSITION_LAYOUT.size, b"\0"))
        if not math.isfinite(z + north + east + down):
            return False
        if self._home_z is None or (not is_armed and now > self._fast_sampling_until):
            self._home_z = z + (self.height or 0) if is_armed else z
        return self._add_sample(round(self._home_z - z, 3), round(down, 2), math.hypot(north, east), now)

    def _lacks_home(self, altitude_mm: int, height_mm: int) -> bool:
        if get_autopilot(self.autopilot_id).reports_altitude_without_home:
            return height_mm == altitude_mm
        has_sea_level_origin = abs(altitude_mm - height_mm) < _MAX_SEA_LEVEL_ORIGIN_MM
        return not self.can_fly and has_sea_level_origin and height_mm > _MAX_SURFACE_HEIGHT_MM

    def _get_height_above_home(self, altitude_mm: int) -> float | None:
        return None if self._home_altitude_mm is None else (altitude_mm - self._home_altitude_mm) / 1e3

    def _measure_height_without_home(self, altitude_mm: int, now: float, *, is_armed: bool) -> float | None:
        may_be_falling = now <= self._fast_sampling_until
        if not is_armed and not may_be_falling:
            self._home_altitude_mm = altitude_mm
        return self._get_height_above_home(altitude_mm)

    def _correct_sink_rate_sign(self, sink_rate: float, height: float) -> float:
        if self.height is None or self.sink_rate is None:
            return 0.0  # the direction is unknown until the second sample
        descent = self.height - height
        direction = descent or self.sink_rate
        return math.copysign(sink_rate, direction) if direction else 0.0

    def _add_sample(self, height: float | None, sink_rate: float, ground_speed: float, now: float) -> bool:
        self.height = height
        self.sink_rate = sink_rate
        self.ground_speed = ground_speed
        self.measured_at = now
        height = height or 0.0
        if sink_rate >= _FAST_SAMPLING_SINK_RATE_M_S:
            self.start_fast_sampling(now)
        if self._last_emitted is not None:
            if now < self._last_emitted_at + _MIN_SAMPLE_PERIOD_S:
                return False
            last_height, last_sink_rate = self._last_emitted
            has_sink_rate_changed = abs(sink_rate - last_sink_rate) >= _MIN_SINK_RATE_CHANGE_M_S
            has_crossed_threshold = (height > AIRBORNE_HEIGHT_M) != (last_height > AIRBORNE_HEIGHT_M)
            has_height_changed = has_crossed_threshold and abs(height - last_height) >= _MIN_HEIGHT_CHANGE_M
            is_fast_sample_due = self._last_emitted_at + _FAST_SAMPLING_PERIOD_S <= now <= self._fast_sampling_until
            if not (has_sink_rate_changed or has_height_changed or is_fast_sample_due):
                return False
        self._emit_sample(height, sink_rate, now)
        return True

    def _emit_sample(self, height: float, sink_rate: float, now: float) -> None:
        self._last_emitted = (height, sink_rate)
        self._last_emitted_at = now
        self.revision += 1
