"""The choice of metadata for the events of a log, and the removal of texts that duplicate an event."""

import lzma

import pytest

from mavevents import read_log
from mavevents.mavlink import messages
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id, load_firmware_metadata
from support.logs import START_TIME, build_event_ulog, build_text_packet, build_tlog, simulate_flight
from support.onboard import build_event_row, build_ulog

REWORDED_METADATA = build_metadata_json().replace(b"Motors armed", b"Reworded")
EVENTS = [
    (1, "commander_armed_by", 0x69, b""),
    (2, "battery_low", 0x86, b"\7"),
    (3, "commander_disarmed_by", 0x66, b""),
]
UNUSABLE_METADATA = [
    pytest.param({"digest": "0" * 64}, "SHA-256", id="wrong digest"),
    pytest.param({"metadata": lzma.compress(b"{")}, "not JSON", id="invalid"),
    pytest.param({"metadata": False}, "--metadata", id="missing"),
]


def test_read_log_prefers_the_logs_metadata_and_displays_by_the_more_severe_level(tmp_path):
    path = tmp_path / "log.bin"
    path.write_bytes(build_event_ulog(EVENTS, [(1.5, "[x] plain"), (1.6, "[x] Armed\t")]))
    warnings = []
    events = list(read_log(path, metadata=REWORDED_METADATA, on_warning=warnings.append))
    assert [(event.message, event.display) for event in events] == [
        ("Motors armed", True),
        ("[x] plain", True),
        ("Battery is down to 7%", True),
        ("Motors disarmed", True),
    ]
    assert (events[0].drone_id, events[0].time_boot_ms) == ("7", 1000)
    assert warnings == []


@pytest.mark.parametrize(("options", "warning"), UNUSABLE_METADATA)
def test_event_without_usable_metadata_keeps_its_id_level_and_data(decode, options, warning):
    log = decode(build_event_ulog(EVENTS, **options))
    event = log.events[1]
    event_id = load_firmware_metadata()[0].get("battery_low").id
    assert (event.known, event.namespace, event.internal_level) == (False, "unknown", "protocol")
    assert event.message == f"Unknown event {event_id} (sub id {compute_sub_id('battery_low')}), data 07"
    assert warning in log.warnings[0]


@pytest.mark.parametrize(("options", "warning"), UNUSABLE_METADATA)
def test_supplied_metadata_replaces_unusable_metadata(decode, options, warning):
    assert decode(build_event_ulog(EVENTS, **options), REWORDED_METADATA).messages[0] == "Reworded"


@pytest.mark.parametrize("expected", ["(v1.13.3)", ".px4", "build directory", "another log"])
def test_missing_metadata_warning_names_the_firmware_and_the_sources(decode, expected):
    content = build_ulog([build_event_row(1, "booted", 0)], {"uint32_t ver_sw_release": 0x010D03FF}, metadata=False)
    assert expected in decode(content).warnings[0]


def test_missing_metadata_is_not_reported_as_a_missing_health_report(decode):
    log = decode(build_tlog(simulate_flight()))
    assert not any("health report" in reason for change in log.get_changes() for reason in change.reasons)
    assert [(state.state, state.health_reports) for state in log.metadata_states] == [("failed", False)]


def test_metadata_is_unsupported_for_a_px4_tlog_without_events(decode):
    heartbeat = messages.encode_message("heartbeat", 2, messages.PX4, 1, 1 << 16, 0, 3)
    log = decode(build_tlog([(START_TIME + second, heartbeat) for second in range(9)]))
    assert [state.state for state in log.metadata_states] == ["unsupported"]
    (not_ready,) = log.get_changes("not_ready")
    assert "metadata" not in not_ready.message


def test_metadata_is_unsupported_for_a_ulog_that_has_it_but_no_events(decode):
    log = decode(build_ulog([("vehicle_status", 1, 2, 2, 2, False, False), ("text", 2, "Low battery\t")]))
    assert [state.state for state in log.metadata_states] == ["unsupported"]
    assert log.messages == ["Low battery"]


@pytest.mark.parametrize(
    ("metadata", "expected"),
    [(build_metadata_json(), ["Plain"]), (None, ["Autopilot up", "Plain"])],
    ids=["with metadata", "without metadata"],
)
def test_duplicate_text_is_dropped_only_if_its_event_can_be_rendered(decode, metadata, expected):
    texts = [(START_TIME + 0.1, build_text_packet(text)) for text in ("Autopilot up\t", "Plain")]
    events = decode(build_tlog(simulate_flight(), texts), metadata).events
    assert [event.message for event in events if event.text] == expected


@pytest.mark.parametrize(
    ("text", "time_s", "is_kept"),
    [
        ("[commander] Motors armed", 5, False),
        ("Armed", 4.5, False),
        ("Other text, same time", 5, False),
        ("Other text", 4.5, True),
        ("The motors are too hot, and it is not safe to fly", 4.5, True),
        ("Motors armed", 3.5, True),
    ],
)
def test_held_text_keeps_its_position_unless_a_displayed_event_duplicates_it(decode, text, time_s, is_kept):
    rows = [("text", time_s, f"{text}\t"), ("text", 5.1, "Next"), build_event_row(5, "commander_armed_by", 0, 0x44)]
    kept_texts = [text] if is_kept else []
    assert decode(build_ulog(rows)).messages == [*kept_texts, "Motors armed", "Next"]


def test_text_of_a_health_check_is_not_dropped_for_a_simultaneous_displayed_event(decode):
    rows = [
        ("text", 5, "No GPS fix\t"),
        build_event_row(5, "no_gps_fix", 0),
        build_event_row(5.01, "gps_acquired", 1, 0x44),
    ]
    assert "No GPS fix" in decode(build_ulog(rows)).messages
