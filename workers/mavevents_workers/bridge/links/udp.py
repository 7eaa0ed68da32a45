"""UDP links: a listening link, which supports multicast groups, and an outgoing link.

A socket with a very high datagram rate is read in batches, because a wake-up costs as much as dozens of datagrams.
"""

import asyncio
import contextlib
import errno
import ipaddress
import socket
import struct
import time
import zlib
from functools import partial
from typing import Any

from mavevents_workers.bridge.links import socket_filter
from mavevents_workers.bridge.links.filter_rules import FilterRules
from mavevents_workers.bridge.links.link import (
    IDLE_TIMEOUT_S,
    RETRY_DELAY_S,
    FrameBatch,
    Link,
    LinkDownError,
    PeerPath,
    format_cause,
)

MAX_READS_PER_WAKEUP = 256  # so that one flooded socket cannot starve the other links or Redis

_FLOOD_RATE_HZ = 5000  # the telemetry of about ninety vehicles
_MAX_READ_DELAY_S = 0.02
_DATAGRAMS_PER_BATCH = 200  # Linux's smallest receive buffer holds about 500
_RATE_WINDOW_S = 0.1
_MAX_PEERS = 1024
_RECEIVE_BUFFER_BYTES = 4 << 20
_STABLE_SOURCE_PORTS = range(61000, 65536)  # above Linux's ephemeral range
_SOURCE_PORT_CANDIDATES = 32
_REJOIN_INTERVAL_S = 2.0  # to include network interfaces that appear later


class ReadPacer:
    """Computes the delay between reads of a socket from its datagram rate."""

    def __init__(self) -> None:
        self._window_started_at = 0.0
        self._datagram_count = 0
        self._delay_s = 0.0

    @property
    def is_flooded(self) -> bool:
        return self._delay_s > 0

    def compute_delay(self, read_count: int, now: float, dropped_count: int = 0) -> float:
        """Record a read of `read_count` datagrams, and return the seconds until the next. 0 means on arrival.

        `dropped_count` estimates the additional datagrams that the socket filter dropped.
        """
        self._datagram_count += read_count + dropped_count
        elapsed_s = now - self._window_started_at
        if elapsed_s >= _RATE_WINDOW_S:
            rate_hz = self._datagram_count / elapsed_s
            self._delay_s = min(_MAX_READ_DELAY_S, _DATAGRAMS_PER_BATCH / rate_hz) if rate_hz >= _FLOOD_RATE_HZ else 0.0
            self._window_started_at = now
            self._datagram_count = 0
        return self._delay_s if read_count < MAX_READS_PER_WAKEUP else 0.0


class _UdpLink(Link):
    async def _resolve_address(self) -> tuple[socket.AddressFamily, Any]:
        """Return the family and the socket address of the link's host. IPv4 is preferred."""
        candidates = await asyncio.get_running_loop().getaddrinfo(
            self.address.host_or_device, self.address.port_or_baud, type=socket.SOCK_DGRAM
        )
        family, *_, socket_address = min(candidates, key=lambda candidate: candidate[0] != socket.AF_INET)
        return family, socket_address

    def _bind_socket(self, family: socket.AddressFamily, local_address: Any, enabled_option: int | None) -> None:
        self._socket = self._resources.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        if enabled_option:
            self._socket.setsockopt(socket.SOL_SOCKET, enabled_option, 1)
        try:
            self._socket.bind(local_address)
        except OSError as error:
            raise self._translate_bind_error(error, local_address[1]) from None
        self._peers: dict[Any, PeerPath] = {}
        self._pacer = ReadPacer()
        self._read_timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._socket.fileno(), self._on_readable)
        self._resources.callback(self._stop_reading)
        if self.options.clock_fields and not self.options.record_data:
            apply_rules = partial(socket_filter.attach_filter, self._socket, self._urgent_ids)
            self.filter_rules = FilterRules(self.options.clock_fields, apply_rules, time.monotonic())

    def _stop_reading(self) -> None:
        if self._read_timer:
            self._read_timer.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def _add_peer(self, peer: Any) -> PeerPath:
        if len(self._peers) >= _MAX_PEERS:
            del self._peers[next(iter(self._peers))]
        path = PeerPath(self, lambda data: self._socket.sendto(data, peer), peer)
        path.filter_rules = self.filter_rules
        self._peers[peer] = path
        return path

    def _on_readable(self) -> None:
        # This runs for every datagram, so attribute lookups are hoisted out of the loop.
        receive = self._socket.recvfrom
        peers = self._peers
        rules = self.filter_rules
        record_data = self.options.record_data
        # During a flood, the reader may skip these messages by their header alone.
        sampled_ids = self.options.clock_fields if self._pacer.is_flooded else ()
        now = time.monotonic()
        batch: FrameBatch = []
        read_count = 0
        dropped_count = 0
        try:
            while read_count < MAX_READS_PER_WAKEUP:
                data, peer = receive(65535)
                read_count += 1
                path = peers.get(peer) or self._add_peer(peer)
                if record_data:
                    record_data(path, data, False)
                if rules and rules.is_counting:
                    dropped_count += rules.on_datagram(data, path)
                frames = path.reader.feed_datagram(data, now, sampled_ids)
                if frames and (frames := path.sample_frames(frames)):
                    batch.append((path, frames))
        except OSError:  # the receive buffer is empty
            pass
        self._schedule_read(self._pacer.compute_delay(read_count, now, dropped_count))
        if read_count:
            self.has_received_bytes = True
        if batch:
            self.last_received_at = now
            self.has_received_frames = True
            self._on_frames(self, batch)

    def _schedule_read(self, delay_s: float) -> None:
        """Read again after `delay_s`; with 0, as soon as the socket is readable."""
        if delay_s and not self._read_timer:
            self._loop.remove_reader(self._socket.fileno())
        elif self._read_timer and not delay_s:
            self._loop.add_reader(self._socket.fileno(), self._on_readable)
        self._read_timer = self._loop.call_later(delay_s, self._on_readable) if delay_s else None


