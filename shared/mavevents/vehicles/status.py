"""Tracks the state that an autopilot reports in its periodic messages, and expires it.

- HEARTBEAT, SYS_STATUS, EXTENDED_SYS_STATE and CURRENT_MODE are valid for a few seconds. Parameters are valid for
  slightly longer than their polling interval. All expire at an outage or a reboot.
- CURRENT_MODE lags behind the heartbeat, and may arrive only once. A heartbeat with a different mode overrides it,
  except in a failsafe, where the two differ by design.
- The sensor masks are up to date (`sensors_settled`) only if they were sent long enough after a mode change, a disarm
  or a silence that may hide a reboot.
"""

import math
import struct
from collections.abc import Callable
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

from pymavlink.dialects.v20 import all as dialect

from mavevents.autopilots import get_autopilot
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.models.flight import Position
from mavevents.models.link import SensorBits
from mavevents.models.status import ACTIVE, CRITICAL, ON_GROUND
from mavevents.vehicles.admission import is_autopilot
from mavevents.vehicles.motion import MotionTracker
from mavevents.vehicles.readings import ReadingsTracker

_PARAMETER_LIFETIME_S = 25.0
_MIN_BATTERY_PERIOD_S = 2.0  # a jittering battery level must not fill the stream
_REACHED_ITEM_LIFETIME_S = 12.0  # PX4 repeats MISSION_ITEM_REACHED for up to 10 s. After that, the same item is new.
_NOT_USER_SELECTABLE = 2  # MAV_MODE_PROPERTY
_MISSION_CURRENT_LAYOUT = struct.Struct("<HHB")  # seq, total, mission_state
_NO_MISSION_TOTALS = (0, 65535)
# MISSION_STATE
_NO_MISSION = 1
_MISSION_COMPLETE = 5
_ARM_DISARM_BYTES = messages.ARM_DISARM.to_bytes(2, "little")

# The fields of `VehicleStatus` that are attributes of `StatusTracker` with the same name.
_STATUS_FIELDS = (
    "mavlink1",
    "failure_flags",
    "vehicle_type",
    "armed",
    "system_status",
    "custom_mode",
    "intended_mode",
    "landed_state",
    "sensors",
    "battery_percent",
    "parameters",
    "own_modes",
    "refusals",
    "fence_breach_count",
    "item",
    "items",
    "reached",
    "reached_count",
    "mission_complete",
    "mission_state",
)
_get_status_values = attrgetter(*_STATUS_FIELDS)
_get_fingerprint = attrgetter(*_STATUS_FIELDS, "_motion.revision", "readings.revision")


