"""The location and the mode of the data directory."""

import pytest

from mavevents import ConfigurationError
from mavevents_workers.runtime.data_directory import create_data_directory
from mavevents_workers.runtime.settings import load_settings


def get_mode(path):
    return path.stat().st_mode & 0o7777


def make_directory(path, mode, *entry_names):
    path.mkdir()
    path.chmod(mode)
    for name in entry_names:
        (path / name).touch()
    return path


def test_default_is_in_the_xdg_state_directory_and_is_not_created(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    assert load_settings().get_data_directory() == tmp_path / "mavevents"
    assert not (tmp_path / "mavevents").exists()


def test_new_directory_is_private(tmp_path):
    assert get_mode(create_data_directory(load_settings(data_dir=tmp_path / "new/data"))) == 0o700


def test_existing_default_directory_is_made_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    make_directory(tmp_path / "mavevents", 0o755, "notes.txt")
    assert get_mode(create_data_directory(load_settings())) == 0o700


def test_existing_directory_with_only_our_files_is_made_private(tmp_path):
    directory = make_directory(tmp_path / "data", 0o755, "appendonly.aof", "redis.log")
    assert get_mode(create_data_directory(load_settings(data_dir=directory))) == 0o700


@pytest.mark.parametrize(("mode", "entry_names"), [(0o755, ["notes.txt"]), (0o1777, [])])
def test_shared_directory_keeps_its_mode(tmp_path, mode, entry_names):
    directory = make_directory(tmp_path / "shared", mode, *entry_names)
    assert get_mode(create_data_directory(load_settings(data_dir=directory))) == mode


def test_path_of_a_file_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ConfigurationError, match="--data-dir"):
        create_data_directory(load_settings(data_dir=tmp_path / "file"))
