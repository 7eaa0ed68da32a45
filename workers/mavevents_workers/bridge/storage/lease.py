"""Decides whether this bridge stores one vehicle's items, and builds its commits. This module does no I/O.

- Of the bridges that receive a vehicle, the holder of its lease stores. The others stand by, and retain the recent
  events and texts for a takeover.
- Every commit includes a checkpoint, with a stamp that identifies the commit.
- A bridge that claims the lease reads the stored stamp. If that is in its commit history, it stores the later commits
  again. Otherwise, as after a restart or a takeover, it resumes from the checkpoint.
- A backlog is stored in several commits. Until the last of them, `link:` reports that the streams are behind.
"""

import math
from collections.abc import Hashable
from typing import Literal

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import KEY_TTL_MS, Lease, Transaction
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.link import LinkState
from mavevents.models.status import VehicleStatus
from mavevents.vehicles.link_state import get_link_fingerprint
from mavevents.vehicles.vehicle import Output, Vehicle
from mavevents_workers.bridge.paths import VehiclePaths
from mavevents_workers.bridge.storage.commit_history import CommitHistory, SerializedEntry, get_writer_id
from mavevents_workers.bridge.storage.duplicates import DuplicateFilter
from mavevents_workers.bridge.storage.outbox import Item, Outbox, OutboxEntry, get_receive_time, is_numbered, is_text
from mavevents_workers.bridge.storage.stored_checkpoint import StoredCheckpoint, serialize_checkpoint
from mavevents_workers.bridge.storage.vehicle_key import VehicleKeyWriter
from mavevents_workers.runtime.logs import log

type Role = Literal["unknown", "owner", "standby"]

_OFFLINE_TTL_MS = 86_400_000
_RETENTION_S = 30.0  # for how long stored items can be stored again after a failover
_STANDBY_TEXT_RETENTION_S = 10.0  # covers the expiry of a frozen owner's lease, and the detection of a frozen Redis
_BACKLOG_AGE_S = 0.5  # an item that has waited this long makes a backlog
_MAX_PATCH_AGE_S = 2.0  # `link:` is patched only this soon after a write, because it expires after 3 s


