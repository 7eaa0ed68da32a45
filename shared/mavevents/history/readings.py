"""Accumulates a flight's readings: the vehicle's identity, a curve for each battery, and the lowest cell voltage.

A curve is thinned to about `MAX_CURVE_LENGTH` points at even intervals, and keeps its first and its last point. So the
record of a flight of any length has a bounded size.
"""

from dataclasses import dataclass, field

from mavevents.models.history import BatteryPoint
from mavevents.models.vehicle import Battery, Firmware, Readings

MAX_CURVE_LENGTH = 60
_MAX_BATTERY_COUNT = 6


@dataclass(slots=True, kw_only=True)
class FlightReadings:
    firmware: Firmware | None = None
    uid: str | None = None
    min_cell_voltage: float | None = None
    curves: dict[int, list[BatteryPoint]] = field(default_factory=dict)  # by battery id

    def add_readings(self, flight_time: float, readings: Readings, min_cell_voltage: float | None) -> bool:
        """Return whether anything changed. `min_cell_voltage` is the minimum since arming, between readings too."""
        previous = (self.firmware, self.uid, self.min_cell_voltage)
        self.firmware = readings.firmware or self.firmware
        self.uid = readings.uid or self.uid
        cell_voltages = [*battery.cells for battery in readings.batteries]
        cell_voltages += [voltage for voltage in (min_cell_voltage, self.min_cell_voltage) if voltage is not None]
        self.min_cell_voltage = min(cell_voltages, default=None)
        were_points_added = [self._add_point(flight_time, battery) for battery in readings.batteries]
        return any(were_points_added) or previous != (self.firmware, self.uid, self.min_cell_voltage)

    def get_charge_percent(self, *, at_start: bool) -> int | None:
        """Return the lowest of the batteries' first known charges, or of their last known charges."""
        charges = []
        for curve in self.curves.values():
            if percents := [point.percent for point in curve if point.percent is not None]:
                charges.append(percents[0] if at_start else percents[-1])
        return min(charges, default=None)

    def build_points(self) -> tuple[BatteryPoint, ...]:
        return (*(point for battery_id in sorted(self.curves) for point in _thin_curve(self.curves[battery_id])),)

    def _add_point(self, flight_time: float, battery: Battery) -> bool:
        has_room = battery.id in self.curves or len(self.curves) < _MAX_BATTERY_COUNT
        if not has_room or (battery.percent is None and battery.voltage is None):
            return False
        voltage = None if battery.voltage is None else round(battery.voltage, 2)
        curve = self.curves.setdefault(battery.id, [])
        is_unchanged = bool(curve) and (curve[-1].percent, curve[-1].voltage) == (battery.percent, voltage)
        if is_unchanged or (curve and flight_time < curve[-1].at):
            return False
        curve.append(BatteryPoint(at=flight_time, id=battery.id, percent=battery.percent, voltage=voltage))
        if len(curve) > 2 * MAX_CURVE_LENGTH:
            self.curves[battery.id] = _thin_curve(curve)
        return True


def _thin_curve(curve: list[BatteryPoint]) -> list[BatteryPoint]:
    """Keep both ends, and the point with the lowest voltage of each interval, because a sag must stay visible."""
    if len(curve) <= MAX_CURVE_LENGTH:
        return curve
    interval_s = max(curve[-1].at, 1.0) / (MAX_CURVE_LENGTH - 3)
    points_by_interval: dict[int, BatteryPoint] = {}
    for point in curve[1:-1]:
        index = int(point.at / interval_s)
        kept = points_by_interval.setdefault(index, point)
        if (point.voltage or 0) < (kept.voltage or 0):
            points_by_interval[index] = point
    return [curve[0], *points_by_interval.values(), curve[-1]]
