"""A running bridge with unusual vehicles, link topologies and signing configurations."""

import contextlib
import os
import socket
import time

import pytest
from fastcrc.crc16 import mcrf4xx

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.signing import Signer
from mavevents_workers.simulator.ardupilot import ArduPilot
from support.rig import find_free_port, wait_until
from support.samples import make_frame_bytes
from support.udp_vehicle import UdpVehicle

ARDUPILOT_HEARTBEAT = messages.build_heartbeat(2, messages.ARDUPILOT)


class ScriptedPeer:
    """A UDP socket that sends only the test's frames, and collects the bridge's in `received_frames`."""

    def __init__(self, rig, port=None):
        self.received_frames = []
        self._socket = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.setblocking(False)
        self._port = port or rig.mavlink_port

    def send_frames(self, *frames):
        for data in frames:
            self._socket.sendto(data, ("127.0.0.1", self._port))
        with contextlib.suppress(BlockingIOError):
            while True:
                self.received_frames += FrameReader().feed(self._socket.recv(65535))

    def send_until(self, condition, build_frames):
        """Send `build_frames()` repeatedly, and return the first true result of `condition()`."""

        def send_and_check():
            self.send_frames(*build_frames())
            return condition()

        return wait_until(send_and_check)

    def send_for(self, duration_s, *frames):
        for _ in range(duration_s * 5):
            self.send_frames(*frames)
            time.sleep(0.2)


def format_reasons(rig):
    return str(rig.get_arming()["reasons"])


def make_attitude(time_ms):
    return messages.encode_message("attitude", time_ms, *[0] * 6)


def write_key_file(rig, key):
    path = rig.directory / "key"
    path.write_text(key.hex())
    return path


def start_bridge_with_two_links(rig):
    """Return a peer for each link, by link name."""
    ports = (rig.mavlink_port, find_free_port())
    peers = {f"udpin:127.0.0.1:{port}": ScriptedPeer(rig, port) for port in ports}
    rig.start_workers("bridge", links=list(peers))
    return peers


@pytest.mark.parametrize("leaving_index", [0, 1])
def test_shared_system_id_is_reported_until_one_vehicle_leaves(rig, warnings, leaving_index):
    rig.start_workers()
    vehicles = [rig.start_ready_vehicle(), rig.start_vehicle()]
    vehicles[1].reboot(uptime=900)
    wait_until(lambda: "system id" in format_reasons(rig) and rig.get_json("link:scout")["shared_id"])
    vehicles[leaving_index].is_link_down = True
    rig.wait_for_can_arm("true")
    assert rig.get_json("link:scout")["counters"]["reboots"] == 0
    (warning,) = (warning for warning in warnings if "system id" in warning)
    assert warning.count(" from 127.0.0.1:") == 2


def test_requests_move_from_a_one_way_link_to_the_responding_link(rig):
    one_way_peer = ScriptedPeer(rig)

    class VehicleWithOneWayLink(UdpVehicle):
        def send_bytes(self, data):
            one_way_peer.send_frames(data)
            super().send_bytes(data)

    second_port = find_free_port()
    rig.start_workers(links=[f"udpin:127.0.0.1:{port}" for port in (rig.mavlink_port, second_port)])
    vehicle = rig.enter_context(VehicleWithOneWayLink([]))
    wait_until(lambda: one_way_peer.received_frames, "the bridge tries the one-way link")
    vehicle.ports = [second_port]
    rig.wait_for_can_arm("true")
    vehicle.drop_counter_events(3)
    vehicle.send_counter_events()
    rig.assert_all_events_arrive(vehicle)
    assert rig.get_json("link:scout")["answering"] is True


def test_signing_bridge_signs_its_frames_and_counts_unsigned_and_replayed_frames(rig):
    key = os.urandom(32)
    rig.start_workers(signing_key=write_key_file(rig, key))
    vehicle = rig.start_ready_vehicle(signer=Signer(key, time.time))
    with vehicle.lock:
        vehicle.send_counter_events()
        vehicle.send_bytes(vehicle.last_sent)
    unsigned_event = make_frame_bytes(messages.Event(1, 5, 77))
    unsigned_heartbeat = make_frame_bytes(messages.build_heartbeat(2, messages.PX4), system=2)
    vehicle.send_bytes(unsigned_event + unsigned_heartbeat)
    wait_until(lambda: rig.get_json("timing:bridge")["counters"] == {"replayed": 1, "unsigned": 2})
    wait_until(lambda: rig.get_json("link:scout")["counters"]["unsigned"] == 1)
    assert rig.get_counter_values() == [0]
    assert not rig.get_json("link:sprayer").get("online")
    verifier = Signer(key, time.time)
    assert {verifier.verify_frame(frame) for frame in vehicle.received_frames} == {None}


