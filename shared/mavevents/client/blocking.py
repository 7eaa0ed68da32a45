"""The blocking client, which runs an `AsyncClient` on a background thread."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Coroutine
from functools import partial
from types import TracebackType
from typing import Any, Self, Unpack

from mavevents.client.asynchronous import DEFAULT_MODEL, AsyncClient
from mavevents.client.filters import AnyFilters, ChangeFilters, LossFilters, create_filter
from mavevents.client.follower import GapHandler
from mavevents.client.handlers import ErrorPolicy, Handler, HandlerRegistry, apply_error_policy, validate_error_policy
from mavevents.client.heartbeat_monitor import StaleHandler
from mavevents.client.launch import LaunchLimits
from mavevents.client.stream_queries import Since
from mavevents.client.watch import Fetcher, Reader, Watch
from mavevents.models.base import Payload
from mavevents.models.events import LossNotice, ParsedEvent
from mavevents.models.flight import Change, Flight
from mavevents.models.health import Arming, Calibration, Health
from mavevents.models.history import FlightRecord
from mavevents.models.levels import Level
from mavevents.models.link import LinkState
from mavevents.models.vehicle import Vehicle


class _ClientClosedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__("the client is closed")


class _BackgroundClient(AsyncClient):
    _uses_caller_loop = False  # the caller may have a running loop of its own, as in a notebook


class _EventLoopThread:
    """An event loop on a daemon thread, on which any other thread can run coroutines."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="mavevents", daemon=True)
        self._thread.start()
        self._lock = threading.Lock()
        self._is_closed = False
        self._pending_futures: set[concurrent.futures.Future[Any]] = set()

    def run_coroutine[T](self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Block until `coroutine` returns. Raises `_ClientClosedError` if `close` is called before that."""
        with self._lock:
            if self._is_closed:
                coroutine.close()
                raise _ClientClosedError
            future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
            self._pending_futures.add(future)
        try:
            return future.result()
        except Exception:
            if future.cancelled():
                raise _ClientClosedError from None
            raise
        finally:
            future.cancel()  # it is still running after a KeyboardInterrupt
            with self._lock:
                self._pending_futures.discard(future)

    def close(self, cleanup: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Cancel the pending coroutines, run `cleanup`, and stop the thread."""
        with self._lock:
            if self._is_closed:
                return
            self._is_closed = True
            for future in self._pending_futures:
                future.cancel()
        asyncio.run_coroutine_threadsafe(cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()


class _BlockingReader[R: Reader[Any]]:
    def __init__(self, reader: R, thread: _EventLoopThread) -> None:
        self._reader = reader
        self._thread = thread
        with contextlib.suppress(_ClientClosedError):  # the first read raises it again
            thread.run_coroutine(reader.initialize())

    @property
    def place(self) -> str:
        """The cursor just after the last returned item. Pass it as `since` to resume there."""
        return self._reader.place


class BlockingWatch[P: Payload](_BlockingReader[Watch[P]]):
    """An iterator over a stream, which ends when its client is closed."""

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> P:
        try:
            return self._thread.run_coroutine(self._reader.__anext__())
        except _ClientClosedError:
            raise StopIteration from None

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, exc_type: type[BaseException] | None, exc_value: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with contextlib.suppress(_ClientClosedError):  # closing the client has closed the watch
            self._thread.run_coroutine(self._reader.__aexit__(exc_type, exc_value, traceback))


class BlockingFetcher[P: Payload](_BlockingReader[Fetcher[P]]):
    """`Fetcher` without `await`."""

    def next(self) -> P | None:
        return self._thread.run_coroutine(self._reader.next())

    def latest(self) -> P | None:
        return self._thread.run_coroutine(self._reader.latest())


class Client:
    """`AsyncClient` for blocking code: the same methods, without `await`. It is thread-safe."""

    def __init__(self, redis: str | None = None, *, prefix: str | None = None) -> None:
        self._client = _BackgroundClient(redis, prefix=prefix)
        self._thread = _EventLoopThread()
        self._handlers = HandlerRegistry()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections, and end `run` and every watch."""
        self._thread.close(self._client.close)

    def watch[Item: Payload = ParsedEvent](
        self,
        *,
        of: type[Item] = DEFAULT_MODEL,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        **filters: Unpack[AnyFilters],
    ) -> BlockingWatch[Item]:
        watch = self._client.watch(of=of, consumer=consumer, since=since, on_gap=on_gap, **filters)
        return BlockingWatch(watch, self._thread)

    def changes(
        self,
        *,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        on_stale: StaleHandler | None = None,
        **filters: Unpack[ChangeFilters],
    ) -> BlockingWatch[Change]:
        """See `AsyncClient.changes`. `on_stale` is called on another thread."""
        on_stale = _wrap_in_thread(on_stale)
        watch = self._client.changes(consumer=consumer, since=since, on_gap=on_gap, on_stale=on_stale, **filters)
        return BlockingWatch(watch, self._thread)

    def losses(
        self,
        *,
        consumer: str | None = None,
        since: Since | None = None,
        on_gap: GapHandler | None = None,
        **filters: Unpack[LossFilters],
    ) -> BlockingWatch[LossNotice]:
        watch = self._client.losses(consumer=consumer, since=since, on_gap=on_gap, **filters)
        return BlockingWatch(watch, self._thread)

    def reset_consumer(self, consumer: str) -> None:
        self._thread.run_coroutine(self._client.reset_consumer(consumer))

    def on_event[H: Handler](
        self, *, of: type[Payload] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> Callable[[H], H]:
        return partial(self._handlers.register, create_filter(of, filters))

    def run(
        self,
        *,
        consumer: str | None = None,
        on_gap: GapHandler | None = None,
        on_stale: StaleHandler | None = None,
        on_error: ErrorPolicy = "log",
    ) -> None:
        """See `AsyncClient.run`. The handlers are called on the calling thread, so they may use this client."""
        validate_error_policy(on_error)
        watches = self._client._create_handler_watches(self._handlers, consumer, on_gap, _wrap_in_thread(on_stale))
        try:
            self._thread.run_coroutine(watches.initialize())
            while True:
                item = self._thread.run_coroutine(watches.read_next())
                for handler in self._handlers.get_matching_handlers(item):
                    with apply_error_policy(on_error, item):
                        handler(item)
        except _ClientClosedError:
            return
        finally:
            with contextlib.suppress(_ClientClosedError):  # it must not replace a handler's exception
                self._thread.run_coroutine(watches.close())

    def fetcher[Item: Payload = ParsedEvent](
        self, *, of: type[Item] = DEFAULT_MODEL, on_gap: GapHandler | None = None, **filters: Unpack[AnyFilters]
    ) -> BlockingFetcher[Item]:
        return BlockingFetcher(self._client.fetcher(of=of, on_gap=on_gap, **filters), self._thread)

    def latest[Item: Payload = ParsedEvent](
        self, *, of: type[Item] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> Item | None:
        return self._thread.run_coroutine(self._client.latest(of=of, **filters))

    def history[Item: Payload = ParsedEvent](
        self, since: Since = 0, *, of: type[Item] = DEFAULT_MODEL, **filters: Unpack[AnyFilters]
    ) -> list[Item]:
        return self._thread.run_coroutine(self._client.history(since, of=of, **filters))

    def drones(self) -> list[str]:
        return self._thread.run_coroutine(self._client.drones())

    def link(self, drone: str) -> LinkState | None:
        return self._thread.run_coroutine(self._client.link(drone))

    def health(self, drone: str) -> Health | None:
        return self._thread.run_coroutine(self._client.health(drone))

    def flight(self, drone: str) -> Flight | None:
        return self._thread.run_coroutine(self._client.flight(drone))

    def get_vehicle(self, drone: str) -> Vehicle | None:
        return self._thread.run_coroutine(self._client.get_vehicle(drone))

    def flights(self, drone: str | None = None, limit: int | None = 20) -> list[FlightRecord]:
        return self._thread.run_coroutine(self._client.flights(drone, limit))

    def calibration(self, drone: str) -> Calibration | None:
        return self._thread.run_coroutine(self._client.calibration(drone))

    def arming(self, drone: str) -> Arming:
        return self._thread.run_coroutine(self._client.arming(drone))

    def wait_until_armable(
        self,
        drone: str,
        mode: str | None = None,
        timeout: float | None = None,
        *,
        disarmed: bool = False,
        limits: LaunchLimits | None = None,
    ) -> Health:
        return self._thread.run_coroutine(
            self._client.wait_until_armable(drone, mode, timeout, disarmed=disarmed, limits=limits)
        )

    def wait_until_ready(
        self, *drones: str, mode: str | None = None, timeout: float | None = None, limits: LaunchLimits | None = None
    ) -> None:
        self._thread.run_coroutine(self._client.wait_until_ready(*drones, mode=mode, timeout=timeout, limits=limits))

    def emit(
        self,
        drone: str,
        name: str,
        arguments: dict[str, Any] | None = None,
        *,
        level: Level = "info",
        timeout: float = 3,
    ) -> int:
        return self._thread.run_coroutine(self._client.emit(drone, name, arguments, level=level, timeout=timeout))


def _wrap_in_thread(on_stale: StaleHandler | None) -> StaleHandler | None:
    """Call `on_stale` on a pool thread. On the event loop's thread, it would deadlock if it used the client."""
    if on_stale is None:
        return None
    return lambda is_stale: asyncio.to_thread(on_stale, is_stale)
