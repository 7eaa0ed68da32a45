"""Finds the metadata files that `--record` saves next to a tlog.

- The sidecar of STEM.tlog is STEM.SYSTEM-COMPONENT.json.xz.
- The recorder's STEM contains the time of the tlog's first record. So the sidecar of a tlog that was renamed, or moved
  into a subdirectory, is found by that time.
- Two recordings may start in the same second. A sidecar is not used if its own tlog is a different log, or if another
  candidate has different content.
"""

import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from mavevents.definitions.document import read_document
from mavevents.errors import DefinitionsError
from mavevents.files import read_bytes
from mavevents.logs.tlog.timestamps import read_timestamp

_LOG_SUFFIXES = re.compile(r"(\.tlog)?(\.gz|\.xz|\.zip)?$")

type Sender = tuple[int, int]  # system id and component id


def read_sidecars(
    log_path: Path, start_time_us: int | None, senders: Iterable[Sender], warn: Callable[[str], object]
) -> dict[Sender, bytes]:
    """Return the metadata file of each sender that has a valid one. `start_time_us` is None for a raw capture."""
    stem = _LOG_SUFFIXES.sub("", log_path.name, count=1)
    paths_by_time = [] if start_time_us is None else _find_by_start_time(log_path, start_time_us)
    contents = {}
    for sender in senders:
        suffix = f".{sender[0]}-{sender[1]}.json.xz"
        named_path = log_path.with_name(stem + suffix)
        paths = [named_path] if named_path.is_file() else [path for path in paths_by_time if path.name.endswith(suffix)]
        if not paths:
            continue
        try:
            contents[sender] = _read_unique_content(paths)
        except DefinitionsError as error:
            warn(f"the metadata file next to the log is not used: {error}")
    return contents


def _find_by_start_time(log_path: Path, start_time_us: int) -> list[Path]:
    start_time = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(start_time_us / 1e6))
    directory = log_path.resolve().parent
    for candidate_directory in (directory, directory.parent):
        candidates = sorted(candidate_directory.glob(f"mavevents-*-{start_time}.*.json.xz"))
        if paths := [path for path in candidates if not _belongs_to_other_log(path, start_time_us)]:
            return paths
    return []


def _belongs_to_other_log(sidecar_path: Path, start_time_us: int) -> bool:
    stem = sidecar_path.name.partition(".")[0]
    try:
        with sidecar_path.with_name(f"{stem}.tlog").open("rb") as file:
            return read_timestamp(file, 0) != start_time_us
    except OSError:
        return False


def _read_unique_content(paths: list[Path]) -> bytes:
    contents = {read_bytes(path, str(path)) for path in paths}
    if len(contents) > 1:
        names = " and ".join(path.name for path in paths)
        raise DefinitionsError(f"{names} differ, and have the log's start time. Pass the right one with --metadata.")
    content = contents.pop()
    read_document(content, str(paths[0]))
    return content
