"""Logs in gzip, xz and zip archives."""

import gzip
import io
import lzma
import struct
import tracemalloc
import zipfile
import zlib

import pytest

from mavevents import LogError
from mavevents.logs import archives
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.onboard import build_ulog, encode_ulog_row

TLOG = build_tlog(simulate_flight(), simulate_download(START_TIME + 5))
ZIP_METHODS = {
    "deflate": zipfile.ZIP_DEFLATED,
    "bzip2": zipfile.ZIP_BZIP2,
    "lzma": zipfile.ZIP_LZMA,
    "zstd": zipfile.ZIP_ZSTANDARD,
}


def build_zip(method=zipfile.ZIP_DEFLATED, **members):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return output.getvalue()


ARCHIVES = {
    "gzip": gzip.compress(TLOG, mtime=0),
    "xz": lzma.compress(TLOG),
    "xz with two streams": lzma.compress(TLOG[:999]) + lzma.compress(TLOG[999:]),
    **{f"zip with {name}": build_zip(method, notes="Windy", log=TLOG) for name, method in ZIP_METHODS.items()},
}


@pytest.mark.parametrize("archive_format", ARCHIVES)
def test_archive_gives_the_events_of_the_plain_log(decode, archive_format):
    assert decode(ARCHIVES[archive_format]).events == decode(TLOG).events


@pytest.mark.parametrize("archive_format", ARCHIVES)
def test_content_above_the_size_limit_is_refused(decode, monkeypatch, archive_format):
    monkeypatch.setattr(archives, "MAX_DECOMPRESSED_BYTES", len(TLOG) - 1)
    with pytest.raises(LogError, match="decompresses to more than the limit"):
        decode(ARCHIVES[archive_format])


def test_gigabytes_of_texts_in_a_small_archive_are_refused(decode):
    texts = encode_ulog_row(("text", 1, "x" * 1012)) * 1024
    content = gzip.compress(build_ulog([])) + gzip.compress(texts) * 1600
    with pytest.raises(LogError, match=r"limit of 128 MiB .* compression ratio above 100"):
        decode(content)


def test_normal_compression_ratio_is_accepted_above_the_exempt_size(decode, monkeypatch):
    monkeypatch.setattr(archives, "RATIO_EXEMPT_BYTES", 100)
    assert decode(ARCHIVES["gzip"]).events == decode(TLOG).events


@pytest.mark.parametrize("method", ZIP_METHODS)
def test_large_zip_member_is_not_decompressed_into_memory(decode, method):
    content = build_zip(ZIP_METHODS[method], log=bytes(16 << 20))
    tracemalloc.start()
    try:
        with pytest.raises(LogError, match="contains no log"):
            decode(content)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 12 << 20


def test_xz_file_that_declares_a_huge_dictionary_is_refused(decode):
    content = bytearray(ARCHIVES["xz"])
    # The block header is at bytes 12 to 19, and its CRC follows.
    content[16] = 38  # 2 GiB
    struct.pack_into("<I", content, 20, zlib.crc32(content[12:20]))
    with pytest.raises(LogError, match="needs more than 300 MiB of memory"):
        decode(content)


def test_truncated_archive_gives_its_first_events_and_a_warning(decode):
    log = decode(ARCHIVES["gzip"][:-200])
    assert log.messages[0] == "Simulated autopilot is up"
    assert "a truncated archive" in log.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(build_zip(a=TLOG, b=build_ulog([])), r"contains 2 logs \(a, b\)", id="two logs"),
        pytest.param(build_zip(notes="Windy"), "contains no log", id="no log"),
        pytest.param(build_zip(**dict.fromkeys(map(str, range(1001)), "")), "limit of 1,000", id="many members"),
        pytest.param(gzip.compress(ARCHIVES["xz"]), "an archive within an archive", id="nested"),
        pytest.param(gzip.compress(bytes(257) + b"ustar" + bytes(250) + TLOG), "a tar archive", id="tar"),
        pytest.param(lzma.compress(b'{"version": 2}'), "--metadata", id="metadata"),
    ],
)
def test_archive_without_exactly_one_log_is_refused_with_the_cause(decode, content, cause):
    with pytest.raises(LogError, match=cause):
        decode(content)
