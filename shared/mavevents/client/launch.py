"""Checks vehicles against a team's launch limits. This module does no I/O.

- An unknown or stale value never meets a limit.
- The battery limits apply to every battery. The GPS limits apply to the best receiver.
- Each unmet limit yields a reason that names the value and the limit.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

from mavevents.errors import ConfigurationError
from mavevents.models.base import Payload
from mavevents.models.vehicle import GPS_FIXES, Battery, GpsFix, GpsReceiver, Vehicle, get_fix_rank

type LimitName = Literal[
    "min_battery", "max_cell_spread", "min_fix", "min_satellites", "firmware", "require_home", "require_mission"
]

_VERSION_PREFIX_PATTERN = re.compile(r"[vV]?(\d+(?:\.\d+){0,2})\.?")
_MAX_CELL_SPREAD_V = 5.0  # a larger value was probably meant as millivolts, and would pass every battery
_MAX_SATELLITES = 254


@dataclass(frozen=True, kw_only=True)
class LaunchLimits:
    """A team's conditions for a launch, in addition to `can_arm`. Raises `ConfigurationError` for an invalid value.

    Attributes:
        min_battery: The minimum charge of every battery, in percent.
        max_cell_spread: The maximum difference between two cells of a battery, in volts.
        min_fix: The minimum GPS fix: `2d`, `3d`, `dgps`, `rtk_float` or `rtk_fixed`.
        min_satellites: The minimum number of satellites.
        firmware: The leading components of the version. `4.5` matches 4.5.7, but not 4.50.0.
        require_home: Whether a home position must be set.
        require_mission: Whether a mission must be loaded.
    """

    min_battery: float | None = None
    max_cell_spread: float | None = None
    min_fix: GpsFix | None = None
    min_satellites: int | None = None
    firmware: str | None = None
    require_home: bool = False
    require_mission: bool = False

    def __post_init__(self) -> None:
        _validate_number("min_battery", self.min_battery, 100, "a percentage")
        _validate_number("max_cell_spread", self.max_cell_spread, _MAX_CELL_SPREAD_V, "volts")
        _validate_number("min_satellites", self.min_satellites, _MAX_SATELLITES, "a number")
        if self.min_fix is not None and self.min_fix not in GPS_FIXES:
            raise ConfigurationError(f"invalid min_fix {self.min_fix!r}: expected one of {', '.join(GPS_FIXES)}")
        if self.firmware is not None:
            _parse_version(self.firmware)

    def __bool__(self) -> bool:
        """Return whether any limit is set."""
        return any(value is not None and value is not False for value in vars(self).values())


class UnmetLimit(Payload):
    limit: LimitName | None  # None if there are no current readings, so that no limit is met
    reason: str


class Checklist(Payload):
    """The launch checklist of a fleet.

    Attributes:
        unmet: Each drone's unmet limits. They are empty for a drone that meets all.
        firmware_versions: The drone ids by firmware label. Drones of unknown version are omitted.
        firmware_differs: Whether there is more than one version.
    """

    unmet: dict[str, tuple[UnmetLimit, ...]]
    firmware_versions: dict[str, tuple[str, ...]]
    firmware_differs: bool


def list_unmet_limits(vehicle: Vehicle | None, limits: LaunchLimits) -> list[UnmetLimit]:
    """Return the `limits` that `vehicle` does not meet. `vehicle` is None if its key is missing."""
    if not limits:
        return []
    if vehicle is None:
        return [UnmetLimit(limit=None, reason="The launch limits cannot be checked: there are no readings")]
    if vehicle.stale:
        return [UnmetLimit(limit=None, reason="The launch limits cannot be checked: the readings are stale")]
    results = (*_check_batteries(vehicle, limits), *_check_gps(vehicle, limits), *_check_setup(vehicle, limits))
    return [UnmetLimit(limit=limit, reason=reason) for limit, reason in results]


def build_checklist(vehicles: Mapping[str, Vehicle | None], limits: LaunchLimits) -> Checklist:
    """Check `vehicles`, which are indexed by drone id. The version of a replay is not compared."""
    drone_ids_by_label: dict[str, list[str]] = {}
    for drone_id, vehicle in vehicles.items():
        if vehicle and vehicle.firmware and not vehicle.replay:
            drone_ids_by_label.setdefault(vehicle.firmware.label, []).append(drone_id)
    return Checklist(
        unmet={drone_id: tuple(list_unmet_limits(vehicle, limits)) for drone_id, vehicle in vehicles.items()},
        firmware_versions={label: tuple(drone_ids) for label, drone_ids in sorted(drone_ids_by_label.items())},
        firmware_differs=len(drone_ids_by_label) > 1,
    )


def _check_batteries(vehicle: Vehicle, limits: LaunchLimits) -> Iterator[tuple[LimitName, str]]:
    for battery in vehicle.batteries or (Battery(id=0),):
        name = f"Battery {battery.id}" if len(vehicle.batteries) > 1 else "The battery"
        minimum = limits.min_battery
        if minimum is not None and battery.percent is None:
            yield "min_battery", f"{name} has an unknown charge; the minimum is {minimum:g}%"
        elif minimum is not None and battery.percent is not None and battery.percent < minimum:
            yield "min_battery", f"{name} is at {battery.percent}%; the minimum is {minimum:g}%"
        if limits.max_cell_spread is not None:
            yield from _check_cell_spread(name, battery.cells, limits.max_cell_spread)


def _check_cell_spread(name: str, cells: tuple[float, ...], maximum: float) -> Iterator[tuple[LimitName, str]]:
    if not cells:
        yield "max_cell_spread", f"{name} reports no cell voltages; the maximum spread is {maximum:g} V"
        return
    spread = round(max(cells) - min(cells), 3)  # without rounding, 3.9 - 3.7 exceeds 0.2
    if spread > maximum:
        yield "max_cell_spread", f"{name} has a cell spread of {spread:g} V; the maximum is {maximum:g} V"


def _check_gps(vehicle: Vehicle, limits: LaunchLimits) -> list[tuple[LimitName, str]]:
    """One receiver must meet both limits. If none does, the reasons describe the best."""
    if any(not _check_receiver(receiver, limits) for receiver in vehicle.gps):
        return []
    return _check_receiver(vehicle.best_gps or GpsReceiver(), limits)


def _check_receiver(receiver: GpsReceiver, limits: LaunchLimits) -> list[tuple[LimitName, str]]:
    results: list[tuple[LimitName, str]] = []
    if get_fix_rank(receiver.fix) < get_fix_rank(limits.min_fix):
        results.append(("min_fix", f"The GPS fix is {receiver.fix or 'unknown'}; the minimum is {limits.min_fix}"))
    count = receiver.satellites
    minimum = limits.min_satellites
    if minimum is not None and (count is None or count < minimum):
        count_text = "unknown" if count is None else count
        results.append(("min_satellites", f"The satellite count is {count_text}; the minimum is {minimum}"))
    return results


def _check_setup(vehicle: Vehicle, limits: LaunchLimits) -> Iterator[tuple[LimitName, str]]:
    firmware = vehicle.firmware
    if limits.firmware is not None:
        prefix = _parse_version(limits.firmware)
        if firmware is None or _parse_version(firmware.version)[: len(prefix)] != prefix:
            label = firmware.label if firmware else "unknown"
            yield "firmware", f"The firmware version is {label}; {limits.firmware} is required"
    if limits.require_home and vehicle.home is None:
        yield "require_home", "No home position is known; one is required"
    if limits.require_mission and vehicle.mission_item_count is None:
        yield "require_mission", "It is not known whether a mission is loaded; one is required"
    if limits.require_mission and vehicle.mission_item_count == 0:
        yield "require_mission", "No usable mission is loaded; one is required"


def _parse_version(version: object) -> list[int]:
    match = _VERSION_PREFIX_PATTERN.fullmatch(version) if isinstance(version, str) else None
    if match is None:
        raise ConfigurationError(f"invalid firmware {version!r}: expected the start of a version, such as '4.5'")
    return [int(component) for component in match[1].split(".")]


def _validate_number(name: str, value: object, maximum: float, unit: str) -> None:
    is_valid = isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= maximum
    if value is not None and not is_valid:
        raise ConfigurationError(f"invalid {name} {value!r}: expected {unit} from 0 to {maximum:g}")
