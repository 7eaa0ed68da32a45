"""Merging of an event stream with its status stream."""

from hypothesis import given
from hypothesis import strategies as st

from mavevents.bus.storage.merged_streams import EVENTS, STATUSES, merge_entries
from mavevents.bus.storage.streams import BATCH_SIZE, Entry

STREAM_INDEXES = st.sampled_from([EVENTS, STATUSES])
RUN_LENGTHS = st.sampled_from([1, 2, BATCH_SIZE - 1, BATCH_SIZE, 300])


@given(st.lists(st.tuples(STREAM_INDEXES, RUN_LENGTHS), max_size=8))
def test_entries_are_read_in_write_order_across_batch_boundaries(runs):
    streams = {EVENTS: [], STATUSES: []}
    written = []
    for stream_index, run_length in runs:
        for _ in range(run_length):
            entry = Entry("", len(streams[stream_index]) + 1, b"", None, after_serial=len(streams[EVENTS]))
            streams[stream_index].append(entry)
            written.append((stream_index, entry))

    merged = []
    is_complete = False
    while not is_complete:
        entries, is_complete = merge_entries(streams[EVENTS][:BATCH_SIZE], streams[STATUSES][:BATCH_SIZE])
        assert entries or is_complete
        merged += entries
        for stream_index, _ in entries:
            streams[stream_index].pop(0)
    assert merged == written
