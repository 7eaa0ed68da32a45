"""The time of the frames in a tlog whose recorder's clock jumps, and in a raw capture."""

import random
import struct

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.logs import (
    ARDUPILOT_HEARTBEAT,
    START_TIME,
    build_raw_capture,
    build_text_packet,
    build_tlog,
    build_tlog_record,
    simulate_flight_with_clock,
    simulate_telemetry,
)

BOOTLOADER_OUTPUT = b"boot text\r\n"


@pytest.mark.parametrize("step_s", [10, 3600, 1e8, -3600])
def test_setting_the_recorder_clock_changes_only_the_timestamps(decode, step_s):
    entries = simulate_flight_with_clock()
    expected = decode(build_tlog(entries), build_metadata_json())
    for step_index in random.Random(1).sample(range(20, len(entries) - 40), 5):
        shifted = [(time + step_s, packet) for time, packet in entries[step_index:]]
        content = b"".join(build_tlog_record(*entry) for entry in entries[:step_index] + shifted)
        log = decode(content, build_metadata_json())
        assert log.messages == expected.messages
        assert log.get_kinds("offline", "rebooted") == []
        assert log.statuses[-1].timestamp == pytest.approx(expected.statuses[-1].timestamp + step_s, abs=0.1)


@pytest.mark.parametrize(("lost_frame_count", "expected"), [(0, []), (9, ["offline"])])
def test_jump_without_clock_readings_is_an_outage_only_if_frames_are_missing(decode, lost_frame_count, expected):
    writer = FrameWriter(1, 1)
    frames = [writer.build_frame(ARDUPILOT_HEARTBEAT) for _ in range(10 + lost_frame_count)]
    del frames[5 : 5 + lost_frame_count]
    timestamps = [struct.pack(">Q", int((START_TIME + second) * 1e6)) for second in (*range(5), *range(3600, 3605))]
    content = b"".join(timestamp + frame for timestamp, frame in zip(timestamps, frames, strict=True))
    assert decode(content).get_kinds("offline") == expected


def test_outage_is_reported_at_its_timeout_and_a_reboot_needs_no_text(decode):
    content = build_tlog(
        simulate_telemetry(START_TIME, 5),
        simulate_telemetry(START_TIME + 20, 5, uptime_s=120),
        simulate_telemetry(START_TIME + 40, 5, uptime_s=2),
    )
    changes = decode(content).get_kinds_and_times("offline", "rebooted", origin=START_TIME)
    assert changes == [("offline", 7.9), ("offline", 27.9), ("rebooted", 40)]


def test_link_that_stalls_and_then_delivers_its_backlog_is_an_outage(decode):
    sent = simulate_telemetry(START_TIME + 5, 15, uptime_s=105)
    delayed = [(max(time, START_TIME + 15), packet) for time, packet in sent]
    log = decode(build_tlog(simulate_telemetry(START_TIME, 5), delayed))
    assert log.get_kinds("offline", "rebooted") == ["offline"]


def test_raw_capture_is_timed_by_the_vehicle_clock(decode):
    first_boot = [*simulate_telemetry(0, 5), (0, build_text_packet("First"))]
    second_boot = [*simulate_telemetry(0, 5, uptime_s=2), (0, build_text_packet("Second"))]
    system_time = messages.encode_message("system_time", 1_700_000_000_000_000, 7000)
    dated = [(0, system_time), (0, build_text_packet("Dated"))]
    log = decode(BOOTLOADER_OUTPUT + build_raw_capture(first_boot, second_boot, dated))
    times = [(event.message, round(event.timestamp, 1)) for event in log.events]
    assert times == [("First", 104.9), ("Second", 6.9), ("Dated", START_TIME)]
    assert log.get_kinds("rebooted", "offline") == ["rebooted"]
    assert log.warnings == []


def test_raw_capture_without_clock_readings_counts_a_second_per_heartbeat(decode):
    content = build_raw_capture([(0, ARDUPILOT_HEARTBEAT)] * 11, [(0, build_text_packet("Late"))])
    assert decode(BOOTLOADER_OUTPUT + content).events[0].timestamp == 10
