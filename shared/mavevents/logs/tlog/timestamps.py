"""The record structure of a tlog: an 8-byte big-endian Unix time in microseconds, followed by a frame.

A recorder may write a corrupt frame as one record, with valid frames inside it. The 8 bytes before such an inner frame
are not a timestamp.
"""

from typing import IO

from mavevents.logs.recording import read_range
from mavevents.mavlink.frames import MAX_FRAME_BYTES, SIGNATURE_BYTES, FrameReader
from mavevents.mavlink.messages import START_V1, START_V2

TIMESTAMP_BYTES = 8
MAX_TIMESTAMP_US = 1 << 53  # in the year 2255
DAY_US = 86_400_000_000
_WINDOW_BYTES = 4096  # enough for several complete records
_MAX_BACKWARD_STEP_US = 1_000_000
_MAX_FORWARD_STEP_US = 10_000_000
_V1_OVERHEAD_BYTES = 8  # header and checksum
_V2_OVERHEAD_BYTES = 12
_SIGNED_FLAG = 1


def parse_timestamp(prefix: bytes) -> int | None:
    """Return the microseconds in `prefix`, or None if it is not a plausible timestamp."""
    timestamp_us = int.from_bytes(prefix, "big")
    return timestamp_us if len(prefix) == TIMESTAMP_BYTES and timestamp_us < MAX_TIMESTAMP_US else None


def read_timestamp(file: IO[bytes], offset: int) -> int | None:
    return parse_timestamp(read_range(file, offset, offset + TIMESTAMP_BYTES))


def recover_timestamp(file: IO[bytes], frame_start: int, frame_end: int, previous_us: int | None) -> int | None:
    """Return the time of the record that contains the frame between two file offsets.

    The 8 bytes before the frame are trusted if the next record's timestamp is consistent with them. Otherwise the
    result is the nearest 8 bytes before the frame that lie between `previous_us`, the last trusted time, and the next
    trusted time.
    """
    prefix_us = read_timestamp(file, frame_start - TIMESTAMP_BYTES)
    following_data = read_range(file, frame_end, frame_end + _WINDOW_BYTES)
    is_first_record = frame_start == TIMESTAMP_BYTES
    if is_first_record or _are_consecutive(prefix_us, parse_timestamp(following_data[:TIMESTAMP_BYTES])):
        return prefix_us
    next_us = _find_trusted_timestamp(following_data)
    if previous_us is not None:
        latest_us = previous_us + DAY_US if next_us is None else next_us + _MAX_BACKWARD_STEP_US
        return _search_backwards(file, frame_start, previous_us - _MAX_BACKWARD_STEP_US, latest_us)
    if next_us is None:
        return prefix_us
    earliest_us = next_us - _MAX_FORWARD_STEP_US
    return _search_backwards(file, frame_start, earliest_us, next_us + _MAX_BACKWARD_STEP_US) or next_us


def is_truncated(file: IO[bytes], file_size: int, prefix_size: int) -> bool:
    """Return whether the file ends within a record. `prefix_size` is 0 for a raw capture.

    The last records may be unknown messages, whose checksums cannot be verified, so only their lengths are followed.
    """
    tail = read_range(file, file_size - _WINDOW_BYTES, file_size)
    reader = FrameReader(prefix_size=prefix_size)
    frames = reader.feed(tail) + reader.flush()
    if not frames:
        return False
    index = tail.rfind(frames[-1].raw) + len(frames[-1].raw)
    while index < len(tail):
        header = tail[index + prefix_size : index + prefix_size + 3]
        if header and header[0] not in (START_V1, START_V2):
            return False  # trailing noise
        if len(header) < 3:
            return True
        index += prefix_size + _compute_frame_size(*header)
    return index > len(tail)


def _compute_frame_size(start_byte: int, payload_size: int, flags: int) -> int:
    if start_byte == START_V1:
        return _V1_OVERHEAD_BYTES + payload_size
    return _V2_OVERHEAD_BYTES + payload_size + (SIGNATURE_BYTES if flags & _SIGNED_FLAG else 0)


def _are_consecutive(first_us: int | None, second_us: int | None) -> bool:
    if first_us is None or second_us is None:
        return False
    return -_MAX_BACKWARD_STEP_US <= second_us - first_us < _MAX_FORWARD_STEP_US


def _find_trusted_timestamp(data: bytes) -> int | None:
    """Return the first timestamp in `data` that is consistent with that of the next record."""
    frame_end = 0
    for frame in FrameReader(prefix_size=TIMESTAMP_BYTES).feed(data):
        frame_end = data.index(frame.raw, frame_end) + len(frame.raw)
        timestamp_us = parse_timestamp(frame.prefix)
        if _are_consecutive(timestamp_us, parse_timestamp(data[frame_end : frame_end + TIMESTAMP_BYTES])):
            return timestamp_us
    return None


def _search_backwards(file: IO[bytes], frame_start: int, earliest_us: int, latest_us: int) -> int | None:
    """Return the nearest 8 bytes within one record before `frame_start` whose value is in the given range."""
    data = read_range(file, frame_start - MAX_FRAME_BYTES - TIMESTAMP_BYTES, frame_start)
    for index in range(len(data) - TIMESTAMP_BYTES, -1, -1):
        timestamp_us = parse_timestamp(data[index : index + TIMESTAMP_BYTES])
        if timestamp_us is not None and earliest_us <= timestamp_us <= latest_us:
            return timestamp_us
    return None
