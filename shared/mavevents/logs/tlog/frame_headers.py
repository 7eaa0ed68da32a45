"""The candidate frame headers in one window of a recording, as numpy columns. Checksums are not verified here."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mavevents.logs.tlog.timestamps import TIMESTAMP_BYTES
from mavevents.mavlink.frames import SIGNATURE_BYTES
from mavevents.mavlink.messages import START_V1, START_V2

_CRC_BYTES = 2

type Array = Any  # a numpy array


def build_id_mask(message_ids: Iterable[int]) -> Array:
    """Return a lookup table that is true at each of the 16-bit `message_ids`."""
    mask = np.zeros(1 << 16, bool)
    mask[list(message_ids)] = True
    return mask


def _view_unaligned(data: bytes, dtype: str) -> Array:
    """Return a view whose element `i` is the value that starts at byte `i`."""
    return np.ndarray(len(data) - np.dtype(dtype).itemsize + 1, dtype, data, strides=(1,))


class FrameHeaders:
    """The candidates that start before `scan_end` and whose message id is in `id_mask`, with one row for each.

    Attributes:
        message_ids: The message id.
        senders: The system id in the low byte, and the component id in the high byte.
        payload_sizes: The payload size in bytes.
        timestamps_us: The 8 bytes before the frame.
        first_uint32s: The first 4 bytes of the payload, which in most clock messages are `time_boot_ms`.
    """

    def __init__(self, data: bytes, scan_end: int, id_mask: Array) -> None:
        # MAVLink 1: start, size, sequence, system, component, message id.
        # MAVLink 2: start, size, incompatible flags, compatible flags, sequence, system, component, 3 of message id.
        uint8s = np.frombuffer(data, np.uint8)
        uint16s = _view_unaligned(data, "<u2")
        starts = np.flatnonzero(uint8s[TIMESTAMP_BYTES:scan_end] >= START_V2)
        starts += TIMESTAMP_BYTES
        start_bytes = uint8s.take(starts)
        message_ids = np.where(start_bytes == START_V2, uint16s[7:][starts], uint8s[5:].take(starts))

        selected = np.flatnonzero(id_mask.take(message_ids) & (start_bytes <= START_V1))
        starts = starts[selected]
        message_ids = message_ids[selected]
        is_v2 = start_bytes[selected] == START_V2

        # The only incompatible flag is "signed", and no selected message id needs the third byte.
        is_plausible = ~is_v2 | ((uint8s[starts + 2] <= 1) & (uint8s[starts + 9] == 0))
        starts = starts[is_plausible]
        is_v2 = is_v2[is_plausible]
        is_signed = is_v2 & (uint8s[starts + 2] == 1)

        self._uint8s = uint8s
        self._uint16s = uint16s
        self._scan_end = scan_end
        self._starts = starts
        self._payload_starts = starts + np.where(is_v2, 10, 6)
        self._trailer_sizes = _CRC_BYTES + SIGNATURE_BYTES * is_signed
        self.message_ids = message_ids[is_plausible]
        self.senders = uint16s[starts + np.where(is_v2, 5, 3)]
        self.payload_sizes = uint8s[starts + 1]
        self.timestamps_us = _view_unaligned(data, ">i8")[starts - TIMESTAMP_BYTES].astype(np.int64)
        self.first_uint32s = _view_unaligned(data, "<u4")[self._payload_starts].astype(np.int64)

    def __len__(self) -> int:
        return len(self._starts)

    def get_payload_bytes(self, rows: Array, offsets: Array) -> Array:
        """Return a matrix of the bytes at `offsets` in each row's payload. MAVLink 2 omits trailing zeros."""
        return self._uint8s[self._payload_starts[rows, None] + offsets] * (self.payload_sizes[rows, None] > offsets)

    def iter_rows(self, actions: Array) -> Iterator[tuple[int, ...]]:
        """Yield the rows whose entry in `actions` is not zero, as Python integers.

        The columns are the indices of the start, the payload's start and end, and the end; whether no other candidate
        starts within the frame, so that it can be skipped without a CRC check; the CRC; the sender; the message id;
        the timestamp; and the action.
        """
        payload_ends = self._payload_starts + self.payload_sizes
        ends = payload_ends + self._trailer_sizes
        is_isolated = ends <= np.append(self._starts[1:], self._scan_end)[: len(ends)]
        indices = (self._starts, self._payload_starts, payload_ends, ends)
        fields = (self._uint16s[payload_ends], self.senders, self.message_ids, self.timestamps_us)
        rows = np.flatnonzero(actions)
        return zip(*(column[rows].tolist() for column in (*indices, is_isolated, *fields, actions)), strict=True)
