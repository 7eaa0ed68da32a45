"""Exports the fleet as Prometheus metrics. An unknown value has no sample."""

from collections.abc import Iterator

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from mavevents.client.fleet import DroneView, FleetView
from mavevents.client.launch import LaunchLimits
from mavevents.presentation.attention import get_last_position
from mavevents_workers.web.vehicle_metrics import collect_vehicle_metrics

# The help text of each metric, by its name after `mavevents_drone_`. A name that ends in `_total` is a counter.
_DRONE_METRICS = {
    "online": "1 while frames arrive from the drone.",
    "can_arm": "1 if the drone can arm in its intended mode.",
    "armed": "1 while the drone is armed.",
    "lost_while_armed": "1 if the drone is offline and was last known to be armed.",
    "unwatched": "1 if the drone was armed, and a worker is absent or lagging.",
    "problems": "The number of failing checks.",
    "link_quality": "The fraction of frames that arrive.",
    "events_total": "Events received.",
    "events_recovered_total": "Events received after a re-request.",
    "events_lost_total": "Events that could not be recovered.",
    "reboots_total": "Reboots detected.",
    # These keep their last value while the link is down, which is when they matter most.
    "emergency": "1 if the drone is out of control.",
    "failsafe": "1 if the drone is in a failsafe.",
    "in_air": "1 if the drone is in the air.",
    "last_armed": "1 if the drone was last known to be armed.",
    "latitude_degrees": "The last known latitude.",
    "longitude_degrees": "The last known longitude.",
    "height_meters": "The last known height above home.",
}


def render_metrics(fleet: FleetView | None, limits: LaunchLimits) -> str:
    """Return the Prometheus text format. `fleet` is None if Redis is unavailable."""
    return generate_latest(_FleetCollector(fleet, limits)).decode()


class _FleetCollector(Collector):
    def __init__(self, fleet: FleetView | None, limits: LaunchLimits) -> None:
        self._fleet = fleet
        self._limits = limits

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("mavevents_redis_up", "1 if Redis responds.", value=self._fleet is not None)
        if self._fleet is not None:
            yield _collect_emergencies(self._fleet)
            yield from _collect_drone_metrics(self._fleet)
            yield from collect_vehicle_metrics(self._fleet, self._limits)
            yield from _collect_worker_metrics(self._fleet)


def _collect_emergencies(fleet: FleetView) -> Metric:
    family = GaugeMetricFamily("mavevents_drone_emergency_info", "The type of emergency.", labels=["drone", "detail"])
    for drone in fleet.drones:
        if drone.flight and drone.flight.emergency:
            family.add_metric([drone.drone_id, drone.flight.emergency], 1)
    return family


def _collect_drone_metrics(fleet: FleetView) -> Iterator[Metric]:
    values_by_drone = {drone.drone_id: _get_drone_values(drone) for drone in fleet.drones}
    for name, help_text in _DRONE_METRICS.items():
        family_class = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = family_class(f"mavevents_drone_{name}", help_text, labels=["drone"])
        for drone_id, values in values_by_drone.items():
            if (value := values.get(name)) is not None:
                family.add_metric([drone_id], value)
        yield family


def _get_drone_values(drone: DroneView) -> dict[str, float | None]:
    """An unknown value is None or absent."""
    values: dict[str, float | None] = {
        "online": bool(drone.link and drone.link.online),
        "last_armed": drone.attention.armed,
        "lost_while_armed": drone.attention.state == "lost",
        "unwatched": drone.attention.unwatched,
    }
    if link := drone.link:
        values["link_quality"] = link.quality
        values["events_total"] = link.counters.events
        values["events_recovered_total"] = link.counters.recovered
        values["events_lost_total"] = link.counters.lost
        values["reboots_total"] = link.counters.reboots
    if health := drone.health:
        values["can_arm"] = health.can_arm
        values["armed"] = health.armed
        values["problems"] = None if health.stale else len(health.problems)
    if flight := drone.flight:
        values["emergency"] = flight.emergency is not None
        values["failsafe"] = flight.failsafe
        values["in_air"] = flight.in_air
    if position := get_last_position(drone.link, drone.flight):
        values["latitude_degrees"] = position.lat
        values["longitude_degrees"] = position.lon
        values["height_meters"] = position.height_m
    return values


def _collect_worker_metrics(fleet: FleetView) -> list[Metric]:
    is_up = GaugeMetricFamily("mavevents_worker_up", "1 while the worker has a heartbeat.", labels=["worker"])
    backlog = GaugeMetricFamily("mavevents_worker_backlog", "Stream entries not yet processed.", labels=["worker"])
    for worker in fleet.workers:
        is_up.add_metric([worker.name], worker.heartbeat is not None)
        if worker.heartbeat:
            backlog.add_metric([worker.name], worker.heartbeat.backlog)
    return [is_up, backlog]
