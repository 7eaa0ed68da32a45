"""The display name of a mode: the vehicle's own name for it, else the metadata's, else the autopilot's."""

from mavevents.autopilots.generic import Autopilot
from mavevents.models.status import VehicleStatus
from mavevents.state.parsing.reports import Report


def resolve_mode_label(custom_mode: int, status: VehicleStatus, autopilot: Autopilot, report: Report | None) -> str:
    if own_label := status.own_modes.get(custom_mode):
        return own_label
    if report and (metadata_label := report.mode_labels.get(report.mode_names.get(custom_mode, ""))):
        return metadata_label
    return autopilot.get_mode_label(autopilot.get_mode_name(status.vehicle_type, custom_mode))


def get_used_external_modes(status: VehicleStatus, autopilot: Autopilot, report: Report | None) -> set[int]:
    """Return the `custom_mode` of each occupied slot. A report lists all slots, and an empty one can never run."""
    used_modes = {status.custom_mode, status.intended_mode, *status.own_modes}
    if report:
        used_modes |= {custom_mode for custom_mode, name in report.mode_names.items() if report.modes[name].can_run}
    return {custom_mode for custom_mode in autopilot.external_mode_slots if custom_mode in used_modes}


def build_mode_labels(status: VehicleStatus, autopilot: Autopilot, report: Report | None) -> dict[str, str]:
    """Return the labels by mode name, for the current modes and those of `report`, without the empty slots."""
    names = dict(report.mode_names) if report else {}
    labels = {name: report.mode_labels.get(name, name) for name in report.modes} if report else {}
    for custom_mode in (status.custom_mode, status.intended_mode):
        if custom_mode is not None and custom_mode not in names:
            names[custom_mode] = autopilot.get_mode_name(status.vehicle_type, custom_mode)
    for custom_mode, name in names.items():
        labels[name] = resolve_mode_label(custom_mode, status, autopilot, report)
    empty_slots = set(autopilot.external_mode_slots) - get_used_external_modes(status, autopilot, report)
    for custom_mode in empty_slots & names.keys():
        labels.pop(names[custom_mode], None)
    return labels
