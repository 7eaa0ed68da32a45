"""A backlog is one vehicle's spooled items, with the state that another bridge needs to store them.

`BacklogHeader` is the stored schema. The items have the same JSON as in the Redis streams.
"""

from typing import Literal, NamedTuple

from mavevents.models.link import LinkState
from mavevents_workers.bridge.storage.commit_history import get_writer_id
from mavevents_workers.bridge.storage.outbox import OutboxEntry
from mavevents_workers.bridge.storage.stored_checkpoint import StoredCheckpoint, StrictSchema


class BootClockReading(StrictSchema):
    """A reading of a component's boot clock, by which two bridges' ids for one boot are matched."""

    time_boot_ms: int
    received_at: float  # on the uptime clock of `machine_boot`
    machine_boot: str | None


class BacklogHeader(StrictSchema):
    version: Literal[1]
    role: Literal["unknown", "owner", "standby"]  # the result of the writer's last claim; "unknown" if it made none
    base_stamp: str | None  # the items continue from the checkpoint with this stamp
    checkpoint: StoredCheckpoint  # the state after the last item
    unix_offset: float  # the items' Unix times minus the checkpoint's uptime
    boot_clocks: dict[str, BootClockReading]  # the first reading of each boot, by boot id
    link: LinkState

    @property
    def writer_id(self) -> str:
        return get_writer_id(self.checkpoint.stamp)


class Backlog(NamedTuple):
    id: str
    header: BacklogHeader
    entries: list[OutboxEntry]  # in ascending order of serial

    def get_unstored_entries(self, stored: StoredCheckpoint | None) -> list[OutboxEntry] | None:
        """Return the entries that follow the checkpoint in Redis, or None if they do not continue from it."""
        if stored is None:
            return self.entries
        if get_writer_id(stored.stamp) == self.header.writer_id:
            return [(serial, item) for serial, item in self.entries if serial > stored.serial]
        is_continuation = self.header.role == "owner" and stored.stamp == self.header.base_stamp
        return self.entries if is_continuation else None
