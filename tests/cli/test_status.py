"""The `status` and `flights` commands, with running workers."""

import json

import pytest

from mavevents_workers.simulator.px4_checks import NO_GPS
from mavevents_workers.simulator.vehicles import ArduPilot
from support.rig import Rig, wait_until

pytestmark = pytest.mark.integration

LONG_NAME = "warehouse-north-inspection-hexacopter-with-thermal-camera-no-017"


@pytest.fixture(scope="module")
def fleet_rig(tmp_path_factory):
    """A fleet in which scout has no GPS fix, and the drone `LONG_NAME` is in a failsafe. Tests only read it."""
    with Rig(tmp_path_factory.mktemp("fleet")) as rig:
        rig.use_durable_server()
        rig.start_workers(drones=["1=scout", f"2={LONG_NAME}"])
        rig.start_ready_vehicle().send_report([NO_GPS])
        vehicle = rig.start_vehicle(2)
        rig.wait_for_can_arm("true", LONG_NAME)
        with vehicle.control_model() as model:
            model.try_arm()
            model.take_off()
            model.trigger_failsafe("battery", "return")
        wait_until(lambda: any(change["kind"] == "failsafe" for change in rig.read_stream("events:changes")))
        # A problem is ranked only after it has blocked arming for 0.5 s.
        wait_until(lambda: json.loads(rig.run_cli("flights", "--json").stdout)["blockers"])
        yield rig


@pytest.fixture
def get_output(invoke, monkeypatch):
    """Return a function that runs a command in 80 columns, and checks that the output fits."""
    monkeypatch.setenv("COLUMNS", "80")

    def run_command(rig, *arguments):
        result = invoke(*arguments, "--redis", rig.url)
        assert (result.exit_code, result.stderr) == (0, "")
        assert max(map(len, result.stdout.splitlines())) <= 80
        return result.stdout

    return run_command


def test_status_escapes_control_characters_in_vehicle_text(rig, get_output):
    rig.use_durable_server()
    rig.start_workers()
    vehicle = rig.start_vehicle(kind=ArduPilot)
    vehicle.model.failures = {"gps": "x\ny\x1b[2J", "battery": "Empty"}
    wait_until(lambda: len(rig.get_arming()["reasons"] or ()) == 2)
    heading, first_line, second_line, *_ = get_output(rig, "status").splitlines()
    reason_column = heading.index("why")
    assert [name for name in heading.split() if name not in ("volts", "gps")] == [
        "drone",
        "state",
        "mode",
        "batt",
        "link",
        "why",
    ]
    assert first_line.startswith("scout  not ready  Loiter")
    assert first_line[reason_column:] == "x\\ny\\x1b[2J"
    assert second_line == " " * reason_column + "Empty"
    assert "\x1b" not in get_output(rig, "status", "scout")


def test_status_lists_an_alarm_first(fleet_rig, get_output):
    _, name_line, state_line, *other_lines = get_output(fleet_rig, "status").splitlines()
    assert name_line == LONG_NAME
    assert state_line.split()[0] == "FAILSAFE"
    assert state_line.endswith("  Low battery, returning")
    assert any(line.startswith("scout  not ready") for line in other_lines)


def test_timing_lists_the_inputs_of_each_worker(fleet_rig, get_output):
    assert "parser < events:raw" in get_output(fleet_rig, "status", "--timing")


def test_drone_details_include_description_and_parameters_of_a_problem(fleet_rig, get_output):
    output = get_output(fleet_rig, "status", "scout")
    assert "Move the vehicle under open sky" in output
    assert "Parameters: EKF2_GPS_CHECK" in output


def test_status_json_has_the_state_of_each_worker(fleet_rig, invoke):
    fleet = json.loads(invoke("status", "--json", "--redis", fleet_rig.url).stdout)
    assert [worker["state"] for worker in fleet["workers"]] == ["started"] * 4


def test_misspelled_drone_name_gets_a_suggestion(fleet_rig):
    assert "Did you mean scout?" in fleet_rig.run_cli("status", "scuot").stderr


def test_flights_lists_the_open_flight_and_the_blocking_problem(fleet_rig, get_output):
    output = get_output(fleet_rig, "flights")
    for expected_text in (LONG_NAME, "In progress", "Failsafe: low battery", "No GPS fix"):
        assert expected_text in output


def test_flights_json_has_the_flights_and_the_blockers(fleet_rig, invoke):
    history = json.loads(invoke("flights", "--json", "--redis", fleet_rig.url).stdout)
    (flight,) = history["flights"]
    assert flight["drone_id"] == LONG_NAME
    assert flight["failsafes"][0]["cause"] == "battery"
    assert list(history["blockers"][0]["drones"]) == ["scout"]


def test_flights_of_a_drone_that_has_not_flown_is_empty(fleet_rig, get_output):
    assert "No flight yet" in get_output(fleet_rig, "flights", "scout")


def test_status_warns_once_about_a_redis_that_can_lose_data(rig, invoke):
    rig.use_server(rig.start_server("--maxmemory-policy", "allkeys-lru"))
    persistence_warning, eviction_warning = invoke("status", "--redis", rig.url).stderr.splitlines()
    assert "has no append-only file" in persistence_warning
    assert "may evict keys" in eviction_warning


@pytest.mark.parametrize("options", [["--json"], ["--check", "parser"]])
def test_status_for_scripts_prints_no_durability_warning(rig, invoke, options):
    rig.start_workers("parser")
    result = invoke("status", "--redis", rig.url, *options)
    assert (result.exit_code, result.stderr) == (0, "")
