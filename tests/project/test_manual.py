"""Each shell command of the manual is run, here or by the file that it names, or excluded. See support/manual.py."""

import contextlib
import functools
import os
import re
import shlex
import shutil
import signal
import subprocess

import pytest

from support.manual import PAGES, list_shell_blocks, parse_shell_blocks
from support.rig import CLI_COMMAND, REPOSITORY_ROOT, find_free_port, kill_process_group, run_cli, wait_until

REMEDY = "Make it run, or exclude it as tests/support/manual.py describes"
ALLOWED_PROGRAMS = (
    "cat",
    "chmod",
    "cp",
    "grep",
    "head",
    "ls",
    "mkdir",
    "redis-cli",
    "sha256sum",
    "tail",
    "touch",
    "xargs",
)
LONG_RUNNING_COMMAND = re.compile(r"mavevents (up|worker|web|sim|demo|tail)\b|mavevents status.* --watch|SUBSCRIBE")
WORKER_COMMAND = re.compile(r"mavevents (up|worker)\b")
HOST = re.compile(r"(?:://|\b(?:udp|tcp)\w*:(?!//)|--host[ =]|redis-cli -h |_HOST=)(?:\S*@)?([^\s:/'\"]*)")
PORT = re.compile(r"(?:(?<=127\.0\.0\.1:)|(?<=--port )|(?<=-p )|(?<=_PORT=))\d+")
OUTSIDE_PATH = re.compile(r"(?:^|[\s=:<>'\"])(?:/(?!/|dev/null)|\.\./)")
ERROR_LINE = re.compile(r"^(error:|Error:|Usage:|Traceback|ERR |WRONGTYPE )", re.MULTILINE)
BLOCKS = list_shell_blocks()


def isolate_command(command, redis_port):
    """Move `command` to private ports. Fail if it could reach another host, or a file outside the test's directory."""
    command = command.replace("0.0.0.0", "127.0.0.1").replace("localhost", "127.0.0.1")
    assert set(HOST.findall(command)) <= {"127.0.0.1"}, f"`{command}` names another host. {REMEDY}"
    assert not OUTSIDE_PATH.search(command), f"`{command}` names a device or an outside file. {REMEDY}"
    if "--link" not in command:
        command = command.replace("mavevents sim", "mavevents sim --link udpout:127.0.0.1:14540")
    command = re.sub(r"redis-cli\b", "redis-cli -p 6379", command)
    return PORT.sub(lambda match: str(redis_port if match[0] == "6379" else find_free_port()), command)


