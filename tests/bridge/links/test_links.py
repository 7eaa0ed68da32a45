"""Each transport with a running bridge."""

import os
import tty

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.rig import find_free_port, kill_process_group, wait_until
from support.samples import make_frame_bytes
from support.udp_vehicle import UdpVehicle


@pytest.mark.parametrize(("bridge_kind", "vehicle_kind"), [("udpout", "udpin"), ("tcp", "tcpin"), ("tcpin", "tcp")])
def test_network_link_connects_and_reconnects(rig, bridge_kind, vehicle_kind):
    rig.start_workers(links=[f"{bridge_kind}:127.0.0.1:{rig.mavlink_port}"], link_timeout=1)
    for _ in range(2):
        simulator = rig.spawn_cli("sim", "--link", f"{vehicle_kind}:127.0.0.1:{rig.mavlink_port}", "--speed", "0.01")
        wait_until(lambda: rig.wait_for_can_arm("false")["reasons"] == ["No GPS fix: 3 satellites in view"])
        kill_process_group(simulator)
        rig.wait_for_can_arm("unknown")


def test_serial_link_skips_noise_and_reconnects_after_unplugging(rig):
    device = rig.directory / "ttyUSB0"

    def plug_in():
        master, slave = os.openpty()
        tty.setraw(slave)
        device.unlink(missing_ok=True)
        device.symlink_to(os.ttyname(slave))
        rig.callback(os.close, slave)
        return master

    def send_event_and_unplug(master, sequence):
        reader = FrameReader()
        wait_until(lambda: reader.feed(os.read(master, 999)), "the bridge sends a heartbeat on the idle link")
        for byte in b"\xfd\xfe noise" + make_frame_bytes(messages.Event(1, 1000, sequence)) + bytes(300):
            os.write(master, bytes([byte]))
        wait_until(lambda: sequence in [event["sequence"] for event in rig.read_stream("events:raw")])
        os.close(master)

    first_master = plug_in()
    rig.start_workers("bridge", links=[f"serial:{device}:57600"])
    send_event_and_unplug(first_master, 1)
    send_event_and_unplug(plug_in(), 2)
    assert rig.get_json("link:scout")["link"] == f"serial:{device}:57600"


def test_vehicle_on_two_links_has_each_event_stored_once(rig):
    ports = [rig.mavlink_port, find_free_port()]
    rig.start_workers(links=[f"udpin:127.0.0.1:{port}" for port in ports])
    vehicle = rig.enter_context(UdpVehicle(ports))
    rig.wait_for_can_arm("true")
    vehicle.send_counter_events(10)
    vehicle.ports = ports[1:]
    wait_until(lambda: rig.get_json("link:scout")["link"].endswith(str(ports[1])))
    vehicle.drop_counter_events(3)
    vehicle.send_counter_events()
    rig.assert_all_events_arrive(vehicle)
    requests = [
        messages.unpack_message(messages.RequestEvent, frame.payload)
        for frame in vehicle.received_frames
        if frame.message_id == messages.REQUEST_EVENT
    ]
    assert {(request.target_system, request.target_component) for request in requests} == {(1, 1)}
    wait_until(lambda: rig.get_json("link:scout")["counters"]["duplicates"] >= 10)


def test_one_way_link_is_reported_and_its_gap_times_out(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.ignores_input = True
    vehicle.drop_counter_events()
    vehicle.send_counter_events()
    wait_until(lambda: rig.get_json("link:scout")["answering"] is False)
    assert wait_until(rig.get_counter_values) == [1]
    assert [(notice["count"], notice["reason"]) for notice in rig.read_stream("events:lost")] == [(1, "timeout")]


def test_listen_only_bridge_sends_no_frame(rig):
    metadata_path = rig.directory / "events.json"
    metadata_path.write_bytes(build_metadata_json())
    rig.start_workers(listen_only=True, metadata=[str(metadata_path)])
    vehicle = rig.start_vehicle()
    rig.wait_for_metadata("ready")
    vehicle.send_counter_events()
    vehicle.drop_counter_events()
    vehicle.send_report([])
    wait_until(rig.count_lost_events)
    rig.wait_for_can_arm("true")
    assert vehicle.received_frames == []
    assert rig.count_lost_events() == 1


@pytest.mark.parametrize(("backfill", "expected"), [(False, [30]), (True, list(range(10, 31)))])
def test_earlier_events_are_fetched_only_with_backfill(rig, backfill, expected):
    vehicle = rig.start_vehicle(ignored_ids=[messages.RUN_PREARM_CHECKS])
    vehicle.send_counter_events(30)
    rig.start_workers(backfill=backfill)
    wait_until(lambda: rig.get_json("link:scout").get("sync") == "in_sync")
    vehicle.send_counter_events()
    wait_until(lambda: 30 in rig.get_counter_values())
    assert rig.get_counter_values() == expected
    assert rig.count_lost_events() == 0
