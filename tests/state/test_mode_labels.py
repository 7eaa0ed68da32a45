"""The display names of modes, and the requests for the names of external modes."""

import json

import pytest

from mavevents.autopilots.px4 import PX4_MODES
from mavevents.definitions.loader import compile_document
from mavevents.definitions.style import Style
from mavevents.mavlink import messages
from mavevents_workers.simulator.px4_enums import MODE_NUMBERS
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.drone import ALL_MODES, Drone
from support.rig import wait_until

EXTERNAL_MODE = PX4_MODES["external1"]
SMART_RTL = 21


def load_definitions_with_external_slots():
    document = json.loads(build_metadata_json().replace(b'"Position"', b'"Position control"'))
    component = document["components"]["1"]
    for bit, name in ((23, "external1"), (24, "external2")):
        component["enums"]["navigation_mode_group_t"]["entries"][str(1 << bit)] = {"name": name, "description": "Slot"}
        component["navigation_mode_groups"]["groups"][str(bit)] = [PX4_MODES[name]]
    return compile_document(document, Style())


def test_labels_come_from_the_metadata_once_there_is_a_report():
    drone = Drone(load_definitions_with_external_slots(), mode="takeoff")
    assert drone.flight.mode_label == "Takeoff"
    health = drone.send_report(ALL_MODES)
    assert (drone.flight.mode, drone.flight.mode_label) == ("takeoff", "Take-off")
    assert (health.mode_labels["posctl"], health.component_labels["magnetometer"]) == ("Position", "Compass")


def test_empty_slots_have_no_label_and_cause_no_request():
    drone = Drone(load_definitions_with_external_slots())
    health = drone.send_report(ALL_MODES)
    assert health.modes.keys() - health.mode_labels.keys() == {"external1", "external2"}
    assert drone.collect_requests(100) == []


def test_ardupilot_label_is_derived_from_the_mode_name():
    assert Drone.ardupilot(mode=SMART_RTL).flight.mode_label == "Smart RTL"


@pytest.mark.parametrize(
    ("fields", "request_count", "label"),
    [({}, 3, "Slot"), ({"listen_only": True}, 0, "Slot"), ({"own_modes": {EXTERNAL_MODE: "Survey"}}, 0, "Survey")],
)
def test_unknown_name_of_an_external_mode_is_requested_at_most_three_times(fields, request_count, label):
    drone = Drone(load_definitions_with_external_slots(), **fields)
    drone.send_report(ALL_MODES)
    drone.send_status(mode="external1")
    assert [kind for _, kind in drone.collect_requests(600)] == ["modes"] * request_count
    assert drone.health.mode_labels["external1"] == label


def test_bridge_requests_the_name_of_an_external_mode(rig, monkeypatch):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()

    def get_mode_requests():
        commands = vehicle.get_received_commands(messages.REQUEST_MESSAGE)
        return [command for command in commands if command.param1 == messages.AVAILABLE_MODES]

    assert get_mode_requests() == []
    monkeypatch.setitem(MODE_NUMBERS, "loiter", EXTERNAL_MODE)
    assert wait_until(get_mode_requests)[0].param2 == 0
    vehicle.send_packets(messages.encode_message("available_modes", 12, 12, 0, EXTERNAL_MODE, 0, b"Survey"))
    wait_until(lambda: rig.get_json("flight:scout")["mode_label"] == "Survey")
    assert rig.get_json("flight:scout")["mode"] == "external1"
