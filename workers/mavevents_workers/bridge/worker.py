"""Connects the links, the router, the spool and Redis. The links and the router keep running while Redis is down."""

import asyncio
import time
from functools import partial

import orjson
from pydantic import ValidationError

from mavevents.bus.storage import routes
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session, format_validation_error
from mavevents.errors import ConfigurationError, EmitRefused
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.models.base import Payload
from mavevents.models.events import EmitRequest, EmitResult
from mavevents.models.internal import BridgeReply, BridgeRequest
from mavevents.models.link import LinkState
from mavevents.vehicles.vehicle import CLOCK_MESSAGES, Output
from mavevents_workers.bridge.links.address import LinkAddress, parse_link
from mavevents_workers.bridge.links.hints import LinkHints
from mavevents_workers.bridge.links.link import FrameBatch, Link, LinkOptions, PeerPath
from mavevents_workers.bridge.links.transports import create_link
from mavevents_workers.bridge.router import FrameRouter
from mavevents_workers.bridge.spool.database import SpoolDatabase, SpoolError
from mavevents_workers.bridge.spool.recovery import SpoolRecovery
from mavevents_workers.bridge.spool.writer import SpoolWriter
from mavevents_workers.bridge.storage.committer import Committer
from mavevents_workers.bridge.storage.lease import VehicleLease
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.settings import Settings
from mavevents_workers.runtime.timing import iterate_cycles
from mavevents_workers.runtime.worker import Worker, WorkerContext
lazy from mavevents_workers.bridge.emit_handler import EmitHandler
lazy from mavevents_workers.bridge.recording.metadata import MetadataCopier
lazy from mavevents_workers.bridge.recording.recorder import Recorder
lazy from mavevents_workers.bridge.relay import TelemetryRelay
lazy from mavevents_workers.bridge.spool.rebase import merge_backlogs

_IDLE_HEARTBEAT_DELAY_S = 2.0
_BUSY_POLL_INTERVAL_S = 0.1


