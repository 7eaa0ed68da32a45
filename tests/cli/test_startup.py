"""The startup of `up` and `web`: their output, and the process state that they may inherit."""

import os
import re
import signal
import subprocess
import sys

import pytest

from support.rig import find_free_port, get_worker_pids, wait_until

pytestmark = pytest.mark.integration


def run_up_until_started(rig, **options):
    """Return the output of `up` from its start until all workers run."""
    rig.spawn_cli("up", **options)
    get_worker_pids(rig)
    return rig.output_path.read_text()


def test_up_prints_the_redis_address_without_its_password(rig):
    server = rig.use_server(rig.start_server("--requirepass", "sesame", password="sesame"))
    output = run_up_until_started(rig, env={"REDIS_URL": f"redis://:sesame@127.0.0.1:{server.port}"})
    assert f"Redis: 127.0.0.1:{server.port}\n" in output
    assert "sesame" not in output


def test_up_applies_a_misspelled_listen_only_and_warns_once(rig):
    output = run_up_until_started(rig, env={"MAVEVENTS_LISTENONLY": "true"})
    assert f"Link: udpin:127.0.0.1:{rig.mavlink_port} (sending nothing) (loopback only" in output
    assert output.count("MAVEVENTS_LISTENONLY") == 1


def test_up_warns_once_that_it_ignores_the_compose_env_file(rig):
    (rig.directory / "mavevents.env").write_text("MAVEVENTS_PREFIX=site7:\n")
    output = run_up_until_started(rig, cwd=rig.directory)
    assert output.count("up ignores MAVEVENTS_PREFIX in it") == 1


def test_up_warns_once_about_a_redis_that_can_lose_data(rig):
    rig.use_server(rig.start_server("--maxmemory-policy", "allkeys-lru"))
    output = run_up_until_started(rig)
    assert output.count("has no append-only file") == 1
    assert output.count("may evict keys") == 1


def test_workers_import_nothing_from_the_working_directory(rig):
    for module_name in ("mavevents_workers", "typer", "runpy"):
        (rig.directory / f"{module_name}.py").write_text("raise SystemExit(2)")
    manager = rig.spawn_cli("up", command=[sys.executable, "-I", "-m", "mavevents_workers"], cwd=rig.directory)
    get_worker_pids(rig)
    assert manager.poll() is None


def test_forked_workers_import_no_package_module_after_the_fork(rig):
    """A module that is imported after the fork takes separate memory in each worker."""
    code = """
import os, sys
from mavevents_workers.cli import main
manager_pid = os.getpid()
class ImportLogger:
    def find_spec(self, name, path=None, target=None):
        if os.getpid() != manager_pid:
            os.write(2, f"imported after the fork: {name}\\n".encode())
sys.meta_path.insert(0, ImportLogger())
main()
"""
    rig.spawn_cli("-c", code, "up", command=[sys.executable])
    get_worker_pids(rig)
    rig.start_ready_vehicle()
    late_imports = re.findall(r"imported after the fork: (\S+)", rig.output_path.read_text())
    assert [name for name in late_imports if name.startswith(("mavevents", "pymavlink", "pydantic", "redis"))] == []


@pytest.mark.parametrize(
    ("command_line", "expected_status"), [("worker parser", 0), ("web --port 0", 0), ("wait a", -signal.SIGTERM)]
)
def test_sigterm_during_imports_is_a_clean_exit_only_for_a_service(rig, command_line, expected_status):
    code = """
import os, signal, sys
from mavevents_workers.cli import main
def send_sigterm_on_import(event, arguments):
    if event == "import" and arguments[0] == "typer":
        os.kill(os.getpid(), signal.SIGTERM)
sys.addaudithook(send_sigterm_on_import)
main()
"""
    process = rig.spawn_cli("-c", code, *command_line.split(), command=[sys.executable])
    assert process.wait(60) == expected_status


def test_random_token_is_kept_in_a_private_file_across_restarts(rig):
    token_path = rig.directory / "token"
    printed_tokens = []
    for _ in range(2):
        board = rig.spawn_cli("web", "--port", 0, "--random-token", "--token-file", token_path, stdout=subprocess.PIPE)
        printed_tokens += re.findall(r"token=(\S{20,})", board.stdout.readline().decode())
        board.terminate()
        assert board.wait(30) == 0
    assert printed_tokens == [token_path.read_text().strip()] * 2
    assert token_path.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("shell_setup", ["exec >&-", "exec <&- >&- 2>&-", "trap '' CHLD"])
def test_up_restarts_a_worker_despite_closed_streams_or_an_ignored_sigchld(rig, shell_setup):
    shell = ["bash", "-c", f'{shell_setup}; exec "$0" -m mavevents_workers "$@"', sys.executable]
    manager = rig.spawn_cli("up", "--relay-output", command=shell)
    first_pid = get_worker_pids(rig)["parser"]
    os.kill(first_pid, signal.SIGKILL)
    wait_until(lambda: get_worker_pids(rig)["parser"] != first_pid)
    manager.terminate()
    assert manager.wait(30) == 0
    assert "Traceback" not in rig.output_path.read_text()


def test_up_without_a_home_directory_asks_for_a_data_directory(rig):
    code = f"""
import os, pwd
from mavevents_workers.cli import main, serve
os.environ.pop("HOME", None)
pwd.getpwuid = lambda uid: {{}}[uid]
serve.DEFAULT_PORT = {find_free_port()}
main()
"""
    environment = {"REDIS_URL": "", "XDG_STATE_HOME": "", "MAVEVENTS_DATA_DIR": ""}
    process = rig.spawn_cli("-c", code, "up", command=[sys.executable], env=environment)
    assert process.wait(60) == 2
    (error_line,) = rig.output_path.read_text().splitlines()
    assert error_line.endswith("no home directory. Set --data-dir.")
