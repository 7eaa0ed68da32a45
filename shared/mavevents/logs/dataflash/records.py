"""Splits an ArduPilot DataFlash log, binary or text, into records. pymavlink decodes their fields.

pymavlink's own readers index every record in memory, print their warnings, and stop at the first unknown record.
"""

import bisect
import codecs
import contextlib
import csv
import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
from pymavlink.DFReader import DFFormat, DFMessage

from mavevents.state.parsing.interpreter import strip_color_codes

_MARKER = b"\xa3\x95"
_HEADER_BYTES = 3  # the marker and the type id
_MAX_RECORD_BYTES = 255
_FMT = DFFormat(128, "FMT", 89, "BBnNZ", "Type,Length,Name,Format,Columns")
_FORMAT_CHARACTERS = re.compile("[abBhHiIfnNZcCeELdMqQ]+")
_PLAIN_FORMAT_CHARACTERS = "bBhHiIfdqQ"  # numbers without a multiplier
# What may follow the last record. Flash memory is written in pages.
_PADDING = (b"\0\0", b"\xff\xff", b"\0", b"\xff", _MARKER[:1], b"")
_INSTANCE_COLUMNS = (["I"], ["C"], ["Inst"], ["Instance"])
_MAX_LINE_LENGTH = 1 << 16
_LINE_START = re.compile(r"""\W*(\w+)["' ]*([,;\t])""")  # the record name and the delimiter

type NamedFields = tuple[str, dict[str, Any]]
# Given the name and the columns of a record type, returns the columns to decode. With none, the type is skipped.
type ColumnSelector = Callable[[str, list[str]], list[str]]


class _RecordType:
    """A `DFFormat`, and the columns to decode."""

    def __init__(self, record_format: Any, selected_columns: list[str]) -> None:
        self.format = record_format
        self._selected_columns = selected_columns
        # Attribute access on a `DFMessage` is slow, and is needed only for scaled and text columns.
        self._converted_columns = []
        self._plain_columns = []  # with the index of each
        for column in selected_columns:
            index = record_format.colhash[column]
            if record_format.format[index] in _PLAIN_FORMAT_CHARACTERS:
                self._plain_columns.append((column, index))
            else:
                self._converted_columns.append(column)

    def decode_payload(self, payload: bytes) -> dict[str, Any]:
        values = struct.unpack(self.format.msg_struct, payload)
        fields = {column: values[index] for column, index in self._plain_columns}
        if self._converted_columns:
            message = DFMessage(self.format, values, True, None)
            for column in self._converted_columns:
                fields[column] = getattr(message, column)
        return fields

    def decode_cells(self, cells: list[str]) -> dict[str, Any]:
        """The values in a text log are already scaled."""
        message = DFMessage(self.format, cells, False, None)
        return {column: getattr(message, column) for column in self._selected_columns}


class RecordReader(ABC):
    """The flags are final once `iter_records` is exhausted."""

    def __init__(self, select_columns: ColumnSelector) -> None:
        self._select_columns = select_columns
        self.is_truncated = False
        self.is_corrupt = False
        self.has_invalid_utf8 = False

    @abstractmethod
    def iter_records(self, chunks: Iterable[bytes]) -> Iterator[NamedFields]:
        """Yield the name and the selected fields of each record of a selected type."""

    def _build_record_type(self, type_id: int, size: int, name: str, layout: str, columns: str) -> _RecordType | None:
        """Interpret the fields of a FMT record. Return None if the type is not selected or is invalid."""
        column_names = columns.split(",")
        selected_columns = self._select_columns(name, column_names)
        if not selected_columns:
            return None
        # pymavlink would print an unknown format character.
        if not _FORMAT_CHARACTERS.fullmatch(layout) or len(layout) < len(column_names):
            self.is_corrupt = True
            return None
        return _RecordType(DFFormat(type_id, name, size, layout, columns), selected_columns)


