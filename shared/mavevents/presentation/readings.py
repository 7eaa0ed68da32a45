"""Formats a vehicle's readings as text, for `status` and the board. An unknown value is omitted."""

from mavevents.models.vehicle import Battery, Firmware, GpsFix, GpsReceiver, Readings
from mavevents.presentation.formatting import format_count

FIX_LABELS: dict[GpsFix, str] = {
    "none": "no fix",
    "2d": "2D",
    "3d": "3D",
    "dgps": "DGPS",
    "rtk_float": "RTK float",
    "rtk_fixed": "RTK fixed",
}
_SHORT_FIX_LABELS: dict[GpsFix, str] = FIX_LABELS | {"none": "none", "rtk_float": "float", "rtk_fixed": "RTK"}
_UNKNOWN = "unknown"


def format_voltage(readings: Readings, unit: str = " V") -> str | None:
    """Format the voltage of the battery with the lowest charge, such as `15.6 V`."""
    battery = readings.lowest_battery
    return None if battery is None or battery.voltage is None else f"{battery.voltage:.1f}{unit}"


def format_fix(readings: Readings, *, is_short: bool = False) -> str | None:
    """Format the best receiver's fix and satellite count, such as `RTK fixed (14)`, or `RTK 14` with `is_short`."""
    receiver = readings.best_gps
    if receiver is None or receiver.fix is None:
        return None
    label = _SHORT_FIX_LABELS[receiver.fix] if is_short else FIX_LABELS[receiver.fix]
    if receiver.satellites is None:
        return label
    return f"{label} {receiver.satellites}" if is_short else f"{label} ({receiver.satellites})"


def list_reading_details(readings: Readings) -> list[tuple[str, str]]:
    """Return a label and a text for every field of `readings`."""
    details = [(f"Battery {battery.id}", _format_battery(battery)) for battery in readings.batteries]
    details += [(f"GPS {number}", _format_receiver(receiver)) for number, receiver in enumerate(readings.gps, 1)]
    home = readings.home
    details += [
        ("Home", f"{home.lat:.6f},{home.lon:.6f}, {home.alt_m:.0f} m above sea level" if home else _UNKNOWN),
        ("Mission", _format_mission(readings.mission_item_count)),
        ("Firmware", _format_firmware(readings.firmware)),
        ("Hardware id", readings.uid or _UNKNOWN),
    ]
    return details


def _format_battery(battery: Battery) -> str:
    measurements = (
        (battery.percent, "{}%"),
        (battery.voltage, "{:.2f} V"),
        (battery.current, "{:.1f} A"),
        (battery.temperature, "{:.0f} °C"),
        (battery.state, "{}"),
    )
    parts = [template.format(value) for value, template in measurements if value is not None]
    parts += [fault.replace("_", " ") for fault in battery.faults]
    if battery.cells:
        parts.append(f"cells {' '.join(f'{voltage:.2f}' for voltage in battery.cells)} V")
    return ", ".join(parts) or _UNKNOWN


def _format_receiver(receiver: GpsReceiver) -> str:
    parts = [FIX_LABELS[receiver.fix]] if receiver.fix else []
    if receiver.satellites is not None:
        parts.append(format_count(receiver.satellites, "satellite"))
    if receiver.hdop is not None:
        parts.append(f"HDOP {receiver.hdop:.1f}")
    return ", ".join(parts) or _UNKNOWN


def _format_mission(item_count: int | None) -> str:
    if item_count is None:
        return _UNKNOWN
    return format_count(item_count, "item") if item_count else "none"


def _format_firmware(firmware: Firmware | None) -> str:
    if firmware is None:
        return _UNKNOWN
    return f"{firmware.label} ({firmware.git_hash})" if firmware.git_hash else firmware.label
