"""The movement of a simulated vehicle: a straight line at constant speed, or a free fall."""

import math
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Packet

TAKEOFF_HEIGHT_M = 7.5
_CRUISE_SPEED_M_S = 8.0
_CLIMB_RATE_M_S = 2.5
_SINK_RATE_M_S = 1.5
_TERMINAL_VELOCITY_M_S = 30.0
_GRAVITY_M_S2 = 9.81
_METRES_PER_DEGREE = 111_320.0
_AIRFIELD_LAT = 47.3977
_AIRFIELD_LON = 8.5456
_AIRFIELD_ALTITUDE_M = 488.0
_HOME_SPACING_M = 10.0  # between vehicles with consecutive system ids
_UNKNOWN_HEADING = 0xFFFF


class Location(NamedTuple):
    lat: float
    lon: float
    height: float  # metres above home

    @property
    def altitude_mm(self) -> int:
        """The altitude above sea level."""
        return round((_AIRFIELD_ALTITUDE_M + self.height) * 1000)

    def with_height(self, height: float) -> Location:
        return self._replace(height=height)

    def offset_by(self, north: float = 0, east: float = 0, up: float = 0) -> Location:
        """Return this location moved by the given distances in metres."""
        lat = self.lat + north / _METRES_PER_DEGREE
        lon = self.lon + east / self._metres_per_degree_east
        return Location(lat, lon, self.height + up)

    def get_offset_to(self, other: Location) -> tuple[float, float, float]:
        """Return the distances north, east and up to `other`, in metres."""
        north = (other.lat - self.lat) * _METRES_PER_DEGREE
        east = (other.lon - self.lon) * self._metres_per_degree_east
        return north, east, other.height - self.height

    @property
    def _metres_per_degree_east(self) -> float:
        return _METRES_PER_DEGREE * math.cos(math.radians(self.lat))


class Motion:
    """Moves `location` towards `target`."""

    def __init__(self, system: int) -> None:
        self.home = Location(_AIRFIELD_LAT, _AIRFIELD_LON, 0.0).offset_by(east=_HOME_SPACING_M * (system - 1))
        self.location = self.home
        self.target = self.home
        self._fall_speed: float | None = None  # None unless falling

    @property
    def is_moving(self) -> bool:
        return self.location != self.target

    @property
    def remaining_time_s(self) -> float:
        """The time needed to reach `target`. For a fall, this is an upper bound."""
        if self._fall_speed is not None:
            height = self.location.height
            return math.sqrt(2 * height / _GRAVITY_M_S2) + height / _TERMINAL_VELOCITY_M_S
        north, east, up = self.location.get_offset_to(self.target)
        return max(math.hypot(north, east) / _CRUISE_SPEED_M_S, up / _CLIMB_RATE_M_S, -up / _SINK_RATE_M_S)

    def jump_to(self, location: Location) -> None:
        self.location = location
        self.set_target(location)

    def set_target(self, target: Location) -> None:
        self.target = target
        self._fall_speed = None

    def start_fall(self) -> None:
        self.target = self.location.with_height(0.0)
        if self._fall_speed is None:
            self._fall_speed = 0.0

    def advance_time(self, seconds: float) -> None:
        if not self.is_moving:
            return
        if self._fall_speed is not None:
            self._fall_speed = min(self._fall_speed + _GRAVITY_M_S2 * seconds, _TERMINAL_VELOCITY_M_S)
            self.location = self.location.with_height(max(0.0, self.location.height - self._fall_speed * seconds))
        elif seconds >= self.remaining_time_s:
            self.location = self.target
        else:
            self.location = self.location.offset_by(*(speed * seconds for speed in self._get_velocity()))

    def build_position_packet(self, uptime: float, *, has_fix: bool) -> Packet:
        """Return GLOBAL_POSITION_INT. Without a fix, its latitude and longitude are 0."""
        lat, lon, height = self.location
        north, east, up = self._get_velocity()
        return messages.encode_message(
            "global_position_int",
            time_boot_ms=int(uptime * 1000) & 0xFFFFFFFF,
            lat=round(lat * 1e7) if has_fix else 0,
            lon=round(lon * 1e7) if has_fix else 0,
            alt=self.location.altitude_mm,
            relative_alt=round(height * 1000),
            vx=round(north * 100),
            vy=round(east * 100),
            vz=round(-up * 100),
            hdg=_UNKNOWN_HEADING,
        )

    def build_home_packet(self) -> Packet:
        coordinates = (round(self.home.lat * 1e7), round(self.home.lon * 1e7), self.home.altitude_mm)
        return messages.encode_message("home_position", *coordinates, 0, 0, 0, (1, 0, 0, 0), 0, 0, 0)

    def _get_velocity(self) -> tuple[float, ...]:
        """Return the speeds north, east and up, in metres per second."""
        if not self.is_moving:
            return 0.0, 0.0, 0.0
        if self._fall_speed is not None:
            return 0.0, 0.0, -self._fall_speed
        return tuple(distance / self.remaining_time_s for distance in self.location.get_offset_to(self.target))
