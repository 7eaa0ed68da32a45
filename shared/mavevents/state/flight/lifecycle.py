"""Emits the milestones of a flight (`armed`, `takeoff`, `landed`, `disarmed`), and moves its phase.

- A landing is a vehicle that has come down and stays down. The firmware's report of it counts while it is armed.
- A landed state alone can come from a disarm in the air. So that, and a disarm with no landing before it, are pending
  until the motion distinguishes a landing from a fall. The key shows a disarm at once, and each change keeps its time.
- There is no landing during an emergency.
"""

import math
from typing import Literal

from mavevents.models.flight import Action, Emergency, Evidence, FlightEnd, Interruption
from mavevents.models.levels import Level
from mavevents.models.status import LANDING, VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.descriptions import format_emergency
from mavevents.state.durations import (
    HEARTBEAT_DELAY_S,
    MAX_REBOOT_GAP_S,
    POSITION_TIMEOUT_S,
    TEXT_BURST_S,
    are_correlated,
)
from mavevents.state.flight.disarm_rules import DisarmFacts, find_disarm_rule
from mavevents.state.flight.emergencies import EmergencyReport
from mavevents.state.flight.phase import FlightPhase, Trigger, get_next_phase
from mavevents.state.flight.state import FlightState, LastAirborne
from mavevents.state.rules import Explanation, Rule

# The action of a failsafe that is announced together with a disarm, by how the flight ended. No failsafe causes the
# other endings.
_DISARM_ACTIONS: dict[FlightEnd, Action] = {
    "idle": "disarm",
    "other": "disarm",
    "disarmed_in_air": "disarm",
    "termination": "terminate",
    "parachute": "terminate",
}


