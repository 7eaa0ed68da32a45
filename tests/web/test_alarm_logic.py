"""Runs the Node.js tests of the page's alarm logic."""

import shutil
import subprocess
from pathlib import Path

import pytest


@pytest.mark.integration
@pytest.mark.skipif(not shutil.which("node"), reason="node is not on PATH")
def test_alarm_logic_passes_its_node_tests():
    result = subprocess.run(["node", Path(__file__).with_name("alarm-logic.test.mjs")], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
