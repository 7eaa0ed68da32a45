"""Detects the format of a log from its content, and opens it with the matching reader."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Literal

from mavevents.errors import LogError
from mavevents.files import get_wide_encoding_name
from mavevents.logs.archives import HEAD_BYTES, contains_log, open_decompressed
from mavevents.logs.recording import LogOptions, Recording, read_range
from mavevents.logs.tlog.timestamps import TIMESTAMP_BYTES, parse_timestamp
from mavevents.mavlink.frames import FrameReader
lazy from mavevents.logs.dataflash.reader import DataFlash
lazy from mavevents.logs.tlog.reader import Tlog
lazy from mavevents.logs.ulog.reader import Ulog

_ULOG_MAGIC = b"ULog\x01\x12\x35"
_DATAFLASH_FMT_HEADER = b"\xa3\x95\x80"
_DATAFLASH_FMT_RECORD = _DATAFLASH_FMT_HEADER + rb"..[A-Z0-9]{2}"
_DATAFLASH_FMT_LINE = rb"""(?:^|\r)[^\w\r\n]*FMT["' ]*[,;\t]["' ]*\d"""
_UNSUPPORTED_FORMATS = {
    rb"ULogEnc": "an encrypted ULog; decrypt it first",
    rb"\xa3\x95.*Arch,FwGit": "a .px4log, PX4's format before ULog, which has no events; use the flight's .tlog",
    rb".{257}ustar": "a tar archive; extract it first",
    rb"BZh[1-9]": "compressed with bzip2; decompress it first",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it first",
    rb"7z\xbc\xaf|Rar!": "a 7z or RAR archive; extract it first",
    rb"\x1f\x8b|\xfd7zXZ|PK\x03\x04": "an archive within an archive; extract it first",
}
_MIN_TIMESTAMPED_FRACTION = 0.75
_MIN_CAPTURE_FRAMES = 5  # random data has a valid checksum once in 65,536 candidates

type _LogFormat = Literal["ulog", "tlog", "capture", "dataflash", "dataflash_text"]


class NotALog(LogError):
    """The file is no log at all, as opposed to a log that is corrupt or unsupported."""


def open_log(path: Path, options: LogOptions) -> Recording:
    """Read the log at `path`, which may be an archive. Raise `LogError` if that is impossible."""
    if path.is_dir():
        raise NotALog(f"{path} is a directory, expected a log file")
    if path.exists() and not path.is_file():
        raise NotALog(f"{path} is not a regular file. Save the log to a file first.")
    archive_warnings: list[str] = []
    try:
        with path.open("rb") as raw_file, open_decompressed(path, raw_file, _is_log, archive_warnings.append) as file:
            for warning in archive_warnings:
                options.warn(warning)
            recording = _read_recording(path, file, options)
    except OSError as error:
        raise LogError(f"cannot read {path}: {error.strerror}") from None
    if archive_warnings:
        recording.damage.append("is a damaged or truncated archive")
    return recording


def iter_drone_name_warnings(drones: Mapping[int, str], system_ids: set[int]) -> Iterator[str]:
    """Yield a warning for each name in `drones` whose system id is not among the `system_ids` of the logs."""
    for system_id in sorted(drones.keys() - system_ids):
        known_ids = ", ".join(map(str, sorted(system_ids))) or "none"
        yield f"--drone {system_id}={drones[system_id]} matches nothing: the log's system ids are {known_ids}"


def has_log_content(path: Path) -> bool:
    """Return whether the file, or the archive's content, starts like a log. An unreadable file does not."""
    try:
        with path.open("rb") as file:
            return _is_log(read_range(file, 0, HEAD_BYTES)) or contains_log(file, _is_log)
    except OSError:
        return False


def import_readers() -> None:
    """Resolve the lazy imports of all readers."""
    _ = (DataFlash, Tlog, Ulog)


def _read_recording(path: Path, file: IO[bytes], options: LogOptions) -> Recording:
    head = read_range(file, 0, HEAD_BYTES)
    log_format = _detect_format(head)
    match log_format:
        case "ulog":
            return Ulog(path, file, options)
        case "dataflash" | "dataflash_text":
            return DataFlash(path, file, options, is_text=log_format == "dataflash_text")
        case "tlog" | "capture":
            return Tlog(path, file, options, has_timestamps=log_format == "tlog")
        case None:
            raise _build_format_error(path, head)


def _is_log(head: bytes) -> bool:
    return _detect_format(head) is not None


def _detect_format(head: bytes) -> _LogFormat | None:
    if _describe_unsupported_format(head):
        return None
    if head.startswith(_ULOG_MAGIC):
        return "ulog"
    if head.startswith(_DATAFLASH_FMT_HEADER):
        return "dataflash"
    if mavlink_format := _detect_mavlink_format(head):
        return mavlink_format
    if re.search(_DATAFLASH_FMT_RECORD, head, re.DOTALL):
        return "dataflash"
    if re.search(_DATAFLASH_FMT_LINE, head, re.MULTILINE):
        return "dataflash_text"
    return None


def _detect_mavlink_format(head: bytes) -> _LogFormat | None:
    frames = FrameReader().feed(head)
    if not frames:
        return None
    prefixed_frames = FrameReader(prefix_size=TIMESTAMP_BYTES).feed(head)
    timestamped_count = sum(parse_timestamp(frame.prefix) is not None for frame in prefixed_frames)
    if timestamped_count > _MIN_TIMESTAMPED_FRACTION * len(frames):
        return "tlog"
    is_mostly_frames = sum(len(frame.raw) for frame in frames) > len(head) / 2
    return "capture" if len(frames) >= _MIN_CAPTURE_FRAMES or is_mostly_frames else None


def _describe_unsupported_format(head: bytes) -> str | None:
    for pattern, description in _UNSUPPORTED_FORMATS.items():
        if re.match(pattern, head, re.DOTALL):
            return description
    return None


def _build_format_error(path: Path, head: bytes) -> LogError:
    if not head:
        return NotALog(f"{path} is empty")
    if description := _describe_unsupported_format(head):
        return LogError(f"{path} is {description}")
    if head.decode("utf-8-sig", "replace").lstrip().startswith("{"):
        return NotALog(f"{path} is JSON, not a log; pass metadata or firmware with --metadata")
    if encoding := get_wide_encoding_name(head):
        return NotALog(f"{path} is {encoding} text. If it is a DataFlash text log, save it as UTF-8.")
    return NotALog(f"{path} is neither a ULog nor a tlog nor a DataFlash log, and contains no MAVLink frames")
