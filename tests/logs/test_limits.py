"""No kind of record can make a reader retain an unbounded amount of data."""

import gzip

import pytest

from mavevents import LogError
from mavevents.logs import limits
from support.logs import START_TIME, build_text_packet, build_tlog, simulate_telemetry
from support.onboard import (
    DATAFLASH_FORMATS,
    ULOG_HEADER,
    build_dataflash,
    build_dataflash_text,
    build_event_row,
    build_ulog,
    encode_key_value,
    encode_ulog_message,
    encode_ulog_row,
)

MAX_COUNT = 200
MAX_BYTES = 1 << 20
TIMES = range(1, MAX_COUNT + 2)
EMPTY_ULOG = build_ulog([], metadata=False)
CORRUPT_BYTES = bytes(3)
KEY_VALUE = encode_key_value("int32_t NAME", bytes(4))
CHUNKED_TEXT_FORMATS = {"MSG": ("QBZ", "TimeUS,Seq,Message")}
MISSION_FORMATS = {"MISE": ("QHHH", "TimeUS,CTot,CNum,CId")}


def repeat_row(name, *values):
    """Return one more row than the limit allows, for a ULog or a DataFlash log."""
    return [(name, time_s, *values) for time_s in TIMES]


def repeat_message(message_type, payload):
    return encode_ulog_message(message_type, payload) * len(TIMES)


EXCESSIVE_MESSAGES = {
    "ULog texts": build_ulog(repeat_row("text", "Text")),
    "ULog texts in gzip": gzip.compress(build_ulog(repeat_row("text", "Text"))),
    "ULog texts after corrupt bytes": EMPTY_ULOG
    + CORRUPT_BYTES
    + encode_ulog_row(("text", 1, "Text")) * 2 * len(TIMES),
    "ULog tagged texts": build_ulog(repeat_row("tagged", "Text")),
    "ULog dropouts": build_ulog(repeat_row("dropout", 5)),
    "ULog events": build_ulog([build_event_row(time_s, "booted", time_s) for time_s in TIMES]),
    "ULog information": EMPTY_ULOG + repeat_message("I", KEY_VALUE),
    "ULog multi-information": EMPTY_ULOG + repeat_message("M", b"\1" + KEY_VALUE),
    "ULog parameters": ULOG_HEADER + repeat_message("P", KEY_VALUE),
    "ULog format fields": ULOG_HEADER + encode_ulog_message("F", b"wide:" + b"float x;" * len(TIMES)),
    "ULog subscriptions": EMPTY_ULOG + repeat_message("A", b"\0\0\0event"),
    "DataFlash texts": build_dataflash(repeat_row("MSG", "Text")),
    "DataFlash texts as text": build_dataflash_text(repeat_row("MSG", "Text")).encode(),
    "DataFlash text chunks": build_dataflash(repeat_row("MSG", 1, "Text"), CHUNKED_TEXT_FORMATS),
    "DataFlash errors": build_dataflash(repeat_row("ERR", 5, 1)),
    "DataFlash modes": build_dataflash(repeat_row("MODE", 5, 5, 1)),
    "DataFlash states": build_dataflash([("STAT", time_s, time_s % 2, 1) for time_s in TIMES]),
    "DataFlash mission items": build_dataflash(repeat_row("MISE", 3, 1, 16), MISSION_FORMATS),
}
EXCESSIVE_SAMPLES = {
    "ULog positions": build_ulog(repeat_row("vehicle_local_position", 0, 0)),
    "ULog statuses": build_ulog(repeat_row("battery_status", 0.5)),
    "DataFlash positions": build_dataflash(repeat_row("POS", 47, 8, 400, 0)),
}
LONG_TEXTS = [("text", 1, "x" * 60_000)] * 20


@pytest.fixture
def small_limits(monkeypatch):
    for name in ("ONBOARD_MESSAGES", "ONBOARD_SAMPLES", "TLOG_ITEMS"):
        monkeypatch.setattr(limits, name, getattr(limits, name)._replace(max_count=MAX_COUNT, max_bytes=MAX_BYTES))


@pytest.mark.parametrize("name", EXCESSIVE_MESSAGES)
def test_too_many_messages_are_refused(decode, small_limits, name):
    with pytest.raises(LogError, match="decoded has more than the limit of 200 texts, events and other messages"):
        decode(EXCESSIVE_MESSAGES[name])


@pytest.mark.parametrize("name", EXCESSIVE_SAMPLES)
def test_too_many_samples_are_refused(decode, small_limits, name):
    with pytest.raises(LogError, match="limit of 200 position and status samples"):
        decode(EXCESSIVE_SAMPLES[name])


@pytest.mark.parametrize(
    "content",
    [build_ulog(LONG_TEXTS), build_dataflash_text([("MSG", *row[1:]) for row in LONG_TEXTS]).encode()],
    ids=["ULog", "DataFlash"],
)
def test_few_but_long_texts_are_refused(decode, small_limits, content):
    with pytest.raises(LogError, match="limit of 1 MiB of texts"):
        decode(content)


def test_log_exactly_at_the_limit_is_read(decode, small_limits):
    assert len(decode(build_dataflash(repeat_row("MSG", "Text")[:MAX_COUNT])).events) == MAX_COUNT


@pytest.mark.parametrize(
    "content",
    [
        build_ulog([*repeat_row("sensor_accel", 1, 2, 3), ("text", 1, "Text")]),
        build_dataflash([*repeat_row("IMU", 1, 2, 3, 4, 5, 6), ("MSG", 1, "Text")], DATAFLASH_FORMATS),
    ],
    ids=["ULog", "DataFlash"],
)
def test_skipped_records_are_not_counted(decode, small_limits, content):
    assert decode(content).messages == ["Text"]


def test_ulog_format_with_nested_arrays_is_refused_before_it_is_flattened(decode):
    formats = [b"a:uint8_t[60000] x;", b"b:a[60000] x;", b"c:b[60000] x;"]
    messages = [*(encode_ulog_message("F", payload) for payload in formats), encode_ulog_message("A", b"\0\0\0c")]
    with pytest.raises(LogError, match="limit of 500,000"):
        decode(ULOG_HEADER + b"".join(messages))


def test_too_many_items_in_a_tlog_are_refused(decode, small_limits):
    texts = [(START_TIME + time_s, build_text_packet(f"Text {time_s}")) for time_s in TIMES]
    with pytest.raises(LogError, match="limit of 200 events, texts and status changes"):
        decode(build_tlog(texts))


def test_too_many_boots_in_a_tlog_are_refused(decode, monkeypatch):
    monkeypatch.setattr(limits, "TLOG_BOOTS", limits.TLOG_BOOTS._replace(max_count=3))
    boots = [simulate_telemetry(START_TIME + 60 * index, 5, uptime_s=2) for index in range(4)]
    with pytest.raises(LogError, match="limit of 3 boots"):
        decode(build_tlog(*boots))
