"""Sends the user's events on the links, from one hosted component per vehicle whose lease this bridge holds."""

import time
from typing import NamedTuple

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.errors import EmitRefused
from mavevents.events.component import REQUEST_MESSAGE_IDS
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.messages import Frame, Packet
from mavevents.models.events import EmitRequest, EmitResult
from mavevents_workers.bridge.emitter import Emitter, EmittingComponent
from mavevents_workers.bridge.links.link import PeerPath
from mavevents_workers.bridge.router import FrameRouter
from mavevents_workers.bridge.tracked_vehicle import TrackedVehicle
from mavevents_workers.runtime.settings import Settings

_PEER_TIMEOUT_S = 10.0


class _HostedComponent(NamedTuple):
    emitting: EmittingComponent
    writer: FrameWriter


class EmitHandler:
    def __init__(self, settings: Settings, router: FrameRouter) -> None:
        self.emitter = Emitter(settings)
        self._router = router
        self._prefix = settings.prefix
        self._components: dict[int, _HostedComponent] = {}  # by system id
        self._last_received_at: dict[tuple[PeerPath, int], float] = {}  # by path and system id
        router.add_listener(REQUEST_MESSAGE_IDS | {messages.HEARTBEAT}, self._on_frame)

    def on_second(self, now: float) -> None:
        self._last_received_at = {
            peer: received_at
            for peer, received_at in self._last_received_at.items()
            if now - received_at < _PEER_TIMEOUT_S
        }
        for system, tracked in self._router.vehicles.items():
            if tracked.lease.is_standby:
                self._components.pop(system, None)
                tracked.lease.set_hosted_component(None, now)
            elif tracked.vehicle.is_online(now) and (emitting := self._ensure_component(tracked, now)):
                self._broadcast_packets(tracked, self.emitter.build_periodic_packets(emitting, now))

    def emit_event(self, tracked: TrackedVehicle, request: EmitRequest) -> None:
        """Send and store the event, or raise `EmitRefused`.

        The result is published in the event's commit, so a client that receives it also finds the event stored.
        """
        now = time.monotonic()
        emitting = self._ensure_component(tracked, now)
        if emitting is None:
            raise EmitRefused(f"no heartbeat has been received from the autopilot of {request.drone_id} yet")
        event, packets = self.emitter.create_event(emitting, request, now)
        self._broadcast_packets(tracked, packets)
        result = EmitResult(request_id=request.request_id, drone_id=request.drone_id, ok=True, sequence=event.sequence)
        transaction = Transaction(self._prefix)
        transaction.publish(routes.EMIT_RESULT, (), result.to_json())
        tracked.lease.add_to_next_commit(event.sequence, transaction)
        self._loop_back_packet(tracked, packets[0], now)

    def _ensure_component(self, tracked: TrackedVehicle, now: float) -> EmittingComponent | None:
        """Return the vehicle's hosted component, starting it if necessary. None if the bridge may not send yet."""
        vehicle = tracked.vehicle
        if hosted := self._components.get(vehicle.system):
            return hosted.emitting
        if not tracked.lease.is_owner or vehicle.tracker.autopilot_id is None or not vehicle.can_send_requests:
            return None
        emitting = self.emitter.create_component(vehicle.system, now)
        writer = FrameWriter(vehicle.system, self.emitter.component_id, self._router.compute_signature)
        self._components[vehicle.system] = _HostedComponent(emitting, writer)
        tracked.lease.set_hosted_component(self.emitter.component_id, now)
        packets = self.emitter.build_periodic_packets(emitting, now)
        self._broadcast_packets(tracked, packets)
        self._loop_back_packet(tracked, packets[-1], now)
        return emitting

    def _loop_back_packet(self, tracked: TrackedVehicle, packet: Packet, now: float) -> None:
        """Process a sent packet as if it had been received, so that it is stored like any other."""
        vehicle = tracked.vehicle
        frame = Frame(vehicle.system, self.emitter.component_id, packet.message_id, packet.payload, b"")
        tracked.dispatch_outputs(vehicle.on_frame(frame, None, now), now)
        tracked.finish_update(now)

    def _broadcast_packets(self, tracked: TrackedVehicle, packets: list[Packet]) -> None:
        """Send to the vehicle, which may forward the packets, and to every peer that is not another vehicle."""
        system = tracked.vehicle.system
        paths = {tracked.path}
        for path, peer_system in self._last_received_at:
            if peer_system == system or peer_system not in self._router.vehicles:
                paths.add(path)
        for packet in packets:
            data = self._components[system].writer.build_frame(packet)
            for path in paths:
                path.send(data)

    def _on_frame(self, frame: Frame, path: PeerPath, now: float) -> None:
        self._last_received_at[path, frame.system] = now
        if frame.message_id == messages.HEARTBEAT:
            return
        for emitting, writer in self._components.values():
            for packet in emitting.component.on_frame(frame, now):
                path.send(writer.build_frame(packet))
