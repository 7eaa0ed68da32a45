"""Whether a vehicle is out of control, and the most specific type of that emergency.

- An emergency is emitted at once, and again if a more specific type becomes known.
- A crash needs no further evidence. Stopped motors are an emergency only if the vehicle was flying or driving. Pilots
  use the kill switch at touchdown, before the landed state changes, so near the ground a fall has to confirm it.
- `emergency_ended` is emitted whenever the active emergency ends.
"""

import math
from dataclasses import dataclass
from typing import Literal

from mavevents.models.flight import Emergency
from mavevents.state.changes import Context, EventTime
from mavevents.state.descriptions import format_emergency
from mavevents.state.flight.motion import MotionWindow
from mavevents.state.flight.phase import FlightPhase
from mavevents.state.rules import Explanation, Rule

type EmergencySource = Literal["event", "heartbeat", "log", "inference"]

# A higher priority replaces a lower one. A type that names the root cause outranks one that names its result.
_PRIORITIES: dict[Emergency, int] = {
    "disarmed_in_air": 0,
    "reboot_in_air": 2,
    "crash": 3,
    "kill": 4,
    "termination": 5,
    "parachute": 6,
}
_AMBIGUOUS_PRIORITY = 1
_DRIVING_SPEED_M_S = 0.5


@dataclass(frozen=True, slots=True)
class EmergencyReport:
    type: Emergency
    source: EmergencySource
    time: EventTime

    @property
    def is_ambiguous(self) -> bool:
        """The heartbeat shows a kill switch as a termination."""
        return self.type == "termination" and self.source == "heartbeat"

    @property
    def priority(self) -> int:
        return _AMBIGUOUS_PRIORITY if self.is_ambiguous else _PRIORITIES[self.type]


@dataclass(slots=True, kw_only=True)
class EmergencyTracker:
    active: EmergencyReport | None = None
    unconfirmed: EmergencyReport | None = None  # reported, without evidence yet that the vehicle was moving
    streamed_type: Emergency | None = None  # what the heartbeat or the log showed last
    last_type: Emergency | None = None  # the latest emergency, even if it has ended

    @property
    def active_type(self) -> Emergency | None:
        return self.active.type if self.active else None

    @property
    def active_since(self) -> float:
        return self.active.time.monotonic if self.active else math.inf

    def on_report(self, report: EmergencyReport, context: Context) -> None:
        """Handle an emergency that the vehicle reports. `confirm_report` decides on one that needs evidence."""
        if self.active or report.type == "crash":
            self.declare_emergency(report, Explanation(Rule.REPORTED_EMERGENCY, {"source": report.source}), context)
        elif self.unconfirmed is None:
            self.unconfirmed = report
        elif report.priority > self.unconfirmed.priority:
            self.unconfirmed = EmergencyReport(report.type, report.source, self.unconfirmed.time)

    def confirm_report(self, phase: FlightPhase, motion: MotionWindow, context: Context) -> None:
        """Declare the unconfirmed emergency if the vehicle was moving, and discard it if it is on the ground."""
        report = self.unconfirmed
        if report is None:
            return
        if _was_moving(report, phase, motion, can_fly=context.can_fly):
            self.unconfirmed = None
            evidence = motion.to_evidence() | {"source": report.source, "phase": phase.value}
            self.declare_emergency(report, Explanation(Rule.REPORTED_EMERGENCY, evidence), context)
        elif phase.is_on_ground:
            self.unconfirmed = None

    def declare_emergency(self, report: EmergencyReport, explanation: Explanation, context: Context) -> None:
        if self.active and report.priority <= self.active.priority:
            return
        if report.type != self.active_type:
            message = f"Emergency: {format_emergency(report.type)}"
            context.emitter.emit("emergency", "emergency", message, report.time, explanation, detail=report.type)
        self.active = report
        self.last_type = report.type

    def on_revocation(
        self, revoked_type: Emergency, source: EmergencySource, time: EventTime, context: Context
    ) -> None:
        """Handle a released kill switch or an aborted termination.

        A heartbeat cannot revoke a real termination, so one that only the heartbeat showed was a kill switch.
        """
        self.unconfirmed = None
        if self.active is None:
            return
        if self.active.type == revoked_type or (source != "event" and self.active.is_ambiguous):
            self.end_emergency(time, Explanation(Rule.EMERGENCY_REVOKED, {"source": source}), context)

    def end_emergency(self, time: EventTime, explanation: Explanation, context: Context) -> None:
        self.unconfirmed = None
        if self.active is None:
            return
        message = f"The emergency has ended: {format_emergency(self.active.type)}"
        context.emitter.emit("emergency_ended", "notice", message, time, explanation, detail=self.active.type)
        self.active = None


def _was_moving(report: EmergencyReport, phase: FlightPhase, motion: MotionWindow, *, can_fly: bool) -> bool:
    latest = motion.latest
    if not can_fly:
        return latest is not None and latest.ground_speed_m_s >= _DRIVING_SPEED_M_S
    if phase.is_on_ground:
        return False
    if not phase.is_in_flight:
        return motion.is_aloft
    if latest is None or report.type in ("parachute", "reboot_in_air"):
        return True
    return latest.is_aloft or motion.has_fallen(report.time) or motion.is_sinking_fast()
