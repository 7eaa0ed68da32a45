"""A clock that skips idle time, and the event loop that runs on it.

The workers, the vehicles and Redis all run on this loop. When it is idle, every message sent has been handled, and
only a timer can create more work. The time until that timer can therefore be skipped without any visible effect.

The loop is a plain `SelectorEventLoop`. Idleness is observed through its selector and its default executor, which are
public extension points.
"""

import asyncio
import contextvars
import math
import selectors
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

# Set in the tasks of the Redis server. Tests compare its stream ids and expiries with their own wall clock.
uses_real_wall_clock = contextvars.ContextVar("uses_real_wall_clock", default=False)


class _IdleSelector(selectors.DefaultSelector):
    """Resolves `idle_future` with the time until the next timer when the loop is about to block."""

    def __init__(self) -> None:
        super().__init__()
        self.idle_future: asyncio.Future[float] | None = None
        self.executor_jobs: set[Future[Any]] = set()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        has_work = timeout == 0 or self.executor_jobs
        if has_work or self.idle_future is None or self.idle_future.done():
            return super().select(timeout)
        ready = super().select(0)
        if not ready:
            self.idle_future.set_result(math.inf if timeout is None else timeout)
        return ready


class _TrackingExecutor(ThreadPoolExecutor):
    """Keeps each job in `jobs` until its result has reached the event loop."""

    def __init__(self, jobs: set[Future[Any]]) -> None:
        super().__init__()
        self.__jobs = jobs

    def submit[**P, T](self, function: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        loop = asyncio.get_running_loop()
        job = super().submit(function, *args, **kwargs)
        self.__jobs.add(job)
        # Deferred, so that this callback runs after the one with which `run_in_executor` delivers the result.
        loop.call_soon(job.add_done_callback, lambda _: loop.call_soon_threadsafe(self.__jobs.discard, job))
        return job


class SkippingClock:
    """Replaces `time.monotonic` and `time.time` in this process by versions that run ahead by the skipped time.

    `on_progress` is called each time that the loop becomes idle.
    """

    def __init__(self, on_progress: Callable[[], None]) -> None:
        self._on_progress = on_progress
        self._selector = _IdleSelector()
        self._monotonic_offset_s = 0.0
        self._wall_offset_s = 0.0
        self.loop = asyncio.SelectorEventLoop(self._selector)
        self.loop.set_default_executor(_TrackingExecutor(self._selector.executor_jobs))
        real_monotonic = time.monotonic
        real_time = time.time
        time.monotonic = lambda: real_monotonic() + self._monotonic_offset_s
        time.time = lambda: real_time() + (0 if uses_real_wall_clock.get() else self._wall_offset_s)

    def reset_wall_clock(self) -> None:
        self._wall_offset_s = 0.0

    async def wait_until_idle(self) -> float:
        """Wait until the loop has no work left, and return the seconds until its next timer."""
        self._selector.idle_future = self.loop.create_future()
        timer_delay_s = await self._selector.idle_future
        self._on_progress()
        return timer_delay_s

    async def skip_time(self, duration_s: float) -> None:
        """Advance by `duration_s`. Timers fire in order, and the loop becomes idle between two of them."""
        end_time = time.monotonic() + duration_s
        while True:
            timer_delay_s = await self.wait_until_idle()
            remaining_s = end_time - time.monotonic()
            if remaining_s <= 0:
                return
            step_s = min(timer_delay_s, remaining_s)
            self._monotonic_offset_s += step_s
            self._wall_offset_s += step_s
