"""Reads many logs in parallel, and lists each flight once, the worst first."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
lazy from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed

from mavevents.definitions.document import read_document
from mavevents.errors import LogError, MavEventsError
from mavevents.files import FileOrBytes, get_source_name
from mavevents.logs.metadata import read_metadata
from mavevents.logs.opening import import_readers, iter_drone_name_warnings
from mavevents.logs.review.concerns import Concern, Severity, list_concerns
from mavevents.logs.review.discovery import find_logs
from mavevents.logs.review.extraction import LogContent, LogFlight, ReviewOptions, read_content
from mavevents.logs.review.merging import group_flights
from mavevents.models.history import FlightSummary, ReviewedFlight

logger = logging.getLogger("mavevents")

type LogPath = str | os.PathLike[str]


@dataclass(frozen=True)
class MergedFlight:
    records: Sequence[LogFlight]  # one from each log that contains the flight
    concerns: Sequence[Concern]  # the most severe first

    @property
    def primary(self) -> LogFlight:
        return self.records[0]

    @property
    def severity(self) -> Severity:
        return self.concerns[0].severity if self.concerns else Severity.NORMAL

    def to_summary(self) -> ReviewedFlight:
        fields = {name: getattr(self.primary.record, name) for name in FlightSummary.model_fields}
        files = tuple(str(flight.path) for flight in self.records)
        return ReviewedFlight(**fields, files=files, concerns=tuple(concern.text for concern in self.concerns))


def read_flights(
    paths: LogPath | Iterable[LogPath],
    *,
    metadata: FileOrBytes | None = None,
    on_warning: Callable[[str], object] = logger.warning,
) -> list[ReviewedFlight]:
    """Return the flights of many logs, the worst first. A flight that several logs contain is listed once.

    On Linux, a program without other threads reads the logs in forked processes, one for each core.

    Args:
        paths: Logs, and directories that are searched recursively.
        metadata: Any source that `load_definitions` accepts. It is used for boots without metadata in their log.
        on_warning: Called with each warning, and with the error of each log that cannot be read.

    Raises:
        LogError: A path does not exist, or no log can be read.
    """
    path_list = [paths] if isinstance(paths, str | os.PathLike) else paths
    log_paths = find_logs(map(Path, path_list), on_warning)
    options = ReviewOptions(metadata=load_fallback_metadata(metadata))
    contents = read_contents(log_paths, options)
    report_warnings(contents, options, on_warning)
    return [flight.to_summary() for flight in merge_flights(contents)]


def load_fallback_metadata(source: FileOrBytes | None) -> bytes | None:
    """Resolve `source` once, because it may itself be a log or a firmware file."""
    if source is None:
        return None
    name = get_source_name(source, "the metadata")
    content = read_metadata(source, name)
    read_document(content, name)  # raises once, instead of for each log
    return content


def read_contents(
    paths: Sequence[Path],
    options: ReviewOptions,
    on_log_read: Callable[[Path], object] = lambda _: None,
    *,
    may_spawn: bool = False,
) -> list[LogContent]:
    """Return the content of each log, in the order of `paths`. A log that cannot be read has an `error`.

    `may_spawn` allows processes that import the main module again, for where forking is unsafe.
    """
    contents = {}
    for content in _iter_contents(paths, options, may_spawn=may_spawn):
        contents[content.path] = content
        on_log_read(content.path)
    return [contents[path] for path in paths]


def report_warnings(contents: Sequence[LogContent], options: ReviewOptions, warn: Callable[[str], object]) -> None:
    """Pass each error and warning to `warn`, with its log's path. Raise `LogError` if no log was read."""
    if len(contents) == 1 and contents[0].error:
        raise LogError(contents[0].error)
    for content in contents:
        for message in filter(None, (content.error, *content.warnings)):
            warn(message if str(content.path) in message else f"{content.path}: {message}")
    if contents and all(content.error for content in contents):
        raise LogError(f"none of the {len(contents)} logs can be read")
    for message in iter_drone_name_warnings(options.drones, {*content.system_ids for content in contents}):
        warn(message)


def merge_flights(contents: Iterable[LogContent]) -> list[MergedFlight]:
    """Return the flights by severity, and then in chronological order."""
    groups = group_flights([*content.flights for content in contents])
    flights = [MergedFlight(group, list_concerns(group)) for group in groups]
    return sorted(flights, key=lambda flight: (flight.severity, flight.primary.record.armed_at))


def _iter_contents(paths: Sequence[Path], options: ReviewOptions, *, may_spawn: bool) -> Iterator[LogContent]:
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    process_count = min(len(paths), os.process_cpu_count() or 1)
    if process_count < 2 or not (can_fork or may_spawn):
        yield from (_read_content_or_error(path, options) for path in paths)
        return
    if can_fork:
        import_readers()  # otherwise each process would import them
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    executor = ProcessPoolExecutor(process_count, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        # Starting with the largest logs keeps all cores busy until the end.
        largest_first = sorted(paths, key=get_file_size, reverse=True)
        futures = {executor.submit(_read_content_or_error, path, options): path for path in largest_first}
        for future in as_completed(futures):
            try:
                yield future.result()
            except BrokenExecutor:
                path = futures[future]
                yield LogContent(path, error=f"cannot read {path}: a reading process was killed. Is memory short?")
    except BaseException:
        executor.terminate_workers()
        raise
    executor.shutdown()


def _read_content_or_error(path: Path, options: ReviewOptions) -> LogContent:
    try:
        return read_content(path, options)
    except MavEventsError as error:
        return LogContent(path, error=str(error))
    except Exception as error:  # a defect that one log triggers must not hide the flights of the others
        return LogContent(path, error=f"cannot read {path}: internal error: {type(error).__name__}: {error}")


def get_file_size(path: Path) -> int:
    """Return 0 if the size is unknown. Reading the file then reports the cause."""
    try:
        return path.stat().st_size
    except OSError:
        return 0
