"""The bridge's state for one vehicle: dispatches its frames, sends its requests, and runs its timer."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from mavevents.events.component import MetadataFiles
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame, Packet, RequestEvent
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.internal import BridgeReply, BridgeRequest
from mavevents.vehicles.readings import READING_MESSAGES
from mavevents.vehicles.vehicle import CLOCK_MESSAGES, Output, Vehicle
from mavevents_workers.bridge.links.link import PeerPath
from mavevents_workers.bridge.paths import VehiclePaths
from mavevents_workers.bridge.requests.commands import CommandSender
from mavevents_workers.bridge.requests.metadata_files import RESPONSE_MESSAGE_IDS, MetadataFetcher
from mavevents_workers.bridge.requests.readings import ReadingsRequester, is_streamed
from mavevents_workers.bridge.storage.lease import VehicleLease
from mavevents_workers.runtime.logs import log

# These arrive several times per second. If such a frame yields no output, it has changed nothing.
_STREAMED_MESSAGE_IDS = frozenset(
    {
        *CLOCK_MESSAGES,
        *READING_MESSAGES,
        messages.TIMESYNC,
        messages.SYS_STATUS,
        messages.FENCE_STATUS,
        messages.EXTENDED_SYS_STATE,
        messages.MISSION_CURRENT,
    }
)


@dataclass(frozen=True)
class BridgeServices:
    """The bridge's functions that every vehicle uses."""

    identity: tuple[int, int] | None  # the bridge's system id and component id; None with --listen-only
    send_packet: Callable[[Packet, PeerPath], None]
    send_reply: Callable[[BridgeReply], None]
    on_vehicle_updated: Callable[[TrackedVehicle], None]


