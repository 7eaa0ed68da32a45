"""Events, boots and downloaded metadata in a tlog."""

import lzma
import struct
import tracemalloc
from types import SimpleNamespace

import pytest

from mavevents import read_log
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents_workers.simulator.px4_events import build_metadata_json, load_firmware_metadata
from mavevents_workers.simulator.vehicles import ArduPilot
from support.logs import (
    START_TIME,
    build_text_packet,
    build_tlog,
    build_tlog_record,
    simulate_download,
    simulate_flight,
    simulate_telemetry,
)
from support.udp_vehicle import ServedMetadata

FLIGHT = list(simulate_flight())
DOWNLOAD = list(simulate_download(START_TIME + 5))
DISPLAYED_NAMES = [
    "booted",
    "commander_arm_denied_resolve_failures",
    "gps_acquired",
    "commander_armed_by",
    "navigator_takeoff_default_alt",
    "commander_failsafe_enter_low_bat",
    "commander_failsafe_enter",
    "commander_landing_detected",
    "commander_disarmed_by",
]


def test_events_are_rendered_with_metadata_that_is_downloaded_after_them(decode):
    log = decode(build_tlog(FLIGHT, DOWNLOAD))
    assert log.displayed_names == DISPLAYED_NAMES
    assert log.events[0].timestamp == pytest.approx(START_TIME)
    assert log.warnings == []


def test_downloaded_metadata_takes_precedence_over_supplied_metadata(decode):
    reworded = build_metadata_json().replace(b"Motors armed", b"Reworded")
    assert "Motors armed" in decode(build_tlog(FLIGHT, DOWNLOAD), reworded).messages


def test_events_are_deduplicated_and_reordered_and_a_gap_is_counted(decode):
    event_entries = [entry for entry in FLIGHT if entry[1].message_id == messages.EVENT]
    late_entry = event_entries[2]
    lost_entry = event_entries[-2]
    received = [entry for entry in FLIGHT if entry not in (late_entry, lost_entry)]
    retransmitted = [(time + 1, packet) for time, packet in event_entries[:9]]
    events = decode(build_tlog(received, retransmitted, DOWNLOAD)).events
    assert [event.index for event in events] == [*range(len(event_entries) - 2), len(event_entries) - 1]
    assert events[2].recovered
    assert events[-1].lost_before == 1


def test_downloaded_metadata_applies_only_to_its_vehicle_and_boot(decode):
    other_vehicle = [(time, packet, 2) for time, packet in simulate_flight(system=2, start=START_TIME + 0.1)]
    log = decode(build_tlog(FLIGHT, DOWNLOAD, other_vehicle, simulate_flight(start=START_TIME + 45)))
    assert len({(event.drone_id, event.boot_id) for event in log.events}) == 3
    assert {event.boot_id for event in log.events if event.known} == {log.events[0].boot_id}
    assert "--metadata" in log.warnings[0]


def test_boot_that_announces_the_same_general_file_shares_the_download(decode):
    announcement = next(simulate_download(START_TIME + 50))
    log = decode(build_tlog(FLIGHT, DOWNLOAD, simulate_flight(start=START_TIME + 45), [announcement]))
    assert log.displayed_names == DISPLAYED_NAMES * 2


def test_download_after_a_reboot_is_read_although_repeated_downloads_were_skipped(decode):
    reworded = build_metadata_json().replace(b"is up", b"is on")
    files = {"/etc/extras/all_events.json.xz": lzma.compress(reworded)}
    served = SimpleNamespace(files=files, general=load_firmware_metadata()[1].general)
    _, *unannounced_download = simulate_download(START_TIME + 50, served)
    repeated_download = simulate_download(START_TIME + 9)
    second_flight = simulate_flight(start=START_TIME + 45)
    log = decode(build_tlog(FLIGHT, DOWNLOAD, repeated_download, second_flight, unannounced_download))
    boot_messages = [event.message for event in log.events if event.name == "booted"]
    assert boot_messages == ["Simulated autopilot is up", "Simulated autopilot is on"]


