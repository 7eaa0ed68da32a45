"""The Compose files under the real Compose, and the image on a Docker engine. Each is skipped if it is missing."""

import contextlib
import os
import re
import secrets
import shutil
import subprocess
import urllib.request

import pytest
import redis
import yaml

from support.rig import REPOSITORY_ROOT, find_free_port, wait_until

pytestmark = [pytest.mark.integration, pytest.mark.timeout(1200)]  # the first build downloads and compiles

COPIED_FILES = ("Dockerfile", ".dockerignore", "docker-compose.yml", "pyproject.toml", "README.md", "LICENSE")
COPIED_DIRECTORIES = ("docker", "examples", "shared", "workers")
SHELL_SETTINGS = (
    "REDIS_URL",
    "MAVEVENTS_PREFIX",
    "MAVEVENTS_DRONES",
    "MAVEVENTS_LINKS",
    "MAVEVENTS_WEB_TOKEN",
    "MAVEVENTS_NOTIFY_URLS",
)


def is_docker_command_available(*arguments):
    if not shutil.which("docker"):
        return False
    return subprocess.run(["docker", *arguments], capture_output=True, timeout=60).returncode == 0


class ComposeProject:
    """A copy of the checkout, with a unique project name and free loopback ports."""

    def __init__(self, directory):
        self.directory = directory
        self.redis_port = find_free_port()
        self.web_port = find_free_port()
        self.command = ["docker", "compose", "-p", f"mavevents-test-{secrets.token_hex(4)}"]
        for name in COPIED_DIRECTORIES:
            ignore = shutil.ignore_patterns("__pycache__", "node_modules")
            shutil.copytree(REPOSITORY_ROOT / name, directory / name, ignore=ignore)
        for name in COPIED_FILES:
            shutil.copy(REPOSITORY_ROOT / name, directory)
        ports = {"REDIS_PUBLISHED_PORT": self.redis_port, "WEB_PUBLISHED_PORT": self.web_port}
        self.add_variables(".env", MAVLINK_PORT=f"127.0.0.1:{find_free_port()}", **ports)

    def add_variables(self, file_name, **variables):
        with (self.directory / file_name).open("a") as file:
            file.writelines(f"{name}={value}\n" for name, value in variables.items())

    def run(self, *arguments, **shell_variables):
        options = {"cwd": self.directory, "env": os.environ | shell_variables, "capture_output": True, "text": True}
        result = subprocess.run([*self.command, *arguments], **options)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def get_setting_values(self, shell_value=None):
        """Return the distinct values of `SHELL_SETTINGS` in a container, if the shell sets each to `shell_value`."""
        shell_variables = {} if shell_value is None else dict.fromkeys(SHELL_SETTINGS, shell_value)
        environment = yaml.safe_load(self.run("config", **shell_variables))["services"]["web"]["environment"]
        return {environment.get(name) for name in SHELL_SETTINGS}

    def get_token(self):
        return wait_until(lambda: re.findall(r"token=([\w-]+)", self.run("logs", "web")))[-1]


@pytest.fixture
def project(tmp_path):
    if not is_docker_command_available("compose", "version"):
        pytest.skip("`docker compose` is not installed")
    return ComposeProject(tmp_path / "checkout")


@pytest.fixture
def stack(project):
    if not is_docker_command_available("info"):
        pytest.skip("no Docker engine responds")
    project.add_variables("mavevents.env", MAVEVENTS_DRONES="1=scout", MAVEVENTS_HTTPS_HOSTS="none")
    yield project
    project.run("--profile", "sim", "down", "--volumes", "--rmi", "local")


def wait_for_verdict(redis_port):
    def has_verdict():
        with contextlib.suppress(redis.RedisError), redis.Redis("127.0.0.1", redis_port) as client:
            return client.hget("arming:scout", "can_arm") in (b"true", b"false")

    wait_until(has_verdict, "the simulated vehicle has a verdict", timeout=180)


def test_settings_file_is_optional(project):
    assert project.get_setting_values() == {None}


@pytest.mark.parametrize("file_name", ["mavevents.env", ".env"])
def test_shell_overrides_file(project, file_name):
    project.add_variables(file_name, **dict.fromkeys(SHELL_SETTINGS, "file"))
    assert project.get_setting_values() == {"file"}
    assert project.get_setting_values("shell") == {"shell"}


def test_empty_shell_variable_does_not_override_settings_file(project):
    project.add_variables("mavevents.env", **dict.fromkeys(SHELL_SETTINGS, "file"))
    assert project.get_setting_values("") == {"file"}


def test_stack_runs_and_board_keeps_its_token(stack):
    stack.run("--profile", "sim", "up", "--detach", "--build")
    wait_for_verdict(stack.redis_port)
    stack.run("exec", "-T", "parser", "mavevents", "status", "--check", "parser")
    token = stack.get_token()
    scrape_program = (
        "import sys; from urllib.request import Request, urlopen; headers = {'Authorization': 'Bearer ' + sys.argv[1]};"
        "print(urlopen(Request('http://web:8080/metrics', headers=headers)).read().decode())"
    )
    metrics = stack.run("exec", "-T", "parser", "python", "-c", scrape_program, token)
    assert 'mavevents_drone_online{drone="scout"} 1' in metrics
    stack.run("--profile", "sim", "down")
    stack.run("up", "--detach", "web")
    assert stack.get_token() == token


def test_recordings_outlive_the_container(stack):
    stack.add_variables("mavevents.env", MAVEVENTS_RECORD="/var/lib/mavevents/recordings")
    stack.run("--profile", "sim", "up", "--detach", "--build")
    wait_for_verdict(stack.redis_port)
    stack.run("--profile", "sim", "down")
    stack.run("up", "--detach", "bridge")
    stack.run("cp", "bridge:/var/lib/mavevents/recordings", ".")
    assert list(stack.directory.glob("recordings/*.tlog"))


def test_serial_example_gives_bridge_a_device(stack):
    example = (REPOSITORY_ROOT / "examples/docker-compose.serial.yml").read_text()
    (stack.directory / "docker-compose.override.yml").write_text(example.replace('"/dev/ttyUSB0:', '"/dev/null:'))
    stack.run("up", "--detach", "--build", "bridge")
    # This error shows that the bridge could open the device.
    wait_until(lambda: "/dev/ttyUSB0: not a usable serial port" in stack.run("logs", "bridge"), timeout=120)


def test_host_example_uses_redis_on_host_loopback(stack, rig):
    ports = {"REDIS_PORT": rig.server.port, "MAVEVENTS_WEB_PORT": stack.web_port}
    stack.add_variables("mavevents.env", MAVEVENTS_LINKS=f"udpin:127.0.0.1:{rig.mavlink_port}", **ports)
    stack.command += ["-f", "examples/docker-compose.host.yml"]
    stack.run("up", "--detach", "--build")
    rig.start_vehicle()
    wait_for_verdict(rig.server.port)
    wait_until(lambda: "Fleet board" in stack.run("logs", "web"))
    with urllib.request.urlopen(f"http://127.0.0.1:{stack.web_port}/api/fleet") as response:
        assert b'"drone_id":"scout"' in response.read()
