"""Opens sessions and leases, for tests that use the storage layer directly."""

import contextlib

from mavevents.bus.redis.address import resolve_address
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage import commit
from mavevents.bus.storage.session import Session


@contextlib.asynccontextmanager
async def open_session(url, prefix=""):
    session = await Session.open(ServerLocator(resolve_address(url), prefix))
    try:
        yield session
    finally:
        await session.close()


@contextlib.asynccontextmanager
async def open_writer(url, instance, prefix=""):
    """Yield a session that is prepared for commits, and the health worker's lease, which is not claimed yet."""
    async with open_session(url, prefix) as session:
        await commit.prepare_writer(session, instance)
        yield session, commit.Lease(session, "health", instance, 100)


async def commit_transaction(url, transaction):
    async with open_writer(url, "worker") as (_, lease):
        assert await lease.try_claim()
        await lease.commit(transaction)
