"""The kit's missions and refused commands. Each assertion reads Redis directly after a call has returned."""

import pytest

from mavevents import Change
from mavevents_workers.simulator.refusals import REFUSAL_DETAILS
from mavevents_workers.simulator.vehicles import AUTOPILOTS

pytestmark = [pytest.mark.integration, pytest.mark.parametrize("autopilot", AUTOPILOTS)]

OUTCOME_KINDS = ["mission_finished", "mission_interrupted"]


def list_changes(client, kinds):
    return [(change.kind, change.detail) for change in client.history(of=Change, kind=kinds)]


def test_each_refused_command_is_emitted_once_with_its_detail(scout, client):
    scout.take_off()
    expected = []
    for detail in (*REFUSAL_DETAILS, REFUSAL_DETAILS[-1]):
        scout.refuse_command(detail)
        expected.append(("command_refused", detail))
        assert list_changes(client, "command_refused") == expected
        assert client.latest(of=Change, kind="command_refused").reasons


def test_refused_command_on_the_ground_leaves_the_drone_ready(scout, client):
    for detail in ("takeoff", "mission_start", "mode"):
        scout.refuse_command(detail)
        assert client.latest(of=Change, kind="command_refused").detail == detail
        assert client.arming("scout").ready


def test_started_mission_runs_until_it_is_finished(scout, client):
    scout.load_mission(5)
    scout.start_mission()
    assert client.flight("scout").mission_state == "running"
    scout.finish_mission()
    assert client.flight("scout").mission_state == "finished"
    assert len(list_changes(client, "waypoint")) == 5
    assert list_changes(client, OUTCOME_KINDS) == [("mission_finished", None)]


def test_interrupted_mission_can_be_resumed_and_finished(scout, client):
    scout.start_mission()
    scout.interrupt_mission()
    assert client.flight("scout").mission_state == "interrupted"
    assert list_changes(client, OUTCOME_KINDS) == [("mission_interrupted", "pilot")]
    scout.finish_mission()
    assert list_changes(client, OUTCOME_KINDS) == [("mission_interrupted", "pilot"), ("mission_finished", None)]


@pytest.mark.parametrize(
    ("method", "arguments", "expected_detail"),
    [("set_mode", ["rtl"], "pilot"), ("failsafe", ["battery"], "failsafe"), ("crash", [], "emergency")],
)
def test_other_calls_interrupt_a_mission_with_their_detail(scout, client, method, arguments, expected_detail):
    scout.start_mission()
    getattr(scout, method)(*arguments)
    assert list_changes(client, OUTCOME_KINDS) == [("mission_interrupted", expected_detail)]
