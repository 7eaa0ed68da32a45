"""The `decode` and `replay` commands. The log readers are imported lazily, so that `--help` responds quickly."""

import contextlib
import gc
import io
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Annotated
lazy import asyncio

import typer
lazy from rich.console import Console
lazy from rich.progress import Progress

from mavevents.definitions.style import Format, Profile, Style, Units
from mavevents.errors import ConfigurationError, DefinitionsError
from mavevents.models.levels import get_level_rank
from mavevents.presentation.terminal import escape_json_controls
from mavevents_workers.cli.diagnostics import print_warning
from mavevents_workers.cli.options import AllEventsOption, JsonOption, LevelOption, PrefixOption, RedisOption
lazy from mavevents.client.fleet import read_workers
lazy from mavevents.definitions.translation import Translation, find_locale_url
lazy from mavevents.logs.decode import derive_changes, extract_events
lazy from mavevents.logs.onboard import OnboardLog
lazy from mavevents.logs.opening import iter_drone_name_warnings, open_log
lazy from mavevents.logs.recording import LogOptions, Recording
lazy from mavevents.logs.rendering import MetadataResolver, Renderer
lazy from mavevents.logs.review.discovery import find_logs
lazy from mavevents.logs.review.extraction import LogContent, ReviewOptions, read_content
lazy from mavevents.logs.review.flights import load_fallback_metadata, merge_flights, report_warnings
lazy from mavevents.mavlink.metadata import PX4_HOSTS
lazy from mavevents.models.flight import Change
lazy from mavevents.presentation.html.review import render_review_report
lazy from mavevents.presentation.log_summary import format_log_with_summary
lazy from mavevents.presentation.log_timeline import EventSelection, LogTimeline
lazy from mavevents_workers.cli.output_file import HTML, OutputFile, prepare_output, write_report
lazy from mavevents_workers.cli.review import format_flight_table, read_with_progress
lazy from mavevents_workers.cli.sessions import open_session
lazy from mavevents_workers.metadata.https import download_file
lazy from mavevents_workers.replay.player import LogPlayer
lazy from mavevents_workers.runtime.drone_names import parse_drone_names
lazy from mavevents_workers.runtime.runner import create_stop_event, wait_for_first
lazy from mavevents_workers.runtime.settings import Settings, load_settings

_PROGRESS_BAR_MIN_BYTES = 20 << 20
_GC_THRESHOLDS = (20_000, 100)  # reading a log allocates many objects, but almost no cycles
_EVENT_TEXT = "Event text"

type ProgressCallback = Callable[[float], object]  # takes the fraction that has been read
type TranslationLoader = Callable[[Recording], Translation | None]

LogArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="ULog, DataFlash log, tlog or raw capture; plain, gzip, xz or zip.")
]
LogsArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH...",
        help="ULogs, DataFlash logs, tlogs or raw captures (plain, gzip, xz or zip), and directories of them.",
    ),
]
FlightsOption = Annotated[
    bool, typer.Option("--flights", help="Print the table of flights, the worst first. The default for several logs.")
]
MetadataOption = Annotated[
    Path | None,
    typer.Option(
        "--metadata",
        metavar="FILE",
        help="Metadata for a log without its own: all_events.json.xz, a .px4 file, a build directory or another log.",
    ),
]
DroneNamesOption = Annotated[
    list[str] | None,
    typer.Option("--drone", metavar="ID=NAME", help="Drone name for a system id, such as 1=scout. Repeatable."),
]
ChangesOption = Annotated[
    bool, typer.Option("--changes", help="Print changes, such as arming, mode and failsafe, instead of events.")
]
ExplainOption = Annotated[
    bool, typer.Option("--explain", help="Add the rule and the evidence to each inferred change.")
]
HtmlOption = Annotated[
    Path | None, typer.Option("--html", metavar="FILE", help="Write an HTML report to this file instead.")
]
GroupsOption = Annotated[
    list[str] | None,
    typer.Option("--group", metavar="NAME", help="Show only this event group, such as arming_check. Repeatable."),
]
ProfileOption = Annotated[
    Profile,
    typer.Option(
        metavar="NAME", envvar="MAVEVENTS_PROFILE", help="Text profile: dev or normal.", rich_help_panel=_EVENT_TEXT
    ),
]
FormatOption = Annotated[
    Format,
    typer.Option("--format", metavar="NAME", help="Text markup: text, html or markdown.", rich_help_panel=_EVENT_TEXT),
]
UnitsOption = Annotated[
    Units,
    typer.Option(
        metavar="NAME", envvar="MAVEVENTS_UNITS", help="Unit system: metric or imperial.", rich_help_panel=_EVENT_TEXT
    ),
]
TranslationOption = Annotated[
    Path | None,
    typer.Option(
        "--translation", metavar="FILE", help="Translation file (.ts or .ts.xz).", rich_help_panel=_EVENT_TEXT
    ),
]
LocaleOption = Annotated[
    str | None,
    typer.Option(
        "--locale",
        metavar="LOCALE",
        help="Download the vehicle's translation for this locale, such as de_DE.",
        rich_help_panel=_EVENT_TEXT,
    ),
]
HttpsHostsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--https-host",
        metavar="HOST",
        help="Host allowed for --locale. Repeatable. The default is PX4's hosts.",
        rich_help_panel=_EVENT_TEXT,
    ),
]


