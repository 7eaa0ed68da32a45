"""TCP client and server links."""

import asyncio
import contextlib

from mavevents_workers.bridge.links.link import IDLE_TIMEOUT_S, Link, LinkDownError, PeerPath

_SEND_BUFFER_BYTES = 1 << 16
_READ_BYTES = 1 << 16
_CONNECT_TIMEOUT_S = 5.0


class _TcpLink(Link):
    def _create_path(self, writer: asyncio.StreamWriter) -> PeerPath:
        def write(data: bytes) -> bool:
            if writer.is_closing() or writer.transport.get_write_buffer_size() >= _SEND_BUFFER_BYTES:
                return False
            writer.write(data)
            return True

        return PeerPath(self, write, writer.get_extra_info("peername"))

    async def _read_until_eof(self, reader: asyncio.StreamReader, path: PeerPath) -> None:
        """Raises `TimeoutError` after `IDLE_TIMEOUT_S` without data."""
        record_data = self.options.record_data
        while data := await asyncio.wait_for(reader.read(_READ_BYTES), IDLE_TIMEOUT_S):
            self._mark_up()
            if record_data:
                record_data(path, data, False)
            self._on_stream_data(path, data)


class TcpClientLink(_TcpLink):
    async def _monitor_transport(self) -> None:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            reader, writer = await asyncio.open_connection(self.address.host_or_device, self.address.port_or_baud)
        self._resources.callback(writer.close)
        self.remote_path = self._create_path(writer)
        await self._read_until_eof(reader, self.remote_path)
        raise LinkDownError("the peer closed the connection")


class TcpServerLink(_TcpLink):
    async def _open_transport(self) -> None:
        port = self.address.port_or_baud
        try:
            server = await asyncio.start_server(self._serve_client, self.address.host_or_device, port)
        except OSError as error:
            raise self._translate_bind_error(error, port) from None
        self._resources.callback(server.close)

    async def _serve_client(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.CancelledError), contextlib.closing(writer):
            await self._read_until_eof(reader, self._create_path(writer))
