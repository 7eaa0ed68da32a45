"""Troubleshooting hints for links that receive no MAVLink."""

import socket
from types import SimpleNamespace

import pytest

from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.bridge.links.hints import LinkHints
from support.rig import find_free_port, wait_until

SERIAL = "serial:/dev/ttyUSB0:57600"


def run_hints(address, *, has_bytes=False, has_frames=False, down_seconds=0):
    """Run the hints for a minute."""
    link = SimpleNamespace(
        name=address, address=parse_link(address), has_received_bytes=has_bytes, has_received_frames=has_frames
    )
    hints = LinkHints(link, 0)
    for second in range(60):
        link.is_down = second < down_seconds
        hints.on_second(second)


@pytest.mark.parametrize(
    ("address", "has_bytes", "expected"),
    [
        ("udpin:127.0.0.1:14540", False, "use udpin:0.0.0.0:14540"),
        ("udpin:0.0.0.0:14540", False, "firewall"),
        (SERIAL, False, "TX and RX"),
        (SERIAL, True, "not MAVLink. Is 57600 the right baud rate"),
    ],
)
def test_link_without_frames_gets_one_hint(warnings, address, has_bytes, expected):
    run_hints(address, has_bytes=has_bytes)
    (warning,) = warnings
    assert expected in warning


def test_link_with_frames_gets_no_hint(warnings):
    run_hints(SERIAL, has_bytes=True, has_frames=True)
    assert warnings == []


def test_silent_link_that_opened_late_gets_its_hint(warnings):
    run_hints(SERIAL, down_seconds=20)
    (warning,) = warnings
    assert "no data received" in warning


def test_link_distinguishes_invalid_data_from_no_data(rig, warnings):
    noisy_link = f"udpin:127.0.0.1:{rig.mavlink_port}"
    silent_link = f"udpin:127.0.0.1:{find_free_port()}"
    rig.start_workers("bridge", links=[noisy_link, silent_link])
    sender = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sender.sendto(b"$GPGGA,123519,4807.038,N", ("127.0.0.1", rig.mavlink_port))
    wait_until(lambda: len(warnings) == 2)
    assert {warning.partition(". ")[0] for warning in warnings} == {
        f"{noisy_link} receives data that is not MAVLink",
        f"no data received on {silent_link}",
    }
