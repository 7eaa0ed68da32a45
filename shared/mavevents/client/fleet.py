"""Reads a snapshot of all drones and workers, for `mavevents status` and the fleet board."""

import time

from mavevents.bus.storage import live_keys, routes
from mavevents.bus.storage.session import Session
from mavevents.models.base import Payload
from mavevents.models.flight import Flight
from mavevents.models.health import Calibration, Health
from mavevents.models.link import LinkState, MetadataState
from mavevents.models.vehicle import Vehicle
from mavevents.models.workers import Heartbeat, TimingReport
from mavevents.presentation.attention import Attention, assess_attention


class DroneView(Payload):
    """The keys of one drone. A missing or stale key is None."""

    drone_id: str
    link: LinkState | None
    health: Health | None
    metadata: tuple[MetadataState, ...]
    calibration: Calibration | None
    flight: Flight | None = None
    vehicle: Vehicle | None = None
    attention: Attention


class WorkerView(Payload):
    """The keys of one worker. A missing or stale key is None."""

    name: str
    state: str  # the value of its state key; `absent` without that key; `dead` if it is `started` without a heartbeat
    heartbeat: Heartbeat | None
    timing: TimingReport | None


class FleetView(Payload):
    timestamp: float
    drones: tuple[DroneView, ...]
    workers: tuple[WorkerView, ...]


async def read_fleet(session: Session) -> FleetView:
    """Read the whole fleet. The number of round trips does not depend on the number of drones."""
    drone_ids = await session.get_drone_ids()
    links = await live_keys.get_links(session, drone_ids)
    health_reports = await live_keys.get_health_reports(session, drone_ids)
    flights = await live_keys.get_flights(session, drone_ids)
    vehicles = await live_keys.get_vehicles(session, drone_ids, links)
    calibration_keys = [session.build_key(routes.CALIBRATION, drone_id) for drone_id in drone_ids]
    calibrations = await session.get_payloads(Calibration, calibration_keys)
    metadata_states = await _read_metadata_states(session, [link for link in links if link])
    workers = await read_workers(session)
    absent_workers = [worker.name for worker in workers if worker.heartbeat is None]
    drones = tuple(
        DroneView(
            drone_id=drone_id,
            link=link,
            health=health,
            metadata=tuple(metadata_states.get(drone_id, ())),
            calibration=calibration,
            flight=flight,
            vehicle=vehicle,
            attention=assess_attention(link, health, flight, absent_workers),
        )
        for drone_id, link, health, calibration, flight, vehicle in zip(
            drone_ids, links, health_reports, calibrations, flights, vehicles, strict=True
        )
    )
    return FleetView(timestamp=time.time(), drones=drones, workers=tuple(workers))


async def read_workers(session: Session) -> list[WorkerView]:
    reports = await live_keys.get_worker_reports(session, routes.WORKERS)
    state_keys = [session.build_key(routes.WORKER_STATE, name) for name in routes.WORKERS]
    stored_states = await session.connection.execute("MGET", *state_keys)
    workers = []
    for name, stored_state, (heartbeat, timing) in zip(routes.WORKERS, stored_states, reports, strict=True):
        state = stored_state.decode(errors="replace") if stored_state else "absent"
        if state == "started" and heartbeat is None:
            state = "dead"
        workers.append(WorkerView(name=name, state=state, heartbeat=heartbeat, timing=timing))
    return workers


async def _read_metadata_states(session: Session, links: list[LinkState]) -> dict[str, list[MetadataState]]:
    """Return the metadata state of each component that sends events, by drone id."""
    keys = [
        session.build_key(routes.METADATA, link.drone_id, source.component_id)
        for link in links
        for source in link.sources
    ]
    states: dict[str, list[MetadataState]] = {}
    for state in await session.get_payloads(MetadataState, keys):
        if state:
            states.setdefault(state.drone_id, []).append(state)
    return states
