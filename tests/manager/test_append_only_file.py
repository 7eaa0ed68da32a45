"""Finding and removing damage in an append-only file, without a server."""

import os

import pytest

from mavevents_workers.manager.append_only_file import (
    MAX_BACKUP_COUNT,
    find_damaged_ranges,
    repair_files,
    select_newest_data,
)
from support.append_only import encode_command, encode_transaction

SELECT = encode_command("SELECT", "0")
SET = encode_command("SET", "key", "value")
TRANSACTION = encode_transaction(encode_command("SET", "a", "1"), encode_command("SET", "b", "2"))
INTACT_UNITS = [SELECT, SET, TRANSACTION, encode_command("SET", "binary", b"\0\0\r\n\0"), TRANSACTION, SET]
INTACT = b"".join(INTACT_UNITS)


def remove_damage(content):
    for damaged in reversed(find_damaged_ranges(content)):
        content = content[: damaged.start] + content[damaged.stop :]
    return content


def get_complete_prefix(length):
    """Return the commands and transactions of `INTACT` that end within `length` bytes."""
    prefix = b""
    for unit in INTACT_UNITS:
        if len(prefix) + len(unit) > length:
            break
        prefix += unit
    return prefix


@pytest.mark.parametrize("content", [b"", INTACT, b"REDIS0010 snapshot\xff12345678"])
def test_intact_file_has_no_damaged_range(content):
    assert find_damaged_ranges(content) == []


@pytest.mark.parametrize("tail", [b"", bytes(4096), b"\x93#*7$garbage\xff" * 40], ids=["nothing", "zeros", "garbage"])
def test_damage_from_any_offset_keeps_exactly_the_complete_commands(tail):
    for length in range(len(INTACT) + 1):
        assert remove_damage(INTACT[:length] + tail) == get_complete_prefix(length), length


def test_commands_after_the_damage_are_kept():
    assert remove_damage(INTACT + bytes(100) + INTACT) == INTACT + INTACT


def test_damaged_transaction_is_removed_completely():
    for offset in range(len(TRANSACTION)):
        damaged = TRANSACTION[:offset] + b"\0\0\0" + TRANSACTION[offset + 3 :]
        repaired = remove_damage(SET + damaged[: len(TRANSACTION)] + TRANSACTION)
        assert repaired == SET + TRANSACTION, offset


def test_value_of_a_truncated_command_is_not_parsed_as_commands():
    command = encode_command("SET", "protocol-trace", encode_command("DEL", "key") + b"trailer")
    assert remove_damage(SET + command[:-5]) == SET


def test_rdb_preamble_is_kept():
    content = b"REDIS0009\xfa\0\0binary\xff12345678" + INTACT
    assert remove_damage(content + bytes(10)) == content


def test_intact_file_is_not_backed_up(tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(INTACT)
    assert not repair_files(tmp_path)
    assert os.listdir(tmp_path) == ["appendonly.aof"]


def test_only_the_newest_backups_are_kept(tmp_path):
    zero_counts = range(1, MAX_BACKUP_COUNT + 3)
    for zero_count in zero_counts:
        (tmp_path / "appendonly.aof").write_bytes(INTACT + bytes(zero_count))
        repair_files(tmp_path)
    backups = [path.read_bytes() for path in sorted(tmp_path.glob("damaged-*"))]
    assert backups == [INTACT + bytes(zero_count) for zero_count in zero_counts[-MAX_BACKUP_COUNT:]]


@pytest.mark.parametrize(("single_file_time", "is_directory_used"), [(100, True), (300, False)])
def test_newer_of_two_layouts_is_selected_and_the_other_is_kept(tmp_path, single_file_time, is_directory_used):
    incremental_file = tmp_path / "appendonlydir/appendonly.aof.1.incr.aof"
    incremental_file.parent.mkdir()
    for path, write_time in ((incremental_file, 200), (tmp_path / "appendonly.aof", single_file_time)):
        path.write_bytes(INTACT)
        os.utime(path, (write_time, write_time))
    select_newest_data(tmp_path)
    assert incremental_file.exists() == is_directory_used
    assert len(list(tmp_path.rglob("*.aof"))) == 2
