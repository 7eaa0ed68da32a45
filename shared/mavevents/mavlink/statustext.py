"""Splits a text into STATUSTEXT chunks, and joins received chunks.

- Chunks are joined before decoding, because a UTF-8 character may span two chunks.
- A text ends with a partial chunk, with the start of another text, or after a timeout. PX4 sends no terminating chunk
  when the length is a multiple of 50.
- A missing chunk is replaced by an ellipsis.
"""

import struct
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame, Packet

_CHUNK_BYTES = 50
_CHUNK_TIMEOUT_S = 0.5
_MAX_CHUNKS = 40
_MISSING_CHUNK = "…".encode()
_LAYOUT = struct.Struct(f"<B{_CHUNK_BYTES}sHB")


class Text(NamedTuple):
    severity: int
    text: str
    received_at: float  # of the first chunk


class TextJoiner:
    """Joins the chunks from one component on one path. Call `flush` at `deadline`."""

    def __init__(self) -> None:
        self._chunks: dict[int, bytes] = {}
        self._text_id = 0
        self._severity = 0
        self._first_chunk_at = 0.0
        self.deadline: float | None = None

    def on_frame(self, frame: Frame, now: float) -> list[Text]:
        """Return the texts that this STATUSTEXT frame completes."""
        # pymavlink would decode each chunk as ASCII.
        severity, field, text_id, chunk_index = _LAYOUT.unpack_from(frame.payload.ljust(_LAYOUT.size, b"\0"))
        chunk = field.partition(b"\0")[0]
        starts_new_text = text_id != self._text_id or chunk_index in self._chunks
        texts = self.flush() if starts_new_text else []
        if not self._chunks:
            self._text_id = text_id
            self._severity = severity
            self._first_chunk_at = now
        self._chunks[chunk_index] = chunk
        self.deadline = now + _CHUNK_TIMEOUT_S
        if len(chunk) < _CHUNK_BYTES or len(self._chunks) >= _MAX_CHUNKS:
            texts += self.flush()
        return texts

    def flush(self) -> list[Text]:
        """End the pending text and return it, if there is one."""
        data = b""
        expected_index = 0
        for index, chunk in sorted(self._chunks.items()):
            if chunk and index != expected_index:
                data += _MISSING_CHUNK
            data += chunk
            expected_index = index + 1
        self._chunks = {}
        self.deadline = None
        return [Text(self._severity, data.decode(errors="replace"), self._first_chunk_at)] if data else []


def build_text_packets(severity: int, text: str, text_id: int) -> list[Packet]:
    """Return the STATUSTEXT messages for `text`. `text_id` is sent only if there are several chunks."""
    data = text.encode()
    if len(data) < _CHUNK_BYTES:
        return [messages.encode_message("statustext", severity, data)]
    offsets = range(0, min(len(data) + 1, _CHUNK_BYTES * _MAX_CHUNKS), _CHUNK_BYTES)
    return [
        messages.encode_message("statustext", severity, data[offset : offset + _CHUNK_BYTES], text_id, index)
        for index, offset in enumerate(offsets)
    ]
