"""Exports the `vehicle:` keys as Prometheus metrics. An unknown value or a stale key has no sample."""

from collections.abc import Iterator

from prometheus_client import Metric

from mavevents.client.fleet import FleetView
from mavevents.client.launch import LaunchLimits, list_unmet_limits
from mavevents.models.vehicle import GPS_FIXES, Battery, Vehicle, get_fix_rank

# The help text of each gauge, by its name after `mavevents_drone_`.
_GAUGES = {
    "battery_percent": "The remaining charge.",
    "battery_volts": "The voltage of the pack.",
    "battery_amperes": "The current, positive while discharging.",
    "battery_celsius": "The temperature of the battery.",
    "battery_lowest_cell_volts": "The lowest cell voltage.",
    "battery_cell_spread_volts": "The difference between the highest and the lowest cell voltage.",
    "battery_faults": "The number of faults that the battery reports.",
    "gps_fix": f"The index of the fix in: {', '.join(GPS_FIXES)}.",
    "gps_satellites": "The number of satellites.",
    "gps_hdop": "The horizontal dilution of precision.",
    "has_home": "1 if the home position is known.",
    "mission_items": "The number of items of the loaded mission.",
    "firmware_info": "The firmware version.",
    "meets_launch_limits": "1 if the drone meets the launch limits of this server. Absent without limits.",
}

type _Sample = tuple[str, dict[str, str], float | None]  # the name, the labels other than `drone`, and the value


def collect_vehicle_metrics(fleet: FleetView, limits: LaunchLimits) -> list[Metric]:
    families = {name: Metric(f"mavevents_drone_{name}", help_text, "gauge") for name, help_text in _GAUGES.items()}
    for drone in fleet.drones:
        vehicle = drone.vehicle
        samples = list(_list_samples(vehicle)) if vehicle and not vehicle.stale else []
        if limits:
            samples.append(("meets_launch_limits", {}, not list_unmet_limits(vehicle, limits)))
        for name, labels, value in samples:
            if value is not None:
                families[name].add_sample(families[name].name, {"drone": drone.drone_id} | labels, value)
    return list(families.values())


def _list_samples(vehicle: Vehicle) -> Iterator[_Sample]:
    for battery in vehicle.batteries:
        yield from _list_battery_samples(battery)
    for number, receiver in enumerate(vehicle.gps, 1):
        labels = {"receiver": str(number)}
        yield "gps_fix", labels, get_fix_rank(receiver.fix) if receiver.fix else None
        yield "gps_satellites", labels, receiver.satellites
        yield "gps_hdop", labels, receiver.hdop
    yield "has_home", {}, vehicle.home is not None
    yield "mission_items", {}, vehicle.mission_item_count
    if vehicle.firmware:
        yield "firmware_info", {"version": vehicle.firmware.label}, 1


def _list_battery_samples(battery: Battery) -> Iterator[_Sample]:
    labels = {"battery": str(battery.id)}
    yield "battery_percent", labels, battery.percent
    yield "battery_volts", labels, battery.voltage
    yield "battery_amperes", labels, battery.current
    yield "battery_celsius", labels, battery.temperature
    yield "battery_faults", labels, len(battery.faults)
    if battery.cells:
        yield "battery_lowest_cell_volts", labels, min(battery.cells)
        yield "battery_cell_spread_volts", labels, round(max(battery.cells) - min(battery.cells), 3)
