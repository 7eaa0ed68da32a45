"""The complete state of one drone's state machine. `storage/` defines how it is stored."""

from dataclasses import dataclass, field

from mavevents.models.flight import Flight
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.tracker import ArmingTracker
from mavevents.state.changes import ChangeEmitter, PendingQueue
from mavevents.state.commands import CommandTracker
from mavevents.state.flight.failsafes import get_cause
from mavevents.state.flight.state import FlightState
from mavevents.state.problems import ProblemTracker
from mavevents.state.status_buffer import StatusBuffer


@dataclass(slots=True, kw_only=True)
class BootState:
    """What a reboot discards."""

    arming: ArmingTracker = field(default_factory=ArmingTracker)
    commands: CommandTracker = field(default_factory=CommandTracker)
    flight: FlightState = field(default_factory=FlightState)
    problems: ProblemTracker = field(default_factory=ProblemTracker)
    pending: PendingQueue = field(default_factory=PendingQueue)
    status_buffer: StatusBuffer = field(default_factory=StatusBuffer)


@dataclass(slots=True, kw_only=True)
class DroneState:
    emitter: ChangeEmitter
    boot: BootState = field(default_factory=BootState)
    previous_boot_id: str | None = None
    status: VehicleStatus | None = None
    is_status_outdated: bool = False  # newer statuses may have been missed
    has_bridge: bool = True
    emitted_online: bool | None = None  # by the last `online` or `offline` change
    metadata: MetadataState | None = None
    # Both on the state machine's clock.
    now: float = 0
    status_time: float = 0


def build_flight(state: DroneState, *, is_online: bool) -> Flight:
    flight = state.boot.flight
    lifecycle = flight.lifecycle
    waypoints = flight.mission.waypoints
    status = state.status
    failsafe = flight.failsafes.active if lifecycle.is_armed else None
    has_no_heartbeat = status is not None and status.custom_mode is None
    return Flight(
        drone_id=state.emitter.drone_id,
        armed=lifecycle.is_armed,
        in_air=lifecycle.current_in_air,
        mode=flight.modes.entry.name,
        mode_label=flight.modes.label,
        activity=flight.modes.entry.activity,
        intended_mode=flight.modes.intended_mode,
        failsafe=None if lifecycle.is_armed is None else failsafe is not None,
        cause=get_cause(failsafe.detail) if failsafe else None,
        detail=failsafe.detail if failsafe else None,
        action=failsafe.action if failsafe else None,
        message=failsafe.message if failsafe else None,
        since=failsafe.since if failsafe else None,
        emergency=flight.emergencies.active_type,
        flight_id=state.emitter.flight_id,
        armed_at=lifecycle.armed_timestamp,
        refusal=state.boot.arming.last_refusal,
        battery_percent=flight.battery_percent,
        position=status.position if status else None,
        item=waypoints.item if waypoints.item_count or waypoints.item else None,
        items=waypoints.item_count,
        mission_state=flight.mission.state,
        stale=not is_online or has_no_heartbeat,
        heard_at=status.heard_at if status else None,
        replay=state.emitter.is_replay,
    )
