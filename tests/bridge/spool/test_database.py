"""The spool's files: their modes, their locks, and the handling of an unusable directory."""

import asyncio
import shutil
import stat

import pytest

from mavevents_workers.bridge.spool.database import SpoolDatabase, SpoolError
from mavevents_workers.bridge.spool.writer import SpoolWriter
from mavevents_workers.runtime.settings import load_settings
from support.commits import FakeBridge, FakeStorage, ScriptedTraffic, run_in_event_loop


@pytest.fixture
def data_directory(tmp_path):
    return tmp_path / "data"


def open_database(data_directory, **settings):
    return SpoolDatabase(load_settings(data_dir=data_directory, **settings))


def create_writer(data_directory):
    """Return a bridge with unstored items, and its spool writer."""
    bridge = FakeBridge()
    ScriptedTraffic().send_step([bridge])
    return bridge, SpoolWriter(open_database(data_directory), bridge.router.vehicles)


def write_orphan(data_directory):
    _, writer = create_writer(data_directory)
    return writer.close()


async def wait_for_database(data_directory, writer):
    writer.schedule_check()
    async with asyncio.timeout(20):
        while not list(data_directory.rglob("*.lock")):
            await asyncio.sleep(0.02)
    await writer.flush()


@run_in_event_loop
def test_files_and_directories_are_private(data_directory):
    write_orphan(data_directory)
    paths = [data_directory, *data_directory.rglob("*")]
    assert {(path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in paths} == {(True, 0o700), (False, 0o600)}


@run_in_event_loop
def test_bridge_with_everything_stored_creates_no_file(data_directory):
    bridge, writer = create_writer(data_directory)
    bridge.commit(FakeStorage(), ScriptedTraffic().now)
    assert writer.close()
    assert not data_directory.exists()


@pytest.mark.parametrize(
    ("settings", "is_same_fleet"),
    [
        ({"redis": "redis://user:secret@localhost:6379/0"}, True),
        ({"prefix": "site7:"}, False),
        ({"redis": "redis://127.0.0.1:6380"}, False),
        ({"redis": "redis://127.0.0.1:6379/1"}, False),
    ],
)
@run_in_event_loop
def test_backlog_belongs_to_one_server_database_and_prefix(data_directory, settings, is_same_fleet):
    write_orphan(data_directory)
    assert open_database(data_directory, **settings).may_have_orphans() == is_same_fleet


def test_backlog_of_a_running_bridge_is_no_orphan(data_directory):
    async def count_orphans_before_and_after_close():
        _, writer = create_writer(data_directory)
        await wait_for_database(data_directory, writer)
        other_database = open_database(data_directory)
        count_before = len(other_database.list_orphans())
        writer.close()
        return count_before, len(other_database.list_orphans())

    assert asyncio.run(count_orphans_before_and_after_close()) == (0, 1)


def test_backlog_is_deleted_under_continuous_traffic_once_redis_keeps_up(data_directory):
    async def send_with_one_commit_always_pending():
        traffic = ScriptedTraffic()
        storage = FakeStorage()
        bridge, writer = create_writer(data_directory)
        await wait_for_database(data_directory, writer)
        for _ in range(500):
            bridge.commit(storage, traffic.now)
            traffic.send_step([bridge])
            await asyncio.sleep(0.02)
            if not any(data_directory.rglob("*.lock")):
                return True
        return False

    assert asyncio.run(send_with_one_commit_always_pending())


def test_deleted_directory_is_rewritten_with_all_items(data_directory):
    async def write_delete_and_close():
        bridge, writer = create_writer(data_directory)
        await wait_for_database(data_directory, writer)
        shutil.rmtree(data_directory)
        writer.close()
        return len(bridge.lease.outbox)

    item_count = asyncio.run(write_delete_and_close())
    database = open_database(data_directory)
    (backlog_id,) = database.list_orphans()
    assert len(database.read_backlog(backlog_id).entries) == item_count + 1  # and the stopped status


@run_in_event_loop
def test_deleting_the_last_backlog_leaves_no_lock_and_no_content(data_directory):
    write_orphan(data_directory)
    database = open_database(data_directory)
    database.delete_backlog(*database.list_orphans())
    (path,) = (path for path in data_directory.rglob("*") if path.is_file())
    assert b"text 1" not in path.read_bytes()
    assert not database.may_have_orphans()


@run_in_event_loop
def test_damaged_database_is_renamed_and_replaced(data_directory):
    write_orphan(data_directory)
    (path,) = data_directory.rglob("spool.sqlite3")
    path.write_bytes(b"damaged" * 1000)
    with pytest.raises(SpoolError, match="is damaged"):
        open_database(data_directory).list_orphans()
    assert path.with_name("damaged.sqlite3").read_bytes() == b"damaged" * 1000
    assert write_orphan(data_directory)


@run_in_event_loop
def test_unusable_directory_is_a_warning_that_names_it(data_directory, warnings):
    data_directory.write_text("a file")
    assert not write_orphan(data_directory)
    (warning,) = warnings
    assert str(data_directory) in warning
    assert "--data-dir" in warning
