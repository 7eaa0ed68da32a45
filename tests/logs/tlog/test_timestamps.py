"""The timestamps of corrupt records, and the detection of a truncated tlog."""

import pytest

from mavevents.mavlink.frames import FrameWriter
from support.logs import (
    ARDUPILOT_HEARTBEAT,
    START_TIME,
    build_clock_packet,
    build_text_packet,
    build_tlog,
    build_tlog_record,
)

UNKNOWN_FRAME = b"\xfd\1\0\0\0\1\1\xff\xee\0\1\2\xfd"


def generate_entries(seconds, start=START_TIME):
    for second in seconds:
        yield start + second, ARDUPILOT_HEARTBEAT
        yield start + second, build_clock_packet(100 + second)


def build_corrupt_record(time, packet, false_timestamp):
    """Return a record of a corrupt frame whose payload is `false_timestamp` followed by a valid frame."""
    record = build_tlog_record(time, packet)
    corrupt_header = b"\xfd\x60\0\0\x11\1\1\x93\0\0"
    return record[:8] + corrupt_header + false_timestamp.to_bytes(8, "big") + record[8:] + b"\7" * 30


def find_frame_ending_in_a_start_byte():
    writer = FrameWriter(1, 1)
    frames = (writer.build_frame(ARDUPILOT_HEARTBEAT) for _ in range(256))
    return next(frame for frame in frames if frame[-1] in (0xFD, 0xFE))


def build_tlog_ending_with(frame):
    content = build_tlog(generate_entries(range(5)))
    return content + content[:8] + frame


LAST_FRAMES = [
    pytest.param(find_frame_ending_in_a_start_byte(), id="checksum like a start byte"),
    pytest.param(UNKNOWN_FRAME, id="unknown message"),
]


@pytest.mark.parametrize("start", [START_TIME, 5000])
@pytest.mark.parametrize("false_timestamp", [0, 0x001F_0000_0000_0000, 1 << 63])
@pytest.mark.parametrize("corrupt_second", [0, 4, 9, 30, 39])
def test_frame_inside_a_corrupt_record_has_the_time_of_that_record(decode, start, false_timestamp, corrupt_second):
    """The link is down from second 10 to 30. A radio corrupts most frames just before and after an outage."""
    content = b""
    for time, packet in generate_entries([*range(10), *range(30, 40)], start):
        if time == start + corrupt_second:
            content += build_corrupt_record(time, build_text_packet(str(packet.message_id)), false_timestamp)
            content += build_corrupt_record(time, packet, false_timestamp)
        else:
            content += build_tlog_record(time, packet)
    log = decode(content)
    changes = log.get_kinds_and_times("online", "offline", "rebooted", origin=start)
    assert changes == [("online", 0), ("offline", 12), ("online", 30)]
    assert {event.timestamp - start for event in log.events} == {corrupt_second}


def test_single_frame_between_two_outages_keeps_its_time(decode):
    content = build_tlog((START_TIME + second, ARDUPILOT_HEARTBEAT) for second in (0, 1, 100, 200, 201))
    assert [change.timestamp - START_TIME for change in decode(content).get_changes("online")] == [0, 100, 200]


@pytest.mark.parametrize("last_frame", LAST_FRAMES)
def test_complete_last_record_gives_no_warning(decode, last_frame):
    assert decode(build_tlog_ending_with(last_frame)).warnings == []


@pytest.mark.parametrize("last_frame", LAST_FRAMES)
def test_incomplete_last_record_gives_a_warning(decode, last_frame):
    for missing_bytes in (1, len(last_frame), len(last_frame) + 3):
        assert "middle of a record" in decode(build_tlog_ending_with(last_frame)[:-missing_bytes]).warnings[0]