class UdpInLink(_UdpLink):
    async def _open_transport(self) -> None:
        family, local_address = await self._resolve_address()
        self._ip = ipaddress.ip_address(local_address[0])
        # Other programs on this machine may listen to the same group, and each receives every datagram.
        self._bind_socket(family, local_address, socket.SO_REUSEADDR if self._ip.is_multicast else None)

    async def _monitor_transport(self) -> None:
        while self._ip.is_multicast:
            self._join_group()
            self._mark_up()
            await asyncio.sleep(_REJOIN_INTERVAL_S)
        await super()._monitor_transport()

    def _join_group(self) -> None:
        """Join on every interface, because the default route may lead to a modem instead of the vehicle."""
        interfaces = socket.if_nameindex()
        errors = []
        for interface_index, _ in interfaces:
            try:
                if self._ip.version == 4:
                    request = struct.pack("4s4xi", self._ip.packed, interface_index)
                    self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
                else:
                    request = struct.pack("16sI", self._ip.packed, interface_index)
                    self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
            except OSError as error:
                if error.errno != errno.EADDRINUSE:  # already joined on this interface
                    errors.append(error)
        if errors and len(errors) == len(interfaces):
            raise LinkDownError(f"cannot join the multicast group {self._ip}: {format_cause(errors[0])}")


class UdpOutLink(_UdpLink):
    """PX4 keeps sending to the first port that contacted it, so this link keeps its socket and its source port."""

    async def _open_transport(self) -> None:
        self._family, remote_address = await self._resolve_address()
        self._local_host = remote_address[0] if remote_address[0] in ("127.0.0.1", "::1") else ""
        ports = self._list_source_ports()
        port = next((port for port in ports[:-1] if self._is_port_free(port)), ports[-1])
        self._bind_socket(self._family, (self._local_host, port), socket.SO_BROADCAST)
        self._preferred_port = ports[0] if port != ports[0] else None
        self.remote_path = self._add_peer(remote_address)

    async def _monitor_transport(self) -> None:
        self._mark_up()
        while True:
            # The vehicle may be sending to the preferred port, so reopen the link once that port is released.
            awaited_port = None if self.has_received_frames else self._preferred_port
            if awaited_port and self._is_port_free(awaited_port):
                return
            await asyncio.sleep(2 * RETRY_DELAY_S if awaited_port else IDLE_TIMEOUT_S)
            if time.monotonic() - self.last_received_at > IDLE_TIMEOUT_S:  # the host name may have a new address
                with contextlib.suppress(OSError):  # if it does not resolve, keep the previous address
                    _, remote_address = await self._resolve_address()
                    self.remote_path = self._peers.get(remote_address) or self._add_peer(remote_address)

    def _list_source_ports(self) -> list[int]:
        """Return the candidates in order of preference. 0 selects an ephemeral port."""
        if self.address.local_port or not self.options.has_stable_port:
            return [self.address.local_port or 0]
        seeds = (f"{self.name} {attempt}".encode() for attempt in range(_SOURCE_PORT_CANDIDATES))
        return [_STABLE_SOURCE_PORTS[zlib.crc32(seed) % len(_STABLE_SOURCE_PORTS)] for seed in seeds]

    def _is_port_free(self, port: int) -> bool:
        with contextlib.suppress(OSError), socket.socket(self._family, socket.SOCK_DGRAM) as probe:
            probe.bind((self._local_host, port))
            return True
        return False
