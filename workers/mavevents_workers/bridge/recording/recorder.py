"""Converts the links' bytes to tlog records, on a separate thread.

- The links only enqueue their bytes, so a slow or full disk affects nothing but the recording.
- The queue is written four times per second. While it is full, new bytes are dropped.
- Timestamps within a file follow the monotonic clock, so they never jump. As in MAVProxy's tlogs, their two low bits
  identify the link.
"""

import lzma
import math
import threading
import time
import weakref
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from mavevents.errors import ConfigurationError
from mavevents.mavlink.frames import ANY_MESSAGE, FrameReader
from mavevents.mavlink.messages import HEARTBEAT, Frame
from mavevents_workers.bridge.links.address import LinkAddress
from mavevents_workers.bridge.links.link import PeerPath, format_cause
from mavevents_workers.bridge.recording.directory import RecordingDirectory
from mavevents_workers.bridge.recording.schedule import RotationSchedule
from mavevents_workers.runtime.logs import log

MAX_QUEUE_BYTES = 16 << 20  # about three minutes of one vehicle at PX4's Onboard rates

_QUEUE_ENTRY_OVERHEAD_BYTES = 150
_WRITE_INTERVAL_S = 0.25
_SLOW_WRITE_S = 2.0
_RETRY_DELAY_S = 1.0
_CLOSE_TIMEOUT_S = 1.0
_MIN_CLOCK_STEP_S = 1.0
_ENTRIES_PER_YIELD = 50  # after these, the thread releases the GIL for the event loop
_SETUP_SIGNING = 256  # this message contains a secret key
_TIMESTAMP_BYTES = 8
# Values of a timestamp's two low bits.
_MAX_LINK_TAG = 2
_SENT_TAG = 3

type Sender = tuple[int, int]  # system id and component id


