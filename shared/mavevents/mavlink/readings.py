"""Decodes the messages about batteries, GPS receivers, home and firmware.

Each function takes a payload of any length, and maps the protocol's markers for unknown values to None.
"""

import struct

from mavevents.mavlink import messages
from mavevents.models.vehicle import (
    BATTERY_STATE_BY_NUMBER,
    FIX_BY_TYPE,
    Battery,
    Firmware,
    GpsReceiver,
    Home,
    decode_battery_faults,
)

PX4_REPEATED_BATTERY_ID = 255  # PX4 repeats a MAVLink battery under this id, with an invalid temperature

# temperature, 10 voltages, current, id, percent, charge state, 4 further voltages, faults
_BATTERY_LAYOUT = struct.Struct("<8xh10HhB2xb4xB4HxI")
_SYS_STATUS_BATTERY_LAYOUT = struct.Struct("<14xHh12xb")  # voltage, current, percent
# HDOP, fix type, satellites
_GPS_LAYOUTS = {messages.GPS_RAW_INT: struct.Struct("<20xH6xBB"), messages.GPS2_RAW: struct.Struct("<24xH6xBB")}
_HOME_LAYOUT = struct.Struct("<3i")
_VERSION_LAYOUT = struct.Struct("<8xQI16x8s16x18s")  # uid, version, custom version, uid2

_UNKNOWN_UINT16 = 65535
_UNKNOWN_TEMPERATURE = 32767
_UNKNOWN_SATELLITES = 255
_UNKNOWN_CURRENTS = (-1, -100)  # PX4 converts its own marker, -1 A, like a measurement
_MAX_CELL_MV = 5000  # a slot with a higher value holds the total, or a part of it


def summarize_battery(payload: bytes) -> tuple[int, tuple[int, int], list[int]]:
    """Return the id, the charge state with the fault bits, and the used voltage slots of a BATTERY_STATUS.

    It is several times faster than `decode_battery`.
    """
    values = messages.unpack_payload(_BATTERY_LAYOUT, payload)
    return values[12], (values[14], values[19]), _list_used_slots(values[1:11], values[15:19])


def are_cell_voltages(slots_mv: list[int]) -> bool:
    return len(slots_mv) > 1 and 0 < max(slots_mv) <= _MAX_CELL_MV


def decode_battery(payload: bytes, *, has_px4_faults: bool) -> Battery:
    """Decode BATTERY_STATUS."""
    values = messages.unpack_payload(_BATTERY_LAYOUT, payload)
    temperature = values[0]
    current, battery_id, percent, charge_state = values[11:15]
    slots_mv = _list_used_slots(values[1:11], values[15:19])
    has_temperature = temperature != _UNKNOWN_TEMPERATURE and battery_id != PX4_REPEATED_BATTERY_ID
    return Battery(
        id=battery_id,
        percent=_decode_percent(percent),
        voltage=sum(slots_mv) / 1000 if slots_mv else None,
        current=_decode_current(current),
        temperature=temperature / 100 if has_temperature else None,
        state=BATTERY_STATE_BY_NUMBER.get(charge_state),
        cells=tuple(slot_mv / 1000 for slot_mv in slots_mv) if are_cell_voltages(slots_mv) else (),
        faults=decode_battery_faults(values[19], is_px4=has_px4_faults),
    )


def decode_sys_status_battery(payload: bytes) -> Battery | None:
    """Decode the battery in SYS_STATUS. Without a battery, ArduPilot sends 0 mV and PX4 sends 65535 mV."""
    voltage_mv, current, percent = messages.unpack_payload(_SYS_STATUS_BATTERY_LAYOUT, payload)
    if voltage_mv == 0 or (voltage_mv == _UNKNOWN_UINT16 and percent <= 0):
        return None
    voltage = None if voltage_mv == _UNKNOWN_UINT16 else voltage_mv / 1000
    return Battery(id=0, percent=_decode_percent(percent), voltage=voltage, current=_decode_current(current))


def get_fix_type(message_id: int, payload: bytes) -> int:
    """Return `fix_type` of a GPS_RAW_INT or GPS2_RAW."""
    offset = _GPS_LAYOUTS[message_id].size - 2
    return payload[offset] if len(payload) > offset else 0


def decode_gps(message_id: int, payload: bytes) -> GpsReceiver:
    """Decode GPS_RAW_INT or GPS2_RAW."""
    hdop, fix_type, satellites = messages.unpack_payload(_GPS_LAYOUTS[message_id], payload)
    return GpsReceiver(
        fix=FIX_BY_TYPE.get(fix_type),
        satellites=None if satellites == _UNKNOWN_SATELLITES else satellites,
        hdop=None if hdop in (0, _UNKNOWN_UINT16) else hdop / 100,
    )


def decode_home(payload: bytes) -> Home | None:
    """Decode HOME_POSITION. Returns None if it has no global position, as indoors."""
    lat, lon, altitude_mm = messages.unpack_payload(_HOME_LAYOUT, payload)
    if not messages.is_valid_coordinate(lat, lon):
        return None
    return Home(lat=lat / 1e7, lon=lon / 1e7, alt_m=altitude_mm / 1e3)


def decode_version(payload: bytes, *, has_binary_hash: bool) -> tuple[Firmware | None, str | None]:
    """Decode AUTOPILOT_VERSION into the firmware and the hardware id."""
    short_uid, packed_version, custom_version, long_uid = messages.unpack_payload(_VERSION_LAYOUT, payload)
    firmware = None
    if packed_version:
        git_hash = _decode_binary_hash(custom_version) if has_binary_hash else _decode_text_hash(custom_version)
        firmware = Firmware.from_packed_version(packed_version, git_hash)
    if any(long_uid):
        return firmware, long_uid.hex()
    return firmware, f"{short_uid:016x}" if short_uid else None


def _list_used_slots(voltages: tuple[int, ...], extended_voltages: tuple[int, ...]) -> list[int]:
    """In `voltages`, 0 is a dead cell. It is padding only at the end, and if the sender marks no slot as unused."""
    slots = [voltage for voltage in voltages if voltage != _UNKNOWN_UINT16]
    slots += [voltage for voltage in extended_voltages if voltage not in (0, _UNKNOWN_UINT16)]
    if _UNKNOWN_UINT16 not in voltages:
        while slots and slots[-1] == 0:
            slots.pop()
    return slots


def _decode_percent(percent: int) -> int | None:
    return percent if 0 <= percent <= 100 else None


def _decode_current(centiamperes: int) -> float | None:
    return None if centiamperes in _UNKNOWN_CURRENTS else centiamperes / 100


def _decode_binary_hash(custom_version: bytes) -> str | None:
    """The last five bytes are the start of the hash, in reverse order. The first three are the vendor's version."""
    hash_bytes = custom_version[:2:-1]
    return hash_bytes.hex() if any(hash_bytes) else None


def _decode_text_hash(custom_version: bytes) -> str | None:
    text = custom_version.partition(b"\0")[0]
    return text.decode() if text.isalnum() else None
