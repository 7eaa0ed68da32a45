"""Feeds `events:parsed` and its statuses to each drone's state machine, and commits the results.

Each session first restores what Redis has lost, and then loads all state from Redis.
"""

import asyncio
import math
import time

from mavevents.bus.redis.connection import Command
from mavevents.bus.storage import drone_deletion, routes
from mavevents.bus.storage.commit import Transaction
from mavevents.bus.storage.quarantine import quarantine_field
from mavevents.bus.storage.session import parse_payload
from mavevents.bus.storage.stale_vehicles import mark_vehicle_stale
from mavevents.bus.storage.streams import Entry
from mavevents.bus.wakeup import wait_until_set
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Flight
from mavevents.models.link import LinkState
from mavevents.models.status import StateInput
from mavevents.state.drone_state import DroneState
from mavevents.state.parsing.reports import ReportUpdate
from mavevents.state.storage import StateFormatError, deserialize_knowledge, deserialize_state, serialize_state
from mavevents_workers.health.backlog import BacklogMonitor
from mavevents_workers.health.backup import FleetBackup
from mavevents_workers.health.bridge_monitor import BridgeMonitor
from mavevents_workers.health.drone import Drone, PendingCommit
from mavevents_workers.health.records import FlightRecorder
from mavevents_workers.runtime.settings import Settings
from mavevents_workers.runtime.worker import StreamHandler, Worker, WorkerContext

DRONE_EXPIRY_S = 600.0  # a drone without a `link:` key is deleted after this time, unless it has an alarm
_STOPPED_REASON = "The health worker has stopped"


