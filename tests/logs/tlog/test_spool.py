"""The buffer for the items of a tlog."""

from mavevents.logs.tlog import spool
from support.samples import make_raw_event


def test_each_iteration_yields_all_items_from_memory_and_file(monkeypatch):
    monkeypatch.setattr(spool, "MAX_ITEMS_IN_MEMORY", 100)
    events = [make_raw_event(index) for index in range(1000)]
    buffer = spool.Spool()
    for event in events:
        buffer.add(event)
    assert list(buffer) == events
    assert list(buffer) == events
