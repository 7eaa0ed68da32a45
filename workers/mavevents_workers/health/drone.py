"""One drone in the health worker: feeds its state machine from the stream and the local clock, and writes the results.

- While the streams lag behind the vehicle, the machine's timers do not run and its verdict is withheld. Its changes are
  never withheld.
- While this worker has a backlog, a drone's check and warning texts beyond `MAX_TEXTS_PER_S` are skipped. Each costs 40
  times as much as a plain text, so a flood would delay other drones. A text that can signal an alarm is never skipped.
- `now` is always `time.monotonic()`. The machine has its own clock, which follows the bridge's.
"""

import math
from typing import NamedTuple

from mavevents.autopilots import get_autopilot
from mavevents.autopilots.signals import CheckFailed
from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.history.track import PositionSample, extract_position_sample
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change, Flight
from mavevents.models.internal import BridgeRequest
from mavevents.models.link import LinkState, MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.verdict import NO_BRIDGE_REASON, mark_health_stale
from mavevents.state.drone_state import DroneState
from mavevents.state.machine import DroneMachine, Output
from mavevents.state.parsing.reports import ReportUpdate
from mavevents.state.storage import serialize_state
from mavevents_workers.health.backup import DroneBackup
from mavevents_workers.health.bridge_monitor import BridgeMonitor
from mavevents_workers.health.keys import DroneKeys
from mavevents_workers.health.position import LastPosition
from mavevents_workers.health.rate_limit import ChangeRateLimiter

MAX_TEXTS_PER_S = 200  # a 57,600 baud radio carries about 90
_STATUS_REQUEST_INTERVAL_S = 2.0
_MAX_POSITION_AGE_S = 5.0  # a position in `link:` that seems older or newer than this was stamped by another clock
_CLOCK_TOLERANCE_S = 1.0
_TIMER_EPSILON_S = 1e-6  # so that rounding cannot leave the machine's clock just before its deadline


class PendingCommit(NamedTuple):
    """A commit that is being built.

    Attributes:
        number: Its number in `FleetBackup`.
        renews_keys: Whether unchanged keys are set too, which renews their expiry.
        is_final: Whether the worker stops after it.
    """

    transaction: Transaction
    number: int
    now: float
    unix_time: float
    renews_keys: bool = False
    is_final: bool = False


