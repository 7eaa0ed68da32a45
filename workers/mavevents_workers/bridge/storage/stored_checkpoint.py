"""The schema of `mavevents:checkpoint:<system>`, from which the next bridge resumes a vehicle, and its migration.

- The schema is independent of the classes that compute it. An unknown or missing field is an error.
- Times are on the machine's uptime clock, which cannot be set, and which all processes and containers share. On
  another machine, or after a reboot, `machine_boot` differs and their age is unknown.
- A checkpoint records what the bridge has received. While a backlog drains, that is more than it has stored. `pending`
  counts the difference, which a bridge that resumes without those items publishes as lost.

Version 1 has no `version` field, and its times are on Redis's clock.
"""

import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ConfigDict, ValidationError

from mavevents.bus.storage.session import format_validation_error
from mavevents.models.events import LossNotice
from mavevents.vehicles.checkpoint import Checkpoint
from mavevents.vehicles.vehicle import Vehicle
from mavevents_workers.bridge.storage.outbox import PendingCounts
from mavevents_workers.runtime.logs import log


class StrictSchema(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class StoredComponent(StrictSchema):
    """The receiver state of one component."""

    boot_id: str
    began_at: float
    synced_at: float | None
    origin: int | None  # the sequence number of a boot's first event
    rebooted: bool
    position: int | None  # the last sequence number that was delivered or counted as lost
    ahead: int
    next_index: int
    lost_after: int
    last_sequence: int | None
    newest: tuple[int, int, int] | None  # the sequence number, id and boot time of the highest event
    announced: tuple[int, int] | None  # a sequence number that left no gap, and a boot time before the next event
    clock: tuple[int, float] | None  # a boot time in milliseconds, and when it was received
    has_telemetry: bool

    def shift_times(self, offset_s: float) -> StoredComponent:
        times = {
            "began_at": self.began_at + offset_s,
            "synced_at": None if self.synced_at is None else self.synced_at + offset_s,
            "clock": None if self.clock is None else (self.clock[0], self.clock[1] + offset_s),
        }
        return self.model_copy(update=times)

    def to_checkpoint(self) -> Checkpoint:
        return Checkpoint(
            boot_id=self.boot_id,
            started_at=self.began_at,
            synced_at=self.synced_at,
            first_sequence=self.origin,
            rebooted=self.rebooted,
            position=self.position,
            pending_count=self.ahead,
            next_index=self.next_index,
            lost_after=self.lost_after,
            last_sequence=self.last_sequence,
            newest=self.newest,
            announced=self.announced,
            clock=self.clock,
            has_telemetry=self.has_telemetry,
        )


class StoredPendingCounts(StrictSchema):
    """The events and texts of one boot that were received but not stored."""

    component_id: int
    first_sequence: int
    event_count: int
    index_count: int  # how far the events advance the boot's `index`
    text_count: int


class StoredCheckpoint(StrictSchema):
    version: Literal[2]
    stamp: str  # identifies the commit
    serial: int  # every item of the writer's outbox up to this serial is stored
    machine_boot: str | None
    written_at: float | None  # None if migrated from version 1
    components: dict[int, StoredComponent]
    pending: dict[str, StoredPendingCounts]  # by boot id

    def get_clock_offset(self) -> float | None:
        """Return the checkpoint's times minus `time.monotonic()`, or None if it is from another uptime clock."""
        return get_uptime_offset() if is_same_clock(self.machine_boot, get_machine_boot()) else None

    def build_loss_notices(self, drone_id: str, timestamp: float) -> list[LossNotice]:
        """Return the notices that report the pending events and texts as lost."""
        notices = []
        for boot_id, counts in self.pending.items():
            notice = LossNotice(
                drone_id=drone_id,
                component_id=counts.component_id,
                boot_id=boot_id,
                first_sequence=counts.first_sequence,
                count=counts.event_count,
                reason="overflow",
                timestamp=timestamp,
            )
            if counts.event_count:
                notices.append(notice)
            if counts.text_count:
                text_fields = {"kind": "texts", "first_sequence": 0, "count": counts.text_count}
                notices.append(notice.model_copy(update=text_fields))
        return notices

    def get_components_after_losses(self) -> dict[int, StoredComponent]:
        """Return the components, adjusted so that each next event has the pending events in its `lost_before`."""
        components = dict(self.components)
        for component_id, component in self.components.items():
            if counts := self.pending.get(component.boot_id):
                indexes = {
                    "next_index": component.next_index - counts.index_count,
                    "lost_after": component.lost_after + counts.index_count,
                }
                components[component_id] = component.model_copy(update=indexes)
        return components

    def copy_for_commit(self, stamp: str, serial: int, pending: Mapping[str, PendingCounts]) -> StoredCheckpoint:
        stored_pending = {boot_id: StoredPendingCounts(**_dump_pending(counts)) for boot_id, counts in pending.items()}
        return self.model_copy(update={"stamp": stamp, "serial": serial, "pending": stored_pending})


class _PendingCountsV1(StrictSchema):
    component_id: int
    first_sequence: int
    count: int
    indexes: int


class _CheckpointV1(StrictSchema):
    """The defaults are for fields that not every release wrote."""

    stamp: str
    components: dict[int, StoredComponent]
    machine_boot: str | None = None
    shift: float | None = None  # its times minus the uptime
    unstored: dict[str, _PendingCountsV1] = {}

    def migrate_to_v2(self) -> StoredCheckpoint:
        pending = {
            boot_id: StoredPendingCounts(
                component_id=counts.component_id,
                first_sequence=counts.first_sequence,
                event_count=counts.count,
                index_count=counts.indexes,
                text_count=0,
            )
            for boot_id, counts in self.unstored.items()
        }
        return StoredCheckpoint(
            version=2,
            stamp=self.stamp,
            serial=0,
            machine_boot=None if self.shift is None else self.machine_boot,
            written_at=None,
            components={key: value.shift_times(-(self.shift or 0)) for key, value in self.components.items()},
            pending=pending,
        )


def serialize_checkpoint(
    vehicle: Vehicle, stamp: str, serial: int, pending: Mapping[str, PendingCounts], now: float
) -> bytes:
    """Return the JSON of a `StoredCheckpoint`. It runs for every commit, so it builds no model."""
    uptime_offset = get_uptime_offset()
    checkpoints = vehicle.create_checkpoints(uptime_offset)
    return orjson.dumps(
        {
            "version": 2,
            "stamp": stamp,
            "serial": serial,
            "machine_boot": get_machine_boot(),
            "written_at": round(now + uptime_offset, 3),
            "components": {str(component): _dump_component(value) for component, value in checkpoints.items()},
            "pending": {boot_id: _dump_pending(counts) for boot_id, counts in pending.items()},
        }
    )


def parse_checkpoint(data: bytes) -> StoredCheckpoint:
    """Parse a checkpoint of any version. Raises `ValueError` if it does not match its version's schema."""
    fields = orjson.loads(data)
    if isinstance(fields, dict) and "version" not in fields:
        return _CheckpointV1.model_validate(fields).migrate_to_v2()
    return StoredCheckpoint.model_validate(fields)


def load_checkpoint(data: bytes | None, drone_id: str) -> StoredCheckpoint | None:
    """Parse the value of the checkpoint key. An invalid value is logged, and treated as missing."""
    if data is None:
        return None
    try:
        return parse_checkpoint(data)
    except ValueError as error:
        cause = format_validation_error(error) if isinstance(error, ValidationError) else "invalid JSON"
        log.error("skipped the malformed checkpoint of %s, so it gets a new boot_id: %s", drone_id, cause)
        return None


@cache
def get_machine_boot() -> str | None:
    """Return an id that is equal for all processes with the same uptime clock, or None if the system has none."""
    try:
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        offsets_path = Path("/proc/self/timens_offsets")  # a container may have a time namespace
        offsets = offsets_path.read_text().split() if offsets_path.exists() else []
    except OSError:
        return None
    return " ".join([boot_id, *offsets])


def is_same_clock(machine_boot: str | None, other_machine_boot: str | None) -> bool:
    return machine_boot is not None and machine_boot == other_machine_boot


def get_uptime_offset() -> float:
    """Return the uptime minus `time.monotonic()`, which stops while the machine is suspended.

    It is rounded, so that an unchanged time has the same digits in each commit, and stays out of the patch.
    """
    uptime = time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
    return round(uptime - time.monotonic(), 1) + 0.0  # adding 0.0 turns -0.0 into 0.0


def _dump_component(checkpoint: Checkpoint) -> dict[str, Any]:
    return {
        "boot_id": checkpoint.boot_id,
        "began_at": checkpoint.started_at,
        "synced_at": checkpoint.synced_at,
        "origin": checkpoint.first_sequence,
        "rebooted": checkpoint.rebooted,
        "position": checkpoint.position,
        "ahead": checkpoint.pending_count,
        "next_index": checkpoint.next_index,
        "lost_after": checkpoint.lost_after,
        "last_sequence": checkpoint.last_sequence,
        "newest": checkpoint.newest,
        "announced": checkpoint.announced,
        "clock": checkpoint.clock,
        "has_telemetry": checkpoint.has_telemetry,
    }


def _dump_pending(counts: PendingCounts) -> dict[str, int]:
    return {
        "component_id": counts.component_id,
        "first_sequence": counts.first_sequence,
        "event_count": counts.event_count,
        "index_count": counts.index_count,
        "text_count": counts.text_count,
    }