def decode_log(
    paths: LogsArgument,
    as_json: JsonOption = False,
    only_flights: FlightsOption = False,
    only_changes: ChangesOption = False,
    explain: ExplainOption = False,
    html_path: HtmlOption = None,
    show_all: AllEventsOption = False,
    level: LevelOption = None,
    groups: GroupsOption = None,
    drone_names: DroneNamesOption = None,
    metadata_path: MetadataOption = None,
    profile: ProfileOption = "dev",
    text_format: FormatOption = "text",
    units: UnitsOption = "metric",
    translation_path: TranslationOption = None,
    locale: LocaleOption = None,
    https_hosts: HttpsHostsOption = None,
) -> None:
    _import_log_readers()
    view = _View(as_json, only_changes, explain, show_all, level, frozenset(groups or ()))
    _validate_view(view)
    if html_path and (as_json or view.has_timeline_options):
        raise ConfigurationError(
            "--html cannot be combined with --json, --changes, --explain, --all, --level or --group"
        )
    log_paths = find_logs(paths, print_warning) if len(paths) > 1 or paths[0].is_dir() else paths
    lists_flights = only_flights or len(log_paths) > 1
    if lists_flights:
        _validate_flight_list(view, len(log_paths), locale)
    output = None
    if html_path:
        output = prepare_output(html_path, HTML, filter(None, (*log_paths, metadata_path, translation_path)))
    drones = parse_drone_names(drone_names or ())
    style = Style(profile, text_format, units)

    def load_translation(recording: Recording) -> Translation | None:
        return _load_translation(recording, translation_path, locale, https_hosts)

    if lists_flights or output:
        translation = Translation.from_source(translation_path) if translation_path else None
        metadata = load_fallback_metadata(metadata_path)
        options = ReviewOptions(drones, metadata, style, translation, with_events=output is not None)
        contents = _read_logs(log_paths, options, load_translation if locale else None)
        _write_flights(contents, output, _get_report_title(paths, log_paths), as_json=as_json)
        return
    with _show_progress(log_paths[0]) as on_progress:
        recording = _open_log(log_paths[0], LogOptions(drones, print_warning, on_progress))
        renderer = Renderer(recording, MetadataResolver(recording, metadata_path), style, load_translation(recording))
        lines = _format_output(view, recording, renderer)
    _print_lines(lines)
    _warn_of_missing_events(view, log_paths[0], renderer.groups)
    gc.freeze()  # otherwise the interpreter's final collection traverses and frees every item of the log


@dataclass(frozen=True)
class _View:
    """The options of `decode` that select what it prints."""

    as_json: bool
    only_changes: bool
    explain: bool
    show_all: bool
    level: str | None
    groups: frozenset[str]

    @property
    def has_summary(self) -> bool:
        return not (self.as_json or self.only_changes or self.groups)

    @property
    def has_timeline_options(self) -> bool:
        return any((self.only_changes, self.explain, self.show_all, self.level, self.groups))


def _validate_view(view: _View) -> None:
    if view.only_changes and view.groups:
        raise ConfigurationError("--group and --changes are mutually exclusive: --group selects events")
    if view.explain and view.as_json and not view.only_changes:
        print_warning("--explain has no effect: --json prints events unless --changes is given")


def _validate_flight_list(view: _View, log_count: int, locale: str | None) -> None:
    if view.has_timeline_options:
        cause = f"{log_count} logs were given" if log_count > 1 else "--flights was given"
        raise ConfigurationError(
            f"--changes, --explain, --all, --level and --group apply to the timeline of one log, but {cause}"
        )
    if locale and log_count > 1:
        raise ConfigurationError(f"--locale applies to one log, but {log_count} logs were given. Use --translation.")


def _open_log(log_path: Path, options: LogOptions) -> Recording:
    recording = open_log(log_path, options)
    for warning in iter_drone_name_warnings(options.drones, recording.system_ids):
        print_warning(warning)
    return recording


def _read_logs(
    log_paths: Sequence[Path], options: ReviewOptions, load_translation: TranslationLoader | None
) -> list[LogContent]:
    if len(log_paths) > 1:
        contents = read_with_progress(log_paths, options)
    else:
        with _show_progress(log_paths[0]) as on_progress:
            contents = [read_content(log_paths[0], options, on_progress, load_translation)]
    report_warnings(contents, options, print_warning)
    return contents


def _write_flights(contents: Sequence[LogContent], output: OutputFile | None, title: str, *, as_json: bool) -> None:
    flights = merge_flights(contents)
    if output:
        write_report(output, render_review_report(title, contents, flights), len(flights))
    elif as_json:
        _print_lines(escape_json_controls(flight.to_summary().to_json()) for flight in flights)
    else:
        _print_lines(format_flight_table(flights, contents))


def _get_report_title(paths: Sequence[Path], log_paths: Sequence[Path]) -> str:
    return paths[0].absolute().name if len(paths) == 1 else f"{len(log_paths)} logs"


