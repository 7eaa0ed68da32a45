"""Formats the output of `status`: the fleet table, the details of one drone, and the workers' timing."""

import textwrap
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

from mavevents.client.fleet import DroneView, FleetView
from mavevents.client.launch import Checklist
from mavevents.models.flight import Flight, Position
from mavevents.models.health import Health, Problem
from mavevents.models.levels import LEVEL_RANKS
from mavevents.models.link import LinkPath
from mavevents.models.vehicle import Readings
from mavevents.models.workers import Statistic
from mavevents.presentation.attention import ALARMS, HEADLINE_LABELS, format_mission_item, get_last_position
from mavevents.presentation.formatting import (
    format_age,
    format_coordinates,
    format_count,
    format_height,
    format_lost_count,
    format_radio_signal,
)
from mavevents.presentation.readings import format_fix, format_voltage, list_reading_details
from mavevents.presentation.terminal import apply_color, escape_line, format_local_time, should_use_color
from mavevents_workers.cli.table import Row, format_table, get_terminal_width, wrap_line

_HEADLINE_STYLES = dict.fromkeys(ALARMS, "critical") | {
    "flying": "state",
    "armed": "state",
    "not_ready": "warning",
    "ready": "ready",
    "off": "debug",
}
_READING_COLUMNS: dict[str, Callable[[Readings], str | None]] = {
    "volts": partial(format_voltage, unit=""),
    "gps": partial(format_fix, is_short=True),
}
_MIN_WIDTH_FOR_READINGS = 80
_MAX_MODE_LENGTH = 14
_MAX_NAME_LIST_LENGTH = 60  # of the drones with one kind of alarm, in the totals


def format_fleet(fleet: FleetView, height: int, *, may_truncate: bool) -> list[str]:
    """Format the fleet table, with the alarms first.

    In a table of more than `height` lines the alarms would scroll out of view, so totals that name them follow it.
    With `may_truncate`, the table is also shortened to fit.
    """
    if not fleet.drones:
        return ["No drone seen yet."]
    drones = sorted(fleet.drones, key=lambda drone: drone.attention.rank)
    table = _format_fleet_table(drones[:height] if may_truncate else drones)
    if max(len(table), len(drones) + 1) <= height:
        return table
    totals = wrap_line(_format_totals(drones))
    if may_truncate:
        table = _format_truncated_table(drones, height - len(totals))
    return table + totals


def _format_truncated_table(drones: Sequence[DroneView], height: int) -> list[str]:
    """Drones without an alarm lose their further reasons, and then their rows. After that, so do those with one."""
    alarm_count = sum(drone.attention.alarm is not None for drone in drones)
    max_row_count = min(len(drones), max(1, height))
    for shorten_alarms in (False, True):
        row_count = _count_fitting_rows(drones[:max_row_count], height - 1, shorten_alarms)
        if row_count >= max(alarm_count, 1):
            break
    row_count = max(row_count, 1)
    table = _format_fleet_table(drones[:row_count], shorten_others=True, shorten_alarms=shorten_alarms)
    omitted_count = len(drones) - row_count
    if omitted_count:
        return [*table, f"Add --all to see {format_count(omitted_count, 'more drone')}, and further reasons."]
    return [*table, "Add --all to see further reasons."]


def _count_fitting_rows(drones: Sequence[DroneView], height: int, shorten_alarms: bool) -> int:
    def exceeds_height(row_count: int) -> bool:
        return len(_format_fleet_table(drones[:row_count], shorten_others=True, shorten_alarms=shorten_alarms)) > height

    return bisect_left(range(1, len(drones) + 1), True, key=exceeds_height)


def _format_fleet_table(
    drones: Sequence[DroneView], *, shorten_others: bool = False, shorten_alarms: bool = False
) -> list[str]:
    """A shortened row has only its first remark."""
    reading_headings = _select_reading_headings(drones)
    rows: list[Row] = []
    for drone in drones:
        attention = drone.attention
        remarks = _list_table_remarks(drone)
        is_shortened = shorten_alarms if attention.alarm else shorten_others
        if is_shortened:
            remarks = remarks[:1]
        mode = escape_line(attention.mode or "-")
        if len(mode) > _MAX_MODE_LENGTH:
            mode = mode[: _MAX_MODE_LENGTH - 1] + "~"
        state = _format_headline(attention.headline)
        readings = _format_reading_cells(drone, reading_headings)
        rows.append((drone.drone_id, state, mode, *readings, _format_link_state(drone), remarks))
    styles = {_format_headline(headline): style for headline, style in _HEADLINE_STYLES.items()}
    return format_table(("drone", "state", "mode", *reading_headings, "link", "why"), rows, styles)


