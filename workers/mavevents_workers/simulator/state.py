"""The state that the simulated autopilots share, and the messages that report it.

- A vehicle does no I/O. It appends the packets to send to `outgoing`.
- A vehicle has no clock. `on_timer` and `on_frame` set `now`, and all other calls happen at that time.
- The position and home are known from the first fix.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar

from mavevents.mavlink import messages
from mavevents.mavlink.messages import GLOBAL_POSITION_INT, HEARTBEAT, MISSION_CURRENT, SYS_STATUS, Packet
from mavevents.models.status import IN_AIR, LANDING, ON_GROUND
from mavevents.models.vehicle import BatteryState
from mavevents_workers.simulator.endpoint import Endpoint, MessageBuilders
from mavevents_workers.simulator.mission import Mission, MissionNumbering
from mavevents_workers.simulator.motion import Motion
from mavevents_workers.simulator.readings import GpsReading, SimulatedBattery

PREARM_BIT = 1 << 28
SENSOR_BITS = {
    "gyro": 1 << 0,
    "accel": 1 << 1,
    "magnetometer": 1 << 2,
    "absolute_pressure": 1 << 3,
    "gps": 1 << 5,
    "local_position_estimate": 1 << 14,
    "motors_escs": 1 << 15,
    "remote_control": 1 << 16,
    "geofence": 1 << 20,
    "battery": 1 << 25,
}
POSITION_FAULTS = ("gps", "position")


def build_sensor_mask(names: Iterable[str]) -> int:
    """Return the SYS_STATUS mask for the sensors in `names`. Names that are not in `SENSOR_BITS` are ignored."""
    return sum(SENSOR_BITS.get(name, 0) for name in set(names))


class VehicleState(Endpoint):
    AUTOPILOT: ClassVar[int]  # MAV_AUTOPILOT
    TYPE: ClassVar[int] = 2  # MAV_TYPE_QUADROTOR
    MODE_NUMBERS: ClassVar[Mapping[str, int]]
    MODE_ALIASES: ClassVar[Mapping[str, str]] = {}  # maps a PX4 mode to this autopilot's closest mode
    MISSION_NUMBERING: ClassVar[MissionNumbering]
    BATTERY_STATE_BY_FAULT: ClassVar[Mapping[str, BatteryState]]  # the most severe first

    time_scale = 1.0  # simulated seconds of movement per elapsed second

    def __init__(self, system: int, now: float) -> None:
        builders: MessageBuilders = {
            GLOBAL_POSITION_INT: self._build_position,
            HEARTBEAT: self._build_heartbeat,
            SYS_STATUS: self._build_sys_status,
            messages.EXTENDED_SYS_STATE: self._build_extended_sys_state,
            messages.ATTITUDE: self._build_attitude,
            MISSION_CURRENT: self._build_mission_current,
            messages.BATTERY_STATUS: lambda: self.battery.build_packet(self.battery_state),
            messages.GPS_RAW_INT: lambda: self.gps.build_packet(self.now - self.booted_at, self.motion.location),
            messages.HOME_POSITION: self._build_home,
            messages.AUTOPILOT_VERSION: self._build_version,
        }
        super().__init__(system, builders | self._get_firmware_builders())
        self.boot(now)

    def boot(self, now: float, uptime: float = 0.5) -> None:
        """Reset the vehicle: at home, in `loiter`, with the default streams, and without faults or a mission."""
        self._restart_streams(now)
        self.booted_at = now - uptime
        self.motion = Motion(self.system)
        self.mission = Mission(self.MISSION_NUMBERING)
        self.armed = False
        self.in_air = False
        self.throttle_high = False
        self.crashed = False
        self.mode = self.intended_mode = "loiter"
        self.battery = SimulatedBattery()
        self._usable_gps = GpsReading("3d", 14)
        self._faulty_gps = GpsReading("none", 3)
        self.faults: list[str] = []
        self._failsafe_actions: dict[str, str] = {}  # of the active failsafes by cause, oldest first
        self._has_had_fix = False
        self._motion_updated_at = now
        self._last_text_id = 0

    def on_timer(self, now: float) -> None:
        self.motion.advance_time(max(0.0, now - self._motion_updated_at) * self.time_scale)
        self._motion_updated_at = now
        super().on_timer(now)

    # Derived state

    @property
    def active_failsafe(self) -> tuple[str, str] | None:
        """The cause and the action of the newest failsafe."""
        return next(reversed(self._failsafe_actions.items()), None) if self.armed else None

    @property
    def is_flying(self) -> bool:
        """Whether the vehicle is in the air and under control."""
        return self.in_air and not self.crashed

    @property
    def is_on_mission(self) -> bool:
        return self._is_in_mission_mode and self.mission.items_left > 0

    @property
    def has_fix(self) -> bool:
        """Whether the vehicle has a position. After its first fix it keeps estimating one, even with a GPS fault."""
        return self._has_had_fix or not self._has_position_fault()

    @property
    def gps(self) -> GpsReading:
        return self._faulty_gps if "gps" in self.faults else self._usable_gps

    @property
    def battery_state(self) -> BatteryState:
        return next((state for fault, state in self.BATTERY_STATE_BY_FAULT.items() if fault in self.faults), "ok")

    @property
    def _is_in_mission_mode(self) -> bool:
        return self.mode == self.MODE_ALIASES.get("mission", "mission")

    def _has_position_fault(self) -> bool:
        return any(name in self.faults for name in POSITION_FAULTS)

    # Messages

    def _build_heartbeat(self) -> Packet:
        base_mode = messages.CUSTOM_MODE_FLAG | (messages.ARMED_FLAG if self.armed else 0)
        custom_mode = self.MODE_NUMBERS[self.mode]
        system_status = self._get_system_status()
        return messages.encode_message("heartbeat", self.TYPE, self.AUTOPILOT, base_mode, custom_mode, system_status)

    def _build_sys_status(self) -> Packet:
        voltage_mv = sum(self.battery.cell_voltages_mv)
        masks = self._get_sensor_masks()
        return messages.encode_message("sys_status", *masks, 0, voltage_mv, -1, self.battery.percent, *[0] * 6)

    def _build_extended_sys_state(self) -> Packet:
        if not self.in_air:
            landed_state = ON_GROUND
        elif self.is_flying and self.motion.target.height == 0:
            landed_state = LANDING
        else:
            landed_state = IN_AIR
        return messages.encode_message("extended_sys_state", 0, landed_state)

    def _build_position(self) -> Packet | None:
        self._has_had_fix = self.has_fix
        return self.motion.build_position_packet(self.now - self.booted_at, has_fix=self.has_fix)

    def _build_home(self) -> Packet | None:
        self._has_had_fix = self.has_fix
        return self.motion.build_home_packet() if self.has_fix else None

    def _build_attitude(self) -> Packet:
        uptime = self.now - self.booted_at
        yaw = math.remainder(uptime / 20, math.tau)
        return messages.encode_message("attitude", int(uptime * 1000) & 0xFFFFFFFF, 0, 0, yaw, 0, 0, 0.05)

    def _build_mission_current(self) -> Packet:
        return self.mission.build_current_packet(in_mission_mode=self._is_in_mission_mode)

    # Firmware-specific behaviour

    @abstractmethod
    def _build_version(self) -> Packet: ...

    @abstractmethod
    def _get_firmware_builders(self) -> MessageBuilders: ...

    @abstractmethod
    def _get_system_status(self) -> int:
        """Return the MAV_STATE for the heartbeat."""

    @abstractmethod
    def _get_sensor_masks(self) -> tuple[int, int, int]:
        """Return the masks present, enabled and health for SYS_STATUS."""
