"""Writes a log's items to Redis, in the roles of the bridge and the metadata worker.

- Statuses keep the log's monotonic time, so the health worker derives the same changes at any speed. To the workers, a
  replay is a bridge whose wall clock is set before every entry.
- A replayed drone is named `replay-<id>`, which is reserved. Its events and its link have `replay: true`.
- Boot ids and uids get a random suffix or prefix, so replaying a log again does not repeat them.
"""

import asyncio
import secrets
import time
from dataclasses import dataclass, field

import orjson

from mavevents.autopilots import get_autopilot
from mavevents.bus.storage import commit, routes
from mavevents.bus.storage.commit import KEY_TTL_MS, Lease, Transaction
from mavevents.bus.storage.metadata_files import store_metadata_state, store_replayed_file
from mavevents.bus.storage.session import Session
from mavevents.errors import MavEventsError
from mavevents.logs.recording import Dropout, Recording
from mavevents.logs.rendering import MetadataResolver
from mavevents.models.base import REPLAY_PREFIX
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.link import LinkState, MetadataState, SourceState
from mavevents.models.status import VehicleStatus
from mavevents.models.vehicle import Vehicle

_OFFLINE_DELAY_S = 1.0  # lets the workers reach the final state before the drone goes offline
_LEASE_RENEWAL_INTERVAL_S = 1.0
_OFFLINE_LINK_TTL_MS = 600_000
_MAX_DRONE_ID_LENGTH = 64


@dataclass
class _ReplayedDrone:
    """What has been stored for a drone. `sources` and `metadata_states` are indexed by component id."""

    drone_id: str
    lease: Lease
    link: LinkState | None = None
    logged_status: VehicleStatus | None = None
    vehicle: Vehicle | None = None
    sources: dict[int, SourceState] = field(default_factory=dict)
    metadata_states: dict[int, MetadataState] = field(default_factory=dict)


