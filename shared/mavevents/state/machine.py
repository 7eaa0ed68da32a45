"""One drone's state machine. Statuses and events go in; the verdict, the flight state and the changes come out.

The health worker, `decode` and `replay` all drive this object.

- Its inputs arrive in the order in which the bridge received them, so a report is evaluated for the mode of its time.
- Its clock is the bridge's monotonic clock, which each status carries. So a backlog gives the same result as live
  input, and no wall clock matters. No time passes between two bridges.
- All of its state is in `DroneState`, which a worker stores together with its stream cursor.
"""

import math
from operator import itemgetter

from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change, Flight, OfflineReason
from mavevents.models.health import Calibration, Health
from mavevents.models.internal import VehicleRequest
from mavevents.models.link import MetadataState
from mavevents.models.status import STATUS_LIFETIME_S, VehicleStatus
from mavevents.state.arming.verdict import VerdictInputs, build_health, compute_verdict, expects_report
from mavevents.state.boot_tracker import BootTracker
from mavevents.state.changes import ChangeEmitter, EventTime
from mavevents.state.drone_state import BootState, DroneState, build_flight
from mavevents.state.durations import HEARTBEAT_DELAY_S
from mavevents.state.flight.state import FlightState
from mavevents.state.flight.tracker import estimate_boot_time
from mavevents.state.parsing.reports import ReportUpdate
from mavevents.state.reading_problems import have_same_conditions
from mavevents.state.requests import RequestScheduler

# The fields of a status, by what they can change. `readings` can change only the problems.
_MOTION_FIELDS = {
    *("timestamp", "steady", "battery_percent", "min_cell_voltage", "position"),
    *("height", "other_heights", "sink_rate", "ground_speed", "measured_at"),
}
_FLIGHT_FIELDS = {
    "landed_state",
    "onboard",
    "reached",
    "reached_count",
    "item",
    "items",
    "fence_breach_count",
    "booted_at",
    "mission_state",
    "refused_command",
}
_get_flight_fields = itemgetter(*_FLIGHT_FIELDS)
_get_verdict_fields = itemgetter(*VehicleStatus.model_fields.keys() - _FLIGHT_FIELDS - _MOTION_FIELDS - {"readings"})
_OFFLINE_MESSAGES: dict[OfflineReason, str] = {"link": "The link is down", "bridge": "No bridge hears the vehicle"}

Output = Change | Calibration


def _differ_only_in_measurements(previous: VehicleStatus, status: VehicleStatus) -> bool:
    """Compare two statuses whose verdict fields are equal."""
    has_same_flight_fields = _get_flight_fields(previous.__dict__) == _get_flight_fields(status.__dict__)
    return has_same_flight_fields and have_same_conditions(previous.readings, status.readings)


