"""Fixtures for the bridge's tests."""

import pytest

from mavevents_workers.runtime.logs import log


@pytest.fixture
def warnings(monkeypatch):
    """A list to which each logged warning is appended."""
    logged_warnings = []
    monkeypatch.setattr(log, "warning", lambda template, *values, **_: logged_warnings.append(template % values))
    return logged_warnings
