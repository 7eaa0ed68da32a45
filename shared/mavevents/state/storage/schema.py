"""The current version of the stored state: every field, with its type.

Any change here, or to an embedded payload model, needs a new `VERSION` and a migration from the released one.
"""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal

from pydantic import TypeAdapter

from mavevents.autopilots.signals import FaultSignal, Response
from mavevents.models.flight import Action, Activity, CommandType, Emergency, Fault, MissionState, Position, Refusal
from mavevents.models.health import Calibration, Problem
from mavevents.models.levels import Level
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.calibration import CalibrationTracker
from mavevents.state.arming.checks import Checks, CheckText
from mavevents.state.arming.refusals import ArmingAttempt
from mavevents.state.arming.tracker import ArmingTracker
from mavevents.state.changes import ChangeEmitter, EventTime, PendingChange, PendingKind, PendingQueue
from mavevents.state.commands import CommandRefusal, CommandTracker
from mavevents.state.drone_state import BootState, DroneState
from mavevents.state.flight.arbiter import SourceArbiter
from mavevents.state.flight.conditions import Condition, ConditionSet, ConditionSource, Takeover
from mavevents.state.flight.emergencies import EmergencyReport, EmergencySource, EmergencyTracker
from mavevents.state.flight.failsafes import ActiveFailsafe, EmittedFailsafe, FailsafeTracker
from mavevents.state.flight.impact import Impact
from mavevents.state.flight.missions import MissionTracker
from mavevents.state.flight.modes import ModeChoice, ModeEntry, ModeTracker
from mavevents.state.flight.motion import MotionWindow
from mavevents.state.flight.phase import FlightPhase
from mavevents.state.flight.samples import MotionSample
from mavevents.state.flight.state import FlightState, LastAirborne, Lifecycle
from mavevents.state.flight.unexplained import CriticalHeartbeat
from mavevents.state.flight.waypoints import WaypointTracker
from mavevents.state.parsing.reports import Report
from mavevents.state.problems import FaultProblem, ProblemTracker, WarningProblem
from mavevents.state.reading_problems import ReadingProblem, ReadingProblems
from mavevents.state.rules import Rule
from mavevents.state.status_buffer import BufferedStatus, StatusBuffer
from mavevents.state.storage.records import COMPLETE, Fields

VERSION = 1

_Problem = Annotated[Problem, COMPLETE]
_Status = Annotated[VehicleStatus, COMPLETE]
_Time = Annotated[
    EventTime,
    Fields(
        monotonic=float,
        timestamp=float,
        position=Annotated[Position, COMPLETE] | None,
        event_uid=str | None,
        trusted_until=float,
    ),
]

# Arming

_CheckText = Annotated[CheckText, Fields(problem=_Problem, received_at=float, expires_at=float)]
_Checks = Annotated[
    Checks,
    Fields(
        report=Annotated[Report, COMPLETE] | None,
        is_current=bool,
        report_deadline=float,
        unblocked_modes=dict[str, set[str]],
        texts=list[_CheckText],
        burst_began_at=float,
    ),
]
_Calibration = Annotated[
    CalibrationTracker,
    Fields(current=Annotated[Calibration, COMPLETE] | None, last_step_at=float, is_in_heartbeat=bool),
]
_Attempt = Annotated[
    ArmingAttempt,
    Fields(
        began_at=float,
        expires_at=float,
        mode=str | None,
        blocking_checks=list[str],
        generic_message=str | None,
        message_keys=list[str],
        reasons=list[str],
        problems=list[_Problem],
    ),
]
_Arming = Annotated[
    ArmingTracker,
    Fields(
        checks=_Checks,
        calibration=_Calibration,
        attempt=_Attempt | None,
        last_refusal=Annotated[Refusal, COMPLETE] | None,
        failing_since=float,
        emitted_ready=bool | None,
        absent_sensor_flags=int | None,
    ),
]

# Flight

