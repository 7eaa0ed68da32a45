"""A simulated vehicle's battery, GPS receiver and identity, and the messages that report them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Packet
from mavevents.models.vehicle import BATTERY_STATE_BY_NUMBER, GPS_FIXES, BatteryState, GpsFix, get_fix_rank
from mavevents_workers.simulator.motion import Location

_CELL_COUNT = 3
_EMPTY_CELL_MV = 3400
_CELL_MV_PER_PERCENT = 8
_VOLTAGE_SLOT_COUNT = 10
_TEMPERATURE_C = 25
_PERCENT_BY_FAULT = {"battery": 7, "battery_low": 15}
_NUMBER_BY_BATTERY_STATE = {state: number for number, state in BATTERY_STATE_BY_NUMBER.items()}
_HDOP = 0.8
_UNKNOWN_UINT16 = 0xFFFF
_RELEASE_TYPE = 255
_UID2_SIZE = 18


@dataclass
class SimulatedBattery:
    """A three-cell battery. A fault lowers `percent`, which returns to `charge_percent` when the fault clears."""

    percent: int = 100
    charge_percent: int = 100

    @property
    def cell_voltages_mv(self) -> list[int]:
        return [_EMPTY_CELL_MV + _CELL_MV_PER_PERCENT * self.percent] * _CELL_COUNT

    def on_fault_changed(self, name: str, faults: Collection[str]) -> None:
        if name in _PERCENT_BY_FAULT:
            fault_levels = [percent for fault, percent in _PERCENT_BY_FAULT.items() if fault in faults]
            self.percent = min([self.charge_percent, *fault_levels])

    def build_packet(self, state: BatteryState) -> Packet:
        return messages.encode_message(
            "battery_status",
            id=0,
            battery_function=0,
            type=0,
            temperature=_TEMPERATURE_C * 100,
            voltages=self.cell_voltages_mv + [_UNKNOWN_UINT16] * (_VOLTAGE_SLOT_COUNT - _CELL_COUNT),
            current_battery=-1,
            current_consumed=-1,
            energy_consumed=-1,
            battery_remaining=self.percent,
            charge_state=_NUMBER_BY_BATTERY_STATE[state],
        )


class GpsReading(NamedTuple):
    fix: GpsFix
    satellites: int

    @property
    def is_usable(self) -> bool:
        return get_fix_rank(self.fix) >= get_fix_rank("3d")

    def build_packet(self, uptime: float, location: Location) -> Packet:
        """Return GPS_RAW_INT. Without a fix, its position is 0 and its HDOP is unknown."""
        has_fix = self.fix != "none"
        return messages.encode_message(
            "gps_raw_int",
            time_usec=int(uptime * 1e6),
            fix_type=GPS_FIXES.index(self.fix) + 1,  # 0 means that there is no receiver
            lat=round(location.lat * 1e7) if has_fix else 0,
            lon=round(location.lon * 1e7) if has_fix else 0,
            alt=location.altitude_mm if has_fix else 0,
            eph=round(_HDOP * 100) if has_fix else _UNKNOWN_UINT16,
            epv=_UNKNOWN_UINT16,
            vel=_UNKNOWN_UINT16,
            cog=_UNKNOWN_UINT16,
            satellites_visible=self.satellites,
        )


def build_version_packet(version: tuple[int, int, int], custom_version: bytes, uid: int, uid2: bytes) -> Packet:
    """Return the AUTOPILOT_VERSION of a release. `custom_version` has 8 bytes, and `uid2` is padded with zeros."""
    return messages.encode_message(
        "autopilot_version",
        capabilities=0,
        flight_sw_version=int.from_bytes([*version, _RELEASE_TYPE]),
        middleware_sw_version=0,
        os_sw_version=0,
        board_version=0,
        flight_custom_version=custom_version,
        middleware_custom_version=bytes(8),
        os_custom_version=bytes(8),
        vendor_id=0,
        product_id=0,
        uid=uid,
        uid2=uid2.ljust(_UID2_SIZE, b"\0"),
    )