class VehicleLease:
    def __init__(self, vehicle: Vehicle, paths: VehiclePaths) -> None:
        self.vehicle = vehicle
        self.outbox = Outbox()
        self.history = CommitHistory()
        self.role: Role = "unknown"
        self.last_claim_role: Role = "unknown"  # the result of the last claim; it outlasts the session
        self.claimed_stamp: str | None = None  # the stamp in Redis at the last successful claim
        self.redis_lease: Lease | None = None
        self.hosted_component: int | None = None  # the component that the bridge sends as, with --emit
        self.acknowledged_serial = 0  # Redis has confirmed every item up to this serial
        self.has_lost_redis = False  # since the last claim, so Redis may lack acknowledged commits
        self._paths = paths
        self._created_at = vehicle.last_received_at
        self._unix_offset = vehicle.unix_offset
        self._sent_serial = 0
        self._extra_transactions: dict[Hashable, Transaction] = {}
        self._is_link_due = True
        self._is_forgotten = False
        self._has_backlog = False
        # The values that were last written under the current claim.
        self._link_fingerprint: Hashable = None
        self._written_checkpoint: bytes | None = None
        self._written_link: bytes | None = None
        self._link_written_at = -math.inf
        self._vehicle_key = VehicleKeyWriter(vehicle)

    @property
    def is_owner(self) -> bool:
        return self.role == "owner"

    @property
    def is_standby(self) -> bool:
        return self.role == "standby"

    @property
    def was_standby(self) -> bool:
        return self.last_claim_role == "standby"

    def forget_vehicle(self) -> None:
        """Store nothing for this vehicle until it is online again. Has no effect while items are queued."""
        self._is_forgotten = not self.outbox
        if self._is_forgotten:
            self.history.clear()

    def is_forgotten(self, now: float) -> bool:
        return self._is_forgotten and not self.vehicle.is_online(now)

    def needs_commit(self, now: float) -> bool:
        """Return True if a commit is due or, for a standby, another attempt to claim the lease."""
        if self._is_link_due or self.is_standby:
            return self._is_link_due
        if self.outbox or self._extra_transactions:
            return True
        return get_link_fingerprint(self.vehicle, now) != self._link_fingerprint

    def add_to_next_commit(self, key: Hashable, transaction: Transaction) -> None:
        """Queue `transaction`, replacing a queued transaction with the same `key`."""
        self._extra_transactions[key] = transaction

    def republish_link_state(self) -> None:
        """Make the next commit publish the link state and the readings, even if they are unchanged."""
        self._link_fingerprint = None
        self._vehicle_key.invalidate_value()

    def build_link_state(self, now: float) -> LinkState:
        return self._paths.build_link_state(self.vehicle, now)

    def set_hosted_component(self, component: int | None, now: float) -> None:
        self.hosted_component = component
        if component is not None:
            self.vehicle.register_local_component(component, now)

    def drop_oldest_item(self) -> None:
        item = self.outbox.drop_oldest()
        if isinstance(item, RawEvent) and not self.is_standby:
            self.vehicle.count_dropped("lost" if item.text is None else "over_limit")

    def on_second(self, now: float) -> None:
        vehicle = self.vehicle
        if vehicle.is_online(now):
            self._is_link_due = True
            self._is_forgotten = False
        if self.role != "unknown":
            for source in vehicle.sources.values():
                source.trim_journal(now - _RETENTION_S)
        if not self.has_lost_redis:
            self.history.trim_before(now - _RETENTION_S)
        clock_step_s = vehicle.unix_offset - self._unix_offset
        self._unix_offset = vehicle.unix_offset
        if self.is_standby:
            self.outbox.map_items(lambda item: _retain_on_standby(item, now + vehicle.unix_offset, clock_step_s))

    def on_session_end(self) -> None:
        self.role = "unknown"
        self.redis_lease = None
        self.has_lost_redis = True
        self._is_link_due = True
        self._link_fingerprint = None
        self._extra_transactions.clear()

    def on_claim_refused(self, now: float) -> None:
        if not self.was_standby:
            log.info("another bridge stores the events of %s; standing by", self.vehicle.drone_id)
        self.role = self.last_claim_role = "standby"
        self._is_link_due = False
        self.history.clear()
        self._extra_transactions.clear()
        if not self.vehicle.is_online(now):
            self.outbox.take_entries()

    def find_oldest_shared_text(self, checkpoint: StoredCheckpoint | None) -> RawEvent | None:
        """Return the oldest queued text, if the writer of `checkpoint` may have stored it too."""
        if self.was_standby or self._get_foreign_write_time(checkpoint, default=math.inf) >= self._created_at:
            return next((item for _, item in self.outbox.peek_entries() if is_text(item)), None)
        return None

    def on_claimed(
        self,
        redis_lease: Lease,
        checkpoint: StoredCheckpoint | None,
        now: float,
        duplicates: DuplicateFilter | None = None,
    ) -> list[Output]:
        """Become the owner, and return the vehicle's outputs from resuming.

        `duplicates` is needed if `find_oldest_shared_text` returned a text.
        """
        was_standby = self.was_standby
        stamp = checkpoint.stamp if checkpoint else None
        can_continue = self.history.has_commits_after(stamp) and not was_standby
        superseded_until = self._get_foreign_write_time(checkpoint, default=-math.inf)
        self.role = self.last_claim_role = "owner"
        self.redis_lease = redis_lease
        self.claimed_stamp = stamp
        self.has_lost_redis = False
        self._link_fingerprint = None
        self._written_checkpoint = None
        self._written_link = None
        self._vehicle_key.invalidate_value()
        if missing_items := self.history.rewind_to(stamp):
            self.outbox.prepend_items(missing_items)
        if duplicates:
            self.outbox.map_items(lambda item: None if is_text(item) and duplicates.remove_match(item) else item)
        outputs: list[Output] = []
        if checkpoint and not can_continue:
            outputs = self._resume_from(checkpoint, math.inf if was_standby else superseded_until, now)
        elif was_standby:  # Redis was emptied after the other bridge had stored the events
            self.outbox.map_items(lambda item: item if is_text(item) else None)
        return outputs + self.vehicle.emit_status(now)

    def write_commit(self, transaction: Transaction, now: float, limit: int | None = None) -> bool:
        """Add up to `limit` items and the changed keys to `transaction`. Returns True to release the lease."""
        entries = self.outbox.take_entries(limit)
        self._sent_serial = self.outbox.taken_serial
        fingerprint = get_link_fingerprint(self.vehicle, now)
        has_backlog = self._is_behind(now)
        has_link_changed = fingerprint != self._link_fingerprint or has_backlog != self._has_backlog
        self._link_fingerprint = fingerprint
        self._has_backlog = has_backlog
        is_online = self.vehicle.is_online(now)
        # Only a commit without items uses patches, because a rejected patch would cost the items a round trip.
        if entries or has_link_changed or self._is_link_due:
            self._write_entries(transaction, entries, now)
        if has_link_changed or self._is_link_due or not is_online:
            self._write_link(transaction, now, has_changed=has_link_changed, may_patch=not entries)
        for extra_transaction in self._extra_transactions.values():
            transaction.extend(extra_transaction)
        self._extra_transactions.clear()
        self._is_link_due = False
        self._is_forgotten = False
        return not is_online and not self.outbox

    def on_committed(self, *, is_released: bool) -> None:
        self.history.on_acknowledged()
        self.acknowledged_serial = self._sent_serial
        if is_released:
            self.role = "unknown"
            self.redis_lease = None

    def _get_foreign_write_time(self, checkpoint: StoredCheckpoint | None, default: float) -> float:
        """Return the monotonic time at which another bridge wrote `checkpoint`; `default` if that is unknown.

        Returns -inf if no other bridge has committed since this bridge's commits.
        """
        if checkpoint is None or self.history.has_commits_after(checkpoint.stamp):
            return -math.inf
        if get_writer_id(checkpoint.stamp) == self.history.writer_id:
            return -math.inf
        clock_offset = checkpoint.get_clock_offset()
        if clock_offset is None or checkpoint.written_at is None:
            return default
        return checkpoint.written_at - clock_offset

    def _resume_from(self, checkpoint: StoredCheckpoint, superseded_until: float, now: float) -> list[Output]:
        """Resume the vehicle. Queued statuses up to the monotonic time `superseded_until` are dropped."""
        components = {
            component_id: component.to_checkpoint()
            for component_id, component in checkpoint.get_components_after_losses().items()
            if component_id != self.hosted_component
        }
        notices = checkpoint.build_loss_notices(self.vehicle.drone_id, now + self.vehicle.unix_offset)
        outputs = self.vehicle.resume_from_checkpoints(components, checkpoint.get_clock_offset(), now)

        def update_item(item: Item) -> Item | None:
            source = self.vehicle.sources.get(item.component_id)
            if item.component_id not in components or source is None:
                return item
            if is_numbered(item):  # `outputs` has it again, if Redis lacks it
                return None
            if not isinstance(item, VehicleStatus):
                return item.model_copy(update={"boot_id": source.boot_id})
            if item.steady <= superseded_until:
                return None
            # The status will be stored before the regenerated events, so it must not claim to be in sync.
            fields = {"boot_id": source.boot_id, "rebooted": source.rebooted, "sync": "catching_up"}
            return item.model_copy(update=fields)

        self.outbox.map_items(update_item)
        return [*notices, *outputs]

    def _is_behind(self, now: float) -> bool:
        oldest_item = self.outbox.oldest_item
        if oldest_item is None:
            return False
        # A negative age means that the wall clock was set back, so the true age is unknown.
        age_s = now + self.vehicle.unix_offset - get_receive_time(oldest_item)
        return self._has_backlog or abs(age_s) > _BACKLOG_AGE_S

    def _write_entries(self, transaction: Transaction, entries: list[OutboxEntry], now: float) -> None:
        serialized: list[SerializedEntry] = [
            (serial, type(item), write_item(transaction, item)) for serial, item in entries
        ]
        stamp = self.history.record_commit(serialized, now)
        checkpoint = serialize_checkpoint(self.vehicle, stamp, self._sent_serial, self.outbox.get_pending_counts(), now)
        previous = None if entries else self._written_checkpoint
        transaction.set_key(routes.CHECKPOINT, [self.vehicle.system], checkpoint, None, previous)
        self._written_checkpoint = checkpoint

    def _write_link(self, transaction: Transaction, now: float, *, has_changed: bool, may_patch: bool) -> None:
        link = self.build_link_state(now)
        if self._has_backlog:
            link = link.model_copy(update={"backlog": len(self.outbox)})
        if now - self._link_written_at >= _MAX_PATCH_AGE_S:
            self._written_link = None
            self._vehicle_key.invalidate_value()  # the health worker may have marked it as stale
        self._vehicle_key.write_key(transaction, now, is_due=self._is_link_due, may_patch=may_patch)
        previous = self._written_link if may_patch else None
        self._written_link = write_link_state(transaction, link, has_changed=has_changed, previous=previous)
        self._link_written_at = now


