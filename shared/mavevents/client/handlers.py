"""The handlers that `on_event` registers, and the merged streams from which `run` calls them."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

from mavevents.client.filters import Filter
from mavevents.client.watch import Watch
from mavevents.errors import ConfigurationError
from mavevents.models.base import Payload
from mavevents.models.events import ParsedEvent

logger = logging.getLogger("mavevents")

type Handler = Callable[[Any], object]
type ErrorPolicy = Literal["log", "raise"]


def validate_error_policy(on_error: ErrorPolicy) -> None:
    if on_error not in ("log", "raise"):
        raise ConfigurationError(f"invalid on_error {on_error!r}: expected 'log' or 'raise'")


@contextlib.contextmanager
def apply_error_policy(on_error: ErrorPolicy, item: Payload) -> Iterator[None]:
    """Log or re-raise an exception of the handler that is called for `item`."""
    try:
        yield
    except Exception:
        if on_error == "raise":
            raise
        logger.exception("a handler failed on %s", getattr(item, "uid", item))


class HandlerRegistry:
    """The handlers and their filters, in the order of registration."""

    def __init__(self) -> None:
        self._registrations: list[tuple[Filter[Any], Handler]] = []

    def register[H: Handler](self, item_filter: Filter[Any], handler: H) -> H:
        self._registrations.append((item_filter, handler))
        return handler

    @property
    def models(self) -> list[type[Payload]]:
        """The payload types that have a handler, or `ParsedEvent` if there are no handlers."""
        return list(dict.fromkeys(item_filter.model for item_filter, _ in self._registrations)) or [ParsedEvent]

    def get_matching_handlers(self, item: Payload) -> list[Handler]:
        return [
            handler
            for item_filter, handler in self._registrations
            if type(item) is item_filter.model and item_filter.accepts(item)
        ]


class MergedWatches:
    """Reads several watches in round-robin order. An item counts as handled when the next one is requested."""

    def __init__(self, watches: Sequence[Watch[Any]]) -> None:
        self._watches = list(watches)  # the least recently served first
        self._read_tasks: dict[Watch[Any], asyncio.Task[Payload]] = {}

    async def initialize(self) -> None:
        for watch in self._watches:
            await watch.initialize()

    async def read_next(self) -> Payload:
        for watch in self._watches:
            if watch not in self._read_tasks:
                self._read_tasks[watch] = asyncio.create_task(watch.__anext__())
        await asyncio.wait(self._read_tasks.values(), return_when=asyncio.FIRST_COMPLETED)
        ready_watch = next(watch for watch in self._watches if self._read_tasks[watch].done())
        # Serve it last next time, so that a busy stream cannot starve another.
        self._watches.remove(ready_watch)
        self._watches.append(ready_watch)
        return self._read_tasks.pop(ready_watch).result()

    async def close(self) -> None:
        """Close the watches. A named consumer receives the items again that were read and not handled."""
        read_tasks = list(self._read_tasks.values())
        for task in read_tasks:
            task.cancel()
        await asyncio.gather(*read_tasks, return_exceptions=True)
        for watch in self._watches:
            await watch.close_without_saving()