_Arbiter = Annotated[
    SourceArbiter,
    Fields(
        streamed_value=bool | None,
        changed_at=float,
        event_trusted_until=float,
        true_text_due_until=float,
        false_text_due_until=float,
    ),
]
_LastAirborne = Annotated[LastAirborne, Fields(time=_Time, latest_boot_time=float)]
_Lifecycle = Annotated[
    Lifecycle,
    Fields(
        phase=FlightPhase,
        is_armed=bool | None,
        armed_sources=_Arbiter,
        air_sources=_Arbiter,
        armed_timestamp=float | None,
        disarmed_at=float,
        motor_test_at=float,
        last_landed_state=int | None,
        ground_height_m=float,
        last_airborne=_LastAirborne | None,
    ),
]
_Sample = Annotated[
    MotionSample,
    Fields(
        time=float,
        height_m=float,
        sink_rate_m_s=float,
        ground_speed_m_s=float,
        altitude_m=float | None,
        is_disputed=bool,
    ),
]
_Impact = Annotated[Impact, Fields(speed_m_s=float, height_m=float, is_crash=bool)]
_Motion = Annotated[
    MotionWindow, Fields(samples=list[_Sample], has_height_source=bool, impact=_Impact | None, impact_time=_Time | None)
]
_ModeChoice = Annotated[ModeChoice, Fields(actor=Literal["pilot", "failsafe"], rule=Rule)]
_ModeEntry = Annotated[
    ModeEntry,
    Fields(
        number=int,
        name=str | None,
        activity=Activity | None,
        action=Action,
        entered_at=float,
        previous_name=str | None,
        previous_failsafe_entered_at=float,
        was_critical_on_entry=bool,
        is_landing_sequence=bool,
        chosen_by=_ModeChoice | None,
    ),
]
_Modes = Annotated[
    ModeTracker, Fields(entry=_ModeEntry, label=str | None, intended_mode=str | None, pilot_takeover_at=float)
]
_FaultSignal = Annotated[
    FaultSignal,
    Fields(
        name=str,
        fault=Fault | None,
        response=Response,
        action=Action | None,
        sets_critical=bool,
        is_persistent=bool,
        is_fault=bool,
        is_delayed=bool,
        level=Level,
        message=str | None,
        modes=tuple[str, ...],
    ),
]
_Takeover = Annotated[Takeover, Fields(rule=Rule, entry_number=int, has_selected_mode=bool)]
_Condition = Annotated[
    Condition,
    Fields(
        signal=_FaultSignal,
        time=_Time,
        since=float,
        is_announced=bool,
        is_streamed=bool,
        predates_arming=bool,
        has_set_critical=bool,
        is_fault_cleared=bool,
        takeover=_Takeover | None,
    ),
]
_Conditions = Annotated[
    ConditionSet, Fields(by_name=dict[str, _Condition], streamed_names=dict[ConditionSource, list[str]])
]
_ActiveFailsafe = Annotated[
    ActiveFailsafe,
    Fields(
        condition_name=str,
        detail=Fault,
        action=Action,
        message=str | None,
        since=float,
        rule=Rule,
        mode=str | None,
        entry_number=int,
        has_monitored_fault=bool,
    ),
]
_Failsafes = Annotated[
    FailsafeTracker,
    Fields(
        conditions=_Conditions,
        heartbeat=Annotated[CriticalHeartbeat, Fields(since=float, explained_until=float)],
        active=_ActiveFailsafe | None,
        interrupted_mode=str | None,
        emitted=Annotated[EmittedFailsafe, Fields(detail=Fault, action=Action)] | None,
        emitted_at=float,
    ),
]
_EmergencyReport = Annotated[EmergencyReport, Fields(type=Emergency, source=EmergencySource, time=_Time)]
_Emergencies = Annotated[
    EmergencyTracker,
    Fields(
        active=_EmergencyReport | None,
        unconfirmed=_EmergencyReport | None,
        streamed_type=Emergency | None,
        last_type=Emergency | None,
    ),
]
_Waypoints = Annotated[
    WaypointTracker,
    Fields(
        item=int | None,
        previous_item=int | None,
        item_changed_at=float,
        item_count=int | None,
        reached_item=int | None,
        reached_count=int,
        pending_item=int | None,
        is_pending_inferred=bool,
        emitted_item=int | None,
        emitted_at=float,
        flown_until=float,
        on_last_item_until=float,
    ),
]
_Mission = Annotated[
    MissionTracker,
    Fields(
        waypoints=_Waypoints,
        state=MissionState | None,
        entry_number=int,
        last_item=int | None,
        ended_at=float,
        can_resume=bool,
        is_unobserved=bool,
        was_returning=bool,
        is_reported_complete=bool,
        is_reported_absent=bool,
        has_turned_complete=bool,
        rejected_at=float,
    ),
]
_Flight = Annotated[
    FlightState,
    Fields(
        lifecycle=_Lifecycle,
        motion=_Motion,
        modes=_Modes,
        failsafes=_Failsafes,
        emergencies=_Emergencies,
        mission=_Mission,
        battery_percent=int | None,
        fence_breach_count=int,
        reports_takeoff=bool,
        is_heartbeat_always_flying=bool,
        previous_boot_airborne=_LastAirborne | None,
    ),
]