@pytest.mark.parametrize("listen_only", [False, True])
def test_signing_vehicle_without_gps_time_gets_a_timestamp_at_most_once_per_second(rig, listen_only):
    key = os.urandom(32)
    rig.start_workers("bridge", signing_key=write_key_file(rig, key), listen_only=listen_only)
    peer = ScriptedPeer(rig)
    signer = Signer(key, lambda: 0)
    writer = FrameWriter(1, 1, signer.compute_signature)
    started_at = time.monotonic()

    def build_heartbeat():
        return [writer.build_frame(ARDUPILOT_HEARTBEAT)]

    peer.send_until(lambda: rig.get_json("timing:bridge").get("counters", {}).get("replayed", 0) > 50, build_heartbeat)
    if listen_only:
        assert peer.received_frames == []
        return
    assert 1 <= len(peer.received_frames) <= time.monotonic() - started_at + 1
    assert signer.verify_frame(peer.received_frames[0]) is None  # which also adopts the timestamp
    peer.send_until(lambda: rig.get_json("link:scout").get("online"), build_heartbeat)


@pytest.mark.parametrize(
    ("bridge_key", "vehicle_key", "expected_fault"),
    [(b"a" * 32, b"b" * 32, "another key"), (b"a" * 32, None, "does not sign"), (None, b"b" * 32, "we have no key")],
    ids=["different keys", "unsigned vehicle", "bridge without a key"],
)
def test_signing_mismatch_is_reported_once(rig, warnings, bridge_key, vehicle_key, expected_fault):
    rig.start_workers("bridge", signing_key=write_key_file(rig, bridge_key) if bridge_key else None)
    writer = FrameWriter(1, 1, Signer(vehicle_key, time.time).compute_signature if vehicle_key else None)
    heartbeat = messages.build_heartbeat(2, messages.ARDUPILOT, custom_mode=5)
    fault = ScriptedPeer(rig).send_until(
        lambda: rig.get_json("link:scout").get("signing_fault"), lambda: [writer.build_frame(heartbeat)]
    )
    link = rig.get_json("link:scout")
    assert expected_fault in fault
    assert "--signing-key" in fault
    assert (link["online"], link["custom_mode"]) == ((False, None) if bridge_key else (True, 5))
    assert sum(expected_fault in warning for warning in warnings) == 1


def test_link_state_has_the_lag_and_radio_signal_of_each_link(rig):
    peers = start_bridge_with_two_links(rig)
    fast_link, slow_link = peers
    lags_s = {fast_link: 0, slow_link: 8}
    writers = {link: FrameWriter(1, 1) for link in peers}
    booted_at = time.monotonic() - 100
    radio_status = messages.encode_message("radio_status", 90, 80, 100, 40, 255, 7, 0)

    def send_and_read_links():
        for link, peer in peers.items():
            attitude = make_attitude(int(1000 * (time.monotonic() - booted_at - lags_s[link])))
            peer.send_frames(*map(writers[link].build_frame, (ARDUPILOT_HEARTBEAT, attitude)))
        peers[slow_link].send_frames(make_frame_bytes(radio_status, system=51, component=68))
        paths = rig.get_json("link:scout").get("links", [])
        return {path["link"]: (round(path["lag"] or 0), path["radio"]) for path in paths}

    expected_signal = {"rssi": 90, "remote_rssi": 80, "noise": 40, "remote_noise": None, "errors": 7}
    wait_until(lambda: send_and_read_links() == {fast_link: (0, None), slow_link: (8, expected_signal)})
    assert rig.get_json("link:scout")["shared_id"] is False
    assert rig.redis.keys("link:*") == ["link:scout"]


def test_ardupilot_gets_a_heartbeat_on_its_second_link(rig):
    first_peer, second_peer = start_bridge_with_two_links(rig).values()
    heartbeat = make_frame_bytes(ARDUPILOT_HEARTBEAT)
    first_peer.send_until(lambda: rig.get_json("link:scout"), lambda: [heartbeat])
    first_peer.send_until(
        lambda: second_peer.send_frames(heartbeat) or second_peer.received_frames, lambda: [heartbeat]
    )
    assert [messages.decode_frame(frame).type for frame in second_peer.received_frames] == [messages.TYPE_LOG]


