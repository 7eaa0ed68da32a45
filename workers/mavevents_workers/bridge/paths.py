"""Tracks the paths on which each component of one vehicle is received, their quality, and whether it responds.

Only this module selects a path. Requests stay on one path while the component is received and responds there.
Otherwise they move to the active path with the fewest unanswered requests.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.models.link import LinkPath, LinkState, RadioSignal
from mavevents.vehicles.frame_filter import MAX_PATHS
from mavevents.vehicles.link_state import build_link_state
from mavevents.vehicles.vehicle import Vehicle
from mavevents_workers.bridge.links.link import PeerPath
from mavevents_workers.runtime.logs import log

# A vehicle is unresponsive when both limits are reached. A poor radio can lose this many requests in a short burst.
_MAX_UNANSWERED_REQUESTS = 6
_RESPONSE_TIMEOUT_S = 3.0
_PATH_SWITCH_DELAY_S = 0.5  # without a response
_PATH_TIMEOUT_S = 2.5  # without a frame
_ANNOUNCE_INTERVAL_S = 10.0
_RADIO_STATUS_LIFETIME_S = 10.0
_REPLACED_PEER_TIMEOUT_S = 60.0  # a peer is hidden when another on its link was received this much later
_QUALITY_DECAY = 0.8  # per second
_UNKNOWN_SIGNAL = 255
_AUTOPILOT_COMPONENT = 1


class _UnansweredRequests(NamedTuple):
    request_count: int
    first_sent_at: float


_NO_REQUESTS = _UnansweredRequests(0, math.inf)


@dataclass
class _PathStatistics:
    """The autopilot's frames on one path, as exponentially decaying counts."""

    received_count: float = 0.0
    missed_count: float = 0.0
    radio_status: Frame | None = None
    radio_status_at: float = -math.inf

    @property
    def quality(self) -> float | None:
        total_count = self.received_count + self.missed_count
        return round(self.received_count / total_count, 2) if total_count > 1 else None

    def get_radio_signal(self, now: float) -> RadioSignal | None:
        if self.radio_status is None or now - self.radio_status_at >= _RADIO_STATUS_LIFETIME_S:
            return None
        message = messages.decode_frame(self.radio_status)
        return RadioSignal(
            rssi=_parse_signal_level(message.rssi),
            remote_rssi=_parse_signal_level(message.remrssi),
            noise=_parse_signal_level(message.noise),
            remote_noise=_parse_signal_level(message.remnoise),
            errors=message.rxerrors,
        )


