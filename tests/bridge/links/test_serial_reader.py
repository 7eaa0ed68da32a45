"""Detection of urgent frames in a serial stream, and the reader thread."""

import contextlib
import os
import queue
import sys
import time
import tty
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymavlink.dialects.v10 import common as mavlink1

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.signing import Signer
from mavevents_workers.bridge.links import serial_reader
from mavevents_workers.bridge.links.serial_reader import FrameEndDetector, SerialReader

URGENT_IDS = {messages.EVENT, messages.STATUSTEXT}
ATTITUDE_FRAME = FrameWriter(1, 1).build_frame(messages.encode_message("attitude", 5, *[1] * 6))
EVENT_PACKET = messages.pack_message(messages.Event(1, 1000, 7))
EVENT_FRAME = FrameWriter(1, 1).build_frame(EVENT_PACKET)
URGENT_FRAMES = [
    EVENT_FRAME,
    FrameWriter(1, 1, Signer(bytes(32), time.time).compute_signature).build_frame(EVENT_PACKET),
    mavlink1.MAVLink_statustext_message(6, b"old").pack(mavlink1.MAVLink(None, 1, 1)),
]


@pytest.fixture(params=[sys.platform, "darwin"])
def start_reader(request, monkeypatch):
    """A function that starts a reader on a pty. It returns the vehicle's end, and a queue of the reader's batches."""
    monkeypatch.setattr(serial_reader, "sys", SimpleNamespace(platform=request.param))
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(slave, False)
    with os.fdopen(master, "wb", 0) as vehicle, os.fdopen(slave, "rb"), contextlib.ExitStack() as readers:

        def start(**options):
            batches = queue.Queue()
            readers.callback(SerialReader(slave, URGENT_IDS, batches.put, **options).close)
            return vehicle, batches

        yield start


@given(st.sampled_from(URGENT_FRAMES), st.binary(max_size=20), st.integers(1, 90))
def test_chunk_that_completes_an_urgent_frame_is_detected_after_any_noise(frame, noise, chunk_size):
    detector = FrameEndDetector(URGENT_IDS)
    stream = ATTITUDE_FRAME + noise + frame
    results = [detector.feed(stream[start : start + chunk_size]) for start in range(0, len(stream), chunk_size)]
    assert results[-1]


def test_other_frames_are_not_detected():
    assert not FrameEndDetector(URGENT_IDS).feed(ATTITUDE_FRAME * 9)


def test_landed_state_is_detected_unless_it_is_an_unfragmented_repeat():
    detector = FrameEndDetector({messages.EXTENDED_SYS_STATE})
    writer = FrameWriter(1, 1)
    packets = [messages.encode_message("extended_sys_state", 0, landed_state) for landed_state in (1, 1, 2, 2, 1, 2)]
    frames = [writer.build_frame(packet) for packet in packets]
    chunks = [*frames[:4], frames[4][:11], frames[4][11:], frames[5]]
    assert [detector.feed(chunk) for chunk in chunks] == [True, False, True, False, False, True, True]


def test_urgent_frame_is_delivered_before_the_batch_delay(start_reader):
    vehicle, batches = start_reader(max_batch_delay_s=25.0)
    for _ in range(2):
        vehicle.write(EVENT_FRAME)
        assert batches.get(timeout=15) == EVENT_FRAME


def test_disconnection_is_delivered_as_an_empty_batch(start_reader):
    vehicle, batches = start_reader(max_batch_delay_s=25.0)
    vehicle.close()
    assert batches.get(timeout=15) == b""


def test_other_bytes_are_delivered_without_further_input(start_reader):
    vehicle, batches = start_reader()
    for data in (ATTITUDE_FRAME, b"noise"):
        vehicle.write(data)
        assert batches.get(timeout=15) == data
