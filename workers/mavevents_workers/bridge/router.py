"""Routes each received frame to its vehicle, and keeps the vehicles' outboxes within `--buffer`.

- A vehicle is created at the first frame that identifies an autopilot.
- With a signing key, frames that fail verification are dropped and counted.
"""

import math
import secrets
import time
from collections import Counter
from collections.abc import Callable

from mavevents.events.receiver import GAP_TIMEOUT_S
from mavevents.files import read_bytes
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.messages import Frame, Packet
from mavevents.mavlink.signing import Signer, parse_key
from mavevents.models.internal import BridgeReply
from mavevents.vehicles.admission import VehicleDetector, is_autopilot
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.refusals import COMMAND_MESSAGES, select_targets
from mavevents.vehicles.vehicle import CLOCK_MESSAGES, VEHICLE_MESSAGES, Vehicle, VehicleOptions
from mavevents_workers.bridge.links.link import FrameBatch, Link, PeerPath
from mavevents_workers.bridge.requests.metadata_files import RESPONSE_MESSAGE_IDS
from mavevents_workers.bridge.storage.lease import VehicleLease
from mavevents_workers.bridge.tracked_vehicle import BridgeServices, TrackedVehicle
from mavevents_workers.runtime.drone_names import parse_drone_names
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.settings import Settings

type FrameListener = Callable[[Frame, PeerPath, float], None]

# A ground station may request the missing events after the next sequence announcement.
_LISTEN_ONLY_GAP_TIMEOUT_S = 3.5
_TIME_SYNC_INTERVAL_S = 1.0
_MIN_CLOCK_STEP_S = 0.25
_AUTOPILOT_MESSAGE_IDS = frozenset(
    {*CLOCK_MESSAGES, messages.SYS_STATUS, messages.EVENT, messages.CURRENT_EVENT_SEQUENCE}
)
_MISSING_KEY_FAULT = "It signs its frames, and we have no key to sign our requests. Give its key with --signing-key."
_SIGNING_FAULTS = {
    "bad_signature": "It signs with another key than ours, so we drop its frames. Check --signing-key.",
    "unsigned": "It does not sign, so we drop its frames. Set up signing on it, or leave out --signing-key.",
}


