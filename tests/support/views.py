"""Builds the fleet views that `status`, the board and the metrics consume, without running workers."""

import time

from mavevents.client.fleet import DroneView, FleetView
from mavevents.models.flight import Flight, Position
from mavevents.models.health import Health
from mavevents.models.link import LinkState
from mavevents.models.vehicle import Vehicle
from mavevents.presentation.attention import assess_attention
from support.drone import ALL_MODES, Drone

# Fields of `Flight`
FLYING = {"armed": True, "in_air": True, "mode_label": "Mission", "battery_percent": 64}
FAILSAFE = FLYING | {"failsafe": True, "cause": "battery", "action": "return"}
CRASHED = {"armed": False, "emergency": "crash"}
# Fields of `Vehicle`
HEALTHY_VEHICLE = {
    "batteries": [{"id": 0, "percent": 90, "voltage": 16.4, "current": 1.2, "cells": [4.1, 4.12, 4.08, 4.1]}],
    "gps": [{"fix": "rtk_fixed", "satellites": 21, "hdop": 0.6}],
    "home": {"lat": 47.4, "lon": 8.5, "alt_m": 488},
    "firmware": {"version": "4.5.7", "type": "release", "git_hash": "2a3dc4b7"},
    "uid": "00ab12",
    "mission_item_count": 5,
}


def make_position_fields(height_m=30.2, age=100):
    return {"position": Position(lat=47.40029, lon=-8.5, height_m=height_m, timestamp=time.time() - age)}


def make_drone_view(name, flight=(), *, online=True, absent_workers=(), link=(), reasons=(), vehicle=None):
    """`flight` and `link` override fields of `Flight` and `LinkState`. A drone with `reasons` cannot arm.

    `vehicle` overrides fields of `HEALTHY_VEHICLE`. Without it, the drone has no `vehicle:` key.
    """
    passing_health = Drone().send_report(ALL_MODES)
    health = Health(**dict(passing_health) | {"drone_id": name, "can_arm": not reasons, "reasons": reasons})
    link = LinkState(drone_id=name, system_id=1, online=online, online_since=0, updated_at=time.time(), **dict(link))
    flight = Flight(
        **{"drone_id": name, "armed": False, "stale": not online or "health" in absent_workers} | dict(flight)
    )
    attention = assess_attention(link, health, flight, absent_workers)
    if vehicle is not None:
        vehicle = Vehicle(**{"drone_id": name, "stale": not online} | HEALTHY_VEHICLE | vehicle)
    return DroneView(
        drone_id=name,
        link=link,
        health=health,
        metadata=(),
        calibration=None,
        flight=flight,
        vehicle=vehicle,
        attention=attention,
    )


def make_fleet_view(*drones):
    return FleetView(timestamp=time.time(), drones=drones, workers=())
