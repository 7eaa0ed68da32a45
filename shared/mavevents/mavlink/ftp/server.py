"""A read-only MAVLink FTP server for a few in-memory files. It never accesses the file system.

- Each client has its own session, so no client can close or replace the open file of another.
- Every request is idempotent.
- A burst is short, to leave bandwidth on a radio link. The client requests the next burst.
"""

from collections.abc import Mapping

from mavevents.mavlink.ftp.packets import MAX_DATA_BYTES, READ_OPCODES, REPLY_OPCODES, FtpPacket, NakCode, Opcode
from mavevents.mavlink.metadata import compute_crc32

_PACKETS_PER_BURST = 32
_MAX_CLIENTS = 16

type Client = tuple[int, int]  # system and component


class FtpServer:
    """Serves `files`, which maps paths to contents."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        self._files = {path.lstrip("/").encode(): content for path, content in files.items()}
        self._open_files: dict[Client, bytes] = {}

    def on_request(self, request: FtpPacket, client: Client) -> list[FtpPacket]:
        """Return the replies to `request`."""
        if request.opcode in REPLY_OPCODES:
            return []
        return [
            reply._replace(sequence=sequence & 0xFFFF, session=request.session, request_opcode=request.opcode)
            for sequence, reply in enumerate(self._execute_request(request, client), request.sequence + 1)
        ]

    def _execute_request(self, request: FtpPacket, client: Client) -> list[FtpPacket]:
        if request.opcode in READ_OPCODES:
            return self._read_file(request, client)
        if request.opcode in (Opcode.TERMINATE, Opcode.RESET):
            self._open_files.pop(client, None)
            return [_build_ack()]
        if request.opcode == Opcode.NONE:
            return [_build_ack()]
        if request.opcode not in (Opcode.OPEN, Opcode.CRC):
            return [_build_nak(NakCode.UNKNOWN_COMMAND)]
        path = request.data.partition(b"\0")[0].lstrip(b"/")
        content = self._files.get(path)
        if content is None:
            return [_build_nak(NakCode.NOT_FOUND)]
        if request.opcode == Opcode.CRC:
            return [_build_ack(compute_crc32(content).to_bytes(4, "little"))]
        self._open_files[client] = content
        if len(self._open_files) > _MAX_CLIENTS:
            oldest_client = next(iter(self._open_files))
            del self._open_files[oldest_client]
        return [_build_ack(len(content).to_bytes(4, "little"))]

    def _read_file(self, request: FtpPacket, client: Client) -> list[FtpPacket]:
        content = self._open_files.get(client)
        if content is None:
            return [_build_nak(NakCode.INVALID_SESSION)]
        is_burst = request.opcode == Opcode.BURST
        chunk_size = min(request.size or MAX_DATA_BYTES, MAX_DATA_BYTES)
        packet_count = _PACKETS_PER_BURST if is_burst else 1
        offsets = range(request.offset, len(content), chunk_size)[:packet_count]
        if not offsets:
            return [_build_nak(NakCode.EOF)._replace(offset=request.offset)]
        return [
            FtpPacket(
                0,
                Opcode.ACK,
                offset=offset,
                data=content[offset : offset + chunk_size],
                burst_complete=is_burst and offset == offsets[-1],
            )
            for offset in offsets
        ]


def _build_ack(data: bytes = b"") -> FtpPacket:
    return FtpPacket(0, Opcode.ACK, data=data)


def _build_nak(code: NakCode) -> FtpPacket:
    return FtpPacket(0, Opcode.NAK, data=bytes([code]))