class FrameRouter:
    """`request_commit` is called when a vehicle has data to store, and `send_reply` with replies to other workers."""

    def __init__(
        self,
        settings: Settings,
        request_commit: Callable[[VehicleLease], None],
        send_reply: Callable[[BridgeReply], None],
    ) -> None:
        self._settings = settings
        self._request_commit = request_commit
        self._drone_names = parse_drone_names(settings.drones)
        self._identity = (settings.system_id, settings.component_id)
        self._signer = _create_signer(settings)
        self.compute_signature = self._signer.compute_signature if self._signer else None
        self._writer = FrameWriter(*self._identity, self.compute_signature)
        self._vehicle_options = _create_vehicle_options(settings, self._identity)
        self._services = BridgeServices(
            None if settings.listen_only else self._identity, self.send_packet, send_reply, self._on_vehicle_updated
        )
        self.vehicles: dict[int, TrackedVehicle] = {}  # by system id
        self.message_ids = {*VEHICLE_MESSAGES, *COMMAND_MESSAGES, *RESPONSE_MESSAGE_IDS, messages.RADIO_STATUS}
        self.listeners: dict[int, list[FrameListener]] = {}  # by message id
        self.rejected_counts: Counter[str] = Counter()  # by reason
        self._detector = VehicleDetector()
        self._unix_offset = time.time() - time.monotonic()
        self._may_overflow = False  # an outbox may exceed its share of the buffer
        self._heartbeat_requested_at: dict[int, float] = {}
        self._time_sent_at: dict[int, float] = {}

    @property
    def pending_item_count(self) -> int:
        """The number of events, texts and statuses that wait to be stored."""
        return sum(len(tracked.lease.outbox) for tracked in self.vehicles.values() if not tracked.lease.is_standby)

    def add_listener(self, message_ids: frozenset[int], listener: FrameListener) -> None:
        """Call `listener` for each frame with one of `message_ids`, from any system."""
        self.message_ids |= message_ids
        for message_id in message_ids:
            self.listeners.setdefault(message_id, []).append(listener)

    def find_vehicle(self, drone_id: str) -> TrackedVehicle | None:
        return next((tracked for tracked in self.vehicles.values() if tracked.vehicle.drone_id == drone_id), None)

    def send_packet(self, packet: Packet, path: PeerPath) -> None:
        if not self._settings.listen_only:
            path.send(self._writer.build_frame(packet))

    def can_send_unsolicited(self, link: Link) -> bool:
        """Return False for a high-latency (satellite) link, which is billed per byte."""
        return not any(
            tracked.vehicle.is_high_latency and tracked.path.link is link for tracked in self.vehicles.values()
        )

    def on_frames(self, batch: FrameBatch, now: float) -> None:
        updated_vehicles: dict[int, TrackedVehicle] = {}
        for path, frames in batch:
            for frame in frames:
                try:
                    self._route_frame(frame, path, now, updated_vehicles)
                except Exception:
                    log.exception("skipped message %d from system %d", frame.message_id, frame.system)
        for tracked in updated_vehicles.values():
            tracked.finish_update(now)

    def on_second(self, now: float) -> None:
        unix_offset = time.time() - time.monotonic()
        if abs(unix_offset - self._unix_offset) > _MIN_CLOCK_STEP_S:  # the wall clock was set
            self._unix_offset = unix_offset
        for tracked in self.vehicles.values():
            tracked.on_second(self._unix_offset, now)

    def _route_frame(
        self, frame: Frame, path: PeerPath, now: float, updated_vehicles: dict[int, TrackedVehicle]
    ) -> None:
        """Process `frame`, and add its vehicle to `updated_vehicles` if that needs `finish_update`."""
        message_id = frame.message_id
        if message_id == messages.RADIO_STATUS:
            self._on_radio_status(frame, path, now)
            return
        if self._signer and (reason := self._signer.verify_frame(frame)):
            self._on_rejected_frame(frame, reason, path, now)
            return
        if message_id in COMMAND_MESSAGES:
            self._on_command(frame, now)
        else:
            self._on_vehicle_frame(frame, path, now, updated_vehicles)
        if self.listeners:
            for listener in self.listeners.get(message_id, ()):
                listener(frame, path, now)

    def _on_command(self, frame: Frame, now: float) -> None:
        for tracked in select_targets(frame, self.vehicles):
            tracked.vehicle.on_command(frame, now)

    def _on_vehicle_frame(
        self, frame: Frame, path: PeerPath, now: float, updated_vehicles: dict[int, TrackedVehicle]
    ) -> None:
        tracked = self.vehicles.get(frame.system) or self._add_vehicle(frame, path, now)
        if tracked and tracked.on_frame(frame, path, now):
            updated_vehicles[frame.system] = tracked
            if frame.message_id == messages.HEARTBEAT:
                self._check_signing_key(tracked, frame)
        if tracked is None or tracked.vehicle.tracker.autopilot_id is None:
            self._request_heartbeat(frame, path, now)

    def _on_radio_status(self, frame: Frame, path: PeerPath, now: float) -> None:
        """A radio injects RADIO_STATUS unsigned, and with an arbitrary system id."""
        addressed = self.vehicles.get(frame.system)
        for tracked in [addressed] if addressed else self.vehicles.values():
            tracked.paths.on_radio_status(frame, path, now)

    def _on_rejected_frame(self, frame: Frame, reason: str, path: PeerPath, now: float) -> None:
        if not self.rejected_counts[reason]:
            log.warning("dropping frames from system %d and counting them as %s", frame.system, reason)
        self.rejected_counts[reason] += 1
        if frame.message_id == messages.HEARTBEAT and is_autopilot(frame) and reason in _SIGNING_FAULTS:
            self._report_signing_fault(_SIGNING_FAULTS[reason], frame, path, now)
        tracked = self.vehicles.get(frame.system)
        if tracked:
            tracked.vehicle.count_dropped(reason)
        has_valid_frames = tracked is not None and now - tracked.vehicle.last_received_at < _TIME_SYNC_INTERVAL_S
        if reason == "replayed" and not has_valid_frames:
            self._send_signing_time(frame, path, now)

    def _report_signing_fault(self, fault: str, heartbeat: Frame, path: PeerPath, now: float) -> None:
        """List the vehicle as offline with `fault`. The frame's content and an online vehicle are not affected."""
        tracked = self.vehicles.get(heartbeat.system)
        if tracked is None:
            tracked = self._add_vehicle(heartbeat, path, now)
            if tracked is None:
                return
            tracked.vehicle.last_received_at = now - self._vehicle_options.link_timeout
        if now >= tracked.vehicle.offline_at:
            tracked.set_signing_fault(fault)
            tracked.finish_update(now)

    def _check_signing_key(self, tracked: TrackedVehicle, heartbeat: Frame) -> None:
        """Report a missing key, unless the vehicle responds: some sign their frames and accept unsigned requests."""
        vehicle = tracked.vehicle
        if heartbeat.component != vehicle.tracker.component:
            return
        is_unresponsive = vehicle.can_send_requests and not vehicle.answering
        needs_key = heartbeat.is_signed and not self._signer and is_unresponsive
        tracked.set_signing_fault(_MISSING_KEY_FAULT if needs_key else None)

    def _send_signing_time(self, frame: Frame, path: PeerPath, now: float) -> None:
        """A vehicle without GPS time signs with an old timestamp, and adopts the timestamp of any signed frame."""
        is_due = now - self._time_sent_at.get(frame.system, -math.inf) >= _TIME_SYNC_INTERVAL_S
        if is_due and frame.message_id != messages.HIGH_LATENCY2 and self.can_send_unsolicited(path.link):
            self._time_sent_at[frame.system] = now
            self.send_packet(messages.build_heartbeat(messages.TYPE_LOG), path)

    def _request_heartbeat(self, frame: Frame, path: PeerPath, now: float) -> None:
        """Request a new autopilot's heartbeat. There is no retry, since a periodic one is due within a second."""
        system = frame.system
        is_from_autopilot = system != 0 and frame.component == 1 and frame.message_id in _AUTOPILOT_MESSAGE_IDS
        if not is_from_autopilot or system in self._heartbeat_requested_at or not self.can_send_unsolicited(path.link):
            return
        self._heartbeat_requested_at[system] = now
        self.send_packet(messages.build_command(system, 1, messages.REQUEST_MESSAGE, messages.HEARTBEAT), path)
        if tracked := self.vehicles.get(system):
            tracked.metadata_fetcher.unrelated_request_at = now

    def _add_vehicle(self, frame: Frame, path: PeerPath, now: float) -> TrackedVehicle | None:
        """Start tracking the frame's system. Returns None if the frame does not identify a vehicle."""
        system = frame.system
        if not self._detector.detect_vehicle(frame) or (system, frame.component) == self._identity:
            return None
        drone_id = self._drone_names.get(system, str(system))
        log.info("%s (system %d) is on %s", drone_id, system, path.link.name)
        vehicle = Vehicle(system, drone_id, self._vehicle_options, now, self._unix_offset)
        tracked = TrackedVehicle(vehicle, path, self._services)
        tracked.metadata_fetcher.unrelated_request_at = self._heartbeat_requested_at.get(system, -math.inf)
        self.vehicles[system] = tracked
        self._may_overflow = True  # each vehicle's share has decreased
        return tracked

    def _on_vehicle_updated(self, tracked: TrackedVehicle) -> None:
        lease = tracked.lease
        if lease.needs_commit(time.monotonic()):
            self._request_commit(lease)
        if lease.outbox and (self._may_overflow or self._exceeds_share(lease)):
            self._enforce_buffer_limit()

    def _exceeds_share(self, lease: VehicleLease) -> bool:
        return len(lease.outbox) * len(self.vehicles) > self._settings.buffer

    def _enforce_buffer_limit(self) -> None:
        """Drop from the largest outbox, so that one vehicle's flood does not displace the events of the others."""
        leases = [tracked.lease for tracked in self.vehicles.values()]
        excess_count = sum(len(lease.outbox) for lease in leases) - self._settings.buffer
        for _ in range(excess_count):
            max(leases, key=lambda lease: len(lease.outbox)).drop_oldest_item()
        self._may_overflow = any(map(self._exceeds_share, leases))


def _create_signer(settings: Settings) -> Signer | None:
    if settings.signing_key is None:
        return None
    file_name = str(settings.signing_key)
    key = parse_key(read_bytes(file_name, file_name), file_name)
    # The wall clock is read once. A later step would make valid frames look replayed, or propagate to the vehicles.
    unix_offset = time.time() - time.monotonic()
    return Signer(key, lambda: time.monotonic() + unix_offset, secrets.randbelow(256))


def _create_vehicle_options(settings: Settings, identity: tuple[int, int]) -> VehicleOptions:
    gap_timeout = _LISTEN_ONLY_GAP_TIMEOUT_S if settings.listen_only else GAP_TIMEOUT_S
    tracker_options = TrackerOptions(lambda: secrets.token_hex(8), identity, settings.backfill, gap_timeout)
    return VehicleOptions(tracker_options, settings.link_timeout, settings.listen_only, clock=secrets.token_hex(4))
