"""An upgrade in mid-flight. Each data file holds what the release of that name stored and showed, and never changes."""

import json
import math
from pathlib import Path

import pytest

from mavevents.models.flight import Change
from mavevents.models.status import ACTIVE, ON_GROUND, STANDBY
from mavevents.state.machine import DroneMachine
from mavevents.state.storage import (
    StateFormatError,
    deserialize_knowledge,
    deserialize_state,
    read_status_times,
    serialize_state,
)

DATA_DIRECTORY = Path(__file__).parent
CASES = {
    f"{release} {case['case']}": case
    for release in ("add6570", "a9df637")
    for case in map(json.loads, (DATA_DIRECTORY / f"{release}.jsonl").read_text().splitlines())
}
PENDING_DISARM = "a9df637 ardupilot with a pending disarm"


def load_machine(name):
    """Return a machine with the migrated state, after that has been stored in the current format."""
    migrated_state = deserialize_state(CASES[name]["state"])
    return DroneMachine("scout", deserialize_state(serialize_state(migrated_state)))


def send_status(machine, **fields):
    """Send the latest status again a second later, with `fields`. Return the changes of the next five seconds."""
    status = machine.status
    elapsed_s = machine.now - machine.status_time + 1
    times = {"steady": status.steady + elapsed_s, "timestamp": status.timestamp + elapsed_s}
    outputs = machine.on_status(status.model_copy(update=times | fields))
    outputs += machine.on_timer(machine.now + 5)
    return [output for output in outputs if isinstance(output, Change)]


@pytest.mark.parametrize("name", CASES)
def test_migrated_state_has_the_same_flight_key(name):
    expected = CASES[name]["flight"]
    flight = json.loads(load_machine(name).flight.to_json())
    assert {field: flight[field] for field in expected} == expected


@pytest.mark.parametrize("name", [name for name in CASES if name != PENDING_DISARM])
def test_migrated_state_has_the_same_verdict(name):
    health = load_machine(name).health
    assert (health.can_arm, list(health.reasons)) == (CASES[name]["can_arm"], CASES[name]["reasons"])


@pytest.mark.parametrize("name", [name for name in CASES if name != PENDING_DISARM])
def test_migrated_state_repeats_no_change(name):
    assert send_status(load_machine(name), clock="new bridge") == []


@pytest.mark.parametrize("name", [name for name in CASES if "failsafe" in name])
def test_migrated_failsafe_and_its_flight_end(name):
    machine = load_machine(name)
    flight = CASES[name]["flight"]
    changes = send_status(machine, system_status=ACTIVE)
    changes += send_status(machine, landed_state=ON_GROUND)
    changes += send_status(machine, armed=False, system_status=STANDBY)
    summaries = [(change.kind, change.cause) for change in changes if change.flight_id == flight["flight_id"]]
    assert summaries == [("failsafe_ended", flight["cause"]), ("landed", None), ("disarmed", None)]


def test_migrated_crash_withholds_the_verdict():
    machine = load_machine("a9df637 ardupilot crashed and offline")
    send_status(machine, online=True, heard_at=None)
    assert machine.can_arm is None
    assert "crashed" in machine.health.reasons[0]


def test_migrated_pending_disarm_is_decided_by_the_next_position():
    changes = send_status(load_machine(PENDING_DISARM), height=25, sink_rate=9)
    assert [(change.kind, change.detail) for change in changes] == [
        ("emergency", "disarmed_in_air"),
        ("disarmed", "disarmed_in_air"),
    ]


@pytest.mark.parametrize("name", ["add6570 ardupilot flying", "a9df637 ardupilot in a failsafe"])
def test_renamed_field_of_a_released_state_is_an_error(name):
    state = json.loads(CASES[name]["state"])
    state["boot"]["flight"]["is_armed"] = state["boot"]["flight"].pop("armed")
    with pytest.raises(StateFormatError, match="lacks the field 'armed'"):
        deserialize_state(json.dumps(state))


@pytest.mark.parametrize("name", CASES)
def test_status_times_are_read_without_a_migration(name):
    machine = load_machine(name)
    assert read_status_times(CASES[name]["state"]) == (machine.status_time, machine.status.timestamp)


def test_knowledge_keeps_its_boot_and_its_report():
    data = (DATA_DIRECTORY / "cdb4ab3.json").read_text()
    component = json.loads(data)["1"]
    machine = DroneMachine("scout", deserialize_knowledge("scout", data))
    expected_messages = [problem["message"] for problem in component["report"]["problems"]]
    assert machine.boot_id == component["boot_id"]
    assert list(machine.health.modes) == list(component["report"]["modes"])
    assert [problem.message for problem in machine.health.problems] == expected_messages


def test_knowledge_without_a_component_gives_the_initial_state():
    assert deserialize_knowledge("scout", "{}") == DroneMachine("scout").state


def load_machine_in_mission(*, landing_at=-math.inf, **mission_fields):
    """Return a machine with the state of a9df637 for a Copter that is flying to the last of three items."""
    state = json.loads(CASES["a9df637 ardupilot in a failsafe"]["state"])
    flight = state["boot"]["flight"]
    flight["activity"] = "mission"
    flight["failsafes"] |= {"shown": None, "told": None, "critical_since": None}
    flight["failsafes"]["conditions"] = {"standing": {}, "streamed": {}}
    flight["failsafes"]["mode"] |= {"name": "AUTO", "action": "other", "is_imposed": False, "landing_at": landing_at}
    flight["mission"] |= {"item": 3, "items": 3, "flown_until": math.inf, "on_last_item_until": math.inf}
    flight["mission"] |= mission_fields
    state["status"] |= {"custom_mode": 3, "intended_mode": 3, "system_status": ACTIVE, "item": 3, "items": 3}
    state["status"]["sensors"] = None
    return DroneMachine("scout", deserialize_state(json.dumps(state)))


@pytest.mark.parametrize(
    ("fields", "expected_outcomes"),
    [({}, ["mission_finished"]), ({"finished_at": 1.0}, []), ({"landing_at": 1e9}, [])],
    ids=["running", "finished", "landing sequence"],
)
def test_migrated_mission_has_no_false_outcome(fields, expected_outcomes):
    machine = load_machine_in_mission(**fields)
    changes = send_status(machine, clock="new bridge")
    changes += send_status(machine, mission_complete=True)
    changes += send_status(machine, custom_mode=5, intended_mode=5)
    assert [change.kind for change in changes if change.kind.startswith("mission_")] == expected_outcomes
