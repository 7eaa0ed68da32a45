"""The packet format of MAVLink FTP, and a buffer that assembles a file from chunks."""

import struct
from enum import IntEnum
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame

MAX_DATA_BYTES = 239
_HEADER = struct.Struct("<HBBBBBxI")
_PACKET_OFFSET = 3  # after the target network, system and component
_DATA_OFFSET = _PACKET_OFFSET + _HEADER.size
_PAYLOAD_BYTES = _DATA_OFFSET + MAX_DATA_BYTES


class Opcode(IntEnum):
    NONE = 0
    TERMINATE = 1
    RESET = 2
    OPEN = 4
    READ = 5
    CRC = 14
    BURST = 15
    ACK = 128
    NAK = 129


READ_OPCODES = frozenset({Opcode.READ, Opcode.BURST})
REPLY_OPCODES = frozenset({Opcode.ACK, Opcode.NAK})


class NakCode(IntEnum):
    FAIL = 1
    ERRNO = 2
    INVALID_SIZE = 3
    INVALID_SESSION = 4
    NO_SESSIONS = 5
    EOF = 6
    UNKNOWN_COMMAND = 7
    PROTECTED = 9
    NOT_FOUND = 10


class FtpPacket(NamedTuple):
    sequence: int
    opcode: int
    session: int = 0
    offset: int = 0
    data: bytes = b""
    size: int = 0  # in a read request, the number of bytes to read
    request_opcode: int = 0  # in a reply
    burst_complete: bool = False

    @property
    def nak_code(self) -> int | None:
        """The error code, or None if this packet is not a NAK."""
        if self.opcode != Opcode.NAK:
            return None
        return self.data[0] if self.data else NakCode.FAIL

    def to_packet(self, system: int, component: int) -> messages.Packet:
        """Return a FILE_TRANSFER_PROTOCOL message addressed to `system` and `component`."""
        size = len(self.data) or self.size
        header = _HEADER.pack(
            self.sequence, self.session, self.opcode, size, self.request_opcode, self.burst_complete, self.offset
        )
        payload = (header + self.data).ljust(_HEADER.size + MAX_DATA_BYTES, b"\0")
        return messages.encode_message("file_transfer_protocol", 0, system, component, payload)


def parse_ftp_frame(frame: Frame) -> tuple[tuple[int, int], FtpPacket]:
    """Return the target (system, component) and the packet of a FILE_TRANSFER_PROTOCOL frame."""
    # A log contains thousands of these frames, and pymavlink would convert each payload to a list of integers.
    payload = frame.payload.ljust(_PAYLOAD_BYTES, b"\0")
    sequence, session, opcode, size, request_opcode, is_complete, offset = _HEADER.unpack_from(payload, _PACKET_OFFSET)
    data = b"" if opcode in READ_OPCODES else payload[_DATA_OFFSET:_PAYLOAD_BYTES][:size]
    packet = FtpPacket(sequence, opcode, session, offset, data, size, request_opcode, bool(is_complete))
    return (payload[1], payload[2]), packet


class SparseFile:
    """A file of known `size` whose chunks arrive in any order."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.missing_bytes = size
        self._data = bytearray(size)
        self._received_mask = bytearray(size)

    @property
    def end_offset(self) -> int:
        """The offset after the highest byte received."""
        return self._received_mask.rfind(1) + 1

    def write_chunk(self, offset: int, data: bytes) -> bool:
        """Return False, and write nothing, if the chunk exceeds `size`. It then belongs to another file."""
        end = offset + len(data)
        if end > self.size:
            return False
        self.missing_bytes -= self._received_mask.count(0, offset, end)
        self._data[offset:end] = data
        self._received_mask[offset:end] = b"\1" * len(data)
        return True

    def find_gap_offsets(self, limit: int) -> list[int]:
        """Return up to `limit` offsets at which full-size reads would fill the first gaps."""
        offsets: list[int] = []
        offset = self._received_mask.find(0)
        while offset >= 0 and len(offsets) < limit:
            offsets.append(offset)
            offset = self._received_mask.find(0, offset + MAX_DATA_BYTES)
        return offsets

    def to_bytes(self) -> bytes:
        return bytes(self._data)