def get_lease_name(system: int) -> str:
    return f"vehicle-{system}"


def write_item(transaction: Transaction, item: Item) -> bytes:
    """Append `item` to its stream, and return its JSON."""
    if isinstance(item, RawEvent):
        return transaction.append_event(routes.RAW_STREAM, routes.RAW, item.drone_id, item)
    if isinstance(item, LossNotice):
        return transaction.append_event(routes.LOST_STREAM, routes.LOST, item.drone_id, item)
    return transaction.append_status(routes.RAW_STREAM, item)


def write_link_state(
    transaction: Transaction, link: LinkState, *, has_changed: bool, previous: bytes | None = None
) -> bytes:
    """Set the `link:` key, as a patch if `previous` is its current value. Returns the JSON."""
    data = link.to_json()
    transaction.set_key(routes.LINK, [link.drone_id], data, KEY_TTL_MS if link.online else _OFFLINE_TTL_MS, previous)
    if has_changed:
        transaction.add_command("SADD", routes.DRONES, (), link.drone_id)
        transaction.publish(routes.LINK_CHANGED, [link.drone_id], data)
    return data


def _retain_on_standby(item: Item, unix_time: float, clock_step_s: float) -> Item | None:
    """Return `item` if a standby still needs it, with its times corrected for a step of the wall clock."""
    if not is_numbered(item) and not is_text(item):
        return None
    if clock_step_s:
        times = {"timestamp": item.timestamp + clock_step_s}
        if isinstance(item, RawEvent):
            times["received_at"] = item.received_at + clock_step_s
        item = item.model_copy(update=times)
    retention_s = _RETENTION_S if is_numbered(item) else _STANDBY_TEXT_RETENTION_S
    return item if item.timestamp > unix_time - retention_s else None
