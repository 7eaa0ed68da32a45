"""Expands files and directories to the logs in them.

- A file that is named directly is always a log, and so is a file in a directory that has a log's suffix. If such a
  file cannot be read, that is reported.
- Any other file in a directory is a log only if its content is one. An SD card also has parameters, terrain tiles,
  crash dumps and images.
- Hidden files and directories are skipped. A desktop system adds them to a card, with deleted logs in them.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from mavevents.errors import LogError
from mavevents.logs.opening import has_log_content

_LOG_NAME = re.compile(r".*\.(ulge?|bin|tlog|rlog|tlog\.raw|px4log)(\.(gz|xz|zip|bz2|zst))?", re.IGNORECASE | re.DOTALL)
# The name of a DataFlash text log. Other programs use that suffix too.
_NUMBERED_TEXT_LOG_NAME = re.compile(r"[\d _-]+\.log", re.IGNORECASE)
_NON_LOG_NAMES = ("crash_dump.bin",)
_SYSTEM_DIRECTORIES = ("$RECYCLE.BIN", "System Volume Information")


def find_logs(paths: Iterable[Path], warn: Callable[[str], object]) -> list[Path]:
    """Return each log once, in the order of `paths` and then by name.

    Raises:
        LogError: One of `paths` does not exist, or none contains a log.
    """
    paths = list(paths)
    logs_by_real_path: dict[str, Path] = {}
    for path in paths:
        try:
            path.stat()
        except OSError as error:
            raise LogError(f"cannot read {path}: {error.strerror}") from None
        for log_path in _walk_directory(path, warn) if path.is_dir() else [path]:
            logs_by_real_path.setdefault(os.path.realpath(log_path), log_path)
    if paths and not logs_by_real_path:
        names = ", ".join(map(str, paths))
        raise LogError(f"no log in the directory {names}: expected a ULog, a DataFlash log or a tlog")
    return list(logs_by_real_path.values())


def _walk_directory(root: Path, warn: Callable[[str], object]) -> Iterator[Path]:
    def on_error(error: OSError) -> None:
        warn(f"cannot read {error.filename}: {error.strerror}")

    for directory, directory_names, file_names in root.walk(on_error=on_error):
        directory_names[:] = sorted(filter(_is_visible, directory_names))
        for name in sorted(filter(_is_visible, file_names)):
            path = directory / name
            if path.is_file() and (_has_log_name(name) or has_log_content(path)):
                yield path


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in _SYSTEM_DIRECTORIES


def _has_log_name(name: str) -> bool:
    has_log_suffix = _LOG_NAME.fullmatch(name) or _NUMBERED_TEXT_LOG_NAME.fullmatch(name)
    return bool(has_log_suffix) and name.lower() not in _NON_LOG_NAMES
