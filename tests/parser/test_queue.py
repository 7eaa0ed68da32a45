"""The order in which `ComponentQueue` releases its items, and what it holds meanwhile."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from mavevents import load_definitions
from mavevents.models.status import StateInput, VehicleStatus
from mavevents_workers.parser.definitions_cache import BootDefinitions
from mavevents_workers.parser.queue import MAX_QUEUE_LENGTH, ComponentQueue, HeldItem, Loss, QueuedItem
from support.samples import (
    SAMPLE_EVENT_ID,
    encode_json,
    make_metadata_document,
    make_metadata_state,
    make_raw_event,
    make_raw_text,
)

BUILTIN = load_definitions()
READY = BootDefinitions(load_definitions(encode_json(make_metadata_document())), is_pending=False)
FAILED = BootDefinitions(is_pending=False)
DEADLINE = 5


class QueueDriver:
    """A queue whose boots, given by id, have these definitions. `stored_items` mirrors `mavevents:held`."""

    def __init__(self, **boots):
        self.boots = boots
        self.stored_items = {}
        self.queue = ComponentQueue(lambda boot_id: self.boots.get(boot_id, BootDefinitions()), BUILTIN)
        self._orders = itertools.count()

    def add_payloads(self, *payloads):
        for payload in payloads:
            self.queue.add_item(QueuedItem(next(self._orders), payload, DEADLINE), after_gap=False)

    def release_events(self, now=0, limit=MAX_QUEUE_LENGTH):
        """Return the uid and the namespace of each released event."""
        self.batch = self.queue.release_items(now, limit)
        self.stored_items = {
            order: item for order, item in (self.stored_items | self.batch.held_updates).items() if item
        }
        self.events = [output[0] for output in self.batch.outputs if isinstance(output, tuple)]
        return [(event.uid, event.namespace) for event in self.events]


def test_text_waits_for_metadata_only_behind_an_event():
    driver = QueueDriver()
    driver.add_payloads(make_raw_text("a"), make_raw_event(0), make_raw_text("b"))
    assert driver.release_events() == [("text-a", "statustext")]
    assert len(driver.stored_items) == 2
    driver.boots["boot"] = READY
    assert driver.release_events(1) == [("boot-0", "demo"), ("text-b", "statustext")]
    assert driver.stored_items == {}


def test_event_is_unknown_at_its_deadline_and_later_resolved_once():
    driver = QueueDriver()
    driver.add_payloads(make_raw_event(0), make_raw_event(1, id=SAMPLE_EVENT_ID + 1))
    assert driver.release_events(DEADLINE) == [("boot-0", "unknown"), ("boot-1", "unknown")]
    driver.boots["boot"] = READY
    driver.add_payloads(make_raw_event(2))
    assert driver.release_events(9) == [("boot-0", "demo"), ("boot-2", "demo")]
    assert [event.resolved for event in driver.events] == [True, False]
    assert driver.release_events(10) == []
    assert driver.stored_items == {}


def test_new_boot_is_not_rendered_with_the_previous_definitions():
    driver = QueueDriver(boot=READY)
    driver.add_payloads(make_raw_event(0), make_raw_event(0, boot_id="next"))
    assert driver.release_events(DEADLINE) == [("boot-0", "demo"), ("next-0", "unknown")]


def test_duplicate_text_is_dropped_only_if_its_event_is_rendered():
    driver = QueueDriver(boot=READY)
    driver.add_payloads(make_raw_text("Hello\t"), make_raw_text("No event\t", level="alert"), make_raw_event(0))
    assert driver.release_events() == [("boot-0", "demo")]
    assert len(driver.stored_items) == 2
    assert driver.release_events(1) == [("text-No event\t", "statustext")]
    assert driver.stored_items == {}


def test_duplicate_text_is_kept_in_order_without_definitions():
    driver = QueueDriver(boot=FAILED)
    driver.add_payloads(make_raw_text("Hello\t"), make_raw_text("No event\t", level="alert"), make_raw_event(0))
    assert [uid for uid, _ in driver.release_events()] == ["text-Hello\t", "text-No event\t", "boot-0"]


def test_status_keeps_its_order_among_events_and_metadata_precedes_both():
    driver = QueueDriver()
    first_status = VehicleStatus(drone_id="scout", boot_id="boot", timestamp=0, steady=0)
    second_status = first_status.model_copy(update={"armed": True})
    driver.add_payloads(first_status, make_raw_event(0), second_status)
    driver.release_events()
    assert driver.batch.outputs == [StateInput(status=first_status)]
    assert [item.payload for item in driver.stored_items.values()] == [make_raw_event(0), second_status]
    metadata = make_metadata_state()
    driver.boots["boot"] = READY._replace(state=metadata)
    driver.release_events()
    (event,) = driver.events
    expected = [StateInput(metadata=metadata), (event, None), StateInput(status=second_status, metadata=metadata)]
    assert driver.batch.outputs == expected


def test_events_beyond_the_length_limit_are_released_and_not_dropped():
    driver = QueueDriver()
    event_count = 3 * MAX_QUEUE_LENGTH
    driver.add_payloads(*map(make_raw_event, range(event_count)))
    released = driver.release_events()
    assert len(driver.stored_items) == 2 * MAX_QUEUE_LENGTH
    released += driver.release_events(DEADLINE)
    assert [uid for uid, _ in released] == [f"boot-{index}" for index in range(event_count)]


@given(st.lists(st.tuples(st.sampled_from(["event", "event", "reboot", "metadata", 0, DEADLINE]), st.integers(1, 4))))
def test_stored_items_equal_the_items_in_the_queue(steps):
    """After a restart, an extra item would be published twice, and a missing item never."""
    driver = QueueDriver()
    boot_number = 0
    indexes = itertools.count()
    for step, count in steps:
        if step == "event":
            driver.add_payloads(*(make_raw_event(next(indexes), boot_id=str(boot_number)) for _ in range(count)))
        elif step == "reboot":
            boot_number += 1
        elif step == "metadata":
            driver.boots[str(boot_number)] = READY
        else:
            driver.release_events(now=step, limit=count)
            waiting = {item.order: HeldItem(item.payload, is_unresolved=False) for item in driver.queue.waiting}
            unresolved = {item.order: HeldItem(item.payload, is_unresolved=True) for item in driver.queue.unresolved}
            assert driver.stored_items == waiting | unresolved


def test_index_gap_is_counted_unless_the_bridge_has_counted_it():
    driver = QueueDriver(boot=READY)
    driver.add_payloads(make_raw_event(3), make_raw_event(6, lost_before=2), make_raw_event(10, lost_before=1))
    driver.release_events()
    assert driver.batch.losses == [Loss("events", "boot", first_sequence=7, item_count=2)]
    assert [event.lost_before for event in driver.events] == [0, 2, 3]


def test_missing_texts_are_counted_once():
    driver = QueueDriver(boot=READY)
    driver.queue.progress.text_count = 4
    for _ in range(2):
        driver.queue.count_missing_texts("boot", total_count=10)
    driver.release_events()
    assert driver.batch.losses == [Loss("texts", "boot", first_sequence=0, item_count=6)]
