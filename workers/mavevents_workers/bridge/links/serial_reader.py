"""Reads a serial port on a thread, where a wake-up costs a third of what it costs on the event loop.

Bytes are passed to the loop as soon as they complete an urgent frame. Other bytes are batched for up to
`_MAX_BATCH_DELAY_S`.
"""

import contextlib
import os
import re
import select
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sized
from functools import partial

from mavevents.mavlink.frames import SIGNATURE_BYTES
from mavevents.mavlink.messages import EXTENDED_SYS_STATE, MISSION_CURRENT, START_V2

_MAX_BATCH_DELAY_S = 0.2
_READ_BYTES = 448  # Python's small-object allocator serves buffers up to about this size
_V2_HEADER_BYTES = 10
_V1_HEADER_BYTES = 6
_CRC_BYTES = 2
# These are not urgent if their payload is unchanged. SYS_STATUS always is: the verdict depends on its arrival time.
_REPEATED_IDS = frozenset(message_id.to_bytes(3, "little") for message_id in (EXTENDED_SYS_STATE, MISSION_CURRENT))


class FrameEndDetector:
    """Detects the end of frames with one of `message_ids`. It checks no CRC, so noise can cause a false positive."""

    def __init__(self, message_ids: Collection[int]) -> None:
        v2_ids = b"|".join(re.escape(message_id.to_bytes(3, "little")) for message_id in message_ids)
        v1_ids = re.escape(bytes(message_id for message_id in message_ids if message_id < 256) or b"\0")
        self._header_pattern = re.compile(
            b"\xfd(?=.[\0\1].{4}(?:%b))|\xfe(?=[^\0].[^\0]{2}[%b])" % (v2_ids, v1_ids), re.DOTALL
        )
        self._tail = b""  # the end of the previous data, in which a header may start
        self._missing_bytes: list[int] = []  # for each incomplete frame
        self._previous_content: dict[bytes, bytes] = {}  # the sender and payload, by message id

    def feed(self, data: bytes) -> bool:
        """Consume `data`, and return True if it completes at least one frame."""
        window = self._tail + data
        self._tail = window[1 - _V2_HEADER_BYTES :]
        if not self._missing_bytes and not self._header_pattern.search(window):
            return False
        missing_bytes = [count - len(data) for count in self._missing_bytes]
        for match in self._header_pattern.finditer(window):
            start = match.start()
            payload_size = window[start + 1]
            if window[start] != START_V2:
                overhead = _V1_HEADER_BYTES + _CRC_BYTES
            elif self._update_content(window[start : start + _V2_HEADER_BYTES + payload_size]):
                overhead = _V2_HEADER_BYTES + _CRC_BYTES + SIGNATURE_BYTES * window[start + 2]
            else:
                continue
            missing_bytes.append(start + overhead + payload_size - len(window))
        self._missing_bytes = [count for count in missing_bytes if count > 0]
        return len(self._missing_bytes) < len(missing_bytes)

    def _update_content(self, frame: bytes) -> bool:
        """Record a MAVLink 2 header and its possibly incomplete payload. Returns False for an unchanged repeat."""
        message_id = frame[7:_V2_HEADER_BYTES]
        if message_id not in _REPEATED_IDS:
            return True
        previous_content = self._previous_content.pop(message_id, None)
        if len(frame) < _V2_HEADER_BYTES + frame[1]:
            return True
        self._previous_content[message_id] = frame[5:]
        return frame[5:] != previous_content


class SerialReader:
    """Reads the non-blocking `descriptor` until it is closed. Both callbacks run on the reader's thread.

    `on_batch` receives the batched bytes, and finally `b""`. `on_read` receives the result of each read immediately.
    """

    def __init__(
        self,
        descriptor: int,
        urgent_ids: Collection[int],
        on_batch: Callable[[bytes], object],
        on_read: Callable[[bytes], object] | None = None,
        max_batch_delay_s: float = _MAX_BATCH_DELAY_S,
    ) -> None:
        self._descriptor = descriptor
        self._detector = FrameEndDetector(urgent_ids)
        self._on_batch = on_batch
        self._on_read = on_read
        self._max_batch_delay_s = max_batch_delay_s
        self._is_open = True
        self._wakeup_reader, self._wakeup_writer = os.pipe()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop the thread. No byte is read after this returns."""
        self._is_open = False
        os.write(self._wakeup_writer, b"x")
        self._thread.join()
        os.close(self._wakeup_reader)
        os.close(self._wakeup_writer)

    def _run(self) -> None:
        # The loop runs hundreds of times per second on cold caches, so attribute lookups are hoisted out of it.
        descriptor = self._descriptor
        detect_frame_end = self._detector.feed
        on_read = self._on_read
        read = os.read
        get_time = time.monotonic
        batch = b""
        deadline = 0.0
        try:
            with _create_poller((descriptor, self._wakeup_reader), self._max_batch_delay_s) as poll:
                while True:
                    is_readable = poll()
                    if not self._is_open:
                        return
                    try:
                        data = (read(descriptor, _READ_BYTES) or self._on_empty_read()) if is_readable else b""
                    except BlockingIOError:
                        continue
                    if on_read and data:
                        on_read(data)
                    batch += data
                    if batch and (not data or detect_frame_end(data) or get_time() >= deadline):
                        self._on_batch(batch)
                        batch = b""
                        deadline = get_time() + self._max_batch_delay_s
        except OSError:  # the device was disconnected
            if batch:
                self._on_batch(batch)
        finally:
            self._on_batch(b"")

    def _on_empty_read(self) -> bytes:
        """Either another program consumed the bytes, or the device was unplugged and is no longer a terminal."""
        if not os.isatty(self._descriptor):
            raise OSError("the device was disconnected")
        return b""


@contextlib.contextmanager
def _create_poller(descriptors: tuple[int, ...], timeout_s: float) -> Iterator[Callable[[], Sized]]:
    """Yield a function that waits until a descriptor is readable. Its result is empty after a timeout."""
    if sys.platform == "linux":  # epoll uses less CPU
        with select.epoll() as poller:
            for descriptor in descriptors:
                poller.register(descriptor, select.EPOLLIN)
            yield partial(poller.poll, timeout_s, len(descriptors))
    else:  # on macOS, only select supports every terminal
        yield lambda: select.select(descriptors, (), (), timeout_s)[0]