class VehiclePaths:
    def __init__(self, drone_id: str, initial_path: PeerPath) -> None:
        self.is_responding: bool | None = None  # None until a request is answered or has timed out
        self._drone_id = drone_id
        self._initial_path = initial_path
        self._last_received_at: dict[int, dict[PeerPath, float]] = {}  # by component
        self._selected_paths: dict[int, PeerPath] = {}  # by component
        self._unanswered: dict[PeerPath, _UnansweredRequests] = {}
        self._warned_links: set[str] = set()
        self._statistics: dict[PeerPath, _PathStatistics] = {}
        self._announced_at: dict[tuple[PeerPath, str], float] = {}  # by path and boot id

    def get_path(self, component: int) -> PeerPath:
        """Return the path for requests. An unknown component may be reachable through the autopilot."""
        return self._selected_paths.get(component) or self._selected_paths.get(_AUTOPILOT_COMPONENT, self._initial_path)

    def get_active_paths(self, component: int, now: float) -> list[PeerPath]:
        """Return the paths on which the component was recently received."""
        received_at = self._last_received_at.get(component, {})
        return [path for path in received_at if now - received_at[path] <= _PATH_TIMEOUT_S]

    def on_frame(self, component: int, path: PeerPath, now: float) -> None:
        selected_path = self._selected_paths.get(component)
        if selected_path is None:
            self._selected_paths[component] = path
            self._last_received_at[component] = {path: now}
            return
        received_at = self._last_received_at[component]
        received_at[path] = now
        if path is selected_path:
            return
        if now - received_at[selected_path] > _PATH_TIMEOUT_S:
            self._selected_paths[component] = path
        if len(received_at) > MAX_PATHS:
            oldest_path = min(received_at, key=received_at.__getitem__)
            del received_at[oldest_path]
            self._unanswered.pop(oldest_path, None)
            if oldest_path is selected_path:
                self._selected_paths[component] = path

    def on_request_sent(self, component: int, hint: str, now: float) -> None:
        """Count a request that was sent on `get_path(component)`. `hint` is logged if the vehicle is unresponsive."""
        path = self.get_path(component)
        request_count, first_sent_at = self._unanswered.get(path, (0, now))
        self._unanswered[path] = _UnansweredRequests(request_count + 1, first_sent_at)
        active_paths = self.get_active_paths(component, now)
        unanswered = {other: self._unanswered.get(other, _NO_REQUESTS) for other in (path, *active_paths)}
        if active_paths and now - first_sent_at >= _PATH_SWITCH_DELAY_S:
            self._selected_paths[component] = min(active_paths, key=lambda other: unanswered[other].request_count)
        total_count = sum(requests.request_count for requests in unanswered.values())
        have_all_timed_out = all(
            now - requests.first_sent_at >= _RESPONSE_TIMEOUT_S for requests in unanswered.values()
        )
        if total_count >= _MAX_UNANSWERED_REQUESTS and have_all_timed_out:
            self.is_responding = False
            if path.link.name not in self._warned_links:
                self._warned_links.add(path.link.name)
                log.warning("%s does not respond on %s. %s", self._drone_id, path.link.name, hint)

    def on_response(self, path: PeerPath) -> None:
        self._unanswered.pop(path, None)
        self._warned_links.discard(path.link.name)
        self.is_responding = True

    def on_radio_status(self, frame: Frame, path: PeerPath, now: float) -> None:
        if statistics := self._statistics.get(path):
            statistics.radio_status = frame
            statistics.radio_status_at = now

    def update_quality(self, system: int, component: int) -> None:
        """Collect the autopilot's frame counts from each path. Call it once per second."""
        paths = self._last_received_at.get(component, ())
        self._statistics = {path: self._statistics.get(path) or _PathStatistics() for path in paths}
        for path, statistics in self._statistics.items():
            received_count, missed_count = path.collect_frame_counts(system, component)
            statistics.received_count = _QUALITY_DECAY * statistics.received_count + received_count
            statistics.missed_count = _QUALITY_DECAY * statistics.missed_count + missed_count

    def take_unannounced_paths(self, component: int, boot_id: str, now: float) -> list[PeerPath]:
        """Return the active, unselected paths that are due a heartbeat, and mark them as announced.

        A path is due immediately for each boot, and then periodically, in case that heartbeat was lost.
        """
        self._announced_at = {
            key: announced_at
            for key, announced_at in self._announced_at.items()
            if now - announced_at < _ANNOUNCE_INTERVAL_S
        }
        selected_path = self.get_path(component)
        due_paths = [
            path
            for path in self.get_active_paths(component, now)
            if path is not selected_path and (path, boot_id) not in self._announced_at
        ]
        for path in due_paths:
            self._announced_at[path, boot_id] = now
        return due_paths

    def build_link_state(self, vehicle: Vehicle, now: float) -> LinkState:
        """Return the value of the vehicle's `link:` key."""
        received_at = self._last_received_at.get(vehicle.tracker.component, {})
        selected_path = self.get_path(vehicle.tracker.component)
        link_paths = {
            path: self._build_link_path(vehicle, path, received_at[path], now)
            for path in received_at
            if not _is_replaced(path, received_at)
        }
        fields = {
            "link": selected_path.link.name,
            "links": tuple(link_paths.values()),
            "quality": link_paths[selected_path].quality if selected_path in link_paths else None,
        }
        return build_link_state(vehicle, now).model_copy(update=fields)

    def _build_link_path(self, vehicle: Vehicle, path: PeerPath, received_at: float, now: float) -> LinkPath:
        statistics = self._statistics.get(path) or _PathStatistics()
        monitor = vehicle.frame_filter.paths.get(path)
        is_active = now - received_at < vehicle.options.link_timeout and vehicle.is_online(now)
        return LinkPath(
            link=path.link.name,
            peer=path.name.removeprefix(path.link.name).removeprefix(" from ") or None,
            heard_at=round(received_at + vehicle.unix_offset, 1),
            lag=None if monitor is None or monitor.lag is None else round(monitor.lag, 1),
            quality=statistics.quality if is_active else None,
            radio=statistics.get_radio_signal(now),
        )


def _parse_signal_level(value: int) -> int | None:
    return None if value == _UNKNOWN_SIGNAL else value


def _is_replaced(path: PeerPath, received_at: dict[PeerPath, float]) -> bool:
    return any(
        other.link is path.link and received_at[other] - received_at[path] > _REPLACED_PEER_TIMEOUT_S
        for other in received_at
    )
