"""A scenario: a flight of real firmware, and the change sequence that its logs must give.

A sequence lists the changes that matter in flight: `armed takeoff failsafe:battery:land landed disarmed:landed`.
The expected sequence is a regular expression, because the firmware does not fix the order of some changes.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest

_FIELDS_BY_KIND = {  # other kinds are not part of a sequence
    "armed": (),
    "takeoff": (),
    "landed": (),
    "rebooted": (),
    "mission_finished": (),
    "mission_interrupted": ("detail",),
    "waypoint": ("item",),
    "disarmed": ("detail",),
    "emergency": ("detail",),
    "emergency_ended": ("detail",),
    "failsafe": ("detail", "action"),
    "failsafe_ended": ("detail",),
}
TAKES_OFF = "armed takeoff"
LANDS = "landed disarmed:landed"
# A failsafe that is active until the end of the flight ends with it.
LANDS_IN_FAILSAFE = "landed (failsafe_ended:disarmed disarmed:landed|disarmed:landed failsafe_ended:disarmed)"
LANDS_AND_FINISHES = "(mission_finished landed|landed (waypoint:. )?mission_finished) (waypoint:. )?disarmed:landed"
BY_PILOT = "mission_interrupted:pilot"
BY_FAILSAFE = "mission_interrupted:failsafe"
BY_EMERGENCY = "mission_interrupted:emergency"
CRASHES = "emergency:crash disarmed:crash"
FALLS = "emergency:disarmed_in_air disarmed:disarmed_in_air"


@dataclass(frozen=True)
class Scenario:
    name: str
    fly: Callable
    vehicle_class: type
    parameters: dict
    expected: str
    expected_onboard: str  # the onboard log can know more than the link
    problem: str | None  # the `detail` of a problem that must be raised in flight

    @property
    def onboard_suffix(self):
        return Path(self.vehicle_class.onboard_log_pattern).suffix.lower()

    def record(self, working_directory, stem, **vehicle_options):
        """Fly the scenario, and save its logs at `stem`. A flight that fails is saved as `*_unfinished`."""
        firmware_directory = get_firmware_directory(self.vehicle_class.firmware_variable)
        with self.vehicle_class(firmware_directory, working_directory, self.parameters, **vehicle_options) as vehicle:
            try:
                vehicle.boot()
                self.fly(vehicle)
                vehicle.wait(8)
            except AssertionError:
                vehicle.save_logs(stem.with_name(f"{stem.name}_unfinished"))
                raise
            vehicle.save_logs(stem)


def scenario(vehicle_class, expected, *, onboard=None, problem=None, **parameters):
    """Turn a function `fly_NAME(vehicle)` into the scenario NAME. `parameters` are the firmware's."""

    def create_scenario(fly):
        name = fly.__name__.removeprefix("fly_")
        return Scenario(name, fly, vehicle_class, parameters, expected, onboard or expected, problem)

    return create_scenario


def get_firmware_directory(variable):
    """Return the directory that the environment variable names, or skip the test if firmware cannot run here."""
    if not os.environ.get(variable):
        pytest.skip(f"set {variable}, as in docs/tested-firmware.md")
    routing_table = Path("/proc/net/route")
    if not routing_table.exists() or routing_table.read_text().splitlines()[1:]:
        pytest.skip("the simulators listen on every address, so run this in a network namespace with only loopback")
    return Path(os.environ[variable]).resolve()


def format_sequence(changes):
    tokens = []
    for change in changes:
        if change["kind"] in _FIELDS_BY_KIND:
            values = [str(change[field]) for field in _FIELDS_BY_KIND[change["kind"]]]
            tokens.append(":".join([change["kind"], *values]))
    return " ".join(tokens)


def find_mismatches(changes, expected, problem=None):
    """Yield a description of each way in which `changes`, as JSON objects, differ from what is expected."""
    sequence = format_sequence(changes)
    if not re.fullmatch(expected, sequence):
        yield f"expected {expected!r}, got {sequence!r}"
    problems = {change["detail"] for change in changes if change["kind"] == "problem_raised" and change["flight_id"]}
    if problem and problem not in problems:
        yield f"expected the problem {problem!r} in flight, got {problems}"
