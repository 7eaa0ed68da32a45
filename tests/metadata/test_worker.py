"""The metadata worker with a real bridge: downloads, the cache, fallbacks and translations."""

import json
import lzma
from unittest import mock

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.ftp.packets import Opcode, parse_ftp_frame
from mavevents.mavlink.metadata import compute_crc32
from mavevents_workers.metadata import cache
from mavevents_workers.parser import definitions_cache
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.onboard import build_ulog
from support.rig import run_cli, wait_until
from support.samples import make_qt_translation
from support.udp_vehicle import ServedMetadata

pytestmark = [pytest.mark.fakeredis, pytest.mark.integration]

REQUEST_MESSAGE = 512  # MAV_CMD
EVENTS_PATH = "/etc/events.json.xz"


@pytest.fixture
def translated_files(https_server):
    """Metadata that names a German translation on `https_server`."""
    message_path = f"/components/1/event_groups/default/events/{compute_sub_id('commander_armed_by')}/message"
    translation = make_qt_translation((message_path, "Motors armed", "Motoren scharf", ""))
    https_server.pages["/summary"] = json.dumps({"de_DE": {"url": f"{https_server.url}/de.ts.xz"}}).encode()
    https_server.pages["/de.ts.xz"] = lzma.compress(translation)
    return ServedMetadata(translationUri=f"{https_server.url}/summary")


def get_opened_paths(vehicle):
    packets = [parse_ftp_frame(frame)[1] for frame in vehicle.received_frames if frame.message_id == messages.FTP]
    return list(dict.fromkeys(packet.data.decode() for packet in packets if packet.opcode == Opcode.OPEN))


def read_event_messages(rig):
    return [event["message"] for event in rig.read_stream()]


def test_firmware_of_six_vehicles_is_downloaded_stored_and_compiled_once(rig, monkeypatch):
    rig.start_workers()
    compile_spy = mock.Mock(wraps=definitions_cache.compile_document)
    monkeypatch.setattr(definitions_cache, "compile_document", compile_spy)
    system_ids = range(3, 9)
    vehicles = [rig.start_vehicle(system_id, files=ServedMetadata()) for system_id in system_ids]
    states = [rig.wait_for_metadata("ready", system_id) for system_id in system_ids]
    assert sorted(state["source"] for state in states) == ["cache"] * 5 + ["ftp"]
    assert sum(EVENTS_PATH in get_opened_paths(vehicle) for vehicle in vehicles) == 1
    (file_key,) = {state["key"] for state in states}
    assert {state["crc"] for state in states} == {compute_crc32(ServedMetadata().packed)}
    assert json.loads(rig.redis.get(file_key)) == json.loads(build_metadata_json())
    for system_id in system_ids:
        rig.wait_for_can_arm("true", system_id)
    assert compile_spy.call_count == 1


def test_cached_firmware_needs_no_ftp(rig):
    rig.start_workers()
    rig.start_ready_vehicle(2, files=ServedMetadata())
    vehicle = rig.start_ready_vehicle(files=ServedMetadata())
    assert get_opened_paths(vehicle) == []
    assert vehicle.get_received_commands(REQUEST_MESSAGE)


def test_download_succeeds_on_a_lossy_link(rig):
    rig.start_workers("bridge", "metadata")
    rig.start_vehicle(files=ServedMetadata()).loss = 0.3
    assert rig.wait_for_metadata("ready")["source"] == "ftp"


def test_missing_onboard_file_falls_back_to_https(rig, https_server):
    https_server.pages["/events.xz"] = ServedMetadata().packed
    rig.start_workers("bridge", "metadata", https_hosts=[https_server.host])
    rig.start_vehicle(files=ServedMetadata(uri="mftp://wrong.xz", uriFallback=f"{https_server.url}/events.xz"))
    assert rig.wait_for_metadata("ready")["source"] == "https"
    assert https_server.requested_paths == ["/events.xz"]


def test_failed_fetch_names_each_uri_and_cause_and_is_retried(rig, https_server):
    fallback_url = f"{https_server.url}/events.xz"
    rig.start_workers(https_hosts=[https_server.host])
    rig.start_vehicle(files=ServedMetadata(uri="mftp://wrong.xz", uriFallback=fallback_url))
    error = rig.wait_for_metadata("failed")["error"]
    assert error == f"mftp://wrong.xz: the vehicle has no such file; then {fallback_url}: HTTP 404 Not Found"
    https_server.pages["/events.xz"] = ServedMetadata().packed
    assert rig.wait_for_metadata("ready")["source"] == "https"
    wait_until(lambda: rig.get_json("health:scout").get("source") == "report")


