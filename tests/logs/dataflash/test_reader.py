"""The encodings, texts, times and corrupt data of a DataFlash log."""

import struct

import pytest

from mavevents.logs.dataflash.reader import infer_text_level
from support.onboard import COPTER_FLIGHT, DATAFLASH_FORMATS, build_dataflash, build_dataflash_text

BINARY = build_dataflash(COPTER_FLIGHT)
TEXT = build_dataflash_text(COPTER_FLIGHT)
ENCODINGS = {
    "binary": BINARY,
    "binary with padding": BINARY + b"\xff" * 300,
    "text": TEXT.encode(),
    "text with a byte-order mark": TEXT.encode("utf-8-sig"),
    "text with a header and CRLF": f"1\n\nFree RAM: 9\n{TEXT}".replace("\n", "\r\n").encode("utf-8-sig"),
    "text with semicolons": TEXT.replace(",", ";").encode(),
    "text with tabs": TEXT.replace(",", "\t").encode(),
    "text with CR": f"1\n{TEXT}".replace("\n", "\r").encode(),
    "text with color codes": TEXT.replace("\nMSG", "\n\x1b[32mMSG").replace("it\n", "it\x1b[0m\n").encode(),
    "text with mode names": TEXT.replace(", 5, 5, 2", ", Loiter, 5, 2").encode(),
}
FLIGHT_KINDS = ["arming_refused", "armed", "takeoff", "failsafe", "failsafe_ended", "landed", "disarmed"]
CHUNKED_TEXT_FORMATS = DATAFLASH_FORMATS | {"MSG": ("QBBZ", "TimeUS,ID,Seq,Message")}
PADDED_LOG = build_dataflash(COPTER_FLIGHT + [("IMU", 50, 0, 0, 0, 0, 0, 0)] * 40)
BLOCK_ALIGNED_SIZE = len(PADDED_LOG) // 512 * 512


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_each_encoding_gives_the_changes_of_the_flight(decode, encoding):
    log = decode(ENCODINGS[encoding])
    assert log.get_kinds(*FLIGHT_KINDS) == FLIGHT_KINDS
    assert [(change.cause, change.action) for change in log.get_changes("failsafe")] == [("rc_loss", "return")]
    assert [change.mode for change in log.get_changes("mode")] == ["LOITER", "RTL"]
    assert (log.statuses[-1].drone_id, log.statuses[-1].battery_percent) == ("7", 90)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_each_encoding_gives_the_events_of_the_flight_without_a_warning(decode, encoding):
    log = decode(ENCODINGS[encoding])
    assert [(event.namespace, event.level, event.message, event.timestamp) for event in log.events[1:5]] == [
        ("statustext", "critical", "Arm: Roll (RC1) is not neutral, check it", 2),
        ("statustext", "info", "Arming motors", 10),
        ("ardupilot", "error", "Compass: unhealthy", 15),
        ("statustext", "warning", "Radio Failsafe", 20),
    ]
    assert log.warnings == []


def test_text_log_in_a_code_page_gives_a_warning(decode):
    assert "not UTF-8" in decode(TEXT.replace("check it", "prüfen").encode("cp1252")).warnings[0]


def test_gps_date_also_applies_to_records_before_the_fix(decode):
    log = decode(build_dataflash([*COPTER_FLIGHT, ("GPS", 45, 1, 0, 1), ("GPS", 50, 3, 18_000, 2300)]))
    assert log.events[0].timestamp == 1_707_004_800 - 49  # GPS week 2300 began on 2024-02-04


def test_untimed_records_get_the_time_of_the_previous_record(decode):
    formats = {
        "MSG": ("Z", "Message"),
        "MODE": ("Mh", "Mode,ThrCrs"),
        "EV": ("B", "Id"),
        "ATT": ("I", "TimeMS"),
        "ERR": ("BB", "Subsys,ECode"),
    }
    records = [
        ("MSG", 0, "ArduCopter V3.1.5"),
        ("MODE", 0, "AltHold", 400),
        ("ATT", 5),
        ("EV", 0, 10),
        ("ATT", 9),
        ("ERR", 0, 6, 1),
        ("MODE", 0, "Land", 400),
    ]
    log = decode(build_dataflash_text(records, formats).encode())
    assert [change.mode for change in log.get_changes("mode")] == ["ALT_HOLD", "LAND"]
    (failsafe,) = log.get_changes("failsafe")
    assert (failsafe.cause, failsafe.action, failsafe.timestamp) == ("battery", "land", 9)
    assert log.messages[-1] == "Battery failsafe: triggered"


