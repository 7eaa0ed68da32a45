"""Flight state and changes, in one vocabulary for every firmware."""

from typing import Literal, get_args

from pydantic import Field, computed_field

from mavevents.models.base import DroneId, Payload
from mavevents.models.health import Problem
from mavevents.models.levels import Level

# These two lists never grow: released clients drop a payload with an unknown value.
Cause = Literal["battery", "rc_loss", "gcs_loss", "position_loss", "geofence", "offboard_loss", "other"]
Action = Literal["hold", "return", "land", "descend", "manual", "disarm", "terminate", "other"]

# The lists below can grow. They type the writers. The payloads accept any string, so that a client reads newer values.
ChangeKind = Literal[
    "online",
    "offline",
    "rebooted",
    "ready",
    "not_ready",
    "arming_refused",
    "armed",
    "disarmed",
    "takeoff",
    "landed",
    "mode",
    "failsafe",
    "failsafe_ended",
    "problem_raised",
    "problem_cleared",
    "emergency",
    "emergency_ended",
    "waypoint",
    "mission_finished",
    "mission_interrupted",
    "command_refused",
    "changes_suppressed",
]
Activity = Literal["manual", "hold", "mission", "guided", "takeoff", "return", "land", "other"]
Emergency = Literal["crash", "kill", "parachute", "termination", "disarmed_in_air", "reboot_in_air"]
# The `detail` of a failsafe or a problem.
Fault = Literal[
    Cause,
    "wind",
    "flight_time",
    "motor",
    "attitude",
    "vtol",
    "terrain",
    "traffic",
    "leak",
    "external_mode",
    "vibration",
    "compass",
    "pressure",
    "temperature",
    "airspeed",
    "mission",
    "depth_sensor",
    "takeoff",
    "rtk",
]
FailsafeEnd = Literal["recovered", "pilot", "disarmed", "rebooted"]
FlightEnd = Literal["landed", "idle", "motor_test", Emergency, "other"]
OfflineReason = Literal["link", "bridge"]
MissionState = Literal["running", "finished", "interrupted"]
Interruption = Literal["pilot", "failsafe", "emergency", "other"]
# The `detail` of `command_refused`.
CommandType = Literal["mode", "takeoff", "land", "return", "goto", "disarm", "mission_start", "mission_upload", "other"]
Detail = Literal[Fault, FailsafeEnd, FlightEnd, OfflineReason, Interruption, CommandType]


def _describe_values(literal_type: object) -> str:
    return ", ".join(f"`{value}`" for value in get_args(literal_type)) + ", or a newer value."


class Position(Payload):
    """A vehicle's position at one time."""

    lat: float = Field(description="Degrees.")
    lon: float = Field(description="Degrees.")
    alt_m: float | None = Field(None, description="Metres above sea level.")
    height_m: float | None = Field(None, description="Metres above home.")
    timestamp: float = Field(description="Unix time of the measurement.")


class Refusal(Payload):
    """A refused arming attempt."""

    reasons: tuple[str, ...] = Field(description="The cause first; never empty.")
    timestamp: float


