"""Parses MAVLink 1 and 2 frames from a byte stream, and builds MAVLink 2 frames.

- Only a frame with a valid CRC is accepted. After invalid data, scanning resumes at the next byte.
- The result does not depend on how the stream is split into chunks.
- A message that no dialect defines has no CRC_EXTRA to check, so it is treated as noise. A reader that selects its id
  still returns it if it directly follows a frame, and directly precedes another frame or the end of the data.
"""

import re
import struct
from collections.abc import Callable, Container

from fastcrc.crc16 import mcrf4xx

from mavevents.mavlink import messages
from mavevents.mavlink.frame_counter import FrameCounter
from mavevents.mavlink.messages import CRC_EXTRA, START_V1, START_V2, Frame, Packet

SIGNATURE_BYTES = 13
MAX_FRAME_BYTES = 10 + 255 + 2 + SIGNATURE_BYTES
ANY_MESSAGE = range(1 << 24)
_START_BYTES = (START_V1, START_V2)
_SAMPLE_PERIOD_S = 0.02
_MAX_SOURCES = 1024
# A vehicle streams these messages whether or not their content has changed.
_STATE_MESSAGE_IDS = frozenset(
    {
        messages.HEARTBEAT,
        messages.SYS_STATUS,
        messages.EXTENDED_SYS_STATE,
        messages.CURRENT_MODE,
        messages.MISSION_CURRENT,
        messages.CURRENT_EVENT_SEQUENCE,
    }
)

# A "source" is `system | component << 8`.
_unpack_v1_header = struct.Struct("<xBBHB").unpack_from  # payload size, sequence, source, message id
_unpack_v2_header = struct.Struct("<xBBxBHHB").unpack_from  # payload size, flags, sequence, source, id, id's high byte
_unpack_crc = struct.Struct("<H").unpack_from
_search_start_byte = re.compile(b"[\xfd\xfe]").search


