"""`wait_until_armable`, `wait_until_ready` and the command `wait`."""

import concurrent.futures
import re
import threading

import pytest

from mavevents import Client, NotArmable
from mavevents.client.arming_waiter import ARMED_REASON, ARMED_UNKNOWN_REASON
from support.rig import run_cli, wait_until
from support.stored import FakeWorkerProcess, call_periodically


@pytest.fixture
def health_fields(rig):
    """Overrides for the fields of `health:scout`, which a fake worker keeps current."""
    fields = {}
    worker = FakeWorkerProcess(rig.redis)
    with call_periodically(lambda: worker.store_keys(**fields)):
        yield fields


def get_not_armable_error(wait_method, *arguments, **options):
    with pytest.raises(NotArmable) as raised:
        wait_method(*arguments, timeout=0, **options)
    return raised.value


@pytest.mark.parametrize(("armed", "expected_reason"), [(True, ARMED_REASON), (None, ARMED_UNKNOWN_REASON)])
def test_disarmed_option_rejects_drone_that_may_be_armed(rig, client, health_fields, armed, expected_reason):
    health_fields["armed"] = armed
    wait_until(lambda: client.wait_until_armable("scout", timeout=30).armed is armed)
    assert get_not_armable_error(client.wait_until_armable, "scout", disarmed=True).reasons == [expected_reason]
    result = rig.run_cli("wait", "scout", "--disarmed", "--timeout", 0)
    assert (result.returncode, result.stderr) == (1, f"scout cannot arm:\n- {expected_reason}\n")


def test_wait_with_disarmed_option_returns_when_drone_disarms(client, health_fields):
    health_fields["armed"] = True
    wait_until(lambda: client.wait_until_armable("scout", timeout=30).armed)
    threading.Timer(0.1, health_fields.update, [{"armed": False}]).start()
    assert client.wait_until_armable("scout", timeout=30, disarmed=True).armed is False


@pytest.mark.usefixtures("health_fields")
@pytest.mark.parametrize(("drone", "mode", "suggestion"), [("scuot", None, "scout"), ("scout", "takeof", "takeoff")])
def test_hint_for_misspelled_name_is_last_reason_and_is_logged_while_waiting(rig, client, drone, mode, suggestion):
    hint = get_not_armable_error(client.wait_until_armable, drone, mode).reasons[-1]
    assert hint.endswith(f"Did you mean {suggestion}?")
    process = rig.spawn_cli("wait", drone, *(["--mode", mode] if mode else []))
    assert wait_until(rig.output_path.read_text) == f"warning: {hint}\n"
    assert process.poll() is None


@pytest.mark.parametrize("mode", ["Hold", "hold", "LOITER", "Take-off"])
def test_mode_label_is_accepted_like_mode_name(client, health_fields, mode):
    health_fields["mode_labels"] = {"loiter": "Hold", "takeoff": "Take-off"}
    assert client.wait_until_armable("scout", mode, timeout=30).can_arm


def test_wait_command_accepts_mode_label(rig, health_fields):
    health_fields["mode_labels"] = {"loiter": "Hold"}
    assert rig.run_cli("wait", "scout", "--mode", "Hold", "--timeout", 30).returncode == 0


@pytest.mark.integration
def test_error_lists_only_drones_that_are_not_ready(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    mavevents_fleet.add("sprayer", "ardupilot")
    with Client() as client:
        client.wait_until_ready("scout", "sprayer", timeout=0)
        scout.take_off()
        error = get_not_armable_error(client.wait_until_ready, "sprayer", "scout")
    assert error.drones == {"scout": [ARMED_REASON]}
    assert error.drone_id == "scout"


@pytest.mark.integration
def test_wait_command_prints_reasons_of_each_drone(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    assert run_cli("wait", "scout", "sprayer", "--timeout", 30).returncode == 0
    scout.take_off()
    sprayer.fail("gps")
    result = run_cli("wait", "scout", "sprayer", "--timeout", 0)
    assert result.returncode == 1
    assert re.fullmatch(rf"scout cannot arm:\n- {ARMED_REASON}\nsprayer cannot arm:\n- .*GPS.*\n", result.stderr)


@pytest.mark.integration
def test_drones_must_be_ready_at_same_time(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    scout.take_off()
    with concurrent.futures.ThreadPoolExecutor() as executor, Client() as client:
        future = executor.submit(client.wait_until_ready, "scout", "sprayer")
        assert not concurrent.futures.wait([future], 0.3).done, "only sprayer is ready"
        sprayer.fail("gps")
        scout.land()
        scout.disarm()
        assert not concurrent.futures.wait([future], 0.3).done, "each has been ready, but never both"
        sprayer.recover("gps")
        future.result(30)
