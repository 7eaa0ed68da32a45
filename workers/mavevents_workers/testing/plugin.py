"""The pytest plugin. Every pytest run in the environment loads it, so it imports no third-party library but pytest."""

from collections.abc import Iterator
from importlib.util import find_spec

import pytest

from mavevents_workers.testing.fleet import Fleet
from mavevents_workers.testing.process import HostProcess


@pytest.fixture(scope="session")
def _mavevents_host() -> Iterator[HostProcess]:
    missing_packages = [name for name in ("fakeredis", "lupa") if find_spec(name) is None]
    if missing_packages:
        remedy = "In your clone of mavevents, run: pip install '.[testing]'"
        pytest.fail(f"the fixture mavevents_fleet needs {' and '.join(missing_packages)}. {remedy}", pytrace=False)
    host = HostProcess()
    yield host
    host.close()


@pytest.fixture
def mavevents_fleet(_mavevents_host: HostProcess, monkeypatch: pytest.MonkeyPatch) -> Iterator[Fleet]:
    """The mavevents workers on an empty, private Redis. `add(name)` returns a scripted drone."""
    port = _mavevents_host.open_fleet()
    fleet = Fleet(_mavevents_host, f"redis://127.0.0.1:{port}")
    # A service that reads its address from the environment must not reach the developer's real fleet.
    monkeypatch.setenv("REDIS_URL", fleet.url)
    monkeypatch.setenv("REDIS_HOST", "127.0.0.1")
    monkeypatch.setenv("REDIS_PORT", str(port))
    for name in ("REDIS_USERNAME", "REDIS_PASSWORD", "MAVEVENTS_PREFIX"):
        monkeypatch.delenv(name, raising=False)
    yield fleet
    _mavevents_host.close_fleet()