class StatusTracker:
    """The state of one vehicle's autopilot. A periodic message is valid for `lifetime` seconds."""

    def __init__(self, lifetime: float) -> None:
        self.lifetime = lifetime
        self.component = 1
        self.autopilot_id: int | None = None  # MAV_AUTOPILOT
        self.autopilot = get_autopilot(None)
        self.vehicle_type = 0
        self.mavlink1 = False
        self.failure_flags: int | None = None  # set while the vehicle sends only HIGH_LATENCY2
        self.refusals = 0
        self.fence_breach_count = 0
        self.reached: int | None = None
        self.reached_count = 0
        self._reported_breach_count: int | None = None  # the highest in this boot's FENCE_STATUS
        self._reached_expires_at = -math.inf
        self.readings = ReadingsTracker()
        self._motion = MotionTracker()
        self._decode_cache: dict[int, tuple[bytes, Any]] = {}  # the last payload and its fields, by message id
        self.clear_state()

    def clear_state(self) -> None:
        """Discard the state that is invalid after an outage."""
        self.armed: bool | None = None
        self.system_status: int | None = None
        self.custom_mode: int | None = None
        self.landed_state: int | None = None
        self.sensors: SensorBits | None = None
        self.sensors_settled = False
        self.battery_percent: int | None = None
        self.parameters: dict[str, float] = {}
        self.own_modes: dict[int, str] = {}
        self.item: int | None = None
        self.items: int | None = None
        self.mission_complete = False
        self.mission_state: int | None = None
        self.readings.on_outage()
        self.next_expiry_at = math.inf  # `expire_state` has no effect before this time
        self._motion.clear_measurements()
        self._current_mode: tuple[int, int] | None = None  # the active and the intended mode in CURRENT_MODE
        self._expiry_times: dict[int, float] = {}  # by message id
        self._sensors_valid_from = math.inf
        self._battery_updated_at = -math.inf

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """A new status is due whenever this value changes."""
        fingerprint: tuple[object, ...] = _get_fingerprint(self)
        return fingerprint

    @property
    def intended_mode(self) -> int | None:
        if self._current_mode and self.custom_mode is not None:
            return self._current_mode[1]
        return self.custom_mode

    @property
    def mode_name(self) -> str | None:
        """The name of `intended_mode`."""
        mode = self.intended_mode
        return None if mode is None else self.autopilot.get_mode_name(self.vehicle_type, mode)

    def get_status_fields(self, unix_offset: float) -> dict[str, Any]:
        """Return this tracker's fields of a `VehicleStatus`."""
        motion = self._motion
        return dict(
            zip(_STATUS_FIELDS, _get_status_values(self), strict=True),
            position=motion.get_position(unix_offset),
            height=motion.height,
            other_heights=(),
            sink_rate=motion.sink_rate,
            ground_speed=None if motion.ground_speed is None else round(motion.ground_speed, 2),
            measured_at=None if motion.sink_rate is None else motion.measured_at,
            onboard=None,
            min_cell_voltage=self.readings.min_cell_voltage,
        )

    def get_position(self, unix_offset: float) -> Position | None:
        """Return the last known position, which is kept across outages and reboots."""
        return self._motion.get_position(unix_offset)

    def elect_autopilot(self, frame: Frame) -> None:
        """Select the autopilot: component 1 if it identifies itself as one, otherwise the first component that does."""
        is_candidate = frame.message_id == messages.HIGH_LATENCY2 or (
            frame.message_id == messages.HEARTBEAT and is_autopilot(frame)
        )
        if is_candidate and (self.autopilot_id is None or frame.component == 1):
            self.component = frame.component

    def invalidate_sensors(self, now: float) -> None:
        """Treat the sensor masks as outdated until the firmware has had time to recompute them."""
        self.sensors_settled = False
        self._sensors_valid_from = now + self.autopilot.prearm_bit_delay_s

    def refresh_motion(self, now: float) -> None:
        """Call this before an armed autopilot's event or text, so that a status with the newest sample precedes it."""
        self._motion.emit_pending_sample(now)

    def expire_state(self, now: float) -> None:
        expired_ids = [message_id for message_id, expires_at in self._expiry_times.items() if now > expires_at]
        for message_id in expired_ids:
            del self._expiry_times[message_id]
            if message_id == messages.HEARTBEAT:
                self.armed = None
                self.system_status = None
                self.custom_mode = None
            elif message_id == messages.SYS_STATUS:
                self.sensors = None
                self.sensors_settled = False
                self.battery_percent = None
            elif message_id == messages.CURRENT_MODE:
                self._current_mode = None
            elif message_id == messages.EXTENDED_SYS_STATE:
                self.landed_state = None
            elif message_id == messages.PARAM_VALUE:
                self.parameters = {}
        self.next_expiry_at = min(self._expiry_times.values(), default=math.inf)

    def on_reboot(self) -> None:
        self.clear_state()
        self.readings.on_reboot()
        self.reached = None
        self._reported_breach_count = None

    def on_frame(self, frame: Frame, now: float) -> None:
        """Process a frame from the autopilot. Messages that are not in `STATUS_MESSAGES` are ignored."""
        if handler := _HANDLERS.get(frame.message_id):
            handler(self, frame, now)

    def on_motion(self, frame: Frame, now: float) -> bool:
        """Process one of the autopilot's `MOTION_MESSAGES`, and return whether `fingerprint` has changed."""
        if frame.message_id == messages.GLOBAL_POSITION_INT:
            return self._motion.on_global_position(frame.payload, now, is_armed=self.armed is not False)
        return self._motion.on_local_position(frame.payload, now, is_armed=self.armed is not False)

    def _on_heartbeat(self, frame: Frame, now: float) -> None:
        if not is_autopilot(frame):
            return
        message = self._decode_fields(frame)
        armed = bool(message.base_mode & messages.ARMED_FLAG)
        has_disarmed = self.armed and not armed
        self._identify_autopilot(message)
        is_booting = self.autopilot.is_booting(message.type, armed, message.system_status)
        if is_booting or has_disarmed or message.custom_mode != self.custom_mode:
            self.invalidate_sensors(now)
        has_left_active_state = self.armed and message.system_status not in (self.system_status, ACTIVE, CRITICAL)
        if has_disarmed or has_left_active_state:
            self._motion.start_fast_sampling(now)
        if now > self._motion.measured_at + self.lifetime:
            self._motion.clear_measurements()
        if now > self._reached_expires_at:
            self.reached = None
        if self._current_mode and self._current_mode[0] != message.custom_mode:
            self._override_current_mode(armed, message.system_status)
        self.mavlink1 = frame.raw[0] == messages.START_V1
        self.armed = armed
        self.readings.set_armed(armed)
        self.system_status = message.system_status
        self.custom_mode = message.custom_mode
        self.failure_flags = None
        self._set_expiry(messages.HEARTBEAT, now + self.lifetime)

    def _override_current_mode(self, armed: bool, system_status: int) -> None:
        is_in_failsafe = armed and system_status == CRITICAL
        if not is_in_failsafe:
            self._current_mode = None

    def _on_sys_status(self, frame: Frame, now: float) -> None:
        # Load and voltage differ in every frame, so `_decode_cache` would always miss.
        present, enabled, health, battery_percent = messages.unpack_sys_status(frame.payload)
        previous = self.sensors
        if previous is None or (previous.present, previous.enabled, previous.health) != (present, enabled, health):
            self.sensors = SensorBits(present=present, enabled=enabled, health=health)
        self.sensors_settled = now >= self._sensors_valid_from
        self._update_battery(battery_percent, now)
        self.readings.on_sys_status(frame.payload, now)
        self._set_expiry(messages.SYS_STATUS, now + self.lifetime)

    def _on_current_mode(self, frame: Frame, now: float) -> None:
        message = self._decode_fields(frame)
        if message.intended_custom_mode:
            self._current_mode = (message.custom_mode, message.intended_custom_mode)
            self._set_expiry(messages.CURRENT_MODE, now + self.lifetime)

    def _on_extended_sys_state(self, frame: Frame, now: float) -> None:
        landed_state = self._decode_fields(frame).landed_state or None
        if landed_state == ON_GROUND and self.landed_state not in (None, ON_GROUND):
            self._motion.start_fast_sampling(now)
        self.landed_state = landed_state
        self._set_expiry(messages.EXTENDED_SYS_STATE, now + self.lifetime)

    def _on_high_latency(self, frame: Frame, now: float) -> None:
        has_normal_link = now <= self._expiry_times.get(messages.HEARTBEAT, -math.inf)
        if has_normal_link:
            return
        message = self._decode_fields(frame)
        self.expire_state(now)
        self._identify_autopilot(message)
        self.custom_mode = self.autopilot.expand_high_latency_mode(message.custom_mode)
        self.failure_flags = message.failure_flags
        self._update_battery(message.battery, now)
        self._motion.on_high_latency_position(message.latitude, message.longitude, message.altitude, now)
        # ArduPilot sends its base mode in `custom0`. PX4 always sends -128 there, which equals the armed flag.
        if self.autopilot.high_latency_has_base_mode:
            self.armed = bool(message.custom0 & messages.ARMED_FLAG)

    def _on_param_value(self, frame: Frame, now: float) -> None:
        name = messages.decode_c_string(frame.payload[8:24])
        if name not in self.autopilot.parameters:
            return
        value = self._decode_fields(frame).param_value
        if math.isfinite(value):
            self.parameters = self.parameters | {name: value}
        self._set_expiry(messages.PARAM_VALUE, now + _PARAMETER_LIFETIME_S)

    def _on_available_mode(self, frame: Frame, now: float) -> None:
        """PX4 also lists its unused slots for external modes, with a placeholder name and as not selectable."""
        message = self._decode_fields(frame)
        if message.custom_mode not in self.autopilot.external_mode_slots:
            return
        modes = {mode: name for mode, name in self.own_modes.items() if mode != message.custom_mode}
        mode_name = messages.decode_c_string(frame.payload[11:46])
        if mode_name and not message.properties & _NOT_USER_SELECTABLE:
            modes[message.custom_mode] = mode_name
        self.own_modes = modes

    def _on_command_ack(self, frame: Frame, now: float) -> None:
        is_arming_result = frame.payload[:2] == _ARM_DISARM_BYTES and self.armed is False
        if is_arming_result and self._decode_fields(frame).result not in (messages.ACCEPTED, messages.IN_PROGRESS):
            self.refusals += 1

    def _on_fence_status(self, frame: Frame, now: float) -> None:
        """The firmware's counter also shows a breach that started and ended between two SYS_STATUS messages."""
        message = self._decode_fields(frame)
        previous_count = self._reported_breach_count
        is_new_breach = message.breach_status if previous_count is None else message.breach_count > previous_count
        if is_new_breach:
            self.fence_breach_count += 1
        self._reported_breach_count = max(message.breach_count, previous_count or 0)  # a late frame has a lower count

    def _on_mission_current(self, frame: Frame, now: float) -> None:
        """Older firmware sends only the item."""
        payload = frame.payload.ljust(_MISSION_CURRENT_LAYOUT.size, b"\0")
        self.item, total, mission_state = _MISSION_CURRENT_LAYOUT.unpack_from(payload)
        self.items = None if total in _NO_MISSION_TOTALS else total
        self.mission_complete = mission_state == _MISSION_COMPLETE
        self.mission_state = mission_state or None
        is_unusable = mission_state == _NO_MISSION and self.autopilot.flags_unusable_mission
        usable_item_count = 0 if is_unusable else self.items or 0
        self.readings.set_mission_item_count(usable_item_count if total or mission_state else None, now)

    def _on_mission_item_reached(self, frame: Frame, now: float) -> None:
        item = self._decode_fields(frame).seq
        is_repeat = self.autopilot.repeats_reached_item and item == self.reached
        if not is_repeat:
            self.reached_count += 1
        self.reached = item
        self._reached_expires_at = now + _REACHED_ITEM_LIFETIME_S

    def _decode_fields(self, frame: Frame) -> Any:
        """Decode a message without array fields, using pymavlink's layout. Most repeat unchanged, so cache the last."""
        cached_payload, message = self._decode_cache.get(frame.message_id, (None, None))
        if cached_payload != frame.payload:
            message_class = dialect.mavlink_map[frame.message_id]
            values = message_class.unpacker.unpack_from(frame.payload.ljust(message_class.unpacker.size, b"\0"))
            message = SimpleNamespace(zip(message_class.ordered_fieldnames, values, strict=True))
            self._decode_cache[frame.message_id] = (frame.payload, message)
        return message

    def _identify_autopilot(self, message: Any) -> None:
        self.autopilot_id = message.autopilot
        self.autopilot = get_autopilot(message.autopilot)
        self.vehicle_type = message.type
        self._motion.autopilot_id = message.autopilot
        self._motion.can_fly = self.autopilot.can_fly(message.type)
        self.readings.autopilot = self.autopilot

    def _update_battery(self, reported_percent: int, now: float) -> None:
        percent = reported_percent if 0 <= reported_percent <= 100 else None
        if percent != self.battery_percent and now - self._battery_updated_at >= _MIN_BATTERY_PERIOD_S:
            self.battery_percent = percent
            self._battery_updated_at = now

    def _set_expiry(self, message_id: int, expires_at: float) -> None:
        self._expiry_times[message_id] = expires_at
        if expires_at < self.next_expiry_at:
            self.next_expiry_at = expires_at