class BinaryRecordReader(RecordReader):
    """For the record names in `periods_us`, only the first record of each instance in each period is decoded."""

    def __init__(self, select_columns: ColumnSelector, periods_us: Mapping[str, int]) -> None:
        super().__init__(select_columns)
        self._periods_us = periods_us
        # Both by type id. The size of an undefined type is 0.
        self._sizes = [0] * 256
        self._types: list[_RecordType | None] = [None] * 256
        self._sizes[_FMT.type] = _FMT.len
        self._types[_FMT.type] = _RecordType(_FMT, _FMT.columns)
        self._is_resynchronizing = False
        self._markers: Any = ()  # see `_index_records`
        self._stops: Any = ()

    def iter_records(self, chunks: Iterable[bytes]) -> Iterator[NamedFields]:
        data = b""
        index = 0
        for chunk in chain(chunks, [b""]):
            data = data[index:] + chunk
            # A record is accepted only together with the two bytes after it, unless the file ends there.
            limit = len(data) - len(_MARKER) - (_MAX_RECORD_BYTES if chunk else 0)
            self._index_records(data)
            index = self._skip_unselected(0)
            while index < limit:
                record, index = self._read_record(data, index, limit)
                if record:
                    yield record
                if index < limit:
                    index = self._skip_unselected(index)
        self._check_tail(data, index)

    def _index_records(self, data: bytes) -> None:
        """Find each marker in `data` and, for each, the next record that is selected or not followed by a marker."""
        octets = np.frombuffer(data, np.uint8)
        markers = np.flatnonzero(octets[:-2] == _MARKER[0])
        markers = markers[octets[markers + 1] == _MARKER[1]]
        type_ids = octets[markers + 2]
        is_stop = markers + np.array(self._sizes)[type_ids] != np.append(markers[1:], -1)
        for type_id, record_type in enumerate(self._types):
            if record_type:
                rows = np.flatnonzero(type_ids == type_id)
                is_stop[rows[self._thin_records(record_type.format, octets, markers[rows])]] = True
        stops = np.minimum.accumulate(np.where(is_stop, markers, len(data))[::-1])[::-1]
        # Indexing a memoryview is faster than indexing an array.
        self._markers = markers.data
        self._stops = stops.copy().data

    def _thin_records(self, record_format: Any, octets: Any, markers: Any) -> Any:
        """Return an index into `markers`, which are records of one type, that selects those to decode."""
        starts_with_time = record_format.columns[0] == "TimeUS" and record_format.format[0] == "Q"
        if record_format.name not in self._periods_us or not starts_with_time:
            return slice(None)
        # The 8 bytes of TimeUS, and one more for the instance.
        prefixes = octets.take(markers[:, None] + np.arange(_HEADER_BYTES, _HEADER_BYTES + 9), mode="clip")
        times_us = prefixes[:, :8].copy().view("<u8")[:, 0]
        keys = times_us // np.uint64(self._periods_us[record_format.name]) * np.uint64(256)
        if record_format.columns[1:2] in _INSTANCE_COLUMNS:
            keys += prefixes[:, 8]
        _, first_indices = np.unique(keys, return_index=True)
        return first_indices

    def _skip_unselected(self, index: int) -> int:
        """Return the index of the first record, at or after `index`, that needs to be examined."""
        if self._is_resynchronizing:
            return index
        row = bisect.bisect_left(self._markers, index)
        is_marker = row < len(self._markers) and self._markers[row] == index
        return int(self._stops[row]) if is_marker else index

    def _read_record(self, data: bytes, index: int, limit: int) -> tuple[NamedFields | None, int]:
        """Return the record at `index` if it is valid and selected, and the index at which to continue."""
        size = self._sizes[data[index + 2]]
        if not size or not data.startswith(_MARKER, index):
            self._is_resynchronizing = True
            marker_index = data.find(_MARKER, index + 1)
            return None, limit if marker_index < 0 else marker_index
        record_type = self._types[data[index + 2]]
        end = index + size
        if not record_type and not self._is_resynchronizing:
            return None, end
        next_bytes = data[end : end + 2]
        if next_bytes != _MARKER and (self._is_resynchronizing or next_bytes not in _PADDING):
            self._is_resynchronizing = True
            return None, index + 1
        if self._is_resynchronizing:
            self._is_resynchronizing = False
            self.is_corrupt = True
        if not record_type or end > len(data):
            return None, end
        return self._decode_record(record_type, data[index + _HEADER_BYTES : end]), end

    def _decode_record(self, record_type: _RecordType, payload: bytes) -> NamedFields | None:
        record_format = record_type.format
        try:
            fields = record_type.decode_payload(payload)
        except struct.error, ValueError:
            self.is_corrupt = True
            return None
        if record_format is not _FMT:
            return record_format.name, fields
        self._define_type(fields)
        return None

    def _define_type(self, fields: dict[str, Any]) -> None:
        type_id = fields["Type"]
        if type_id == _FMT.type or fields["Length"] < _HEADER_BYTES:
            return
        if self._sizes[type_id]:
            self._markers = ()  # redefining a type id invalidates the index of this chunk
        self._sizes[type_id] = fields["Length"]
        self._types[type_id] = self._build_record_type(*(fields[column] for column in _FMT.columns))

    def _check_tail(self, data: bytes, index: int) -> None:
        if self._is_resynchronizing:
            self.is_corrupt |= _MARKER in data[-_MAX_RECORD_BYTES:] and data[-1:] not in (b"\0", b"\xff")
        has_partial_header = not self._is_resynchronizing and data[index:].startswith(_MARKER[:1])
        self.is_truncated = index > len(data) or has_partial_header


