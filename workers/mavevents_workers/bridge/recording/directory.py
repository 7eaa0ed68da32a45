"""Manages the files of `--record`. Every method may block, and may raise `OSError`.

- A recording is a tlog and its metadata files. They share a name stem: a number, and the time of the first record.
- The number orders the recordings, because a companion computer's clock may start in the past.
- Only a recording whose tlog has its original name counts towards the size limit, or is deleted. The metadata files
  of a renamed or moved tlog are kept, and the tlog reader finds them by the time in their name.
- A tlog is locked while it is written, so that a second bridge with the same directory does not delete it.
"""

import contextlib
import fcntl
import io
import itertools
import os
import re
import threading
import time
from collections import defaultdict
from pathlib import Path

from mavevents_workers.bridge.file_locks import is_file_locked

_FILE_NAME_PATTERN = re.compile(
    r"(?P<stem>mavevents-(?P<number>[0-9]{6,})-[0-9]{8}T[0-9]{6}Z)\.(tlog|[0-9]+-[0-9]+\.json\.xz)"
)
_MIN_FILE_COUNT = 8  # in a full directory, so that deleting one recording frees only a small fraction
_SYNC_INTERVAL_S = 2.0


class RecordingDirectory:
    def __init__(self, path: Path, limit_bytes: int) -> None:
        self.path = path
        self.max_file_bytes = limit_bytes // _MIN_FILE_COUNT
        self._limit_bytes = limit_bytes
        self._file: io.FileIO | None = None
        self._stem = ""
        self._reserved_bytes = 0  # may be written before the directory is scanned again
        self._sync_thread = threading.Thread()
        self._synced_at = 0.0

    @property
    def has_open_file(self) -> bool:
        """False also if the open file has been deleted."""
        return self._file is not None and os.fstat(self._file.fileno()).st_nlink > 0

    def open_file(self, unix_time: float) -> None:
        """Start the next recording. `unix_time` is the time of its first record."""
        self.close()
        self.path.mkdir(parents=True, exist_ok=True)
        last_number = max((number for number, _ in self._scan_files()), default=0)
        time_text = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(unix_time))
        for number in itertools.count(last_number + 1):
            self._stem = f"mavevents-{number:06}-{time_text}"
            with contextlib.suppress(FileExistsError):
                self._file = io.FileIO(self._get_tlog_path(self._stem), "x")
                break
        assert self._file
        _set_lock(self._file, fcntl.LOCK_EX)
        self._reserved_bytes = 0

    def append_records(self, records: bytes) -> None:
        """Write all of `records`, or nothing if an error is raised."""
        assert self._file
        self._reserve_space(len(records))
        original_size = self._file.tell()
        remaining = memoryview(records)
        try:
            while remaining:
                remaining = remaining[self._file.write(remaining) :]
        except OSError:
            with contextlib.suppress(OSError):
                self._file.seek(original_size)
                self._file.truncate()
            raise
        if time.monotonic() - self._synced_at >= _SYNC_INTERVAL_S and not self._sync_thread.is_alive():
            self._start_sync(self._file)

    def write_metadata(self, system: int, component: int, compressed: bytes) -> None:
        self._reserve_space(len(compressed))
        path = self.path / f"{self._stem}.{system}-{component}.json.xz"
        try:
            path.write_bytes(compressed)
        except OSError:
            path.unlink(missing_ok=True)
            raise

    def close(self) -> None:
        """Close the current tlog, and delete it if it is empty. Never raises."""
        file = self._file
        self._file = None
        if file is None:
            return
        with contextlib.suppress(OSError), file:
            if file.tell() == 0:
                self._get_tlog_path(self._stem).unlink()
            else:
                _set_lock(file, fcntl.LOCK_UN)  # the sync's duplicate descriptor would otherwise keep the lock
                self._start_sync(file)

    def _get_tlog_path(self, stem: str) -> Path:
        return self.path / f"{stem}.tlog"

    def _start_sync(self, file: io.FileIO) -> None:
        """Sync on a thread: a memory card can take seconds, and the next write must not wait."""
        self._sync_thread = threading.Thread(target=_sync_and_close, args=[os.dup(file.fileno())], daemon=True)
        self._sync_thread.start()
        self._synced_at = time.monotonic()

    def _scan_files(self) -> dict[tuple[int, str], dict[Path, int]]:
        """Return the size of each file that has a recording's name, grouped by number and stem."""
        groups: dict[tuple[int, str], dict[Path, int]] = defaultdict(dict)
        with os.scandir(self.path) as entries:
            for entry in entries:
                match = _FILE_NAME_PATTERN.fullmatch(entry.name)
                if match and entry.is_file(follow_symlinks=False):
                    with contextlib.suppress(FileNotFoundError):
                        size = entry.stat().st_size
                        groups[int(match["number"]), match["stem"]][Path(entry)] = size
        return groups

    def _reserve_space(self, size: int) -> None:
        if size > self._reserved_bytes:
            free_bytes = self._delete_oldest_recordings(size)
            # Reserve only a fraction, because a second bridge may be using the same free space.
            self._reserved_bytes = min(free_bytes, self.max_file_bytes // _MIN_FILE_COUNT)
        self._reserved_bytes -= size

    def _delete_oldest_recordings(self, required_bytes: int) -> int:
        """Delete recordings until `required_bytes` fit within the limit. Returns the free bytes."""
        recordings = {
            stem: sizes for (_, stem), sizes in sorted(self._scan_files().items()) if self._get_tlog_path(stem) in sizes
        }
        free_bytes = self._limit_bytes - sum(sum(sizes.values()) for sizes in recordings.values())
        for stem, sizes in recordings.items():
            if free_bytes >= required_bytes:
                break
            if stem != self._stem and not is_file_locked(self._get_tlog_path(stem)):
                for path in sizes:
                    path.unlink(missing_ok=True)
                free_bytes += sum(sizes.values())
        return free_bytes


def _set_lock(file: io.FileIO, operation: int) -> None:
    with contextlib.suppress(OSError):  # some file systems do not support locks
        fcntl.flock(file, operation | fcntl.LOCK_NB)


def _sync_and_close(descriptor: int) -> None:
    with contextlib.suppress(OSError), io.FileIO(descriptor, "w"):
        os.fsync(descriptor)
