"""The `flights` command: the stored flight records, and the problems that blocked arming."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from mavevents.bus.storage.session import Session
from mavevents.client.history import attach_events, list_drones_with_history, read_history
from mavevents.errors import ConfigurationError
from mavevents.models.history import FleetHistory
from mavevents.presentation.flight_summary import get_severity_rank, summarize_flight
from mavevents.presentation.formatting import format_coordinates, format_count, format_duration
from mavevents.presentation.terminal import apply_color, escape_json_controls, format_local_time, should_use_color
from mavevents_workers.cli.options import JsonOption, PrefixOption, RedisOption
from mavevents_workers.cli.sessions import build_locator, require_known_drone, run_with_session
lazy from mavevents.presentation.html.report import render_stored_report
lazy from mavevents_workers.cli.output_file import HTML, prepare_output, write_report
lazy from mavevents_workers.cli.table import Row, format_table, wrap_line

_MAX_RANKING_ROWS = 10


def list_flights(
    drone_id: Annotated[str | None, typer.Argument(metavar="DRONE", help="List only this drone's flights.")] = None,
    limit: Annotated[int, typer.Option(min=0, metavar="COUNT", help="Number of newest flights. 0 lists all.")] = 20,
    as_json: JsonOption = False,
    html_path: Annotated[
        Path | None, typer.Option("--html", metavar="FILE", help="Write an HTML report to this file instead.")
    ] = None,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    if html_path and as_json:
        raise ConfigurationError("--html and --json are mutually exclusive")
    locator = build_locator(redis, prefix)
    if html_path:
        output = prepare_output(html_path, HTML)
        html, flight_count = run_with_session(locator, lambda session: _render_report(session, drone_id, limit))
        write_report(output, html, flight_count)
        return
    history = run_with_session(locator, lambda session: _read_history(session, drone_id, limit))
    if as_json:
        print(escape_json_controls(history.to_json()))
    else:
        print(*_format_alarms(history), *_format_flights(history), "", *_format_blockers(history), sep="\n")


async def _read_history(session: Session, drone_id: str | None, limit: int) -> FleetHistory:
    history = await read_history(session, drone_id, limit or None)
    if drone_id is not None and not (history.total or history.blockers):
        known_ids = {*await session.get_drone_ids(), *await list_drones_with_history(session)}
        require_known_drone(drone_id, sorted(known_ids))
    return history


async def _render_report(session: Session, drone_id: str | None, limit: int) -> tuple[str, int]:
    """Return the HTML and the number of flights."""
    history = await _read_history(session, drone_id, limit)
    flights = await attach_events(session, history.flights)
    return render_stored_report(flights, history.blockers), len(flights)


def _format_alarms(history: FleetHistory) -> Iterator[str]:
    flights = sorted((flight for flight in history.flights if flight.alarm), key=get_severity_rank)
    for flight in flights:
        text = f"{flight.alarm}. {flight.drone_id}, armed {format_local_time(flight.armed_at)}"
        if flight.position:
            text += f", last at {format_coordinates(flight.position)}"
        for line in wrap_line(text):
            yield apply_color(line, "emergency", should_use_color())
    if flights:
        yield ""


def _format_flights(history: FleetHistory) -> Iterator[str]:
    rows: list[Row] = [
        (
            flight.drone_id,
            format_local_time(flight.armed_at),
            format_duration(flight.duration),
            summarize_flight(flight),
        )
        for flight in history.flights
    ]
    if rows:
        yield from format_table(("drone", "armed", "duration", "summary"), rows)
    else:
        yield "No flight yet."
    omitted_count = history.total - len(history.flights)
    if omitted_count > 0:
        yield f"and {format_count(omitted_count, 'older flight')}: --limit 0 lists all"


def _format_blockers(history: FleetHistory) -> Iterator[str]:
    if not history.blockers:
        yield "No problem has blocked arming."
        return
    yield "Problems that blocked arming:"
    problem_rows: list[Row] = [
        (format_duration(blocker.seconds), str(blocker.refusals), str(len(blocker.drones)), blocker.reason)
        for blocker in history.blockers[:_MAX_RANKING_ROWS]
    ]
    yield from format_table(("time", "refusals", "drones", "reason"), problem_rows)
    yield "\nDrones that were blocked longest:"
    drone_rows: list[Row] = [
        (drone.drone_id, format_duration(drone.seconds), str(drone.refusals), drone.reason)
        for drone in history.blocked_drones[:_MAX_RANKING_ROWS]
    ]
    yield from format_table(("drone", "time", "refusals", "main reason"), drone_rows)
    if max(len(history.blockers), len(history.blocked_drones)) > _MAX_RANKING_ROWS:
        yield f"Only the first {_MAX_RANKING_ROWS} are listed; --json has all."