class DroneMachine:
    """Each `on_` method returns the outputs that its input has caused."""

    def __init__(self, drone_id: str, state: DroneState | None = None, *, explain: bool = False) -> None:
        """With `explain`, the changes are `ExplainedChange` objects."""
        self.drone_id = drone_id
        self.state = state or DroneState(emitter=ChangeEmitter(drone_id=drone_id))
        self.state.emitter.explains = explain
        self.revision = 0  # increases whenever the state may have changed
        self.input_at = self.state.now  # when the bridge received the latest input; timers can be ahead of it
        self.deadline = math.inf  # the time for the next call of `on_timer`
        self._requests = RequestScheduler()
        self._calibrations: list[Calibration] = []
        self._boot_tracker = BootTracker(self.state, self._calibrations)
        self._update_verdict()
        self._update_deadline()

    @property
    def status(self) -> VehicleStatus | None:
        return self.state.status

    @property
    def now(self) -> float:
        return self.state.now

    @property
    def status_time(self) -> float:
        """The time of `status`, on the clock of `now`."""
        return self.state.status_time

    @property
    def clock_offset(self) -> float:
        """How far `now` is ahead of the bridge's clock; minus infinity before the first status."""
        return self.state.status_time - self.state.status.steady if self.state.status else -math.inf

    @property
    def boot_id(self) -> str:
        return self.state.emitter.boot_id

    @property
    def has_bridge(self) -> bool:
        return self.state.has_bridge

    @property
    def has_emergency(self) -> bool:
        return self.state.boot.flight.emergencies.active is not None

    @property
    def can_arm(self) -> bool | None:
        return self._verdict.can_arm

    @property
    def health(self) -> Health:
        """With `updated_at` zero."""
        problems = self.state.boot.problems.in_flight_problems
        return build_health(self.drone_id, self._verdict, self._build_verdict_inputs(), problems)

    @property
    def flight(self) -> Flight:
        """With `heard_at` null while the vehicle is online, since only the caller knows that time."""
        return build_flight(self.state, is_online=self.is_online)

    @property
    def is_online(self) -> bool:
        state = self.state
        return state.status is not None and state.status.online and not state.is_status_outdated and state.has_bridge

    @property
    def needs_status(self) -> bool:
        return self.state.status is None or self.state.is_status_outdated or not self.state.has_bridge

    @property
    def is_awaiting_events(self) -> bool:
        """Whether a report is incomplete or an event is being fetched. That is usually brief, and changes nothing."""
        state = self.state
        is_fetching = state.status is not None and state.status.sync == "catching_up"
        return self.is_online and (is_fetching or state.now < state.boot.arming.checks.report_deadline)

    def on_status(self, status: VehicleStatus) -> list[Output]:
        state = self.state
        previous = state.status
        is_same_clock = previous is not None and previous.clock == status.clock
        self.input_at = state.status_time + status.steady - previous.steady if previous and is_same_clock else state.now
        self._advance_clock(self.input_at)
        is_continuous = not self.needs_status and status.boot_id == self.boot_id
        self._store_status(status, is_same_clock=is_same_clock)
        keeps_verdict = False
        if previous and is_continuous:
            keeps_verdict = _get_verdict_fields(previous.__dict__) == _get_verdict_fields(status.__dict__)
            if keeps_verdict and _differ_only_in_measurements(previous, status) and self._is_status_current:
                self._boot_tracker.flight_tracker.on_motion(status, self._get_time())
                if not self._boot_tracker.flight_tracker.needs_evaluation(status):
                    self.revision += 1
                    return self._take_outputs()
        if status.online:
            state.boot.status_buffer.add_status(self.input_at, status, self._boot_tracker.autopilot)
        self._evaluate_state(self._get_time(), keeps_verdict=keeps_verdict)
        return self._take_outputs()

    def on_event(self, event: ParsedEvent, update: ReportUpdate | None) -> list[Output]:
        """`update` is the effect of `event` on the health report."""
        state = self.state
        is_from_autopilot = event.component_id == (state.status.component_id if state.status else 1)
        event_signals = self._boot_tracker.parse_event(event, is_from_autopilot=is_from_autopilot)
        if not is_from_autopilot:
            update = None
        if not (event_signals or update) or event.boot_id == state.previous_boot_id:
            return []
        self.input_at = self._to_machine_time(event.received_at)
        self._advance_clock(self.input_at)
        if is_from_autopilot and event.boot_id != self.boot_id:
            self._begin_boot_at_event(event)
        time = self._get_event_time(event)
        self._boot_tracker.on_event(event, update, event_signals, self._verdict.mode, time)
        if not self._is_status_current:
            self._boot_tracker.flight_tracker.evaluate_event(time)
        can_change_flight = bool(event_signals) or (update is not None and update.report is not None)
        current_time = EventTime(state.now, time.timestamp, time.position, time.event_uid, time.trusted_until)
        self._evaluate_state(current_time, keeps_flight=not can_change_flight)
        return self._take_outputs()

    def on_metadata(self, metadata: MetadataState) -> list[Output]:
        status = self.state.status
        if metadata == self.state.metadata or (status and metadata.component_id != status.component_id):
            return []
        self.state.metadata = metadata
        self._evaluate_state(self._get_time())
        return self._take_outputs()

    def on_gap(self) -> list[Output]:
        """Events and statuses may have been missed."""
        self.state.is_status_outdated = True
        self.state.boot.arming.checks.is_current = False
        self._evaluate_state(self._get_time())
        return self._take_outputs()

    def on_bridge_lost(self, heard_at: float | None = None) -> list[Output]:
        """The bridge has died, and cannot report the vehicle offline. `heard_at` is the Unix time of the last frame."""
        self.state.has_bridge = False
        if status := self.state.status:
            self.state.status = status.model_copy(update={"heard_at": heard_at or self._get_time().timestamp})
        self._evaluate_state(self._get_time())
        return self._take_outputs()

    def on_timer(self, now: float) -> list[Output]:
        """`now` is on the clock of `deadline`."""
        self._advance_clock(now)
        return self._take_outputs()

    def on_end(self) -> list[Output]:
        """Emit all pending changes at the end of a log."""
        self._flush_pending()
        return self._take_outputs()

    def take_due_requests(self) -> list[VehicleRequest]:
        """Return the requests to send to the vehicle now, and record them as sent."""
        return self._requests.take_due_requests(self._verdict, self._build_verdict_inputs())

    # Time

    def _to_machine_time(self, timestamp: float) -> float:
        state = self.state
        return state.status_time + timestamp - state.status.timestamp if state.status else state.now

    def _get_time(self) -> EventTime:
        state = self.state
        if state.status is None:
            return EventTime(state.now, 0)
        return EventTime(state.now, state.status.timestamp + state.now - state.status_time, state.status.position)

    def _get_event_time(self, event: ParsedEvent) -> EventTime:
        state = self.state
        status = state.status
        monotonic = min(self._to_machine_time(event.timestamp), state.now)
        position = status.position if status else None
        if position and event.recovered and position.timestamp > event.timestamp + HEARTBEAT_DELAY_S:
            position = None
        lifetime_s = status.lifetime if status else STATUS_LIFETIME_S
        trusted_until = max(monotonic + lifetime_s, state.now) + 1
        return EventTime(monotonic, event.timestamp, position, event.uid, trusted_until)

    def _advance_clock(self, now: float) -> None:
        while self.deadline <= now:
            self.state.now = self.deadline
            self._evaluate_state(self._get_time())
        self.state.now = max(self.state.now, now)

    def _update_deadline(self) -> None:
        boot = self.state.boot
        now = self.state.now
        deadlines = [boot.status_buffer.hold_until, boot.problems.next_expiry]
        deadlines += boot.pending.deadlines + boot.arming.deadlines + boot.flight.deadlines
        deadlines += boot.problems.readings.deadlines
        self.deadline = min([deadline for deadline in deadlines if deadline > now], default=math.inf)
        self.revision += 1

    # Statuses and boots

    @property
    def _is_status_current(self) -> bool:
        """Whether the flight state follows the latest status: it is not outdated, and is not held for missed events."""
        return self.is_online and self.state.now >= self.state.boot.status_buffer.hold_until

    def _store_status(self, status: VehicleStatus, *, is_same_clock: bool) -> None:
        state = self.state
        previous = state.status
        was_online = state.has_bridge and previous is not None and previous.online
        is_new_boot = status.boot_id != self.boot_id
        next_flight = None
        if is_new_boot:
            booted_at = estimate_boot_time(status, self.input_at)
            next_flight = self._end_boot(booted_at, is_online=status.online, is_timed=status.rebooted and is_same_clock)
        state.status = status
        state.status_time = self.input_at
        state.is_status_outdated = False
        state.has_bridge = True
        state.emitter.is_replay = status.replay
        state.emitter.has_shared_id = status.shared_id
        if next_flight:
            self._begin_boot(status.boot_id, next_flight, is_reboot=status.rebooted, is_online=status.online)
            previous = None
        self._apply_status_differences(previous, status, is_same_link=was_online and is_same_clock)

    def _apply_status_differences(
        self, previous: VehicleStatus | None, status: VehicleStatus, *, is_same_link: bool
    ) -> None:
        arming = self.state.boot.arming
        if previous is None or (previous.autopilot, previous.vehicle_type) != (status.autopilot, status.vehicle_type):
            self._boot_tracker = BootTracker(self.state, self._calibrations)
        if previous is None or not is_same_link or previous.online_since != status.online_since:
            self._requests = RequestScheduler()
            # Without requests, contiguous sequence numbers have to suffice as proof that an outage hid nothing.
            arming.checks.is_current &= status.listen_only
        if status.shared_id:
            arming.checks.is_current = False
        if status.failure_flags is not None:
            arming.on_failure_flags(status, status.failure_flags, self._boot_tracker.autopilot)
        if previous:
            self._boot_tracker.on_status_change(previous, status, self._verdict.mode, self._get_time())

    def _begin_boot_at_event(self, event: ParsedEvent) -> None:
        booted_at = None
        if event.text is None:  # a text has no uptime
            booted_at = self._to_machine_time(event.timestamp) - event.time_boot_ms / 1000
        next_flight = self._end_boot(booted_at, is_online=True, is_timed=event.rebooted and self.has_bridge)
        self._begin_boot(event.boot_id, next_flight, is_reboot=event.rebooted, is_online=True)
        self.state.is_status_outdated = True

    def _end_boot(self, booted_at: float | None, *, is_online: bool, is_timed: bool) -> FlightState:
        """Emit what ends with the current boot, and return the flight state with which the next one begins."""
        if not self.boot_id:
            return FlightState()
        time = self._get_time()
        self._flush_pending()
        self._emit_link_change(is_online, time)
        next_flight = self._boot_tracker.flight_tracker.end_boot(time, booted_at, is_reboot_timed=is_timed)
        self.state.boot.problems.clear_all(time, self._boot_tracker.context)
        return next_flight

    def _begin_boot(self, boot_id: str, flight: FlightState, *, is_reboot: bool, is_online: bool) -> None:
        state = self.state
        state.previous_boot_id = self.boot_id or None
        state.boot = BootState(flight=flight)
        state.emitter.boot_id = boot_id
        self._boot_tracker = BootTracker(self.state, self._calibrations)
        if is_reboot:
            time = self._get_time()
            self._emit_link_change(is_online, time)
            state.emitter.emit("rebooted", "warning", "The vehicle has rebooted", time)

    # Evaluation

    def _take_outputs(self) -> list[Output]:
        outputs: list[Output] = [*self.state.emitter.take_changes(), *self._calibrations]
        self._calibrations.clear()
        return outputs

    def _evaluate_state(self, time: EventTime, *, keeps_verdict: bool = False, keeps_flight: bool = False) -> None:
        """Derive everything from the current state, and emit what has changed.

        `keeps_verdict` and `keeps_flight` skip a part that the input cannot have changed.
        """
        state = self.state
        boot = state.boot
        arming = boot.arming
        time_without_event = self._get_time() if time.event_uid else time
        arming.checks.expire_texts(state.now)
        self._evaluate_link(time_without_event)
        if state.status and self.is_online and not keeps_flight:
            self._boot_tracker.evaluate_status(state.status, time_without_event, is_held=not self._is_status_current)
        if boot.flight.lifecycle.is_armed:
            arming.last_refusal = None
        has_timed_inputs = arming.attempt is not None or arming.calibration.current is not None
        if not keeps_verdict or has_timed_inputs or self._launch_hazard != self._boot_tracker.launch_hazard:
            self._update_verdict()
        boot.pending.remove("not_ready")
        if "disarmed" not in boot.pending:  # what follows a disarm is emitted after it
            self._evaluate_problems(time)
            if state.status and state.status.armed is False and not boot.flight.lifecycle.is_armed:
                arming.emit_readiness(self._verdict, time, self._boot_tracker.context)
        self._update_deadline()

    def _evaluate_link(self, time: EventTime) -> None:
        state = self.state
        status = state.status
        if self.is_online:
            self._boot_tracker.emit_due_refusals(state.now)
            self._emit_link_change(True, time)
            return
        state.boot.arming.flush_refusal(self._boot_tracker.context)
        if status is None or (state.is_status_outdated and state.has_bridge):
            return
        self._flush_pending()
        # A bridge that has stopped can be back within the link timeout. If not, `on_bridge_lost` is called.
        if not (status.stopped and state.has_bridge):
            self._emit_link_change(False, time)

    def _emit_link_change(self, is_online: bool, time: EventTime) -> None:
        state = self.state
        if is_online and not state.emitted_online:
            state.emitter.emit("online", "info", "The link is up", time)
        elif state.emitted_online and not is_online:
            reason: OfflineReason = "link" if state.has_bridge else "bridge"
            message = _OFFLINE_MESSAGES[reason]
            if state.boot.flight.lifecycle.is_armed:
                state.emitter.emit("offline", "critical", f"{message}, and the vehicle was armed", time, detail=reason)
            else:
                state.emitter.emit("offline", "warning", message, time, detail=reason)
        state.emitted_online = is_online

    def _flush_pending(self) -> None:
        status = self.state.status
        contact_time = self._get_time()
        if status and status.heard_at is not None:
            contact_time = contact_time.shift_to(self._to_machine_time(status.heard_at))
        self._boot_tracker.flush_pending(contact_time)

    def _evaluate_problems(self, time: EventTime) -> None:
        boot = self.state.boot
        problems = boot.problems
        checks = boot.arming.checks
        verdict = self._verdict
        is_armed = bool(boot.flight.lifecycle.is_armed)
        if self.is_online and (verdict.source != "report" or checks.is_current):
            problems.update_checks(verdict.problems, verdict.mode, time, self._boot_tracker.context)
        if problems.faults or (is_armed and not checks.report):
            can_raise = is_armed and not expects_report(self._build_verdict_inputs())
            problems.update_faults(boot.flight.failsafes, time, self._boot_tracker.context, can_raise=can_raise)
        if problems.warnings and self.is_online:
            problems.clear_warnings(self.state.now if is_armed else math.inf, time, self._boot_tracker.context)
        if self.state.status and self.is_online:
            self._boot_tracker.evaluate_readings(self.state.status, time)

    def _build_verdict_inputs(self) -> VerdictInputs:
        state = self.state
        arming = state.boot.arming
        failure_flags = state.status.failure_flags if state.status else None
        return VerdictInputs(
            status=state.status,
            autopilot=self._boot_tracker.autopilot,
            metadata=state.metadata if state.metadata and state.metadata.boot_id == self.boot_id else None,
            checks=arming.checks,
            attempt=arming.attempt if arming.attempt and state.now < arming.attempt.expires_at else None,
            is_calibrating=state.now < arming.calibration.blocks_arming_until,
            failing_since=arming.failing_since,
            failure_flags=(failure_flags or 0) & ~(arming.absent_sensor_flags or 0),
            launch_hazard=self._launch_hazard,
            has_bridge=not self.needs_status,
            now=state.now,
        )

    def _update_verdict(self) -> None:
        status = self.state.status
        self._launch_hazard = self._boot_tracker.launch_hazard
        self._verdict = compute_verdict(self._build_verdict_inputs())
        self.state.boot.arming.on_verdict(self._verdict, self.state.now, is_armed=bool(status and status.armed))
