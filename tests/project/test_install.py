"""The built wheel, and the demo that a new user runs first."""

import os
import re
import signal
import subprocess
import sys
import urllib.request
import zipfile

from mavevents.bus.storage.routes import WORKERS
from support.rig import REPOSITORY_ROOT, is_process_alive, wait_until

DEMO_LINES = (r"scout .*\[ready\]", r"scout .*\[failsafe: battery, ", r"sprayer .*\[failsafe: rc_loss, return\]")


def list_descendants(pid):
    rows = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid="], text=True).splitlines()
    children = [int(child) for child, parent in map(str.split, rows) if int(parent) == pid]
    return children + [descendant for child in children for descendant in list_descendants(child)]


def build_and_extract_wheel(directory):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", directory, REPOSITORY_ROOT]
    subprocess.run(command, check=True, capture_output=True)
    (wheel,) = directory.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(directory / "site")
    return directory / "site"


def test_wheel_runs_demo_without_redis_on_path_and_cleans_up(rig):
    site = build_and_extract_wheel(rig.directory)
    assert sorted(path.name for path in site.glob("*") if not path.suffix) == ["mavevents", "mavevents_workers"]
    temporary_directory = rig.directory / "tmp"
    temporary_directory.mkdir()
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": str(site), "TMPDIR": str(temporary_directory)}
    command = [sys.executable, "-m", "mavevents_workers", "demo", "--duration", "150"]
    demo = rig.start_process(command, environment, cwd=site)

    for pattern in DEMO_LINES:
        wait_until(lambda pattern=pattern: re.search(pattern, rig.output_path.read_text()), pattern, timeout=90)
    board_url = re.search(r"http://\S+", rig.output_path.read_text())[0]
    with urllib.request.urlopen(f"{board_url}board.js") as response:
        assert response.read() == (REPOSITORY_ROOT / "workers/mavevents_workers/web/static/board.js").read_bytes()
    descendants = list_descendants(demo.pid)
    assert len(descendants) == len(WORKERS) + 2  # Redis and the launcher

    os.killpg(demo.pid, signal.SIGINT)  # as Ctrl-C does
    assert demo.wait(30) == 0
    assert list(filter(is_process_alive, descendants)) == []
    assert list(temporary_directory.iterdir()) == []
    assert "Traceback" not in rig.output_path.read_text()


def test_demo_exits_after_its_duration_and_ignores_configured_redis(rig):
    result = rig.run_cli("demo", "--duration", 1)
    assert (result.returncode, result.stderr) == (0, "")
    assert "HGETALL arming:scout" in result.stdout
    assert rig.redis.keys() == []
