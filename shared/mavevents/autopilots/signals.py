"""The firmware-independent meaning of an event or a STATUSTEXT."""

from dataclasses import dataclass
from typing import Literal

from mavevents.models.flight import Action, CommandType, Emergency, Fault
from mavevents.models.health import Problem
from mavevents.models.levels import Level

# Whether the autopilot takes over. `maybe`: the firmware reports the same when it is configured only to warn, so a
# mode change has to confirm it.
type Response = Literal["acts", "maybe", "none"]


@dataclass(frozen=True, slots=True)
class Armed:
    value: bool


@dataclass(frozen=True, slots=True)
class InAir:
    value: bool


@dataclass(frozen=True, slots=True)
class CheckFailed:
    problem: Problem


@dataclass(frozen=True, slots=True)
class ArmingRefused:
    """An arming attempt failed. If `reason` is None, the failing checks are the reason."""

    reason: str | None = None
    problem: Problem | None = None


@dataclass(frozen=True, slots=True)
class FaultSignal:
    """A condition began: a fault, or a failsafe that the autopilot announces."""

    name: str  # identifies the condition: a later signal with this name updates it
    fault: Fault | None = None  # None if the signal names no cause
    response: Response = "none"
    action: Action | None = None  # None if only the mode shows it
    sets_critical: bool = False  # can make the heartbeat CRITICAL, and then ends when that does
    is_persistent: bool = False  # stays active until it is cleared or the vehicle disarms
    is_fault: bool = True  # False for the announcement of a failsafe, which is not a problem itself
    is_delayed: bool = False  # its text is sent long after the heartbeat has turned CRITICAL
    level: Level = "warning"  # when reported as a problem
    message: str | None = None  # overrides the message of the event or text
    modes: tuple[str, ...] = ()  # the affected modes; empty for all


@dataclass(frozen=True, slots=True)
class FaultCleared:
    name: str


@dataclass(frozen=True, slots=True)
class EmergencySignal:
    """The vehicle is not under control. That is an emergency only if it was flying or driving."""

    emergency: Emergency


@dataclass(frozen=True, slots=True)
class EmergencyRevoked:
    """The kill switch was released, or a termination was aborted."""

    emergency: Emergency


class LandingSequence:
    """The vehicle jumped to the landing sequence of its mission."""


class PilotTookOver:
    """The pilot overrode a failsafe with the sticks."""


class MissionFinished:
    """The firmware reports the end of the mission."""


class MissionLeft:
    """The vehicle has accepted a command that ends the mission mode. The heartbeat shows that later."""


class MissionRejected:
    """The stored mission has become unusable, or was cleared."""


@dataclass(frozen=True, slots=True)
class WaypointReached:
    item: int


@dataclass(frozen=True, slots=True)
class CommandRefused:
    """The message is the reason for a refused command."""

    type: CommandType
    needs_upload: bool = False  # it is also sent when a stored mission is checked again, which refuses nothing


class MotorTest:
    """A motor test begins, which sets the armed flag."""


class Notice:
    """A message at warning level or above that reports no fault, so it is not raised as a problem."""


class UnlistedWarning:
    """A message at warning level or above that no table lists."""


@dataclass(frozen=True, slots=True)
class CalibrationStep:
    """An update of a `Calibration`. A field that is None keeps its previous value."""

    is_start: bool = False
    type: tuple[str, ...] | None = None
    progress: int | None = None
    sides_left: tuple[str, ...] | None = None
    orientation: str | None = None
    side_done: str | None = None
    next_action: str | None = None
    result: str | None = None


type Signal = (
    Armed
    | InAir
    | CheckFailed
    | ArmingRefused
    | FaultSignal
    | FaultCleared
    | EmergencySignal
    | EmergencyRevoked
    | LandingSequence
    | PilotTookOver
    | MissionFinished
    | MissionLeft
    | MissionRejected
    | WaypointReached
    | CommandRefused
    | MotorTest
    | Notice
    | UnlistedWarning
    | CalibrationStep
)
