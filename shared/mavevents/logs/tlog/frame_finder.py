"""Finds the frames of selected messages in a recording, without visiting the other frames.

- numpy locates the byte sequences that look like headers of those messages. A candidate is accepted only if its CRC
  is valid.
- A message whose payload may contain other frames is skipped as a unit.
- Most of the remaining frames are redundant; see `thinning.py`.
"""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

import numpy as np
from fastcrc.crc16 import mcrf4xx

from mavevents.logs.tlog import thinning
from mavevents.logs.tlog.frame_headers import FrameHeaders, build_id_mask
from mavevents.logs.tlog.timestamps import MAX_TIMESTAMP_US, TIMESTAMP_BYTES
from mavevents.mavlink import messages
from mavevents.mavlink.frames import MAX_FRAME_BYTES
from mavevents.mavlink.messages import CRC_EXTRA, Frame

# FTP, LOG_DATA, SERIAL_CONTROL, ENCAPSULATED_DATA, DATA16 to DATA96, REMOTE_LOG_DATA_BLOCK, V2_EXTENSION, LOGGING_DATA,
# LOGGING_DATA_ACKED and TUNNEL
_CONTAINER_MESSAGES = (110, 120, 126, 131, 169, 170, 171, 172, 184, 248, 266, 267, 385)

# The frame's file offset, its timestamp in microseconds, the frame, and whether it only repeats a state.
type FoundFrame = tuple[int, int | None, Frame, bool]


class FrameFinder:
    def __init__(self, message_ids: Collection[int]) -> None:
        self._message_ids = message_ids
        self._id_mask = build_id_mask({*message_ids, *_CONTAINER_MESSAGES} & CRC_EXTRA.keys())
        self._skipped_ftp_senders: set[int] = set()  # in the encoding of `FrameHeaders.senders`

    def skip_ftp(self, system_id: int, component_id: int) -> None:
        """Omit the FTP frames of this sender, from the next frame on and until `resume_ftp` is called."""
        self._skipped_ftp_senders.add(system_id | component_id << 8)

    def resume_ftp(self) -> None:
        self._skipped_ftp_senders.clear()

    def find_frames(self, chunks: Iterable[bytes], *, thin: bool = False) -> Iterator[FoundFrame]:
        """Yield the frames in order. `thin=True` omits the redundant ones, and requires a file with timestamps."""
        return chain.from_iterable(self._find_batches(chunks, thin=thin))

    def _find_batches(self, chunks: Iterable[bytes], *, thin: bool) -> Iterator[list[FoundFrame]]:
        """Alternating with the caller once per batch, instead of once per frame, keeps the CPU caches warm.

        A batch ends before an FTP frame, because the preceding frames can cause a call of `skip_ftp` or `resume_ftp`.
        """
        message_ids = self._message_ids
        skipped_senders = self._skipped_ftp_senders
        new_tuple = tuple.__new__  # faster than the constructor of a NamedTuple
        previous_end = 0  # of the last accepted frame, as an index in the current window
        for data, scan_end, window_offset in _iter_windows(chunks):
            headers = FrameHeaders(data, scan_end, self._id_mask)
            actions = thinning.choose_actions(headers) if thin else np.full(len(headers), thinning.KEEP)
            batch: list[FoundFrame] = []
            for row in headers.iter_rows(actions):
                start, payload_start, payload_end, end, is_isolated, crc, sender, message_id, timestamp_us, action = row
                is_ftp = message_id == messages.FTP
                if is_ftp and batch:
                    yield batch
                    batch = []
                is_skipped = is_ftp and sender in skipped_senders
                if (is_skipped and is_isolated) or start < previous_end:
                    continue
                if mcrf4xx(data[start + 1 : payload_end] + CRC_EXTRA[message_id]) != crc:
                    continue
                previous_end = end
                if is_skipped or message_id not in message_ids:
                    continue
                payload = data[payload_start:payload_end]
                frame = new_tuple(Frame, (sender & 0xFF, sender >> 8, message_id, payload, data[start:end], b""))
                valid_timestamp_us = timestamp_us if 0 <= timestamp_us < MAX_TIMESTAMP_US else None
                batch.append((window_offset + start, valid_timestamp_us, frame, action == thinning.REPEAT))
            yield batch
            previous_end -= scan_end - TIMESTAMP_BYTES


def _iter_windows(chunks: Iterable[bytes]) -> Iterator[tuple[bytes, int, int]]:
    """Yield overlapping windows, each with the index before which a frame may start and with its file offset.

    A window has room for a timestamp before its first frame, and for a frame of maximum size at its last index.
    """
    data = bytes(TIMESTAMP_BYTES)
    window_offset = -TIMESTAMP_BYTES
    for chunk in chunks:
        scan_end = len(data) - MAX_FRAME_BYTES
        if scan_end > TIMESTAMP_BYTES:
            yield data, scan_end, window_offset
            data = data[scan_end - TIMESTAMP_BYTES :]
            window_offset += scan_end - TIMESTAMP_BYTES
        data += chunk
    yield data + bytes(MAX_FRAME_BYTES), len(data), window_offset
