"""Waits for an `asyncio.Event` that wakes a task before its timeout."""

import asyncio


async def wait_until_set(event: asyncio.Event, timeout_s: float | None) -> bool:
    """Return whether `event` was set within `timeout_s`. `None` waits without a timeout."""
    try:
        async with asyncio.timeout(timeout_s):
            await event.wait()
    except TimeoutError:
        return False
    return True
