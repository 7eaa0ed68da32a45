"""Parsing and building frames."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common

from mavevents.mavlink import messages
from mavevents.mavlink.frames import ANY_MESSAGE, FrameReader, FrameWriter
from mavevents.mavlink.messages import ATTITUDE, GLOBAL_POSITION_INT, CurrentSequence, Event, RequestEvent
from mavevents.mavlink.signing import Signer
from mavevents.mavlink.statustext import build_text_packets
from support.samples import make_frame, make_frame_bytes


def make_pymavlink_heartbeat(version):
    codec = common.MAVLink(None, 9, 1)
    return codec.heartbeat_encode(2, 12, 1, 77, 3).pack(codec, force_mavlink1=version == 1)


def make_signed_frame_bytes(message):
    signer = Signer(bytes(range(32)), lambda: 1_800_000_000.0)
    return FrameWriter(1, 1, signer.compute_signature).build_frame(messages.pack_message(message))


def get_raw_frames(frames):
    return [frame.raw for frame in frames]


V1_FRAME = make_pymavlink_heartbeat(1)
V2_FRAME = make_pymavlink_heartbeat(2)
EVENT_FRAME = make_frame_bytes(Event(1, 2, 3, arguments=b"\xfd\xfe" * 20))
SHORT_FRAME = make_frame_bytes(CurrentSequence(0))
UNSIGNED_FRAMES = [V1_FRAME, V2_FRAME, EVENT_FRAME, SHORT_FRAME]
ALL_FRAMES = [*UNSIGNED_FRAMES, make_signed_frame_bytes(CurrentSequence(5))]
UNKNOWN_FRAME = bytes.fromhex("fd0300000001015a5a00010203beef")
NOISE = st.binary(max_size=30) | st.lists(st.sampled_from(b"\xfd\xfe\0\1\xff"), max_size=14).map(bytes)
ATTITUDE_PACKET = messages.encode_message("attitude", *[1] * 7)


@pytest.mark.parametrize(
    ("system", "component", "message", "expected"),
    [
        (
            7,
            1,
            Event(0x01000001, 1000, 65526, 0, 0, 0x64, b"\5"),
            "fd0e00000007019a010001000001e8030000f6ff00006405aa8c",
        ),
        (1, 1, CurrentSequence(65525, 1), "fd0300000001019b0100f5ff01d7b9"),
        (245, 25, RequestEvent(65535, 2, 1, 1), "fd06000000f5199c0100ffff02000101f441"),
    ],
)
def test_event_messages_are_encoded_as_specified(system, component, message, expected):
    assert make_frame_bytes(message, system, component).hex() == expected


@pytest.mark.parametrize("data", [V1_FRAME, V2_FRAME], ids=["v1", "v2"])
def test_pymavlink_frame_is_parsed(data):
    (frame,) = FrameReader().feed(data)
    assert (frame.system, frame.component) == (9, 1)
    assert messages.decode_frame(frame).custom_mode == 77


@pytest.mark.parametrize(
    ("payload", "expected"), [(b"\0", (0, 0)), (b"\7", (7, 0)), (b"\7\0\xfe", (7, 254)), (b"\7\0\1new", (7, 1))]
)
def test_current_event_sequence_accepts_any_flags_and_length(payload, expected):
    frame = make_frame(messages.Packet(messages.CURRENT_EVENT_SEQUENCE, payload))
    assert messages.unpack_message(CurrentSequence, frame.payload) == expected


@given(st.sampled_from(UNSIGNED_FRAMES), st.data())
def test_flipped_bit_invalidates_only_its_frame(original, data):
    corrupted = bytearray(original)
    index = data.draw(st.integers(0, len(original) - 1))
    corrupted[index] ^= 1 << data.draw(st.integers(0, 7))
    reader = FrameReader()
    frames = reader.feed(bytes(corrupted) + EVENT_FRAME) + reader.flush()
    assert get_raw_frames(frames) == [EVENT_FRAME]


@given(st.lists(st.tuples(NOISE, st.sampled_from(ALL_FRAMES)), max_size=8), st.lists(st.integers(1, 40), min_size=1))
def test_all_frames_are_parsed_from_noise_for_any_chunk_sizes(parts, chunk_sizes):
    stream = b"".join(noise + raw for noise, raw in parts)
    reader = FrameReader()
    frames = []
    for size in itertools.cycle(chunk_sizes):
        if not stream:
            break
        frames += reader.feed(stream[:size])
        stream = stream[size:]
    assert get_raw_frames(frames + reader.flush()) == [raw for _, raw in parts]


def test_truncated_datagram_does_not_delay_the_next():
    reader = FrameReader()
    assert reader.feed_datagram(EVENT_FRAME[:14]) == []
    assert get_raw_frames(reader.feed_datagram(SHORT_FRAME)) == [SHORT_FRAME]


def test_frame_split_across_datagrams_is_reassembled():
    reader = FrameReader()
    assert reader.feed_datagram(EVENT_FRAME[:20]) == []
    assert get_raw_frames(reader.feed_datagram(EVENT_FRAME[20:] + SHORT_FRAME)) == [EVENT_FRAME, SHORT_FRAME]


@pytest.mark.parametrize("chunk_size", [1, 7, 999])
@pytest.mark.parametrize(("message_ids", "expected"), [(messages.CRC_EXTRA, []), (ANY_MESSAGE, [UNKNOWN_FRAME])])
def test_unknown_message_is_returned_only_if_selected_and_aligned(chunk_size, message_ids, expected):
    stream = V1_FRAME + UNKNOWN_FRAME + V2_FRAME + b"noise" + UNKNOWN_FRAME + EVENT_FRAME
    reader = FrameReader(message_ids)
    frames = []
    for offset in range(0, len(stream), chunk_size):
        frames += reader.feed(stream[offset : offset + chunk_size])
    assert get_raw_frames(frames) == [V1_FRAME, *expected, V2_FRAME, EVENT_FRAME]


def test_sampling_drops_telemetry_but_counts_it():
    reader = FrameReader({ATTITUDE, messages.EVENT})
    writer = FrameWriter(1, 1)
    frames = []
    for index in range(100):
        data = writer.build_frame(ATTITUDE_PACKET)
        if index != 50:
            frames += reader.feed_datagram(data, index / 1000, {ATTITUDE})
    assert 5 <= len(frames) <= 6
    assert reader.collect_counts(1, 1) == (99, 0)
    assert reader.collect_counts(1, 1) == (0, 1)


def test_sampling_limits_each_message_id_separately():
    message_ids = {ATTITUDE, GLOBAL_POSITION_INT}
    reader = FrameReader(message_ids)
    writer = FrameWriter(1, 1)
    frames = []
    for step in range(10):
        for packet in (ATTITUDE_PACKET, messages.encode_message("global_position_int", *[1] * 9)):
            frames += reader.feed_datagram(writer.build_frame(packet), step / 10, message_ids)
    assert [frame.message_id for frame in frames] == [ATTITUDE, GLOBAL_POSITION_INT] * 10


def test_sampling_drops_only_sampled_messages_and_unchanged_states_for_20_ms():
    reader = FrameReader()
    writer = FrameWriter(1, 1)
    disarmed = messages.build_heartbeat(2, messages.PX4)
    armed = messages.build_heartbeat(2, messages.PX4, armed=True)
    (text,) = build_text_packets(4, "Hello", 0)

    def feed_packet(packet, now=0.0, sampled_ids=(ATTITUDE,)):
        return reader.feed_datagram(writer.build_frame(packet), now, sampled_ids)

    for packet in (text, text, disarmed, armed, disarmed, ATTITUDE_PACKET):
        assert feed_packet(packet)
    for packet in (disarmed, ATTITUDE_PACKET):
        assert not feed_packet(packet)
        assert feed_packet(packet, sampled_ids=())
        assert feed_packet(packet, now=0.02)
    assert reader.collect_counts(1, 1) == (12, 0)
