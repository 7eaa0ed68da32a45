"""The four workers together, with a simulated vehicle on UDP and fakeredis."""

import json
import struct

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.simulator.px4_checks import NO_GPS, NO_MISSION
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id
from mavevents_workers.simulator.vehicles import ArduPilot
from support.rig import wait_for_value, wait_until
from support.samples import encode_json, make_frame_bytes, make_qt_translation
from support.udp_vehicle import ServedMetadata

pytestmark = [pytest.mark.fakeredis, pytest.mark.integration]

# MAV_CMD
RUN_PREARM_CHECKS = 401
SET_MESSAGE_INTERVAL = 511
REQUEST_MESSAGE = 512

NO_GPS_REASON = "No GPS fix: 3 satellites in view"


def make_other_firmware():
    return ServedMetadata(build_metadata_json().replace(b"Test event", b"Other firmware"))


def count_report_requests(vehicle):
    return len(vehicle.get_received_commands(RUN_PREARM_CHECKS))


def read_events(rig, **fields):
    return [event for event in rig.read_stream() if fields.items() <= event.items()]


@pytest.fixture
def vehicle(rig):
    """A PX4 that is ready to arm. It booted before the workers started, so they had to request its report."""
    rig.start_workers()
    return rig.start_ready_vehicle()


def test_event_reaches_the_raw_and_parsed_channels_and_streams(rig, vehicle):
    received = rig.record_messages("events:*")
    vehicle.send_event("navigator_takeoff_default_alt", "notice", 12.5)
    wait_until(lambda: len(received) == 2)
    (raw_channel, raw), (parsed_channel, event) = received
    assert (raw_channel, parsed_channel) == ("events:raw:scout", "events:parsed:px4")
    assert rig.read_stream("events:raw")[-1] == raw
    assert rig.read_stream("events:parsed")[-1] == event
    assert raw.items() <= event.items()
    assert (event["message"], event["level"], event["display"]) == ("Climbing to 12.5 m", "notice", True)
    assert event["arguments"] == [{"name": "arg0", "value": 12.5}]
    assert event["parameters"] == ["MIS_TAKEOFF_ALT"]


def test_arming_key_follows_the_report_and_expires(rig, vehicle):
    vehicle.send_report([NO_MISSION, NO_GPS])
    expected = {"can_arm": "false", "armed": "false", "mode": "loiter", "reasons": [NO_GPS_REASON]}
    assert rig.wait_for_can_arm("false") == expected
    assert 0 < rig.redis.pttl("arming:scout") <= 3000


def test_mode_change_updates_the_verdict_without_a_new_report(rig, vehicle):
    vehicle.send_report([NO_MISSION, NO_GPS])
    rig.wait_for_can_arm("false")
    request_count = count_report_requests(vehicle)
    vehicle.force_state("manual", armed=True)
    assert rig.wait_for_can_arm("true") == {"can_arm": "true", "armed": "true", "mode": "manual", "reasons": []}
    assert count_report_requests(vehicle) == request_count


def test_status_and_wait_commands_print_the_failing_checks(rig, vehicle):
    vehicle.send_report([NO_MISSION, NO_GPS])
    rig.wait_for_can_arm("false")
    assert NO_GPS_REASON in rig.run_cli("status").stdout
    result = rig.run_cli("wait", "scout", "--mode", "mission", "--timeout", "0")
    assert result.returncode == 1
    assert result.stderr.splitlines()[1:] == [f"- {NO_GPS_REASON}", "- No flight plan on board"]
    assert rig.run_cli("wait", "scout", "--mode", "manual", "--timeout", "20").returncode == 0


def test_workers_send_only_commands_and_ftp_under_their_own_id(vehicle):
    assert {(frame.system, frame.component) for frame in vehicle.received_frames} == {(250, 25)}
    assert {frame.message_id for frame in vehicle.received_frames} == {messages.COMMAND_LONG, messages.FTP}