def _select_reading_headings(drones: Sequence[DroneView]) -> list[str]:
    """Voltage and GPS get a column if any drone reports them, and if that leaves room for the reasons."""
    headings = ["batt"]
    if get_terminal_width() >= _MIN_WIDTH_FOR_READINGS:
        vehicles = [drone.vehicle for drone in drones if drone.vehicle]
        headings += [heading for heading, format_cell in _READING_COLUMNS.items() if any(map(format_cell, vehicles))]
    return headings


def _format_reading_cells(drone: DroneView, headings: Sequence[str]) -> list[str]:
    vehicle = drone.vehicle
    cells = [_READING_COLUMNS[heading](vehicle) if vehicle else None for heading in headings[1:]]
    return [_format_battery(drone), *(cell or "-" for cell in cells)]


def format_checklist(checklist: Checklist) -> list[str]:
    """Format each drone's unmet limits, and the firmware versions if they differ."""
    passed_count = sum(not unmet for unmet in checklist.unmet.values())
    lines = ["", f"Launch limits: met by {passed_count} of {format_count(len(checklist.unmet), 'drone')}"]
    for drone_id, unmet_limits in checklist.unmet.items():
        for unmet in unmet_limits:
            lines += wrap_line(f"{drone_id}: {unmet.reason}", indent="  ")
    if checklist.firmware_differs:
        lines.append("Firmware versions differ:")
        for label, drone_ids in checklist.firmware_versions.items():
            lines += wrap_line(f"{label}: {', '.join(drone_ids)}", indent="  ")
    return [*lines, ""]


def _format_totals(drones: Sequence[DroneView]) -> str:
    parts = []
    for headline, group in groupby(drones, lambda drone: drone.attention.headline):
        drone_ids = [drone.drone_id for drone in group]
        part = f"{len(drone_ids)} {_format_headline(headline)}"
        if headline in ALARMS:
            part += f" ({textwrap.shorten(', '.join(drone_ids), _MAX_NAME_LIST_LENGTH, break_on_hyphens=False)})"
        parts.append(part)
    return f"{format_count(len(drones), 'drone')}: {', '.join(parts)}"


def _format_headline(headline: str) -> str:
    label = HEADLINE_LABELS[headline]
    return label.upper() if headline in ALARMS else label.lower()


def _list_table_remarks(drone: DroneView) -> list[str]:
    remarks = _list_remarks(drone)
    if drone.attention.mission:
        remarks.append(drone.attention.mission)
    elif drone.flight and drone.flight.mission_state:
        remarks.append(f"Mission {drone.flight.mission_state}")
    position = get_last_position(drone.link, drone.flight)
    if drone.attention.alarm and position:
        remarks.append(f"At {format_coordinates(position)}")
        remarks.append(f"({_format_height_and_age(position)})")
    return remarks


def _list_remarks(drone: DroneView) -> list[str]:
    remarks = list(drone.attention.reasons)
    if drone.attention.heard_at is not None:
        remarks.append(f"Last seen {_format_time_since(drone.attention.heard_at)}")
    link = drone.link
    if link is None:
        return remarks
    is_unresponsive = link.online and link.answering is False
    if is_unresponsive and not any("not answer" in remark for remark in remarks):
        remarks.append("It does not answer our requests")
    if link.counters.lost:
        remarks.append(format_lost_count(link.counters.lost))
    return remarks


def _format_time_since(timestamp: float) -> str:
    return format_age(time.time() - timestamp)


def _format_battery(drone: DroneView) -> str:
    percent = drone.attention.battery_percent
    return "-" if percent is None else f"{percent}%"


def _format_link_state(drone: DroneView) -> str:
    link = drone.link
    if link is None or not link.online:
        return "down"
    if link.replay:
        return "replay"
    return "up" if link.quality is None else f"{link.quality:.0%}"


def _format_height_and_age(position: Position) -> str:
    age = _format_time_since(position.timestamp)
    return age if position.height_m is None else f"{format_height(position.height_m)}, {age}"


def format_drone_details(drone: DroneView) -> Iterator[str]:
    """Format one drone's state, position, links, readings and problems."""
    headline = drone.attention.headline
    state = apply_color(_format_headline(headline), _HEADLINE_STYLES.get(headline, ""), should_use_color())
    yield f"{escape_line(drone.drone_id)}: {state}"
    for detail in _list_details(drone):
        yield from wrap_line(detail, indent="  ")
    if drone.vehicle:
        yield "\nVehicle (last known):" if drone.vehicle.stale else "\nVehicle:"
        for label, text in list_reading_details(drone.vehicle):
            yield from wrap_line(f"{label}: {text}", indent="  ")
    if drone.health:
        mode = drone.flight.mode if drone.flight and drone.flight.armed else drone.health.mode
        yield from _format_problems(drone.health, mode)
    yield ""