class Bridge(Worker):
    """With `use_spool=False` it never touches the data directory, which suits a temporary Redis server."""

    name = "bridge"
    exclusive = False  # bridges hold a lease per vehicle instead

    def __init__(self, settings: Settings, *, use_spool: bool = True) -> None:
        super().__init__(settings)
        self._addresses = _parse_links(settings)
        self._router = FrameRouter(settings, self._request_commit, self._send_reply)
        self._spool = SpoolWriter(SpoolDatabase(settings), self._router.vehicles) if use_spool else None
        self._emit_handler = EmitHandler(settings, self._router) if settings.emit else None
        if settings.telemetry or settings.sensors_drone:
            self._relay = TelemetryRelay(settings, self._request_commit)
            self._router.add_listener(self._relay.message_ids, self._on_telemetry)
        self._recorder = None
        if settings.record:
            self._recorder = Recorder(settings.record, settings.record_limit, self._addresses)
            self._metadata_copier = MetadataCopier(self._recorder, self._router.vehicles)
        self._links: list[Link] = []
        self._tasks: list[asyncio.Task[None]] = []
        self._context: WorkerContext | None = None
        self._committer: Committer | None = None
        self._has_finished = False  # the final commits have been stored

    async def start(self) -> None:
        if self._recorder:
            self._recorder.start()
        router = self._router
        options = LinkOptions(
            clock_fields={key: field for key, field in CLOCK_MESSAGES.items() if key not in router.listeners},
            has_stable_port=True,
            shares_serial_port=self.settings.share_serial,
            record_data=self._recorder.enqueue_data if self._recorder else None,
        )
        self._links = [
            create_link(address, router.message_ids, self._on_frames, options) for address in self._addresses
        ]
        await asyncio.gather(*(link.open() for link in self._links))
        self._tasks = [asyncio.create_task(link.keep_open()) for link in self._links]
        self._tasks.append(asyncio.create_task(self._run_periodic_tasks()))
        # Without a link, a standby stays off Redis, where its heartbeat and timing would overwrite the active bridge's.
        while all(link.is_busy for link in self._links):
            await asyncio.sleep(_BUSY_POLL_INTERVAL_S)
        await self._compact_spool()

    async def attach_session(self, context: WorkerContext) -> None:
        await context.subscribe_model(routes.REQUESTS, BridgeRequest, self._on_request)
        await context.subscribe_forgotten(self._on_forgotten)
        await context.session.subscribe(routes.EMIT, lambda _, payload: self._on_emit(payload))
        self._context = context
        recovery = self._create_recovery(context)
        self._committer = Committer(context, self._on_resumed, recovery)
        context.spawn_task(self._committer.run())
        if recovery:
            context.spawn_task(recovery.run())
        if self._recorder:
            context.spawn_task(self._metadata_copier.run(context))
        for tracked in self._router.vehicles.values():
            self._committer.schedule_commit(tracked.lease)

    async def on_tick(self, context: WorkerContext) -> None:
        self.timing.backlogs["unstored"] = self._router.pending_item_count
        self.timing.counters = dict(self._router.rejected_counts)

    def detach_session(self) -> None:
        self._context = None
        self._committer = None
        if self._has_finished:
            return
        for tracked in self._router.vehicles.values():
            tracked.lease.on_session_end()
        if self._spool:
            self._spool.schedule_check()

    async def finish_session(self, context: WorkerContext) -> None:
        """Store the remaining items, and report the vehicles as offline."""
        self._close_links()
        committer = Committer(context, self._on_resumed, self._create_recovery(context))
        for tracked in self._router.vehicles.values():
            if not tracked.lease.is_standby:
                tracked.lease.on_session_end()  # a commit may have been cancelled; the claim determines its outcome
                now = time.monotonic()
                tracked.dispatch_outputs(tracked.vehicle.stop_listening(now), now)
                committer.schedule_commit(tracked.lease)
        await committer.flush()
        self._has_finished = True

    def close(self) -> None:
        self._close_links()
        is_spooled = self._spool is not None and self._spool.close()
        if self._recorder:
            self._recorder.close()
        item_count = self._router.pending_item_count
        if item_count and is_spooled:
            log.warning(
                "%d events, texts and statuses are not in Redis yet; the next bridge will store them from %s",
                item_count,
                self.settings.get_data_directory(),
            )
        elif item_count:
            log.error(
                "%d events, texts and statuses are neither in Redis nor in the spool; the next bridge will fetch or "
                "count the events, but the texts and statuses are lost",
                item_count,
            )

    def _create_recovery(self, context: WorkerContext) -> SpoolRecovery | None:
        if self._spool is None:
            return None
        return SpoolRecovery(context, self._spool, self._router.vehicles, self._request_commit)

    async def _compact_spool(self) -> None:
        if self._spool and self._spool.database.may_have_orphans():
            merge = partial(merge_backlogs, max_items=self.settings.buffer)
            try:
                await self._spool.run_job(self._spool.database.merge_orphans, merge)
            except SpoolError as error:
                self._spool.log_failure(error)

    def _close_links(self) -> None:
        for task in self._tasks:
            task.cancel()
        for link in self._links:
            link.close()

    async def _run_periodic_tasks(self) -> None:
        link_hints = [LinkHints(link, time.monotonic()) for link in self._links]
        async for _ in iterate_cycles(1.0):
            now = time.monotonic()
            try:
                for hints in link_hints:
                    hints.on_second(now)
                self._on_second(now)
            except Exception:
                log.exception("unexpected error in the bridge's periodic tasks")

    def _on_second(self, now: float) -> None:
        for link in self._links:
            if link.filter_rules:
                link.filter_rules.on_second(now)
        self._router.on_second(now)
        if self._emit_handler:
            self._emit_handler.on_second(now)
        if self._recorder:
            self._recorder.on_second(now)
        for link in self._links:
            # A udpout peer learns the bridge's address only from its frames. Other peers may wait for a first frame.
            needs_heartbeat = link.address.kind == "udpout" or now - link.last_received_at > _IDLE_HEARTBEAT_DELAY_S
            if link.remote_path and needs_heartbeat and self._router.can_send_unsolicited(link):
                self._router.send_packet(messages.build_heartbeat(messages.TYPE_LOG), link.remote_path)

    def _on_frames(self, link: Link, batch: FrameBatch) -> None:
        now = time.monotonic()
        self._router.on_frames(batch, now)
        self.timing.record_input(link.name, len(batch), time.monotonic() - now)

    def _on_telemetry(self, frame: Frame, path: PeerPath, now: float) -> None:
        tracked = self._router.vehicles.get(frame.system)
        if tracked and tracked.lease.is_owner:
            self._relay.on_frame(tracked.lease, frame, now)

    def _request_commit(self, lease: VehicleLease) -> None:
        if self._committer:
            self._committer.schedule_commit(lease)
        if self._spool and lease.outbox:
            self._spool.schedule_check()

    def _on_resumed(self, lease: VehicleLease, outputs: list[Output]) -> None:
        tracked = self._router.vehicles[lease.vehicle.system]
        now = time.monotonic()
        tracked.dispatch_outputs(outputs, now)
        tracked.schedule_timer(now)

    def _publish_in_background(self, route: Route, payload: Payload) -> None:
        async def publish(session: Session) -> None:
            await session.publish(route, payload)

        if self._context:
            self._context.spawn_task(publish(self._context.session))

    def _send_reply(self, reply: BridgeReply) -> None:
        self._publish_in_background(routes.REPLIES, reply)

    def _on_forgotten(self, drone_id: str) -> None:
        if tracked := self._router.find_vehicle(drone_id):
            tracked.lease.forget_vehicle()

    def _on_request(self, request: BridgeRequest) -> None:
        tracked = self._router.find_vehicle(request.drone_id)
        if tracked is None or not tracked.lease.is_owner:
            return
        local_files = None
        if self._emit_handler and request.component_id == tracked.lease.hosted_component:
            local_files = self._emit_handler.emitter.files
        tracked.on_request(request, local_files, time.monotonic())

    def _on_emit(self, payload: bytes) -> None:
        try:
            self._emit_event(EmitRequest.model_validate_json(payload))
        except ValidationError as error:
            cause = format_validation_error(error)
            log.warning("skipped a malformed message on events:emit: %s", cause)
            self._publish_in_background(routes.EMIT_RESULT, _build_refusal(payload, cause))
        except EmitRefused as error:
            self._publish_in_background(routes.EMIT_RESULT, _build_refusal(payload, str(error)))

    def _emit_event(self, request: EmitRequest) -> None:
        tracked = self._router.find_vehicle(request.drone_id)
        if tracked and tracked.lease.is_owner:
            if self._emit_handler is None:
                raise EmitRefused("this bridge was started without --emit")
            self._emit_handler.emit_event(tracked, request)
        elif self._context:
            self._context.spawn_task(_refuse_if_offline(self._context.session, request))