def test_failsafe_during_a_link_outage_is_recovered_and_older_events_are_counted(rig, vehicle):
    sprayer = rig.start_ready_vehicle(2)
    loss_messages = rig.record_messages("events:lost:scout")
    vehicle.is_link_down = True
    vehicle.send_counter_events(30)
    vehicle.send_event("commander_failsafe_enter_generic", "critical", 0, "rtl")
    wait_until(lambda: rig.get_arming()["reasons"] == ["The link to the vehicle is down"])
    assert rig.get_arming()["can_arm"] == "unknown"
    sprayer.send_counter_events(3)
    rig.assert_all_events_arrive(sprayer, "sprayer")
    request_count = count_report_requests(vehicle)
    vehicle.is_link_down = False
    rig.wait_for_can_arm("true")
    assert rig.get_counter_values() == list(range(11, 30))
    assert [(notice["count"], notice["reason"]) for _, notice in loss_messages] == [(11, "unavailable")]
    (failsafe,) = read_events(rig, name="commander_failsafe_enter_generic")
    assert failsafe["recovered"]
    assert failsafe["timestamp"] < failsafe["received_at"] - 0.5
    assert count_report_requests(vehicle) > request_count


def test_report_with_lost_events_is_discarded_and_requested_again(rig, vehicle):
    verdicts = rig.record_messages("arming:scout")
    with vehicle.lock:
        vehicle.send_event("commander_arming_check_summary", "protocol", 0, [], [], ["loiter"], ["loiter"])
        vehicle.drop_counter_events(25)
        vehicle.send_event("commander_health_summary", "protocol", 0, [], [], [])
        vehicle.model.checks = [NO_GPS]
    rig.wait_for_can_arm("false")
    assert "true" not in [arming["can_arm"] for _, arming in verdicts]
    assert rig.count_lost_events() > 0


def test_reboot_into_other_firmware_replaces_the_metadata_and_the_report(rig, vehicle):
    vehicle.send_report([NO_GPS])
    rig.wait_for_can_arm("false")
    previous_boot_id = rig.get_json("link:scout")["boot_id"]
    with vehicle.lock:
        vehicle.reboot(make_other_firmware())
        vehicle.drop_counter_events(2)
    rig.assert_all_events_arrive(vehicle)
    event_messages = [event["message"] for event in read_events(rig, name="counter")]
    assert event_messages == ["Other firmware number 0", "Other firmware number 1"]
    rig.wait_for_can_arm("true")
    boot_id = rig.get_json("link:scout")["boot_id"]
    assert boot_id != previous_boot_id
    assert rig.get_json("metadata:scout:1")["boot_id"] == boot_id
    assert rig.get_json("health:scout")["problems"] == []


def test_late_parser_renders_each_boot_with_its_own_metadata(rig):
    rig.start_workers("bridge", "metadata")
    vehicle = rig.start_vehicle()
    first_file_key = rig.wait_for_metadata("ready")["key"]
    vehicle.send_counter_events()
    vehicle.reboot(make_other_firmware())
    vehicle.send_counter_events()
    wait_until(lambda: rig.wait_for_metadata("ready")["key"] != first_file_key)
    rig.start_workers("parser")
    rig.assert_all_events_arrive(vehicle)
    assert [event["message"] for event in rig.read_stream()] == ["Test event number 0", "Other firmware number 1"]


def test_slow_download_yields_unknown_events_and_does_not_delay_another_drone(rig):
    rig.start_workers(metadata_wait=0.5)
    sprayer = rig.start_ready_vehicle(2)
    uncached_files = ServedMetadata(build_metadata_json() + b" ")
    scout = rig.start_vehicle(files=uncached_files, ignored_ids=[messages.FTP, RUN_PREARM_CHECKS])
    rig.wait_for_metadata("fetching")
    scout.send_counter_events()
    sprayer.send_counter_events()
    rig.assert_all_events_arrive(sprayer, "sprayer")
    (unknown,) = wait_until(lambda: read_events(rig, drone_id="scout"))
    assert (unknown["namespace"], unknown["known"], unknown["display"]) == ("unknown", False, True)
    scout.ignored_ids.discard(messages.FTP)
    rig.assert_all_events_arrive(scout)
    assert [event["known"] for event in read_events(rig, uid=unknown["uid"])] == [False, True]


