"""MAVLink 2 message signing.

- A stream is one link id of one component. Timestamps must increase within a stream.
- The first timestamp of a stream may be at most one minute behind the local clock.
- A frame changes no state until its signature has been verified.
"""

import codecs
import hashlib
import hmac
import re
from collections.abc import Callable
from typing import Literal

from mavevents.errors import ConfigurationError
from mavevents.mavlink.frames import SIGNATURE_BYTES
from mavevents.mavlink.messages import Frame

_KEY_BYTES = 32
_DIGEST_BYTES = 6
_TIMESTAMP_BYTES = 6
_EPOCH_UNIX_TIME = 1_420_070_400  # 2015-01-01
_TICKS_PER_SECOND = 100_000
_MAX_LAG_TICKS = 60 * _TICKS_PER_SECOND
_HEX_KEY_PATTERN = re.compile(r"\s*([0-9a-fA-F]{64})(\s|$)")

type Rejection = Literal["unsigned", "bad_signature", "replayed"]


def parse_key(content: bytes, name: str) -> bytes:
    """Return the key in a key file, which contains 64 hex digits in UTF-8, or the 32 raw bytes.

    `name` identifies the file in a `ConfigurationError`. The error never quotes `content`, which is a secret.
    """
    text = content.decode("utf-8-sig", errors="replace")
    if match := _HEX_KEY_PATTERN.match(text):
        return bytes.fromhex(match[1])
    if len(content) == _KEY_BYTES and not _is_passphrase(content, text):
        return content
    if not _is_valid_text(text):
        raise ConfigurationError(
            f"{name} is not a signing key: its {len(content)} bytes are neither UTF-8 text nor a raw 32-byte key. "
            "If it is UTF-16, as Windows PowerShell writes it, save it as UTF-8."
        )
    raise ConfigurationError(
        f"{name} is not a signing key: expected 64 hex digits or 32 bytes. "
        "For a passphrase, save the output of: printf %s PASSPHRASE | sha256sum"
    )


def _is_valid_text(text: str) -> bool:
    return "\N{REPLACEMENT CHARACTER}" not in text and "\0" not in text


def _is_passphrase(content: bytes, text: str) -> bool:
    """Return whether `content` is a passphrase that a line ending or a byte-order mark has padded to 32 bytes."""
    if content.startswith(codecs.BOM_UTF16_LE) and not any(content[3::2]):
        return True
    line = text.rstrip("\r\n")
    is_padded = line != text or content.startswith(codecs.BOM_UTF8)
    return is_padded and _is_valid_text(line) and line.isprintable()


class Signer:
    """Signs outgoing frames and verifies incoming ones. `unix_time` returns the current Unix time in seconds."""

    def __init__(self, key: bytes, unix_time: Callable[[], float], link_id: int = 0) -> None:
        self._key = key
        self._get_unix_time = unix_time
        self._link_id = link_id
        self._timestamp = 0
        self._stream_timestamps: dict[tuple[int, int, int], int] = {}

    def compute_signature(self, frame: bytes) -> bytes:
        """Return the 13 bytes to append to `frame`."""
        self._timestamp = max(self._timestamp + 1, self._get_current_ticks())
        header = bytes([self._link_id]) + self._timestamp.to_bytes(_TIMESTAMP_BYTES, "little")
        return header + self._compute_digest(frame + header)

    def verify_frame(self, frame: Frame) -> Rejection | None:
        """Return the reason to reject `frame`, or None if it is valid. A valid frame advances its stream."""
        if not frame.is_signed:
            return "unsigned"
        raw = frame.raw
        if not hmac.compare_digest(self._compute_digest(raw[:-_DIGEST_BYTES]), raw[-_DIGEST_BYTES:]):
            return "bad_signature"
        stream = (raw[-SIGNATURE_BYTES], frame.system, frame.component)
        timestamp = int.from_bytes(raw[1 - SIGNATURE_BYTES : -_DIGEST_BYTES], "little")
        # A new stream is compared with the local clock, so a vehicle with a fast clock cannot lock out the others.
        if timestamp <= self._stream_timestamps.get(stream, self._get_current_ticks() - _MAX_LAG_TICKS):
            return "replayed"
        self._stream_timestamps[stream] = timestamp
        self._timestamp = max(self._timestamp, timestamp)
        return None

    def _get_current_ticks(self) -> int:
        return int((self._get_unix_time() - _EPOCH_UNIX_TIME) * _TICKS_PER_SECOND)

    def _compute_digest(self, data: bytes) -> bytes:
        return hashlib.sha256(self._key + data).digest()[:_DIGEST_BYTES]
