"""The feed over a slow connection. A delay is measured in bytes, so that the result does not depend on CPU load."""

import contextlib
import hashlib
import socket
import subprocess
import time
from urllib.parse import urlsplit

import pytest

from mavevents.models.health import Problem
from support.flights import ChangeSequence
from support.stored import make_parsed_event

BYTES_PER_S = 20_000  # 160 kbit/s
TEXTS_PER_S = 100
FLOOD_DURATION_S = 5
TICK_S = 0.1


@contextlib.contextmanager
def open_feed(rig, receive_buffer_bytes):
    server = rig.spawn_cli("web", "--port", "0", stdout=subprocess.PIPE, encoding="utf-8")
    port = urlsplit(server.stdout.readline().split()[-1]).port
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer_bytes)
        connection.settimeout(30)
        connection.connect(("127.0.0.1", port))
        connection.sendall(b"GET /stream HTTP/1.1\r\nHost: localhost\r\n\r\n")
        read_until(connection, b"event: timeline")
        yield connection


def read_throttled(connection):
    time.sleep(TICK_S)
    return connection.recv(int(BYTES_PER_S * TICK_S))


def read_until(connection, marker):
    """Return the number of bytes that precede `marker`."""
    received = b""
    while marker not in received:
        received += read_throttled(connection)
        assert len(received) < 20 * BYTES_PER_S, f"{marker} is not within the next 20 s of data"
    return received.index(marker)


def write_flood_texts(rig, sequence, tick):
    """Write one tick's pre-arm texts, each as an event and as a change."""
    for index in range(int(TEXTS_PER_S * TICK_S)):
        text = "PreArm: " + hashlib.sha1(f"{sequence.drone_id} {tick} {index}".encode()).hexdigest()
        event = make_parsed_event(tick * 100 + index, drone_id=sequence.drone_id, message=text)
        rig.redis.xadd("events:parsed", {"data": event.to_json()})
        problem = Problem(name="prearm", message=text, level="critical")
        sequence.add_change(tick * TICK_S, "problem_raised", message=text, problem=problem)
    sequence.write_to_stream(rig.redis)
    rig.redis.publish(f"events:changes:{sequence.drone_id}", "{}")


@pytest.mark.parametrize(
    ("noisy_drone_count", "receive_buffer_bytes"),
    [
        pytest.param(1, 1 << 20, id="one flood, and a large buffer on the path"),
        pytest.param(12, 4096, id="more floods than the connection can carry"),
    ],
)
def test_crash_is_delayed_by_less_than_two_seconds_of_flood_data(rig, noisy_drone_count, receive_buffer_bytes):
    noisy_drones = [ChangeSequence(f"noisy-{index}") for index in range(noisy_drone_count)]
    with open_feed(rig, receive_buffer_bytes) as connection:
        for tick in range(int(FLOOD_DURATION_S / TICK_S)):
            for sequence in noisy_drones[tick % 3 :: 3] if noisy_drone_count > 1 else noisy_drones:
                write_flood_texts(rig, sequence, tick)
            read_throttled(connection)
        crash = ChangeSequence("scout").add_change(9, "emergency", level="emergency", message="Crashed")
        crash.write_to_stream(rig.redis)
        rig.redis.publish("events:changes:scout", "{}")
        delay_bytes = read_until(connection, b'"alarm":"emergency"')
        assert delay_bytes < 2 * BYTES_PER_S
