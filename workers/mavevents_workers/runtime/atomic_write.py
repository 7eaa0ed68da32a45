"""Replaces a file atomically: after an error or a power cut, it has either its previous or its new content."""

import contextlib
import os
import shutil
from collections.abc import Buffer, Iterable
from pathlib import Path


def write_atomically(path: Path, chunks: Iterable[Buffer]) -> None:
    """Write `chunks` to a temporary file in the directory of `path`, and rename it. An existing file's mode is kept.

    Raises:
        OSError: The file could not be written. `path` is unchanged, and the temporary file is removed.
    """
    temporary_path = path.with_name(f"temp-mavevents-{os.urandom(6).hex()}")
    try:
        with temporary_path.open("xb") as file:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # a new file, or a FAT file system
                shutil.copymode(path, temporary_path)
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        temporary_path.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary_path.unlink()
        raise
