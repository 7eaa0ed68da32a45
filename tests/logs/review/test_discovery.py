import gzip

import pytest

from mavevents import LogError
from mavevents.logs.review.discovery import find_logs
from support.onboard import COPTER_FLIGHT, build_dataflash

LOG = build_dataflash(COPTER_FLIGHT)


def test_sd_card_yields_its_logs_by_name_or_content(tmp_path):
    logs = {"APM/LOGS/00000001.BIN": b"", "backup.gz": gzip.compress(LOG), "log/day/1.ulg": bytes(99), "renamed": LOG}
    others = {
        "APM/LOGS/LASTLOG.TXT": b"1\r\n",
        "APM/LOGS/._00000001.BIN": LOG,
        "APM/crash_dump.bin": bytes(99),
        ".Trashes/2.BIN": LOG,
        "fault_2026.log": b"hard fault",
        "notes.gz": gzip.compress(b"notes"),
    }
    for name, content in (logs | others).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    assert set(find_logs([tmp_path], pytest.fail)) == {tmp_path / name for name in logs}


def test_log_is_listed_once_through_any_path(tmp_path):
    (tmp_path / "1.BIN").write_bytes(LOG)
    (tmp_path / "latest.BIN").symlink_to("1.BIN")
    (tmp_path / "loop").symlink_to(".")
    assert find_logs([tmp_path, tmp_path / "1.BIN"], pytest.fail) == [tmp_path / "1.BIN"]


@pytest.mark.parametrize(("name", "message"), [("missing", "cannot read .*missing"), ("", "no log in the directory")])
def test_path_without_logs_is_an_error(tmp_path, name, message):
    with pytest.raises(LogError, match=message):
        find_logs([tmp_path / name], pytest.fail)
