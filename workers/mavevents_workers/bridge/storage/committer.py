"""Sends commits to Redis in rounds. A round has one commit for each vehicle with something to store.

A round is limited to what the connection transfers in a fraction of a second, and the vehicles share that limit
evenly. One vehicle's backlog therefore delays another's events, and its lease renewal, by at most one round.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Lease, Transaction
from mavevents.errors import RedisUnavailable
from mavevents.vehicles.vehicle import Output
from mavevents_workers.bridge.storage.duplicates import load_duplicate_filter
from mavevents_workers.bridge.storage.lease import VehicleLease, get_lease_name
from mavevents_workers.bridge.storage.stored_checkpoint import load_checkpoint
from mavevents_workers.runtime.batch_size import BatchSize
from mavevents_workers.runtime.worker import WorkerContext

# After a failover, a standby lets the previous owner claim first, because only that has the commit history.
STANDBY_CLAIM_DELAY_S = 2.0

_INITIAL_ROUND_ITEMS = 16  # of about 500 bytes each
_MAX_ROUND_ITEMS = 1024


class ClaimHooks(Protocol):
    """The steps that the spool takes before and after vehicles are claimed."""

    async def filter_claimable(self, leases: list[VehicleLease]) -> list[VehicleLease]: ...

    async def on_claims_finished(self) -> None: ...


class _SentCommit(NamedTuple):
    lease: VehicleLease
    transaction: Transaction
    is_release: bool


class Committer:
    """Commits during one session. `on_resumed` receives a vehicle's outputs after its lease is claimed."""

    def __init__(
        self,
        context: WorkerContext,
        on_resumed: Callable[[VehicleLease, list[Output]], None],
        claim_hooks: ClaimHooks | None,
    ) -> None:
        self._context = context
        self._on_resumed = on_resumed
        self._claim_hooks = claim_hooks
        self._scheduled: dict[VehicleLease, None] = {}  # an ordered set
        self._wakeup = asyncio.Event()
        self._round_size = create_batch_size(context)
        self._started_at = time.monotonic()

    def schedule_commit(self, lease: VehicleLease) -> None:
        now = time.monotonic()
        is_claim_delayed = lease.was_standby and now - self._started_at < STANDBY_CLAIM_DELAY_S
        if not is_claim_delayed and not lease.is_forgotten(now):
            self._scheduled[lease] = None
            self._wakeup.set()

    async def run(self) -> None:
        while True:
            await self._wakeup.wait()
            self._wakeup.clear()
            await self.flush()

    async def flush(self) -> None:
        """Send rounds until no commit is scheduled."""
        while self._scheduled:
            leases = list(self._scheduled)
            self._scheduled = {}
            if unclaimed := [lease for lease in leases if lease.redis_lease is None]:
                await self._claim_leases(unclaimed)
            await self._send_round(leases)

    async def _send_round(self, leases: list[VehicleLease]) -> None:
        context = self._context
        started_at = time.monotonic()
        capacity = self._round_size.limit
        commits: list[_SentCommit] = []
        commands = []
        leases.sort(key=lambda lease: len(lease.outbox))  # so that larger outboxes get the unused shares
        for index, lease in enumerate(leases):
            if lease.redis_lease is None:
                continue
            item_count = min(len(lease.outbox), max(1, capacity // (len(leases) - index)))
            capacity -= item_count
            transaction = context.create_transaction()
            is_release = lease.write_commit(transaction, started_at, item_count)
            commands.append(lease.redis_lease.build_commit_command(transaction, release=is_release))
            commits.append(_SentCommit(lease, transaction, is_release))
        try:
            replies = await context.session.connection.execute_pipeline(commands)
        except RedisUnavailable:
            for commit in commits:
                context.record_outputs(commit.transaction, failed=True)
            raise
        self._round_size.record_commit(self._round_size.limit - capacity, time.monotonic() - started_at)
        for (lease, transaction, is_release), is_stored in zip(commits, replies, strict=True):
            context.record_outputs(transaction, failed=not is_stored)
            if is_stored:
                lease.on_committed(is_released=is_release)
            else:  # another bridge has the lease, or Redis has lost data; the next claim determines which
                lease.on_session_end()
            if lease.outbox or not is_stored:
                self.schedule_commit(lease)

    async def _claim_leases(self, leases: list[VehicleLease]) -> None:
        if self._claim_hooks:
            leases = await self._claim_hooks.filter_claimable(leases)
        session = self._context.session
        redis_leases = [self._context.create_lease(get_lease_name(lease.vehicle.system)) for lease in leases]
        commands = [
            redis_lease.build_claim_command(session.build_key(routes.CHECKPOINT, lease.vehicle.system))
            for lease, redis_lease in zip(leases, redis_leases, strict=True)
        ]
        replies = await session.connection.execute_pipeline(commands)
        for lease, redis_lease, reply in zip(leases, redis_leases, replies, strict=True):
            if reply is None:
                lease.on_claim_refused(time.monotonic())
            else:
                await self._resume_vehicle(lease, redis_lease, reply)
        if self._claim_hooks:
            await self._claim_hooks.on_claims_finished()

    async def _resume_vehicle(self, lease: VehicleLease, redis_lease: Lease, claim_reply: list[Any]) -> None:
        drone_id = lease.vehicle.drone_id
        redis_time, data = Lease.parse_claim_reply(claim_reply)
        checkpoint = load_checkpoint(data, drone_id)
        duplicates = None
        if text := lease.find_oldest_shared_text(checkpoint):
            duplicates = await load_duplicate_filter(self._context.session, drone_id, text.received_at, redis_time)
        self._on_resumed(lease, lease.on_claimed(redis_lease, checkpoint, time.monotonic(), duplicates))


def create_batch_size(context: WorkerContext) -> BatchSize:
    """Return the adaptive limit on the number of items that are sent at once."""
    return BatchSize(_INITIAL_ROUND_ITEMS, _MAX_ROUND_ITEMS, context.session.round_trip_s)
