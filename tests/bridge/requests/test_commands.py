"""Commands that the bridge sends for the health worker."""

import pytest

from mavevents.mavlink import messages
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.vehicle import Vehicle, VehicleOptions
from mavevents_workers.bridge.requests.commands import CommandSender
from mavevents_workers.simulator.ardupilot import ArduPilot
from support.rig import wait_until
from support.samples import make_frame

BRIDGE = (250, 25)
GROUND_STATION = (255, 190)


def start_request(kind):
    """Request `kind` from an ArduPilot. Returns the sender, and a list to which its decoded commands are appended."""
    vehicle = Vehicle(1, "scout", VehicleOptions(TrackerOptions(lambda: "boot", BRIDGE), link_timeout=99), 0)
    vehicle.on_frame(make_frame(messages.build_heartbeat(2, messages.ARDUPILOT)), "radio", 0)
    commands = []
    sender = CommandSender(vehicle, lambda packet, *_: commands.append(messages.decode_frame(make_frame(packet))))
    sender.on_request(kind, 0)
    return sender, commands


def make_ack(target):
    packet = messages.encode_message("command_ack", messages.SET_MESSAGE_INTERVAL, messages.ACCEPTED, 0, 0, *target)
    return make_frame(packet)


def has_position_request(vehicle):
    commands = vehicle.get_received_commands(messages.SET_MESSAGE_INTERVAL)
    return any(command.param1 == messages.GLOBAL_POSITION_INT for command in commands)


@pytest.mark.parametrize(
    ("kind", "message_id", "rate_hz"),
    [
        ("status", messages.SYS_STATUS, 1),
        ("landed_state", messages.EXTENDED_SYS_STATE, 1),
        ("position", messages.GLOBAL_POSITION_INT, 4),
        ("mission", messages.MISSION_CURRENT, 1),
    ],
)
def test_stream_request_is_repeated_until_it_is_acknowledged_to_the_bridge(kind, message_id, rate_hz):
    sender, commands = start_request(kind)
    assert not sender.on_frame(make_ack(GROUND_STATION), BRIDGE)
    sender.on_timer(1)
    assert sender.on_frame(make_ack(BRIDGE), BRIDGE)
    sender.on_timer(2)
    expected = (messages.SET_MESSAGE_INTERVAL, message_id, rate_hz)
    assert [(command.command, command.param1, 1e6 / command.param2) for command in commands] == [expected] * 2


def test_unacknowledged_request_is_sent_six_times():
    sender, commands = start_request("position")
    for step in range(200):
        sender.on_timer(step / 10)
    assert len(commands) == 6


def test_position_is_requested_only_from_an_ardupilot_that_does_not_stream_it(rig):
    rig.start_workers()
    silent_vehicle = rig.start_vehicle(1, kind=ArduPilot)
    streaming_vehicle = rig.start_vehicle(2, kind=ArduPilot)
    with silent_vehicle.control_model() as model:
        model.intervals.pop(messages.GLOBAL_POSITION_INT, None)
    with streaming_vehicle.control_model() as model:
        request = messages.build_command(2, 1, messages.SET_MESSAGE_INTERVAL, messages.GLOBAL_POSITION_INT, 1e5)
        model.on_frame(make_frame(request, *GROUND_STATION), model.now)
    wait_until(lambda: has_position_request(silent_vehicle))
    wait_until(lambda: all(rig.get_json(f"flight:{drone_id}").get("position") for drone_id in ("scout", "sprayer")))
    assert not has_position_request(streaming_vehicle)
