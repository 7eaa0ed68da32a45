"""The commands of docs/notifications.md. A loopback mock replaces ntfy, and a file replaces the loudspeaker."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.manual import find_code_blocks, read_page
from support.rig import REPOSITORY_ROOT, run_cli, wait_until
from support.stored import append_entries, make_change
from support.webhook import WebhookServer

NTFY_ADDRESS = "192.168.4.2:8090"
needs_espeak = pytest.mark.skipif(not shutil.which("espeak-ng"), reason="espeak-ng is not installed")


def get_recipe(keyword):
    (block,) = [block for block in find_code_blocks(read_page("docs/notifications.md"), "sh") if keyword in block]
    return block


def start_recipe(rig, script):
    environment = os.environ | rig.environment | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    rig.start_process(["sh", "-ec", script], environment, cwd=REPOSITORY_ROOT)
    wait_until(lambda: rig.redis.keys("mavevents:cursor:*"))


def convert_to_phonemes(text):
    return subprocess.check_output(["espeak-ng", "-qx", text], text=True)


def test_ntfy_recipe_publishes_test_and_alarm_at_top_priority(rig):
    ntfy = rig.enter_context(WebhookServer())
    start_recipe(rig, get_recipe(NTFY_ADDRESS).replace(NTFY_ADDRESS, f"127.0.0.1:{ntfy.server_port}"))
    append_entries(rig.redis, make_change(0, "emergency", message="The vehicle has crashed"))
    wait_until(lambda: len(ntfy.payloads) == 2)
    assert ntfy.get_titles() == ["mavevents: test", "scout: emergency"]
    assert ntfy.get_first_lines()[1] == "The vehicle has crashed"
    assert ntfy.payloads[1]["topic"] == "alarms"
    assert ntfy.last_headers["X-Priority"] == "max"
    assert "X-Icon" not in ntfy.last_headers  # the field network has no route to the icon's host


@needs_espeak
def test_speech_recipe_speaks_drone_and_message(rig):
    start_recipe(rig, get_recipe("speak.py").replace("speak.py", "speak.py -qx"))  # prints phonemes, and is silent
    append_entries(rig.redis, make_change(0, "failsafe", message="Failsafe: low battery, returning"))
    wait_until(lambda: "delivered 'scout: failsafe'" in rig.output_path.read_text())
    assert convert_to_phonemes("scout: Failsafe: low battery, returning") in rig.output_path.read_text()


@needs_espeak
@pytest.mark.integration
def test_speech_produces_audio(tmp_path):
    audio_path = tmp_path / "speech.wav"
    result = run_cli(
        "notify", "--test", "--exec", f"{sys.executable} examples/speak.py -w {audio_path}", cwd=REPOSITORY_ROOT
    )
    assert result.returncode == 0
    assert audio_path.stat().st_size > 44_100  # one second


@needs_espeak
@pytest.mark.integration
def test_speech_does_not_interpret_vehicle_text():
    line = json.dumps({"drone_id": None, "message": "--version [[crash \x01"})
    command = [sys.executable, REPOSITORY_ROOT / "examples/speak.py", "-qx"]
    assert subprocess.check_output(command, input=line, text=True) == convert_to_phonemes("version crash")
