"""Copies the messages of a ULog that the reader needs into a smaller, well-formed ULog for pyulog to decode.

pyulog keeps everything that it decodes in memory, so it only ever receives this excerpt, which is within the limits.

- Data messages are copied only for the requested topics, and for a thinned topic at most once per sample period.
- A message is counted with the number of objects that pyulog creates for it. For a subscription those are the fields
  of the flattened format, which nested arrays can multiply.
- After a corrupt message header, the scan resumes at the next sync message or, without one, at the next plausible
  header.
- Data that PX4 appended to the file, such as a crash dump, starts at an offset that the flags message lists. The
  message before such an offset may be incomplete.
"""

import io
import re
import struct
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import IO, NamedTuple

from pyulog import ULog

from mavevents.logs import limits
from mavevents.logs.limits import RecordCounter
from mavevents.logs.recording import CHUNK_BYTES, read_range
from mavevents.logs.track import SAMPLE_PERIOD_US

FILE_HEADER_BYTES = 16
EVENT_TOPIC = "event"
_HEADER_BYTES = 3
_HEADER_AND_TOPIC_ID = struct.Struct("<HBH")  # payload size, message type and, in a data message, the topic id
_TIMESTAMP = struct.Struct("<Q")
_FLAGS_MESSAGE = struct.Struct("<HB8x8s3Q")  # header, incompatible flags and the offsets of appended data

_DATA = ord("D")
_FLAGS = ord("B")
_FORMAT = ord("F")
_SUBSCRIPTION = ord("A")
_MESSAGE_TYPES = frozenset(b"ABCDFILMOPQRS")
_DATA_SECTION_START_TYPES = frozenset(b"ACL")
# The types that are copied in each section, with their valid payload sizes. pyulog silently stops at any other size.
_ANY_SIZE = range(1 << 16)
_DEFINITION_SIZES = {ord(message_type): _ANY_SIZE for message_type in "FIMP"}
_DATA_SECTION_SIZES = {
    ord("A"): range(3, 1 << 16),
    ord("C"): range(11, 1 << 16),
    ord("I"): range(1, 1 << 16),
    ord("L"): range(9, 1 << 16),
    ord("M"): range(2, 1 << 16),
    ord("O"): range(2, 3),
}
_MAX_UNKNOWN_PAYLOAD_BYTES = 10_000  # a larger message of an unknown type is corrupt data, not a newer type
_PLAUSIBLE_HEADER = re.compile(rb".[\0-\x27][^\0]|..[A-S]", re.DOTALL)
_MAX_FORMAT_DEPTH = 16


class TopicSelection(NamedTuple):
    names: Collection[str]
    thinned_names: Collection[str]
    required_fields: Mapping[str, str]  # a topic listed here is selected only if its format has that field


