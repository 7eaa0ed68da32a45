"""Routes the statuses and signals of one boot to the parts of its flight state, and evaluates them in order."""

import math
from copy import replace

from mavevents.autopilots import signals
from mavevents.autopilots.sensors import GEOFENCE_BIT, SENSOR_FAULTS
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Emergency, Evidence
from mavevents.models.status import AIRBORNE_HEIGHT_M, BOOT, CALIBRATING, ON_GROUND, VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import CORRELATION_WINDOW_S, MAX_TEXT_DELAY_S, are_correlated
from mavevents.state.flight.emergencies import EmergencyReport, EmergencySource
from mavevents.state.flight.lifecycle import LifecycleController
from mavevents.state.flight.phase import FlightPhase, Trigger
from mavevents.state.flight.state import FlightState, LastAirborne
from mavevents.state.parsing.reports import Report
from mavevents.state.rules import Explanation, Rule

_REVOCABLE_EMERGENCIES = ("kill", "termination")


def estimate_boot_time(status: VehicleStatus, status_time: float) -> float | None:
    """Return the latest time, on the clock of `status_time`, at which the boot of `status` can have begun.

    Without an uptime, only a disarmed heartbeat confirms that the vehicle has restarted at all.
    """
    if status.booted_at is not None:
        return status_time + status.booted_at - status.steady
    return status_time if status.armed is False and not status.shared_id else None


