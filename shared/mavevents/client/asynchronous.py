"""The asyncio client. docs/library.md documents its methods."""

import asyncio
import inspect
import secrets
from collections.abc import Callable
from functools import partial
from typing import Any, Self, Unpack

import orjson
from pydantic import ValidationError

from mavevents.bus.redis.address import resolve_address, resolve_prefix
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage import live_keys, presence, routes, stream_search
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session, format_validation_error, parse_payload
from mavevents.client.arming_waiter import ArmingWaiter
from mavevents.client.filters import (
    FILTER_TYPES,
    AnyFilters,
    ChangeFilters,
    Filter,
    LossFilters,
    create_filter,
    validate_drone_id,
)
from mavevents.client.follower import GapHandler, StreamFollower, build_cursor_key, validate_consumer_name
from mavevents.client.handlers import (
    ErrorPolicy,
    Handler,
    HandlerRegistry,
    MergedWatches,
    apply_error_policy,
    validate_error_policy,
)
from mavevents.client.heartbeat_monitor import HeartbeatMonitor, StaleHandler
from mavevents.client.history import read_history
from mavevents.client.launch import LaunchLimits
from mavevents.client.stream_queries import Since, find_latest_item, parse_since, read_items_since
from mavevents.client.watch import Fetcher, Watch
from mavevents.errors import ConfigurationError, EmitRefused
from mavevents.models.base import Payload
from mavevents.models.events import EmitRequest, EmitResult, LossNotice, ParsedEvent
from mavevents.models.flight import Change, Flight
from mavevents.models.health import Arming, Calibration, Health
from mavevents.models.history import FlightRecord
from mavevents.models.levels import Level
from mavevents.models.link import LinkState
from mavevents.models.vehicle import Vehicle
from mavevents.state.arming.reasons import NO_HEALTH_REASON

# The default of `of`. It is `Any` because mypy rejects a concrete default for a parameter of a generic type.
DEFAULT_MODEL: Any = ParsedEvent


