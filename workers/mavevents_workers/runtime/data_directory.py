"""The directory for the embedded Redis and the bridge's spool.

Both store vehicle positions, so the directory has mode 0700. The exception is an existing `--data-dir` that is shared
with other programs, such as /tmp or a project directory: its mode is not changed, and only our entries are private.
"""

import contextlib
import os
import stat
from pathlib import Path

from mavevents.errors import ConfigurationError
from mavevents_workers.runtime.settings import Settings

PRIVATE_MODE = 0o700
_ENTRY_PREFIXES = ("appendonly", "damaged-", "dump.rdb", "redis.log", "spool", "temp-")


def create_data_directory(settings: Settings) -> Path:
    """Create the data directory if it does not exist, restrict its mode, and return its absolute path."""
    directory = settings.get_data_directory()
    try:
        directory.mkdir(PRIVATE_MODE, parents=True, exist_ok=True)
        # The mode of a directory that another user owns, such as a mounted volume, cannot be changed.
        with contextlib.suppress(PermissionError):
            if settings.data_dir is None or not _is_shared(directory):
                directory.chmod(PRIVATE_MODE)
    except OSError as error:
        raise ConfigurationError(
            f"cannot create the data directory {directory}: {error.strerror}. Choose another with --data-dir."
        ) from None
    return directory.resolve()


def _is_shared(directory: Path) -> bool:
    if directory.stat().st_mode & stat.S_ISVTX:
        return True
    return any(not name.startswith(_ENTRY_PREFIXES) for name in os.listdir(directory))
