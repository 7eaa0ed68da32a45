"""The base class of all transports. A link delivers the frames that it reads, with the path for replies.

- A setting that can never work raises `ConfigurationError`, at startup only.
- Any other failure is logged once per cause, and the link is reopened indefinitely.
"""

import asyncio
import contextlib
import errno
import os
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from mavevents.errors import ConfigurationError, MavEventsError
from mavevents.mavlink.frames import FrameReader
from mavevents.mavlink.messages import GPS_RAW_INT, TIMESYNC, Frame
from mavevents_workers.bridge.links.address import LinkAddress
from mavevents_workers.bridge.links.clock_sampler import ClockSampler
from mavevents_workers.bridge.links.filter_rules import FilterRules
from mavevents_workers.bridge.links.port_owners import describe_process, find_socket_owner
from mavevents_workers.runtime.logs import log

RETRY_DELAY_S = 0.5  # a standby bridge takes over well within the link timeout
IDLE_TIMEOUT_S = 10.0  # after this long without data, the peer may be gone or have a new address
_INITIAL_OPEN_TIMEOUT_S = 2.0  # a slow name server must not delay startup

type FrameBatch = list[tuple[PeerPath, list[Frame]]]
type FrameBatchHandler = Callable[[Link, FrameBatch], None]


class LinkDownError(MavEventsError):
    """The link is unavailable, but may work later."""


class LinkBusyError(LinkDownError):
    """Another process is using the port or the device."""


@dataclass(frozen=True)
class LinkOptions:
    # The messages that may be downsampled, each with the payload slice that holds its boot time.
    clock_fields: Mapping[int, slice] = field(default_factory=dict)
    has_stable_port: bool = False  # a udpout link uses the same source port after a restart
    shares_serial_port: bool = False  # a serial port is read even while another program has it open
    # Called with the path, the bytes, and True if they were sent. It may be called on any thread.
    record_data: Callable[[PeerPath, bytes, bool], None] | None = None


class PeerPath:
    """One peer on one link. `write` transmits bytes, and returns a false value if it dropped them."""

    def __init__(self, link: Link, write: Callable[[bytes], object], peer: Any = None) -> None:
        self.link = link
        self.name = f"{link.name} from {peer[0]}:{peer[1]}" if peer else link.name
        self.reader = FrameReader(link.message_ids)
        self.sample_frames = ClockSampler(link.options.clock_fields).filter_frames
        self.filter_rules: FilterRules | None = None  # of the socket that receives from this peer
        self._write = write

    def collect_frame_counts(self, system: int, component: int) -> tuple[int, int]:
        """Return a sender's received and missed frames since the previous call. Call it once per second."""
        exact_counts = self.reader.collect_counts(system, component)
        estimated_counts = self.filter_rules.get_frame_counts(system, component) if self.filter_rules else None
        return estimated_counts or exact_counts

    def send(self, data: bytes) -> None:
        """Send `data` without blocking or raising. Data that the transport cannot take is dropped."""
        record_data = self.link.options.record_data
        try:
            if self._write(data) and record_data:
                record_data(self, data, True)
        except BlockingIOError:
            pass
        except OSError as error:
            self.link.on_send_error(error)


