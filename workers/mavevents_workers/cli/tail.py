"""The `tail` command: prints events or changes as they arrive."""

import asyncio
import contextlib
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage import routes
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.bus.storage.stream_search import get_server_time
from mavevents.bus.storage.streams import Entry, Position
from mavevents.client.filters import ChangeFilter, EventFilter
from mavevents.client.follower import StreamFollower
from mavevents.client.heartbeat_monitor import HeartbeatMonitor
from mavevents.client.suggestions import format_drone_hint
from mavevents.errors import RedisUnavailable
from mavevents.models.events import LossNotice, get_most_severe_level
from mavevents.models.flight import Change
from mavevents.presentation.formatting import format_event, format_loss_notice, format_reboot
from mavevents.presentation.terminal import (
    escape_controls,
    escape_json_controls,
    format_change_details,
    format_line,
    format_local_time,
    should_use_color,
)
from mavevents_workers.cli.options import (
    AllEventsOption,
    JsonOption,
    LevelOption,
    PrefixOption,
    RedisOption,
    create_duration_option,
)
from mavevents_workers.cli.sessions import build_locator, open_session
from mavevents_workers.notify.messages import format_position_with_age
from mavevents_workers.runtime.logs import configure_logging, log
from mavevents_workers.runtime.runner import create_stop_event, wait_for_first
lazy from mavevents_workers.cli.table import wrap_text

_KINDS_WITH_POSITION = ("emergency", "failsafe", "offline")  # after these, the drone may have to be recovered
_MIN_TEXT_WIDTH = 20
_DRONE_POLL_INTERVAL_S = 1.0

type StreamStart = Position | float | None  # a stream position, a Unix time, or None for new entries only


def tail_stream(
    drone_ids: Annotated[
        list[str] | None, typer.Option("--drone", metavar="DRONE", help="Show only this drone. Repeatable.")
    ] = None,
    level: LevelOption = None,
    since: Annotated[float | None, create_duration_option("Start this long ago, such as 90s, 10m or 2h.")] = None,
    show_changes: Annotated[
        bool, typer.Option("--changes", help="Show changes, such as arming, mode and failsafe, instead of events.")
    ] = False,
    only_alarms: Annotated[
        bool, typer.Option("--alarm", help="Show only the changes that are alarms. Implies --changes.")
    ] = False,
    show_all: AllEventsOption = False,
    as_json: JsonOption = False,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    configure_logging()
    locator = build_locator(redis, prefix)
    selected_ids = drone_ids or []
    event_filter = EventFilter(drone=drone_ids or None, level=level, display=None if show_all else True)

    async def follow_until_stopped() -> None:
        # The followers retry after an outage. This first connection does not, so a wrong address is an error.
        async with open_session(locator) as session:
            start = None if since is None else max(0.0, await get_server_time(session.connection) - since)
        if show_changes or only_alarms:
            change_filter = ChangeFilter(drone=drone_ids or None, level=level, alarm=only_alarms or None)
            printer = print_changes(locator, change_filter, start, as_json=as_json)
        else:
            printer = _print_events(locator, event_filter, selected_ids, start, as_json=as_json)
        await wait_for_first(printer, _suggest_drone_names(locator, selected_ids), create_stop_event().wait())

    asyncio.run(follow_until_stopped())


async def print_changes(
    locator: ServerLocator, change_filter: ChangeFilter, start: StreamStart, *, as_json: bool = False
) -> None:
    """Print the changes that pass `change_filter`, until cancelled."""

    def on_entry(entry: Entry) -> None:
        change = change_filter.parse_if_accepted(entry)
        if change is None:
            return
        if as_json:
            print(escape_json_controls(change.to_json()), flush=True)
        else:
            text = format_change_details(change) + _format_position_suffix(change)
            print_entry(change.timestamp, change.drone_id, change.level, text)

    await _follow_stream(locator, routes.CHANGES_STREAM, start, on_entry, HeartbeatMonitor(locator, None))


async def _print_events(
    locator: ServerLocator, event_filter: EventFilter, drone_ids: Sequence[str], start: StreamStart, *, as_json: bool
) -> None:
    """Print the events that pass `event_filter`. Text output also shows reboots and losses, at any level."""
    drone_filter = EventFilter(drone=drone_ids or None)

    def on_event(entry: Entry) -> None:
        event = drone_filter.parse_if_accepted(entry)
        if event is None:
            return
        if event.rebooted and not as_json:
            print_entry(event.timestamp, event.drone_id, "reboot", format_reboot(event.component_id))
        if not event_filter.accepts(event):
            return
        if as_json:
            print(escape_json_controls(event.to_json()), flush=True)
        else:
            print_entry(event.timestamp, event.drone_id, get_most_severe_level(event), format_event(event))

    def on_loss(entry: Entry) -> None:
        notice = parse_payload(LossNotice, entry.data, "loss notice")
        if notice and not as_json and (not drone_ids or notice.drone_id in drone_ids):
            print_entry(notice.timestamp, notice.drone_id, "lost", format_loss_notice(notice))

    await wait_for_first(
        _follow_stream(locator, routes.PARSED_STREAM, start, on_event),
        _follow_stream(locator, routes.LOST_STREAM, start, on_loss),
    )


def print_entry(timestamp: float | None, drone_id: str, label: str, text: str) -> None:
    """On a terminal, `text` is wrapped within its column. In a pipe it is not wrapped, so that grep can match it."""
    time_text = format_local_time(timestamp)
    if sys.stdout.isatty():
        prefix_width = len(format_line(time_text, drone_id, label, "", use_color=False))
        text_width = max(shutil.get_terminal_size().columns - prefix_width, _MIN_TEXT_WIDTH)
        text = "\n".join(wrap_text(escape_controls(text), text_width))
    print(format_line(time_text, drone_id, label, text, should_use_color()), flush=True)


def _format_position_suffix(change: Change) -> str:
    if change.kind not in _KINDS_WITH_POSITION or change.position is None:
        return ""
    return f" (at {format_position_with_age(change.position, change.timestamp)})"


async def _follow_stream(
    locator: ServerLocator,
    stream: Route,
    start: StreamStart,
    on_entry: Callable[[Entry], None],
    monitor: HeartbeatMonitor | None = None,
) -> None:
    follower = StreamFollower(locator, stream, start=start, monitor=monitor)
    try:
        while entry := await follower.read_next(wait=True):
            on_entry(entry)
    finally:
        await follower.close()


async def _suggest_drone_names(locator: ServerLocator, drone_ids: Sequence[str]) -> None:
    """Log a suggestion for each unknown drone id. This polls, because drones can appear later. It never returns."""
    unknown_ids = list(drone_ids)
    logged_hints = set()
    lazy_session = LazySession(locator)
    try:
        while unknown_ids:
            with contextlib.suppress(RedisUnavailable):  # the follower logs outages
                known_ids = await lazy_session.run_with_retry(Session.get_drone_ids)
                unknown_ids = [drone_id for drone_id in unknown_ids if drone_id not in known_ids]
                for drone_id in unknown_ids:
                    hint = format_drone_hint(drone_id, known_ids)
                    if hint and hint not in logged_hints:
                        logged_hints.add(hint)
                        log.warning("%s", hint)
            await asyncio.sleep(_DRONE_POLL_INTERVAL_S)
    finally:
        await lazy_session.close()
    await asyncio.Future()
