"""Payloads for problems, the arming verdict and calibrations."""

from typing import Literal

from pydantic import Field

from mavevents.models.base import DroneId, Payload, Tristate
from mavevents.models.levels import Level


class Problem(Payload):
    """A failing health or arming check."""

    name: str
    message: str
    description: str = ""
    level: Level
    component: str | None = Field(None, description="The affected health component, if any.")
    modes: tuple[str, ...] = Field((), description="The affected modes; empty if the vehicle reports none.")
    parameters: tuple[str, ...] = Field((), description="Vehicle parameters referenced in the texts.")
    links: tuple[str, ...] = Field((), description="The http and https links in the texts.")


class ModeVerdict(Payload):
    can_arm: bool | None
    can_run: bool | None


class ComponentHealth(Payload):
    present: bool
    error: bool
    warning: bool


class Health(Payload):
    """A vehicle's latest health report, evaluated for its intended mode."""

    drone_id: DroneId
    can_arm: bool | None = Field(description="In the intended mode; null when unknown.")
    can_run: bool | None = Field(description="Whether that mode can be flown; null when unknown.")
    stale: bool = Field(description="The other fields are the last known, and every verdict is null.")
    armed: bool | None = None
    mode: str | None = Field(description="The intended mode.")
    modes: dict[str, ModeVerdict] = Field(description="`can_arm` and `can_run` for each mode.")
    components: dict[str, ComponentHealth] = Field(description="`present`, `error` and `warning` for each.")
    problems: tuple[Problem, ...] = Field(description="For all modes, in report order.")
    reasons: tuple[str, ...] = Field(description="As in the `arming:` key.")
    source: Literal["report", "sys_status"] | None = Field(None, description="The input of the verdict.")
    never_arms: tuple[str, ...] = Field((), description="The modes in which this firmware never arms.")
    mode_labels: dict[str, str] = Field({}, description="Display names by mode name. Unused slots have none.")
    component_labels: dict[str, str] = Field({}, description="Display names by component, from the metadata.")
    updated_at: float = Field(description="Unix time at which any other field last changed.")


class Arming(Payload):
    """Whether a vehicle can arm, and the reasons if it cannot."""

    can_arm: Tristate = Field(description="For the intended mode.")
    armed: Tristate
    mode: str = Field(description="The intended mode, or `unknown`.")
    reasons: tuple[str, ...] = Field(
        description="The cause first; empty exactly when `can_arm` is `true`. JSON in the hash."
    )

    @property
    def ready(self) -> bool:
        """Whether `can_arm` is `true`. Use it in conditions, since the string `"false"` is truthy."""
        return self.can_arm == "true"


class Calibration(Payload):
    """A sensor calibration that is running or has just ended."""

    drone_id: DroneId
    type: tuple[str, ...] = Field((), description="The sensors: `accel`, `mag`, `gyro`, `level`, `airspeed`, `rc`.")
    progress: int = Field(0, description="Percent.")
    sides_left: tuple[str, ...] = Field(
        (),
        description="Of `tail_down`, `nose_down`, `left_side_down`, `right_side_down`, `upside_down`, `down`.",
    )
    orientation: str | None = Field(None, description="The side detected last.")
    next_action: str | None = Field(
        None, description="`hold_still`, `rotate`, `next_orientation` or `already_completed`."
    )
    result: str | None = Field(
        None, description="`success`, `failed`, `aborted`, or `ended` if unknown; null while running."
    )
    updated_at: float
