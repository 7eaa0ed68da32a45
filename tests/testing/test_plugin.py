"""The fixture `mavevents_fleet`: installation, isolation between tests, and failures of the host process."""

import os
import re
import signal
import subprocess
import sys

import pytest

from mavevents_workers import testing
from mavevents_workers.simulator.vehicles import AUTOPILOTS
from mavevents_workers.testing import Drone, Fleet, FleetError
from mavevents_workers.testing.process import HostProcess
from support.kit import connect_redis
from support.rig import REPOSITORY_ROOT, wait_until

pytestmark = pytest.mark.integration

DOCUMENTATION = (REPOSITORY_ROOT / "docs/testing.md").read_text()


@pytest.fixture
def host():
    host = HostProcess()
    yield host
    host.close()


def run_pytest(directory, test_source, setup_code=""):
    (directory / "test_service.py").write_text(test_source)
    arguments = ["-q", "-W", "error", "-p", "no:hypothesispytest"]
    program = f"import sys, pytest\n{setup_code}\nsys.exit(pytest.main({arguments}))"
    environment = {"PATH": str(directory), "REDIS_PASSWORD": "of the real fleet", "MAVEVENTS_PREFIX": "site7:"}
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=directory, env=environment, capture_output=True, text=True)


def test_documented_examples_pass_without_a_redis_server(tmp_path):
    examples = re.findall(r"```py\n(.*?)```", DOCUMENTATION, re.DOTALL)
    result = run_pytest(tmp_path, "\n".join(examples))
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert "3 passed" in result.stdout


def test_unused_plugin_imports_no_large_library(tmp_path):
    test_source = """
import sys

def test_imports():
    assert not {"redis", "fakeredis", "pydantic", "pymavlink", "lupa", "orjson"} & sys.modules.keys()
"""
    assert "1 passed" in run_pytest(tmp_path, test_source).stdout


def test_missing_fakeredis_is_reported_with_the_install_command(tmp_path):
    result = run_pytest(tmp_path, "def test_fleet(mavevents_fleet): ...", "sys.modules['fakeredis'] = None")
    assert "needs fakeredis. In your clone of mavevents, run: pip install '.[testing]'" in result.stdout


def test_documentation_lists_every_public_name_and_fault():
    methods = [name for public_class in (Fleet, Drone) for name in vars(public_class) if not name.startswith("_")]
    faults = [fault for vehicle_class in AUTOPILOTS.values() for fault in vehicle_class.FAULTS]
    names = [*testing.__all__, *methods, *faults]
    assert [name for name in names if not re.search(rf"`{name}\b", DOCUMENTATION)] == []


@pytest.mark.parametrize("cause", AUTOPILOTS["px4"].FAILSAFES)
def test_documentation_lists_the_actions_of_each_failsafe(cause):
    cells = [", ".join(vehicle_class.FAILSAFES.get(cause, ("", ()))[1]) for vehicle_class in AUTOPILOTS.values()]
    assert f"| `{cause}` | {' | '.join(cells)} |".replace("  ", " ") in DOCUMENTATION


@pytest.mark.parametrize("run_number", [1, 2])
def test_each_test_starts_with_an_empty_redis(mavevents_fleet, run_number):
    with connect_redis(mavevents_fleet) as client:
        assert client.exists("user-key", "events:changes", "link:scout") == 0
        client.set("user-key", run_number)
    mavevents_fleet.add("scout")


def test_missing_effect_raises_an_error_that_names_the_mismatch(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    with connect_redis(mavevents_fleet) as client:
        client.pipeline().delete("flight:scout").lpush("flight:scout", "a foreign value").execute()
    with pytest.raises(FleetError, match=r"scout.fail\('gps'\) did not reach Redis .*: flight:scout is missing"):
        scout.fail("gps")


def test_stopped_worker_raises_an_error_that_names_it(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    with connect_redis(mavevents_fleet) as client:
        client.publish("state:parser:stop", '{"component": "parser"}')
        wait_until(lambda: client.get("state:parser:state") == "stopped")
    with pytest.raises(FleetError, match="the parser has stopped"):
        scout.fail("gps")


def test_killed_host_fails_one_test_and_is_replaced(host):
    host.open_fleet()
    os.kill(host.pid, signal.SIGKILL)
    with pytest.raises(FleetError, match="has exited"):
        Fleet(host, "").add("scout")
    host.close_fleet()
    host.open_fleet()
    assert Fleet(host, "").add("scout").try_arm()


def test_hung_host_raises_an_error_and_is_killed(host):
    host.open_fleet()
    pid = host.pid
    os.kill(pid, signal.SIGSTOP)
    with pytest.raises(FleetError, match="no progress for 10 s"):
        Fleet(host, "").add("scout")
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