class Shell:
    """A directory with the examples, beside a fleet of two ready drones. Its PATH has only `ALLOWED_PROGRAMS`."""

    def __init__(self, rig):
        self._rig = rig
        self._directory = rig.directory / "clone"
        self._bin_directory = rig.directory / "bin"
        ignore = shutil.ignore_patterns("node_modules")
        shutil.copytree(REPOSITORY_ROOT / "examples", self._directory / "examples", ignore=ignore)
        self._bin_directory.mkdir()
        for name in filter(shutil.which, ALLOWED_PROGRAMS):
            (self._bin_directory / name).symlink_to(shutil.which(name))
        (self._bin_directory / "mavevents").write_text(f'#!/bin/sh\nexec {shlex.join(CLI_COMMAND)} "$@"\n')
        (self._bin_directory / "mavevents").chmod(0o755)
        rig.start_workers(emit=REPOSITORY_ROOT / "examples/spray.json")
        for system_id in (1, 2):
            rig.start_ready_vehicle(system_id)

    def assert_succeeds(self, command):
        # scripts/run would first install mavevents, which is installed already.
        command = re.sub(r"scripts/run$", "mavevents demo", command).replace("scripts/run", "mavevents")
        server = self._rig.start_server() if WORKER_COMMAND.search(command) else self._rig.server
        output_path = self._rig.directory / f"{find_free_port()}.log"
        client_count = len(server.client.client_list())
        process = self._start_command(command, server, output_path)

        def has_started():
            if WORKER_COMMAND.search(command):
                return server.client.keys("*heartbeat:*")
            return output_path.stat().st_size or ("tail" in command and len(server.client.client_list()) > client_count)

        if LONG_RUNNING_COMMAND.search(command):
            wait_until(lambda: process.poll() is not None or has_started(), f"`{command}` starts")
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
        exit_code = process.wait(90)
        kill_process_group(process)
        output = output_path.read_text(errors="replace")
        failure = f"`{command}` printed {output!r}. {REMEDY}"
        assert exit_code in (0, -signal.SIGTERM, 128 + signal.SIGTERM), failure
        assert "--help" in command or not ERROR_LINE.search(output), failure

    def _start_command(self, command, server, output_path):
        environment = {
            "PATH": str(self._bin_directory),
            "HOME": str(self._directory),
            "TMPDIR": str(self._rig.directory),
            "REDIS_URL": server.url,
            "MAVEVENTS_LINKS": f"udpin:127.0.0.1:{find_free_port()}",
            "MAVEVENTS_HTTPS_HOSTS": "none",
            "MAVEVENTS_WEB_PORT": "0",
        }
        arguments = ["/bin/sh", "-c", isolate_command(command, server.port)]
        with output_path.open("wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            return self._rig.start_process(arguments, environment, cwd=self._directory, **streams)


@pytest.mark.parametrize("block", [block for block in BLOCKS if block.commands and not block.run_by], ids=str)
def test_commands_succeed(rig, block):
    if any("redis-cli" in command for command in block.commands) and not shutil.which("redis-cli"):
        pytest.skip("redis-cli is not installed")
    shell = Shell(rig)
    for command in block.commands:
        shell.assert_succeeds(command)


@pytest.mark.parametrize("block", [block for block in BLOCKS if block.run_by], ids=str)
def test_file_named_by_run_by_reads_the_page_or_contains_each_command(block):
    for file_name in block.run_by:
        source = (REPOSITORY_ROOT / file_name).read_text()
        reads_page = re.search(rf"\"[\w/]*{re.escape(block.page.name)}\"", source)
        assert reads_page or set(block.commands) <= set(source.splitlines()), f"{file_name} does not run {block}"


@functools.cache
def get_flags(command):
    result = run_cli(*command.split(), "--help")
    assert result.returncode == 0, f"`mavevents {command}` does not exist"
    return set(re.findall(r"--[\w-]+", result.stdout))


@pytest.mark.integration
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_mentioned_command_and_flag_exists(page):
    code = re.findall(r"^ *```(?:sh|console)\n.*?```|`mavevents [^`]*`", page.read_text(), re.MULTILINE | re.DOTALL)
    invocation = r"(?:`|^ *(?:\$ )?)mavevents (defs [a-z]+|[a-z]+)([^`#|&;\n]*)"
    for command, arguments in re.findall(invocation, "\n".join(code), re.MULTILINE):
        assert set(re.findall(r"(?<= )--[\w-]+", arguments)) <= get_flags(command), f"mavevents {command}{arguments}"


def test_exclusion_covers_its_line_or_the_rest_of_its_block():
    page = """\
```sh
one  # needs a vehicle
two &&  # and then
  three
# The rest needs Docker.
four
```
<!-- run by a.py b.py -->
```console
$ five
printed
```
```json
{}
```
"""
    blocks = [(block.commands, block.run_by) for block in parse_shell_blocks(page, None)]
    assert blocks == [(["two &&\n  three"], []), (["five"], ["a.py", "b.py"])]


@pytest.mark.parametrize("command", ["mavevents status --no-such-flag", "mavevents up --units ells", "make all"])
def test_failing_command_is_detected(rig, command):
    with pytest.raises(AssertionError, match=REMEDY):
        Shell(rig).assert_succeeds(command)


@pytest.mark.parametrize("flags", ["--redis redis://base.invalid", "--link tcp:base.invalid:1", "--link /dev/none"])
def test_command_with_outside_host_or_device_is_refused(flags):
    with pytest.raises(AssertionError, match=REMEDY):
        isolate_command(f"mavevents up {flags}", 0)