class TrackedVehicle:
    def __init__(self, vehicle: Vehicle, initial_path: PeerPath, services: BridgeServices) -> None:
        self.vehicle = vehicle
        self.paths = VehiclePaths(vehicle.drone_id, initial_path)
        self.lease = VehicleLease(vehicle, self.paths)
        self.metadata_fetcher = MetadataFetcher(
            vehicle, self.paths, services.identity, services.send_packet, services.send_reply
        )
        self._services = services
        self._command_sender = CommandSender(vehicle, self._send_request)
        self._readings_requester = ReadingsRequester(vehicle)
        self._timer_deadline = math.inf
        self._has_warned_mavlink1 = False
        self._had_shared_id = False

    @property
    def path(self) -> PeerPath:
        """The path to the autopilot."""
        return self.paths.get_path(self.vehicle.tracker.component)

    def on_frame(self, frame: Frame, path: PeerPath, now: float) -> bool:
        """Process a frame. Returns True if the caller must call `finish_update`."""
        if frame.component == self.lease.hosted_component:  # the bridge's frame, echoed by a router
            return False
        outputs = self.vehicle.on_frame(frame, path, now)
        self.paths.on_frame(frame.component, path, now)
        if not outputs and frame.message_id in _STREAMED_MESSAGE_IDS:
            return False
        self.dispatch_outputs(outputs, now)
        if frame.message_id in RESPONSE_MESSAGE_IDS:
            self.metadata_fetcher.on_frame(frame, path, now)
        if self._command_sender.on_frame(frame, self._services.identity):
            self.paths.on_response(path)
        return True

    def on_request(self, request: BridgeRequest, local_files: MetadataFiles | None, now: float) -> None:
        """Handle a worker's request. `local_files` is set if it is for the component that the bridge hosts."""
        match request.kind:
            case "describe" | "read":
                self.metadata_fetcher.on_request(request, local_files, now)
            case "restate":
                self.lease.republish_link_state()
                self.dispatch_outputs(self.vehicle.emit_status(now), now)
            case kind:
                self._command_sender.on_request(kind, now)
                if kind == "modes":
                    self.metadata_fetcher.unrelated_request_at = now
        self.finish_update(now)

    def on_second(self, unix_offset: float, now: float) -> None:
        vehicle = self.vehicle
        if unix_offset != vehicle.unix_offset:
            self.dispatch_outputs(vehicle.set_unix_offset(unix_offset, now), now)
        self.dispatch_outputs(vehicle.emit_status_if_changed(now), now)
        self.paths.update_quality(vehicle.system, vehicle.tracker.component)
        self.lease.on_second(now)
        self.metadata_fetcher.on_second()
        self._announce_on_other_paths(now)
        self._request_readings(now)
        self._check_mavlink_version()
        self.finish_update(now)

    def dispatch_outputs(self, outputs: list[Output], now: float) -> None:
        """Send the event requests among the vehicle's `outputs`, and queue the others for storage."""
        for output in outputs:
            if isinstance(output, RequestEvent):
                if not self.lease.is_standby:
                    self._send_request(messages.pack_message(output), output.target_component, now)
                continue
            self.lease.outbox.append_item(output)
            if _is_response(output) and self.vehicle.can_send_requests:
                self.paths.on_response(self.paths.get_path(output.component_id))

    def finish_update(self, now: float) -> None:
        """Notify the router and schedule the timer. Call it after each input, or batch of inputs."""
        vehicle = self.vehicle
        if vehicle.answering != self.paths.is_responding:
            self.dispatch_outputs(vehicle.set_answering(self.paths.is_responding, now), now)
        if vehicle.has_shared_id(now) != self._had_shared_id:
            self._on_shared_id_changed(now)
        self._services.on_vehicle_updated(self)
        self.schedule_timer(now)

    def schedule_timer(self, now: float) -> None:
        vehicle = self.vehicle
        offline_at = vehicle.offline_at if vehicle.is_online(now) else math.inf
        deadline = min(vehicle.deadline, self.metadata_fetcher.deadline, self._command_sender.deadline, offline_at)
        if deadline < self._timer_deadline:
            self._timer_deadline = deadline
            asyncio.get_running_loop().call_at(deadline, self._on_timer, deadline)

    def set_signing_fault(self, fault: str | None) -> None:
        if fault and fault != self.vehicle.signing_fault:
            log.warning("%s: %s", self.vehicle.drone_id, fault)
        self.vehicle.signing_fault = fault

    def _announce_on_other_paths(self, now: float) -> None:
        """ArduPilot sends texts only on links where it has received a frame, and the selected link may fail."""
        tracker = self.vehicle.tracker
        source = self.vehicle.sources.get(tracker.component)
        if source and self.vehicle.can_send_requests and not tracker.autopilot.streams_by_default:
            for path in self.paths.take_unannounced_paths(tracker.component, source.boot_id, now):
                self._services.send_packet(messages.build_heartbeat(messages.TYPE_LOG), path)

    def _request_readings(self, now: float) -> None:
        """These requests are optional, so a missing response does not mark the vehicle as unresponsive."""
        if not self.lease.is_owner:
            return
        for message_id in self._readings_requester.take_due_messages(now):
            for packet in self._readings_requester.build_packets(message_id):
                self._services.send_packet(packet, self.path)
            if not is_streamed(message_id):
                self.metadata_fetcher.unrelated_request_at = now

    def _check_mavlink_version(self) -> None:
        """Warn once if an autopilot with events uses MAVLink 1, and no request can make it switch to MAVLink 2."""
        tracker = self.vehicle.tracker
        if self._has_warned_mavlink1 or not tracker.mavlink1 or not tracker.autopilot.sends_events:
            return
        if not self.vehicle.can_send_requests or self.paths.is_responding is False:
            self._has_warned_mavlink1 = True
            hint = tracker.autopilot.mavlink1_hint
            log.warning("%s uses MAVLink 1, which cannot carry its events. %s", self.vehicle.drone_id, hint)

    def _on_shared_id_changed(self, now: float) -> None:
        vehicle = self.vehicle
        self._had_shared_id = vehicle.has_shared_id(now)
        if self._had_shared_id:
            paths = self.paths.get_active_paths(vehicle.tracker.component, now)
            names = " and on ".join(path.name for path in paths)
            log.warning("two vehicles seem to use the system id %d, on %s. Assign unique ids.", vehicle.system, names)
        else:
            log.info("the system id %d is no longer shared", vehicle.system)

    def _send_request(self, packet: Packet, component: int, now: float) -> None:
        self._services.send_packet(packet, self.paths.get_path(component))
        if self.vehicle.is_online(now):
            self.paths.on_request_sent(component, self.vehicle.tracker.autopilot.no_answer_hint, now)

    def _on_timer(self, deadline: float) -> None:
        if deadline != self._timer_deadline:  # superseded by an earlier deadline
            return
        self._timer_deadline = math.inf
        now = max(time.monotonic(), deadline)
        self.dispatch_outputs(self.vehicle.on_timer(now), now)
        self.metadata_fetcher.on_timer(now)
        self._command_sender.on_timer(now)
        self.finish_update(now)


def _is_response(output: Output) -> bool:
    """Return True if `output` results from the vehicle's response to an event request."""
    if isinstance(output, RawEvent):
        return output.recovered
    return isinstance(output, LossNotice) and output.reason == "unavailable"
