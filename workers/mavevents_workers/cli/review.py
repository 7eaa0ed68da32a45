"""The part of `decode` that lists the flights of its logs: as a table, as JSON lines or as an HTML report."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

lazy from rich.console import Console
lazy from rich.progress import Progress

from mavevents.logs.review.concerns import Severity
from mavevents.logs.review.extraction import LogContent, ReviewOptions
from mavevents.logs.review.flights import MergedFlight, get_file_size, read_contents
from mavevents.presentation.formatting import format_count, format_duration, to_utc_datetime
from mavevents.presentation.terminal import apply_color, escape_line, should_use_color

_HEADINGS = ("drone", "armed (UTC)", "duration", "concerns and logs")
_STYLES = {Severity.EMERGENCY: "emergency", Severity.ENDED_IN_AIR: "error"}


def read_with_progress(paths: Sequence[Path], options: ReviewOptions) -> list[LogContent]:
    """Read the logs on all cores. If stderr is a terminal, show the fraction of their bytes that has been read."""
    with _show_progress(paths) as on_log_read:
        return read_contents(paths, options, on_log_read, may_spawn=True)


@contextlib.contextmanager
def _show_progress(paths: Sequence[Path]) -> Iterator[Callable[[Path], object]]:
    if not sys.stderr.isatty():
        yield lambda path: None
        return
    # Without `auto_refresh` there is no thread, which would prevent forking.
    progress = Progress(console=Console(stderr=True), transient=True, auto_refresh=False)
    task_id = progress.add_task(f"reading {len(paths)} logs", total=sum(map(get_file_size, paths)))
    with progress:
        yield lambda path: progress.update(task_id, advance=get_file_size(path), refresh=True)


def format_flight_table(flights: Sequence[MergedFlight], contents: Sequence[LogContent]) -> Iterator[str]:
    """Yield a row for each flight, and the totals. Lines are not wrapped, so that a path can be copied or matched."""
    use_color = should_use_color()
    rows = [(_format_first_cells(flight), list(_format_details(flight, use_color))) for flight in flights]
    if rows:
        rows.insert(0, (_HEADINGS[:-1], [_HEADINGS[-1]]))
        widths = [max(map(len, column)) for column in zip(*(cells for cells, _ in rows), strict=True)]
        for cells, details in rows:
            prefix = "".join(f"{cell:<{width}}  " for cell, width in zip(cells, widths, strict=True))
            yield prefix + details[0]
            yield from (" " * len(prefix) + detail for detail in details[1:])
        yield ""
    yield _format_totals(flights, contents)


def _format_first_cells(flight: MergedFlight) -> tuple[str, ...]:
    record = flight.primary.record
    utc_time = to_utc_datetime(record.armed_at)
    start = f"{utc_time:%Y-%m-%d %H:%M:%S}" if utc_time else f"{record.armed_at:.0f} s after boot"
    return record.drone_id, start, format_duration(record.duration)


def _format_details(flight: MergedFlight, use_color: bool) -> Iterator[str]:
    for concern in flight.concerns:
        yield apply_color(escape_line(concern.text), _STYLES.get(concern.severity, "warning"), use_color)
    if not flight.concerns:
        yield escape_line(f"None. {flight.primary.record.message}")
    for record in flight.records:
        yield apply_color(escape_line(f"in {record.path}"), "debug", use_color)


def _format_totals(flights: Sequence[MergedFlight], contents: Sequence[LogContent]) -> str:
    unreadable_count = sum(content.error is not None for content in contents)
    text = f"{format_count(len(flights), 'flight')} in {format_count(len(contents) - unreadable_count, 'log')}"
    if flights:
        text += f", {sum(bool(flight.concerns) for flight in flights)} with concerns"
    if unreadable_count:
        text += f". {format_count(unreadable_count, 'log')} could not be read"
    return f"{text}."