class LogPlayer:
    """Replays `recording` once. `event_count` is the number of events stored so far."""

    def __init__(self, session: Session, recording: Recording, resolver: MetadataResolver, stream_length: int) -> None:
        self._session = session
        self._recording = recording
        self._resolver = resolver
        self._stream_length = stream_length
        self._replay_id = secrets.token_hex(4)
        self._instance = f"replay-{self._replay_id}"
        self._drones: dict[str, _ReplayedDrone] = {}
        self._last_renewal_time = time.monotonic()
        self.event_count = 0

    @property
    def drone_ids(self) -> list[str]:
        return list(self._drones)

    async def replay_log(self, speed: float) -> None:
        """Store all items at `speed` times real time. The drones go offline at the end, and on cancellation."""
        await commit.prepare_writer(self._session, self._instance)
        try:
            await self._store_items(speed)
            await self._sleep_until(time.monotonic() + _OFFLINE_DELAY_S)
        finally:
            if not self._session.failure.done():
                for drone in self._drones.values():
                    if drone.logged_status:
                        await self._store_status(drone, drone.logged_status.model_copy(update={"online": False}))

    async def _store_items(self, speed: float) -> None:
        time_offset_s: float | None = None  # from the scaled log time to `time.monotonic()`
        unix_offset_s = 0.0
        for item in self._recording.iter_items():
            if isinstance(item, Dropout):
                continue
            if isinstance(item, VehicleStatus):
                unix_offset_s = item.timestamp - item.steady  # the recorder's wall clock may have been set
            timestamp = item.received_at if isinstance(item, RawEvent) else item.timestamp
            scaled_time = (timestamp - unix_offset_s) / speed
            if time_offset_s is None:
                time_offset_s = time.monotonic() - scaled_time
            await self._sleep_until(scaled_time + time_offset_s)
            await self._store_item(item)

    async def _sleep_until(self, deadline: float) -> None:
        """Sleep until the monotonic time `deadline`, and renew the leases and link keys whenever that is due."""
        while True:
            if time.monotonic() >= self._last_renewal_time + _LEASE_RENEWAL_INTERVAL_S:
                await self._renew_leases()
            if time.monotonic() >= deadline:
                return
            wake_time = min(deadline, self._last_renewal_time + _LEASE_RENEWAL_INTERVAL_S)
            await asyncio.sleep(wake_time - time.monotonic())

    async def _renew_leases(self) -> None:
        self._last_renewal_time = time.monotonic()
        for drone in self._drones.values():
            transaction = self._create_transaction()
            if drone.link:
                _write_link(transaction, drone, drone.link)
            if drone.logged_status:
                _write_vehicle(transaction, drone, drone.logged_status)
            await drone.lease.commit(transaction)

    async def _store_item(self, item: RawEvent | VehicleStatus | LossNotice) -> None:
        drone = await self._claim_drone(item.drone_id)
        if isinstance(item, LossNotice):
            await self._store_loss(drone, item)
            return
        await self._store_metadata(drone, item)
        if isinstance(item, VehicleStatus):
            await self._store_status(drone, item)
        else:
            await self._store_event(drone, item)

    async def _claim_drone(self, logged_drone_id: str) -> _ReplayedDrone:
        """Return the replayed drone, and claim its lease on first use."""
        drone_id = (REPLAY_PREFIX + logged_drone_id)[:_MAX_DRONE_ID_LENGTH]
        if drone_id not in self._drones:
            lease = Lease(self._session, drone_id, self._instance, self._stream_length)
            if not await lease.try_claim():
                raise MavEventsError(f"another replay is using the name {drone_id}. Choose another with --drone.")
            self._drones[drone_id] = _ReplayedDrone(drone_id, lease)
        return self._drones[drone_id]

    async def _store_loss(self, drone: _ReplayedDrone, notice: LossNotice) -> None:
        updates = {"drone_id": drone.drone_id, "boot_id": self._map_boot_id(notice.boot_id), "timestamp": time.time()}
        transaction = self._create_transaction()
        transaction.append_event(routes.LOST_STREAM, routes.LOST, drone.drone_id, notice.model_copy(update=updates))
        await drone.lease.commit(transaction)

    async def _store_event(self, drone: _ReplayedDrone, event: RawEvent) -> None:
        now = time.time()
        boot_id = self._map_boot_id(event.boot_id)
        transaction = self._create_transaction()
        if event.text is None:
            drone.sources[event.component_id] = SourceState(
                component_id=event.component_id,
                boot_id=boot_id,
                last_index=event.index,
                last_sequence=event.sequence,
                sends_events=True,
            )
        status = drone.logged_status
        if status:  # repeating the status gives the workers the event's monotonic time
            steady = status.steady + event.received_at - status.timestamp
            drone.logged_status = status.model_copy(update={"timestamp": event.received_at, "steady": steady})
            transaction.append_status(routes.RAW_STREAM, self._map_status(drone, drone.logged_status, now))
        updates = {
            "drone_id": drone.drone_id,
            "boot_id": boot_id,
            "uid": self._replay_id + event.uid,
            "received_at": now,
            "timestamp": now - (event.received_at - event.timestamp),
            "replay": True,
        }
        transaction.append_event(routes.RAW_STREAM, routes.RAW, drone.drone_id, event.model_copy(update=updates))
        self.event_count += 1
        await drone.lease.commit(transaction)

    async def _store_status(self, drone: _ReplayedDrone, logged_status: VehicleStatus) -> None:
        now = time.time()
        drone.logged_status = logged_status
        status = self._map_status(drone, logged_status, now)
        source = drone.sources.get(status.component_id)
        if source is None or source.boot_id != status.boot_id:
            drone.sources[status.component_id] = SourceState(component_id=status.component_id, boot_id=status.boot_id)
        transaction = self._create_transaction()
        transaction.append_status(routes.RAW_STREAM, status)
        link = _write_link(transaction, drone, _build_link(status, drone.link, now))
        transaction.publish(routes.LINK_CHANGED, [drone.drone_id], link.to_json())
        if drone.vehicle is None or drone.vehicle.stale == status.online:  # other changes wait for `_renew_leases`
            _write_vehicle(transaction, drone, status)
        await drone.lease.commit(transaction)

    async def _store_metadata(self, drone: _ReplayedDrone, item: RawEvent | VehicleStatus) -> None:
        """Store the metadata of the item's component, once per boot."""
        boot_id = self._map_boot_id(item.boot_id)
        previous_state = drone.metadata_states.get(item.component_id)
        if previous_state and previous_state.boot_id == boot_id:
            return
        state = self._resolver.build_metadata_state(item)
        if state is None:
            return
        transaction = self._create_transaction()
        file_key = None
        if state.state == "ready":
            document = orjson.dumps(self._resolver.get_document(item.boot_id))
            file_key = self._session.build_key(routes.METADATA_FILE, store_replayed_file(transaction, document))
        updates = {"drone_id": drone.drone_id, "boot_id": boot_id, "key": file_key, "updated_at": time.time()}
        state = state.model_copy(update=updates)
        store_metadata_state(transaction, state, previous=previous_state)
        drone.metadata_states[item.component_id] = state
        await drone.lease.commit(transaction)

    def _map_status(self, drone: _ReplayedDrone, status: VehicleStatus, now: float) -> VehicleStatus:
        """Return a logged status with the replay's ids, and with its timestamps shifted to `now`."""
        position = status.position
        if position:
            position_age_s = status.timestamp - position.timestamp
            position = position.model_copy(update={"timestamp": now - position_age_s})
        updates = {
            "drone_id": drone.drone_id,
            "boot_id": self._map_boot_id(status.boot_id),
            "clock": self._replay_id,
            "replay": True,
            "timestamp": now,
            "heard_at": None if status.online else now,
            "position": position,
        }
        return status.model_copy(update=updates)

    def _map_boot_id(self, logged_boot_id: str) -> str:
        return logged_boot_id + self._replay_id

    def _create_transaction(self) -> Transaction:
        return Transaction(self._session.prefix)