class Flight(Payload):
    """A vehicle's flight state. An unknown value is null."""

    drone_id: DroneId
    armed: bool | None = None
    in_air: bool | None = None
    mode: str | None = Field(None, description="The active mode.")
    mode_label: str | None = Field(None, description="The display name of that mode.")
    activity: str | None = Field(None, description=f"The purpose of that mode: {_describe_values(Activity)}")
    intended_mode: str | None = Field(None, description="The requested mode.")
    failsafe: bool | None = Field(
        None, description="True while the autopilot of an armed vehicle has taken over, or is about to."
    )
    cause: Cause | None = Field(None, description="The cause of the failsafe.")
    detail: str | None = Field(None, description=f"The most specific cause: {_describe_values(Fault)}")
    action: Action | None = Field(None, description="The current or announced action of the failsafe.")
    message: str | None = Field(None, description="The vehicle's message for the failsafe.")
    since: float | None = Field(None, description="Unix time at which the failsafe began.")
    emergency: str | None = Field(
        None,
        description=f"The active emergency, until `emergency_ended`: {_describe_values(Emergency)}",
    )
    flight_id: str | None = Field(None, description="Constant from arming to disarming.")
    armed_at: float | None = Field(None, description="Unix time at which it armed, or was first seen armed.")
    refusal: Refusal | None = Field(None, description="The last refused arming, until it arms or reboots.")
    battery_percent: int | None = Field(None, description="From SYS_STATUS.")
    position: Position | None = Field(None, description="The last known. Movement alone is not published.")
    item: int | None = Field(None, description="The current mission item, in the firmware's numbering.")
    items: int | None = Field(None, description="The number of mission items.")
    mission_state: MissionState | None = Field(
        None, description="The state of the latest mission run since arming. It remains set after the disarm."
    )
    stale: bool = Field(description="The link or a worker is down, and the other fields are the last known.")
    heard_at: float | None = Field(None, description="Unix time of the last frame, to within about 2 s.")
    replay: bool = Field(False, description="True for a replayed log.")


class Change(Payload):
    """A change of a vehicle's state. Fields that its `kind` does not use are null or empty."""

    uid: str = Field(description="Globally unique, and never reused.")
    drone_id: DroneId
    boot_id: str
    flight_id: str | None = Field(None, description="Set from `armed` to `disarmed`, both included.")
    timestamp: float = Field(description="Unix time of the change, on the bridge's clock.")
    steady: float | None = Field(
        None, description="The same in seconds on a monotonic clock of this drone. Use it for durations."
    )
    kind: str = Field(description=_describe_values(ChangeKind))
    level: Level
    message: str = Field(description="Display text.")
    replay: bool = Field(False, description="True if it comes from `mavevents replay`, not from a live vehicle.")
    event_uid: str | None = Field(None, description="The `uid` of the event or text that caused it, if any.")
    position: Position | None = Field(None, description="The last known at the time of the change.")
    detail: str | None = Field(
        None,
        description="The reason or type, for `offline`, `disarmed`, `failsafe`, `failsafe_ended`, `emergency`, "
        "`emergency_ended`, `mission_interrupted`, `command_refused` and some problems. New values may be added.",
    )
    reasons: tuple[str, ...] = Field(
        (), description="For `not_ready`, `arming_refused` and `command_refused`, and never empty there."
    )
    mode: str | None = Field(None, description="For `mode`: the new active mode.")
    mode_label: str | None = Field(None, description="For `mode`: its display name.")
    activity: str | None = Field(None, description="For `mode`: its purpose, as in `flight:`.")
    cause: Cause | None = Field(None, description="For `failsafe` and `failsafe_ended`.")
    action: Action | None = Field(None, description="For `failsafe`.")
    problem: Problem | None = Field(None, description="For `problem_raised` and `problem_cleared`.")
    item: int | None = Field(
        None, description="For `waypoint`, the item that was reached; for `mission_interrupted`, the current item."
    )
    command: int | None = Field(None, description="For `command_refused`: the MAV_CMD, if it was acknowledged.")
    count: int | None = Field(
        None,
        exclude_if=lambda count: count is None,
        description="Only for `changes_suppressed`: the number of changes that the rate limit dropped.",
    )

    @computed_field(description="True for `failsafe`, `emergency`, and `offline` while armed.")  # type: ignore[prop-decorator]
    @property
    def alarm(self) -> bool:
        """Computed, so that it also holds for a stored change that lacks the field."""
        is_offline_while_armed = self.kind == "offline" and self.level == "critical"
        return is_offline_while_armed or self.kind in ("failsafe", "emergency")


type Evidence = dict[str, str | int | float | bool | None]


class ExplainedChange(Change):
    """A change with the decision that produced it, for `decode --explain`."""

    rule: str | None = Field(None, description="The stable name of the rule; null if the change is not inferred.")
    evidence: Evidence = Field({}, description="The inputs that the rule used, by name.")
