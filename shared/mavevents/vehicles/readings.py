"""Tracks a vehicle's batteries, GPS receivers, home position and identity.

Readings change with every frame, and each status is a stream entry. So a frame is stored, and decoded only on demand.

- A status is due only for a new battery state, battery fault, fix or identity: for each, at most once a second.
- A status carries a snapshot. It is renewed for those changes, at arming and disarming, and otherwise every 5 s.
- A battery or receiver that is no longer reported keeps its entry, with unknown values. So it fails a launch limit.
- PX4 reports its unused battery ports, and repeats a MAVLink battery under id 255. Neither is listed.
- Without BATTERY_STATUS, the battery is read from SYS_STATUS.
- ArduPilot reports one battery per interval. `get_readings` lists none until all may have been reported.
- An outage discards the measurements. A reboot also discards the identity and the home position.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from mavevents.autopilots import get_autopilot
from mavevents.mavlink import messages, readings
from mavevents.mavlink.messages import Frame
from mavevents.models.vehicle import Battery, Firmware, GpsReceiver, Readings
from mavevents.vehicles.path_monitor import PathMonitor

GPS_MESSAGES = (messages.GPS_RAW_INT, messages.GPS2_RAW)
READING_MESSAGES = frozenset(
    {*GPS_MESSAGES, messages.BATTERY_STATUS, messages.HOME_POSITION, messages.AUTOPILOT_VERSION}
)

_GPS_LIFETIME_S = 10.0
_MISSION_LIFETIME_S = 10.0
_BATTERY_LIFETIME_S = 10.0  # for each battery of the vehicle, because ArduPilot reports them in turn
_BATTERY_DISCOVERY_S = 8.0  # enough to request BATTERY_STATUS and to receive it
_MIN_CHANGE_INTERVAL_S = 1.0
_SNAPSHOT_INTERVAL_S = 5.0
_PATH_TIMEOUT_S = 3.0
_MIN_LAG_ADVANTAGE_S = 0.5
_MAX_BATTERIES = 16
_PAYLOAD_COMPONENTS = frozenset({*range(100, 106), 154, *range(171, 176)})  # cameras and gimbals
_NO_READINGS = Readings()

type _BatteryKey = tuple[int, int]  # the battery id and the component id


@dataclass(slots=True)
class _Stream:
    """The periodic message of one battery or receiver."""

    path: PathMonitor
    received_at: float
    payload: bytes = b""  # empty once expired
    condition: object = None  # the part of the payload that the last status includes
    changed_at: float = -math.inf  # of `condition`

    def accept_frame(self, payload: bytes, path: PathMonitor, now: float) -> bool:
        """Store `payload`, unless a faster path delivers this message. It has no timestamp by which to order it."""
        if path is not self.path and now - self.received_at < _PATH_TIMEOUT_S:
            lag_advantage_s = (self.path.lag or 0.0) - (path.lag or 0.0)
            if lag_advantage_s < _MIN_LAG_ADVANTAGE_S:
                return False
        self.path = path
        self.received_at = now
        self.payload = payload
        return True

    def update_condition(self, condition: object, now: float) -> bool:
        """Return whether a status is due for `condition`."""
        if condition == self.condition or now - self.changed_at < _MIN_CHANGE_INTERVAL_S:
            return False
        self.changed_at = -math.inf if self.condition is None else now
        self.condition = condition
        return True


class ReadingsTracker:
    """`revision` is incremented whenever a new status is due.

    Attributes:
        min_cell_voltage: The lowest voltage of any cell since the last arming.
    """

    def __init__(self) -> None:
        self.revision = 0
        self.autopilot = get_autopilot(None)
        self.min_cell_voltage: float | None = None
        self._is_armed = False
        self._snapshot = _NO_READINGS
        self.on_reboot()

    def on_reboot(self) -> None:
        self.has_version = False
        self._firmware: Firmware | None = None
        self._uid: str | None = None
        self._home_payload = b""
        self._batteries: dict[_BatteryKey, _Stream] = {}
        self._receivers: dict[int, _Stream] = {}  # by message id
        self._autopilot_component = 1
        self.on_outage()

    def on_outage(self) -> None:
        self.is_home_current = False  # HOME_POSITION has arrived since the last outage
        self._mission_item_count: int | None = None
        self._mission_current_at = -math.inf
        self._sys_status_payload = b""
        self._sys_status_at = -math.inf
        self._first_sys_status_at = math.inf
        self._has_all_batteries = False
        self._snapshot_at = -math.inf
        for stream in (*self._batteries.values(), *self._receivers.values()):
            stream.payload = b""
            stream.condition = None

    @property
    def has_battery_status(self) -> bool:
        return any(stream.payload for stream in self._batteries.values())

    @property
    def has_gps(self) -> bool:
        return any(stream.payload for stream in self._receivers.values())

    @property
    def has_gps_fix(self) -> bool:
        return any(
            readings.get_fix_type(message_id, stream.payload) >= messages.FIX_TYPE_3D
            for message_id, stream in self._receivers.items()
        )

    def has_mission_current(self, now: float) -> bool:
        return now - self._mission_current_at < _MISSION_LIFETIME_S

    def set_armed(self, is_armed: bool) -> None:
        if is_armed == self._is_armed:
            return
        self._is_armed = is_armed
        self._snapshot_at = -math.inf
        if is_armed:
            self.min_cell_voltage = None

    def set_mission_item_count(self, item_count: int | None, now: float) -> None:
        self._mission_current_at = now
        if item_count != self._mission_item_count:
            self._mission_item_count = item_count
            self.invalidate_snapshot()

    def on_sys_status(self, payload: bytes, now: float) -> None:
        self._sys_status_payload = payload
        self._sys_status_at = now
        if now < self._first_sys_status_at:
            self._first_sys_status_at = now

    def on_frame(self, frame: Frame, path: PathMonitor, now: float, *, is_from_autopilot: bool) -> bool:
        """Process one of `READING_MESSAGES`, and return whether a status is due."""
        message_id = frame.message_id
        is_due = False
        if message_id == messages.BATTERY_STATUS:
            is_due = self._on_battery(frame, path, now, is_from_autopilot)
        elif not is_from_autopilot:
            return False
        elif message_id in GPS_MESSAGES:
            is_due = self._on_gps(frame, path, now)
        elif message_id == messages.HOME_POSITION:
            self._home_payload = frame.payload
            self.is_home_current = True
        else:
            is_due = self._on_version(frame.payload)
        if is_due:
            self.revision += 1
            self.invalidate_snapshot()
        return is_due

    def invalidate_snapshot(self) -> None:
        """Make the next call of `get_snapshot` return the newest values."""
        self._snapshot_at = -math.inf

    def get_snapshot(self, now: float) -> Readings:
        """Return the readings for a status. `now` is the time of the vehicle's last frame."""
        if now - self._snapshot_at >= _SNAPSHOT_INTERVAL_S:
            self._snapshot_at = now
            self._snapshot = self._build_readings(self._list_batteries(now), now)
        return self._snapshot

    def get_readings(self, now: float) -> Readings:
        """Return the newest readings. `now` is the time of the vehicle's last frame."""
        batteries = self._list_batteries(now)
        is_complete = self._has_all_batteries or (self._is_discovery_over(now) and not self.has_battery_status)
        return self._build_readings(batteries if is_complete else [], now)

    def _on_battery(self, frame: Frame, path: PathMonitor, now: float, is_from_autopilot: bool) -> bool:
        if frame.component in _PAYLOAD_COMPONENTS:
            return False
        battery_id, condition, slots_mv = readings.summarize_battery(frame.payload)
        key = (battery_id, frame.component)
        stream = self._batteries.get(key)
        if stream is None:
            is_unused_port = is_from_autopilot and self.autopilot.reports_unused_battery_ports and not slots_mv
            if is_unused_port or len(self._batteries) >= _MAX_BATTERIES:
                return False
            stream = self._batteries[key] = _Stream(path, now)
        if is_from_autopilot:
            self._autopilot_component = frame.component
        is_repeat = bool(stream.payload)
        if not stream.accept_frame(frame.payload, path, now):
            return False
        self._has_all_batteries |= is_repeat and (is_from_autopilot or self._is_discovery_over(now))
        if self._is_armed and readings.are_cell_voltages(slots_mv):
            previous_minimum = math.inf if self.min_cell_voltage is None else self.min_cell_voltage
            self.min_cell_voltage = min(previous_minimum, min(slots_mv) / 1000)
        return stream.update_condition((condition, not slots_mv), now)

    def _is_discovery_over(self, now: float) -> bool:
        return now - self._first_sys_status_at >= _BATTERY_DISCOVERY_S

    def _on_gps(self, frame: Frame, path: PathMonitor, now: float) -> bool:
        stream = self._receivers.get(frame.message_id)
        if stream is None:
            stream = self._receivers[frame.message_id] = _Stream(path, now)
        if not stream.accept_frame(frame.payload, path, now):
            return False
        return stream.update_condition(readings.get_fix_type(frame.message_id, frame.payload), now)

    def _on_version(self, payload: bytes) -> bool:
        """Only a boot's first version makes a status due: two vehicles with one system id would alternate."""
        is_first = not self.has_version
        self.has_version = True
        self._firmware, self._uid = readings.decode_version(payload, has_binary_hash=self.autopilot.has_binary_git_hash)
        return is_first

    def _build_readings(self, batteries: list[Battery], now: float) -> Readings:
        return Readings(
            batteries=tuple(batteries),
            gps=self._list_receivers(now),
            home=readings.decode_home(self._home_payload),
            firmware=self._firmware,
            uid=self._uid,
            mission_item_count=self._mission_item_count if self.has_mission_current(now) else None,
        )

    def _list_batteries(self, now: float) -> list[Battery]:
        if not self._batteries:
            is_current = now - self._sys_status_at < _BATTERY_LIFETIME_S
            battery = readings.decode_sys_status_battery(self._sys_status_payload) if is_current else None
            return [battery] if battery else []
        _expire_streams(self._batteries.values(), now - _BATTERY_LIFETIME_S * len(self._batteries))
        has_original = any(
            component != self._autopilot_component and stream.payload
            for (_, component), stream in self._batteries.items()
        )
        batteries = []
        for battery_id, component in sorted(self._batteries):
            is_from_autopilot = component == self._autopilot_component
            has_px4_faults = is_from_autopilot and self.autopilot.has_px4_battery_faults
            if is_from_autopilot and has_original and battery_id == readings.PX4_REPEATED_BATTERY_ID:
                continue
            payload = self._batteries[battery_id, component].payload
            batteries.append(
                readings.decode_battery(payload, has_px4_faults=has_px4_faults) if payload else Battery(id=battery_id)
            )
        return batteries

    def _list_receivers(self, now: float) -> tuple[GpsReceiver, ...]:
        _expire_streams(self._receivers.values(), now - _GPS_LIFETIME_S)
        receiver_count = len(GPS_MESSAGES) if messages.GPS2_RAW in self._receivers else len(self._receivers)
        receivers = []
        for message_id in GPS_MESSAGES[:receiver_count]:
            stream = self._receivers.get(message_id)
            receivers.append(
                readings.decode_gps(message_id, stream.payload) if stream and stream.payload else GpsReceiver()
            )
        return tuple(receivers)


def _expire_streams(streams: Iterable[_Stream], cutoff: float) -> None:
    for stream in streams:
        if stream.received_at < cutoff:
            stream.payload = b""
            stream.condition = None
