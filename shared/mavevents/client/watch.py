"""The two stream readers: `Watch` waits for each item, and `Fetcher` polls."""

from collections import OrderedDict
from collections.abc import Hashable
from types import TracebackType
from typing import Self

from mavevents.bus.storage.lazy_session import LazySession
from mavevents.client.filters import Filter
from mavevents.client.follower import StreamFollower
from mavevents.client.stream_queries import find_latest_item
from mavevents.errors import RedisUnavailable
from mavevents.models.base import Payload

_DEDUPLICATION_WINDOW = 4096  # items


class Reader[P: Payload]:
    """Filters and deduplicates the entries of a `StreamFollower`."""

    def __init__(self, follower: StreamFollower, item_filter: Filter[P]) -> None:
        self._follower = follower
        self._filter = item_filter
        self._recent_keys: OrderedDict[Hashable, None] = OrderedDict()

    @property
    def place(self) -> str:
        """The cursor just after the last returned item. Pass it as `since` to resume there."""
        if self._follower.position is None:
            raise RedisUnavailable("a watch has no place until it has reached Redis, which `async with` waits for")
        return str(self._follower.position).strip()

    async def initialize(self) -> None:
        """Find the initial position. For a caller that has just created this reader, so "now" is the stream's end."""
        await self._follower.initialize(from_current_end=True)

    async def _read_item(self, *, wait: bool) -> P | None:
        while entry := await self._follower.read_next(wait=wait):
            item = self._filter.parse_if_accepted(entry)
            if item is None:
                continue
            # After a failover, a worker stores again what the new master lacks. This reader may have returned it.
            key = self._filter.get_deduplication_key(item)
            if key not in self._recent_keys:
                self._recent_keys[key] = None
                if len(self._recent_keys) > _DEDUPLICATION_WINDOW:
                    self._recent_keys.popitem(last=False)
                return item
        return None


class Watch[P: Payload](Reader[P]):
    """An async iterator over a stream. Leaving `async with` without an exception marks the last item as handled."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> P:
        await self._follower.save_cursor()
        item = await self._read_item(wait=True)
        assert item is not None
        return item

    async def __aenter__(self) -> Self:
        await self._follower.initialize()
        return self

    async def __aexit__(
        self, exc_type: type[BaseException] | None, exc_value: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if exc_type is None:
            await self._follower.save_cursor()
        await self.close_without_saving()

    async def close_without_saving(self) -> None:
        """Close the watch, and do not mark the last item as handled."""
        await self._follower.close()


class Fetcher[P: Payload](Reader[P]):
    """A reader for a loop that runs at its own rate. Neither method waits for an item."""

    def __init__(self, follower: StreamFollower, item_filter: Filter[P], redis: LazySession) -> None:
        super().__init__(follower, item_filter)
        self._redis = redis

    async def next(self) -> P | None:
        """Return the oldest unread item."""
        return await self._read_item(wait=False)

    async def latest(self) -> P | None:
        """Return the newest item, even if it was already read, and skip the items before it."""
        match = await self._redis.run_with_retry(lambda session: find_latest_item(session, self._filter))
        if match is None:
            return None
        self._follower.skip_to(match.position)
        return match.item