@pytest.mark.parametrize(("files", "cause"), [(ServedMetadata(fileCrc=1), "CRC"), (ServedMetadata(b"{oops"), "JSON")])
def test_mismatched_or_malformed_file_is_not_used_and_is_fetched_again(rig, files, cause):
    rig.start_workers("bridge", "metadata")
    vehicle = rig.start_vehicle(files=files)
    assert cause in rig.wait_for_metadata("failed")["error"]
    vehicle.received_frames.clear()
    wait_until(lambda: EVENTS_PATH in get_opened_paths(vehicle))
    assert rig.get_json("metadata:scout:1")["key"] is None


def test_https_file_of_another_firmware_is_rejected(rig, https_server):
    https_server.pages["/events.xz"] = ServedMetadata().packed
    rig.start_workers("bridge", "metadata", https_hosts=[https_server.host])
    rig.start_vehicle(files=ServedMetadata(build_metadata_json() + b" ", uri=f"{https_server.url}/events.xz"))
    assert "another firmware's" in rig.wait_for_metadata("failed")["error"]


def test_user_file_is_used_only_for_named_vehicles_without_their_own(rig):
    path = rig.directory / "custom.json"
    path.write_text(build_metadata_json().decode().replace("Test event", "Custom"), encoding="utf-16")
    rig.start_workers(metadata=[f"scout={path}", f"3={path}"])
    scout = rig.start_ready_vehicle(files=ServedMetadata(uri="mftp://wrong"))
    rig.start_vehicle(2, files=ServedMetadata(type=1))
    rig.start_vehicle(3)
    scout.send_counter_events()
    rig.assert_all_events_arrive(scout)
    assert "Custom number 0" in read_event_messages(rig)
    assert rig.wait_for_metadata("ready")["source"] == "file"
    assert rig.wait_for_metadata("ready", "3")["source"] == "ftp"
    assert "names no events file" in rig.wait_for_metadata("unsupported", "sprayer")["error"]


def test_user_file_can_be_a_log_with_embedded_metadata(rig):
    path = rig.directory / "flight.ulg"
    path.write_bytes(build_ulog([]))
    rig.start_workers("bridge", "metadata", metadata=[str(path)])
    rig.start_vehicle(files=ServedMetadata(uri="mftp://wrong"))
    assert rig.wait_for_metadata("ready")["source"] == "file"


def test_request_for_a_file_that_the_vehicle_has_not_announced_is_refused(rig):
    rig.start_workers("bridge", "metadata")
    vehicle = rig.start_vehicle(files=ServedMetadata())
    rig.wait_for_metadata("ready")
    replies = rig.record_messages("mavevents:replies")
    request = {"kind": "read", "drone_id": "scout", "component_id": 1, "uri": "mftp://etc/secret", "request_id": "x"}
    rig.redis.publish("mavevents:requests", json.dumps(request))
    _, reply = wait_until(lambda: replies)[-1]
    assert reply["state"] == "failed"
    assert "the component has not" in reply["error"]
    assert get_opened_paths(vehicle) == ["/etc/general.json.xz", EVENTS_PATH]


def test_translation_is_fetched_from_the_uri_in_the_metadata(rig, https_server, translated_files):
    rig.start_workers(https_hosts=[https_server.host], locale="de")
    vehicle = rig.start_ready_vehicle(files=translated_files)

    def is_next_event_translated():
        vehicle.send_event("commander_armed_by", "info", "command_external")
        return "Motoren scharf" in read_event_messages(rig)

    wait_until(is_next_event_translated)
    assert rig.get_json("metadata:scout:1")["translation_key"]


def test_decode_uses_the_network_only_with_a_locale(tmp_path, https_server, translated_files):
    path = tmp_path / "flight.tlog"
    path.write_bytes(build_tlog(simulate_flight(), simulate_download(START_TIME + 2, translated_files)))
    arguments = ["decode", path, "--https-host", https_server.host]
    assert "Motors armed" in run_cli(*arguments).stdout
    assert https_server.requested_paths == []
    assert "Motoren scharf" in run_cli(*arguments, "--locale", "de_DE").stdout


def test_new_files_beyond_the_limit_for_a_drone_are_rejected(rig, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES_PER_DRONE", len(build_metadata_json()) + 1000)
    rig.start_workers("bridge", "metadata")
    vehicle = rig.start_vehicle()
    rig.wait_for_metadata("ready")
    vehicle.reboot(ServedMetadata(build_metadata_json() + b" "))
    assert "files of scout exceed the limit" in rig.wait_for_metadata("failed")["error"]
