"""One MAVLink system. It converts frames into one ordered sequence of raw events, statuses, losses and requests.

- A status is emitted only when it changes, and always before the vehicle's first event.
- Only the autopilot's frames keep the vehicle online, once the autopilot is known.
- A suspected second vehicle sets `shared_id`, but never suppresses an event or a text.

Live links, tlogs and tests all use this class.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

from mavevents.mavlink import messages
from mavevents.mavlink.messages import CurrentSequence, Event, EventError, Frame, RequestEvent
from mavevents.mavlink.statustext import Text, TextJoiner
from mavevents.models.base import construct_unvalidated
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import STATUS_LIFETIME_S, VehicleStatus
from mavevents.vehicles import boots
from mavevents.vehicles.admission import is_from_event_source
from mavevents.vehicles.boots import BootTracker, NewBoot, TrackerOptions
from mavevents.vehicles.checkpoint import Checkpoint
from mavevents.vehicles.clock import SILENCE_THRESHOLD_S
from mavevents.vehicles.frame_filter import FINGERPRINT_MESSAGE_IDS, FrameFilter
from mavevents.vehicles.indexing import BootLoss, IndexedEvent
from mavevents.vehicles.path_monitor import PathMonitor
from mavevents.vehicles.raw_events import RawEventBuilder
from mavevents.vehicles.readings import READING_MESSAGES
from mavevents.vehicles.reboots import MAX_STARTUP_SEQUENCE, Origin
from mavevents.vehicles.refusals import RefusalTracker
from mavevents.vehicles.status import MOTION_MESSAGES, STATUS_MESSAGES, StatusTracker

MAX_COMPONENTS = 16
_MAX_TEXT_JOINERS = 64
_MAX_UPTIME_MS = 1 << 36  # two years
_HIGH_LATENCY_TIMEOUT_S = 120.0  # a satellite link delivers one or two messages a minute

# The payload bytes of `time_boot_ms`, by message id.
CLOCK_MESSAGES = {
    messages.SYSTEM_TIME: slice(8, 12),
    messages.ATTITUDE: slice(4),
    messages.LOCAL_POSITION_NED: slice(4),
    messages.GLOBAL_POSITION_INT: slice(4),
}
_CLOCK_MESSAGE_IDS = frozenset({*CLOCK_MESSAGES, messages.TIMESYNC})
_EVENT_MESSAGE_PARSERS: dict[int, Callable[[bytes], boots.Message]] = {
    messages.EVENT: partial(messages.unpack_message, Event),
    messages.CURRENT_EVENT_SEQUENCE: partial(messages.unpack_message, CurrentSequence),
    messages.RESPONSE_EVENT_ERROR: partial(messages.unpack_message, EventError),
}
VEHICLE_MESSAGES = frozenset(
    {*_CLOCK_MESSAGE_IDS, *STATUS_MESSAGES, *READING_MESSAGES, *_EVENT_MESSAGE_PARSERS, messages.STATUSTEXT}
)

type SyncState = Literal["unknown", "catching_up", "in_sync"]
type Output = RawEvent | VehicleStatus | LossNotice | RequestEvent


@dataclass(frozen=True)
class VehicleOptions:
    tracker_options: TrackerOptions
    link_timeout: float = 3.0
    listen_only: bool = False
    replay: bool = False
    clock: str = ""  # identifies the monotonic clock, as `VehicleStatus.clock`


class Vehicle:
    """Call `on_frame` for each frame in `VEHICLE_MESSAGES`, and `on_timer` at `deadline` and at `offline_at`.

    Call `on_command` for each frame in `COMMAND_MESSAGES` that is addressed to this vehicle, from any system.

    `now` is a time on any monotonic clock, and `now + unix_offset` is the Unix time. `sources` has a `BootTracker` for
    each component that is the autopilot or sends events or texts.
    """

    def __init__(self, system: int, drone_id: str, options: VehicleOptions, now: float, unix_offset: float = 0) -> None:
        self.system = system
        self.drone_id = drone_id
        self.unix_offset = unix_offset
        self.options = options
        self.tracker = StatusTracker(max(STATUS_LIFETIME_S, options.link_timeout))
        self.frame_filter = FrameFilter()
        self.answering: bool | None = None
        self.signing_fault: str | None = None
        self.sources: dict[int, BootTracker] = {}
        self.counts: Counter[str] = Counter()
        self.last_received_at = now
        self.online_since = now
        self._text_joiners: dict[tuple[int, PathMonitor], TextJoiner] = {}  # by component and path
        self._event_builder = RawEventBuilder(system, drone_id, options.tracker_options.generate_id, options.replay)
        self._refusal_tracker = RefusalTracker(system)
        self._fastest_path: PathMonitor | None = None  # delivered the autopilot's newest reading
        self._conflict_deadline = math.inf  # when `shared_id` or `disputed` clears, without new evidence
        self._is_stopped = False
        self._last_frame: Frame | None = None
        self._last_status_fingerprint: tuple[object, ...] = ()

    @property
    def offline_at(self) -> float:
        if self.tracker.failure_flags is None:
            return self.last_received_at + self.options.link_timeout
        return self.last_received_at + max(self.options.link_timeout, _HIGH_LATENCY_TIMEOUT_S)

    @property
    def is_high_latency(self) -> bool:
        return self.tracker.failure_flags is not None

    @property
    def can_send_requests(self) -> bool:
        is_addressable = self.system != 0  # a request to system 0 would reach every vehicle
        return is_addressable and not self.options.listen_only and not self.is_high_latency

    @property
    def deadline(self) -> float:
        earliest = self._conflict_deadline
        timers: tuple[BootTracker | TextJoiner, ...] = (*self.sources.values(), *self._text_joiners.values())
        for timer in timers:
            deadline = timer.deadline
            if deadline is not None and deadline < earliest:
                earliest = deadline
        return earliest

    def is_online(self, now: float) -> bool:
        return now < self.offline_at and not self._is_stopped

    def has_shared_id(self, now: float) -> bool:
        """Return whether a second vehicle appears to use the same system id."""
        if now < self.frame_filter.shared_id_until:
            return True
        source = self.sources.get(self.tracker.component)
        return source is not None and now < source.detector.shared_id_until

    def get_sync_state(self, now: float) -> SyncState:
        source = self.sources.get(self.tracker.component)
        if source is None or self.has_shared_id(now):
            return "unknown"
        return self._get_source_sync_state(source, now)

    def on_frame(self, frame: Frame, path: Hashable, now: float) -> list[Output]:
        """`path` identifies the link, or the peer on a link that has several."""
        component = frame.component
        message_id = frame.message_id
        tracker = self.tracker
        monitor = self.frame_filter.get_path_monitor(path)
        if message_id in READING_MESSAGES:
            return self._on_readings_frame(frame, monitor, now)
        if component != tracker.component:
            tracker.elect_autopilot(frame)
        is_from_autopilot = component == tracker.component and (
            message_id != messages.HEARTBEAT or self.frame_filter.accept_heartbeat_sender(frame, now)
        )
        outputs: list[Output] = []
        if is_from_autopilot:
            monitor.on_frame(frame, now)
            outputs = self._record_activity(frame, now)
            if message_id in FINGERPRINT_MESSAGE_IDS and not tracker.armed:
                self.frame_filter.record_fingerprint(frame, monitor, now)
        elif tracker.autopilot_id is None:
            outputs = self._record_activity(frame, now)
        source = self.sources.get(component)
        if message_id in _CLOCK_MESSAGE_IDS:
            return outputs + self._on_clock_frame(source, frame, monitor, now) if source else outputs
        if source is None:
            source = self._discover_source(frame, now)
        if message_id in STATUS_MESSAGES:
            outputs += self._on_status_frame(source, frame, monitor, now, is_from_autopilot)
        elif source:
            outputs += self._on_event_or_text_frame(source, frame, monitor, now, is_from_autopilot)
        return outputs + self.emit_status_if_changed(now)

    def on_command(self, frame: Frame, now: float) -> None:
        self._refusal_tracker.on_command(frame, now, self.tracker.autopilot)

    def on_timer(self, now: float) -> list[Output]:
        outputs: list[Output] = []
        for component, source in self.sources.items():
            deadline = source.deadline
            if deadline is not None and now >= deadline:
                outputs += self._convert_outputs(component, source.on_timer(now), now)
        for (component, path), joiner in self._text_joiners.items():
            if joiner.deadline is not None and now >= joiner.deadline:
                outputs += self._convert_texts(component, path, joiner.flush(), now)
        return outputs + self.emit_status_if_changed(now)

    def end_input(self, reason: str, now: float) -> list[Output]:
        """End the input: emit all pending events and texts, and report every gap as lost with `reason`."""
        self.tracker.readings.invalidate_snapshot()
        outputs: list[Output] = []
        for component, source in self.sources.items():
            outputs += self._convert_outputs(component, source.end_input(reason, now), now)
        for (component, path), joiner in self._text_joiners.items():
            outputs += self._convert_texts(component, path, joiner.flush(), now)
        return outputs

    def stop_listening(self, now: float) -> list[Output]:
        """Report the vehicle as offline because the bridge is stopping."""
        self._is_stopped = True
        return self.emit_status_if_changed(now)

    def set_unix_offset(self, offset: float, now: float) -> list[Output]:
        """Apply a step of the wall clock."""
        self.unix_offset = offset
        return self.emit_status(now)

    def set_answering(self, answering: bool | None, now: float) -> list[Output]:
        self.answering = answering
        return self.emit_status_if_changed(now)

    def count_dropped(self, counter: str) -> None:
        """Increment the field of `LinkCounters` with the name `counter`."""
        self.counts[counter] += 1

    def register_local_component(self, component: int, now: float) -> None:
        """Start a new boot for `component`, which this process implements."""
        self.sources[component] = BootTracker(self.options.tracker_options, now)

    def create_checkpoints(self, shift: float) -> dict[int, Checkpoint]:
        """Return each component's checkpoint, with `shift` added to all local times."""
        return {component: source.create_checkpoint(shift) for component, source in self.sources.items()}

    def resume_from_checkpoints(
        self, checkpoints: Mapping[int, Checkpoint], shift: float | None, now: float
    ) -> list[Output]:
        """Call `BootTracker.resume_from_checkpoint` for each component in `checkpoints`, and for no other."""
        outputs: list[Output] = []
        for component, checkpoint in checkpoints.items():
            if source := self.sources.get(component) or self._add_source(component, now):
                outputs += self._convert_outputs(component, source.resume_from_checkpoint(checkpoint, shift, now), now)
        return outputs

    def emit_status(self, now: float) -> list[Output]:
        """Return the status even if it is unchanged."""
        self._last_status_fingerprint = ()
        return self.emit_status_if_changed(now)

    def emit_status_if_changed(self, now: float) -> list[Output]:
        """Return the status if it differs from the last one returned."""
        tracker = self.tracker
        source = self.sources.get(tracker.component)
        if source is None:
            return []
        is_online = now < self.offline_at and not self._is_stopped
        has_shared_id = is_disputed = False
        sync_state: SyncState = "unknown"
        self._conflict_deadline = math.inf
        if is_online:
            if now >= tracker.next_expiry_at:
                tracker.expire_state(now)
            shared_id_until = max(self.frame_filter.shared_id_until, source.detector.shared_id_until)
            disputed_until = max(self.frame_filter.disputed_until, source.detector.ambiguous_until)
            has_shared_id = now < shared_id_until
            is_disputed = now < disputed_until
            if has_shared_id:
                self._conflict_deadline = shared_id_until
            else:
                sync_state = self._get_source_sync_state(source, now)
            if is_disputed:
                self._conflict_deadline = min(self._conflict_deadline, disputed_until)
                tracker.invalidate_sensors(now)  # the cause may be a reboot
        fingerprint = (
            tracker.component,
            tracker.autopilot_id,
            source.boot_id,
            source.rebooted,
            source.lost_after,
            source.detector.clock,  # compared by identity, so `booted_at` triggers one status for each boot
            is_online,
            self.online_since,
            sync_state,
            self.answering,
            has_shared_id,
            is_disputed,
            tracker.sensors_settled,
            tracker.fingerprint,
            self._refusal_tracker.latest,
        )
        if fingerprint == self._last_status_fingerprint:
            return []
        self._last_status_fingerprint = fingerprint
        return [self._build_status(source, now, sync_state, has_shared_id=has_shared_id, is_disputed=is_disputed)]

    def _build_status(
        self, source: BootTracker, now: float, sync_state: SyncState, *, has_shared_id: bool, is_disputed: bool
    ) -> VehicleStatus:
        tracker = self.tracker
        is_online = self.is_online(now)
        fields = {
            "drone_id": self.drone_id,
            "system_id": self.system,
            "component_id": tracker.component,
            "boot_id": source.boot_id,
            "rebooted": source.rebooted,
            "booted_at": source.clock.booted_at if source.clock else None,
            "timestamp": now + self.unix_offset,
            "steady": now,
            "clock": self.options.clock,
            "online": is_online,
            "stopped": self._is_stopped,
            "online_since": self.online_since,
            "heard_at": None if is_online else self.last_received_at + self.unix_offset,
            "lifetime": tracker.lifetime,
            "sync": sync_state,
            "lost_after": source.lost_after,
            "listen_only": not self.can_send_requests,
            "answering": self.answering,
            "replay": self.options.replay,
            "shared_id": has_shared_id,
            "disputed": is_disputed,
            "autopilot": tracker.autopilot_id,
            "sensors_settled": tracker.sensors_settled,
            "refused_command": self._refusal_tracker.get_recent_refusal(now),
            "readings": tracker.readings.get_snapshot(self.last_received_at),
        }
        fields.update(tracker.get_status_fields(self.unix_offset))
        return construct_unvalidated(VehicleStatus, fields)

    def _get_source_sync_state(self, source: BootTracker, now: float) -> SyncState:
        if not source.sends_events:
            lacks_event_support = self.tracker.autopilot_id is not None and not self.tracker.autopilot.sends_events
            if lacks_event_support or not source.may_have_backlog:
                return "unknown"
        return "in_sync" if source.is_in_sync(self.online_since, now) else "catching_up"

    def _discover_source(self, frame: Frame, now: float) -> BootTracker | None:
        return self._add_source(frame.component, now) if is_from_event_source(frame) else None

    def _add_source(self, component: int, now: float) -> BootTracker | None:
        if len(self.sources) >= MAX_COMPONENTS and component != self.tracker.component:
            self.counts["over_limit"] += 1
            return None
        source = self.sources[component] = BootTracker(self.options.tracker_options, now)
        return source

    def _record_activity(self, frame: Frame, now: float) -> list[Output]:
        follows_silence = now - self.last_received_at > SILENCE_THRESHOLD_S or now >= self.offline_at
        outputs = self._on_silence_ended(frame, now) if follows_silence else []
        if now > self.last_received_at:
            self.last_received_at = now
        self._last_frame = frame
        return outputs

    def _on_silence_ended(self, frame: Frame, now: float) -> list[Output]:
        if source := self.sources.get(self.tracker.component):
            source.detector.on_silence()
        outputs: list[Output] = []
        if now >= self.offline_at:
            outputs = self.emit_status_if_changed(now)
            self.last_received_at = now
            self.online_since = now
            self.tracker.clear_state()
        elif self._last_frame and frame.sequence < min(self._last_frame.sequence, MAX_STARTUP_SEQUENCE):
            self.tracker.invalidate_sensors(now)  # either a quick reboot, or the sequence number has wrapped
        return outputs + self.emit_status_if_changed(now)

    def _on_clock_frame(self, source: BootTracker, frame: Frame, path: PathMonitor, now: float) -> list[Output]:
        message_id = frame.message_id
        field_slice = CLOCK_MESSAGES.get(message_id)
        boot_ms = int.from_bytes(frame.payload[field_slice], "little") if field_slice else self._read_timesync(frame)
        origin = Origin.CURRENT_BOOT
        outputs: list[Output] = []
        if boot_ms:
            origin, outputs = self._on_clock_reading(source, frame, boot_ms, path, now)
        if message_id in MOTION_MESSAGES and frame.component == self.tracker.component:
            is_from_tracked_vehicle = origin is not Origin.OTHER_VEHICLE or source.detector.has_clock_stopped(now)
            is_accepted = is_from_tracked_vehicle and self.frame_filter.accept_timestamped_message(message_id, boot_ms)
            if is_accepted and self.tracker.on_motion(frame, now):
                return outputs + self.emit_status_if_changed(now)
        if not outputs and origin is Origin.CURRENT_BOOT and source.detector.other_clock is None:
            return outputs  # fast path: the status cannot have changed
        return outputs + self.emit_status_if_changed(now)

    def _read_timesync(self, frame: Frame) -> int:
        """Return the autopilot's boot time in a TIMESYNC frame, or 0 if the frame has none."""
        is_response = any(frame.payload[:8])  # a response carries the requester's time
        if is_response or frame.component != self.tracker.component or not self.tracker.autopilot.timesync_is_uptime:
            return 0
        boot_ms = int.from_bytes(frame.payload[8:16], "little") // 1_000_000
        return boot_ms if boot_ms < _MAX_UPTIME_MS else 0  # a companion computer sends Unix time

    def _on_clock_reading(
        self, source: BootTracker, frame: Frame, boot_ms: int, path: PathMonitor, now: float
    ) -> tuple[Origin, list[Output]]:
        old_clock = source.detector.clock
        lag = old_clock.get_lag(boot_ms, now) if old_clock else 0.0
        old_boot_ms = old_clock.boot_ms if old_clock else None
        origin, results = source.on_reading(boot_ms & 0xFFFFFFFF, frame.message_id, now)
        outputs = self._convert_outputs(frame.component, results, now) if results else []
        if frame.component != self.tracker.component:
            return origin, outputs
        clock = source.detector.clock
        if clock and (clock is not old_clock or clock.boot_ms != old_boot_ms):
            # A path cannot lag behind itself, so the apparent lag is a paused simulation or a new boot.
            if path is self._fastest_path or clock is not old_clock:
                lag = 0.0
            self._fastest_path = path
            self.frame_filter.on_faster_path(-lag)
        is_from_previous_boot = old_clock is None and origin is Origin.LATE
        path.on_reading(math.inf if is_from_previous_boot else lag, now)
        return origin, outputs

    def _on_status_frame(
        self, source: BootTracker | None, frame: Frame, path: PathMonitor, now: float, is_from_autopilot: bool
    ) -> list[Output]:
        if not is_from_autopilot and frame.message_id != messages.COMMAND_ACK:
            return []
        if not self.frame_filter.accept_status_frame(frame, path, now, has_shared_id=self.has_shared_id(now)):
            return []
        if frame.message_id in (messages.COMMAND_ACK, messages.MISSION_ACK):
            self._on_acknowledgement(frame, now)
            if not is_from_autopilot:
                return []
        tracker = self.tracker
        outputs: list[Output] = []
        if source and frame.message_id == messages.HEARTBEAT and (results := source.on_heartbeat(frame, now)):
            outputs = self._convert_outputs(frame.component, results, now)
            # The reboot has reset the filter, and this heartbeat is the new boot's first value.
            self.frame_filter.accept_status_frame(frame, path, now, has_shared_id=False)
        tracker.on_frame(frame, now)
        if source:
            source.first_sequence = source.first_sequence or tracker.autopilot.first_sequence
            source.is_armed = bool(tracker.armed)
        return outputs

    def _on_acknowledgement(self, frame: Frame, now: float) -> None:
        tracker = self.tracker
        if frame.message_id == messages.MISSION_ACK:
            self._refusal_tracker.on_mission_ack(frame, now, tracker.autopilot)
        else:
            self._refusal_tracker.on_command_ack(
                frame, now, autopilot_component=tracker.component, is_armed=tracker.armed
            )

    def _on_readings_frame(self, frame: Frame, path: PathMonitor, now: float) -> list[Output]:
        """Readings do not keep the vehicle online, so they are ignored during an outage."""
        tracker = self.tracker
        if tracker.autopilot_id is None or now >= self.offline_at:
            return []
        is_due = tracker.readings.on_frame(frame, path, now, is_from_autopilot=frame.component == tracker.component)
        return self.emit_status_if_changed(now) if is_due else []

    def _on_event_or_text_frame(
        self, source: BootTracker, frame: Frame, path: PathMonitor, now: float, is_from_autopilot: bool
    ) -> list[Output]:
        message_id = frame.message_id
        outputs: list[Output] = []
        if is_from_autopilot and self.tracker.armed and message_id in (messages.EVENT, messages.STATUSTEXT):
            self.tracker.refresh_motion(now)
            outputs = self.emit_status_if_changed(now)
        elif not self._last_status_fingerprint:
            outputs = self.emit_status_if_changed(now)
        if parse_message := _EVENT_MESSAGE_PARSERS.get(message_id):
            if results := source.on_message(parse_message(frame.payload), now):
                outputs += self._convert_outputs(frame.component, results, now)
        elif message_id == messages.STATUSTEXT and not path.detect_duplicate(frame, now):
            joiner = self._get_text_joiner(frame.component, path)
            outputs += self._convert_texts(frame.component, path, joiner.on_frame(frame, now), now)
        return outputs

    def _get_text_joiner(self, component: int, path: PathMonitor) -> TextJoiner:
        if len(self._text_joiners) > _MAX_TEXT_JOINERS:
            joiners = self._text_joiners.items()
            self._text_joiners = {key: joiner for key, joiner in joiners if joiner.deadline is not None}
        if (component, path) not in self._text_joiners:
            self._text_joiners[component, path] = TextJoiner()
        return self._text_joiners[component, path]

    def _convert_outputs(self, component: int, results: Iterable[boots.Output], now: float) -> list[Output]:
        outputs: list[Output] = []
        for result in results:
            if isinstance(result, IndexedEvent):
                self.counts["events"] += 1
                if result.recovered:
                    self.counts["recovered"] += 1
                outputs.append(self._event_builder.build_event(component, result, self.unix_offset))
            elif isinstance(result, BootLoss):
                self.counts["lost"] += result.lost.event_count
                outputs.append(self._build_loss_notice(component, result, now))
            elif isinstance(result, NewBoot):
                outputs += self._on_new_boot(component, now, is_reboot=result.is_reboot)
            elif self.can_send_requests:
                outputs.append(RequestEvent(result.first, result.last, self.system, component))
        return outputs

    def _build_loss_notice(self, component: int, loss: BootLoss, now: float) -> LossNotice:
        return LossNotice(
            drone_id=self.drone_id,
            component_id=component,
            boot_id=loss.boot_id,
            first_sequence=loss.lost.first_sequence,
            count=loss.lost.event_count,
            reason=loss.lost.reason,
            timestamp=now + self.unix_offset,
        )

    def _on_new_boot(self, component: int, now: float, *, is_reboot: bool) -> list[Output]:
        if is_reboot:
            self.counts["reboots"] += 1
        self._event_builder.on_new_boot(component, is_reboot=is_reboot)
        if component != self.tracker.component:
            return []
        self.tracker.on_reboot()
        self.frame_filter.on_new_boot(now)
        return self.emit_status_if_changed(now)

    def _convert_texts(self, component: int, path: PathMonitor, texts: list[Text], now: float) -> list[Output]:
        outputs: list[Output] = []
        for text in texts:
            is_accepted = self.frame_filter.accept_one_time_message(
                (component, text.text), path, text.received_at, has_shared_id=self.has_shared_id(now)
            )
            if is_accepted:
                source = self.sources[component]
                outputs.append(self._event_builder.build_text_event(component, source, text, self.unix_offset))
        return outputs
