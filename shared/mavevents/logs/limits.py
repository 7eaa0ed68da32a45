"""Limits on what a reader retains of one log, so that no file can exhaust the memory or the temporary directory.

A reader counts each record before it retains it. Records that it skips, which are most of a log, are not counted.
"""

from pathlib import Path
from typing import NamedTuple

from mavevents.errors import LogError


class RecordLimit(NamedTuple):
    description: str  # a plural noun phrase for the error message
    max_count: int
    max_bytes: int = 0  # 0 for records that are counted without a size


# A real flight has a few thousand.
ONBOARD_MESSAGES = RecordLimit("texts, events and other messages", 500_000, 64 << 20)
# A vehicle logs about 100,000 an hour that we retain.
ONBOARD_SAMPLES = RecordLimit("position and status samples", 3_000_000, 512 << 20)
# These go to a temporary file, and one tlog may hold a whole fleet.
TLOG_ITEMS = RecordLimit("events, texts and status changes", 10_000_000)
TLOG_BOOTS = RecordLimit("boots", 100_000)


class RecordCounter:
    """Counts records of the log at `path` against `limit`."""

    def __init__(self, path: Path, limit: RecordLimit) -> None:
        self._path = path
        self._limit = limit
        self._remaining_count = limit.max_count
        self._remaining_bytes = limit.max_bytes

    def add(self, size: int = 0, count: int = 1) -> None:
        """Count `count` records of `size` bytes in total. Raise `LogError` if that exceeds the limit."""
        self._remaining_count -= count
        self._remaining_bytes -= size
        if self._remaining_count < 0:
            raise self._build_error(f"{self._limit.max_count:,}")
        if self._remaining_bytes < 0:
            raise self._build_error(f"{self._limit.max_bytes >> 20} MiB of")

    def _build_error(self, amount: str) -> LogError:
        return LogError(
            f"{self._path} has more than the limit of {amount} {self._limit.description}. "
            "It is probably corrupt; if not, split it into shorter logs."
        )
