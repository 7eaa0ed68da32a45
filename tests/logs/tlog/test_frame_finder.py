"""Finding the frames of a tlog, and thinning the redundant ones."""

import random

import pytest

from mavevents.logs.tlog.frame_finder import FrameFinder
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents_workers.simulator.px4_events import build_metadata_json
from mavevents_workers.simulator.vehicles import ArduPilot, Px4
from support.logs import (
    ARDUPILOT_HEARTBEAT,
    START_TIME,
    build_clock_packet,
    build_tlog,
    simulate_download,
    simulate_flight,
    simulate_flight_with_clock,
)

ATTITUDE = 30
STATION_ID = 255
LINK_UP_SECONDS = [*range(30), *range(40, 70)]


def build_noisy_stream():
    """Signed frames, MAVLink 1 frames and a frame inside another, shuffled and with random bytes between them."""
    rng = random.Random(2)
    signing_writer = FrameWriter(1, 1, lambda _: bytes(13))
    v1_encoder = messages.dialect.MAVLink(None, 3, 1)
    v1_frame = v1_encoder.heartbeat_encode(2, 3, 0, 0, 3).pack(v1_encoder, force_mavlink1=True)
    frames = [signing_writer.build_frame(packet) for _, packet in [*simulate_flight(), *simulate_download(0)]]
    frames += [v1_frame] * 5
    frames.append(
        signing_writer.build_frame(messages.encode_message("encapsulated_data", 0, v1_frame.ljust(253, b"x")))
    )
    rng.shuffle(frames)
    return b"".join(rng.randbytes(rng.randrange(9)) + frame for frame in frames)


def build_slow_tlog():
    """A vehicle with a 1 Hz clock and an outage of 10 s, and a ground station."""
    clock = [(START_TIME + second, build_clock_packet(100 + second)) for second in LINK_UP_SECONDS]
    heartbeats = [(START_TIME + second, ARDUPILOT_HEARTBEAT) for second in LINK_UP_SECONDS]
    station_heartbeat = messages.build_heartbeat(messages.TYPE_GCS)
    station = [(START_TIME + second + 0.5, station_heartbeat, STATION_ID) for second in range(70)]
    return build_tlog(clock, heartbeats, station)


def find_kept_seconds(content, system_id):
    found_frames = FrameFinder({messages.HEARTBEAT, ATTITUDE}).find_frames([content], thin=True)
    return [int(time_us / 1e6 - START_TIME) for _, time_us, frame, _ in found_frames if frame.system == system_id]


def summarize_items(log):
    return [(item.message, getattr(item, "lost_before", 0)) for item in log.items if hasattr(item, "message")]


@pytest.mark.parametrize("chunk_size", [7, 300, 1000, 1 << 20])
def test_finder_yields_the_frames_of_the_stream_reader_for_any_chunk_size(chunk_size):
    content = build_noisy_stream()
    message_ids = {messages.HEARTBEAT, messages.FTP, messages.EVENT}
    reader = FrameReader(message_ids)
    expected = [frame.raw for frame in reader.feed(content) + reader.flush()]
    chunks = [content[offset : offset + chunk_size] for offset in range(0, len(content), chunk_size)]
    assert [frame.raw for _, _, frame, _ in FrameFinder(message_ids).find_frames(chunks)] == expected


@pytest.mark.parametrize("vehicle_class", [Px4, ArduPilot])
def test_thinning_drops_three_quarters_of_the_periodic_frames(vehicle_class):
    content = build_tlog(simulate_flight_with_clock(vehicle_class))
    finder = FrameFinder({messages.HEARTBEAT, messages.SYS_STATUS, ATTITUDE, messages.EXTENDED_SYS_STATE})
    assert len(list(finder.find_frames([content], thin=True))) < len(list(finder.find_frames([content]))) / 4


@pytest.mark.parametrize("vehicle_class", [Px4, ArduPilot])
def test_thinning_keeps_the_events_and_changes_of_a_flight(decode, decode_unthinned, vehicle_class):
    content = build_tlog(simulate_flight_with_clock(vehicle_class))
    metadata = build_metadata_json()
    assert summarize_items(decode(content, metadata)) == summarize_items(decode_unthinned(content, metadata))


def test_station_heartbeats_are_kept_only_while_no_vehicle_clock_is_received():
    assert find_kept_seconds(build_slow_tlog(), STATION_ID) == [0, *range(29, 40), 69]


def test_heartbeats_of_a_vehicle_with_a_slow_clock_are_thinned():
    assert len(find_kept_seconds(build_slow_tlog(), 1)) < 1.5 * len(LINK_UP_SECONDS)


def test_thinning_keeps_an_outage(decode, decode_unthinned):
    log = decode(build_slow_tlog())
    assert log.get_kinds("offline") == ["offline"]
    assert log.get_changes() == decode_unthinned(build_slow_tlog()).get_changes()


def test_skip_ftp_and_resume_ftp_apply_from_the_next_frame():
    ftp_entry = list(simulate_download(START_TIME))[-1]
    heartbeat_entry = (START_TIME, ARDUPILOT_HEARTBEAT)
    content = build_tlog([ftp_entry, ftp_entry, heartbeat_entry, ftp_entry, ftp_entry])
    finder = FrameFinder({messages.HEARTBEAT, messages.FTP})
    message_ids = []
    for _, _, frame, _ in finder.find_frames([content]):
        message_ids.append(frame.message_id)
        if frame.message_id == messages.FTP:
            finder.skip_ftp(frame.system, frame.component)
        else:
            finder.resume_ftp()
    assert message_ids == [messages.FTP, messages.HEARTBEAT, messages.FTP]
