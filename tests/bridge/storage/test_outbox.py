"""The outbox accounts for every event and text that it drops."""

from hypothesis import given
from hypothesis import strategies as st

from mavevents.models.events import LossNotice, RawEvent
from mavevents_workers.bridge.storage.outbox import Outbox
from support.samples import make_raw_event, make_raw_text

COMPONENTS = (1, 2)
OPERATIONS = st.lists(
    st.tuples(
        st.sampled_from(["event", "event", "text", "loss", "drop", "drop", "retry"]), st.sampled_from(COMPONENTS)
    ),
    max_size=40,
)


class OutboxRun:
    """Applies `operations` to an outbox, and counts each component's input."""

    def __init__(self, operations):
        self.outbox = Outbox()
        self.event_counts = dict.fromkeys(COMPONENTS, 0)
        self.text_counts = dict.fromkeys(COMPONENTS, 0)
        self._lost_before = dict.fromkeys(COMPONENTS, 0)
        for operation, component in operations:
            self._apply_operation(operation, component)

    def _apply_operation(self, operation, component):
        sender = {"component_id": component, "boot_id": str(component)}
        index = self.event_counts[component]
        if operation == "event":
            self.outbox.append_item(make_raw_event(index, lost_before=self._lost_before[component], **sender))
            self.event_counts[component] += 1
            self._lost_before[component] = 0
        elif operation == "text":
            self.outbox.append_item(make_raw_text("text", **sender))
            self.text_counts[component] += 1
        elif operation == "loss":
            notice = LossNotice(drone_id="scout", first_sequence=index, count=2, reason="", timestamp=0, **sender)
            self.outbox.append_item(notice)
            self.event_counts[component] += 2
            self._lost_before[component] += 2
        elif operation == "drop":
            self.outbox.drop_oldest()
        else:
            self.outbox.prepend_items(self.outbox.take_items())


def select_items(items, model, component):
    return [item for item in items if isinstance(item, model) and item.component_id == component]


@given(OPERATIONS)
def test_each_event_and_text_is_delivered_or_counted(operations):
    run = OutboxRun(operations)
    items = run.outbox.take_items()
    for component in COMPONENTS:
        counts = {"events": 0, "texts": 0}
        for event in select_items(items, RawEvent, component):
            counts["events" if event.text is None else "texts"] += 1
        for notice in select_items(items, LossNotice, component):
            counts[notice.kind] += notice.count
        assert counts == {"events": run.event_counts[component], "texts": run.text_counts[component]}


@given(OPERATIONS)
def test_lost_before_equals_the_gap_in_the_indexes(operations):
    items = OutboxRun(operations).outbox.take_items()
    for component in COMPONENTS:
        next_index = 0
        for event in select_items(items, RawEvent, component):
            if event.text is None:
                assert event.lost_before == event.index - next_index
                next_index = event.index + 1


@given(OPERATIONS, st.integers(1, 10))
def test_taken_serial_separates_the_taken_entries_from_the_rest(operations, limit):
    outbox = OutboxRun(operations).outbox
    snapshot = outbox.peek_entries()
    taken_entries = outbox.take_entries(limit)
    assert taken_entries == [entry for entry in snapshot if entry[0] <= outbox.taken_serial]
    assert outbox.peek_entries() == [entry for entry in snapshot if entry[0] > outbox.taken_serial]
