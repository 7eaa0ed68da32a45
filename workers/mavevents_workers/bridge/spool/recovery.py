"""Stores the backlogs that ended bridges left in the spool, whether or not their vehicles are received again.

- A backlog is stored under its vehicle's lease, before this bridge claims the vehicle. The bridge then resumes from
  the backlog's checkpoint, as after any restart.
- Each commit's checkpoint has the serial of its last item, so a recovery that is interrupted continues after it.
- A backlog that needs a rebase is rewritten on disk before its first commit, so it is rebased only once.
- If a running bridge already stores the vehicle, only the texts that the stream lacks are added, under another lease.
"""

import asyncio
import time
from collections.abc import Callable, Mapping

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Lease
from mavevents.errors import RedisUnavailable
from mavevents_workers.bridge.spool.backlog import Backlog, BacklogHeader
from mavevents_workers.bridge.spool.database import SpoolError
from mavevents_workers.bridge.spool.writer import SpoolWriter
from mavevents_workers.bridge.storage.commit_history import get_writer_id
from mavevents_workers.bridge.storage.committer import STANDBY_CLAIM_DELAY_S, create_batch_size
from mavevents_workers.bridge.storage.duplicates import load_duplicate_filter
from mavevents_workers.bridge.storage.lease import VehicleLease, get_lease_name, write_item, write_link_state
from mavevents_workers.bridge.storage.outbox import Item, Outbox, OutboxEntry, get_receive_time
from mavevents_workers.bridge.storage.stored_checkpoint import StoredCheckpoint, load_checkpoint
from mavevents_workers.bridge.tracked_vehicle import TrackedVehicle
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.worker import WorkerContext
lazy from mavevents_workers.bridge.spool.rebase import build_continuation, rebase_backlog

_SCAN_INTERVAL_S = 5.0
_RETRY_DELAY_S = 0.5
# For how long another holder of the lease gets to commit, before its checkpoint is trusted to be complete.
_OWNER_COMMIT_DELAY_S = 2.0