class Recorder:
    """Records to `directory`, which is kept below `limit_mb` megabytes."""

    def __init__(self, directory: Path, limit_mb: float, addresses: Sequence[LinkAddress]) -> None:
        directory = directory.expanduser().absolute()
        _validate_directory(directory)
        self._directory = RecordingDirectory(directory, int(limit_mb * 1e6))
        self._link_tags = {address: min(index, _MAX_LINK_TAG) for index, address in enumerate(addresses)}
        self._queue: deque[tuple[float, PeerPath, bytes, bool]] = deque()
        self._queued_bytes = 0  # approximate, because it is updated without a lock
        self._metadata: dict[Sender, bytes | None] = {}
        self._write_started_at = math.inf
        self._is_slow = False
        self._has_overflowed = False
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)

        # Only the thread uses the remaining attributes.
        self._readers: weakref.WeakKeyDictionary[PeerPath, FrameReader] = weakref.WeakKeyDictionary()
        self._schedule = RotationSchedule(time.monotonic())
        self._pending_records: list[bytes] = []
        self._compressed_metadata: dict[bytes, bytes] = {}
        self._failure_cause: str | None = None
        self._retry_at = 0.0
        self._unwritten_count = 0
        self._unix_offset = time.time() - time.monotonic()
        self._file_bytes = 0
        self._last_timestamp_us = 0
        self._file_metadata: dict[Sender, bytes] = {}  # saved with the current file

    def start(self) -> None:
        log.info("recording to %s", self._directory.path)
        self._thread.start()

    def enqueue_data(self, path: PeerPath, data: bytes, is_sent: bool) -> None:
        """Thread-safe, and never blocks."""
        if self._queued_bytes < MAX_QUEUE_BYTES:
            self._queued_bytes += len(data) + _QUEUE_ENTRY_OVERHEAD_BYTES
            self._queue.append((time.monotonic(), path, data, is_sent))
        else:
            self._has_overflowed = True

    def set_metadata(self, system: int, component: int, content: bytes | None) -> None:
        """Set a sender's events file, which is saved with the current tlog and each later one."""
        self._metadata = self._metadata | {(system, component): content}  # a copy, since the thread may be iterating

    def on_second(self, now: float) -> None:
        """Log a slow disk. The thread cannot do that while it is blocked in a write."""
        is_slow = now - self._write_started_at > _SLOW_WRITE_S
        if is_slow and not self._is_slow:
            log.warning("the disk of %s is slow, so the recording is buffered in memory", self._directory.path)
        if self._has_overflowed and not is_slow:
            self._has_overflowed = False
            log.warning("the recording has a gap, because the disk of %s was too slow", self._directory.path)
        self._is_slow = is_slow

    def close(self) -> None:
        self._stop_event.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_TIMEOUT_S)
        if self._thread.is_alive():
            log.warning("the end of the recording is lost, because the disk of %s was too slow", self._directory.path)

    def _run(self) -> None:
        is_stopping = False
        while not is_stopping:
            is_stopping = self._stop_event.wait(_WRITE_INTERVAL_S)
            self._write_started_at = time.monotonic()
            try:
                self._rotate_on_change()
                self._process_queue()
                if is_stopping:
                    self._flush_readers()
                self._write_records()
            except Exception as error:
                self._on_failure(error)
            self._write_started_at = math.inf
        self._directory.close()

    def _rotate_on_change(self) -> None:
        """Request a new file if the wall clock was set, and start one if a sender's firmware has changed."""
        next_record_time = self._queue[0][0] if self._queue else time.monotonic()
        clock_step_s = time.time() - time.monotonic() - self._unix_offset
        if self._queue and abs(clock_step_s) > _MIN_CLOCK_STEP_S:
            self._schedule.on_clock_set(next_record_time)
        if any(self._metadata[sender] not in (None, saved) for sender, saved in self._file_metadata.items()):
            self._rotate_file(next_record_time)

    def _process_queue(self) -> None:
        self._queued_bytes = 0
        for count in range(1, len(self._queue) + 1):
            monotonic_time, path, data, is_sent = self._queue.popleft()
            if is_sent:
                self._add_record(monotonic_time, _SENT_TAG, data)
            else:
                self._add_frames(monotonic_time, path, self._parse_frames(path, data))
            if count % _ENTRIES_PER_YIELD == 0:
                time.sleep(0)

    def _parse_frames(self, path: PeerPath, data: bytes) -> list[Frame]:
        reader = self._readers.get(path)
        if reader is None:
            reader = self._readers[path] = FrameReader(ANY_MESSAGE)
        is_datagram = path.link.address.kind.startswith("udp")
        return reader.feed_datagram(data) if is_datagram else reader.feed(data)

    def _flush_readers(self) -> None:
        for path, reader in list(self._readers.items()):
            self._add_frames(time.monotonic(), path, reader.flush())

    def _add_frames(self, monotonic_time: float, path: PeerPath, frames: list[Frame]) -> None:
        for frame in frames:
            if frame.message_id != _SETUP_SIGNING:
                self._add_record(monotonic_time, self._link_tags[path.link.address], frame.raw)
            if frame.message_id == HEARTBEAT:
                self._schedule.on_heartbeat(frame, monotonic_time)

    def _add_record(self, monotonic_time: float, link_tag: int, frame_bytes: bytes) -> None:
        if monotonic_time >= self._schedule.rotate_at or self._file_bytes >= self._directory.max_file_bytes:
            self._rotate_file(monotonic_time)
        timestamp_us = int((monotonic_time + self._unix_offset) * 1e6)
        # Two threads can enqueue out of time order, so each timestamp is forced above the previous one.
        self._last_timestamp_us = max(timestamp_us, self._last_timestamp_us + 4) & ~3
        timestamp = (self._last_timestamp_us | link_tag).to_bytes(_TIMESTAMP_BYTES, "big")
        self._pending_records.append(timestamp + frame_bytes)
        self._file_bytes += _TIMESTAMP_BYTES + len(frame_bytes)

    def _rotate_file(self, monotonic_time: float) -> None:
        """Close the current file. The next is created when it has a record."""
        self._write_records()
        self._directory.close()
        self._schedule.on_new_file(monotonic_time)
        self._unix_offset = time.time() - time.monotonic()
        self._file_bytes = 0
        self._last_timestamp_us = 0
        self._file_metadata = {}

    def _write_records(self) -> None:
        records = self._pending_records
        self._pending_records = []
        self._unwritten_count += len(records)
        if not records or time.monotonic() < self._retry_at:
            return
        try:
            if not self._directory.has_open_file:
                self._directory.open_file(int.from_bytes(records[0][:_TIMESTAMP_BYTES], "big") / 1e6)
                self._file_metadata = {}
            self._directory.append_records(b"".join(records))
            self._unwritten_count -= len(records)
            self._save_metadata()
        except OSError as error:
            self._on_failure(error)
            return
        if self._failure_cause:
            log.warning("resumed recording to %s; %d frames are missing", self._directory.path, self._unwritten_count)
        self._failure_cause = None
        self._unwritten_count = 0

    def _save_metadata(self) -> None:
        for sender, content in self._metadata.items():
            if not content or sender in self._file_metadata:
                continue
            if content not in self._compressed_metadata:
                self._compressed_metadata[content] = lzma.compress(content, preset=1)
            self._directory.write_metadata(*sender, self._compressed_metadata[content])
            self._file_metadata[sender] = content

    def _on_failure(self, error: Exception) -> None:
        self._directory.close()
        cause = format_cause(error)
        if cause != self._failure_cause:
            log.warning("cannot record to %s, retrying: %s", self._directory.path, cause)
        self._failure_cause = cause
        self._retry_at = time.monotonic() + _RETRY_DELAY_S


def _validate_directory(directory: Path) -> None:
    """Reject a path that is a file, or is below one. Other errors may be temporary: a disk can be mounted later."""
    try:
        directory.stat()
        is_file = not directory.is_dir()
    except OSError as error:
        is_file = isinstance(error, NotADirectoryError)
    if is_file:
        raise ConfigurationError(f"--record expects a directory, but {directory} is a file or is below a file")
