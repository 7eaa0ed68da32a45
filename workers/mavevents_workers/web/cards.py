"""Formats the fleet for the page. A drone is split into cards, so that only the parts that change are sent again.

The page formats only what depends on the browser: times of day, in the local time zone.
"""

from typing import Any, NamedTuple

import orjson

from mavevents.client.fleet import DroneView, FleetView, WorkerView
from mavevents.client.launch import LaunchLimits
from mavevents.history.labels import capitalize_first
from mavevents.models.flight import Position
from mavevents.models.health import Health
from mavevents.models.levels import LEVEL_RANKS
from mavevents.models.link import LinkPath
from mavevents.presentation.attention import describe_last_state, get_last_position
from mavevents.presentation.formatting import (
    format_age,
    format_coordinates,
    format_duration,
    format_height,
    format_radio_signal,
)
from mavevents.state.descriptions import format_emergency
from mavevents_workers.web.alarm_history import AlarmHistory, EmergencySite
from mavevents_workers.web.alarms import build_outage_alarm, list_alarms
from mavevents_workers.web.vehicle_cards import build_checklist_outline, build_vehicle_cards

URGENT_CARDS = ("summary", "alarms", "position", "emergency_site", "ages", "readings")  # the cards of a drone's row
_NO_VALUE = "–"  # noqa: RUF001
_LOW_BATTERY_PERCENT = 20
_POOR_LINK_QUALITY = 0.7
_HIGH_LAG_S = 1.0
_MAX_CURRENT_AGE_S = 3.0  # a smaller age is shown as "now", so that the cards of an online drone stay unchanged
_HIGH_BACKLOG = 100  # stream entries
_CURRENT_MODE_NOTE = (
    "Only the current mode is known: without PX4's health report, as on ArduPilot, the checks cover no other mode."
)
_MONITORING_WORKERS = ("bridge", "parser", "health")  # without any of these, changes go unreported

type _Json = dict[str, Any]


class DroneCards(NamedTuple):
    state_key: object  # when it changes, the `URGENT_CARDS` are sent without delay
    cards: dict[str, bytes]  # JSON, by card name


def build_drone_cards(drone: DroneView, history: AlarmHistory, limits: LaunchLimits, now: float) -> DroneCards:
    """`now` is the Unix time for the ages."""
    attention = drone.attention
    position = get_last_position(drone.link, drone.flight)
    alarms = list_alarms(drone, history)
    site = _build_emergency_site(drone, history.site)
    values = {
        "summary": _build_summary(drone),
        "alarms": alarms,
        "position": _build_position(position) if position else None,
        "emergency_site": site,
        "ages": _build_ages(drone, position, now),
        "details": _build_details(drone),
        "health": _build_health(drone.health) if drone.health else None,
        "paths": [_build_path(path, now) for path in drone.link.links] if drone.link else [],
        **build_vehicle_cards(drone, limits),
    }
    cards = {name: orjson.dumps({"drone_id": drone.drone_id, name: value}) for name, value in values.items()}
    alarm_reason = attention.reasons[:1] if attention.alarm else None
    return DroneCards((attention.state, attention.alarm, alarms, alarm_reason, site), cards)


def build_fleet_outline(fleet: FleetView, limits: LaunchLimits) -> _Json:
    worker_faults = [text for worker in fleet.workers if (text := _describe_worker_fault(worker))]
    return {
        "drone_ids": [drone.drone_id for drone in fleet.drones],
        "worker_faults": worker_faults,
        "worker_warning": _describe_absent_workers(fleet),
        "checklist": build_checklist_outline(fleet, limits),
    }


def _describe_absent_workers(fleet: FleetView) -> str | None:
    names = [worker.name for worker in fleet.workers if worker.name in _MONITORING_WORKERS and not worker.heartbeat]
    if not names:
        return None
    return f"Not running: {', '.join(names)}. The state of the drones is unknown, and an alarm would go unreported."


def _describe_worker_fault(worker: WorkerView) -> str | None:
    if worker.state != "started":
        return f"{worker.name} {worker.state}"
    if worker.heartbeat and worker.heartbeat.backlog >= _HIGH_BACKLOG:
        return f"{worker.name} {worker.heartbeat.backlog} behind"
    return None


