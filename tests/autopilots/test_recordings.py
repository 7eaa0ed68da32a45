"""The recorded flights of real firmware: their change sequences, also from degraded links, and their invariants."""

import re

import pytest

from mavevents.logs.rendering import InterpretedEvent
from mavevents.models.flight import Change
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.machine import DroneMachine
from mavevents.state.rules import Rule
from mavevents.state.storage import deserialize_state, serialize_state
from support.firmware.scenario import find_mismatches, format_sequence
from support.missions import MissionRunChecker
from support.recordings import DEGRADATIONS, decode_recording, render_recording
from support.scenarios import SCENARIOS
from support.scenarios.degraded import DEGRADED_SEQUENCES

pytestmark = pytest.mark.integration

INFERRED_KINDS = (
    *("takeoff", "landed", "failsafe", "failsafe_ended", "emergency", "emergency_ended", "disarmed"),
    *("mission_finished", "mission_interrupted"),
)
KEY_FIELDS = ("armed", "flight_id", "mode", "failsafe", "cause", "detail", "action", "emergency")
NO_FAILSAFE = {"failsafe": False, "cause": None, "detail": None, "action": None}
# Inputs in which the usual evidence for a take-off, a landing or a fall is missing.
SPARSE_INPUTS = [
    ("copter_lands", "no_air_state"),
    ("copter_lands_on_roof", "no_positions_after_disarm"),
    ("copter_is_disarmed_in_air", "no_positions_after_disarm"),
]


def list_inputs(name):
    """Return the file name and the degradation of each input of a scenario."""
    sparse_degradations = [degradation for sparse_name, degradation in SPARSE_INPUTS if sparse_name == name]
    tlog_inputs = [(f"{name}.tlog", degradation) for degradation in (None, *DEGRADATIONS, *sparse_degradations)]
    return [*tlog_inputs, (name + SCENARIOS[name].onboard_suffix, None)]


def run_machine(items, *, reloads=False):
    """Yield the machine and its changes after each input. With `reloads`, its state is stored after each change."""
    machine = DroneMachine("scout")
    for item in items:
        match item:
            case InterpretedEvent():
                outputs = machine.on_event(item.event, item.update)
            case VehicleStatus():
                outputs = machine.on_status(item)
            case MetadataState():
                outputs = machine.on_metadata(item)
            case _:
                continue
        if reloads and outputs:
            machine = DroneMachine("scout", deserialize_state(serialize_state(machine.state)))
        yield machine, [output for output in outputs if isinstance(output, Change)]


def get_key_update(change):
    """Return the fields of `flight:` that `change` implies."""
    failsafe = {"failsafe": True, "cause": change.cause, "detail": change.detail, "action": change.action}
    return {
        "armed": {"armed": True, "flight_id": change.flight_id},
        "disarmed": {"armed": False, "flight_id": None},
        "rebooted": {"mode": None},
        "mode": {"mode": change.mode},
        "failsafe": failsafe,
        "failsafe_ended": NO_FAILSAFE,
        "emergency": {"emergency": change.detail},
        "emergency_ended": {"emergency": None},
    }.get(change.kind, {})


@pytest.mark.parametrize("name", SCENARIOS)
def test_tlog_gives_the_expected_sequence(name):
    scenario = SCENARIOS[name]
    assert list(find_mismatches(decode_recording(f"{name}.tlog", None), scenario.expected, scenario.problem)) == []


@pytest.mark.parametrize("name", SCENARIOS)
def test_onboard_log_gives_the_expected_sequence(name):
    scenario = SCENARIOS[name]
    changes = decode_recording(name + scenario.onboard_suffix, None)
    assert list(find_mismatches(changes, scenario.expected_onboard, scenario.problem)) == []


@pytest.mark.parametrize("degradation", DEGRADATIONS)
@pytest.mark.parametrize("name", SCENARIOS)
def test_degraded_tlog_gives_the_expected_sequence_or_the_listed_less_specific_one(name, degradation):
    expected = DEGRADED_SEQUENCES[degradation].get(name, SCENARIOS[name].expected)
    sequence = format_sequence(decode_recording(f"{name}.tlog", degradation))
    assert re.fullmatch(expected, sequence), sequence


@pytest.mark.parametrize(("name", "degradation"), SPARSE_INPUTS)
def test_sparse_tlog_gives_the_expected_sequence(name, degradation):
    assert list(find_mismatches(decode_recording(f"{name}.tlog", degradation), SCENARIOS[name].expected)) == []


@pytest.mark.parametrize("name", SCENARIOS)
def test_flight_changes_occur_only_while_armed(name):
    for file_name, degradation in list_inputs(name):
        for change in decode_recording(file_name, degradation):
            if change["kind"] in ("takeoff", "landed", "failsafe", "failsafe_ended", "disarmed"):
                assert change["flight_id"], (file_name, degradation, change)


@pytest.mark.parametrize("name", SCENARIOS)
def test_failsafe_and_emergency_end_only_after_they_begin(name):
    for file_name, degradation in list_inputs(name):
        start_times = {}
        for change in decode_recording(file_name, degradation):
            kind = change["kind"]
            if kind in ("failsafe", "emergency"):
                start_times[kind] = change["timestamp"]
            elif kind in ("failsafe_ended", "emergency_ended"):
                assert start_times.pop(kind.removesuffix("_ended")) <= change["timestamp"], (file_name, degradation)


@pytest.mark.parametrize("name", SCENARIOS)
def test_problem_in_flight_is_not_cleared_at_the_time_at_which_it_is_raised(name):
    for file_name, degradation in list_inputs(name):
        raised = set()
        for change in decode_recording(file_name, degradation):
            if change["kind"] == "problem_raised":
                raised.add((change["problem"]["message"], change["timestamp"]))
            elif change["kind"] == "problem_cleared" and change["flight_id"]:
                assert (change["problem"]["message"], change["timestamp"]) not in raised, (file_name, degradation)


@pytest.mark.parametrize("name", SCENARIOS)
def test_key_equals_the_fold_of_the_changes_while_none_is_pending(name):
    for file_name, degradation in list_inputs(name):
        folded = dict.fromkeys(KEY_FIELDS) | {"armed": False} | NO_FAILSAFE
        for machine, changes in run_machine(render_recording(file_name, degradation)):
            for change in changes:
                folded |= get_key_update(change)
            if not machine.state.boot.pending.entries:
                key = machine.flight.model_dump(include=set(KEY_FIELDS))
                key |= {"armed": bool(key["armed"]), "failsafe": bool(key["failsafe"])}  # no change means "unknown"
                assert key == folded, (file_name, degradation)


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_mission_run_has_exactly_one_outcome(name):
    for file_name, degradation in list_inputs(name):
        checker = MissionRunChecker()
        for machine, changes in run_machine(render_recording(file_name, degradation)):
            checker.check_step(machine.flight, changes)


@pytest.mark.parametrize("name", SCENARIOS)
def test_stored_and_reloaded_machine_emits_the_same_changes(name):
    items = render_recording(f"{name}.tlog", None)
    expected = [changes for _, changes in run_machine(items)]
    assert [changes for _, changes in run_machine(items, reloads=True)] == expected


def test_every_inferred_change_is_explained_and_every_rule_decides_a_recording():
    used_rules = set()
    for name in SCENARIOS:
        for file_name, degradation in list_inputs(name):
            for change in decode_recording(file_name, degradation):
                if change["kind"] in INFERRED_KINDS:
                    assert change["evidence"], (file_name, change)
                    used_rules.add(change["rule"])
    assert used_rules == set(Rule)
