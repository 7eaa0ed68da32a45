"""Relays telemetry to Redis channels at a limited rate.

A frame is decoded only when it is published, so a frame that is replaced by a newer one costs almost nothing.
"""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import KEY_TTL_MS, Transaction
from mavevents.errors import ConfigurationError
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.models import telemetry
from mavevents.models.base import Payload
from mavevents_workers.bridge.storage.lease import VehicleLease
from mavevents_workers.runtime.settings import Settings

type _Fields = dict[str, Any]
type _Converter = Callable[[Any], _Fields]  # from a pymavlink message

_SCALED_IMU = 26
_RAW_IMU = 27
_SCALED_PRESSURE = 29
_ATTITUDE = 30
_HIGHRES_IMU = 105
_OBSTACLE_DISTANCE = 330
_HYGROMETER_SENSOR = 12920

_GRAVITY_M_S2 = 9.80665
_SENSOR_LIFETIME_S = 3.0
_DEFAULT_INTERVAL_S = 0.1


class _Channel(NamedTuple):
    model: type[Payload]
    convert: _Converter


def _convert_heartbeat(message: Any) -> _Fields:
    return {"base_mode": message.base_mode, "custom_mode": message.custom_mode, "system_status": message.system_status}


def _convert_position(message: Any) -> _Fields:
    return {"lat": message.lat / 1e7, "lon": message.lon / 1e7, "alt_m": message.alt / 1000}


def _convert_obstacle_distance(message: Any) -> _Fields:
    return {
        "time_usec": message.time_usec,
        "distances": message.distances,
        "angle_offset": message.angle_offset,
        "increment": message.increment_f or message.increment,
    }


def _convert_attitude(message: Any) -> _Fields:
    return {
        "roll": math.degrees(message.roll),
        "pitch": math.degrees(message.pitch),
        "yaw": math.degrees(message.yaw),
        "gyroRoll": message.rollspeed,
        "gyroPitch": message.pitchspeed,
        "gyroYaw": message.yawspeed,
    }


def _convert_imu(message: Any, accel_scale: float, gyro_scale: float, compass_scale: float) -> _Fields:
    """The scales convert to g, rad/s and µT."""
    return {
        "accelX": message.xacc * accel_scale,
        "accelY": message.yacc * accel_scale,
        "accelZ": message.zacc * accel_scale,
        "gyroRoll": message.xgyro * gyro_scale,
        "gyroPitch": message.ygyro * gyro_scale,
        "gyroYaw": message.zgyro * gyro_scale,
        "compassX": message.xmag * compass_scale,
        "compassY": message.ymag * compass_scale,
        "compassZ": message.zmag * compass_scale,
    }


def _convert_scaled_imu(message: Any) -> _Fields:
    return _convert_imu(message, accel_scale=1e-3, gyro_scale=1e-3, compass_scale=0.1)


def _convert_highres_imu(message: Any) -> _Fields:
    fields = _convert_imu(message, accel_scale=1 / _GRAVITY_M_S2, gyro_scale=1, compass_scale=100)
    return fields | {"pressure": message.abs_pressure, "temperature": message.temperature}


_CHANNELS = {
    messages.HEARTBEAT: _Channel(telemetry.DroneHeartbeat, _convert_heartbeat),
    messages.SYSTEM_TIME: _Channel(telemetry.SystemTime, lambda message: {"time_boot_us": message.time_boot_ms * 1000}),
    _ATTITUDE: _Channel(telemetry.Attitude, lambda message: {"yaw": message.yaw}),
    messages.GLOBAL_POSITION_INT: _Channel(telemetry.Pose, _convert_position),
    messages.EXTENDED_SYS_STATE: _Channel(
        telemetry.ExtendedState, lambda message: {"landed_state": message.landed_state}
    ),
    _OBSTACLE_DISTANCE: _Channel(telemetry.ObstacleDistance, _convert_obstacle_distance),
}
# If several messages provide a field, the later entry takes precedence.
_SENSOR_CONVERTERS: dict[int, _Converter] = {
    _ATTITUDE: _convert_attitude,
    _RAW_IMU: _convert_scaled_imu,  # ArduPilot fills it in the units of SCALED_IMU
    _SCALED_IMU: _convert_scaled_imu,
    _HIGHRES_IMU: _convert_highres_imu,
    _SCALED_PRESSURE: lambda message: {"pressure": message.press_abs, "temperature": message.temperature / 100},
    _HYGROMETER_SENSOR: lambda message: {"humidity": message.humidity / 100},
}