def _build_summary(drone: DroneView) -> _Json:
    attention = drone.attention
    battery_percent = attention.battery_percent
    link = drone.link
    quality = link.quality if link and link.online else None
    return attention.model_dump(exclude={"mode", "battery_percent"}) | {
        "rank": attention.rank,
        "mode": attention.mode or _NO_VALUE,
        "battery": _NO_VALUE if battery_percent is None else f"{battery_percent}%",
        "is_battery_low": battery_percent is not None and battery_percent <= _LOW_BATTERY_PERCENT,
        "is_online": bool(link and link.online),
        "link": _describe_link(drone),
        "is_link_poor": quality is not None and quality < _POOR_LINK_QUALITY,
        "has_signing_fault": bool(link and link.signing_fault),
        "flight_id": drone.flight.flight_id if drone.flight else None,
        "outage_alarm": build_outage_alarm(drone),
        "outage_reason": _describe_for_outage(drone),
    }


def _describe_link(drone: DroneView) -> str:
    if drone.link is None or not drone.link.online:
        return "down" if drone.attention.alarm else _NO_VALUE
    return "up" if drone.link.quality is None else f"{drone.link.quality:.0%}"


def _describe_for_outage(drone: DroneView) -> str | None:
    """Return the reason that the page shows if it loses the server or the server loses Redis."""
    attention = drone.attention
    if not attention.alarm or not attention.reasons:
        return describe_last_state(drone.flight) if attention.armed else None
    reason = attention.reasons[0]
    return reason if reason.startswith(("Was", "Last known")) else f"Last known: {reason}"


def _build_position(position: Position) -> _Json:
    coordinates = format_coordinates(position)
    return {
        "coordinates": format_coordinates(position, separator=", "),
        "map_url": f"geo:{coordinates}?q={coordinates}",  # without `q`, Android's map app sets no pin
        "height": None if position.height_m is None else format_height(position.height_m),
        "timestamp": position.timestamp,
    }


def _build_emergency_site(drone: DroneView, site: EmergencySite | None) -> _Json | None:
    """Return None while the drone's own position is that of the emergency, and while it flies on after one."""
    flight = drone.flight
    is_flying = flight is not None and flight.in_air and not flight.emergency
    if site is None or site.position is None or not site.is_final or is_flying:
        return None
    description = format_emergency(site.change.detail or "emergency")
    return _build_position(site.position) | {"label": f"{capitalize_first(description)} at"}


def _build_ages(drone: DroneView, position: Position | None, now: float) -> _Json:
    offline_text = None
    if drone.attention.heard_at is not None:
        age_s = now - drone.attention.heard_at
        offline_text = (
            f"Not heard for {format_duration(age_s)}" if drone.attention.alarm else f"Heard {format_age(age_s)}"
        )
    return {"offline": offline_text, "position": _describe_age(now - position.timestamp) if position else None}


def _describe_age(age_s: float) -> str:
    return "now" if age_s < _MAX_CURRENT_AGE_S else format_age(age_s)


def _build_details(drone: DroneView) -> _Json:
    flight_fields = {
        "armed",
        "mode",
        "intended_mode",
        "activity",
        "armed_at",
        "failsafe",
        "since",
        "message",
        "refusal",
    }
    link_fields: _Json = {"component_id": True, "answering": True, "counters": {"lost"}}
    metadata_fields = {"__all__": {"state", "component_id", "progress", "error"}}
    included: _Json = {"flight": flight_fields, "link": link_fields, "metadata": metadata_fields, "calibration": True}
    return drone.model_dump(include=included)


def _build_health(health: Health) -> _Json:
    card = health.model_dump(exclude={"drone_id", "updated_at", "reasons", "never_arms"})
    card["problems"] = sorted(card["problems"], key=lambda problem: LEVEL_RANKS[problem["level"]])
    card["modes_note"] = _CURRENT_MODE_NOTE if health.source == "sys_status" else None
    return card


def _build_path(path: LinkPath, now: float) -> _Json:
    """Each fact is a label, a value, and whether the value is highlighted as bad."""
    age_s = now - path.heard_at
    facts = [("Heard", _describe_age(age_s), age_s >= _MAX_CURRENT_AGE_S)]
    if path.lag is not None:
        facts.append(("Lag", f"{path.lag:.1f} s", path.lag >= _HIGH_LAG_S))
    if path.quality is not None:
        facts.append(("Frames that arrive", f"{path.quality:.0%}", False))
    if radio := path.radio:
        if radio.rssi is not None:
            facts.append(("Signal here", format_radio_signal(radio.rssi, radio.noise), False))
        if radio.remote_rssi is not None:
            facts.append(("Signal at the vehicle", format_radio_signal(radio.remote_rssi, radio.remote_noise), False))
    return {"link": path.link, "peer": path.peer, "facts": facts}
