"""Builds the value of a vehicle's `link:` key."""

from collections.abc import Hashable

from mavevents.models.link import LinkCounters, LinkState, SourceState
from mavevents.vehicles.vehicle import Vehicle


def get_link_fingerprint(vehicle: Vehicle, now: float) -> Hashable:
    """Return a cheap value that changes whenever the link state changes in more than its counters."""
    tracker = vehicle.tracker
    return (
        vehicle.is_online(now),
        vehicle.online_since,
        vehicle.get_sync_state(now),
        vehicle.answering,
        vehicle.has_shared_id(now),
        vehicle.signing_fault,
        vehicle.is_high_latency,
        tracker.autopilot_id,
        tracker.armed,
        tracker.custom_mode,
        tracker.intended_mode,
        tracker.sensors,
        *[(source.boot_id, source.sends_events, source.lost_after) for source in vehicle.sources.values()],
    )


def build_link_state(vehicle: Vehicle, now: float) -> LinkState:
    tracker = vehicle.tracker
    autopilot_source = vehicle.sources.get(tracker.component)
    duplicate_count = sum(source.duplicate_count for source in vehicle.sources.values())
    return LinkState(
        drone_id=vehicle.drone_id,
        system_id=vehicle.system,
        online=vehicle.is_online(now),
        online_since=vehicle.online_since + vehicle.unix_offset,
        autopilot=tracker.autopilot_id,
        component_id=tracker.component,
        armed=tracker.armed,
        custom_mode=tracker.custom_mode,
        intended_mode=tracker.intended_mode,
        mode=tracker.mode_name,
        boot_id=autopilot_source.boot_id if autopilot_source else None,
        sync=vehicle.get_sync_state(now),
        lost_after=autopilot_source.lost_after if autopilot_source else 0,
        sources=_build_source_states(vehicle),
        sensors=tracker.sensors,
        position=tracker.get_position(vehicle.unix_offset),
        answering=vehicle.answering,
        shared_id=vehicle.is_online(now) and vehicle.has_shared_id(now),
        signing_fault=vehicle.signing_fault,
        listen_only=not vehicle.can_send_requests,
        replay=vehicle.options.replay,
        counters=LinkCounters(**vehicle.counts, duplicates=duplicate_count),
        updated_at=now + vehicle.unix_offset,
    )


def _build_source_states(vehicle: Vehicle) -> tuple[SourceState, ...]:
    """List the components that may have metadata."""
    tracker = vehicle.tracker
    can_query_autopilot = tracker.autopilot_id is not None and not vehicle.is_high_latency
    return tuple(
        SourceState(
            component_id=component,
            boot_id=source.boot_id,
            last_index=source.indexer.last_index,
            last_sequence=source.indexer.last_sequence,
            sends_events=source.sends_events,
        )
        for component, source in vehicle.sources.items()
        if source.sends_events or (component == tracker.component and can_query_autopilot)
    )
