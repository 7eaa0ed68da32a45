"""`command_refused`, from acknowledgements, events and texts."""

import pytest

from mavevents.autopilots.px4 import compute_event_id
from mavevents.models.status import CRITICAL, RefusedCommand
from support.drone import LAND, Drone

MODE_TEXT = "Mode change to AUTO failed: init failed"


def send_acknowledgement(drone, command, result=4, **fields):
    drone.send_status(
        refused_command=RefusedCommand(number=1, steady=drone.now, command=command, result=result, **fields)
    )


def take_refusals(drone):
    """Advance past every deadline, and return the detail, the command and the reasons of each refusal."""
    drone.advance_time(5)
    return [(change.detail, change.command, *change.reasons) for change in drone.take_changes("command_refused")]


@pytest.mark.parametrize(
    ("command", "detail"),
    [(176, "mode"), (22, "takeoff"), (21, "land"), (20, "return"), (192, "goto"), (400, "disarm"), (246, "other")],
)
def test_acknowledgement_alone_gives_its_result_as_the_reason(command, detail):
    drone = Drone.ardupilot()
    send_acknowledgement(drone, command, result=3)
    assert take_refusals(drone) == [(detail, command, "The vehicle does not support the command")]


def test_refused_upload_names_its_subject_and_its_result():
    drone = Drone.ardupilot()
    send_acknowledgement(drone, None, result=4, mission_type=1)
    assert take_refusals(drone) == [("mission_upload", None, "The fence has more items than the vehicle can store")]


@pytest.mark.parametrize("is_text_first", [False, True])
def test_acknowledgement_and_its_texts_are_one_refusal(is_text_first):
    drone = Drone.ardupilot()
    texts = ("Auto: Missing Takeoff Cmd", MODE_TEXT)
    if is_text_first:
        drone.send_text(*texts)
    send_acknowledgement(drone, 300)
    if not is_text_first:
        drone.send_text(*texts)
    assert take_refusals(drone) == [("mission_start", 300, *texts)]


def test_refusals_a_third_of_a_second_apart_are_distinct():
    drone = Drone.ardupilot()
    for _ in range(2):
        drone.send_text(MODE_TEXT)
        drone.advance_time(0.34)
    assert take_refusals(drone) == [("mode", None, MODE_TEXT)] * 2


def test_text_does_not_explain_an_unrelated_command():
    drone = Drone.ardupilot()
    send_acknowledgement(drone, 246)
    drone.send_text(MODE_TEXT)
    assert [refusal[:2] for refusal in take_refusals(drone)] == [("other", 246), ("mode", None)]


def test_late_text_is_no_second_refusal():
    drone = Drone.ardupilot()
    send_acknowledgement(drone, 176)
    drone.advance_time(1.5)
    drone.send_text(MODE_TEXT)
    assert len(take_refusals(drone)) == 1


def test_mode_that_a_failsafe_cannot_enter_is_no_refused_command():
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text("Mode change to RTL failed: requires position", "Radio Failsafe")
    drone.send_status(LAND, system_status=CRITICAL)
    assert take_refusals(drone) == []


def test_event_without_metadata_has_a_reason():
    drone = Drone()
    drone.send_unknown_event(compute_event_id("navigator_reposition_outside_geofence"))
    [(detail, _, reason)] = take_refusals(drone)
    assert (detail, bool(reason)) == ("goto", True)


@pytest.mark.parametrize(("new_item_count", "expected_count"), [(2, 1), (5, 0)])
def test_infeasible_mission_is_a_refusal_only_after_an_upload(new_item_count, expected_count):
    drone = Drone(item=0, items=5)
    drone.send_text("Mission rejected: starts with landing")
    drone.send_status(items=new_item_count)
    assert take_refusals(drone) == [("mission_upload", None, "Mission rejected: starts with landing")] * expected_count


def test_pending_refusal_is_emitted_when_the_link_goes_down():
    drone = Drone.ardupilot()
    send_acknowledgement(drone, 22)
    drone.send_status(online=False)
    assert drone.take_details("command_refused", "offline") == ["command_refused takeoff", "offline link"]
