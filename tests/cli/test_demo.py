"""The `demo` command."""

import os
import pty
import subprocess

import pytest

from support.rig import run_cli


@pytest.mark.parametrize(
    ("terminal_stream", "expected_ending"),
    [("stdout", "Ctrl-C ends it."), ("stderr", "Ctrl-C ends it."), ("stdin", "It ends after 40 s.")],
)
def test_demo_runs_until_stopped_only_if_its_output_is_a_terminal(rig, terminal_stream, expected_ending):
    """If only stdin is a terminal, the demo was started by a script that waits for it to exit."""
    master_descriptor, slave_descriptor = pty.openpty()
    rig.callback(os.close, slave_descriptor)
    terminal = rig.enter_context(os.fdopen(master_descriptor, "rb"))
    streams = {"stdout": subprocess.PIPE, terminal_stream: slave_descriptor}
    demo = rig.spawn_cli("demo", env={"TMPDIR": str(rig.directory)}, **streams)
    introduction = next(line for line in demo.stdout or terminal if b"mapper crashes" in line)
    assert introduction.decode().strip().endswith(expected_ending)
    demo.terminate()
    assert demo.wait(30) == 0


@pytest.mark.integration
def test_demo_prints_no_warning_and_leaves_no_file(tmp_path):
    result = run_cli("demo", "--duration", "0s", env={"TMPDIR": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)})
    assert (result.returncode, result.stderr) == (0, "")
    assert list(tmp_path.iterdir()) == []
