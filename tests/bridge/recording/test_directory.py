"""The size limit and the failure handling of the recording directory."""

import contextlib
import resource

import pytest

from mavevents_workers.bridge.recording.directory import RecordingDirectory

DAY_S = 86_400
LIMIT_BYTES = 1000


@pytest.fixture
def open_directory(tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda: stack.enter_context(contextlib.closing(RecordingDirectory(tmp_path, LIMIT_BYTES)))


def write_recording(directory, size, unix_time=DAY_S):
    directory.open_file(unix_time)
    directory.append_records(bytes(size))


def get_file_numbers(paths):
    return sorted(int(path.name.split("-")[1]) for path in paths)


def test_lowest_numbers_are_deleted_with_their_metadata_regardless_of_the_clock(open_directory, tmp_path):
    for day in (9, 8, 1, 2):
        directory = open_directory()
        write_recording(directory, 250, day * DAY_S)
        directory.write_metadata(1, 1, bytes(50))
        directory.close()
    assert get_file_numbers(tmp_path.iterdir()) == [2, 2, 3, 3, 4, 4]


@pytest.mark.parametrize("new_name", ["crash.tlog", "keep/crash.tlog"])
def test_metadata_of_a_renamed_or_moved_tlog_is_neither_counted_nor_deleted(open_directory, tmp_path, new_name):
    directory = open_directory()
    write_recording(directory, 100)
    directory.write_metadata(1, 1, bytes(500))
    directory.close()
    (tmp_path / "keep").mkdir()
    next(tmp_path.glob("*.tlog")).rename(tmp_path / new_name)
    for _ in range(5):
        write_recording(directory, 400)
    assert get_file_numbers(tmp_path.glob("*.json.xz")) == [1]
    assert get_file_numbers(tmp_path.glob("mavevents-*.tlog")) == [5, 6]


def test_other_files_are_neither_counted_nor_deleted(open_directory, tmp_path):
    stem = "mavevents-000001-19700101T000000Z"
    other_paths = [tmp_path / name for name in ("flight.tlog", f"{stem}-crash.tlog", f"{stem}.tlog.gz", f"{stem}.txt")]
    for path in other_paths:
        path.write_bytes(bytes(5000))
    symlink = tmp_path / f"{stem}.tlog"
    symlink.symlink_to(other_paths[0])
    other_paths.append(symlink)
    directory = open_directory()
    for _ in range(9):
        write_recording(directory, 400)
    assert {path.stat().st_size for path in other_paths} == {5000}
    assert get_file_numbers(set(tmp_path.iterdir()) - set(other_paths)) == [8, 9]


def test_open_file_of_a_second_bridge_is_not_deleted(open_directory, tmp_path):
    write_recording(open_directory(), 100)
    second_directory = open_directory()
    for _ in range(5):
        write_recording(second_directory, 400)
    assert get_file_numbers(tmp_path.iterdir()) == [1, 5, 6]


def test_failed_write_leaves_no_partial_record_and_no_empty_file(open_directory, tmp_path):
    directory = open_directory()
    write_recording(directory, 60)
    original_limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, original_limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            directory.append_records(bytes(60))
        with pytest.raises(OSError, match="too large"):
            write_recording(directory, 200)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, original_limits)
    directory.close()
    assert [path.stat().st_size for path in tmp_path.iterdir()] == [60]
