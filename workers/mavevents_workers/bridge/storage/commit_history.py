"""One vehicle's recent commits, which are stored again if Redis loses them.

Each commit has a stamp, `<writer id>-<number>`, which is written to the checkpoint. The stamp in Redis therefore
identifies the last commit that Redis has.
"""

import secrets
from collections import deque
from typing import NamedTuple

from mavevents_workers.bridge.storage.outbox import Item

_MAX_ITEMS = 2048

# The serial, the model and the JSON, which takes less than half the memory of a model instance.
type SerializedEntry = tuple[int, type[Item], bytes]


class _Commit(NamedTuple):
    previous_stamp: str | None
    sent_at: float
    entries: list[SerializedEntry]


class CommitHistory:
    def __init__(self) -> None:
        self.writer_id = secrets.token_hex(4)
        self.item_count = 0
        self._commit_count = 0
        self._last_stamp: str | None = None
        self._commits: deque[_Commit] = deque()
        self._is_acknowledged = True  # Redis has replied to the last commit

    def record_commit(self, entries: list[SerializedEntry], now: float) -> str:
        """Record a commit that is about to be sent, and return its stamp."""
        self._commits.append(_Commit(self._last_stamp, now, entries))
        self._commit_count += 1
        self.item_count += len(entries)
        self._is_acknowledged = False
        self._last_stamp = f"{self.writer_id}-{self._commit_count}"
        return self._last_stamp

    def on_acknowledged(self) -> None:
        self._is_acknowledged = True
        while self.item_count > _MAX_ITEMS:
            self.item_count -= len(self._commits.popleft().entries)

    def trim_before(self, oldest_time: float) -> None:
        while self._is_acknowledged and self._commits and self._commits[0].sent_at < oldest_time:
            self.item_count -= len(self._commits.popleft().entries)

    def list_entries(self) -> list[SerializedEntry]:
        return [*commit.entries for commit in self._commits]

    def has_commits_after(self, stamp: str | None) -> bool:
        """Return True if the history contains every commit after `stamp`."""
        return stamp == self._last_stamp or any(commit.previous_stamp == stamp for commit in self._commits)

    def rewind_to(self, stamp: str | None) -> list[Item]:
        """Continue from `stamp`, which Redis holds. Returns the items of the history that Redis lacks."""
        missing: list[_Commit] = []
        if self.has_commits_after(stamp):
            while self._last_stamp != stamp:
                missing.insert(0, self._commits.pop())
                self._last_stamp = missing[0].previous_stamp
        else:
            if stamp is not None and get_writer_id(stamp) == self.writer_id:  # Redis lost more than the history holds
                missing = list(self._commits)
            elif not self._is_acknowledged:  # Redis was emptied, or another bridge has committed since
                missing = [self._commits[-1]]
            self._commits.clear()
        self._last_stamp = stamp
        self._is_acknowledged = True
        self.item_count = sum(len(commit.entries) for commit in self._commits)
        return [model.model_validate_json(data) for commit in missing for _, model, data in commit.entries]

    def clear(self) -> None:
        self._commits.clear()
        self.item_count = 0
        self._is_acknowledged = True


def get_writer_id(stamp: str) -> str:
    return stamp.partition("-")[0]
