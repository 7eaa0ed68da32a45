"""The flight state of one boot. `tracker.py` and `lifecycle.py` change it."""

import math
from dataclasses import dataclass, field

from mavevents.state.changes import EventTime
from mavevents.state.durations import MAX_REBOOT_DETECTION_DELAY_S
from mavevents.state.flight.arbiter import SourceArbiter
from mavevents.state.flight.emergencies import EmergencyTracker
from mavevents.state.flight.failsafes import FailsafeTracker
from mavevents.state.flight.missions import MissionTracker
from mavevents.state.flight.modes import ModeTracker
from mavevents.state.flight.motion import MotionWindow
from mavevents.state.flight.phase import FlightPhase


@dataclass(frozen=True, slots=True)
class LastAirborne:
    """When a flight was last observed, before its link was lost or it disarmed without a landing."""

    time: EventTime
    latest_boot_time: float  # a boot that began after this did not begin in the air

    def matches_boot(self, booted_at: float) -> bool:
        return self.time.monotonic - MAX_REBOOT_DETECTION_DELAY_S <= booted_at <= self.latest_boot_time


@dataclass(slots=True, kw_only=True)
class Lifecycle:
    """The progress of the current flight, from arming to `disarmed`."""

    phase: FlightPhase = FlightPhase.UNKNOWN
    is_armed: bool | None = None  # turns False at the disarm, before `disarmed` is emitted
    armed_sources: SourceArbiter = field(default_factory=SourceArbiter)
    air_sources: SourceArbiter = field(default_factory=SourceArbiter)
    armed_timestamp: float | None = None
    disarmed_at: float = -math.inf
    motor_test_at: float = -math.inf  # when one was announced, if that applies to this arming
    last_landed_state: int | None = None  # the last one while armed, other than "on the ground"
    ground_height_m: float = 0  # where the vehicle last stood
    last_airborne: LastAirborne | None = None

    @property
    def in_air(self) -> bool | None:
        """As the changes that have been emitted show it."""
        if self.phase.is_in_flight:
            return True
        return False if self.phase.is_on_ground else None

    @property
    def current_in_air(self) -> bool | None:
        """As the key shows it, which does not wait for pending changes."""
        if self.phase is FlightPhase.TOUCHDOWN_CONFIRMED:
            return False
        return None if self.is_end_undecided else self.in_air

    @property
    def is_end_undecided(self) -> bool:
        """Whether the vehicle has disarmed in flight, and it is not yet known whether it landed or fell."""
        return self.is_armed is False and self.phase.is_in_flight


@dataclass(slots=True, kw_only=True)
class FlightState:
    lifecycle: Lifecycle = field(default_factory=Lifecycle)
    motion: MotionWindow = field(default_factory=MotionWindow)
    modes: ModeTracker = field(default_factory=ModeTracker)
    failsafes: FailsafeTracker = field(default_factory=FailsafeTracker)
    emergencies: EmergencyTracker = field(default_factory=EmergencyTracker)
    mission: MissionTracker = field(default_factory=MissionTracker)
    battery_percent: int | None = None
    fence_breach_count: int = 0  # as in the last status
    reports_takeoff: bool = False  # by a landed state, its heartbeat or an event
    is_heartbeat_always_flying: bool = False  # also while it is disarmed, as on Copter 3.0
    previous_boot_airborne: LastAirborne | None = None  # until this boot's uptime is known

    @property
    def deadlines(self) -> list[float]:
        lifecycle = self.lifecycle
        return [
            lifecycle.armed_sources.get_deadline(lifecycle.is_armed),
            lifecycle.air_sources.get_deadline(lifecycle.in_air),
            *self.failsafes.get_deadlines(self.modes.entry),
            *self.mission.get_deadlines(self.modes.entry),
        ]
