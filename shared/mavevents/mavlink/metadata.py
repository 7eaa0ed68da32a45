"""The component metadata protocol: file CRCs, file URIs and the general metadata file."""

import re
import zlib
from dataclasses import dataclass

from mavevents.definitions.document import read_json
from mavevents.errors import DefinitionsError
from mavevents.files import decompress_xz

EVENTS_TYPE = 4  # COMP_METADATA_TYPE_EVENTS
# PX4 hosts its translations here, and the metadata that does not fit on a small board.
PX4_HOSTS = ("px4-travis.s3.amazonaws.com", "raw.githubusercontent.com/PX4/")
_FTP_URI_PATTERN = re.compile(r"mftp://(?:/?\[;comp=([0-9]{1,3})\]|comp=([0-9]{1,3}):)?(.+)", re.IGNORECASE)
_MAX_URI_LENGTH = 1000


@dataclass(frozen=True)
class FileReference:
    uri: str
    crc: int | None = None


@dataclass(frozen=True)
class EventsEntry:
    """The general file's entry for events metadata. Each tuple is in order of preference."""

    files: tuple[FileReference, ...]
    translations: tuple[str, ...]


def compute_crc32(data: bytes) -> int:
    """Return MAVLink's CRC32, which starts from zero and has no final XOR."""
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


def has_expected_crc(content: bytes, expected_crc: int | None) -> bool:
    """Return whether `content` matches `expected_crc`. None and 0 match any content."""
    if not expected_crc:
        return True
    # PX4 computes the CRC of the general file uncompressed, but of the events file compressed.
    try:
        return expected_crc == compute_crc32(content) or expected_crc == compute_crc32(decompress_xz(content, ""))
    except DefinitionsError:
        return False


def parse_ftp_uri(uri: str, default_component: int) -> tuple[int, str] | None:
    """Return the component and the path in an `mftp://` URI, or None for any other URI."""
    match = _FTP_URI_PATTERN.fullmatch(uri)
    if not match:
        return None
    component = int(match[1] or match[2] or default_component)
    return (component, match[3]) if component <= 255 else None


def parse_general_file(content: bytes) -> EventsEntry | None:
    """Return the events entry, or None if the component has no events metadata."""
    entries = read_json(content, "the general metadata file").get("metadataTypes")
    if not isinstance(entries, list):
        raise DefinitionsError("the general metadata file has no 'metadataTypes' list")
    entry = next((item for item in entries if isinstance(item, dict) and item.get("type") == EVENTS_TYPE), {})
    files = tuple(
        FileReference(entry[uri_key], _parse_crc(entry.get(crc_key)))
        for uri_key, crc_key in (("uri", "fileCrc"), ("uriFallback", "fileCrcFallback"))
        if _is_valid_uri(entry.get(uri_key))
    )
    if not files:
        return None
    translation_keys = ("translationUri", "translationUriFallback")
    return EventsEntry(files, tuple(entry[key] for key in translation_keys if _is_valid_uri(entry.get(key))))


def _is_valid_uri(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= _MAX_URI_LENGTH


def _parse_crc(value: object) -> int | None:
    if not isinstance(value, int):
        return None
    return (value & 0xFFFFFFFF) or None