class UlogExcerpt:
    """Scans `file` on construction. Raises `LogError` if the excerpt would exceed a limit.

    Attributes:
        content: The excerpt, positioned at its start.
        is_truncated: The log ends within a message.
        is_corrupt: Some of its bytes were skipped as corrupt.
    """

    def __init__(
        self,
        path: Path,
        file: IO[bytes],
        topics: TopicSelection,
        on_progress: Callable[[float], object],
    ) -> None:
        self.content = io.BytesIO()
        self.is_corrupt = False
        self._file = file
        self._file_size = file.seek(0, io.SEEK_END)
        self._topics = topics
        self._on_progress = on_progress
        self._message_counter = RecordCounter(path, limits.ONBOARD_MESSAGES)
        self._sample_counter = RecordCounter(path, limits.ONBOARD_SAMPLES)
        self._counters: dict[int, RecordCounter] = {}  # by the id of each requested topic
        self._last_periods: dict[int, int] = {}  # the sample period of the last copied message, by thinned topic id
        self._formats = _FormatTable()
        self._is_in_definitions = True
        self._may_have_sync = True

        self.content.write(read_range(file, 0, FILE_HEADER_BYTES))
        offset = FILE_HEADER_BYTES
        for appended_offset in self._copy_flags():
            self._scan_range(offset, appended_offset)
            offset = appended_offset
        self.is_truncated = self._scan_range(offset, self._file_size) < self._file_size
        self.content.seek(0)

    def _copy_flags(self) -> list[int]:
        """Copy the flags message without the offsets of appended data, and return those."""
        message = read_range(self._file, FILE_HEADER_BYTES, FILE_HEADER_BYTES + _FLAGS_MESSAGE.size)
        if len(message) < _FLAGS_MESSAGE.size:
            return []
        _, message_type, incompatible_flags, *offsets = _FLAGS_MESSAGE.unpack(message)
        if message_type != _FLAGS:
            return []
        self.content.write(
            _FLAGS_MESSAGE.pack(_FLAGS_MESSAGE.size - _HEADER_BYTES, _FLAGS, incompatible_flags, 0, 0, 0)
        )
        has_appended_data = incompatible_flags[0] & 1
        return sorted(offset for offset in offsets if has_appended_data and 0 < offset <= self._file_size)

    def _scan_range(self, offset: int, end_offset: int) -> int:
        """Scan the messages between two file offsets. Return the offset after the last complete message."""
        while offset < end_offset:
            chunk = read_range(self._file, offset, min(offset + CHUNK_BYTES, end_offset))
            consumed_bytes = self._scan_chunk(chunk, offset)
            if not consumed_bytes:
                break
            offset += consumed_bytes
            self._on_progress(min(offset / self._file_size, 1))
        return offset

    def _scan_chunk(self, chunk: bytes, chunk_offset: int) -> int:
        """Return the index in `chunk` at which to continue. After corrupt data, it may be past the end."""
        unpack_header = _HEADER_AND_TOPIC_ID.unpack_from
        counters = self._counters
        chunk_size = len(chunk)
        last_index = chunk_size - _HEADER_AND_TOPIC_ID.size
        index = 0
        while index <= last_index:
            payload_size, message_type, topic_id = unpack_header(chunk, index)
            end = index + 3 + payload_size
            if message_type == _DATA and end <= chunk_size:
                if topic_id in counters:
                    self._on_data(topic_id, chunk[index:end])
            elif _is_corrupt_header(message_type, payload_size):
                end = self._find_next_message(chunk, chunk_offset, index + 1)
            elif end > chunk_size:
                break
            elif message_type in _MESSAGE_TYPES:
                self._on_message(message_type, chunk[index:end])
            else:
                end = self._skip_unknown_message(chunk, index, end)
            index = end
        return index

    def _on_data(self, topic_id: int, message: bytes) -> None:
        if topic_id in self._last_periods and len(message) >= _HEADER_AND_TOPIC_ID.size + _TIMESTAMP.size:
            period = _TIMESTAMP.unpack_from(message, _HEADER_AND_TOPIC_ID.size)[0] // SAMPLE_PERIOD_US
            if period == self._last_periods[topic_id]:
                return
            self._last_periods[topic_id] = period
        elif len(message) < _HEADER_AND_TOPIC_ID.size:
            self.is_corrupt = True
            return
        self._counters[topic_id].add(len(message))
        self.content.write(message)

    def _on_message(self, message_type: int, message: bytes) -> None:
        if message_type in _DATA_SECTION_START_TYPES:
            self._is_in_definitions = False
        valid_sizes = (_DEFINITION_SIZES if self._is_in_definitions else _DATA_SECTION_SIZES).get(message_type)
        if valid_sizes is None:
            return
        payload = message[_HEADER_BYTES:]
        if len(payload) not in valid_sizes:
            self.is_corrupt = True
            return
        self._message_counter.add(len(message))
        try:
            if message_type == _FORMAT:
                self._message_counter.add(count=self._formats.add_format(payload))
            elif message_type == _SUBSCRIPTION:
                self._on_subscription(payload)
        except LookupError, ValueError:
            self.is_corrupt = True
            return
        self.content.write(message)

    def _on_subscription(self, payload: bytes) -> None:
        topic_id = int.from_bytes(payload[1:3], "little")
        topic = payload[3:].decode(errors="ignore")
        field_count, name_bytes = self._formats.measure_format(topic)
        self._message_counter.add(name_bytes, field_count)
        if topic not in self._topics.names:
            return
        required_field = self._topics.required_fields.get(topic)
        if required_field and not self._formats.has_field(topic, required_field):
            return
        self._counters[topic_id] = self._message_counter if topic == EVENT_TOPIC else self._sample_counter
        if topic in self._topics.thinned_names:
            self._last_periods[topic_id] = -1

    def _skip_unknown_message(self, chunk: bytes, start: int, end: int) -> int:
        """Return the index after a message of an unknown type. If it contains a sync message, it is corrupt data."""
        sync_index = chunk.find(ULog.SYNC_BYTES, start + _HEADER_BYTES, end)
        if sync_index < 0:
            return end
        self.is_corrupt = True
        return sync_index + len(ULog.SYNC_BYTES)

    def _find_next_message(self, chunk: bytes, chunk_offset: int, index: int) -> int:
        """Return the index, relative to `chunk`, of the next message at or after `index`."""
        self.is_corrupt = True
        if self._may_have_sync and not self._is_in_definitions:
            sync_index = chunk.find(ULog.SYNC_BYTES, index)
            if sync_index >= 0:
                return sync_index + len(ULog.SYNC_BYTES)
            sync_end = self._find_sync_end(chunk_offset + index)
            if sync_end is not None:
                return sync_end - chunk_offset
            self._may_have_sync = False
        match = _PLAUSIBLE_HEADER.search(chunk, index)
        return match.start() if match else max(index, len(chunk) - _HEADER_BYTES + 1)

    def _find_sync_end(self, start_offset: int) -> int | None:
        """Return the file offset after the first sync message from `start_offset` on."""
        for offset in range(start_offset, self._file_size, CHUNK_BYTES):
            chunk = read_range(self._file, offset, offset + CHUNK_BYTES + len(ULog.SYNC_BYTES))
            index = chunk.find(ULog.SYNC_BYTES)
            if index >= 0:
                return offset + index + len(ULog.SYNC_BYTES)
        return None


