"""The `status` and `forget` commands."""

import shutil
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from mavevents.bus.redis.durability import get_durability_warnings
from mavevents.bus.storage.session import Session
from mavevents.client.fleet import FleetView, read_fleet
from mavevents.client.launch import Checklist, LaunchLimits, build_checklist
from mavevents.errors import MavEventsError, RedisUnavailable
from mavevents.models.flight import Flight
from mavevents.presentation.terminal import escape_json_controls
from mavevents_workers.cli.diagnostics import print_warning
from mavevents_workers.cli.launch_options import NO_LIMITS, add_launch_options
from mavevents_workers.cli.options import JsonOption, PrefixOption, RedisOption
from mavevents_workers.cli.sessions import build_locator, require_known_drone, run_with_session

# `--check` runs as a container health check, and does not need rich.
lazy from mavevents.bus.storage.drone_deletion import delete_drone, get_known_drone_ids
lazy from mavevents.bus.storage.live_keys import get_flights
lazy from mavevents_workers.cli.status_format import format_checklist, format_drone_details, format_fleet, format_timing
lazy from mavevents_workers.cli.table import wrap_line

_PROMPT_LINE_COUNT = 2  # the command line above the output, and the next prompt below it


class _FleetWithChecklist(FleetView):
    checklist: Checklist


@add_launch_options
def show_status(
    drone_id: Annotated[
        str | None, typer.Argument(metavar="DRONE", help="Show this drone's details, with each problem's description.")
    ] = None,
    show_timing: Annotated[bool, typer.Option("--timing", help="Show the workers' timing reports.")] = False,
    checked_worker: Annotated[
        str | None,
        typer.Option("--check", metavar="WORKER", help="Print nothing. Exit with status 1 if this worker is down."),
    ] = None,
    as_json: JsonOption = False,
    show_all: Annotated[
        bool, typer.Option("--all", help="List every drone, even if the terminal is too small.")
    ] = False,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
    limits: LaunchLimits = NO_LIMITS,
) -> None:
    is_for_display = checked_worker is None and not as_json

    async def read_status(session: Session) -> tuple[FleetView, list[str]]:
        fleet = await read_fleet(session)
        warnings = await get_durability_warnings(session.connection) if is_for_display else []
        return fleet, warnings

    try:
        fleet, warnings = run_with_session(build_locator(redis, prefix), read_status)
    except RedisUnavailable as error:
        cause = str(error).rstrip(".")
        raise RedisUnavailable(f"{cause}. Without Redis, a drone in flight is NOT WATCHED.") from None
    if drone_id is not None:
        fleet = _select_drone(fleet, drone_id)
    if checked_worker is not None:
        _require_heartbeat(fleet, checked_worker)
        return
    checklist = build_checklist({drone.drone_id: drone.vehicle for drone in fleet.drones}, limits) if limits else None
    if as_json:
        document = _FleetWithChecklist(**vars(fleet), checklist=checklist) if checklist else fleet
        print(escape_json_controls(document.to_json()))
        return
    footer = _format_footer(fleet, checklist)
    body: Iterable[str]
    if show_timing:
        body = format_timing(fleet)
    elif drone_id:
        body = format_drone_details(fleet.drones[0])
    else:
        height = shutil.get_terminal_size().lines - _PROMPT_LINE_COUNT - len(footer)
        body = format_fleet(fleet, height, may_truncate=sys.stdout.isatty() and not show_all)
    # The warnings come first, so that they cannot scroll the alarms out of view.
    for warning in warnings:
        print_warning(warning)
    print(*body, *footer, sep="\n")


def _format_footer(fleet: FleetView, checklist: Checklist | None) -> list[str]:
    worker_states = ", ".join(f"{worker.name} {worker.state}" for worker in fleet.workers)
    checklist_lines = format_checklist(checklist) if checklist else []
    return [*checklist_lines, *wrap_line(f"workers: {worker_states}")]


def _select_drone(fleet: FleetView, drone_id: str) -> FleetView:
    require_known_drone(drone_id, [drone.drone_id for drone in fleet.drones])
    return fleet.model_copy(update={"drones": tuple(drone for drone in fleet.drones if drone.drone_id == drone_id)})


def _require_heartbeat(fleet: FleetView, worker_name: str) -> None:
    if not any(worker.name == worker_name and worker.heartbeat for worker in fleet.workers):
        raise MavEventsError(f"the worker {worker_name} has no heartbeat")


def forget_drone(
    drone_id: Annotated[str, typer.Argument(metavar="DRONE", help="A drone that is offline.")],
    force: Annotated[bool, typer.Option("--force", help="Delete the drone even if it was lost in the air.")] = False,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    async def check_and_delete(session: Session) -> None:
        require_known_drone(drone_id, await get_known_drone_ids(session))
        (flight,) = await get_flights(session, [drone_id])
        if flight and _was_lost_in_air(flight) and not force:
            raise MavEventsError(
                f"{drone_id} was lost in the air. Forgetting it ends that alarm and deletes its last position. "
                "After it has been recovered, add --force."
            )
        await delete_drone(session, drone_id)

    run_with_session(build_locator(redis, prefix), check_and_delete)
    print(f"forgot {drone_id}")


def _was_lost_in_air(flight: Flight) -> bool:
    was_active = bool(flight.armed or flight.emergency)
    return flight.stale and was_active and flight.in_air is not False
