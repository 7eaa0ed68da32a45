"""The assembly of a report's events into modes, components and problems."""

import json

import pytest

from mavevents import load_definitions
from mavevents.autopilots.px4 import PX4_MODES
from mavevents.state.parsing.reports import defines_reports
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id
from support.drone import ALL_MODES, BATTERY, NO_GPS, NO_MISSION, Drone
from support.samples import encode_json


@pytest.fixture
def drone():
    return Drone()


@pytest.fixture
def failing_health(drone):
    drone.send_report([], NO_MISSION, NO_GPS, BATTERY, errors=["gps"])
    return drone.health


@pytest.fixture
def metadata_document():
    return json.loads(build_metadata_json())


def test_reasons_are_the_failing_checks_of_the_current_mode_by_severity(failing_health):
    assert (failing_health.can_arm, failing_health.can_run) == (False, True)
    assert failing_health.reasons == ("Battery too low to fly: 7%", "No GPS fix: 4 satellites in view")


def test_problems_keep_the_report_order_with_their_components_modes_and_parameters(failing_health):
    assert [(problem.name, problem.component) for problem in failing_health.problems] == [
        ("check_modes_mission", None),
        ("no_gps_fix", "gps"),
        ("battery_critical", "battery"),
    ]
    assert failing_health.problems[1].modes == ("mission", "loiter")
    assert failing_health.problems[1].parameters == ("EKF2_GPS_CHECK",)


def test_component_flags_come_from_the_summaries(failing_health):
    assert failing_health.components["gps"].model_dump() == {"present": True, "error": True, "warning": False}
    assert failing_health.components["battery"].warning


def test_mode_group_that_the_enum_lacks_is_read_from_the_mask(metadata_document):
    metadata_document["components"]["1"]["navigation_mode_groups"]["groups"]["12"] = [999]
    drone = Drone(load_definitions(encode_json(metadata_document)))
    drone.send_report(1 << 12)
    drone.send_status(intended_mode=999)
    assert (drone.health.mode, drone.health.can_arm) == ("group_12", True)


def test_chunks_are_merged(drone):
    drone.send_report(["loiter", "manual"], NO_MISSION)
    drone.send_report(["loiter", "altctl"], NO_GPS, chunk=1)
    assert [name for name, mode in drone.health.modes.items() if mode.can_arm] == ["loiter"]
    assert [problem.name for problem in drone.health.problems] == ["check_modes_mission", "no_gps_fix"]


def test_verdict_is_unknown_after_a_loss_until_every_chunk_is_received_again(drone):
    drone.send_report(ALL_MODES)
    drone.send_report(ALL_MODES, chunk=1)
    drone.send_event("booted", lost_before=1)
    drone.send_report(ALL_MODES)
    assert drone.health.can_arm is None
    drone.send_report(ALL_MODES, chunk=1)
    assert drone.health.can_arm is True


def test_events_outside_the_open_chunk_are_ignored(drone):
    drone.send_event("check_modes_mission", ["mission"], 0)
    drone.send_event("commander_health_summary", 0, [], [], [])
    drone.send_event("commander_arming_check_summary", 0, [], [], ALL_MODES, ALL_MODES)
    drone.send_event("booted")
    drone.send_event("commander_health_summary", 1, [], [], [])
    assert drone.health.can_arm is None
    drone.send_event("commander_health_summary", 0, [], [], [])
    assert drone.health.can_arm is True
    assert drone.health.problems == ()


@pytest.mark.parametrize(
    ("checks", "expected_message"),
    [
        ([], "Cannot change to Mission"),
        ([NO_MISSION], "Cannot change to Mission\nNo flight plan on board"),
        ([NO_MISSION, NO_GPS], "Cannot change to Mission\nNo GPS fix: 4 satellites in view"),
        (
            [NO_GPS, BATTERY],
            "Cannot change to Mission\n- No GPS fix: 4 satellites in view\n- Battery too low to fly: 7%\n",
        ),
    ],
)
def test_problems_of_a_refused_mode_are_appended_to_the_event(drone, checks, expected_message):
    drone.send_report([], *checks)
    event = drone.send_event("commander_modeswitch_not_avail", PX4_MODES["mission"], "auto_mission", level="critical")
    assert event.message == expected_message
    assert len(event.problems) == len(expected_message.splitlines()) - 1


def test_no_problems_are_appended_for_an_unknown_mode(drone):
    drone.send_report([], NO_GPS, BATTERY)
    assert drone.send_event("commander_modeswitch_not_avail", 1, "auto_mission").message == "Cannot change to Mission"


def test_arming_summary_with_four_arguments_defines_no_report(metadata_document):
    assert defines_reports(load_definitions(encode_json(metadata_document)))
    arming_events = metadata_document["components"]["1"]["event_groups"]["arming_check"]["events"]
    arming_events[str(compute_sub_id("commander_arming_check_summary"))]["arguments"].pop()
    assert not defines_reports(load_definitions(encode_json(metadata_document)))