class LifecycleController:
    def __init__(self, flight: FlightState, context: Context) -> None:
        self._flight = flight
        self._lifecycle = flight.lifecycle
        self._motion = flight.motion
        self._emergencies = flight.emergencies
        self._context = context
        self._pending = context.pending
        self._emitter = context.emitter

    def apply_trigger(self, trigger: Trigger) -> None:
        self._lifecycle.phase = get_next_phase(self._lifecycle.phase, trigger)

    def on_armed(self, time: EventTime) -> None:
        lifecycle = self._lifecycle
        if disarm_time := self._pending.get_time("disarmed"):
            self._emit_disarmed(disarm_time)
        if lifecycle.is_armed is False:
            self._flight.failsafes.conditions.on_arming()
        # An emergency that was reported before the first heartbeat belongs to the flight that is in progress.
        if lifecycle.is_armed is False or self._emergencies.active_type == "reboot_in_air":
            self._emergencies.end_emergency(time, Explanation(Rule.REARMED, {"armed": True}), self._context)
        self._set_armed(True, time)
        lifecycle.armed_timestamp = time.timestamp
        if not are_correlated(lifecycle.motor_test_at, time.monotonic):
            lifecycle.motor_test_at = -math.inf
        lifecycle.last_airborne = None
        self.apply_trigger(Trigger.ARM if self._flight.reports_takeoff else Trigger.ARM_UNMONITORED)
        self._flight.mission.on_arming()
        self._emitter.begin_flight(time)
        self._emitter.emit("armed", "notice", "Armed", time)

    def on_disarmed(self, time: EventTime) -> None:
        was_armed = self._lifecycle.is_armed
        self._set_armed(False, time)
        if was_armed:
            self._lifecycle.disarmed_at = time.monotonic
            self._pending.schedule("disarmed", time, time.monotonic)
        else:
            self.apply_trigger(Trigger.DISARM)

    def on_takeoff(self, time: EventTime, explanation: Explanation) -> None:
        self.cancel_touchdown()
        self._lifecycle.air_sources.changed_at = time.monotonic
        self._motion.clear_impact()
        if self._emergencies.active is None:  # a vehicle that bounces has not taken off
            self._emitter.emit("takeoff", "notice", "Took off", time, explanation)

    def cancel_touchdown(self) -> None:
        self._pending.remove("landed")
        self.apply_trigger(Trigger.REPORT_AIR)

    def on_touchdown(self, time: EventTime, *, is_confirmed: bool) -> None:
        """Handle a landed state "on the ground". `is_confirmed` if a disarm cannot have forced it."""
        touchdown_time = self._pending.get_time("landed") or time
        if not self._lifecycle.phase.is_in_flight:
            self._lifecycle.air_sources.changed_at = time.monotonic
        is_confirmed = is_confirmed or self._motion.is_at_rest(touchdown_time)
        self.apply_trigger(Trigger.CONFIRM_GROUND if is_confirmed else Trigger.REPORT_GROUND)
        if self._lifecycle.phase in (FlightPhase.TOUCHDOWN, FlightPhase.TOUCHDOWN_CONFIRMED):
            self._pending.schedule("landed", touchdown_time, touchdown_time.monotonic + HEARTBEAT_DELAY_S)

    def on_landing_reported(self, time: EventTime) -> None:
        self._check_for_crash(time)
        self._emit_landed(self._pending.get_time("landed") or time, Rule.REPORTED_LANDING)

    def on_link_lost(self, contact_time: EventTime) -> None:
        """`contact_time` is that of the vehicle's last frame. It can be called again during the outage."""
        lifecycle = self._lifecycle
        self._flight.mission.waypoints.flush_waypoint(self._flight.modes.entry, self._context)
        self.evaluate_mission(contact_time, is_final=True)
        self._flight.mission.is_unobserved = True
        if lifecycle.phase.is_in_flight and lifecycle.last_airborne is None and self._may_be_airborne():
            lifecycle.last_airborne = LastAirborne(contact_time, contact_time.monotonic + MAX_REBOOT_GAP_S)
        if self._motion.is_aloft and self._flight.modes.entry.activity != "land":
            self._pending.remove("landed")
            self.apply_trigger(Trigger.LOSE_LINK)
        lifecycle.last_landed_state = None
        self._motion.samples.clear()

    def on_booting_heartbeat(self, status: VehicleStatus, time: EventTime) -> None:
        """Handle a disarm by a heartbeat from the start of a boot, which can precede the detection of that reboot."""
        was_in_contact = self._lifecycle.phase is FlightPhase.AIRBORNE and self._lifecycle.last_airborne is None
        if was_in_contact and self._may_be_airborne():
            evidence = self._build_evidence(time) | {"system_status": status.system_status}
            self._infer_emergency("reboot_in_air", time, Explanation(Rule.REBOOT_IN_AIR, evidence))
            self._lifecycle.last_airborne = LastAirborne(time, time.monotonic + MAX_REBOOT_GAP_S)

    def on_reboot(self, time: EventTime) -> None:
        if self._lifecycle.is_armed:
            explanation = Explanation(Rule.REBOOTED, {"phase": self._lifecycle.phase.value})
            self._flight.failsafes.end_failsafe("rebooted", time, explanation, self._context)
            self._set_armed(False, time)
            self._emit_disarmed(time, explanation)

    def resolve_pending(self, status: VehicleStatus | None, now: float) -> None:
        """Emit the pending landing and disarm if they can be decided. An infinite `now` decides without waiting."""
        self._emergencies.confirm_report(self._lifecycle.phase, self._motion, self._context)
        touchdown_time = self._pending.get_time("landed")
        disarm_time = self._pending.get_time("disarmed")
        self._check_for_crash(touchdown_time)
        if disarm_time:
            logged_reason = status.onboard.disarm_reason if status and status.onboard else None
            self._resolve_disarm(disarm_time, logged_reason, now)
        elif touchdown_time and self._pending.is_due("landed", now) and not self._motion.has_fallen(touchdown_time):
            self._emit_landed(touchdown_time, Rule.TOUCHDOWN)

    def evaluate_mission(self, time: EventTime, *, is_final: bool = False) -> None:
        """End the mission run if a rule applies. With `is_final`, nothing waits for further input."""
        flight = self._flight
        has_emergency = self._emergencies.active is not None
        if "disarmed" in self._pending and not (is_final or has_emergency):  # its landing can finish the run
            return
        flight.mission.evaluate_run(
            flight.modes.entry, flight.failsafes, time, self._context, has_emergency=has_emergency, is_final=is_final
        )

    def _set_armed(self, is_armed: bool, time: EventTime) -> None:
        self._lifecycle.is_armed = is_armed
        self._lifecycle.armed_sources.changed_at = time.monotonic

    def _may_be_airborne(self) -> bool:
        latest = self._motion.latest
        return not latest.is_resting_at_home if latest else not self._motion.has_height_source

    def _check_for_crash(self, stop: EventTime | None) -> None:
        """A crash that follows another emergency is not reported."""
        if self._motion.impact is None or not self._lifecycle.phase.is_in_flight or self._emergencies.active:
            return
        is_disarmed_in_air = stop is not None and self._motion.is_free_fall(stop)
        crash_time = self._motion.find_crash_time(stop)
        if crash_time and not is_disarmed_in_air:
            self._infer_emergency("crash", crash_time, Explanation(Rule.IMPACT, self._motion.to_evidence()))

    def _infer_emergency(self, emergency: Emergency, time: EventTime, explanation: Explanation) -> None:
        self._emergencies.declare_emergency(EmergencyReport(emergency, "inference", time), explanation, self._context)

    def _resolve_disarm(
        self, disarm_time: EventTime, logged_reason: Emergency | Literal["landed"] | None, now: float
    ) -> None:
        if logged_reason and logged_reason != "landed":
            self._emergencies.on_report(EmergencyReport(logged_reason, "log", disarm_time), self._context)
            self._emergencies.confirm_report(self._lifecycle.phase, self._motion, self._context)
        if not self._lifecycle.phase.is_on_ground:
            deadline = self._resolve_descent(disarm_time, now, is_logged_as_landing=logged_reason == "landed")
            if now < deadline:
                self._pending.schedule("disarmed", disarm_time, deadline)
                return
        text_deadline = disarm_time.monotonic + self._get_text_delay()
        if now < text_deadline:
            self._pending.schedule("disarmed", disarm_time, text_deadline)
        else:
            self._emit_disarmed(disarm_time)

    def _resolve_descent(self, disarm_time: EventTime, now: float, *, is_logged_as_landing: bool) -> float:
        """Emit the landing or the fall that ended with the disarm. Return until when that has to wait, if it does."""
        lifecycle = self._lifecycle
        stop = self._pending.get_time("landed") or disarm_time
        if not self._motion.has_fallen(disarm_time):
            self._check_for_crash(disarm_time)
        facts = DisarmFacts(
            phase=lifecycle.phase,
            stop=stop,
            motion=self._motion,
            is_logged_as_landing=is_logged_as_landing,
            last_landed_state=lifecycle.last_landed_state,
            is_in_land_mode=self._flight.modes.entry.activity == "land",
            disarms_on_touchdown=self._context.autopilot.disarms_on_touchdown,
        )
        position_deadline = stop.monotonic + POSITION_TIMEOUT_S
        rule = find_disarm_rule(facts, expects_position=self._motion.has_height_source and now < position_deadline)
        if self._emergencies.active:
            if rule and rule.outcome == "landed" and self._is_controlled_landing():
                self._emit_landed(stop, rule.name)
            return -math.inf
        if rule is None:
            return position_deadline
        if rule.outcome == "fell":
            self._infer_emergency("disarmed_in_air", disarm_time, Explanation(rule.name, self._build_evidence(stop)))
            return -math.inf
        text_deadline = disarm_time.monotonic + self._get_text_delay()
        was_observed = lifecycle.phase.is_in_flight and lifecycle.phase is not FlightPhase.UNOBSERVED
        if rule.outcome == "landed" and was_observed and now >= text_deadline:
            self._emit_landed(stop, rule.name)
        return text_deadline

    def _get_text_delay(self) -> float:
        """Return how long after the disarm a text can still name its cause."""
        autopilot = self._context.autopilot
        if autopilot.reports_cause_after_disarm(self._context.vehicle_type):
            # If that text is lost, the disarmed heartbeat shows a crash too.
            awaits_heartbeat = self._lifecycle.armed_sources.streamed_value and self._emergencies.active is None
            return HEARTBEAT_DELAY_S if awaits_heartbeat else TEXT_BURST_S
        lifecycle = self._lifecycle
        landed_earlier = lifecycle.air_sources.changed_at < lifecycle.disarmed_at - HEARTBEAT_DELAY_S
        was_on_ground = lifecycle.phase is FlightPhase.IDLE or (
            lifecycle.phase is FlightPhase.LANDED and landed_earlier
        )
        return TEXT_BURST_S if autopilot.disarms_before_text and was_on_ground else 0.0

    def _is_controlled_landing(self) -> bool:
        """Return whether the active emergency is a termination that the firmware performs as a landing."""
        is_termination = self._emergencies.active_type == "termination" and self._context.autopilot.termination_can_land
        was_landing = self._flight.modes.entry.activity == "land" or self._lifecycle.last_landed_state == LANDING
        return is_termination and was_landing and self._motion.impact is None

    def _emit_landed(self, time: EventTime, rule: Rule) -> None:
        lifecycle = self._lifecycle
        evidence = self._build_evidence(time)
        self._pending.remove("landed")
        lifecycle.air_sources.changed_at = time.monotonic
        if not lifecycle.phase.is_in_flight:
            self.apply_trigger(Trigger.LAND)
            return
        lifecycle.ground_height_m = self._motion.latest.height_m if self._motion.latest else 0
        lifecycle.last_airborne = None
        if self._is_controlled_landing():
            self._emergencies.end_emergency(time, Explanation(Rule.CONTROLLED_LANDING, evidence), self._context)
        if self._emergencies.active:
            self.apply_trigger(Trigger.COME_DOWN)
            return
        self.apply_trigger(Trigger.LAND)
        explanation = Explanation(rule, evidence)
        if impact := self._motion.impact:
            self._emitter.emit("landed", "warning", f"Hit the ground at {impact.speed_m_s:.0f} m/s", time, explanation)
        else:
            self._emitter.emit("landed", "notice", "Landed", time, explanation)
        self._flight.mission.on_landing(self._flight.modes.entry, time, self._context)

    def _emit_disarmed(self, time: EventTime, explanation: Explanation | None = None) -> None:
        lifecycle = self._lifecycle
        ending = self._get_ending()
        if "mission_interrupted" in self._pending:  # the run had stopped before the disarm
            self.evaluate_mission(time, is_final=True)
        self._flight.failsafes.on_disarm(_DISARM_ACTIONS.get(ending), time, self._context)
        cause = self._get_interruption(ending, time)
        self._flight.mission.on_disarm(cause, self._flight.modes.entry, time, self._context)
        level, message, rule = _describe_disarm(ending, was_in_flight=lifecycle.phase.is_in_flight)
        explanation = explanation or Explanation(rule, self._build_evidence(time))
        self._emitter.emit("disarmed", level, message, time, explanation, detail=ending)
        if lifecycle.phase.is_in_flight:
            lifecycle.air_sources.changed_at = time.monotonic
            # The first heartbeat of a new boot looks like a disarm, until the reboot is detected.
            if ending in ("other", "disarmed_in_air"):
                lifecycle.last_airborne = lifecycle.last_airborne or LastAirborne(time, time.monotonic)
        self.apply_trigger(Trigger.DISARM)
        self._pending.remove("disarmed")
        self._pending.remove("landed")
        self._emitter.flight_id = None
        self._emergencies.unconfirmed = None
        lifecycle.armed_timestamp = None
        lifecycle.last_landed_state = None

    def _get_ending(self) -> FlightEnd:
        phase = self._lifecycle.phase
        emergency = self._emergencies.last_type if phase is FlightPhase.GROUNDED else self._emergencies.active_type
        if emergency:
            return emergency
        if phase is FlightPhase.LANDED:
            return "landed"
        if not phase.is_in_flight and self._lifecycle.motor_test_at > -math.inf:
            return "motor_test"
        # With heights, a take-off would have shown.
        is_idle = phase is FlightPhase.IDLE or (phase is FlightPhase.ARMED and self._motion.has_height_source)
        return "idle" if is_idle else "other"

    def _get_interruption(self, ending: FlightEnd, time: EventTime) -> Interruption:
        """Return why a mission run that the disarm ends has stopped."""
        if ending not in ("landed", "idle", "motor_test", "other"):
            return "emergency"
        if are_correlated(self._flight.failsafes.emitted_at, time.monotonic):
            return "failsafe"
        is_commanded = "disarmed" in self._pending and not self._context.can_fly  # a rover never disarms by itself
        return "pilot" if is_commanded else "other"

    def _build_evidence(self, stop: EventTime) -> Evidence:
        return self._motion.to_evidence(stop) | {
            "phase": self._lifecycle.phase.value,
            "armed": self._lifecycle.is_armed,
            "last_landed_state": self._lifecycle.last_landed_state,
            "emergency": self._emergencies.active_type,
        }


def _describe_disarm(ending: FlightEnd, *, was_in_flight: bool) -> tuple[Level, str, Rule]:
    if ending not in ("landed", "idle", "motor_test", "other"):
        return "critical", f"Disarmed after an emergency: {format_emergency(ending)}", Rule.DISARM_AFTER_EMERGENCY
    if ending == "motor_test":
        return "notice", "Disarmed after a motor test", Rule.DISARM_ON_GROUND
    if was_in_flight:
        return "warning", "Disarmed with no landing", Rule.DISARM_WITHOUT_LANDING
    return "notice", "Disarmed", Rule.DISARM_WITHOUT_LANDING if ending == "other" else Rule.DISARM_ON_GROUND
