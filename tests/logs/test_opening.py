"""Files that are not readable logs."""

import pytest

from mavevents import LogError, read_log
from support.onboard import COPTER_FLIGHT, build_dataflash_text

DATAFLASH_TEXT = build_dataflash_text(COPTER_FLIGHT)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(b"", "is empty", id="empty"),
        pytest.param(b"hello\n" * 50, "neither a ULog nor a tlog", id="text"),
        pytest.param(b"\xa3\x95\x80\x82\x59VER\0NZ".ljust(25, b"\0") + b"Arch,FwGit", r"a \.px4log", id="px4log"),
        pytest.param(b"\xa3\x95\x80", "DataFlash", id="DataFlash header"),
        pytest.param(b"\x1f\x8b", "a truncated archive", id="gzip header"),
        pytest.param(b'{"version": 2}', "--metadata", id="metadata"),
        pytest.param(b"ULog\x01\x12\x35\x01", "truncated", id="ULog header"),
        pytest.param(DATAFLASH_TEXT.encode("utf-16"), "is UTF-16 text.*save it as UTF-8", id="UTF-16"),
        pytest.param(DATAFLASH_TEXT.encode("utf-16-be"), "is UTF-16 text", id="UTF-16 without a byte-order mark"),
        pytest.param(DATAFLASH_TEXT.encode("utf-32"), "is UTF-32 text", id="UTF-32"),
    ],
)
def test_unreadable_file_is_refused_with_the_cause(decode, content, cause):
    with pytest.raises(LogError, match=cause):
        decode(content)


def test_directory_is_refused(tmp_path):
    with pytest.raises(LogError, match="is a directory"):
        read_log(tmp_path)