class Drone:
    """`state` and `flight` are the stored values, if the drone was loaded from Redis.

    Attributes:
        stale_reason: The argument of the last call of `write_state`.
    """

    def __init__(
        self,
        drone_id: str,
        bridge: BridgeMonitor,
        backup: DroneBackup,
        now: float,
        state: DroneState | None = None,
        flight: Flight | None = None,
    ) -> None:
        self.machine = DroneMachine(drone_id, state)
        self.bridge = bridge
        self.stale_reason: str | None = None
        self._backup = backup
        self._keys = DroneKeys(drone_id)
        self._limiter = ChangeRateLimiter()
        self._position = LastPosition(flight.position if flight else None, self.machine.flight.position)
        self._stored_heard_at = flight.heard_at if flight else None
        self._is_resuming = state is not None  # the next statuses may date from while this worker was down
        self._outputs: list[Output] = []
        self._samples: list[PositionSample] = []
        status = self.machine.status
        self._unstored_inputs: list[str | VehicleStatus] = [status] if status else []
        # A loaded state is written once more, which stores it in the current schema and fills the backup.
        self._stored_revision = self.machine.revision if state is None else None
        self._boot_id = self.machine.boot_id
        self._clock_offset = self.machine.now - now  # from the local clock to the machine's
        self._last_status_request_time = -math.inf
        self._text_window_start = -math.inf  # on the clock of `received_at`
        self._text_count = 0  # of the texts that have changed the state within one second of that

    @property
    def deadline(self) -> float:
        """When `write_state` must be called next, if no input arrives."""
        if self.stale_reason:
            return math.inf
        return min(self.machine.deadline - self._clock_offset, self._keys.deadline)

    @property
    def needs_manual_deletion(self) -> bool:
        """Whether it was last armed or in an emergency. Only a user may delete that alarm and its position."""
        flight = self.machine.flight
        return not flight.replay and bool(flight.armed or flight.emergency)

    def on_event(self, event: ParsedEvent, update: ReportUpdate | None, now: float, *, has_backlog: bool) -> bool:
        """Return whether the event has changed the state. `has_backlog` is whether further entries are waiting."""
        if self._backup.is_duplicate_event(event.uid) or (has_backlog and self._is_excess_text(event)):
            return False
        revision = self.machine.revision
        self._outputs += self.machine.on_event(event, update)
        if self.machine.revision == revision:
            return False
        if event.text is not None:
            self._count_text(event.received_at)
        self._unstored_inputs.append(event.uid)
        self._clock_offset = self.machine.input_at - now
        return True

    def on_status(self, status: VehicleStatus, now: float) -> None:
        if self._backup.is_duplicate_status(status):
            return
        previous = self.machine.status
        if previous and previous.clock != status.clock and not (previous.replay or status.replay):
            self._on_bridge_changed(previous, status)
        if self._backup.has_input_gap:
            self._backup.has_input_gap = False
            self.on_gap()
        self._outputs += self.machine.on_status(status)
        self._unstored_inputs.append(status)
        self._clock_offset = self.machine.input_at - now
        # The status of the disarm has the final charge and the lowest cell voltage.
        was_armed = previous is not None and previous.armed and not status.shared_id
        if status.online and (was_armed or self._is_trackable(status)):
            self._samples.append(extract_position_sample(status, self.machine.input_at))

    def on_metadata(self, metadata: MetadataState) -> None:
        self._outputs += self.machine.on_metadata(metadata)

    def on_gap(self) -> None:
        self._outputs += self.machine.on_gap()

    def on_link_poll(self, link: LinkState, now: float) -> None:
        """Take the position from `link:`. A replay is ignored: its key can be far ahead of its statuses."""
        position = link.position
        if link.replay or not self._position.update_from_link(position):
            return
        status = self.machine.status
        if position and status and self._is_trackable(link):
            machine_time = self.machine.status_time + position.timestamp - status.timestamp
            if abs(machine_time - now - self._clock_offset) < _MAX_POSITION_AGE_S:
                self._samples.append(PositionSample(machine_time, position, None))

    def take_samples(self) -> list[PositionSample]:
        """Return the new positions for the flight's track."""
        samples = self._samples
        self._samples = []
        return samples

    def write_state(self, commit: PendingCommit, stale_reason: str | None) -> list[Change]:
        """Add the keys, the changes and the state to `commit`, and return the changes.

        `stale_reason` explains why the machine may not have received all inputs yet.
        """
        self.stale_reason = stale_reason
        heard_at = self._stored_heard_at
        if self.bridge.last_activity_time > -math.inf:
            heard_at = commit.unix_time - commit.now + self.bridge.last_activity_time
        if stale_reason is None:
            self._run_timers(commit.now, heard_at)
            self._send_requests(commit)
            has_current_status = self.bridge.is_alive(commit.now) and not self._backup.has_input_gap
            if self.machine.is_online and not has_current_status:
                stale_reason = NO_BRIDGE_REASON
        self._write_keys(commit, stale_reason, heard_at)
        changes = self._take_changes(commit)
        self._store_progress(commit, changes)
        return changes

    def _count_text(self, received_at: float) -> None:
        if not 0 <= received_at - self._text_window_start < 1:
            self._text_window_start = received_at
            self._text_count = 0
        self._text_count += 1

    def _is_excess_text(self, event: ParsedEvent) -> bool:
        if self._text_count < MAX_TEXTS_PER_S or event.text is None or event.replay:
            return False
        status = self.machine.status
        if status is None or not 0 <= event.received_at - self._text_window_start < 1:
            return False
        signals = get_autopilot(status.autopilot).parse_signals(event, status.vehicle_type)
        return all(isinstance(signal, CheckFailed) for signal in signals)

    def _is_trackable(self, source: VehicleStatus | LinkState) -> bool:
        """Whether the position belongs to a flight. After an emergency a disarmed vehicle may still be falling."""
        return bool(source.armed or self.machine.has_emergency) and not source.shared_id

    @property
    def _depends_on_bridge(self) -> bool:
        """Whether a dead bridge would be an outage. A stopped bridge gets the same timeout: another may take over."""
        status = self.machine.status
        return self.machine.has_bridge and status is not None and (status.online or status.stopped)

    def _on_bridge_changed(self, previous: VehicleStatus, status: VehicleStatus) -> None:
        """Account for the time between two bridges if this worker was down too, as after a restart of `up`.

        Only the wall clock measures that interval. If it was set meanwhile, one `offline` is extra or missing. The
        machine's clock advances only if the monotonic clock confirms the interval, as it does on the same host.
        """
        machine = self.machine
        start_time = machine.status_time
        heard_at = max(previous.timestamp, self._stored_heard_at or -math.inf)
        elapsed_s = status.steady - previous.steady
        do_clocks_agree = abs(status.timestamp - previous.timestamp - elapsed_s) < _CLOCK_TOLERANCE_S
        was_outage = status.timestamp - heard_at > self.bridge.max_restart_s
        if self._is_resuming and self._depends_on_bridge and was_outage:
            if do_clocks_agree:
                self._outputs += machine.on_timer(start_time + heard_at - previous.timestamp)
            self._outputs += machine.on_bridge_lost(heard_at)
        if do_clocks_agree:
            self._outputs += machine.on_timer(start_time + elapsed_s)

    def _run_timers(self, now: float, heard_at: float | None) -> None:
        self._outputs += self.machine.on_timer(now + self._clock_offset + _TIMER_EPSILON_S)
        if self.bridge.has_polled_full_timeout:
            self._is_resuming = False
        if self.bridge.has_timed_out and self._depends_on_bridge:
            self._outputs += self.machine.on_bridge_lost(heard_at)

    def _send_requests(self, commit: PendingCommit) -> None:
        machine = self.machine
        kinds = machine.take_due_requests() if self.bridge.is_alive(commit.now) and machine.is_online else []
        requests = [BridgeRequest(kind=kind, drone_id=machine.drone_id, component_id=1) for kind in kinds]
        if self._is_status_request_due(commit):
            self._last_status_request_time = commit.now
            requests.append(BridgeRequest(kind="restate", drone_id=machine.drone_id, component_id=1))
        for request in requests:
            commit.transaction.publish(routes.REQUESTS, (), request.to_json())

    def _is_status_request_due(self, commit: PendingCommit) -> bool:
        if commit.now - self._last_status_request_time < _STATUS_REQUEST_INTERVAL_S:
            return False
        if self.machine.status is None and not commit.renews_keys:  # a new drone's first status is on its way
            return False
        if self.bridge.is_alive(commit.now):
            return self.machine.needs_status or self._backup.has_input_gap
        # The reply shows that the bridge is alive, one or two seconds before its `link:` key would.
        return self.machine.is_online and not self.bridge.has_timed_out

    def _write_keys(self, commit: PendingCommit, stale_reason: str | None, heard_at: float | None) -> None:
        machine = self.machine
        transaction = commit.transaction
        if self._boot_id != machine.boot_id:
            self._boot_id = machine.boot_id
            transaction.add_command("DEL", routes.CALIBRATION, [machine.drone_id])
        health = machine.health
        flight = machine.flight
        self._position.update_from_machine(flight.position)
        if stale_reason:
            health = mark_health_stale(health, stale_reason)
            flight = flight.model_copy(update={"stale": True})
        may_be_transient = machine.is_awaiting_events and not stale_reason
        renew = commit.renews_keys
        self._keys.write_health(transaction, health, commit.now, renew=renew, may_be_transient=may_be_transient)
        self._keys.write_flight(transaction, flight, heard_at, self._position.value, renew=renew)

    def _take_changes(self, commit: PendingCommit) -> list[Change]:
        """Write the machine's calibration outputs, and return its changes after the rate limit."""
        changes = []
        for output in self._outputs:
            if isinstance(output, Change):
                changes.append(output)
            else:
                self._keys.write_calibration(commit.transaction, output)
        self._outputs = []
        changes = self._limiter.limit_changes(changes, self.machine.now, flush=commit.is_final)
        return [self._position.apply_to_change(change) for change in changes]

    def _store_progress(self, commit: PendingCommit, changes: list[Change]) -> None:
        """Add the state and `changes` to the transaction, and to the backup."""
        machine = self.machine
        backup = self._backup
        is_replay = machine.status is not None and machine.status.replay
        if machine.revision != self._stored_revision:
            self._stored_revision = machine.revision
            state_json = serialize_state(machine.state)
            commit.transaction.add_command("HSET", routes.DRONE_STATES, (), machine.drone_id, state_json)
            if not is_replay:
                backup.record_state(commit.number, state_json, self._unstored_inputs)
            self._unstored_inputs = []
        backup.flight_json = self._keys.flight_json
        for change in changes:
            data = commit.transaction.append_event(routes.CHANGES_STREAM, routes.CHANGES, change.drone_id, change)
            backup.changes.append((commit.number, data))