class TextRecordReader(RecordReader):
    """Reads UTF-8 lines of comma-, semicolon- or tab-separated values, from a ground station or a spreadsheet."""

    def iter_records(self, chunks: Iterable[bytes]) -> Iterator[NamedFields]:
        types: dict[str, _RecordType] = {}
        for line in _iter_lines(chunks):
            if "\x1b" in line:
                line = strip_color_codes(line)
            match = _LINE_START.match(line)
            if not match:
                continue
            name, delimiter = match.groups()
            if name != "FMT" and name not in types:
                continue
            self.has_invalid_utf8 |= "\ufffd" in line
            if name == "FMT":
                self._define_type(types, line, delimiter)
                continue
            try:
                yield name, _parse_text_record(types[name], line, delimiter)
            except ValueError, IndexError, csv.Error:
                self.is_corrupt = True

    def _define_type(self, types: dict[str, _RecordType], line: str, delimiter: str) -> None:
        with contextlib.suppress(ValueError, IndexError, csv.Error):  # a format without columns is not corruption
            cells = [cell.strip() for cell in _split_cells(line, delimiter)]
            type_id, size, name, layout, *column_names = filter(None, cells)
            columns = ",".join(column_names).replace(" ", "")
            if record_type := self._build_record_type(int(type_id), int(size), name, layout, columns):
                types[name] = record_type
            else:
                types.pop(name, None)


def _iter_lines(chunks: Iterable[bytes]) -> Iterator[str]:
    partial_line = ""
    for text in codecs.iterdecode(chunks, "utf-8-sig", "replace"):
        *lines, partial_line = (partial_line + text).replace("\r", "\n").split("\n")
        partial_line = partial_line[:_MAX_LINE_LENGTH]
        yield from lines
    yield partial_line.rstrip("\x1a\0")


def _split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells after the record name. Only a spreadsheet quotes cells; other quotes are part of a text."""
    if f'{delimiter}"' in line or line.startswith('"'):
        return next(csv.reader([line], delimiter=delimiter))[1:]
    return line.split(delimiter)[1:]


def _parse_text_record(record_type: _RecordType, line: str, delimiter: str) -> dict[str, Any]:
    cells = _split_cells(line, delimiter)
    last_index = len(record_type.format.columns) - 1
    # Surplus cells are from commas in a text, even if a spreadsheet has saved the log with another delimiter.
    cells[last_index] = ",".join(cells[last_index:]).rstrip(",")
    fields = record_type.decode_cells([cell.strip() for cell in cells])
    with contextlib.suppress(KeyError, ValueError):  # the cell may be the name of the mode
        fields["Mode"] = int(fields["Mode"])
    return fields
