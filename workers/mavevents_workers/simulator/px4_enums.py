"""The enums of the simulated PX4. Names and numbers are those of PX4 v1.16; the labels are this project's."""

from typing import NamedTuple

from mavevents.definitions.document import Json


class Mode(NamedTuple):
    group: int  # the bit index in a report's mode masks
    main_mode: int
    sub_mode: int
    enum_entry: str  # the name in `navigation_mode_t`
    enum_value: int
    label: str

    @property
    def number(self) -> int:
        """The heartbeat's `custom_mode`."""
        return self.main_mode << 16 | self.sub_mode << 24


class EnumEntry(NamedTuple):
    number: int  # the value, or the bit index in a bitfield
    label: str


MODES = {
    "manual": Mode(0, 1, 0, "manual", 0, "Manual"),
    "altctl": Mode(1, 2, 0, "altctl", 1, "Altitude"),
    "posctl": Mode(2, 3, 0, "posctl", 2, "Position"),
    "mission": Mode(3, 4, 4, "auto_mission", 3, "Mission"),
    "loiter": Mode(4, 4, 3, "auto_loiter", 4, "Hold"),
    "rtl": Mode(5, 4, 5, "auto_rtl", 5, "Return"),
    "offboard": Mode(14, 6, 0, "offboard", 7, "Offboard"),
    "takeoff": Mode(17, 4, 2, "auto_takeoff", 10, "Take-off"),
    "land": Mode(18, 4, 6, "auto_land", 11, "Land"),
    "orbit": Mode(21, 3, 1, "orbit", 14, "Orbit"),
}
MODE_NUMBERS = {name: mode.number for name, mode in MODES.items()} | {"termination": 10 << 16}

COMPONENTS = {
    "none": EnumEntry(0, "No component"),
    "absolute_pressure": EnumEntry(1, "Barometer"),
    "gps": EnumEntry(3, "Satellite receiver"),
    "remote_control": EnumEntry(7, "Radio control"),
    "motors_escs": EnumEntry(8, "Motors"),
    "battery": EnumEntry(11, "Battery"),
    "communication_links": EnumEntry(12, "Data links"),
    "local_position_estimate": EnumEntry(17, "Position estimate"),
    "mission": EnumEntry(18, "Flight plan"),
    "system": EnumEntry(20, "System"),
    "magnetometer": EnumEntry(27, "Compass"),
    "accel": EnumEntry(28, "Accelerometer"),
    "gyro": EnumEntry(29, "Gyroscope"),
}
_ACTIONS = {
    "none": EnumEntry(0, "carrying on"),
    "warn": EnumEntry(1, "only warning"),
    "fallback_posctrl": EnumEntry(2, "handing over to the pilot in Position"),
    "fallback_altctrl": EnumEntry(3, "handing over to the pilot in Altitude"),
    "fallback_stabilized": EnumEntry(4, "handing over to the pilot in Stabilized"),
    "hold": EnumEntry(5, "holding here"),
    "rtl": EnumEntry(6, "returning home"),
    "land": EnumEntry(7, "landing here"),
    "descend": EnumEntry(8, "sinking without a position"),
    "disarm": EnumEntry(9, "stopping the motors"),
    "terminate": EnumEntry(10, "ending the flight"),
}
_CAUSES = {
    "generic": EnumEntry(0, "A fault"),
    "manual_control_loss": EnumEntry(1, "No radio control"),
    "gcs_connection_loss": EnumEntry(2, "No ground station"),
    "low_battery_level": EnumEntry(3, "Battery running low"),
    "critical_battery_level": EnumEntry(4, "Battery nearly empty"),
    "emergency_battery_level": EnumEntry(5, "Battery empty"),
    "low_remaining_flight_time": EnumEntry(6, "Little flight time left"),
}
_ARMING_REASONS = {
    "stick_gesture": EnumEntry(1, "the sticks"),
    "command_internal": EnumEntry(3, "the autopilot"),
    "command_external": EnumEntry(4, "a command"),
    "auto_disarm_land": EnumEntry(6, "the landing"),
    "failsafe": EnumEntry(14, "a failsafe"),
}


def _build_enum(entries: dict[str, EnumEntry]) -> Json:
    json_entries = {str(value): {"name": name, "description": label} for name, (value, label) in entries.items()}
    return {"type": "uint8_t", "entries": json_entries}


def _build_bitfield(bits: dict[str, EnumEntry]) -> Json:
    entries = {name: EnumEntry(1 << bit, label) for name, (bit, label) in bits.items()}
    return _build_enum(entries) | {"type": "uint32_t", "is_bitfield": True}


ENUMS = {
    "navigation_mode_group_t": _build_bitfield(
        {name: EnumEntry(mode.group, mode.label) for name, mode in MODES.items()}
    ),
    "navigation_mode_t": _build_enum(
        {mode.enum_entry: EnumEntry(mode.enum_value, mode.label) for mode in MODES.values()}
    ),
    "health_component_t": _build_bitfield(COMPONENTS),
    "failsafe_action_t": _build_enum(_ACTIONS),
    "failsafe_cause_t": _build_enum(_CAUSES),
    "arm_disarm_reason_t": _build_enum(_ARMING_REASONS),
}
