"""Payloads of the telemetry relay. Field names match those that existing subscribers expect."""

from pydantic import Field

from mavevents.models.base import Payload


class Telemetry(Payload):
    """Fields that all telemetry payloads share."""

    drone_id: str
    timestamp: float


class DroneHeartbeat(Telemetry):
    """From HEARTBEAT."""

    base_mode: int
    custom_mode: int
    system_status: int


class Pose(Telemetry):
    """From GLOBAL_POSITION_INT."""

    lat: float = Field(description="Degrees.")
    lon: float = Field(description="Degrees.")
    alt_m: float = Field(description="Metres above sea level.")


class Attitude(Telemetry):
    """From ATTITUDE."""

    yaw: float | None = Field(description="Radians.")


class ExtendedState(Telemetry):
    """From EXTENDED_SYS_STATE."""

    landed_state: int


class ObstacleDistance(Telemetry):
    """From OBSTACLE_DISTANCE."""

    time_usec: int
    distances: tuple[int, ...] = Field(description="Centimetres; 65535 is unknown.")
    angle_offset: float | None = Field(description="Degrees.")
    increment: float | None = Field(description="Degrees; the message's `increment_f` where that is set.")


class SystemTime(Telemetry):
    """From SYSTEM_TIME."""

    time_boot_us: int


class Sensors(Telemetry):
    """Attitude, IMU and pressure readings. A field is null if the vehicle does not send it."""

    roll: float | None = Field(None, description="Degrees.")
    pitch: float | None = Field(None, description="Degrees.")
    yaw: float | None = Field(None, description="Degrees.")
    gyroRoll: float | None = Field(None, description="rad/s.")
    gyroPitch: float | None = Field(None, description="rad/s.")
    gyroYaw: float | None = Field(None, description="rad/s.")
    accelX: float | None = Field(None, description="g.")
    accelY: float | None = Field(None, description="g.")
    accelZ: float | None = Field(None, description="g.")
    compassX: float | None = Field(None, description="µT.")
    compassY: float | None = Field(None, description="µT.")
    compassZ: float | None = Field(None, description="µT.")
    pressure: float | None = Field(None, description="mbar.")
    temperature: float | None = Field(None, description="°C.")
    humidity: float | None = Field(None, description="Percent.")