def _is_corrupt_header(message_type: int, payload_size: int) -> bool:
    if message_type in _MESSAGE_TYPES:
        return False
    return message_type == 0 or not 0 < payload_size <= _MAX_UNKNOWN_PAYLOAD_BYTES


class _FormatTable:
    """Computes the size of a flattened format without flattening it."""

    def __init__(self) -> None:
        self._fields: dict[str, list[tuple[str, int, str]]] = {}  # type, array length and name, by format name
        self._sizes: dict[str, tuple[int, int]] = {}

    def add_format(self, payload: bytes) -> int:
        """Register a format message, and return its field count. Raise `LookupError` or `ValueError` if malformed."""
        message_format = ULog.MessageFormat(payload, None)
        self._fields[message_format.name] = message_format.fields
        return len(message_format.fields)

    def has_field(self, format_name: str, field_name: str) -> bool:
        return any(name == field_name for _, _, name in self._fields[format_name])

    def measure_format(self, name: str, depth: int = 0) -> tuple[int, int]:
        """Return the number of flattened fields and the total length of their names.

        Raise `LookupError` if the format is undefined, and `ValueError` if it is nested too deeply or contains itself.
        """
        if depth > _MAX_FORMAT_DEPTH:
            raise ValueError(f"format {name!r} is nested deeper than {_MAX_FORMAT_DEPTH} levels")
        if name not in self._sizes:
            total_count = 0
            total_bytes = 0
            for type_name, array_length, field_name in self._fields[name]:
                is_nested = type_name in self._fields
                count, name_bytes = self.measure_format(type_name, depth + 1) if is_nested else (1, 0)
                total_count += max(array_length, 1) * count
                total_bytes += max(array_length, 1) * (name_bytes + count * len(field_name))
            self._sizes[name] = (max(total_count, 1), total_bytes)
        return self._sizes[name]