class Link:
    """Call `open` once, then run `keep_open`. A transport overrides `_open_transport` and `_monitor_transport`."""

    def __init__(
        self, address: LinkAddress, message_ids: Collection[int], on_frames: FrameBatchHandler, options: LinkOptions
    ) -> None:
        self.address = address
        self.name = str(address)
        self.message_ids = message_ids
        self.options = options
        self.remote_path: PeerPath | None = None  # the only peer of an outgoing or serial link
        self.filter_rules: FilterRules | None = None
        self.last_received_at = 0.0
        self.has_received_bytes = False
        self.has_received_frames = False
        self.is_busy = False  # another process is using the port or the device
        self._on_frames = on_frames
        self._is_open = False
        self._failure_cause: str | None = None
        self._logged_send_errors: set[int | None] = set()
        self._resources = contextlib.ExitStack()

    @property
    def is_down(self) -> bool:
        return self._failure_cause is not None

    @property
    def _urgent_ids(self) -> set[int]:
        """The subscribed messages that must not be delayed or sampled: all except clock and GPS readings."""
        return {*self.message_ids} - {*self.options.clock_fields, TIMESYNC, GPS_RAW_INT}

    async def open(self) -> None:
        """Make the first attempt. Raises `ConfigurationError` for a setting that can never work."""
        try:
            async with asyncio.timeout(_INITIAL_OPEN_TIMEOUT_S):
                await self._open_transport()
            self._is_open = True
        except ConfigurationError:
            raise
        except TimeoutError:
            self.close()
        except Exception as error:
            self._on_failure(error)

    async def keep_open(self) -> None:
        """Reopen the link whenever it closes. Runs until cancelled."""
        while True:
            try:
                if not self._is_open:
                    await asyncio.sleep(RETRY_DELAY_S)
                    await self._open_transport()
                    self._is_open = True
                    self.is_busy = False
                await self._monitor_transport()
                self.close()
            except Exception as error:
                self._on_failure(error)

    def close(self) -> None:
        self._is_open = False
        self.remote_path = None
        self.filter_rules = None
        with contextlib.suppress(OSError):  # closing an unplugged device can fail
            self._resources.close()

    def on_send_error(self, error: OSError) -> None:
        if error.errno not in self._logged_send_errors:
            self._logged_send_errors.add(error.errno)
            log.warning("cannot send on %s: %s", self.name, format_cause(error))

    async def _open_transport(self) -> None:
        """Open the transport, and register everything that must be closed in `_resources`."""

    async def _monitor_transport(self) -> None:
        """Run while the link is open. Raise if it fails; return to have it reopened."""
        self._mark_up()
        await asyncio.Event().wait()

    def _mark_up(self) -> None:
        if self.is_down:
            log.info("%s is up", self.name)
        self._failure_cause = None

    def _on_failure(self, error: Exception) -> None:
        self.close()
        self.is_busy = isinstance(error, LinkBusyError)
        cause = format_cause(error)
        if cause != self._failure_cause:
            action = "standing by" if self.is_busy else "retrying"
            log.warning("%s is down, %s: %s", self.name, action, cause)
        self._failure_cause = cause

    def _translate_bind_error(self, error: OSError, port: int) -> Exception:
        if error.errno == errno.EADDRINUSE:
            if self.is_busy:  # searching for the process is too slow to repeat at each attempt
                return LinkBusyError(self._failure_cause)
            owner = describe_process(find_socket_owner(self.address.kind[:3], port))
            return LinkBusyError(f"port {port} is in use by {owner}. Unless that is a bridge, use another port.")
        if error.errno == errno.EACCES:
            return ConfigurationError(f"cannot open {self.name}: permission denied for port {port}. Use 1024 or above.")
        # asyncio sets no errno if it has tried several addresses of a host name.
        if error.errno in (errno.EADDRNOTAVAIL, None):
            host = self.address.host_or_device
            return LinkDownError(f"this machine does not have the address {host}. Is its network or VPN up?")
        return error

    def _on_stream_data(self, path: PeerPath, data: bytes) -> None:
        self.last_received_at = time.monotonic()
        self.has_received_bytes = True
        frames = path.reader.feed(data)
        if not frames:
            return
        self.has_received_frames = True
        frames = path.sample_frames(frames)
        if frames:
            self._on_frames(self, [(path, frames)])


def format_cause(error: Exception) -> str:
    """Return the cause of `error` for a log line, without an errno or a file name."""
    if isinstance(error, MavEventsError):
        return str(error)
    if not isinstance(error, OSError):
        return f"unexpected {error!r}"
    if error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return (error.strerror or "no response").lower()
