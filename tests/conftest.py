"""Hypothesis profiles, markers and the fixtures that all tests share."""

import os
import uuid

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from support.rig import Rig

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.register_profile("new seeds", settings.get_profile("seeded"), derandomize=False)  # for scripts/soak
settings.load_profile("new seeds" if os.environ.get("FIRST_SEED") else "seeded")
if not os.environ.get("FIRST_SEED"):
    # Hypothesis also draws the literals of all imported source modules, so a seeded test's examples would depend on
    # unrelated edits and on which tests ran before it. It has no setting for that.
    providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True)
def isolate_environment(monkeypatch, tmp_path_factory):
    """Keep the developer's settings out of each test, and each test's state out of the developer's home directory."""
    for name in list(os.environ):
        is_setting = name.upper().startswith(("REDIS_", "MAVEVENTS_"))
        if is_setting or name.upper().endswith("_PROXY") or "COLOR" in name:
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / f"state-{uuid.uuid4().hex}"))


def pytest_configure(config):
    config.addinivalue_line("markers", "fakeredis: the `rig` fixture uses fakeredis instead of a server process")
    config.addinivalue_line("markers", "real_redis: overrides the fakeredis marker of the module")


def uses_fakeredis(item):
    return item.get_closest_marker("fakeredis") and not item.get_closest_marker("real_redis")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark each test whose fixtures start a Redis server or a browser, before `-m` selects."""
    for item in items:
        starts_redis = "rig" in item.fixturenames and not uses_fakeredis(item)
        if starts_redis or "browser" in item.fixturenames:
            item.add_marker(pytest.mark.integration)


@pytest.fixture
def rig(request, tmp_path):
    with Rig(tmp_path) as rig:
        if uses_fakeredis(request.node):
            rig.use_fake_server()
        yield rig