def test_copter_3_0_is_timed_by_gps_and_its_state_bits_are_ignored(decode):
    formats = {"MSG": ("Z", "Message"), "EV": ("B", "Id"), "GPS": ("BI", "Status,Time"), "DU32": ("BI", "Id,Value")}
    records = [
        ("MSG", 0, "ArduCopter V3.0.1"),
        ("GPS", 0, 3, 400_000_000),
        ("GPS", 0, 3, 400_002_000),
        ("EV", 0, 10),
        ("DU32", 0, 7, 0),
        ("GPS", 0, 3, 400_009_000),
        ("EV", 0, 11),
    ]
    log = decode(build_dataflash(records, formats))
    assert log.get_kinds_and_times("armed", "takeoff", "disarmed") == [("armed", 2), ("disarmed", 9)]


def test_text_chunks_are_joined(decode):
    records = [("MSG", 1, 1, 0, "a" * 64), ("MSG", 1, 1, 1, "b"), ("MSG", 2, 2, 0, "c")]
    assert decode(build_dataflash(records, CHUNKED_TEXT_FORMATS)).messages == ["a" * 64 + "b", "c"]


def test_endless_text_chunks_are_split_without_loss(decode):
    messages = decode(build_dataflash([("MSG", 1, 1, 1, "a" * 64)] * 100, CHUNKED_TEXT_FORMATS)).messages
    assert [len(message) for message in messages] == [4096, 6400 - 4096]


@pytest.mark.parametrize(
    ("text", "level"),
    [
        ("Crash: Disarming: AngErr=51>30", "critical"),
        ("Battery 1 is critical 9.1V", "critical"),
        ("EKF variance", "warning"),
        ("Polygon fence breached", "warning"),
        ("EKF3 IMU0 is using GPS", "info"),
    ],
)
def test_level_of_a_text_is_inferred_from_its_content(text, level):
    assert infer_text_level(text) == level


def test_err_record_is_an_event_only_without_an_equivalent_text(decode):
    records = [("ERR", 5, 25, 1), ("MSG", 5, "Potential Thrust Loss (3)"), ("ERR", 9, 25, 1), ("MSG", 9, "Other")]
    messages = decode(build_dataflash(records)).messages
    assert messages == ["Potential Thrust Loss (3)", "Thrust loss check: thrust lost", "Other"]


def test_chunk_boundaries_and_markers_inside_payloads_do_not_affect_the_records(decode, monkeypatch):
    (float_with_marker,) = struct.unpack("<f", b"\xa3\x95\1\0")
    filler = [("IMU", 13, 1, 2, 3, 4, 5, float_with_marker), ("IMU", 13, 0, 0, 0, 0, 0, 0)] * 20
    records = [padded for record in COPTER_FLIGHT for padded in (record, *filler)]
    monkeypatch.setattr("mavevents.logs.recording.CHUNK_BYTES", 700)
    log = decode(build_dataflash(records))
    assert log.messages == decode(BINARY).messages
    assert log.warnings == []


def test_reading_continues_after_corrupt_data(decode):
    offset = BINARY.index(b"Arming motors") - 11
    log = decode(BINARY[:offset] + bytes(512) + b"\xa3\x95\xf0noise" + BINARY[offset:])
    assert log.messages == decode(BINARY).messages
    assert "is damaged" in log.warnings[0]


def test_log_that_ends_within_a_record_at_a_block_boundary_is_complete(decode):
    assert decode(PADDED_LOG[:BLOCK_ALIGNED_SIZE]).warnings == []


def test_log_that_ends_within_a_record_and_within_a_block_is_truncated(decode):
    assert "truncated" in decode(PADDED_LOG[: BLOCK_ALIGNED_SIZE - 1]).warnings[0]
