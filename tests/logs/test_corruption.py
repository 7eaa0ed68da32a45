"""Properties of every reader: truncated or corrupt input gives valid events or a `LogError`, and never a crash."""

import functools
import gzip
import io
import lzma
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents import LogError
from support.logs import (
    START_TIME,
    build_event_ulog,
    build_raw_capture,
    build_text_packet,
    build_tlog,
    simulate_download,
    simulate_flight,
)
from support.onboard import COPTER_FLIGHT, build_dataflash, build_dataflash_text, build_event_row, build_ulog

ENTRIES = sorted([*simulate_flight(), (START_TIME + 9, build_text_packet("Text"))], key=lambda entry: entry[0])
TLOG = build_tlog(ENTRIES, simulate_download(START_TIME + 5))
ULOG_ROWS = [("vehicle_status", 1, 4, 4, 2, False, False), ("battery_status", 1, 0.5), ("dropout", 1, 9)]
for second in range(2, 9):
    ULOG_ROWS += [build_event_row(second, "booted", second), ("text", second + 0.5, "Text")]


def build_zipped_tlog(method):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        archive.writestr(zipfile.ZipInfo("notes"), "Windy", method)
        archive.writestr(zipfile.ZipInfo("log"), TLOG, method)
    return output.getvalue()


LOGS = {
    "tlog": TLOG,
    "capture": build_raw_capture(ENTRIES),
    "ulog": build_ulog(ULOG_ROWS, metadata=False),
    "ulog with metadata": build_event_ulog([(1, "commander_armed_by", 0x69, b""), (2, "battery_low", 0x86, b"\7")]),
    "dataflash": build_dataflash(COPTER_FLIGHT),
    "dataflash text": build_dataflash_text(COPTER_FLIGHT).encode(),
    "gzip": gzip.compress(TLOG, mtime=0),
    "xz": lzma.compress(TLOG),
    "xz with two streams": lzma.compress(TLOG[:999]) + lzma.compress(TLOG[999:]),
    "zip with deflate": build_zipped_tlog(zipfile.ZIP_DEFLATED),
    "zip with bzip2": build_zipped_tlog(zipfile.ZIP_BZIP2),
    "zip with lzma": build_zipped_tlog(zipfile.ZIP_LZMA),
    "zip with zstd": build_zipped_tlog(zipfile.ZIP_ZSTANDARD),
}


@functools.cache
def decode_event_contents(decode, content):
    """An ERR record is an event only without an equivalent text, which truncation can remove. So those are omitted."""
    return [(event.id, event.data, event.text) for event in decode(content).events if event.namespace != "ardupilot"]


@pytest.mark.parametrize("log_format", LOGS)
@settings(max_examples=15)
@given(fraction=st.floats(0, 1))
def test_truncated_log_gives_a_prefix_of_its_events_or_a_log_error(decode, log_format, fraction):
    complete = LOGS[log_format]
    truncated = complete[: int(fraction * len(complete))]
    try:
        events = decode_event_contents(decode, truncated)
    except LogError as error:
        assert "decoded" in str(error)
        return
    if log_format == "dataflash text" and not truncated.endswith(b"\n"):
        events = events[:-1]  # a truncated last line cannot be detected
    assert events == decode_event_contents(decode, complete)[: len(events)]


@pytest.mark.parametrize("log_format", LOGS)
@pytest.mark.integration
@settings(max_examples=25)
@given(fraction=st.floats(0, 1), inserted=st.binary(max_size=9), removed_count=st.integers(0, 9))
def test_corrupt_log_gives_unique_events_or_a_log_error(decode, log_format, fraction, inserted, removed_count):
    content = LOGS[log_format]
    offset = int(fraction * len(content))
    try:
        events = decode(content[:offset] + inserted + content[offset + removed_count :]).events
    except LogError as error:
        assert "decoded" in str(error)
        return
    assert len({event.uid for event in events}) == len(events)
