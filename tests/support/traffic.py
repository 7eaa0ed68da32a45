"""Generates synthetic telemetry at the rates of PX4's Onboard link profile."""

import itertools
import random
import struct

from pymavlink.dialects.v20 import all as dialect

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from support.readings import make_gps

_MESSAGES_BY_RATE_HZ = {
    100: "ATTITUDE",
    50: "HIGHRES_IMU ATTITUDE_QUATERNION GLOBAL_POSITION_INT",
    30: "LOCAL_POSITION_NED ODOMETRY",
    10: "TIMESYNC ALTITUDE DISTANCE_SENSOR VFR_HUD GPS_RAW_INT "
    "ATTITUDE_TARGET POSITION_TARGET_LOCAL_NED SERVO_OUTPUT_RAW",
    5: "EXTENDED_SYS_STATE SYS_STATUS",
    1: "HEARTBEAT MISSION_CURRENT ESTIMATOR_STATUS PING SCALED_PRESSURE SYSTEM_TIME",
}
_SEND_LOOP_RATE_HZ = 200  # PX4 sends the messages that are due in one iteration as a burst


def generate_onboard_traffic(system=1, uptime=60.0):
    """Yield the send time in seconds and the bytes of each frame, indefinitely."""
    rng = random.Random(1)
    writer = FrameWriter(system, 1)
    schedule = _build_schedule(rng)
    for second in itertools.count():
        for offset_s, message_id in schedule:
            time_ms = round((uptime + second + offset_s) * 1000)
            yield second + offset_s, writer.build_frame(_make_packet(message_id, time_ms, rng))


def make_stationary_packet(message_id, time_ms, rng):
    """Return a stationary vehicle's noisy position, GPS reading or mission state, or None for another `message_id`."""
    if message_id == messages.MISSION_CURRENT:
        return messages.encode_message("mission_current", 0)
    if message_id == messages.GPS_RAW_INT:
        return make_gps(satellites=rng.randrange(12, 16), time_us=time_ms * 1000)
    if message_id not in (messages.GLOBAL_POSITION_INT, messages.LOCAL_POSITION_NED):
        return None
    noise = [rng.randrange(1, 9) for _ in range(6)]
    if message_id == messages.LOCAL_POSITION_NED:
        return messages.encode_message("local_position_ned", time_ms, *(value / 100 for value in noise))
    latitude = 47 * 10**7 + noise[0]
    longitude = 8 * 10**7 + noise[1]
    return messages.encode_message("global_position_int", time_ms, latitude, longitude, 488_000, *noise[2:], 9000)


def _build_schedule(rng):
    """Return the offset within a second and the message id of each frame, in order."""
    schedule = []
    for rate_hz, names in _MESSAGES_BY_RATE_HZ.items():
        for name in names.split():
            message_id = getattr(dialect, f"MAVLINK_MSG_ID_{name}")
            phase = rng.random()
            if name == "HEARTBEAT":
                phase = 0
            for index in range(rate_hz):
                iteration = int((index + phase) * _SEND_LOOP_RATE_HZ / rate_hz)
                schedule.append((iteration / _SEND_LOOP_RATE_HZ, message_id))
    return sorted(schedule)


def _make_packet(message_id, time_ms, rng):
    if message_id == messages.HEARTBEAT:
        return messages.build_heartbeat(2, messages.PX4)
    if message_id == messages.EXTENDED_SYS_STATE:
        return messages.encode_message("extended_sys_state", 0, 1)
    if message_id == messages.SYS_STATUS:
        return messages.encode_message("sys_status", 47, 47, 47, rng.randrange(1000), 16_000, 100, 90, 0, 0, 0, 0, 0, 0)
    if packet := make_stationary_packet(message_id, time_ms, rng):
        return packet
    time_fields = {
        messages.TIMESYNC: struct.pack("<qq", 0, time_ms * 10**6),
        messages.SYSTEM_TIME: struct.pack("<QI", 0, time_ms),
    }
    payload = time_fields.get(message_id, struct.pack("<I", time_ms)) + rng.randbytes(255)
    return messages.Packet(message_id, payload[: dialect.mavlink_map[message_id].unpacker.size])