class HealthWorker(Worker):
    name = "health"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._backup = FleetBackup()
        self._last_recorder: FlightRecorder | None = None  # its histories are the backup of the open flights

    async def attach_session(self, context: WorkerContext) -> None:
        self._context = context
        self._drones: dict[str, Drone] = {}
        await context.subscribe_forgotten(self._on_forgotten)  # first, so that the backup misses no deletion
        await self._backup.begin_session(context)
        await self._load_drones()
        await self._load_recorder()
        # Readers trust the keys from the first commit on, so that commit must rewrite them all.
        self._dirty_drone_ids = set(self._drones)
        self._wakeup = asyncio.Event()
        self._wakeup_time = math.inf
        self._backlog = BacklogMonitor(context, self._wakeup.set)
        self._was_caught_up = False
        self._stale_vehicle_ids: set[str] = set()  # the drones whose `vehicle:` key is marked as stale
        await context.subscribe_model(routes.LINK_CHANGED, LinkState, self._on_link)
        await context.consume_stream(
            routes.PARSED_STREAM,
            StreamHandler(self._on_event_entry, self._on_gap),
            StreamHandler(self._on_status_entry, self._on_gap),
            self._build_batch_transaction,
        )
        context.spawn_task(self._backlog.run())
        context.spawn_task(self._recorder.run())
        context.spawn_task(self._commit_at_deadlines())

    async def on_tick(self, context: WorkerContext) -> None:
        link_values = await self._read_link_keys()
        now = time.monotonic()
        expired_drone_ids = []
        for drone_id, value in link_values.items():
            drone = self._get_drone(drone_id)
            link = parse_payload(LinkState, value, f"link of {drone_id}")
            drone.bridge.on_poll(value, link, now)
            if link:
                drone.on_link_poll(link, now)
            if now - drone.bridge.last_key_time > DRONE_EXPIRY_S and not drone.needs_manual_deletion:
                expired_drone_ids.append(drone_id)
                del self._drones[drone_id]
        self._dirty_drone_ids = set(self._drones)
        transaction = self._build_transaction(renews_keys=True)
        commit_number = self._backup.commit_number
        for drone_id in expired_drone_ids:
            self._backup.delete_drone(drone_id)
        await context.commit(transaction)
        self._backup.confirm_commit(commit_number)
        for drone_id in expired_drone_ids:
            await drone_deletion.delete_drone_keys(context.session, drone_id)
        await self._mark_vehicles_stale(link_values)

    async def finish_session(self, context: WorkerContext) -> None:
        await self._recorder.commit_histories(include_tracks=True)
        commit = self._begin_commit(renews_keys=True, is_final=True)
        for drone in self._drones.values():
            drone.write_state(commit, _STOPPED_REASON)
        await context.commit(commit.transaction, release=True)

    async def _load_drones(self) -> None:
        session = self._context.session
        states = await _load_states(self._context)
        # The last position and `heard_at` are stored only in `flight:`, so that moving does not rewrite the state.
        flights = await session.get_payloads(Flight, [session.build_key(routes.FLIGHT, name) for name in states])
        for (drone_id, state), flight in zip(states.items(), flights, strict=True):
            self._add_drone(drone_id, state, flight)

    async def _load_recorder(self) -> None:
        self._recorder = await FlightRecorder.load(self._context, self._drones, self.settings.kept_flights)
        if self._backup.is_history_lost and self._last_recorder:
            await self._recorder.restore_histories(self._last_recorder)
        self._backup.is_history_lost = False
        self._last_recorder = self._recorder

    async def _read_link_keys(self) -> dict[str, bytes | None]:
        """Read `link:` for each drone in memory or in Redis. Only a new drone costs a second round trip."""
        session = self._context.session
        drone_ids = list(self._drones)
        while True:
            commands: list[Command] = [("SMEMBERS", session.build_key(routes.DRONES))]
            if drone_ids:
                commands.append(("MGET", *[session.build_key(routes.LINK, drone_id) for drone_id in drone_ids]))
            members, *replies = await session.connection.execute_pipeline(commands)
            new_drone_ids = {member.decode(errors="replace") for member in members}.difference(drone_ids)
            if not new_drone_ids:
                return dict(zip(drone_ids, replies[0], strict=True)) if drone_ids else {}
            drone_ids += new_drone_ids

    async def _mark_vehicles_stale(self, link_values: dict[str, bytes | None]) -> None:
        """Mark the `vehicle:` keys that no bridge updates any more, and keep a copy: no bridge may restore them."""
        timed_out_ids = {name for name, drone in self._drones.items() if drone.bridge.has_timed_out}
        new_ids = timed_out_ids - self._stale_vehicle_ids
        self._stale_vehicle_ids = timed_out_ids
        for drone_id in new_ids:
            vehicle_json = await mark_vehicle_stale(self._context.session, drone_id, link_values.get(drone_id))
            if vehicle_json and drone_id in self._drones:
                self._backup.get_drone(drone_id).stale_vehicle_json = vehicle_json

    def _add_drone(self, drone_id: str, state: DroneState | None = None, flight: Flight | None = None) -> Drone:
        now = time.monotonic()
        bridge = BridgeMonitor(now, self.settings.link_timeout)
        drone = Drone(drone_id, bridge, self._backup.get_drone(drone_id), now, state, flight)
        self._drones[drone_id] = drone
        return drone

    def _get_drone(self, drone_id: str) -> Drone:
        return self._drones.get(drone_id) or self._add_drone(drone_id)

    def _on_forgotten(self, drone_id: str) -> None:
        drone = self._drones.get(drone_id)
        if drone is None or not drone.machine.is_online:
            self._drones.pop(drone_id, None)
            self._backup.delete_drone(drone_id)

    def _on_link(self, link: LinkState) -> None:
        bridge = self._get_drone(link.drone_id).bridge
        now = time.monotonic()
        was_alive = bridge.is_alive(now)
        previous_reason = bridge.stale_reason
        bridge.on_link(link, now)
        if not was_alive or bridge.stale_reason != previous_reason:
            self._dirty_drone_ids.add(link.drone_id)
            self._wakeup.set()

    def _on_event_entry(self, entry: Entry) -> None:
        event = parse_payload(ParsedEvent, entry.data, f"entry {entry.id} of events:parsed")
        if event is None:
            return
        update = parse_payload(ReportUpdate, entry.report, f"report in entry {entry.id}") if entry.report else None
        drone = self._get_drone(event.drone_id)
        if drone.on_event(event, update, time.monotonic(), has_backlog=not self._context.is_caught_up):
            self._dirty_drone_ids.add(event.drone_id)

    def _on_status_entry(self, entry: Entry) -> None:
        state_input = parse_payload(StateInput, entry.data, f"status {entry.id}") or StateInput(gap=True)
        if state_input.gap:
            self._on_gap()
        if state_input.status:
            self._get_drone(state_input.status.drone_id).on_status(state_input.status, time.monotonic())
            self._dirty_drone_ids.add(state_input.status.drone_id)
        # Metadata alone must not recreate a deleted drone: a restarted parser repeats it. Every status includes it.
        metadata = state_input.metadata
        if metadata and metadata.drone_id in self._drones:
            self._drones[metadata.drone_id].on_metadata(metadata)
            self._dirty_drone_ids.add(metadata.drone_id)

    def _on_gap(self) -> None:
        for drone in self._drones.values():
            drone.on_gap()
        self._dirty_drone_ids.update(self._drones)

    async def _commit_at_deadlines(self) -> None:
        while True:
            self._wakeup_time = min((drone.deadline for drone in self._drones.values()), default=math.inf)
            timeout_s = None if self._wakeup_time == math.inf else self._wakeup_time - time.monotonic()
            await wait_until_set(self._wakeup, timeout_s)
            self._wakeup.clear()
            now = time.monotonic()
            self._dirty_drone_ids.update(name for name, drone in self._drones.items() if drone.deadline <= now)
            transaction = self._build_batch_transaction()
            if transaction:
                await self._context.commit(transaction)

    def _get_stale_reason(self, drone_id: str) -> str | None:
        return self._backlog.get_stale_reason(drone_id) or self._drones[drone_id].bridge.stale_reason

    def _build_batch_transaction(self) -> Transaction | None:
        """Return None if no drone has changed. The read position can wait: reading such events again is harmless."""
        is_caught_up = self._backlog.is_caught_up
        if not (is_caught_up and self._was_caught_up):
            for drone_id, drone in self._drones.items():
                if self._get_stale_reason(drone_id) != drone.stale_reason:
                    self._dirty_drone_ids.add(drone_id)
        self._was_caught_up = is_caught_up
        return self._build_transaction() if self._dirty_drone_ids else None

    def _begin_commit(self, *, renews_keys: bool, is_final: bool = False) -> PendingCommit:
        transaction = self._context.create_transaction()
        self._backup.begin_commit(transaction)
        number = self._backup.commit_number
        return PendingCommit(transaction, number, time.monotonic(), time.time(), renews_keys, is_final)

    def _build_transaction(self, *, renews_keys: bool = False) -> Transaction:
        commit = self._begin_commit(renews_keys=renews_keys)
        drone_ids = self._dirty_drone_ids & self._drones.keys()
        self._dirty_drone_ids = set()
        for drone_id in drone_ids:
            drone = self._drones[drone_id]
            changes = drone.write_state(commit, self._get_stale_reason(drone_id))
            self._recorder.on_commit(drone_id, changes, drone.take_samples())
            if drone.deadline < self._wakeup_time:
                self._wakeup.set()
        return commit.transaction


async def _load_states(context: WorkerContext) -> dict[str, DroneState]:
    """Load each drone's state. Migrates the first release's hash, and quarantines each unreadable value."""
    transaction = context.create_transaction()
    states = {}
    for drone_id, value in (await context.session.get_hash(routes.DRONE_STATES)).items():
        try:
            states[drone_id] = deserialize_state(value)
        except StateFormatError as error:
            quarantine_field(transaction, routes.DRONE_STATES, drone_id, value, error)
    for drone_id, value in (await context.session.get_hash(routes.LEGACY_REPORTS)).items():
        try:
            states[drone_id] = deserialize_knowledge(drone_id, value)
        except StateFormatError as error:
            quarantine_field(transaction, routes.LEGACY_REPORTS, drone_id, value, error)
        else:
            transaction.add_command("HSET", routes.DRONE_STATES, (), drone_id, serialize_state(states[drone_id]))
            transaction.add_command("HDEL", routes.LEGACY_REPORTS, (), drone_id)
    await context.commit(transaction)
    return states