class FlightTracker:
    """Keeps no state of its own, so it can be rebuilt whenever `context` changes."""

    def __init__(self, flight: FlightState, context: Context) -> None:
        self._flight = flight
        self._lifecycle = flight.lifecycle
        self._emergencies = flight.emergencies
        self._failsafes = flight.failsafes
        self._context = context
        self._autopilot = context.autopilot
        self._pending = context.pending
        self._controller = LifecycleController(flight, context)

    def on_signal(self, signal: signals.Signal, event: ParsedEvent, time: EventTime) -> None:
        match signal:
            case signals.Armed(is_armed):
                self._on_armed_event(is_armed, time, is_text=event.text is not None)
            case signals.InAir(is_in_air):
                self._on_air_event(is_in_air, event, time)
            case signals.FaultSignal():
                self._on_fault(signal, event, time)
            case signals.FaultCleared(name):
                self._failsafes.on_fault_cleared(name, self._context)
            case signals.LandingSequence():
                self._flight.modes.on_landing_sequence(time.monotonic)
            case signals.PilotTookOver() if self._lifecycle.is_armed:
                self._flight.modes.pilot_takeover_at = time.monotonic
                self._failsafes.on_pilot_takeover(time, self._context)
            case signals.EmergencySignal(emergency):
                self._on_emergency(EmergencyReport(emergency, "event", time))
            case signals.EmergencyRevoked("termination") if not self._lifecycle.is_armed:
                pass  # the termination has disarmed the vehicle, which an abort does not undo
            case signals.EmergencyRevoked(emergency):
                self._emergencies.on_revocation(emergency, "event", time, self._context)
            case signals.MotorTest():
                self._lifecycle.motor_test_at = time.monotonic
            case _:
                self._on_mission_signal(signal, time)

    def on_motion(self, status: VehicleStatus, time: EventTime) -> None:
        """Record what changes in most statuses. `needs_evaluation` then shows whether that can cause a change."""
        self._flight.motion.add_status(status, time)
        self._flight.battery_percent = status.battery_percent

    def needs_evaluation(self, status: VehicleStatus) -> bool:
        lifecycle = self._lifecycle
        depends_on_height = status.landed_state is None or lifecycle.in_air != lifecycle.air_sources.streamed_value
        is_ending = "landed" in self._pending or "disarmed" in self._pending
        return bool(depends_on_height or is_ending or self._emergencies.unconfirmed or self._flight.motion.impact)

    def on_status(self, status: VehicleStatus, time: EventTime) -> None:
        """Call once for each status, before `evaluate_status`."""
        self.on_motion(status, time)
        autopilot = self._autopilot
        conditions = self._failsafes.conditions
        if status.sensors:
            conditions.on_stream("sensors", autopilot.get_sensor_signals(status.sensors), time)
        if status.onboard:
            conditions.on_stream("onboard", map(autopilot.get_fault_signal, status.onboard.faults), time)
        if status.custom_mode is not None:
            # A QuadPlane logs a fence breach as the reason for the landing of every termination.
            has_valid_reason = status.armed and self._emergencies.active_type != "termination"
            conditions.on_stream("mode", autopilot.get_mode_signals(status) if has_valid_reason else (), time)
        if status.fence_breach_count > self._flight.fence_breach_count:
            self._on_fence_breach(time)
        self._flight.fence_breach_count = status.fence_breach_count
        if last_airborne := self._flight.previous_boot_airborne:
            booted_at = estimate_boot_time(status, time.monotonic)
            is_in_air = booted_at is not None and self._check_reboot_in_air(last_airborne, booted_at, time)
            if is_in_air or status.booted_at is not None:
                self._flight.previous_boot_airborne = None

    def evaluate_status(self, status: VehicleStatus, report: Report | None, time: EventTime) -> None:
        """Call after every input, with the latest status of a vehicle that is online."""
        flight = self._flight
        lifecycle = self._lifecycle
        self._apply_flags(status, time)
        self._controller.resolve_pending(status, time.monotonic)
        flight.modes.on_status(status, report, time, self._context)
        self._check_driving_again(time)
        flight.mission.on_status(status, flight.modes.entry, time, self._context, is_armed=bool(lifecycle.is_armed))
        if lifecycle.is_armed:
            self._failsafes.evaluate_state(status if status.armed else None, flight.modes, time, self._context)
        elif "disarmed" not in self._pending:
            is_critical = self._autopilot.is_critical(status) and not self._autopilot.is_heartbeat_not_ready(status)
            self._failsafes.on_disarmed_heartbeat(is_critical, flight.modes.entry, time)
        self._controller.evaluate_mission(time)
        self._check_mission_start(time.monotonic)

    def evaluate_event(self, time: EventTime) -> None:
        """Call in place of `evaluate_status` after an event for which there is no current status."""
        self._emergencies.confirm_report(self._lifecycle.phase, self._flight.motion, self._context)
        if "disarmed" in self._pending and not self._lifecycle.phase.is_in_flight:
            self._controller.resolve_pending(None, math.inf)
        if self._lifecycle.is_armed:
            self._failsafes.evaluate_state(None, self._flight.modes, time, self._context)
        self._controller.evaluate_mission(time)

    def on_link_lost(self, contact_time: EventTime) -> None:
        """Emit all pending changes, since no input will follow for a while."""
        self._controller.resolve_pending(None, math.inf)
        self._failsafes.flush_failsafe(self._context)
        self._controller.on_link_lost(contact_time)

    def end_boot(self, time: EventTime, booted_at: float | None, *, is_reboot_timed: bool) -> FlightState:
        """End the flight of this boot, and return the state with which the next boot begins.

        `booted_at` is when the next boot began at the latest, if known. `is_reboot_timed` is False if that time cannot
        be compared with those of this boot.
        """
        last_airborne = self._lifecycle.last_airborne if is_reboot_timed else None
        is_in_air = False
        if last_airborne and booted_at is not None:
            is_in_air = self._check_reboot_in_air(last_airborne, booted_at, time)
        self._controller.on_reboot(time)
        next_flight = FlightState()
        if is_in_air:
            next_flight.lifecycle.phase = FlightPhase.UNLOCATED
            next_flight.emergencies.active = self._emergencies.active
        else:
            self._emergencies.end_emergency(time, Explanation(Rule.REBOOTED, {"in_air": False}), self._context)
            next_flight.previous_boot_airborne = last_airborne
        return next_flight

    def _check_reboot_in_air(self, last_airborne: LastAirborne, booted_at: float, time: EventTime) -> bool:
        """Declare the emergency, and return True, if the boot at `booted_at` began in the air."""
        if not last_airborne.matches_boot(booted_at):
            return False
        position = last_airborne.time.position
        evidence: Evidence = {
            "seconds_after_last_frame": round(booted_at - last_airborne.time.monotonic, 1),
            "height_m": position.height_m if position else None,
        }
        report = EmergencyReport("reboot_in_air", "inference", replace(time, position=position))
        self._emergencies.declare_emergency(report, Explanation(Rule.REBOOT_IN_AIR, evidence), self._context)
        return True

    # Events and texts

    def _on_mission_signal(self, signal: signals.Signal, time: EventTime) -> None:
        mission = self._flight.mission
        match signal:
            case signals.MissionFinished():
                mission.on_finish_reported(self._flight.modes.entry, time, self._context)
            case signals.MissionLeft() | signals.MissionRejected():
                mission.on_stop(time, self._context, is_rejected=isinstance(signal, signals.MissionRejected))
            case signals.WaypointReached(item):
                mission.waypoints.on_text(item, self._context)

    def _on_armed_event(self, is_armed: bool, time: EventTime, *, is_text: bool) -> None:
        lifecycle = self._lifecycle
        if not lifecycle.armed_sources.accept_event(is_armed, time, is_text=is_text) or is_armed == lifecycle.is_armed:
            return
        if is_armed:
            self._controller.on_armed(time)
            return
        if lifecycle.phase is FlightPhase.TOUCHDOWN:  # the landed state came first, so the disarm did not force it
            self._controller.apply_trigger(Trigger.CONFIRM_GROUND)
        self._controller.on_disarmed(time)

    def _on_air_event(self, is_in_air: bool, event: ParsedEvent, time: EventTime) -> None:
        lifecycle = self._lifecycle
        is_disarm_pending = "disarmed" in self._pending
        if not (lifecycle.is_armed or (is_disarm_pending and not is_in_air)):
            return
        is_current = lifecycle.air_sources.accept_event(is_in_air, time, is_text=event.text is not None)
        is_change = is_current and is_in_air != lifecycle.in_air
        if is_in_air:
            if is_change:
                self._controller.on_takeoff(time, Explanation(Rule.REPORTED_TAKEOFF, {"message": event.message}))
        elif is_change or is_disarm_pending or "landed" in self._pending:
            self._controller.on_landing_reported(time)

    def _on_fault(self, signal: signals.FaultSignal, event: ParsedEvent, time: EventTime) -> None:
        if signal.message is None and event.known:
            signal = replace(signal, message=event.message.partition("\n")[0])
        lifecycle = self._lifecycle
        if lifecycle.is_armed is not False or "disarmed" in self._pending:
            self._failsafes.conditions.begin_condition(signal, time, is_announced=True)
        elif signal.response == "acts" and time.monotonic < lifecycle.disarmed_at:
            self._failsafes.on_past_failsafe(signal, time, lifecycle.disarmed_at, self._context)

    def _on_emergency(self, report: EmergencyReport) -> None:
        """A vehicle can report the cause just after it has disarmed. But many pilots use the kill switch then."""
        lifecycle = self._lifecycle
        is_disarm_pending = "disarmed" in self._pending
        explains_disarm = (
            report.type == "crash" or self._emergencies.active or (is_disarm_pending and report.type != "kill")
        )
        is_recent = lifecycle.is_armed is None or report.time.monotonic < lifecycle.disarmed_at + MAX_TEXT_DELAY_S
        if lifecycle.is_armed or (explains_disarm and is_recent):
            self._emergencies.on_report(report, self._context)

    # Statuses

    def _on_fence_breach(self, time: EventTime) -> None:
        """FENCE_STATUS counts breaches, so it shows one that began and ended between two SYS_STATUS messages."""
        conditions = self._failsafes.conditions
        is_known = conditions.find_faults("geofence") or are_correlated(self._failsafes.emitted_at, time.monotonic)
        if not is_known:
            signal = self._autopilot.get_fault_signal("geofence")
            signal = replace(signal, is_persistent=False, message=SENSOR_FAULTS[GEOFENCE_BIT].message)
            trusted_until = time.monotonic + CORRELATION_WINDOW_S  # for the mode of its failsafe
            conditions.begin_condition(signal, replace(time, trusted_until=trusted_until), is_announced=False)

    def _apply_flags(self, status: VehicleStatus, time: EventTime) -> None:
        """Apply arming first and disarming last, so that the other flags of `status` belong to the flight."""
        lifecycle = self._lifecycle
        self._calibrate_ground(status)
        in_air = self._read_in_air(status)
        self._flight.reports_takeoff = in_air is not None or status.sync != "unknown"
        has_armed_changed = lifecycle.armed_sources.accept_stream(status.armed, lifecycle.is_armed, time.monotonic)
        if has_armed_changed and status.armed:
            self._controller.on_armed(time)
        if status.armed and lifecycle.is_armed:
            self._controller.apply_trigger(Trigger.REGAIN_LINK)
            lifecycle.last_airborne = None
            if status.landed_state != ON_GROUND:
                lifecycle.last_landed_state = status.landed_state
        if status.armed is not None:
            self._apply_streamed_emergency(status, time)
        self._apply_in_air(in_air, status, time)
        if has_armed_changed and not status.armed:
            if status.system_status in (BOOT, CALIBRATING):
                self._controller.on_booting_heartbeat(status, time)
            self._controller.on_disarmed(time)

    def _calibrate_ground(self, status: VehicleStatus) -> None:
        if status.armed is False:
            self._flight.is_heartbeat_always_flying = bool(self._autopilot.is_in_air(status))
            self._lifecycle.ground_height_m = status.height or 0

    def _read_in_air(self, status: VehicleStatus) -> bool | None:
        """Return the landed state, else what the heartbeat shows, else True if the height shows a take-off."""
        if not self._context.can_fly:
            return False
        if status.landed_state is not None:
            return status.landed_state != ON_GROUND
        if not status.armed:
            return None
        in_air = self._read_heartbeat_in_air(status)
        lifecycle = self._lifecycle
        awaits_takeoff = not lifecycle.phase.is_in_flight and lifecycle.phase is not FlightPhase.LANDED
        latest = self._flight.motion.latest
        if in_air is None and awaits_takeoff and status.height is not None and latest:
            return latest.height_m > lifecycle.ground_height_m + AIRBORNE_HEIGHT_M or None
        return in_air

    def _read_heartbeat_in_air(self, status: VehicleStatus) -> bool | None:
        return None if self._flight.is_heartbeat_always_flying else self._autopilot.is_in_air(status)

    def _apply_in_air(self, in_air: bool | None, status: VehicleStatus, time: EventTime) -> None:
        lifecycle = self._lifecycle
        is_change = lifecycle.air_sources.accept_stream(in_air, lifecycle.in_air, time.monotonic)
        if not lifecycle.is_armed or status.armed is False:
            self._check_at_rest(in_air)
        elif in_air:
            if is_change and not self._is_false_takeoff():
                self._controller.on_takeoff(time, self._explain_takeoff(status))
            elif "landed" in self._pending:
                self._controller.cancel_touchdown()
        elif is_change or "landed" in self._pending:
            is_confirmed = status.onboard is not None or self._autopilot.is_in_air(status) is False
            self._controller.on_touchdown(time, is_confirmed=is_confirmed)

    def _check_at_rest(self, in_air: bool | None) -> None:
        latest = self._flight.motion.latest
        if latest is None:
            is_at_rest = in_air is False
        else:
            is_at_rest = not in_air and latest.is_still and latest.height_m <= AIRBORNE_HEIGHT_M
        if is_at_rest:
            self._controller.apply_trigger(Trigger.REST)

    def _is_false_takeoff(self) -> bool:
        lifecycle = self._lifecycle
        is_unreliable = self._autopilot.has_unreliable_air_state(self._context.vehicle_type)
        has_landed = lifecycle.phase is FlightPhase.LANDED
        return is_unreliable and has_landed and self._flight.motion.is_stationary_at(lifecycle.ground_height_m)

    def _explain_takeoff(self, status: VehicleStatus) -> Explanation:
        evidence = self._flight.motion.to_evidence()
        if status.landed_state is not None:
            return Explanation(Rule.REPORTED_TAKEOFF, evidence | {"landed_state": status.landed_state})
        if self._read_heartbeat_in_air(status):
            return Explanation(Rule.REPORTED_TAKEOFF, evidence | {"system_status": status.system_status})
        return Explanation(Rule.CLIMB, evidence | {"ground_height_m": self._lifecycle.ground_height_m})

    def _apply_streamed_emergency(self, status: VehicleStatus, time: EventTime) -> None:
        emergencies = self._emergencies
        logged = status.onboard.emergency if status.onboard else None
        current = logged or self._autopilot.get_heartbeat_emergency(status)
        previous = emergencies.streamed_type
        if current == previous:
            return
        is_flight_ending = not status.armed and (self._lifecycle.is_armed or "disarmed" in self._pending)
        if current is None and is_flight_ending:
            return  # `disarmed` must carry the emergency before it is revoked
        emergencies.streamed_type = current
        source: EmergencySource = "log" if logged else "heartbeat"
        if current:
            self._on_streamed_emergency(current, source, status, time)
        elif previous in _REVOCABLE_EMERGENCIES:
            emergencies.on_revocation("kill", source, time, self._context)

    def _on_streamed_emergency(
        self, emergency: Emergency, source: EmergencySource, status: VehicleStatus, time: EventTime
    ) -> None:
        is_kill_after_disarm = not status.armed and emergency in _REVOCABLE_EMERGENCIES
        if self._emergencies.active or not is_kill_after_disarm:
            self._on_emergency(EmergencyReport(emergency, source, time))

    def _check_mission_start(self, now: float) -> None:
        flight = self._flight
        if flight.mission.waypoints.is_flown and self._emergencies.active is None:
            is_under_way = not (self._context.can_fly and self._lifecycle.phase.is_on_ground)
            flight.mission.check_start(
                flight.modes.entry, flight.failsafes, now, self._context, is_under_way=is_under_way
            )

    def _check_driving_again(self, time: EventTime) -> None:
        """A rover's crash check selects HOLD without disarming. It drives on when another mode is selected."""
        if self._emergencies.active_type != "crash" or self._context.can_fly or not self._lifecycle.is_armed:
            return
        entry = self._flight.modes.entry
        if entry.entered_at > self._emergencies.active_since and entry.activity != "hold":
            explanation = Explanation(Rule.DRIVING_AGAIN, {"mode": entry.name, "previous_mode": entry.previous_name})
            self._emergencies.end_emergency(time, explanation, self._context)