class TelemetryRelay:
    """Adds telemetry to each vehicle's next commit, which it requests by calling `request_commit`."""

    def __init__(self, settings: Settings, request_commit: Callable[[VehicleLease], None]) -> None:
        self._settings = settings
        self._request_commit = request_commit
        self._intervals_s = _parse_rates(settings.telemetry_rate)
        self._channels = _CHANNELS if settings.telemetry else {}
        sensor_ids = _SENSOR_CONVERTERS if settings.sensors_drone else ()
        self.message_ids = frozenset({*self._channels, *sensor_ids})
        self._latest_frames: dict[tuple[int, int], tuple[Frame, float]] = {}  # by system id and message id
        self._next_publish_at: dict[tuple[int, type[Payload]], float] = {}  # by system id and model
        self._scheduled: set[tuple[int, type[Payload]]] = set()

    def on_frame(self, lease: VehicleLease, frame: Frame, now: float) -> None:
        vehicle = lease.vehicle
        message_id = frame.message_id
        if frame.component != vehicle.tracker.component and message_id != _OBSTACLE_DISTANCE:
            return
        self._latest_frames[frame.system, message_id] = (frame, now)
        if message_id in self._channels:
            self._schedule_publish(lease, self._channels[message_id].model, message_id, now)
        if message_id in _SENSOR_CONVERTERS and self._settings.sensors_drone in (vehicle.drone_id, str(vehicle.system)):
            self._schedule_publish(lease, telemetry.Sensors, message_id, now)

    def _schedule_publish(self, lease: VehicleLease, model: type[Payload], message_id: int, now: float) -> None:
        """Publish as soon as the rate limit allows, with the newest frame at that time."""
        key = (lease.vehicle.system, model)
        interval_s = self._intervals_s[model]
        if key in self._scheduled or interval_s == math.inf:
            return
        publish_at = max(now, self._next_publish_at.get(key, now))
        self._next_publish_at[key] = publish_at + interval_s
        self._scheduled.add(key)
        asyncio.get_running_loop().call_at(publish_at, self._publish_latest, lease, model, message_id)

    def _publish_latest(self, lease: VehicleLease, model: type[Payload], message_id: int) -> None:
        vehicle = lease.vehicle
        settings = self._settings
        self._scheduled.discard((vehicle.system, model))
        if not lease.is_owner:
            return
        frame, received_at = self._latest_frames[vehicle.system, message_id]
        common_fields: _Fields = {"drone_id": vehicle.drone_id, "timestamp": received_at + vehicle.unix_offset}
        transaction = Transaction(settings.prefix)
        if model is telemetry.Sensors:
            data = model(**common_fields, **self._collect_sensor_fields(vehicle.system)).to_json()
            transaction.set_key(routes.SENSORS, [settings.sensors_name], data, KEY_TTL_MS)
            transaction.publish(routes.SENSORS_CHANGED, [settings.sensors_name], data)
        else:
            fields = self._channels[message_id].convert(messages.decode_frame(frame))
            data = model(**common_fields, **fields).to_json()
            transaction.publish(routes.TELEMETRY[model], [settings.telemetry_name], data)
        lease.add_to_next_commit(model, transaction)
        self._request_commit(lease)

    def _collect_sensor_fields(self, system: int) -> _Fields:
        fields: _Fields = {}
        for message_id, convert in _SENSOR_CONVERTERS.items():
            frame, received_at = self._latest_frames.get((system, message_id), (None, -math.inf))
            if frame and time.monotonic() - received_at < _SENSOR_LIFETIME_S:
                fields |= convert(messages.decode_frame(frame))
        return fields


def _parse_rates(rates: list[str]) -> dict[type[Payload], float]:
    """Return each channel's minimum interval in seconds, from the values of `--telemetry-rate`."""
    models = {route.pattern.partition(":")[2]: model for model, route in routes.TELEMETRY.items()}
    models["full"] = telemetry.Sensors
    intervals_s = dict.fromkeys(models.values(), _DEFAULT_INTERVAL_S)
    for rate in sorted(rates, key=lambda rate: "=" in rate):  # a channel's rate overrides the general rate
        channel, _, value = rate.rpartition("=")
        channel = channel.rpartition(":")[2]
        try:
            rate_hz = float(value)
        except ValueError:
            rate_hz = math.nan
        if math.isnan(rate_hz) or rate_hz < 0 or (channel and channel not in models):
            raise ConfigurationError(
                f"invalid telemetry rate {rate!r}: expected HZ or CHANNEL=HZ, with a channel of {', '.join(models)}"
            )
        selected_models = [models[channel]] if channel else list(intervals_s)
        intervals_s |= dict.fromkeys(selected_models, 1 / rate_hz if rate_hz else math.inf)
    return intervals_s
