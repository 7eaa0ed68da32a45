"""Runs the Compose files' commands, environments and health checks as plain processes on loopback."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import urllib.request
from functools import partial
from pathlib import Path

import pytest
import redis
import yaml

from mavevents.bus.storage.routes import WORKERS
from mavevents_workers.manager.embedded import find_server_binary
from support.rig import REPOSITORY_ROOT, find_free_port, wait_until
from support.stored import append_entries, make_change
from support.webhook import WebhookServer

BIN_DIRECTORY = Path(sys.executable).parent
VOLUME_PATHS = ("/data", "/var/lib/mavevents")


def load_services(file_name):
    """Return the services with each variable at its default. test_docker.py has the real Compose read them."""
    services = json.dumps(yaml.safe_load((REPOSITORY_ROOT / file_name).read_text())["services"])
    return json.loads(re.sub(r"(?<!\$)\$\{\w+:-([^}]*)\}", r"\1", services).replace("$$", "$"))


class ProcessStack:
    """Replaces the Docker engine: each host becomes loopback, each port a free port, each volume a directory."""

    def __init__(self, rig, redis_port, **settings):
        self._rig = rig
        self._replacements = {"6379": redis_port, "14540": rig.mavlink_port, "8080": find_free_port()}
        self._replacements |= dict.fromkeys(VOLUME_PATHS, rig.directory)
        defaults = re.findall(r"^(\w+)=(.*)", (REPOSITORY_ROOT / "docker/defaults.env").read_text(), re.MULTILINE)
        self._file_variables = dict(defaults) | {"REDIS_PORT": "6379"} | settings

    def start(self, service):
        return self._rig.start_process(self._build_command(service["command"]), self._build_environment(service))

    def is_healthy(self, service):
        form, *arguments = service["healthcheck"]["test"]
        assert form == "CMD"
        command = self._build_command(arguments)
        return subprocess.run(command, env=self._build_environment(service), capture_output=True).returncode == 0

    def _localize(self, text):
        text = re.sub(r"0\.0\.0\.0|(?<=//)redis(?=:)|^redis$|(?<=:)bridge(?=:)", "127.0.0.1", text)
        pattern = r"\b(6379|14540|8080)\b|^/data$|^/var/lib/mavevents"
        return re.sub(pattern, lambda match: str(self._replacements[match[0]]), text)

    def _build_command(self, arguments):
        program = find_server_binary() if arguments[0] == "redis-server" else arguments[0]
        return [program, *map(self._localize, arguments[1:])]

    def _build_environment(self, service):
        # The `environment` of a service with an env file only passes on the shell's variables.
        variables = self._file_variables if "env_file" in service else service.get("environment", {})
        environment = {name: self._localize(value) for name, value in variables.items()}
        return os.environ | environment | {"PATH": f"{BIN_DIRECTORY}:{os.environ['PATH']}"}


def test_stack_works_when_redis_starts_last_and_stops_cleanly(rig):
    services = load_services("docker-compose.yml")
    redis_port = find_free_port()
    stack = ProcessStack(rig, redis_port, MAVEVENTS_DRONES="1=scout", MAVEVENTS_RECORD="/var/lib/mavevents/recordings")
    processes = {name: stack.start(services[name]) for name in (*WORKERS, "web")}
    assert not stack.is_healthy(services["parser"])
    stack.start(services["redis"])
    for name in [*processes, "redis"] if shutil.which("redis-cli") else processes:
        wait_until(partial(stack.is_healthy, services[name]), f"{name} is healthy")
    stack.start(services["sim"])
    client = redis.Redis("127.0.0.1", redis_port, decode_responses=True)
    wait_until(lambda: client.hget("arming:scout", "can_arm") in ("true", "false"))
    assert client.config_get("appendonly") == {"appendonly": "yes"}
    assert client.mget(f"state:{name}:state" for name in WORKERS) == ["started"] * 4

    address, token = re.search(r"(http://\S+/)\?token=(\S+)", rig.output_path.read_text()).groups()
    request = urllib.request.Request(f"{address}api/fleet", headers={"Authorization": f"Bearer {token}"})
    with urllib.request.urlopen(request) as response:
        assert [drone["drone_id"] for drone in json.load(response)["drones"]] == ["scout"]

    for process in processes.values():
        process.terminate()
    assert {name: process.wait(30) for name, process in processes.items()} == dict.fromkeys(processes, 0)
    assert not stack.is_healthy(services["parser"])
    assert list(rig.directory.glob("recordings/*.tlog"))
    assert "Traceback" not in rig.output_path.read_text()


def test_notify_profile_delivers_to_url_of_settings_file(rig):
    service = load_services("docker-compose.yml")["notify"]
    assert service["profiles"] == ["notify"]
    webhook = rig.enter_context(WebhookServer())
    process = ProcessStack(rig, rig.server.port, MAVEVENTS_NOTIFY_URLS=webhook.url).start(service)
    wait_until(lambda: rig.redis.keys("mavevents:cursor:notify-*"))
    append_entries(rig.redis, make_change(0, "emergency"))
    assert wait_until(webhook.get_titles) == ["scout: emergency"]
    process.terminate()
    assert process.wait(30) == 0


@pytest.mark.integration
def test_image_installs_the_dependencies_and_the_notify_extra():
    instructions = (REPOSITORY_ROOT / "Dockerfile").read_text().replace("\\\n", "")
    program = re.search(r"python -c '(.*?)'", instructions)[1]
    project_text = (REPOSITORY_ROOT / "pyproject.toml").read_text()
    requirements = subprocess.check_output([sys.executable, "-c", program], input=project_text, text=True).splitlines()
    project = tomllib.loads(project_text)["project"]
    assert requirements == project["dependencies"] + project["optional-dependencies"]["notify"]


def test_only_mavlink_is_published_beyond_loopback():
    ports = [port for service in load_services("docker-compose.yml").values() for port in service.get("ports", ())]
    assert [port for port in ports if not port.startswith("127.0.0.1:")] == ["14540:14540/udp"]


def test_every_service_restarts_and_limits_its_log():
    services = load_services("docker-compose.yml").values()
    assert {service["restart"] for service in services} == {"unless-stopped"}
    assert all("max-size" in service["logging"]["options"] for service in services)


def test_default_profile_has_redis_workers_and_board():
    services = load_services("docker-compose.yml")
    assert [name for name, service in services.items() if "profiles" not in service] == ["redis", *WORKERS, "web"]


def test_bridge_keeps_its_data_directory_in_a_volume():
    assert "MAVEVENTS_DATA_DIR=/var/lib/mavevents\n" in (REPOSITORY_ROOT / "docker/defaults.env").read_text()
    assert load_services("docker-compose.yml")["bridge"]["volumes"] == ["bridge:/var/lib/mavevents"]


def test_image_does_not_run_as_root():
    assert re.findall(r"^USER (.*)", (REPOSITORY_ROOT / "Dockerfile").read_text(), re.MULTILINE) == ["mavevents"]


def test_add_on_waits_for_redis_of_existing_stack(rig):
    (service,) = load_services("examples/docker-compose.add.yml").values()
    assert service["environment"]["MAVEVENTS_REDIS_WAIT"] == "inf"
    redis_port = find_free_port()
    ProcessStack(rig, redis_port).start(service)
    wait_until(lambda: f"127.0.0.1:{redis_port}" in rig.output_path.read_text(), "a failed connection is logged")
    rig.use_server(rig.start_server(port=redis_port))
    heartbeats = rig.record_messages("mission_manager:drone_heartbeat")
    rig.start_ready_vehicle()
    _, payload = wait_until(lambda: heartbeats)[0]
    assert payload["drone_id"] == "scout"
