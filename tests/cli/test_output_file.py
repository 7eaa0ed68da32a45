"""No command replaces a user's file."""

import errno
import json
import lzma
import os
import subprocess
from pathlib import Path

import pytest

from mavevents import ConfigurationError, MavEventsError
from mavevents_workers.cli.output_file import HTML, prepare_output
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.onboard import COPTER_FLIGHT, build_dataflash, build_firmware_file, build_ulog
from support.rig import CLI_COMMAND, run_cli
from support.samples import SPRAY_METADATA, encode_json

OLD_REPORT = b"<!doctype html>old"
NEW_REPORT = b"<!doctype html>new"


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


@pytest.fixture
def user_files(tmp_path):
    """Create files of each kind, and return their contents by path."""
    contents = {
        "a.ulg": build_ulog([]),
        "b.BIN": build_dataflash(COPTER_FLIGHT),
        "board.px4": build_firmware_file(lzma.compress(build_metadata_json())),
        "spray.json": encode_json(SPRAY_METADATA),
        "build/events/all_events.json.xz": lzma.compress(build_metadata_json()),
        "package.json": json.dumps({"version": 1}).encode(),
        "service.py": b'"""A module of the user."""\n',
        "page.html": OLD_REPORT,
    }
    for name, content in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    (tmp_path / "symlink.json").symlink_to("spray.json")
    (tmp_path / "hardlink.json").hardlink_to(tmp_path / "spray.json")
    return read_files(tmp_path)


@pytest.mark.parametrize(
    ("command_line", "reason"),
    [
        ("decode b.BIN --html b.BIN", "it is the input b.BIN"),
        ("decode b.BIN --metadata spray.json --html spray.json", "it is the input spray.json"),
        ("decode b.BIN --translation page.html --html page.html", "it is the input page.html"),
        ("decode --html a.ulg b.BIN", "it is not an HTML file"),
        ("decode missing.ulg --html a.ulg", "it is not an HTML file"),
        ("flights --html a.ulg", "it is not an HTML file"),
        ("defs extract a.ulg -o a.ulg", "it is the input a.ulg"),
        ("defs extract -o a.ulg board.px4", "it is not an events metadata file"),
        ("defs extract a.ulg -o board.px4", "it is not an events metadata file"),
        ("defs extract build -o build/events/all_events.json.xz", "it is the input build/events/all_events.json.xz"),
        ("defs combine a.ulg spray.json -o symlink.json", "it is the input spray.json"),
        ("defs combine a.ulg spray.json -o hardlink.json", "it is the input spray.json"),
        ("defs combine symlink.json -o spray.json", "it is the input symlink.json"),
        ("defs combine spray.json -o package.json", "it is not an events metadata file"),
        ("defs generate spray.json -o spray.json", "it is the input spray.json"),
        ("defs generate spray.json -o service.py", "it is not a module from"),
        ("defs generate spray.json -o build", "expected a file"),
        ("defs generate spray.json -o missing/events.py", "does not exist"),
    ],
)
def test_unsafe_output_path_is_refused(invoke, tmp_path, user_files, command_line, reason):
    with pytest.raises(ConfigurationError, match=reason):
        invoke(*command_line.split())
    assert read_files(tmp_path) == user_files


@pytest.mark.parametrize(
    "command_line",
    [
        "decode b.BIN --html out",
        "defs extract a.ulg -o out",
        "defs extract a.ulg -o out.xz",
        "defs combine a.ulg spray.json -o out",
        "defs generate spray.json -o out",
        "defs generate spray.json -o out.xz",
    ],
)
def test_command_replaces_its_own_output(invoke, tmp_path, user_files, command_line):
    arguments = command_line.split()
    output_path = tmp_path / arguments[-1]
    invoke(*arguments)
    first_inode = output_path.stat().st_ino
    assert invoke(*arguments).exit_code == 0
    assert output_path.stat().st_ino != first_inode
    assert read_files(tmp_path).keys() - user_files.keys() == {output_path}


@pytest.mark.parametrize("content", [b"", b"\xef\xbb\xbf\r\n<!DOCTYPE HTML>", b"<html>"])
def test_empty_or_html_file_is_replaced_by_a_report(tmp_path, content):
    path = tmp_path / "report"
    path.write_bytes(content)
    prepare_output(path, HTML).write(NEW_REPORT)
    assert path.read_bytes() == NEW_REPORT


def test_failed_write_keeps_the_previous_file(tmp_path, monkeypatch):
    def fail_with_full_disk(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "report.html"
    path.write_bytes(OLD_REPORT)
    monkeypatch.setattr(os, "fsync", fail_with_full_disk)
    with pytest.raises(MavEventsError, match=r"cannot write .*report\.html: No space left"):
        prepare_output(path, HTML).write(NEW_REPORT)
    assert read_files(tmp_path) == {path: OLD_REPORT}


def test_replaced_file_keeps_its_mode(tmp_path):
    path = tmp_path / "report.html"
    path.write_bytes(OLD_REPORT)
    path.chmod(0o640)
    prepare_output(path, HTML).write(NEW_REPORT)
    assert path.stat().st_mode & 0o777 == 0o640


def test_symbolic_link_is_followed(tmp_path):
    link = tmp_path / "latest.html"
    link.symlink_to("report.html")
    prepare_output(link, HTML).write(NEW_REPORT)
    assert link.is_symlink()
    assert (tmp_path / "report.html").read_bytes() == NEW_REPORT


def test_pipe_is_written_directly():
    read_descriptor, write_descriptor = os.pipe()
    with open(read_descriptor, "rb") as reader:
        prepare_output(Path(f"/dev/fd/{write_descriptor}"), HTML).write(NEW_REPORT)
        os.close(write_descriptor)
        assert reader.read() == NEW_REPORT


@pytest.mark.integration
@pytest.mark.parametrize("path", ["/dev/stdout", "-"])
def test_report_on_stdout_has_no_confirmation_line(tmp_path, user_files, path):
    html = run_cli("decode", "b.BIN", "--html", path, cwd=tmp_path).stdout
    assert html.startswith("<!doctype html>")
    assert html.endswith("</html>\n")


@pytest.mark.integration
def test_stdout_that_appends_to_a_file_keeps_its_content(tmp_path, user_files):
    with (tmp_path / "service.py").open("ab") as stdout:
        command = [*CLI_COMMAND, "defs", "extract", "a.ulg", "-o", "/dev/stdout"]
        subprocess.run(command, cwd=tmp_path, stdout=stdout, check=True)
    assert (tmp_path / "service.py").read_bytes() == user_files[tmp_path / "service.py"] + build_metadata_json()