def _list_details(drone: DroneView) -> list[str]:
    problem_messages = {problem.message for problem in drone.health.problems} if drone.health else set()
    details = [remark for remark in _list_remarks(drone) if remark not in problem_messages]
    mode = drone.attention.mode or "-"
    details.append(f"Mode {mode}, battery {_format_battery(drone)}, link {_format_link_state(drone)}")
    position = get_last_position(drone.link, drone.flight)
    if position:
        details.append(f"Last position geo:{format_coordinates(position)} ({_format_height_and_age(position)})")
    if drone.flight:
        details += _list_flight_details(drone.flight)
    details += [f"Metadata failed: {state.error}" for state in drone.metadata if state.state == "failed"]
    if drone.link:
        details += map(_format_link_path, drone.link.links)
    return details


def _list_flight_details(flight: Flight) -> Iterator[str]:
    if flight.failsafe and flight.message:
        yield f"Failsafe message: {flight.message}"
    mission_item = format_mission_item(flight)
    if mission_item:
        yield mission_item
    if flight.mission_state:
        yield f"Mission {flight.mission_state}"
    if flight.armed_at:
        yield f"Armed at {format_local_time(flight.armed_at)}"
    if flight.refusal:
        yield f"Refused to arm at {format_local_time(flight.refusal.timestamp)}: {flight.refusal.reasons[0]}"


def _format_link_path(path: LinkPath) -> str:
    details = [f"last frame {_format_time_since(path.heard_at)}"]
    if path.lag is not None:
        details.append(f"lag {path.lag:.1f} s")
    if path.quality is not None:
        details.append(f"{path.quality:.0%} of frames")
    radio = path.radio
    if radio and radio.rssi is not None:
        details.append(f"local signal {format_radio_signal(radio.rssi, radio.noise)}")
    if radio and radio.remote_rssi is not None:
        details.append(f"remote signal {format_radio_signal(radio.remote_rssi, radio.remote_noise)}")
    name = f"{path.link} from {path.peer}" if path.peer else path.link
    return f"Link {name}: {', '.join(details)}"


def _format_problems(health: Health, mode: str | None) -> Iterator[str]:
    """List the problems of `mode`, then those of other modes, each in the order of `health.reasons` and by level."""

    def get_sort_key(problem: Problem) -> tuple[int, int]:
        reason_index = (*health.reasons, problem.message).index(problem.message)
        return reason_index, LEVEL_RANKS[problem.level]

    problems = sorted(health.problems, key=get_sort_key)
    current_problems = [problem for problem in problems if not problem.modes or mode in problem.modes]
    other_problems = [problem for problem in problems if problem not in current_problems]
    qualifier = " (last known)" if health.stale else ""
    if current_problems:
        yield f"\nProblems{qualifier}:"
    for problem in current_problems:
        yield from _format_problem(problem, mode_labels=[])
    if other_problems:
        yield f"\nProblems in other modes{qualifier}:"
    for problem in other_problems:
        mode_labels = [health.mode_labels[name] for name in problem.modes if name in health.mode_labels]
        yield from _format_problem(problem, mode_labels)


def _format_problem(problem: Problem, mode_labels: Sequence[str]) -> Iterator[str]:
    yield from wrap_line(f"{problem.level}: {problem.message}", indent="  ")
    details = problem.description.split("\n")
    if mode_labels:
        details.append(f"Modes: {', '.join(mode_labels)}")
    if problem.parameters:
        details.append(f"Parameters: {', '.join(problem.parameters)}")
    details += [url for url in problem.links if url not in problem.description]
    for detail in details:
        yield from wrap_line(detail, indent="      ", hanging_indent="")


def format_timing(fleet: FleetView) -> Iterator[str]:
    """Format the workers' timing reports as a table of inputs and a table of outputs."""
    input_rows: list[Row] = []
    output_rows: list[Row] = []
    for worker in fleet.workers:
        if worker.timing is None:
            continue
        for name, reads in worker.timing.inputs.items():
            latency = _format_milliseconds(reads.latency)
            handler_time = _format_milliseconds(reads.handler)
            input_rows.append((f"{worker.name} < {name}", str(reads.count), str(reads.backlog), latency, handler_time))
        for name, writes in worker.timing.outputs.items():
            output_rows.append((f"{worker.name} > {name}", str(writes.count), str(writes.size), str(writes.errors)))
    yield from format_table(("reads", "count", "backlog", "latency", "handler"), input_rows)
    yield ""
    yield from format_table(("writes", "count", "bytes", "errors"), output_rows)
    yield ""
    yield "Values cover the last second. Times are min/mean/max/deviation in ms."


def _format_milliseconds(statistic: Statistic | None) -> str:
    if statistic is None:
        return "-"
    parts = []
    for seconds in (statistic.min, statistic.mean, statistic.max, statistic.deviation):
        decimal_count = 1 if seconds < 0.01 else 0
        parts.append(f"{seconds * 1000:.{decimal_count}f}")
    return "/".join(parts)
