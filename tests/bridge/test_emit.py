"""Events that the user's services send through the bridge."""

import json

import pytest

from mavevents import Client, EmitRefused
from mavevents.mavlink import messages
from support.rig import wait_until
from support.samples import SPRAY_METADATA, encode_json

pytestmark = [pytest.mark.fakeredis, pytest.mark.integration]

SPRAY_COMPONENT = 42
FIRST_SEQUENCE = 65526


@pytest.fixture
def definitions_path(rig):
    path = rig.directory / "spray.json"
    path.write_bytes(encode_json(SPRAY_METADATA))
    return path


def get_emitted_frames(vehicle, message_id):
    return [frame for frame in vehicle.received_frames if frame[:3] == (1, SPRAY_COMPONENT, message_id)]


def read_spray_events(rig):
    return [event for event in rig.read_stream() if event["namespace"] == "spray"]


def publish_request(rig, **fields):
    rig.redis.publish("events:emit", json.dumps({"drone_id": "scout", "name": "spray::tank_low"} | fields))


def test_emitted_event_is_sent_to_the_vehicle_and_parsed(rig, definitions_path):
    rig.start_workers(emit=definitions_path, emit_statustext=True)
    vehicle = rig.start_ready_vehicle()
    published = rig.record_messages("events:parsed:spray")
    publish_request(rig, level="warning", arguments={"percent": 12})
    ((_, event),) = wait_until(lambda: published)
    assert (event["message"], event["level"], event["component_id"]) == ("Tank at 12%", "warning", SPRAY_COMPONENT)
    (event_frame, *_) = wait_until(lambda: get_emitted_frames(vehicle, messages.EVENT))
    sent = messages.unpack_message(messages.Event, event_frame.payload)
    assert (sent.id, sent.sequence) == (SPRAY_COMPONENT << 24 | 1, event["sequence"])
    assert (sent.log_levels, sent.arguments[0]) == (0x44, 12)
    (text_frame, *_) = wait_until(lambda: get_emitted_frames(vehicle, messages.STATUSTEXT))
    assert messages.decode_frame(text_frame).text == "Tank at 12%"


def test_hosted_component_sends_heartbeats_and_sequence_announcements(rig, definitions_path):
    rig.start_workers(emit=definitions_path)
    vehicle = rig.start_ready_vehicle()
    wait_until(lambda: len(get_emitted_frames(vehicle, messages.CURRENT_EVENT_SEQUENCE)) >= 2)
    heartbeat = messages.decode_frame(get_emitted_frames(vehicle, messages.HEARTBEAT)[0])
    assert (heartbeat.type, heartbeat.autopilot) == (messages.TYPE_LOG, messages.NO_AUTOPILOT)


def test_send_command_prints_the_sequence_and_does_not_affect_the_verdict(rig, definitions_path):
    rig.start_workers(emit=definitions_path)
    rig.start_ready_vehicle()
    result = rig.run_cli("send", "scout", "blocked", "side=right", "--level", "error")
    assert result.stdout == f"sent as number {FIRST_SEQUENCE}\n"
    (event,) = wait_until(lambda: read_spray_events(rig))
    assert event["message"] == "Right nozzle blocked"
    assert rig.get_arming()["can_arm"] == "true"


def test_refused_request_has_a_reason_and_consumes_no_sequence_number_or_token(rig, definitions_path):
    rig.start_workers(emit=definitions_path, emit_rate=0.01)
    rig.start_ready_vehicle()
    invalid_requests = [
        ("scout", "tank_high", {}, "unknown event 'tank_high'; there are spray::tank_low, spray::blocked"),
        ("scout", "tank_low", {}, "missing.*percent"),
        ("scout", "tank_low", {"percent": 300}, "out of range"),
        ("ghost", "tank_low", {"percent": 1}, "'ghost' is not known"),
    ]
    with Client(rig.url) as client:
        for drone_id, name, arguments, reason in invalid_requests:
            with pytest.raises(EmitRefused, match=reason):
                client.emit(drone_id, name, arguments, timeout=20)
        assert client.emit("scout", "tank_low", {"percent": 1}, timeout=20) == FIRST_SEQUENCE
        with pytest.raises(EmitRefused, match="rate limit"):
            client.emit("scout", "tank_low", {"percent": 1}, timeout=20)


def test_malformed_request_is_refused_with_its_request_id(rig, definitions_path):
    rig.start_workers("bridge", emit=definitions_path)
    results = rig.record_messages("events:emit:result")
    publish_request(rig, request_id="7", level="loud")
    ((_, result),) = wait_until(lambda: results)
    assert (result["request_id"], result["ok"]) == ("7", False)


def test_request_is_refused_without_the_emit_setting(rig):
    rig.start_workers()
    rig.start_ready_vehicle()
    result = rig.run_cli("send", "scout", "tank_low")
    assert (result.returncode, result.stderr) == (1, "error: this bridge was started without --emit\n")


def test_restarted_bridge_gives_its_component_a_new_boot_id(rig, definitions_path):
    rig.start_workers("metadata", "parser", "health")
    rig.start_vehicle()
    for expected_count in (1, 2):
        bridge = rig.start_workers("bridge", emit=definitions_path)["bridge"]
        rig.wait_for_can_arm("true")
        assert rig.run_cli("send", "scout", "tank_low", "percent=5").returncode == 0
        wait_until(lambda count=expected_count: len(read_spray_events(rig)) == count)
        bridge.stop()
    assert len({event["boot_id"] for event in read_spray_events(rig)}) == 2


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--emit-component", "68"], "is the radio to PX4"), (["--listen-only"], "have to send")]
)
def test_unusable_emit_settings_exit_with_status_2(rig, definitions_path, flags, cause):
    result = rig.run_cli("worker", "bridge", "--emit", definitions_path, *flags)
    assert result.returncode == 2
    assert cause in result.stderr
