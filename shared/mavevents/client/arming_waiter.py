"""Waits until a set of drones can arm at the same time.

- The health reports of all drones are read atomically, whenever one changes and at least once a second. So are
  their readings, if there are launch limits.
- The wait continues through a Redis outage. Only an authentication error ends it early.
- An unknown drone or mode is not an error, because it may still appear. A hint is logged once, and is added to the
  reasons when the timeout expires.
"""

import asyncio
import contextlib
import itertools
import logging
import math
from collections.abc import Sequence

from mavevents.bus.redis.backoff import Backoff
from mavevents.bus.redis.connection import AuthenticationError
from mavevents.bus.storage import live_keys, routes
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session
from mavevents.bus.wakeup import wait_until_set
from mavevents.client.filters import validate_drone_id
from mavevents.client.launch import LaunchLimits, list_unmet_limits
from mavevents.client.suggestions import format_drone_hint, format_mode_hint
from mavevents.errors import ConfigurationError, NotArmable, RedisUnavailable
from mavevents.models.health import Health
from mavevents.state.arming.reasons import NO_HEALTH_REASON, get_arming_blockers

logger = logging.getLogger("mavevents")

ARMED_REASON = "The vehicle is armed already"
ARMED_UNKNOWN_REASON = "It is not known whether the vehicle is armed"
_POLL_INTERVAL_S = 1.0  # nothing is published when a stale key becomes current with an unchanged value


class ArmingWaiter:
    """One wait. Its timeout starts at construction. With `disarmed`, a drone that may be armed does not pass."""

    def __init__(
        self,
        drones: Sequence[str],
        mode: str | None,
        timeout: float | None,
        *,
        disarmed: bool,
        limits: LaunchLimits | None = None,
    ) -> None:
        if not drones:
            raise ConfigurationError("no drones were given: expected at least one drone to wait for")
        if timeout is not None and math.isnan(timeout):
            raise ConfigurationError(f"invalid timeout {timeout!r}: expected a number of seconds")
        if limits is not None and not isinstance(limits, LaunchLimits):
            raise ConfigurationError(f"invalid limits {limits!r}: expected a LaunchLimits")
        self._drone_ids = list(dict.fromkeys(map(validate_drone_id, drones)))
        self._mode = mode
        self._require_disarmed = disarmed
        self._limits = limits
        self._loop = asyncio.get_running_loop()
        self._deadline = math.inf if timeout is None else self._loop.time() + timeout
        self._reasons_by_drone: dict[str, list[str]] = {}  # only the drones that cannot arm
        self._logged_hints: set[str] = set()

    @property
    def _remaining_s(self) -> float:
        return self._deadline - self._loop.time()

    async def wait(self, redis: LazySession) -> list[Health]:
        """Return the health report of each drone. Raises `NotArmable` when the timeout expires."""
        backoff = Backoff()
        while True:
            retry_delay_s = 0.0
            try:
                if reports := await redis.run_once(self._wait_in_session):
                    return reports
            except AuthenticationError:
                raise
            except RedisUnavailable as error:
                self._reasons_by_drone = {drone_id: [str(error)] for drone_id in self._drone_ids}
                retry_delay_s = backoff.record_failure(error, quiet=self._remaining_s <= 0)
            if self._remaining_s <= 0:
                (drone_id, reasons), *other_drones = self._reasons_by_drone.items()
                raise NotArmable(drone_id, reasons, dict(other_drones))
            await asyncio.sleep(min(retry_delay_s, self._remaining_s))

    async def _wait_in_session(self, session: Session) -> list[Health] | None:
        """Return the health reports, or None when the timeout expires."""
        key_changed = asyncio.Event()
        channels = (routes.HEALTH_CHANGED, routes.VEHICLE_CHANGED) if self._limits else (routes.HEALTH_CHANGED,)
        with contextlib.ExitStack() as subscriptions:
            for channel, drone_id in itertools.product(channels, self._drone_ids):
                unsubscribe = await session.subscribe(channel, lambda *_: key_changed.set(), drone_id)
                subscriptions.callback(unsubscribe)
            while True:
                key_changed.clear()
                reports = await self._evaluate_reports(session)
                if not self._reasons_by_drone:
                    return [health for health in reports.values() if health]
                hints = await self._collect_hints(session, reports)
                if self._remaining_s <= 0:
                    for drone_id, hint in hints.items():
                        self._reasons_by_drone[drone_id].append(hint)
                    return None
                for hint in hints.values():
                    self._log_hint_once(hint)
                await wait_until_set(key_changed, min(_POLL_INTERVAL_S, self._remaining_s))
                await session.ping_subscriber()

    async def _evaluate_reports(self, session: Session) -> dict[str, Health | None]:
        """Read the health reports, update `_reasons_by_drone`, and return the reports by drone id."""
        health_reports = await live_keys.get_health_reports(session, self._drone_ids)
        reports = dict(zip(self._drone_ids, health_reports, strict=True))
        self._reasons_by_drone = {}
        for drone_id, health in reports.items():
            if reasons := self._get_blocking_reasons(health):
                self._reasons_by_drone[drone_id] = reasons
        if self._limits:
            vehicles = await live_keys.get_vehicles(session, self._drone_ids)
            for drone_id, vehicle in zip(self._drone_ids, vehicles, strict=True):
                for unmet in list_unmet_limits(vehicle, self._limits):
                    self._reasons_by_drone.setdefault(drone_id, []).append(unmet.reason)
        return reports

    def _get_blocking_reasons(self, health: Health | None) -> list[str]:
        if health is None:
            return [NO_HEALTH_REASON]
        reasons = get_arming_blockers(health, _resolve_mode_label(self._mode, health))
        if not self._require_disarmed or health.armed is False:
            return reasons
        if health.armed:
            return [ARMED_REASON, *reasons]
        return reasons or [ARMED_UNKNOWN_REASON]

    async def _collect_hints(self, session: Session, reports: dict[str, Health | None]) -> dict[str, str]:
        hints = {}
        for drone_id in self._reasons_by_drone:
            if health := reports[drone_id]:
                hint = format_mode_hint(_resolve_mode_label(self._mode, health), health)
            else:
                hint = format_drone_hint(drone_id, await session.get_drone_ids())
            if hint:
                hints[drone_id] = hint
        return hints

    def _log_hint_once(self, hint: str) -> None:
        if hint not in self._logged_hints:
            self._logged_hints.add(hint)
            logger.warning("%s", hint)


def _resolve_mode_label(mode: str | None, health: Health) -> str | None:
    """Return the name of the mode whose label is `mode`, such as `loiter` for `Hold`. A name has priority."""
    if mode is None or mode.casefold() in map(str.casefold, health.mode_labels):
        return mode
    for name, label in health.mode_labels.items():
        if label.casefold() == mode.casefold():
            return name
    return mode
