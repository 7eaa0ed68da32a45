"""Redis access for commands that run once. These do not retry: an unreachable Redis is an error."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from mavevents.bus.redis.address import resolve_address, resolve_prefix
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage.session import Session
from mavevents.errors import MavEventsError
from mavevents.presentation.terminal import escape_line
lazy from mavevents.client.suggestions import format_suggestion


def build_locator(redis_url: str | None, prefix: str | None) -> ServerLocator:
    """Resolve the `--redis` and `--prefix` options, with the environment as the fallback."""
    return ServerLocator(resolve_address(redis_url), resolve_prefix(prefix))


@contextlib.asynccontextmanager
async def open_session(locator: ServerLocator) -> AsyncIterator[Session]:
    session = await Session.open(locator)
    try:
        yield session
    finally:
        await session.close()


def run_with_session[T](locator: ServerLocator, operation: Callable[[Session], Awaitable[T]]) -> T:
    """Run `operation` on a new event loop and session, and return its result."""

    async def run_operation() -> T:
        async with open_session(locator) as session:
            return await operation(session)

    return asyncio.run(run_operation())


def require_known_drone(drone_id: str, known_ids: Sequence[str]) -> None:
    """Raise `MavEventsError`, with the closest name as a suggestion, unless `drone_id` is in `known_ids`."""
    if drone_id not in known_ids:
        hint = format_suggestion(drone_id, known_ids) if known_ids else "No drone has been seen yet."
        raise MavEventsError(f"there is no drone named {escape_line(drone_id)}. {hint}")
