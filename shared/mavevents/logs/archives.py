"""Decompresses gzip, xz and zip archives of one log into a temporary file.

- The size of the output is limited, both absolutely and relative to the input. So the work that a small archive can
  cause is small too.
- If the start of the content is not a log, the rest is not decompressed.
- A truncated or corrupt archive yields the content before the fault, with a warning.
"""

import contextlib
import lzma
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO
lazy import gzip
lazy import zipfile
lazy from compression import zstd

from mavevents.errors import LogError
from mavevents.files import XZ_MAGIC
from mavevents.logs.recording import read_range

HEAD_BYTES = 1 << 16  # enough to detect the format of a file
MAX_DECOMPRESSED_BYTES = 2 << 30
MAX_COMPRESSION_RATIO = 100  # real logs compress by a factor of 2 to 10
RATIO_EXEMPT_BYTES = 128 << 20  # padding can raise the ratio of a short log
MAX_ZIP_MEMBERS = 1000
_CHUNK_BYTES = 1 << 16
_MAX_XZ_MEMORY_BYTES = 300 << 20  # the archive declares how much it needs; a file from `xz -9` needs 65 MiB
_MAX_LISTED_MEMBERS = 5
_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")
_ZIP_ENCRYPTED_FLAG = 1
_REMEDY = "Decompress it first."

type _LogPredicate = Callable[[bytes], bool]
type _WarningHandler = Callable[[str], object]


@contextlib.contextmanager
def open_decompressed(path: Path, file: IO[bytes], is_log: _LogPredicate, warn: _WarningHandler) -> Iterator[IO[bytes]]:
    """Yield the decompressed content of `file`, or `file` itself if it is not an archive.

    `is_log` receives the first `HEAD_BYTES` of a candidate. `path` is only used in messages.
    """
    chunks = _open_archive(path, file, is_log)
    if chunks is None:
        yield file
        return
    with contextlib.ExitStack() as stack:
        try:
            output = stack.enter_context(tempfile.TemporaryFile())
            for chunk in _read_until_error(path, chunks, warn):
                previous_size = output.tell()
                size = previous_size + output.write(chunk)
                _check_size(path, size, file.tell())
                if previous_size < HEAD_BYTES <= size and not is_log(read_range(output, 0, HEAD_BYTES)):
                    break
            output.seek(0)
        except OSError as error:
            raise LogError(
                f"cannot decompress {path}: {error.strerror}. Set TMPDIR to a directory with free space."
            ) from None
        yield output


def contains_log(file: IO[bytes], is_log: _LogPredicate) -> bool:
    """Return whether `file` is a readable archive with at least one log. Only the start of each member is read."""
    try:
        if read_range(file, 0, len(XZ_MAGIC)).startswith(_ZIP_MAGICS):
            archive = zipfile.ZipFile(file)
            return any(is_log(_read_member_head(archive, member)) for member in archive.infolist()[:MAX_ZIP_MEMBERS])
        head = b""
        for chunk in _open_archive(Path(), file, is_log) or ():
            head += chunk
            if len(head) >= HEAD_BYTES:
                break
    except _get_archive_errors():
        return False
    return is_log(head[:HEAD_BYTES])


def _open_archive(path: Path, file: IO[bytes], is_log: _LogPredicate) -> Iterator[bytes] | None:
    """Return the chunks of the decompressed content, or None if `file` is not an archive."""
    magic = read_range(file, 0, len(XZ_MAGIC))
    if magic.startswith(_GZIP_MAGIC):
        # `read` would discard the data that it has already decompressed when it reaches corrupt input.
        return iter(partial(gzip.GzipFile(fileobj=file).read1, _CHUNK_BYTES), b"")
    if magic == XZ_MAGIC:
        return _read_xz_streams(file)
    if magic.startswith(_ZIP_MAGICS):
        return _open_log_in_zip(path, file, is_log)
    return None


