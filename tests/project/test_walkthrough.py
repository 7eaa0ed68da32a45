"""Runs docs/walkthrough.md as its reader does, but on private ports."""

import os
import re
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from support.manual import find_code_blocks, read_page
from support.rig import REPOSITORY_ROOT, find_free_port, kill_process_group, wait_until

PAGE = read_page("docs/walkthrough.md")
# The installation before step 1 needs a package index, and the last step needs a vehicle.
STEPS = PAGE[PAGE.index("## 1.") : PAGE.index("**This step needs a vehicle")]


@pytest.mark.skipif(not shutil.which("redis-cli"), reason="there is no redis-cli")
def test_every_step_gives_the_documented_result(rig):
    commands = iter(find_code_blocks(STEPS, "sh"))
    web_port = find_free_port()
    for name, code in zip(re.findall(r"Save this as `(.*?)`", STEPS), find_code_blocks(STEPS, "py"), strict=True):
        (rig.directory / name).write_text(code)
    (rig.directory / "examples").symlink_to(REPOSITORY_ROOT / "examples")
    extra_arguments = {
        "mavevents sim": f"--link udpout:127.0.0.1:{rig.mavlink_port}",
        "--story rc_loss": "--speed 2",  # only this one: a fast ArduPilot arms before its refusal has expired
        "mavevents tail": "--since 600",
        "mavevents web": f"--port {web_port}",
        "redis-cli": f"-p {rig.server.port}",
    }
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def start_next():
        script = next(commands)
        for command, arguments in extra_arguments.items():
            script = script.replace(command, f"{command} {arguments}")
        options = {"cwd": rig.directory, "stdout": subprocess.PIPE, "encoding": "utf-8"}
        process = rig.spawn_cli("-ec", script, command=["sh"], env={"PATH": path, "MAVEVENTS_DRONES": ""}, **options)
        rig.callback(kill_process_group, process)
        return process

    def run_next():
        process = start_next()
        output = process.stdout.read()
        assert process.wait() == 0, output
        return output

    start_next()  # up
    wait_until(lambda: rig.redis.exists("heartbeat:bridge", "heartbeat:parser", "heartbeat:health") == 3)
    first_drone = start_next()
    tail = start_next()
    for expected_line in find_code_blocks(STEPS, "text")[0].splitlines():
        assert any(expected_line.partition("scout")[2] in line for line in tail.stdout)
    assert f"http://127.0.0.1:{web_port}" in start_next().stdout.readline()  # web
    with urllib.request.urlopen(f"http://127.0.0.1:{web_port}/api/fleet") as response:
        assert b'"scout"' in response.read()
    assert "scout" in run_next()  # status
    assert re.search(r'(?s)can_arm.*"position".*"kind"', run_next())  # redis-cli

    lookout = start_next()
    assert "1 passed" in run_next()  # pytest
    assert lookout.stdout.readline() == "watching\n"
    assert lookout.stdout.readline().startswith("scout failsafe rc_loss at lat=47.")

    starts = rig.record_messages("start_mission")
    orders = rig.record_messages("system_mode")
    service = start_next()
    kill_process_group(first_drone)
    start_next()  # two drones
    alarm_line, outcome_line = service.stdout.read().splitlines()
    assert re.fullmatch(r"sprayer is in trouble: .* at lat=47\..*", alarm_line)
    assert outcome_line == find_code_blocks(STEPS, "text")[1].strip()
    wait_until(lambda: (len(starts), orders) == (1, [("system_mode", "RECOVERY")]))
    assert next(commands, None) is None
