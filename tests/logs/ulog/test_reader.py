"""Events, texts, dates and corrupt data in a ULog."""

import struct

import pytest
from pyulog import ULog

from mavevents import LossNotice
from mavevents.logs.recording import Dropout
from support.logs import build_event_ulog
from support.onboard import ULOG_HEADER, build_event_row, build_ulog, encode_ulog_message, encode_ulog_row

SYNC_MESSAGE = encode_ulog_message("S", ULog.SYNC_BYTES)
BOOT_TIME_INFO = {"uint64_t boot_time_utc_us": 1_700_000_000_000_000}


def encode_text(time_s, text):
    return encode_ulog_row(("text", time_s, text))


def test_sequence_jump_is_a_loss_and_wraparound_is_not(decode):
    rows = [build_event_row(second, "booted", sequence) for second, sequence in enumerate((65535, 0, 4, 5))]
    log = decode(build_ulog(rows))
    assert [(event.index, event.lost_before) for event in log.events] == [(0, 0), (1, 0), (5, 3), (6, 0)]
    assert [(item.first_sequence, item.count) for item in log.items if isinstance(item, LossNotice)] == [(1, 3)]


def test_dropout_has_the_time_of_the_last_sample(decode):
    log = decode(build_ulog([("battery_status", 3, 0.5), ("dropout", 3, 250), ("text", 4, "After")]))
    assert [item for item in log.items if isinstance(item, Dropout)] == [Dropout("1", 3, 0.25)]
    assert "1 dropout, 0.250 s in total" in log.warnings[0]


def test_tagged_texts_are_merged_by_time(decode):
    rows = [("text", 1, "First"), ("tagged", 2, "Tagged"), ("text", 3, "Last")]
    assert decode(build_ulog(rows)).messages == ["First", "Tagged", "Last"]


def test_color_codes_are_removed_from_texts(decode):
    rows = [("text", 1, "\x1b[32mReady\x1b[0m"), ("text", 3, "\x1b[1;31mTruncated\x1b[")]
    assert decode(build_ulog(rows)).messages == ["Ready", "Truncated"]


@pytest.mark.parametrize(
    ("offset_info", "expected"), [({}, 1_700_000_001), ({"int32_t time_ref_utc": 3600}, 1_700_000_001 - 3600)]
)
def test_boot_time_without_its_utc_offset_dates_the_log(decode, offset_info, expected):
    assert decode(build_ulog([("text", 1, "Text")], BOOT_TIME_INFO | offset_info)).events[0].timestamp == expected


@pytest.mark.parametrize("missing_bytes", [1, 10, 43])
def test_truncated_log_gives_all_complete_messages_and_a_warning(decode, missing_bytes):
    events = [(1, "commander_armed_by", 0x69, b""), (2, "battery_low", 0x86, b"\7"), (3, "booted", 0x66, b"")]
    log = decode(build_event_ulog(events)[:-missing_bytes])
    assert [event.name for event in log.events] == ["commander_armed_by", "battery_low"]
    assert "truncated" in log.warnings[0]


@pytest.mark.parametrize(
    "corrupt_data",
    [
        pytest.param(bytes(700) + SYNC_MESSAGE, id="zeros"),
        pytest.param(bytes(3 << 20) + SYNC_MESSAGE, id="zeros longer than a chunk"),
        pytest.param(b"\xff" * 700 + SYNC_MESSAGE, id="erased flash"),
        pytest.param(encode_ulog_message("O", b"abc"), id="message of a wrong size"),
        pytest.param(encode_ulog_message("A", b"\0\x50\0undefined"), id="subscription without a format"),
    ],
)
def test_reading_continues_after_corrupt_data(decode, corrupt_data):
    log = decode(build_ulog([("text", 1, "Before")]) + corrupt_data + encode_text(2, "After"))
    assert log.messages == ["Before", "After"]
    assert "is damaged" in log.warnings[0]


def test_message_of_an_unknown_type_is_skipped_without_a_warning(decode):
    log = decode(build_ulog([]) + encode_ulog_message("Z", b"future") + encode_text(2, "After"))
    assert log.messages == ["After"]
    assert log.warnings == []


def test_format_that_contains_itself_is_skipped(decode):
    definitions = encode_ulog_message("F", b"loop:loop inner;") + encode_ulog_message("A", b"\0\0\0loop")
    assert decode(ULOG_HEADER + definitions + encode_text(2, "After")).messages == ["After"]


def test_appended_data_is_read_after_an_incomplete_message(decode):
    body = build_ulog([("text", 1, "Before"), ("text", 2, "Incomplete")])[len(ULOG_HEADER) : -4]
    flags_size = 43
    flags = encode_ulog_message("B", struct.pack("<8xB7x3Q", 1, len(ULOG_HEADER) + flags_size + len(body), 0, 0))
    log = decode(ULOG_HEADER + flags + body + encode_text(3, "Appended"))
    assert log.messages == ["Before", "Appended"]
    assert log.warnings == []


def test_blocks_of_an_earlier_log_in_a_corrupt_file_add_no_flight(decode):
    def build_flight_rows(start_s, text):
        arming_states = [(0, 2), (1, 2), (9, 1), (10, 1)]
        rows = [("vehicle_status", start_s + second, 0, 0, state, False, False) for second, state in arming_states]
        return [*rows, ("text", start_s + 5, text)]

    earlier_blocks = b"".join(map(encode_ulog_row, build_flight_rows(100, "Earlier")))
    log = decode(build_ulog(build_flight_rows(500, "Current")) + b"\x03\x00\x00abc" + earlier_blocks)
    assert log.get_kinds("armed", "disarmed") == ["armed", "disarmed"]
    assert log.messages == ["Current"]
    assert "is damaged" in log.warnings[0]