def test_ground_station_is_not_listed_as_a_drone(rig):
    rig.start_workers("bridge")
    packets = [messages.build_heartbeat(messages.TYPE_GCS), messages.encode_message("statustext", 6, b"hello")]
    ScriptedPeer(rig).send_frames(*(make_frame_bytes(packet, 255, 190) for packet in packets))
    rig.start_vehicle()
    assert wait_until(lambda: rig.redis.smembers("mavevents:drones")) == {"scout"}


def test_antenna_tracker_is_not_listed_as_a_drone(rig):
    rig.start_workers("bridge")
    frames = [
        make_frame_bytes(messages.encode_message("heartbeat", 5, messages.ARDUPILOT, 129, 10, 4), system=2),
        make_frame_bytes(messages.encode_message("statustext", 6, b"Ready to track"), system=2),
        make_frame_bytes(messages.build_heartbeat(2, 0)),
    ]
    ScriptedPeer(rig).send_until(lambda: rig.get_json("link:scout"), lambda: frames)
    assert rig.redis.keys("link:*") == ["link:scout"]


def test_heartbeat_is_requested_once_from_a_new_vehicle(rig):
    rig.start_workers("bridge")
    peer = ScriptedPeer(rig)
    attitude = make_frame_bytes(make_attitude(5000))
    peer.send_until(lambda: peer.received_frames, lambda: [attitude])
    peer.send_for(1, attitude)
    (command,) = map(messages.decode_frame, peer.received_frames)
    assert (command.command, command.param1) == (messages.REQUEST_MESSAGE, messages.HEARTBEAT)


def test_high_latency_vehicle_is_listed_and_receives_no_frame(rig):
    rig.start_workers()
    peer = ScriptedPeer(rig)
    rtl_mode = 4 | 5 << 8
    report = messages.encode_message("high_latency2", 1000, 2, messages.PX4, rtl_mode, *[0] * 19, 1, 0, 0, 0)
    peer.send_frames(make_frame_bytes(report))
    wait_until(lambda: "high-latency" in format_reasons(rig))
    peer.send_for(4)
    link = rig.get_json("link:scout")
    assert (link["online"], link["mode"]) == (True, "rtl")
    assert rig.get_arming()["can_arm"] == "unknown"
    assert peer.received_frames == []


def test_generic_autopilot_causes_no_metadata_reason_or_warning(rig, warnings):
    rig.start_workers()
    peer = ScriptedPeer(rig)
    packets = [messages.build_heartbeat(2, autopilot=0), messages.encode_message("sys_status", 47, 47, 47, *[0] * 10)]
    frames = [make_frame_bytes(packet) for packet in packets]
    peer.send_until(lambda: rig.get_json("metadata:scout:1").get("state") == "unsupported", lambda: frames)
    peer.send_until(lambda: "not reported" in format_reasons(rig), lambda: frames)
    assert "metadata" not in format_reasons(rig) + str(warnings)


def test_px4_on_mavlink_1_gets_one_warning_with_the_parameter_name(rig, warnings):
    rig.start_workers("bridge", listen_only=True)
    peer = ScriptedPeer(rig)
    body = bytes([9, 0, 1, 1, 0]) + messages.build_heartbeat(2, messages.PX4).payload
    heartbeat = b"\xfe" + body + mcrf4xx(body + messages.CRC_EXTRA[0]).to_bytes(2, "little")
    peer.send_until(lambda: warnings, lambda: [heartbeat])
    peer.send_for(2, heartbeat)
    (warning,) = warnings
    assert "MAV_PROTO_VER" in warning


def test_unresponsive_ardupilot_has_a_reason_with_the_parameter_name(rig):
    rig.start_workers()
    rig.start_vehicle(kind=ArduPilot, ignores_input=True)
    wait_until(lambda: "MAV_OPTIONS" in format_reasons(rig))
    assert rig.get_json("link:scout")["answering"] is False


def test_disarm_does_not_change_the_sys_status_rate(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle(kind=ArduPilot)
    vehicle.force_state("loiter", armed=True)
    wait_until(lambda: rig.get_json("link:scout")["armed"])
    vehicle.received_frames.clear()
    vehicle.force_state("loiter")
    wait_until(lambda: rig.get_json("link:scout")["armed"] is False)
    rig.wait_for_can_arm("true")
    commands = vehicle.get_received_commands(messages.SET_MESSAGE_INTERVAL)
    assert messages.SYS_STATUS not in [command.param1 for command in commands]