class SpoolRecovery:
    """Recovers during one session, and implements `ClaimHooks`.

    `request_commit` is called for a vehicle when its backlogs no longer delay its claim.
    """

    def __init__(
        self,
        context: WorkerContext,
        writer: SpoolWriter,
        vehicles: Mapping[int, TrackedVehicle],
        request_commit: Callable[[VehicleLease], None],
    ) -> None:
        self._context = context
        self._writer = writer
        self._database = writer.database
        self._vehicles = vehicles
        self._request_commit = request_commit
        self._scan_lock = asyncio.Lock()
        self._active_systems: set[int] = set()  # those with a recovery task
        self._blocked_systems: set[int] = set()  # those that this bridge must not claim yet

    async def run(self) -> None:
        while True:
            await self._start_recoveries()
            await asyncio.sleep(_SCAN_INTERVAL_S)

    async def filter_claimable(self, leases: list[VehicleLease]) -> list[VehicleLease]:
        await self._start_recoveries()
        return [lease for lease in leases if lease.vehicle.system not in self._blocked_systems]

    async def on_claims_finished(self) -> None:
        await self._writer.flush()

    async def _start_recoveries(self) -> None:
        async with self._scan_lock:
            if not self._database.may_have_orphans():
                return
            try:
                orphans = await self._writer.run_job(self._database.list_orphans)
            except SpoolError as error:
                self._writer.log_failure(error)
                return
            for system in {header.link.system_id for header in orphans.values()} - self._active_systems:
                headers = {key: header for key, header in orphans.items() if header.link.system_id == system}
                self._active_systems.add(system)
                self._blocked_systems.add(system)
                self._context.spawn_task(self._recover_vehicle(system, headers))

    async def _recover_vehicle(self, system: int, headers: dict[str, BacklogHeader]) -> None:
        try:
            # An owner's backlog continues the stored checkpoint, so it goes first. The others stay in order of age.
            for backlog_id in sorted(headers, key=lambda key: headers[key].role != "owner"):
                await self._recover_backlog(backlog_id, headers[backlog_id])
                await self._writer.run_job(self._database.delete_backlog, backlog_id)
        except RedisUnavailable:
            raise
        except SpoolError as error:
            self._writer.log_failure(error)
        except Exception:
            log.exception("skipped the spooled backlog of system %d", system)
        else:
            self._active_systems.remove(system)  # after a failure, only the next session retries
        self._unblock_vehicle(system)

    def _unblock_vehicle(self, system: int) -> None:
        self._blocked_systems.discard(system)
        if tracked := self._vehicles.get(system):
            self._request_commit(tracked.lease)

    async def _recover_backlog(self, backlog_id: str, header: BacklogHeader) -> None:
        system = header.link.system_id
        if header.role == "standby":
            await asyncio.sleep(STANDBY_CLAIM_DELAY_S)
        started_at = time.monotonic()
        while True:
            stored = await self._read_checkpoint(header)
            can_claim = system in self._blocked_systems and not self._is_stored_by_this_bridge(system, stored)
            if can_claim and await self._try_recovery(get_lease_name(system), backlog_id, header, is_superseded=False):
                return
            # While the checkpoint is this backlog's, the lease holder is recovering it, or has not committed yet.
            has_other_writer = stored is not None and get_writer_id(stored.stamp) != header.writer_id
            has_waited = time.monotonic() - started_at >= _OWNER_COMMIT_DELAY_S
            if not can_claim or (has_other_writer and has_waited):
                self._unblock_vehicle(system)
            is_owner_idle = has_waited and not (stored and stored.pending) and system not in self._blocked_systems
            if is_owner_idle and await self._try_recovery(f"spool-{system}", backlog_id, header, is_superseded=True):
                return
            await asyncio.sleep(_RETRY_DELAY_S)

    def _is_stored_by_this_bridge(self, system: int, stored: StoredCheckpoint | None) -> bool:
        tracked = self._vehicles.get(system)
        if tracked is None:
            return False
        is_last_writer = stored is not None and get_writer_id(stored.stamp) == tracked.lease.history.writer_id
        return tracked.lease.is_owner or is_last_writer

    async def _read_checkpoint(self, header: BacklogHeader) -> StoredCheckpoint | None:
        session = self._context.session
        # MGET returns nil for a key of another type, where GET would fail.
        (data,) = await session.connection.execute("MGET", session.build_key(routes.CHECKPOINT, header.link.system_id))
        return load_checkpoint(data, header.link.drone_id)

    async def _try_recovery(
        self, lease_name: str, backlog_id: str, header: BacklogHeader, *, is_superseded: bool
    ) -> bool:
        """Claim the lease, store the backlog and release the lease. Returns False if the lease is held."""
        session = self._context.session
        lease = self._context.create_lease(lease_name)
        checkpoint_key = session.build_key(routes.CHECKPOINT, header.link.system_id)
        reply = await session.connection.execute(*lease.build_claim_command(checkpoint_key))
        if reply is None:
            return False
        redis_time, data = Lease.parse_claim_reply(reply)
        stored = load_checkpoint(data, header.link.drone_id)
        # It is read under the lease, because another bridge may have rebased or deleted it.
        if backlog := await self._writer.run_job(self._database.read_backlog, backlog_id):
            await self._store_backlog(lease, backlog, stored, redis_time, is_superseded=is_superseded)
        await lease.commit(self._context.create_transaction(), release=True)
        return True

    async def _store_backlog(
        self, lease: Lease, backlog: Backlog, stored: StoredCheckpoint | None, redis_time: float, *, is_superseded: bool
    ) -> None:
        entries = backlog.get_unstored_entries(stored)
        if entries is not None and not is_superseded:
            await self._commit_entries(lease, backlog.header, entries)
            return
        if not backlog.entries:
            return
        drone_id = backlog.header.link.drone_id
        since = min(get_receive_time(item) for _, item in backlog.entries)
        duplicates = await load_duplicate_filter(self._context.session, drone_id, since, redis_time)
        base = stored or backlog.header.checkpoint
        result = rebase_backlog(backlog, base, duplicates, is_superseded=is_superseded)
        if result.checkpoint is None:
            await self._commit_late_items(lease, result.items)
            return
        backlog = build_continuation(backlog, result.items, result.checkpoint, base.stamp)
        await self._writer.run_job(self._database.replace_backlog, backlog)
        await self._commit_entries(lease, backlog.header, backlog.entries)

    async def _commit_entries(self, lease: Lease, header: BacklogHeader, entries: list[OutboxEntry]) -> None:
        """Store `entries` as their writer would have, each batch with a checkpoint and the link state."""
        outbox = Outbox(entries)
        batch_size = create_batch_size(self._context)
        while outbox:
            transaction = self._context.create_transaction()
            batch = outbox.take_entries(batch_size.limit)
            for _, item in batch:
                write_item(transaction, item)
            serial = outbox.taken_serial
            stamp = f"{header.writer_id}-spool{serial}"
            checkpoint = header.checkpoint.copy_for_commit(stamp, serial, outbox.get_pending_counts())
            transaction.set_key(routes.CHECKPOINT, [header.link.system_id], checkpoint.model_dump_json().encode())
            write_link_state(transaction, header.link.model_copy(update={"backlog": len(outbox)}), has_changed=True)
            started_at = time.monotonic()
            await lease.commit(transaction)
            batch_size.record_commit(len(batch), time.monotonic() - started_at)
            self._context.record_outputs(transaction)
        if entries:
            log.info("stored %d spooled items of %s", len(entries), header.link.drone_id)

    async def _commit_late_items(self, lease: Lease, items: list[Item]) -> None:
        """Store items without a checkpoint. After an interruption, the duplicate filter skips the stored ones."""
        batch_limit = create_batch_size(self._context).limit
        for start in range(0, len(items), batch_limit):
            transaction = self._context.create_transaction()
            for item in items[start : start + batch_limit]:
                write_item(transaction, item)
            await lease.commit(transaction)
            self._context.record_outputs(transaction)
        if items:
            log.info("stored %d spooled items of %s that another bridge lacked", len(items), items[0].drone_id)