def test_parser_applies_the_format_units_and_translation_settings(rig):
    path = f"/components/1/event_groups/default/events/{compute_sub_id('navigator_takeoff_default_alt')}/message"
    translation = rig.directory / "de.ts"
    translation.write_bytes(make_qt_translation((path, "Climbing to {1:.1m_v}", "Steigt &amp; {1:.0m_v}", "")))
    rig.start_workers(format="html", units="imperial", translation=translation)
    vehicle = rig.start_ready_vehicle()
    vehicle.send_event("navigator_takeoff_default_alt", "info", 100)
    vehicle.send_packets(*build_text_packets(4, "<b>" * 30, 5))
    takeoff, text = wait_for_value(lambda: read_events(rig, display=True), lambda events: len(events) == 2)
    assert takeoff["message"] == "Steigt &amp; 328 ft"
    assert takeoff["description"] == 'The height is set by <code class="param">MIS_TAKEOFF_ALT</code>.'
    assert (text["namespace"], text["message"]) == ("statustext", "&lt;b&gt;" * 30)


def test_calibration_key_is_kept_until_a_reboot(rig, vehicle):
    received = rig.record_messages("calibration:scout")
    vehicle.send_event_by_id(1100, struct.pack("<BbHB", 1, 40, 1, 3))
    vehicle.send_event_by_id(1103, b"\1")
    wait_until(lambda: len(received) == 2)
    steps = [(step["type"], step["progress"], step["result"]) for _, step in received]
    assert steps == [(["accel"], 40, None), (["accel"], 40, "failed")]
    assert rig.get_json("calibration:scout") == received[-1][1]
    vehicle.reboot()
    wait_until(lambda: not rig.get_json("calibration:scout"))


def test_ardupilot_gets_the_same_keys_without_a_metadata_request(rig):
    rig.start_workers()
    vehicle = rig.start_vehicle(kind=ArduPilot)
    reason = "Waiting for a GPS fix, with 3 satellites in view so far"
    vehicle.model.failures = {"gps": reason}
    wait_until(lambda: rig.get_arming()["reasons"] == [reason], "SYS_STATUS and the pre-arm texts are requested")
    assert (rig.get_arming()["can_arm"], rig.get_arming()["mode"]) == ("false", "LOITER")
    assert rig.get_json("health:scout")["components"]["gps"]["error"]
    vehicle.send_report({})
    rig.wait_for_can_arm("true")
    assert rig.get_json("metadata:scout:1")["state"] == "unsupported"
    assert vehicle.get_received_commands(REQUEST_MESSAGE) == []


def test_px4_without_health_reports_falls_back_to_sys_status(rig):
    document = json.loads(build_metadata_json())
    del document["components"]["1"]["event_groups"]["arming_check"]
    rig.start_workers()
    vehicle = rig.start_vehicle(files=ServedMetadata(encode_json(document)), disabled_streams=[messages.SYS_STATUS])
    wait_until(lambda: vehicle.get_received_commands(SET_MESSAGE_INTERVAL))
    vehicle.send_packets(messages.encode_message("sys_status", 0, 0, 0x10000000, *[0] * 10))
    assert rig.wait_for_can_arm("true")["mode"] == "loiter"


def test_malformed_frames_entries_and_messages_do_not_block_later_events(rig, vehicle, caplog):
    for message_id in (0, 1, 77, 110, 253, 395, 397, 411, 412, 413, 436):
        for payload in (b"\0", b"\xff" * 255):
            vehicle.send_bytes(make_frame_bytes(messages.Packet(message_id, payload), system=9) + b"\xfd\xff\0")
    channels = ["mavevents:requests", "mavevents:replies", "events:emit"]
    channels += ["link:scout", "metadata:scout:1", "state:parser:stop"]
    for data in (b"", b"{", b"[]", b"\xff\xfe", b'{"drone_id": "a:b"}'):
        for stream in ("events:raw", "events:parsed"):
            rig.redis.xadd(stream, {"data": data, "report": data} if data else {"other": "x"})
        for channel in channels:
            rig.redis.publish(channel, data)
    vehicle.send_counter_events(3)
    vehicle.send_report([NO_GPS])
    rig.wait_for_can_arm("false")
    entries = rig.redis.execute_command("XRANGE", "events:parsed", "-", "+", NEVER_DECODE=True)
    assert sum(b'"counter"' in fields.get(b"data", b"") for _, fields in entries) == 3
    assert "skipped a malformed entry" in caplog.text
    assert [record for record in caplog.records if record.exc_info] == []
