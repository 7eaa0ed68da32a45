"""Reads small input files, plain or xz-compressed, within a size limit.

Each function takes the `name` by which its error messages refer to the file, and raises `DefinitionsError`.
"""

import lzma
import os
import re
from pathlib import Path

from mavevents.errors import DefinitionsError

MAX_FILE_BYTES = 8 << 20
XZ_MAGIC = b"\xfd7zXZ\x00"
_MAX_XZ_MEMORY_BYTES = 128 << 20  # a file from `xz -9` needs 65 MiB
# A byte-order mark, or ASCII characters padded with zero bytes.
_WIDE_ENCODING_PATTERNS = {
    "UTF-32": rb"\xff\xfe\0\0|\0\0\xfe\xff|\0{0,3}(?:[\t-~]\0\0\0){3}",
    "UTF-16": rb"\xff\xfe|\xfe\xff|\0?(?:[\t-~]\0){3}",
}

type FileOrBytes = bytes | str | os.PathLike[str]


def get_source_name(source: FileOrBytes, default: str) -> str:
    """Return the path of `source` for use in messages, or `default` if `source` is bytes."""
    return default if isinstance(source, bytes) else os.fspath(source)


def read_bytes(source: FileOrBytes, name: str) -> bytes:
    """Return the content of `source`, which may have at most `MAX_FILE_BYTES`."""
    if isinstance(source, bytes):
        data = source
    else:
        try:
            with Path(source).open("rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            raise DefinitionsError(f"cannot read {name}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise DefinitionsError(f"{name} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def decompress_xz(data: bytes, name: str) -> bytes:
    """Decompress `data` if it is an xz file. Return any other data unchanged."""
    if not data.startswith(XZ_MAGIC):
        return data
    decompressor = lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY_BYTES)
    try:
        content = decompressor.decompress(data, MAX_FILE_BYTES + 1)
    except lzma.LZMAError as error:
        raise DefinitionsError(f"{name} is a corrupt xz file: {error}") from None
    if len(content) > MAX_FILE_BYTES:
        raise DefinitionsError(f"{name} decompresses to more than the limit of {MAX_FILE_BYTES >> 20} MiB")
    if not decompressor.eof:
        raise DefinitionsError(f"{name} is a truncated xz file")
    return content


def decode_text(data: bytes, name: str) -> str:
    """Decode non-empty UTF-8 text, with or without a byte-order mark."""
    if encoding_error := describe_encoding_error(data):
        raise DefinitionsError(f"{name} {encoding_error}")
    text = data.decode("utf-8-sig")
    if not text.strip():
        raise DefinitionsError(f"{name} is empty")
    return text


def describe_encoding_error(data: bytes) -> str | None:
    """Return the part of an error message that explains why `data` is not UTF-8 text, or None if it is."""
    if encoding := get_wide_encoding_name(data):
        return f"is {encoding} text, expected UTF-8. Save it as UTF-8."
    try:
        data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        return describe_decode_error(error)
    return None


def describe_decode_error(error: UnicodeDecodeError) -> str:
    """Return the part of an error message that names the expected encoding and the first invalid byte."""
    line_number = error.object.count(b"\n", 0, error.start) + 1
    invalid_byte = error.object[error.start]
    return f"is not {error.encoding.upper()} text: byte 0x{invalid_byte:02x} in line {line_number}. Save it as UTF-8."


def get_wide_encoding_name(data: bytes) -> str | None:
    """Return "UTF-16" or "UTF-32" if `data` starts like such text. The name is only for error messages."""
    return next((name for name, pattern in _WIDE_ENCODING_PATTERNS.items() if re.match(pattern, data)), None)
