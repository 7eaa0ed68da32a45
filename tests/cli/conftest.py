"""Runs commands in the test process, which is much faster than starting an interpreter."""

import gc

import pytest
from typer.testing import CliRunner

from mavevents_workers.cli.app import build_app


@pytest.fixture
def invoke(tmp_path, monkeypatch):
    """Return a function that runs a command in `tmp_path`. A `MavEventsError` propagates to the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    gc_thresholds = gc.get_threshold()

    def invoke_command(*arguments):
        command_line = [str(argument) for argument in arguments]
        return CliRunner().invoke(build_app(command_line[0]), command_line, catch_exceptions=False)

    yield invoke_command
    gc.set_threshold(*gc_thresholds)
    gc.unfreeze()
