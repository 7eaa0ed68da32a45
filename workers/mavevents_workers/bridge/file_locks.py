"""Tests the `flock` locks with which a running bridge marks its recording and its spooled backlogs."""

import fcntl
from pathlib import Path


def is_file_locked(path: Path) -> bool:
    """Return True if `path` has an exclusive lock, and False if it has none or cannot be opened."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
