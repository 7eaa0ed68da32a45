"""Formats a drone's `vehicle:` key and the launch checklist for the page."""

from typing import Any

from mavevents.client.fleet import DroneView, FleetView
from mavevents.client.launch import LaunchLimits, build_checklist, list_unmet_limits
from mavevents.presentation.readings import format_fix, format_voltage, list_reading_details


def build_vehicle_cards(drone: DroneView, limits: LaunchLimits) -> dict[str, Any]:
    """Return the values by card name. They are separate from the summary, because they change every second."""
    vehicle = drone.vehicle
    return {
        "readings": _build_row_readings(drone),
        "vehicle": {"is_stale": vehicle.stale, "facts": list_reading_details(vehicle)} if vehicle else None,
        "unmet_limits": [unmet.reason for unmet in list_unmet_limits(vehicle, limits)],
    }


def build_checklist_outline(fleet: FleetView, limits: LaunchLimits) -> dict[str, Any] | None:
    """Return the part of the checklist that concerns the whole fleet, or None without `limits`."""
    if not limits:
        return None
    checklist = build_checklist({drone.drone_id: drone.vehicle for drone in fleet.drones}, limits)
    versions = checklist.firmware_versions
    if checklist.firmware_differs:
        groups = "; ".join(f"{label} on {', '.join(drone_ids)}" for label, drone_ids in versions.items())
        return {"firmware": f"The firmware versions differ: {groups}", "firmware_differs": True}
    return {"firmware": f"Firmware: {next(iter(versions), 'unknown')}", "firmware_differs": False}


def _build_row_readings(drone: DroneView) -> dict[str, str | None]:
    """Like the mode and the charge, stale readings are displayed only with an alarm."""
    vehicle = drone.vehicle
    if vehicle is None or (vehicle.stale and not drone.attention.alarm):
        return {}
    return {"voltage": format_voltage(vehicle), "gps": format_fix(vehicle, is_short=True)}