# Boot and drone

_FaultProblem = Annotated[FaultProblem, Fields(problem=_Problem, fault=Fault)]
_WarningProblem = Annotated[WarningProblem, Fields(problem=_Problem, expires_at=float)]
_ReadingProblem = Annotated[
    ReadingProblem,
    Fields(problem=_Problem, battery_id=int | None, due_at=float, expires_at=float, raised=_Problem | None),
]
_ReadingProblems = Annotated[ReadingProblems, Fields(entries=dict[str, _ReadingProblem], best_fix_ranks=list[int])]
_Problems = Annotated[
    ProblemTracker,
    Fields(
        checks=dict[str, _Problem],
        faults=dict[str, _FaultProblem],
        warnings=dict[str, _WarningProblem],
        readings=_ReadingProblems,
    ),
]
_CommandRefusal = Annotated[
    CommandRefusal,
    Fields(
        type=CommandType,
        began_at=float,
        command=int | None,
        result=str | None,
        reasons=list[str],
        explained_at=float | None,
        is_from_text=bool,
        needs_upload=bool,
    ),
]
_Commands = Annotated[
    CommandTracker, Fields(current=_CommandRefusal | None, unexplained=list[_CommandRefusal], mission_changed_at=float)
]
_PendingChange = Annotated[PendingChange, Fields(time=_Time, deadline=float)]
_BufferedStatus = Annotated[BufferedStatus, Fields(time=float, status=_Status)]
_Boot = Annotated[
    BootState,
    Fields(
        arming=_Arming,
        commands=_Commands,
        flight=_Flight,
        problems=_Problems,
        pending=Annotated[PendingQueue, Fields(entries=dict[PendingKind, _PendingChange])],
        status_buffer=Annotated[StatusBuffer, Fields(hold_until=float, entries=list[_BufferedStatus])],
    ),
]
_Emitter = Annotated[
    ChangeEmitter,
    Fields(drone_id=str, boot_id=str, flight_id=str | None, is_replay=bool, has_shared_id=bool, change_count=int),
]
_Drone = Annotated[
    DroneState,
    Fields(
        emitter=_Emitter,
        boot=_Boot,
        previous_boot_id=str | None,
        status=_Status | None,
        is_status_outdated=bool,
        has_bridge=bool,
        emitted_online=bool | None,
        metadata=Annotated[MetadataState, COMPLETE] | None,
        now=float,
        status_time=float,
    ),
]


@dataclass(slots=True)
class _Document:
    version: int
    state: DroneState


@cache
def _get_adapter() -> TypeAdapter[_Document]:
    return TypeAdapter(Annotated[_Document, Fields(version=int, state=_Drone)])


def encode_state(state: DroneState) -> bytes:
    return _get_adapter().serializer.to_json(_Document(VERSION, state), by_alias=True)


def decode_state(data: bytes | str) -> DroneState:
    """Raise `pydantic.ValidationError` unless `data` matches the schema exactly."""
    return _get_adapter().validate_json(data, extra="forbid").state