class AsyncClient:
    """Reads one fleet. `redis` and `prefix` default to REDIS_URL and MAVEVENTS_PREFIX, as for the workers.

    Where a method has the parameter `of`, it selects the payload type, and with it the stream and the valid filters.
    """

    _uses_caller_loop = True

    def __init__(self, redis: str | None = None, *, prefix: str | None = None) -> None:
        self._redis = LazySession(ServerLocator(resolve_address(redis), resolve_prefix(prefix)))
        self._followers: list[StreamFollower] = []
        self._handlers = HandlerRegistry()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        for follower in self._followers:
            await follower.close()
        await self._redis.close()

    def watch[Item: Payload = ParsedEvent](
        self,
        *,
        of: type[Item] = DEFAULT_MODEL,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        **filters: Unpack[AnyFilters],
    ) -> Watch[Item]:
        """Iterate over the events from now on, or from `since`: a time, or the `place` of a watch.

        A named `consumer` resumes at its stored cursor. `on_gap` is called with the number of entries that were
        trimmed before they were read, or with None if Redis lost data. By default a gap is logged as a warning.
        """
        return self._create_watch(create_filter(of, filters), since, consumer, on_gap)

    def changes(
        self,
        *,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        on_stale: StaleHandler | None = None,
        **filters: Unpack[ChangeFilters],
    ) -> Watch[Change]:
        """Like `watch`, for the state changes of drones: armed, mode, failsafe and more, on any firmware.

        `on_stale`, a plain or async function, is called with True when Redis or a worker is unavailable, so that no
        changes can arrive, and with False after recovery. By default both are logged as a warning.
        """
        return self._create_watch(create_filter(Change, filters), since, consumer, on_gap, on_stale)

    def losses(
        self,
        *,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        **filters: Unpack[LossFilters],
    ) -> Watch[LossNotice]:
        """Like `watch`, for the notices of events that will never be delivered."""
        return self._create_watch(create_filter(LossNotice, filters), since, consumer, on_gap)

    async def reset_consumer(self, consumer: str) -> None:
        """Move the cursors of `consumer` to the end of every stream, so that all stored entries count as handled."""
        validate_consumer_name(consumer)
        await self._redis.run_with_retry(partial(self._move_cursors_to_end, consumer=consumer))

    def on_event[H: Handler](
        self, *, of: type[Payload] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> Callable[[H], H]:
        """Return a decorator that registers a plain or async function as a handler for `run`."""
        return partial(self._handlers.register, create_filter(of, filters))

    async def run(
        self,
        *,
        consumer: str | None = None,
        on_gap: GapHandler | None = None,
        on_stale: StaleHandler | None = None,
        on_error: ErrorPolicy = "log",
    ) -> None:
        """Call the registered handlers, one at a time and in stream order, until cancelled.

        If a handler raises, the exception is logged and the item counts as handled. With `on_error="raise"` the
        exception ends `run` instead, and a named `consumer` receives that item again.
        """
        validate_error_policy(on_error)
        watches = self._create_handler_watches(self._handlers, consumer, on_gap, on_stale)
        try:
            while True:
                item = await watches.read_next()
                for handler in self._handlers.get_matching_handlers(item):
                    with apply_error_policy(on_error, item):
                        result = handler(item)
                        if inspect.isawaitable(result):
                            await result
        finally:
            await watches.close()

    def fetcher[Item: Payload = ParsedEvent](
        self, *, of: type[Item] = DEFAULT_MODEL, on_gap: GapHandler | None = None, **filters: Unpack[AnyFilters]
    ) -> Fetcher[Item]:
        """Return an object that polls for the events from now on, without blocking."""
        item_filter = create_filter(of, filters)
        follower = StreamFollower(self._redis.locator, item_filter.stream, on_gap=on_gap)
        self._add_follower(follower)
        return Fetcher(follower, item_filter, self._redis)

    async def latest[Item: Payload = ParsedEvent](
        self, *, of: type[Item] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> Item | None:
        """Return the newest stored event that matches `filters`."""
        item_filter = create_filter(of, filters)
        match = await self._redis.run_with_retry(lambda session: find_latest_item(session, item_filter))
        return match.item if match else None

    async def history[Item: Payload = ParsedEvent](
        self, since: Since = 0, *, of: type[Item] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> list[Item]:
        """Return the stored events that occurred at `since` or later, oldest first."""
        item_filter = create_filter(of, filters)
        start = parse_since(since)
        return await self._redis.run_with_retry(lambda session: read_items_since(session, item_filter, start))

    async def drones(self) -> list[str]:
        """Return the `drone_id` of every vehicle that a bridge has seen."""
        return await self._redis.run_with_retry(Session.get_drone_ids)

    async def link(self, drone: str) -> LinkState | None:
        """Return the link state, or None if the drone is unknown or the key is stale."""
        (link,) = await self._redis.run_with_retry(lambda session: live_keys.get_links(session, [drone]))
        return link

    async def health(self, drone: str) -> Health | None:
        """Return the health report, or None if the drone is unknown or the health worker is not running."""
        (health,) = await self._redis.run_with_retry(lambda session: live_keys.get_health_reports(session, [drone]))
        return health

    async def flight(self, drone: str) -> Flight | None:
        """Return the flight state, or None if the drone is unknown. It is `stale` without a link or a health worker."""
        (flight,) = await self._redis.run_with_retry(lambda session: live_keys.get_flights(session, [drone]))
        return flight

    async def get_vehicle(self, drone: str) -> Vehicle | None:
        """Return the batteries, GPS receivers, home and identity, or None if the drone is unknown.

        The result is `stale` while the link or the bridge is down.
        """
        (vehicle,) = await self._redis.run_with_retry(lambda session: live_keys.get_vehicles(session, [drone]))
        return vehicle

    async def flights(self, drone: str | None = None, limit: int | None = 20) -> list[FlightRecord]:
        """Return up to `limit` flights of `drone` or of all drones, newest first, including flights in progress."""
        if limit is not None and (type(limit) is not int or limit < 1):
            raise ConfigurationError(f"invalid limit {limit!r}: expected an integer from 1, or None for no limit")
        drone_id = None if drone is None else validate_drone_id(drone)
        fleet_history = await self._redis.run_with_retry(lambda session: read_history(session, drone_id, limit))
        return list(fleet_history.flights)

    async def calibration(self, drone: str) -> Calibration | None:
        """Return the running or recently finished calibration."""
        (calibration,) = await self._redis.run_with_retry(
            lambda session: session.get_payloads(Calibration, [session.build_key(routes.CALIBRATION, drone)])
        )
        return calibration

    async def arming(self, drone: str) -> Arming:
        """Return the arming verdict. `can_arm` is the string `true`, `false` or `unknown`; `ready` is a bool."""
        fields = await self._redis.run_with_retry(lambda session: live_keys.get_arming_fields(session, drone))
        try:
            values = {name.decode(): value.decode() for name, value in fields.items()}
            return Arming.model_validate(values | {"reasons": orjson.loads(values["reasons"])})
        except KeyError, ValueError:  # the key is missing, stale or malformed
            return Arming(can_arm="unknown", armed="unknown", mode="unknown", reasons=(NO_HEALTH_REASON,))

    async def wait_until_armable(
        self,
        drone: str,
        mode: str | None = None,
        timeout: float | None = None,
        *,
        disarmed: bool = False,
        limits: LaunchLimits | None = None,
    ) -> Health:
        """Wait until `drone` can arm in `mode`, by default its intended mode. Raises `NotArmable` after `timeout`.

        An armed drone passes too, unless `disarmed` is set. With `limits`, the drone must also meet those.
        """
        (health,) = await ArmingWaiter([drone], mode, timeout, disarmed=disarmed, limits=limits).wait(self._redis)
        return health

    async def wait_until_ready(
        self, *drones: str, mode: str | None = None, timeout: float | None = None, limits: LaunchLimits | None = None
    ) -> None:
        """Wait until all `drones` are disarmed, can arm and meet `limits` at the same time.

        Raises `NotArmable` after `timeout`.
        """
        await ArmingWaiter(drones, mode, timeout, disarmed=True, limits=limits).wait(self._redis)

    async def emit(
        self,
        drone: str,
        name: str,
        arguments: dict[str, Any] | None = None,
        *,
        level: Level = "info",
        timeout: float = 3,
    ) -> int:
        """Emit the event `name` as a component of `drone`, and return its sequence number. Raises `EmitRefused`."""
        try:
            request = EmitRequest(
                drone_id=drone, name=name, level=level, arguments=arguments or {}, request_id=secrets.token_hex(8)
            )
        except ValidationError as error:
            raise EmitRefused(format_validation_error(error)) from None
        await self._redis.run_with_retry(_check_fleet_database)
        result = await self._send_emit_request(request, timeout)
        if result.sequence is None:
            raise EmitRefused(result.error)
        return result.sequence

    async def _send_emit_request(self, request: EmitRequest, timeout: float) -> EmitResult:
        response: asyncio.Future[EmitResult] = asyncio.get_running_loop().create_future()

        def on_result(channel: str, payload: bytes) -> None:
            result = parse_payload(EmitResult, payload, f"message on {channel}")
            if result and result.request_id == request.request_id and not response.done():
                response.set_result(result)

        unsubscribe = await self._redis.run_with_retry(lambda session: session.subscribe(routes.EMIT_RESULT, on_result))
        try:
            # No retry: a second PUBLISH could emit the event twice.
            await self._redis.run_once(lambda session: session.publish(routes.EMIT, request))
            await asyncio.wait([response], timeout=timeout)
        finally:
            unsubscribe()
        if not response.done():
            raise EmitRefused(f"no bridge answered within {timeout:g} s. Is one running?")
        return response.result()

    async def _move_cursors_to_end(self, session: Session, consumer: str) -> None:
        for filter_type in FILTER_TYPES:
            stream = filter_type.stream
            end_position = await stream_search.get_end_position(session.connection, session.build_key(stream))
            for follower in self._followers:
                if follower.is_consumer(consumer, stream):
                    follower.skip_to(end_position)
            await session.connection.execute("SET", build_cursor_key(session, consumer, stream), str(end_position))

    def _create_watch[P: Payload](
        self,
        item_filter: Filter[P],
        since: Since | None,
        consumer: str | None,
        on_gap: GapHandler | None,
        on_stale: StaleHandler | None = None,
    ) -> Watch[P]:
        if consumer is not None:
            validate_consumer_name(consumer)
        locator = self._redis.locator
        stream = item_filter.stream
        start = None if since is None else parse_since(since)
        monitor = HeartbeatMonitor(locator, on_stale) if on_stale or stream is routes.CHANGES_STREAM else None
        follower = StreamFollower(locator, stream, start=start, consumer=consumer, on_gap=on_gap, monitor=monitor)
        self._add_follower(follower)
        return Watch(follower, item_filter)

    def _create_handler_watches(
        self, handlers: HandlerRegistry, consumer: str | None, on_gap: GapHandler | None, on_stale: StaleHandler | None
    ) -> MergedWatches:
        """Create a watch for each stream that has a handler. Only one calls `on_stale`, preferably that of changes."""
        models = handlers.models
        monitored_model = Change if Change in models else models[0]
        watches = []
        for model in models:
            stale_handler = on_stale if model is monitored_model else None
            watches.append(self._create_watch(create_filter(model, {}), None, consumer, on_gap, stale_handler))
        return MergedWatches(watches)

    def _add_follower(self, follower: StreamFollower) -> None:
        if self._uses_caller_loop:
            follower.schedule_initialization()
        open_followers = [other for other in self._followers if not other.is_closed]
        self._followers = [*open_followers, follower]


async def _check_fleet_database(session: Session) -> None:
    """Databases share all channels, so a request from the wrong database would reach another fleet's vehicle."""
    fleet_database = await presence.find_conflicting_database(session)
    if fleet_database is not None:
        raise EmitRefused(
            f"the fleet with this prefix runs in database {fleet_database}, and this client uses database "
            f"{session.database}. Correct the Redis URL or the prefix."
        )
