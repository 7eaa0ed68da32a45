"""The undelivered messages of one target, and their retries.

- Messages are sent one at a time, oldest first, and each is retried until the target accepts it.
- After the oldest has failed, one other message is tried. So a message that the target always rejects withholds no
  later alarm, and a target that returns from an outage still gets its messages in order.
- A new message ends the retry delay.
- A message that is added twice is sent once.
"""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass, field

from mavevents.bus.wakeup import wait_until_set
from mavevents_workers.notify.messages import Message, format_title
from mavevents_workers.notify.targets import DeliveryError, Target
from mavevents_workers.runtime.logs import log

MAX_PENDING_MESSAGES = 1000
_DEDUPLICATION_WINDOW = 4096  # messages
_INITIAL_RETRY_DELAY_S = 0.5
_MAX_RETRY_DELAY_S = 10.0


@dataclass
class _Delivery:
    message: Message
    attempt_count: int = 0
    completed: asyncio.Event = field(default_factory=asyncio.Event)


class Outbox:
    def __init__(self, target: Target) -> None:
        self.target = target
        self._pending: dict[str, _Delivery] = {}  # by uid, oldest first
        self._delivered_uids: OrderedDict[str, None] = OrderedDict()
        self._message_added = asyncio.Event()
        self._logged_error: str | None = None

    def offer_message(self, message: Message) -> None:
        """Add `message`, unless `MAX_PENDING_MESSAGES` are pending."""
        if len(self._pending) < MAX_PENDING_MESSAGES:
            self._add_message(message)

    async def deliver_message(self, message: Message) -> None:
        """Add `message`, and return when the target has accepted it."""
        self._add_message(message)
        if delivery := self._pending.get(message.uid):
            await delivery.completed.wait()

    async def send_messages(self) -> None:
        """Send pending and future messages until cancelled."""
        retry_delay_s = _INITIAL_RETRY_DELAY_S
        while True:
            self._message_added.clear()
            if not self._pending:
                await self._message_added.wait()
            elif await self._send_oldest_or_alternative():
                retry_delay_s = _INITIAL_RETRY_DELAY_S
            elif all(delivery.attempt_count for delivery in self._pending.values()):
                await wait_until_set(self._message_added, retry_delay_s)
                retry_delay_s = min(2 * retry_delay_s, _MAX_RETRY_DELAY_S)

    def _add_message(self, message: Message) -> None:
        if message.uid not in self._pending and message.uid not in self._delivered_uids:
            self._pending[message.uid] = _Delivery(message)
            self._message_added.set()

    async def _send_oldest_or_alternative(self) -> bool:
        """Return whether a message was delivered."""
        oldest, *others = self._pending.values()
        if await self._attempt_delivery(oldest):
            return True
        if not others:
            return False
        return await self._attempt_delivery(min(others, key=lambda delivery: delivery.attempt_count))

    async def _attempt_delivery(self, delivery: _Delivery) -> bool:
        message = delivery.message
        delivery.attempt_count += 1
        try:
            await self.target.send_message(message)
        except DeliveryError as error:
            if str(error) != self._logged_error:
                self._logged_error = str(error)
                log.warning("cannot deliver to %s: %s; trying again", self.target.label, error)
            return False
        log.info("delivered '%s' to %s", format_title(message), self.target.label)
        self._logged_error = None
        del self._pending[message.uid]
        self._delivered_uids[message.uid] = None
        if len(self._delivered_uids) > _DEDUPLICATION_WINDOW:
            self._delivered_uids.popitem(last=False)
        delivery.completed.set()
        return True