class FrameReader:
    """Returns the frames whose id is in `message_ids`. `prefix_size` bytes precede each frame, as in a tlog."""

    def __init__(self, message_ids: Container[int] = CRC_EXTRA, prefix_size: int = 0) -> None:
        self._message_ids = message_ids
        self._prefix_size = prefix_size
        self._buffer = b""
        # The offset in `_buffer` that directly follows the last frame. It is `prefix_size` unless noise came after it.
        self._aligned_offset = prefix_size
        self._counters: dict[int, FrameCounter] = {}  # by source
        # By `source | message_id << 16`: when the next sample is due, and the last payload of a state message.
        self._samples: dict[int, tuple[float, bytes]] = {}

    def feed(self, data: bytes) -> list[Frame]:
        """Return the frames that `data` completes."""
        return self._scan_frames(self._buffer + data if self._buffer else data, final=False)

    def feed_datagram(self, data: bytes, now: float = 0.0, sampled_ids: Container[int] = ()) -> list[Frame]:
        """Like `feed`, with a fast path for a datagram that contains exactly one frame.

        Pass `sampled_ids` under overload. Each of those messages is then limited to one per source every 20 ms. So is
        a state message with an unchanged payload, which a fast simulation repeats at that rate.
        """
        if self._buffer:
            return self._feed_after_partial_frame(data)
        # Most datagrams are one unselected frame from a known source. The header is enough to discard those.
        if len(data) > 12 and data[0] == START_V2:
            payload_size, _, sequence, source, message_id, id_high_byte = _unpack_v2_header(data)
            counter = self._counters.get(source)
            if payload_size + 12 == len(data) and not id_high_byte and counter:
                if message_id in self._message_ids and (
                    not sampled_ids or self._take_sample(data, source, message_id, sampled_ids, now)
                ):
                    return self._scan_frames(data, final=False)
                if sequence == counter.position & 255:
                    counter.position += 1
                else:
                    counter.count_frame(sequence)
                return []
        return self._scan_frames(data, final=False)

    def flush(self) -> list[Frame]:
        """End the stream, and return the frames that were buffered behind a false start byte."""
        frames = self._scan_frames(self._buffer, final=True)
        self._buffer = b""
        return frames

    def collect_counts(self, system: int, component: int) -> tuple[int, int]:
        """Return the numbers of frames received and lost from one sender since the last call."""
        counter = self._counters.get(system | component << 8)
        return counter.collect_counts() if counter else (0, 0)

    def _feed_after_partial_frame(self, data: bytes) -> list[Frame]:
        """Serial adapters split frames across datagrams, but a truncated frame must not delay the next datagram."""
        standalone_frames = FrameReader().feed(data)
        if standalone_frames and data.startswith(standalone_frames[0].raw):
            return self.flush() + self.feed(data)
        return self.feed(data)

    def _take_sample(self, data: bytes, source: int, message_id: int, sampled_ids: Container[int], now: float) -> bool:
        """Return whether the frame in `data` passes the rate limit. If it does, start the next sample period."""
        if message_id in sampled_ids:
            state = b""
        elif message_id in _STATE_MESSAGE_IDS:
            state = data[10:-2]
        else:
            return True
        key = source | message_id << 16
        due_at, last_state = self._samples.get(key, (now, b""))
        if now < due_at and state == last_state:
            return False
        self._samples[key] = (now + _SAMPLE_PERIOD_S, state)
        return True

    def _scan_frames(self, data: bytes, *, final: bool) -> list[Frame]:
        """Return the frames in `data` and buffer the remainder. With `final`, an incomplete frame is noise.

        This loop runs for every frame, so it uses local variables, and calls methods only for unusual input.
        """
        frames: list[Frame] = []
        prefix_size = self._prefix_size
        message_ids = self._message_ids
        crc_extras = CRC_EXTRA
        compute_crc = mcrf4xx
        read_crc = _unpack_crc
        offset = prefix_size
        aligned_offset = self._aligned_offset
        end = len(data)
        last_v2_header_offset = end - 10
        counter_source = -1
        counter = None
        while offset < end:
            if offset <= last_v2_header_offset and data[offset] == START_V2:
                payload_size, flags, sequence, source, message_id, id_high_byte = _unpack_v2_header(data, offset)
                payload_start = offset + 10
                if id_high_byte:
                    message_id |= id_high_byte << 16
            elif offset + 6 <= end and data[offset] == START_V1:
                payload_size, sequence, source, message_id = _unpack_v1_header(data, offset)
                payload_start = offset + 6
                flags = 0
            else:
                next_offset = _skip_noise(data, offset, final=final)
                if next_offset == offset:
                    break  # the header is incomplete
                offset = next_offset
                continue
            if source != counter_source:
                counter_source = source
                counter = self._counters.get(source)
            payload_end = payload_start + payload_size
            frame_end = payload_end + (2 + SIGNATURE_BYTES * flags)
            if message_id not in crc_extras or flags > 1:
                _count_unverified_frame(counter, sequence)
                is_aligned = offset == aligned_offset
                if not (is_aligned and self._may_be_unknown_frame(data, message_id, flags, frame_end, final)):
                    offset += 1
                    continue
                if frame_end > end:
                    break
            elif frame_end > end:
                if not final:
                    break
                offset += 1
                continue
            elif compute_crc(data[offset + 1 : payload_end] + crc_extras[message_id]) != read_crc(data, payload_end)[0]:
                offset += 1
                continue
            elif counter and sequence == counter.position & 255:
                counter.position += 1
            else:
                counter = self._count_unexpected_frame(source, sequence)
            if message_id in message_ids:
                payload = data[payload_start:payload_end]
                prefix = data[offset - prefix_size : offset]
                fields = (source & 255, source >> 8, message_id, payload, data[offset:frame_end], prefix)
                frames.append(tuple.__new__(Frame, fields))  # twice as fast as Frame(...)
            offset = aligned_offset = frame_end + prefix_size
        self._buffer = data[offset - prefix_size :]
        self._aligned_offset = aligned_offset - (offset - prefix_size)
        return frames

    def _may_be_unknown_frame(self, data: bytes, message_id: int, flags: int, frame_end: int, final: bool) -> bool:
        """Return whether a selected frame without a CRC_EXTRA ends at a frame boundary, or may still do so."""
        if flags > 1 or message_id not in self._message_ids:
            return False
        if frame_end > len(data):
            return not final
        next_start = frame_end + self._prefix_size
        return frame_end == len(data) or (next_start < len(data) and data[next_start] in _START_BYTES)

    def _count_unexpected_frame(self, source: int, sequence: int) -> FrameCounter | None:
        """Count a frame that is out of sequence or from a new source. Return the source's counter, if it has one."""
        counter = self._counters.get(source)
        if counter is None:
            if len(self._counters) >= _MAX_SOURCES:
                return None
            counter = self._counters[source] = FrameCounter(sequence)
        counter.count_frame(sequence)
        return counter


def _skip_noise(data: bytes, offset: int, *, final: bool) -> int:
    """Return the offset of the next start byte, or `len(data)`. With `final`, a start byte at `offset` is noise too."""
    match = _search_start_byte(data, offset + 1 if final else offset)
    return match.start() if match else len(data)


def _count_unverified_frame(counter: FrameCounter | None, sequence: int) -> None:
    """A header with the expected sequence number is almost certainly a real frame, so it must not count as lost."""
    if counter and sequence == counter.position & 255:
        counter.position += 1


class FrameWriter:
    """Builds the MAVLink 2 frames of one component. `sign` returns the signature for a frame."""

    def __init__(self, system: int, component: int, sign: Callable[[bytes], bytes] | None = None) -> None:
        self.system = system
        self.component = component
        self._sign = sign
        self._sequence = 0

    def build_frame(self, packet: Packet) -> bytes:
        payload = packet.payload.rstrip(b"\0") or b"\0"
        header = bytes([len(payload), bool(self._sign), 0, self._sequence, self.system, self.component])
        self._sequence = (self._sequence + 1) & 255
        body = header + packet.message_id.to_bytes(3, "little") + payload
        crc = mcrf4xx(body + CRC_EXTRA[packet.message_id])
        frame = bytes([START_V2]) + body + crc.to_bytes(2, "little")
        return frame + self._sign(frame) if self._sign else frame