def _check_size(path: Path, decompressed_bytes: int, compressed_bytes: int) -> None:
    if decompressed_bytes > MAX_DECOMPRESSED_BYTES:
        raise LogError(f"{path} decompresses to more than the limit of {MAX_DECOMPRESSED_BYTES >> 30} GiB. {_REMEDY}")
    if decompressed_bytes > max(RATIO_EXEMPT_BYTES, MAX_COMPRESSION_RATIO * compressed_bytes):
        raise LogError(
            f"{path} decompresses to more than the limit of {RATIO_EXEMPT_BYTES >> 20} MiB for an archive with a "
            f"compression ratio above {MAX_COMPRESSION_RATIO}. If it is a real log, decompress it first."
        )


def _get_archive_errors() -> tuple[type[Exception], ...]:
    """Return the exceptions that corrupt input causes in the decompressors."""
    # zipfile raises RuntimeError for an unknown compression method, and ValueError for an invalid name or offset.
    builtin_errors = (EOFError, OSError, RuntimeError, ValueError, MemoryError)
    return (*builtin_errors, lzma.LZMAError, zlib.error, zstd.ZstdError, zipfile.BadZipFile)


def _read_until_error(path: Path, chunks: Iterator[bytes], warn: _WarningHandler) -> Iterator[bytes]:
    size = 0
    try:
        for chunk in chunks:
            size += len(chunk)
            yield chunk
    except _get_archive_errors() as error:
        if "Memory usage limit" in str(error):
            limit_mib = _MAX_XZ_MEMORY_BYTES >> 20
            raise LogError(f"{path} needs more than {limit_mib} MiB of memory to decompress. {_REMEDY}") from None
        description = "a truncated archive" if isinstance(error, EOFError) else f"a corrupt archive ({error})"
        if not size:
            raise LogError(f"{path} is {description}") from None
        warn(f"{path} is {description}; the first {size:,} bytes of its content were read")


def _read_xz_streams(file: IO[bytes]) -> Iterator[bytes]:
    """Decompress concatenated xz streams. `lzma.LZMAFile` would do that too, but it has no memory limit."""
    data = file.read(_CHUNK_BYTES)
    while data.startswith(XZ_MAGIC):
        decompressor = lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY_BYTES)
        yield decompressor.decompress(data, _CHUNK_BYTES)
        while not decompressor.eof:
            data = file.read(_CHUNK_BYTES) if decompressor.needs_input else b""
            if decompressor.needs_input and not data:
                raise EOFError
            yield decompressor.decompress(data, _CHUNK_BYTES)
        data = (decompressor.unused_data + file.read(_CHUNK_BYTES)).lstrip(b"\0")


def _open_log_in_zip(path: Path, file: IO[bytes], is_log: _LogPredicate) -> Iterator[bytes]:
    try:
        archive = zipfile.ZipFile(file)
        members = archive.infolist()
        if len(members) > MAX_ZIP_MEMBERS:
            raise LogError(
                f"{path} has {len(members):,} members, more than the limit of {MAX_ZIP_MEMBERS:,}. {_REMEDY}"
            )
        if any(member.flag_bits & _ZIP_ENCRYPTED_FLAG for member in members):
            raise LogError(f"{path} is a password-protected zip archive. {_REMEDY}")
        logs = [member for member in members if is_log(_read_member_head(archive, member))]
    except _get_archive_errors() as error:
        raise LogError(f"{path} is an unreadable zip archive: {error}") from None
    if not logs:
        raise LogError(f"{path} is a zip archive that contains no log")
    if len(logs) > 1:
        names = [member.filename for member in logs[:_MAX_LISTED_MEMBERS]]
        if len(logs) > _MAX_LISTED_MEMBERS:
            names.append("…")
        raise LogError(f"{path} contains {len(logs)} logs ({', '.join(names)}), expected one. Extract one of them.")
    return _read_member(archive, logs[0])


def _read_member_head(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    with archive.open(member) as content:
        return content.read(HEAD_BYTES)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    with archive.open(member) as content:
        yield from iter(partial(content.read1, _CHUNK_BYTES), b"")  # type: ignore[attr-defined]
