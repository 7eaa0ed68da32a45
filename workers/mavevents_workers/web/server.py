"""Runs the board's application in uvicorn."""

import asyncio
import contextlib
import ipaddress
import socket
import sys
from collections.abc import Iterator, Sequence
from typing import override

import uvicorn
from starlette.middleware.gzip import GZipMiddleware
from uvicorn.protocols.http.h11_impl import H11Protocol

from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage.lazy_session import LazySession
from mavevents.client.launch import LaunchLimits
from mavevents.errors import ConfigurationError
from mavevents_workers.web.access_control import AccessControl
from mavevents_workers.web.endpoints import create_app

# Portable Python builds are compiled against kernel headers that lack `socket.TCP_NOTSENT_LOWAT`.
_TCP_NOTSENT_LOWAT = 0x201 if sys.platform == "darwin" else 25
_MAX_UNSENT_BYTES = 4096
_SHUTDOWN_TIMEOUT_S = 2


class BoardServer:
    """The constructor binds the socket, so that `url` is valid before `serve` runs. `port` 0 selects a free port."""

    def __init__(
        self,
        locator: ServerLocator,
        host: str,
        port: int,
        token: str | None = None,
        allowed_hosts: Sequence[str] = (),
        limits: LaunchLimits | None = None,
    ) -> None:
        self._locator = locator
        self._limits = limits or LaunchLimits()
        self._token = token
        self._allowed_hosts = [host, *allowed_hosts]
        self._socket = _create_listener(host, port, has_token=bool(token))
        self.url = f"http://{_format_url_host(host)}:{self._socket.getsockname()[1]}/"

    async def serve(self, stop: asyncio.Event) -> None:
        """Handle requests until `stop` is set."""
        live_redis = LazySession(self._locator)
        history_redis = LazySession(self._locator)
        app = GZipMiddleware(create_app(live_redis, history_redis, self._limits, stop), compresslevel=3)
        config = uvicorn.Config(
            AccessControl(app, self._token, self._allowed_hosts),
            http=_LowLatencyProtocol,
            lifespan="off",
            ws="none",
            log_level="error",
            server_header=False,
            timeout_graceful_shutdown=_SHUTDOWN_TIMEOUT_S,
        )
        server = _EmbeddedServer(config)
        server_task = asyncio.create_task(server.serve([self._socket]))
        try:
            await stop.wait()
        finally:
            server.should_exit = True
            await server_task
            await live_redis.close()
            await history_redis.close()


class _LowLatencyProtocol(H11Protocol):
    """Applies backpressure early, so that unsent data waits in the feed's outbox, where an alarm can overtake it.

    By default asyncio buffers 64 KiB and the kernel up to several MiB, which is minutes on a slow connection.
    """

    @override
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        transport.set_write_buffer_limits(high=0)
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _MAX_UNSENT_BYTES)


class _EmbeddedServer(uvicorn.Server):
    @override
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signal handling to the caller, whose `stop` event must also end the open event streams."""
        yield


def _create_listener(host: str, port: int, *, has_token: bool) -> socket.socket:
    try:
        addresses = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(addresses, key=lambda address_info: address_info[0])  # prefers IPv4
        if not has_token and not ipaddress.ip_address(address[0]).is_loopback:
            raise ConfigurationError(f"{host} is reachable by others, so it needs --token or --random-token")
        return socket.create_server(address, family=family)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]  # without the address, which `create_server` appends
        raise ConfigurationError(f"cannot listen on {host}:{port}: {cause}") from None


def _format_url_host(host: str) -> str:
    if host == "0.0.0.0":
        return "127.0.0.1"
    return f"[{host}]" if ":" in host else host
