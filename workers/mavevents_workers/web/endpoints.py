"""The HTTP routes of the board. Only `/api/...`, `/flights.html`, `/healthz` and `/metrics` are public."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import orjson
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from mavevents.bus.storage import streams
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.client.filters import ChangeFilter, EventFilter, validate_drone_id
from mavevents.client.fleet import read_fleet
from mavevents.client.history import attach_events, read_flight, read_history
from mavevents.client.launch import LaunchLimits
from mavevents.errors import ConfigurationError, MavEventsError
from mavevents.models.base import Payload
from mavevents.models.events import LossNotice, ParsedEvent
from mavevents.models.flight import Change
from mavevents.models.history import FleetHistory, FlightRecord
from mavevents.presentation.html.report import STYLE_DIRECTORY, FlightWithEvents, render_flight, render_stored_report
from mavevents_workers.web.feed import Feed
from mavevents_workers.web.flight_list import build_flight_list
from mavevents_workers.web.metrics import render_metrics
from mavevents_workers.web.rows import build_row
from mavevents_workers.web.timeline import Query, Reboot, SearchResult, search_timeline

_JSON_TYPE = "application/json"
_DEFAULT_LIMIT = 100
_MAX_LIMIT = 1000
_BOOLEANS = {"1": True, "true": True, "0": False, "false": False}
_STATIC_DIRECTORY = Path(__file__).parent / "static"


class TimelinePage(Payload):
    """The response of `/api/events` and `/api/changes`. Each list is newest first."""

    events: list[ParsedEvent]
    changes: list[Change]
    losses: list[LossNotice]
    reboots: list[Reboot]
    older: str | None

    @classmethod
    def from_result(cls, result: SearchResult) -> TimelinePage:
        def select_items[T](item_class: type[T]) -> list[T]:
            return [match.item for match in result.matches if isinstance(match.item, item_class)]

        return cls(
            events=select_items(ParsedEvent),
            changes=select_items(Change),
            losses=select_items(LossNotice),
            reboots=select_items(Reboot),
            older=result.older,
        )


def create_app(
    live_redis: LazySession, history_redis: LazySession, limits: LaunchLimits, stop: asyncio.Event
) -> Starlette:
    """`history_redis` is a second connection, so that a long history reply does not delay the alarms.

    Setting `stop` ends the open event streams.
    """
    endpoints = _Endpoints(live_redis, history_redis, limits, stop)
    routes = [
        Route("/api/fleet", endpoints.get_fleet),
        Route("/api/events", endpoints.get_events),
        Route("/api/changes", endpoints.get_changes),
        Route("/api/flights", endpoints.get_flights),
        Route("/flights.html", endpoints.download_report),
        Route("/healthz", endpoints.check_health),
        Route("/metrics", endpoints.get_metrics),
        Route("/stream", endpoints.stream_feed),
        Route("/rows", endpoints.get_rows),
        Route("/flight-list", endpoints.get_flight_list),
        Route("/strip/{flight_id}", endpoints.get_flight_tree),
        Mount("/styles", StaticFiles(directory=STYLE_DIRECTORY)),
        Mount("/", StaticFiles(directory=_STATIC_DIRECTORY, html=True)),
    ]
    return Starlette(routes=routes, exception_handlers={MavEventsError: _on_error, HTTPException: _on_error})


class _Endpoints:
    def __init__(
        self, live_redis: LazySession, history_redis: LazySession, limits: LaunchLimits, stop: asyncio.Event
    ) -> None:
        self._live_redis = live_redis
        self._history_redis = history_redis
        self._limits = limits
        self._feed = Feed(live_redis, limits, stop)

    async def get_fleet(self, _: Request) -> Response:
        fleet = await self._live_redis.run_with_retry(read_fleet)
        return Response(fleet.to_json(), media_type=_JSON_TYPE)

    async def get_events(self, request: Request) -> Response:
        result = await self._search_timeline(request, _parse_event_query)
        return Response(TimelinePage.from_result(result).to_json(), media_type=_JSON_TYPE)

    async def get_changes(self, request: Request) -> Response:
        result = await self._search_timeline(request, _parse_change_query)
        return Response(TimelinePage.from_result(result).to_json(), media_type=_JSON_TYPE)

    async def get_flights(self, request: Request) -> Response:
        history = await self._read_history(request)
        return Response(history.to_json(), media_type=_JSON_TYPE)

    async def download_report(self, request: Request) -> Response:
        if flight_id := request.query_params.get("flight"):
            html = render_stored_report(await self._add_events([await self._read_flight(flight_id)]))
        else:
            history = await self._read_history(request)
            html = render_stored_report(await self._add_events(history.flights), history.blockers)
        headers = {"content-disposition": 'attachment; filename="flights.html"'}
        return Response(html.encode(errors="replace"), media_type="text/html", headers=headers)

    async def check_health(self, _: Request) -> Response:
        try:
            await self._live_redis.run_with_retry(lambda session: session.connection.execute("PING"))
        except MavEventsError:
            # The error names the Redis address, and this route requires no token.
            return PlainTextResponse("Redis is unavailable\n", 503)
        return PlainTextResponse("ok\n")

    async def get_metrics(self, _: Request) -> Response:
        try:
            fleet = await self._live_redis.run_with_retry(read_fleet)
        except MavEventsError:
            fleet = None
        return Response(render_metrics(fleet, self._limits), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def stream_feed(self, request: Request) -> Response:
        cursor = request.headers.get("last-event-id") or request.query_params.get("after")
        headers = {"x-accel-buffering": "no"}  # for nginx
        messages = self._feed.stream_messages(cursor, request.query_params.get("browser", ""))
        return StreamingResponse(messages, media_type="text/event-stream", headers=headers)

    async def get_rows(self, request: Request) -> Response:
        parse_query = _parse_event_query if request.query_params.get("view") == "events" else _parse_change_query
        result = await self._search_timeline(request, parse_query)
        return _create_json_response({"rows": [build_row(match) for match in result.matches], "older": result.older})

    async def get_flight_list(self, request: Request) -> Response:
        return _create_json_response(build_flight_list(await self._read_history(request)))

    async def get_flight_tree(self, request: Request) -> Response:
        ((flight, events),) = await self._add_events([await self._read_flight(request.path_params["flight_id"])])
        return _create_json_response({"ending": flight.ending, "tree": render_flight(flight, events)})

    async def _search_timeline(self, request: Request, parse_query: Callable[[Request], Query]) -> SearchResult:
        with _rejecting_invalid_parameters():
            query = parse_query(request)
            before = _parse_before(request)
            limit = _parse_limit(request)
        return await self._history_redis.run_with_retry(lambda session: search_timeline(session, query, before, limit))

    async def _read_history(self, request: Request) -> FleetHistory:
        with _rejecting_invalid_parameters():
            drone_parameter = request.query_params.get("drone")
            drone_id = validate_drone_id(drone_parameter) if drone_parameter else None
            limit = _parse_limit(request)
        return await self._history_redis.run_with_retry(lambda session: read_history(session, drone_id, limit))

    async def _read_flight(self, flight_id: str) -> FlightRecord:
        flight = await self._history_redis.run_with_retry(lambda session: read_flight(session, flight_id))
        if flight is None:
            raise HTTPException(404, f"Redis has no record of the flight {flight_id!r}")
        return flight

    async def _add_events(self, flights: Sequence[FlightRecord]) -> Sequence[FlightWithEvents]:
        return await self._history_redis.run_with_retry(lambda session: attach_events(session, flights))


async def _on_error(_: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    return JSONResponse({"error": str(error)}, 503)


def _create_json_response(value: object) -> Response:
    return Response(orjson.dumps(value), media_type=_JSON_TYPE)


@contextlib.contextmanager
def _rejecting_invalid_parameters() -> Iterator[None]:
    try:
        yield
    except ConfigurationError as error:
        raise HTTPException(400, str(error)) from None


def _parse_limit(request: Request) -> int:
    text = request.query_params.get("limit") or str(_DEFAULT_LIMIT)
    is_short_number = text.isascii() and text.isdigit() and len(text) <= len(str(_MAX_LIMIT))
    if not is_short_number or not 1 <= int(text) <= _MAX_LIMIT:
        raise ConfigurationError(f"invalid limit {text!r}: expected an integer from 1 to {_MAX_LIMIT}")
    return int(text)


def _parse_before(request: Request) -> str | None:
    before = request.query_params.get("before")
    if not before:
        return None
    if not streams.is_entry_id(before) or streams.parse_entry_id(before) == (0, 0):
        raise ConfigurationError(f"invalid before {before!r}: expected the `older` value of an earlier response")
    return before


def _parse_boolean(request: Request, name: str) -> bool | None:
    """Return None if the parameter `name` has no value."""
    text = request.query_params.get(name)
    if not text:
        return None
    if text.lower() not in _BOOLEANS:
        raise ConfigurationError(f"invalid {name} {text!r}: expected one of {', '.join(_BOOLEANS)}")
    return _BOOLEANS[text.lower()]


def _parse_list(request: Request, name: str) -> list[str] | None:
    """The parameter `name` may be repeated and comma-separated. Return None if it has no value."""
    values = [*parameter.split(",") for parameter in request.query_params.getlist(name)]
    return [value for value in values if value] or None


def _parse_event_query(request: Request) -> Query:
    includes_hidden = _parse_boolean(request, "all")
    event_filter = EventFilter(
        drone=_parse_list(request, "drone"),
        level=_parse_list(request, "level"),
        display=None if includes_hidden else True,
    )
    return Query(event_filter, request.query_params.get("text", ""))


def _parse_change_query(request: Request) -> Query:
    change_filter = ChangeFilter(
        drone=_parse_list(request, "drone"),
        kind=_parse_list(request, "kind"),
        level=_parse_list(request, "level"),
        cause=_parse_list(request, "cause"),
        action=_parse_list(request, "action"),
        alarm=_parse_boolean(request, "alarm"),
    )
    return Query(change_filter, request.query_params.get("text", ""))
