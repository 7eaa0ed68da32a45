"""Source ports of outgoing UDP links, send errors, and batched reads."""

import errno
import itertools
import socket

import pytest

from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.bridge.links.link import PeerPath
from mavevents_workers.bridge.links.transports import create_link
from mavevents_workers.bridge.links.udp import MAX_READS_PER_WAKEUP, ReadPacer
from support.rig import find_free_port, wait_until


@pytest.fixture
def listener():
    with socket.socket(type=socket.SOCK_DGRAM) as udp_socket:
        udp_socket.bind(("127.0.0.1", 0))
        udp_socket.settimeout(30)
        yield udp_socket


def start_bridge(rig, listener, link_suffix="", **options):
    link = f"udpout:127.0.0.1:{listener.getsockname()[1]}{link_suffix}"
    return rig.start_workers("bridge", links=[link], **options)["bridge"]


def receive_source_port(listener):
    _, (_, port) = listener.recvfrom(300)
    return port


def feed_pacer(pacer, rate_hz, dropped_count=0):
    """Report one second of datagrams, and return the last delay."""
    return [pacer.compute_delay(1, index / rate_hz, dropped_count) for index in range(rate_hz)][-1]


def test_second_bridge_takes_over_the_source_port_of_the_first(rig, listener):
    first_bridge = start_bridge(rig, listener)
    port = receive_source_port(listener)
    start_bridge(rig, listener)
    wait_until(lambda: receive_source_port(listener) != port, "the second bridge sends from another port")
    first_bridge.stop()
    wait_until(lambda: [receive_source_port(listener) for _ in range(3)] == [port] * 3, "the port is taken over")


def test_configured_source_port_is_used(rig, listener):
    port = find_free_port()
    start_bridge(rig, listener, f":{port}")
    assert receive_source_port(listener) == port


def test_configured_source_port_that_is_in_use_is_logged(rig, listener, warnings):
    used_port = listener.getsockname()[1]
    start_bridge(rig, listener, f":{used_port}", wait=False)
    wait_until(lambda: any(f"port {used_port} is in use" in warning for warning in warnings))


def test_send_error_is_logged_once(warnings):
    def write(_):
        raise OSError(errno.ENETUNREACH, "")

    path = PeerPath(create_link(parse_link("udpout:127.0.0.1:9"), (), print), write)
    for _ in range(3):
        path.send(b"frame")
    assert warnings == ["cannot send on udpout:127.0.0.1:9: network is unreachable"]


@pytest.mark.parametrize(("rate_hz", "expected_delay_s"), [(50, 0), (3000, 0), (10_000, 0.02), (50_000, 0.004)])
def test_reads_are_delayed_only_during_a_flood(rate_hz, expected_delay_s):
    assert feed_pacer(ReadPacer(), rate_hz) == pytest.approx(expected_delay_s)


def test_full_read_is_followed_by_no_delay():
    pacer = ReadPacer()
    feed_pacer(pacer, 10_000)
    assert pacer.compute_delay(MAX_READS_PER_WAKEUP, 1) == 0


def test_delay_ends_with_the_flood():
    pacer = ReadPacer()
    feed_pacer(pacer, 10_000)
    pacer.compute_delay(0, 1.2)
    assert pacer.compute_delay(0, 1.4) == 0


def test_datagrams_dropped_by_the_socket_filter_count_towards_a_flood():
    assert feed_pacer(ReadPacer(), 500, dropped_count=19) == pytest.approx(0.02)


def test_switching_between_batched_and_immediate_reads_loses_no_event(rig, monkeypatch):
    delays_s = itertools.chain([0.01] * 3, [0, 0.01, 0, 0, 0.01], itertools.repeat(0))
    monkeypatch.setattr(ReadPacer, "compute_delay", lambda *_: next(delays_s))
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(15)
    rig.assert_all_events_arrive(vehicle)
    assert not any(event["recovered"] for event in rig.read_stream())