def _build_link(status: VehicleStatus, previous: LinkState | None, now: float) -> LinkState:
    online_since: float | None = now
    if previous and (previous.online or not status.online):
        online_since = previous.online_since
    mode_name = None
    if status.intended_mode is not None:
        mode_name = get_autopilot(status.autopilot).get_mode_name(status.vehicle_type, status.intended_mode)
    shared_fields = status.model_dump(include=LinkState.model_fields.keys() - {"online_since"})
    return LinkState(**shared_fields, online_since=online_since, mode=mode_name, link="replay", updated_at=now)


def _write_vehicle(transaction: Transaction, drone: _ReplayedDrone, status: VehicleStatus) -> None:
    """Add the readings of `status` to `transaction`, if they have changed."""
    vehicle = Vehicle.from_readings(status.readings, drone.drone_id, stale=not status.online, replay=True)
    if vehicle != drone.vehicle:
        drone.vehicle = vehicle
        transaction.set_key(routes.VEHICLE, [drone.drone_id], vehicle.to_json())
        transaction.publish_key(routes.VEHICLE, [drone.drone_id])


def _write_link(transaction: Transaction, drone: _ReplayedDrone, link: LinkState) -> LinkState:
    """Add `link`, with the current time and sources, to `transaction`. Return the written value."""
    drone.link = link.model_copy(update={"updated_at": time.time(), "sources": tuple(drone.sources.values())})
    ttl_ms = KEY_TTL_MS if link.online else _OFFLINE_LINK_TTL_MS
    transaction.set_key(routes.LINK, [drone.drone_id], drone.link.to_json(), ttl_ms)
    transaction.add_command("SADD", routes.DRONES, (), drone.drone_id)
    return drone.link