def _parse_links(settings: Settings) -> list[LinkAddress]:
    addresses = list(dict.fromkeys(map(parse_link, settings.links)))
    if not addresses:
        raise ConfigurationError("no link is configured. Set one with --link.")
    has_udpout = any(address.kind == "udpout" for address in addresses)
    if settings.listen_only and (settings.emit or has_udpout):
        raise ConfigurationError("--listen-only conflicts with --emit and with udpout links, which both have to send")
    return addresses


async def _refuse_if_offline(session: Session, request: EmitRequest) -> None:
    """Refuse `request` unless the drone is online, in which case the bridge that holds its lease replies."""
    (link,) = await session.get_payloads(LinkState, [session.build_key(routes.LINK, request.drone_id)])
    if link is None or not link.online or link.replay:
        reason = f"the drone {request.drone_id[:64]!r} is {'not online' if link else 'not known'}"
        await session.publish(routes.EMIT_RESULT, _build_refusal(request.to_json(), reason))


def _build_refusal(payload: bytes, reason: str) -> EmitResult:
    """The result has the request id and the drone id, if they can be read from the possibly malformed `payload`."""
    try:
        strings = {name: value for name, value in orjson.loads(payload).items() if isinstance(value, str)}
    except ValueError, AttributeError:
        strings = {}
    return EmitResult(request_id=strings.get("request_id"), drone_id=strings.get("drone_id"), ok=False, error=reason)
