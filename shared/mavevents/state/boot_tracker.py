"""Applies statuses and events to the state of the current boot: its arming inputs, its flight and its problems.

`machine.py` owns what outlasts a boot: the clock, the link and the verdict.
"""

import math

from mavevents.autopilots import get_autopilot, signals
from mavevents.models.events import ParsedEvent
from mavevents.models.health import Calibration
from mavevents.models.status import CALIBRATING, VehicleStatus
from mavevents.state.arming.calibration import parse_calibration_event
from mavevents.state.changes import Context, EventTime
from mavevents.state.descriptions import format_emergency
from mavevents.state.drone_state import DroneState
from mavevents.state.durations import EVENT_RECOVERY_TIMEOUT_S
from mavevents.state.flight.tracker import FlightTracker
from mavevents.state.parsing.reports import ReportUpdate


class BootTracker:
    """Keeps no state of its own. It is rebuilt when the boot, the autopilot or the vehicle type changes.

    A `mode` argument is the intended mode, as the verdict names it.
    """

    def __init__(self, state: DroneState, calibration_outputs: list[Calibration]) -> None:
        status = state.status
        self.autopilot = get_autopilot(status.autopilot if status else None)
        self.context = Context(self.autopilot, status.vehicle_type if status else 0, state.emitter, state.boot.pending)
        self.flight_tracker = FlightTracker(state.boot.flight, self.context)
        self._state = state
        self._boot = state.boot
        self._arming = state.boot.arming
        self._flight = state.boot.flight
        self._commands = state.boot.commands
        self._conditions = state.boot.flight.failsafes.conditions
        self._calibration_outputs = calibration_outputs

    @property
    def is_armed(self) -> bool:
        return bool(self._flight.lifecycle.is_armed)

    @property
    def launch_hazard(self) -> str | None:
        """Why the vehicle must not launch, even if its firmware would arm."""
        if emergency := self._flight.emergencies.active_type:
            return f"Emergency: {format_emergency(emergency)}. Inspect the vehicle, then reboot it"
        return "Checking whether the vehicle has landed" if self._flight.lifecycle.is_end_undecided else None

    def on_status_change(
        self, previous: VehicleStatus, status: VehicleStatus, mode: str | None, time: EventTime
    ) -> None:
        """Apply what shows only as a difference between two statuses."""
        now = self._state.now
        if status.sync != previous.sync:
            is_fetching = status.sync == "catching_up" and self._flight.lifecycle.is_armed is not None
            self._boot.status_buffer.hold_until = now + EVENT_RECOVERY_TIMEOUT_S if is_fetching else -math.inf
        if status.intended_mode != previous.intended_mode and None not in (
            status.intended_mode,
            previous.intended_mode,
        ):
            self._arming.end_attempt(now, self.context)
        if self._arming.checks.texts and self._have_checks_passed(previous, status):
            self._arming.checks.texts = []
        if status.clock == previous.clock:
            self._apply_refusals(previous, status, mode, time)

    def emit_due_refusals(self, now: float) -> None:
        self._arming.emit_due_refusal(now, self.context)
        if self._boot.pending.is_due("command_refused", now):
            self._commands.flush_refusal(self._conditions, self.context)

    def evaluate_status(self, status: VehicleStatus, time: EventTime, *, is_held: bool) -> None:
        """Evaluate the latest status of a vehicle that is online. While it `is_held`, the flight does not follow it."""
        self._arming.checks.add_intended_mode(status, self.autopilot)
        if status.armed:
            self._arming.end_attempt(self._state.now, self.context)
        if not is_held:
            was_buffered = self._apply_buffered_statuses(math.inf)
            if not was_buffered or self._state.status_time < time.monotonic:
                self.flight_tracker.evaluate_status(status, self._arming.checks.report, time)
        if status.system_status is not None:
            is_calibrating = status.system_status == CALIBRATING
            is_calibrating = is_calibrating and not self.autopilot.is_booting(status.vehicle_type, False, CALIBRATING)
            if step := self._arming.calibration.on_heartbeat(is_calibrating, time.monotonic):
                self._on_calibration_step(step, time)

    def evaluate_readings(self, status: VehicleStatus, time: EventTime) -> None:
        problems = self._boot.problems
        failsafe = self._flight.failsafes.active
        if failsafe and failsafe.detail == "battery" and problems.readings.entries:
            problems.readings.on_battery_failsafe(failsafe.message)
        problems.update_readings(status.readings, time, self.context, is_armed=self.is_armed)

    def parse_event(self, event: ParsedEvent, *, is_from_autopilot: bool) -> list[signals.Signal]:
        """Return the signals of `event`. Any component can report a calibration."""
        event_signals = self.autopilot.parse_signals(event, self.context.vehicle_type) if is_from_autopilot else []
        if step := parse_calibration_event(event):
            event_signals.append(step)
        if not event_signals and is_from_autopilot and self.is_armed and self.autopilot.is_warning(event):
            return [signals.UnlistedWarning()]
        return event_signals

    def on_event(
        self,
        event: ParsedEvent,
        update: ReportUpdate | None,
        event_signals: list[signals.Signal],
        mode: str | None,
        time: EventTime,
    ) -> None:
        if event.text is None:  # events arrive in order, so no earlier one is still missing
            self._apply_buffered_statuses(time.monotonic)
        if update:
            self._on_report_update(update, time)
        for signal in event_signals:
            # A resolved event was identified by its id when it first arrived. It can still add to an active failsafe.
            adds_to_failsafe = isinstance(signal, signals.FaultSignal) and self._flight.failsafes.active is not None
            if not event.resolved or adds_to_failsafe or isinstance(signal, signals.UnlistedWarning):
                self._on_signal(signal, event, mode, time)

    def flush_pending(self, contact_time: EventTime) -> None:
        """Emit all pending changes, since no input will follow for a while. `contact_time` is of the last frame."""
        self._arming.flush_refusal(self.context)
        self._commands.flush_refusal(self._conditions, self.context)
        self._apply_buffered_statuses(math.inf)
        self.flight_tracker.on_link_lost(contact_time)
        self._boot.problems.raise_readings(math.inf, contact_time, self.context)

    def _apply_refusals(
        self, previous: VehicleStatus, status: VehicleStatus, mode: str | None, time: EventTime
    ) -> None:
        if status.refusals > previous.refusals:
            self._arming.on_refusal(signals.ArmingRefused(), None, mode, time, self._state.now, self.context)
        if status.items != previous.items and (status.onboard or None not in (status.item, previous.item)):
            self._commands.mission_changed_at = time.monotonic
        refused = status.refused_command
        if refused and refused != previous.refused_command:
            refusal_time = time.shift_to(self._state.status_time + refused.steady - status.steady)
            self._commands.on_acknowledgement(refused, self._conditions, refusal_time, self.context)

    def _have_checks_passed(self, previous: VehicleStatus, status: VehicleStatus) -> bool:
        has_armed = bool(status.armed) and not previous.armed
        return has_armed or (self._is_prearm_bit_set(status) and not self._is_prearm_bit_set(previous))

    def _is_prearm_bit_set(self, status: VehicleStatus) -> bool:
        return status.sensors is not None and self.autopilot.read_prearm_bit(status.sensors, False) is True

    def _apply_buffered_statuses(self, until: float) -> bool:
        """Apply each status up to the time `until` at its own time. Return whether there was one."""
        entries = self._boot.status_buffer.take_statuses(until)
        for entry in entries:
            time = EventTime(entry.time, entry.status.timestamp, entry.status.position)
            self.flight_tracker.on_status(entry.status, time)
            self.flight_tracker.evaluate_status(entry.status, self._arming.checks.report, time)
        return bool(entries)

    def _on_report_update(self, update: ReportUpdate, time: EventTime) -> None:
        self._arming.on_report_update(update, self._state.now, self.context)
        if self._state.emitter.has_shared_id:  # the report can be the other vehicle's
            self._arming.checks.is_current = False
        if update.report:
            report_signals = self.autopilot.get_report_signals(update.report.problems)
            self._conditions.on_stream("report", report_signals, time)

    def _on_signal(self, signal: signals.Signal, event: ParsedEvent, mode: str | None, time: EventTime) -> None:
        state = self._state
        match signal:
            case signals.CheckFailed(problem):
                self._arming.checks.on_text(problem, state.now)
            case signals.ArmingRefused():
                self._arming.on_refusal(signal, event, mode, time, state.now, self.context)
            case signals.CommandRefused():
                self._commands.on_reason(signal, event, self._conditions, time, self.context)
            case signals.CalibrationStep():
                self._on_calibration_step(signal, time)
            case signals.UnlistedWarning() if self.is_armed:
                self._boot.problems.on_warning(event, time, self.context)
            case signals.Armed():
                self._arming.end_attempt(state.now, self.context)
                self.flight_tracker.on_signal(signal, event, time)
            case signals.FaultSignal() if state.status:
                self.flight_tracker.on_signal(self.autopilot.correct_signal(signal, state.status), event, time)
            case _:
                self.flight_tracker.on_signal(signal, event, time)

    def _on_calibration_step(self, step: signals.CalibrationStep, time: EventTime) -> None:
        drone_id = self._state.emitter.drone_id
        if calibration := self._arming.calibration.on_step(step, drone_id, time.timestamp, self._state.now):
            self._calibration_outputs.append(calibration)