_HANDLERS: dict[int, Callable[[StatusTracker, Frame, float], object]] = {
    messages.HEARTBEAT: StatusTracker._on_heartbeat,
    messages.SYS_STATUS: StatusTracker._on_sys_status,
    messages.CURRENT_MODE: StatusTracker._on_current_mode,
    messages.EXTENDED_SYS_STATE: StatusTracker._on_extended_sys_state,
    messages.HIGH_LATENCY2: StatusTracker._on_high_latency,
    messages.PARAM_VALUE: StatusTracker._on_param_value,
    messages.AVAILABLE_MODES: StatusTracker._on_available_mode,
    messages.COMMAND_ACK: StatusTracker._on_command_ack,
    messages.GLOBAL_POSITION_INT: StatusTracker.on_motion,
    messages.LOCAL_POSITION_NED: StatusTracker.on_motion,
    messages.FENCE_STATUS: StatusTracker._on_fence_status,
    messages.MISSION_CURRENT: StatusTracker._on_mission_current,
    messages.MISSION_ITEM_REACHED: StatusTracker._on_mission_item_reached,
}
STATUS_MESSAGES = frozenset({*_HANDLERS, messages.MISSION_ACK})
MOTION_MESSAGES = frozenset({messages.GLOBAL_POSITION_INT, messages.LOCAL_POSITION_NED})
