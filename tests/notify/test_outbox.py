"""The order and the retries of one target's messages."""

import asyncio

from mavevents_workers.notify.outbox import MAX_PENDING_MESSAGES, Outbox
from mavevents_workers.notify.targets import DeliveryError
from mavevents_workers.runtime.runner import wait_for_first
from support.stored import make_change


class FakeTarget:
    """Rejects its first `failure_count` attempts, and always the `rejected_numbers`."""

    label = "fake"

    def __init__(self, failure_count=0, rejected_numbers=()):
        self._failure_count = failure_count
        self._rejected_numbers = rejected_numbers
        self.delivered_numbers = []

    async def send_message(self, message):
        await asyncio.sleep(0)
        self._failure_count -= 1
        if self._failure_count >= 0 or int(message.message) in self._rejected_numbers:
            raise DeliveryError("rejected")
        self.delivered_numbers.append(int(message.message))


def run_outbox(target, offered_numbers, awaited_numbers):
    """Offer all `offered_numbers`, and then deliver the `awaited_numbers` one by one."""
    outbox = Outbox(target)
    for number in offered_numbers:
        outbox.offer_message(make_change(number))

    async def deliver_in_order():
        for number in awaited_numbers:
            await outbox.deliver_message(make_change(number))

    asyncio.run(wait_for_first(deliver_in_order(), outbox.send_messages()))
    return target.delivered_numbers


def test_message_that_is_added_twice_is_sent_once():
    assert run_outbox(FakeTarget(), [0, 1, 0], [0, 1, 0, 2]) == [0, 1, 2]


def test_messages_arrive_in_order_after_an_outage():
    assert run_outbox(FakeTarget(failure_count=4), [0, 1, 2], [2]) == [0, 1, 2]


def test_rejected_messages_do_not_withhold_later_ones():
    assert run_outbox(FakeTarget(rejected_numbers=[0, 1]), [0, 1, 2, 3], [3]) == [2, 3]


def test_full_outbox_refuses_an_offer_and_accepts_an_awaited_message():
    numbers = list(range(MAX_PENDING_MESSAGES + 2))
    assert run_outbox(FakeTarget(), numbers, numbers[-1:]) == numbers[:-2] + numbers[-1:]