def test_download_with_a_wrong_crc_is_not_used(decode):
    log = decode(build_tlog(FLIGHT, simulate_download(START_TIME + 5, ServedMetadata(fileCrc=1234))))
    assert not any(event.known for event in log.events)
    assert "does not match its CRC" in log.warnings[0]


def test_concatenated_logs_are_both_read_when_the_time_goes_back(decode):
    content = build_tlog(FLIGHT) + build_tlog(simulate_flight(start=START_TIME - 1000))
    log = decode(content, build_metadata_json())
    assert log.displayed_names == DISPLAYED_NAMES * 2
    assert log.events[-1].timestamp < START_TIME


@pytest.mark.parametrize("partial_size", [3, 8, 12, 20])
def test_truncated_log_gives_all_complete_records_and_a_warning(decode, partial_size):
    partial_record = build_tlog_record(START_TIME + 99, messages.build_heartbeat(2))[:partial_size]
    log = decode(build_tlog(FLIGHT, DOWNLOAD) + partial_record)
    assert log.displayed_names == DISPLAYED_NAMES
    assert "middle of a record" in log.warnings[0]


def test_timers_run_on_input_from_any_drone_and_until_the_end_of_the_log(decode):
    texts = [
        (START_TIME + 1, build_text_packet("Arm: Not level")),
        (START_TIME + 2, build_text_packet("PreArm: A")),
        (START_TIME + 9, build_text_packet("Other"), 2),
    ]
    log = decode(build_tlog(simulate_telemetry(START_TIME, 60), texts))
    order = [item.message for item in log.items if hasattr(item, "message")]
    assert order.index("Arming refused: Not level") < order.index("Other") < order.index("Cleared: A")


def test_items_constructed_without_validation_are_valid_and_complete(decode):
    later_flights = [simulate_flight(ArduPilot, start=START_TIME + 45), simulate_flight(start=START_TIME + 120)]
    log = decode(build_tlog(FLIGHT, DOWNLOAD, *later_flights))
    variants = {(event.known, event.text is None) for event in log.events}
    assert variants == {(True, True), (True, False), (False, True)}
    for item in log.events + log.statuses:
        assert item == type(item).model_validate(item.__dict__, strict=True)
    for event in log.events:  # users see the order of an event's fields
        assert event.to_json() == type(event).model_validate(event.__dict__).to_json()


def test_components_above_the_limit_are_skipped_with_a_warning(decode):
    timestamp = struct.pack(">Q", int(START_TIME * 1e6))
    frames = [FrameWriter(1, component).build_frame(build_text_packet("Text")) for component in range(1, 20)]
    log = decode(b"".join(timestamp + frame for frame in frames))
    assert len(log.events) == 16
    assert log.warnings == ["drone 1 has more than 16 components; 3 messages of the additional components were skipped"]


def test_log_of_only_a_ground_station_gives_a_warning(decode):
    heartbeats = [(START_TIME + second, messages.build_heartbeat(messages.TYPE_GCS), 255) for second in range(9)]
    log = decode(build_tlog(heartbeats))
    assert log.items == []
    assert "contains no vehicle heartbeat" in log.warnings[0]


def measure_peak_memory(path, event_count):
    events = [messages.Event(1, 1000 + index * 10, index, arguments=b"x" * 40) for index in range(event_count)]
    entries = [(START_TIME + index / 100, messages.pack_message(event)) for index, event in enumerate(events)]
    path.write_bytes(build_tlog(entries))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_log(path, on_warning=lambda _: None)) == event_count
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.integration
def test_memory_does_not_grow_with_the_length_of_a_tlog(tmp_path, monkeypatch):
    monkeypatch.setattr("mavevents.logs.recording.CHUNK_BYTES", 1 << 16)
    monkeypatch.setattr("mavevents.logs.tlog.spool.MAX_ITEMS_IN_MEMORY", 1000)
    path = tmp_path / "long"
    measure_peak_memory(path, 12_000)  # fills the caches, which have their own limits
    assert measure_peak_memory(path, 12_000) < measure_peak_memory(path, 8_000) + 200_000
