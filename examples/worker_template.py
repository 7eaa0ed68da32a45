"""A worker of your own: it handles each failsafe, misses none across its restarts, and has a heartbeat."""

import asyncio
import contextlib
import json
import os
import signal
import time

from redis import RedisError
from redis.asyncio import Redis

from mavevents import AsyncClient, Change

NAME = "my_worker"
fleet = AsyncClient()
redis = Redis.from_url(os.environ.get("REDIS_URL", "redis://127.0.0.1:6379"))


async def on_failsafe(change: Change) -> None:
    # A change reports what happened, perhaps while this worker was down. `flight` returns the current state.
    flight = await fleet.flight(change.drone_id)
    in_air = flight.in_air if flight and not flight.stale else None
    incident = {"drone_id": change.drone_id, "cause": change.cause, "action": change.action, "still_in_air": in_air}
    await redis.hset(f"{NAME}:incidents", change.uid, json.dumps(incident))  # by uid, so a repeat does no harm


async def follow_failsafes() -> None:
    async with fleet.changes(kind="failsafe", consumer=NAME) as changes:
        async for change in changes:
            await on_failsafe(change)


async def send_heartbeats() -> None:
    while True:
        with contextlib.suppress(RedisError):
            await redis.set(f"heartbeat:{NAME}", json.dumps({"worker_id": NAME, "timestamp": time.time()}), ex=3)
        await asyncio.sleep(1)


async def main() -> None:
    tasks = asyncio.gather(follow_failsafes(), send_heartbeats())
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, tasks.cancel)
    async with fleet, redis:
        with contextlib.suppress(asyncio.CancelledError):
            await tasks


asyncio.run(main())
