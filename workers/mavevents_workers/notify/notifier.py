"""Connects the stream of changes to the outbox of each target.

- Each target has a named consumer, which passes an alarm only when the target has accepted it. That makes delivery
  at least once, also across a restart.
- One further watch reads from the start of this process on, and offers each alarm to all outboxes at once. So a new
  alarm waits neither for a long backlog, nor for an alarm that a target rejects.
"""

import asyncio
import contextlib
from collections.abc import Sequence

from mavevents.bus.storage import live_keys
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.bus.storage.session import Session
from mavevents.client.asynchronous import AsyncClient
from mavevents.errors import RedisUnavailable
from mavevents.models.flight import Change, Flight
from mavevents_workers.notify.messages import Message, create_gap_notice
from mavevents_workers.notify.outbox import Outbox
from mavevents_workers.notify.stale_feed import StaleFeedReporter
from mavevents_workers.notify.targets import Target
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.runner import wait_for_first

_FLIGHT_POLL_INTERVAL_S = 1.0


class Notifier:
    """Delivers the alarms of one fleet to `targets`. Each consumer's name starts with `consumer_prefix`."""

    def __init__(
        self, client: AsyncClient, targets: Sequence[Target], consumer_prefix: str, *, include_replays: bool
    ) -> None:
        self._client = client
        self._include_replays = include_replays
        self._outboxes = {f"{consumer_prefix}-{target.id}": Outbox(target) for target in targets}  # by consumer name
        self._stale_reporter = StaleFeedReporter(self._offer_to_all)

    async def skip_backlog(self) -> None:
        """Mark all stored alarms as delivered to each target."""
        for consumer in self._outboxes:
            await self._client.reset_consumer(consumer)

    async def deliver_alarms(self, redis: LazySession) -> None:
        """Run until cancelled, through outages of Redis. `redis` is used to read which drones are armed."""
        log.info("delivering alarms to %s", ", ".join(outbox.target.label for outbox in self._outboxes.values()))
        await wait_for_first(
            *(self._consume_alarms(consumer, outbox) for consumer, outbox in self._outboxes.items()),
            *(outbox.send_messages() for outbox in self._outboxes.values()),
            self._follow_live_changes(),
            self._poll_armed_states(redis),
        )

    def _is_included(self, item: Change | Flight) -> bool:
        return self._include_replays or not item.replay

    def _offer_to_all(self, message: Message) -> None:
        for outbox in self._outboxes.values():
            outbox.offer_message(message)

    async def _consume_alarms(self, consumer: str, outbox: Outbox) -> None:
        def on_gap(missed_count: int | None) -> None:
            outbox.offer_message(create_gap_notice(missed_count))

        # The live watch reports a stale feed for all targets.
        async for change in self._client.changes(alarm=True, consumer=consumer, on_gap=on_gap, on_stale=lambda _: None):
            if self._is_included(change):
                await outbox.deliver_message(change)

    async def _follow_live_changes(self) -> None:
        async for change in self._client.changes(on_stale=self._on_stale):
            if not self._is_included(change):
                continue
            if change.alarm:
                self._offer_to_all(change)
            elif change.kind in ("armed", "disarmed"):  # Redis may fail before the next poll
                self._stale_reporter.on_armed_states({change.drone_id: change.kind == "armed"}, is_complete=False)

    def _on_stale(self, is_stale: bool) -> None:
        if is_stale:
            log.warning("the feed is stale: Redis, the bridge, the parser or the health worker is unavailable")
        else:
            log.info("the feed has recovered")
        self._stale_reporter.on_stale(is_stale)

    async def _poll_armed_states(self, redis: LazySession) -> None:
        while True:
            with contextlib.suppress(RedisUnavailable):  # the watches log outages
                await redis.run_once(self._read_armed_states)
            await asyncio.sleep(_FLIGHT_POLL_INTERVAL_S)

    async def _read_armed_states(self, session: Session) -> None:
        flights = await live_keys.get_flights(session, await session.get_drone_ids())
        # Without a health worker, a missing key may mean that Redis was emptied, and not that a drone was deleted.
        ((health_heartbeat, _),) = await live_keys.get_worker_reports(session, ["health"])
        states = {flight.drone_id: bool(flight.armed) for flight in flights if flight and self._is_included(flight)}
        self._stale_reporter.on_armed_states(states, is_complete=health_heartbeat is not None)