def _format_output(view: _View, recording: Recording, renderer: Renderer) -> Iterable[str]:
    selection = EventSelection(view.show_all, get_level_rank(view.level) if view.level else None, view.groups)
    if view.as_json and not view.only_changes:
        return _format_events_json(renderer, selection)
    items = derive_changes(renderer, explain=view.explain)
    if view.as_json:
        return _format_changes_json(items, selection)
    has_link = not isinstance(recording, OnboardLog)
    timeline = LogTimeline(selection, only_changes=view.only_changes, has_link=has_link)
    if view.has_summary:
        return _prefetch_first(format_log_with_summary(timeline, items))
    return timeline.format_lines(items)


def _import_log_readers() -> None:
    """Resolve the largest lazy imports with the collector disabled, and exclude their objects from collections."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # importing numpy would start a thread pool that is never used
    gc.disable()
    _ = (open_log, Renderer, derive_changes)  # using a lazy name imports its module
    gc.freeze()
    gc.set_threshold(*_GC_THRESHOLDS)
    gc.enable()


@contextlib.contextmanager
def _show_progress(log_path: Path) -> Iterator[ProgressCallback]:
    """Show a progress bar on stderr, if that is a terminal and the file is large."""
    is_large = log_path.is_file() and log_path.stat().st_size > _PROGRESS_BAR_MIN_BYTES
    if not (is_large and sys.stderr.isatty()):
        yield lambda fraction: None
        return
    # Output to the same terminal is redirected, so that it appears above the bar. Output to a pipe is not.
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        task_id = progress.add_task("reading", total=1)
        yield lambda fraction: progress.update(task_id, completed=fraction)


def _prefetch_first(lines: Iterator[str]) -> Iterable[str]:
    """The first line of the summary requires the whole log, so it is computed while the progress bar is shown."""
    return chain(list(islice(lines, 1)), lines)


def _load_translation(
    recording: Recording, path: Path | None, locale: str | None, https_hosts: Sequence[str] | None
) -> Translation | None:
    if path:
        return Translation.from_source(path)
    if not locale:
        return None
    content = _download_translation(recording, locale, https_hosts or PX4_HOSTS)
    return Translation.from_source(content) if content else None


def _download_translation(recording: Recording, locale: str, allowed_hosts: Sequence[str]) -> bytes | None:
    if not recording.translation_uris:
        print_warning("the log contains no translation URI. Give a file with --translation.")
    for uri in recording.translation_uris:
        try:
            index = download_file(uri, allowed_hosts)
            return download_file(find_locale_url(index, locale), allowed_hosts)
        except DefinitionsError as error:
            print_warning(f"no translation from {uri}: {error}")
    return None


def _format_changes_json(items: Iterable[object], selection: EventSelection) -> Iterator[str]:
    for item in items:
        if isinstance(item, Change) and selection.accepts_level(item.level):
            yield escape_json_controls(item.to_json())


def _format_events_json(renderer: Renderer, selection: EventSelection) -> Iterator[str]:
    for event in extract_events(renderer):
        if selection.accepts_event(event):
            yield escape_json_controls(event.to_json())


def _print_lines(lines: Iterable[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(write_through=False)  # with PYTHONUNBUFFERED, each line would be a system call
    sys.stdout.writelines(f"{line}\n" for line in lines)
    sys.stdout.flush()


def _warn_of_missing_events(view: _View, log_path: Path, log_groups: set[str]) -> None:
    if not log_groups and not view.only_changes:
        print_warning(f"{log_path} contains no events and no status texts")
    available = ", ".join(sorted(filter(None, log_groups))) or "none"
    for name in sorted(view.groups - log_groups):
        print_warning(f"--group {name} matches nothing: the log's groups are {available}")


def replay_log(
    log_path: LogArgument,
    speed: Annotated[
        float, typer.Option(min=0, metavar="FACTOR", help="Multiple of real time. 0 is as fast as possible.")
    ] = 1,
    metadata_path: MetadataOption = None,
    drone_names: DroneNamesOption = None,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    if math.isnan(speed):
        raise ConfigurationError("--speed is nan: expected a number from 0")
    _import_log_readers()
    settings = load_settings(redis=redis, prefix=prefix)
    options = LogOptions(parse_drone_names(drone_names or ()), print_warning, with_track=True)
    recording = _open_log(log_path, options)
    resolver = MetadataResolver(recording, metadata_path)
    asyncio.run(_run_replay(settings, recording, resolver, speed or math.inf))


async def _run_replay(settings: Settings, recording: Recording, resolver: MetadataResolver, speed: float) -> None:
    async with open_session(settings.build_locator()) as session:
        for worker in await read_workers(session):
            if worker.name in ("parser", "health") and not worker.heartbeat:
                print_warning(f"the {worker.name} worker is not running. Start it with `mavevents up`.")
        player = LogPlayer(session, recording, resolver, settings.stream_length)
        await wait_for_first(player.replay_log(speed), create_stop_event().wait())
        print(f"replayed {player.event_count} events as {', '.join(player.drone_ids) or 'no drone'}")
