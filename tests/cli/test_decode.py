"""The `decode` command: its flight summary, timeline, filters and JSON output."""

import json
import os
import subprocess

import pytest

from mavevents import ConfigurationError
from mavevents.mavlink import messages
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.simulator.px4_events import build_metadata_json
from mavevents_workers.simulator.vehicles import ArduPilot
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.onboard import COPTER_FLIGHT, DATAFLASH_FORMATS, build_dataflash, build_event_row, build_ulog
from support.rig import CLI_COMMAND, run_cli, wait_until

LEVEL_COLUMN = 23
TEXT_COLUMN = 33
COPTER_LOG = build_dataflash(COPTER_FLIGHT)


@pytest.fixture(scope="module")
def px4_tlog():
    return build_tlog(simulate_flight(), simulate_download(START_TIME + 2))


@pytest.fixture
def decode(invoke, tmp_path):
    """Return a function that decodes the given content. The file's suffix is wrong for most formats, on purpose."""

    def decode_content(content, *options):
        (tmp_path / "flight.ulg").write_bytes(content)
        result = invoke("decode", "flight.ulg", *options)
        assert result.exit_code == 0, result.stderr
        return result

    return decode_content


def get_summary_lines(result):
    summary, _, _ = result.stdout.partition("\n\n")
    return summary.splitlines()


def get_timeline_lines(result):
    """Return the lines after the summary and the date heading."""
    _, _, timeline = result.stdout.rpartition("\n\n")
    return timeline.splitlines()[1:]


def get_texts(result):
    return [line[TEXT_COLUMN:] for line in get_timeline_lines(result)]


def parse_json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_health_reports_are_shown_as_changes(decode, px4_tlog):
    result = decode(px4_tlog)
    texts = get_texts(result)
    assert texts[:6] == [
        "The link is up",
        "Mode: loiter",
        "Simulated autopilot is up",
        "+ No GPS fix: 3 satellites in view",
        "+ No flight plan on board",
        "Not ready to arm: No GPS fix: 3 satellites in view",
    ]
    assert {"Cleared: No GPS fix: 3 satellites in view", "Ready to arm"} <= set(texts)
    assert result.stderr == ""


def test_timeline_starts_with_the_date(decode, px4_tlog):
    assert "\n\n2023-11-14, times in UTC\n22:13:20.000  1        info " in decode(px4_tlog).stdout


def test_timeline_is_in_chronological_order(decode, px4_tlog):
    times = [line[:12] for line in get_timeline_lines(decode(px4_tlog)) if not line.startswith(" ")]
    assert times == sorted(times)


def test_change_is_merged_into_the_event_that_reports_it(decode, px4_tlog):
    texts = get_texts(decode(px4_tlog))
    assert "Armed" not in texts
    assert texts[texts.index("Cannot arm yet") + 1] == "- No GPS fix: 3 satellites in view"


@pytest.mark.parametrize("level", ["critical", "crit"])
def test_level_and_group_filter_events(decode, px4_tlog, level):
    result = decode(px4_tlog, "--level", level, "--group", "default")
    assert get_texts(result) == ["Cannot arm yet", "Battery nearly empty: returning home"]


@pytest.mark.parametrize(("options", "expected_count"), [([], 9), (["--all"], 20)])
def test_json_has_one_event_per_line(decode, px4_tlog, options, expected_count):
    events = parse_json_lines(decode(px4_tlog, "--json", "--drone", "1=scout", *options))
    assert [event["drone_id"] for event in events] == ["scout"] * expected_count


def test_imperial_units_are_applied(decode, px4_tlog):
    assert "Climbing to 41.0 ft" in get_texts(decode(px4_tlog, "--units", "imperial"))


def test_lost_events_and_reboots_are_shown(decode, tmp_path):
    first_boot = [
        (timestamp, packet, *rest)
        for timestamp, packet, *rest in simulate_flight()
        if (timestamp, packet.message_id) != (START_TIME + 4, messages.EVENT)
    ]
    (tmp_path / "metadata.json").write_bytes(build_metadata_json())
    content = build_tlog(first_boot, simulate_flight(start=START_TIME + 45))
    texts = get_texts(decode(content, "--metadata", "metadata.json"))
    assert "1 event lost from number 65531: they were not sent again in time" in texts
    assert "The vehicle has rebooted" in texts


def test_control_characters_in_vehicle_text_are_escaped(decode):
    text_entry = (START_TIME + 1, build_text_packets(2, "a\x1b[2Jb\nfake\u009b", 0)[0])
    texts = get_texts(decode(build_tlog(simulate_flight(), [text_entry])))
    assert texts[texts.index("a\\x1b[2Jb") + 1] == "fake\\x9b"


def test_ardupilot_prearm_texts_give_readiness_changes(decode):
    texts = get_texts(decode(build_tlog(simulate_flight(ArduPilot))))
    assert [text for text in texts if "ready to arm" in text.lower()] == [
        "Not ready to arm: Waiting for a GPS fix, with 3 satellites in view so far",
        "Ready to arm",
        "Not ready to arm: Battery too low to fly",
    ]
    assert "+ PreArm: Waiting for a GPS fix, with 3 satellites in view so far" in texts


def test_dataflash_timeline_shows_each_fact_once(decode):
    lines = [line[LEVEL_COLUMN:] for line in get_timeline_lines(decode(COPTER_LOG))]
    assert [line for line in lines if "ready to arm" not in line.lower()] == [
        "info      ArduCopter V4.6.0 (0123abcd)",
        "info      Mode: LOITER",
        "critical  + Arm: Roll (RC1) is not neutral, check it",
        "info      Cleared: Roll (RC1) is not neutral, check it",
        "notice    Arming motors",
        "notice    Took off",
        "error     + Compass: unhealthy",
        "critical  Radio Failsafe (failsafe: radio control lost, returning)",
        "info      Mode: RTL",
        "warning   Radio Failsafe Cleared",
        "notice    Landed",
        "notice    Disarming motors",
    ]


def test_changes_are_shown_with_their_kind(decode):
    texts = get_texts(decode(COPTER_LOG, "--changes", "--level", "critical"))
    assert texts[-1] == "[failsafe: rc_loss, return] Failsafe: radio control lost, returning"


def test_explain_adds_only_rule_and_evidence_to_json_changes(decode):
    changes = parse_json_lines(decode(COPTER_LOG, "--changes", "--json"))
    explained_changes = parse_json_lines(decode(COPTER_LOG, "--changes", "--json", "--explain"))
    assert changes
    for change, explained in zip(changes, explained_changes, strict=True):
        assert explained.keys() - change.keys() == {"rule", "evidence"}
        assert change.items() <= explained.items()


@pytest.mark.parametrize("options", ["--changes --group default", "--html out --json", "--html out --level warn"])
def test_conflicting_options_are_refused(decode, options):
    with pytest.raises(ConfigurationError, match=options.split()[0]):
        decode(COPTER_LOG, *options.split())


@pytest.mark.parametrize("levels", [0x60, 0x06])
def test_timeline_shows_and_filters_by_the_more_severe_level(decode, levels):
    content = build_ulog([build_event_row(1, "booted", 0, levels), ("dropout", 1, 30)])
    event_line, dropout_line = (line[LEVEL_COLUMN:] for line in get_timeline_lines(decode(content, "--level", "alert")))
    assert event_line == "emergency Simulated autopilot is up"
    assert dropout_line.startswith("lost      the logger dropped 0.030 s")


@pytest.mark.parametrize("levels", [0x60, 0x06])
def test_json_keeps_both_levels(decode, levels):
    content = build_ulog([build_event_row(1, "booted", 0, levels)])
    (event,) = parse_json_lines(decode(content, "--level", "alert", "--json"))
    assert {event["level"], event["internal_level"]} == {"emergency", "info"}


@pytest.mark.parametrize(
    ("options", "expected_warning"),
    [
        ("--drone 2=scout", "--drone 2=scout matches nothing: the log's system ids are 1"),
        ("--translation de.ts", "metadata: the translation matches no string"),
        ("--group helth", "--group helth matches nothing: the log's groups are arming_check, default, health"),
        ("--explain --json", "--explain has no effect"),
    ],
)
def test_option_without_effect_gives_a_warning(decode, tmp_path, px4_tlog, options, expected_warning):
    (tmp_path / "de.ts").write_text("<TS/>")
    (warning,) = decode(px4_tlog, *options.split()).stderr.splitlines()
    assert warning.startswith(f"warning: {expected_warning}")


def test_output_starts_with_the_flight_summary(decode):
    heading, ending, failsafe, *_ = get_summary_lines(decode(COPTER_LOG))
    assert heading == "Flight 1 of drone 7, 10 s after boot: 31 s armed, 28 s in the air"
    assert ending == "  Landed"
    assert failsafe.startswith("  Failsafe: radio control lost, returning")


def test_flight_that_ends_in_the_air_is_listed_first_with_its_position(decode):
    second_flight = [("ARM", 50, 1), ("EV", 52, 28), ("POS", 60, 47.5, 8.25, 430, 30)]
    heading, ending, *other_lines = get_summary_lines(decode(build_dataflash([*COPTER_FLIGHT, *second_flight])))
    assert heading == "Flight 2 of drone 7, 50 s after boot: 10 s armed, 8 s in the air"
    assert ending == "  The record ends in the air. Last position: 47.500000, 8.250000, 30 m above home"
    assert next(line for line in other_lines if not line.startswith(" ")).startswith("Flight 1 of")


@pytest.fixture
def repetitive_log():
    records = [COPTER_FLIGHT[1]]
    records += [("MSG", second, "PreArm: RC not found") for second in (2, 22, 42)]
    records += [("MSG", second, "Gear up") for second in (43, 44, 45, 46, 63)]
    return build_dataflash(records)


def test_repeated_texts_are_counted_and_an_active_problem_is_shown_once(decode, repetitive_log):
    texts = [text for text in get_texts(decode(repetitive_log)) if "ready to arm" not in text.lower()]
    assert texts[1:] == ["+ PreArm: RC not found", "Gear up", "(the same 3 more times, until now)", "Gear up"]


def test_all_shows_every_repetition(decode, repetitive_log):
    output = decode(repetitive_log, "--all").stdout
    assert output.count("PreArm: RC not found") == 3
    assert output.count("Gear up") == 5


@pytest.fixture
def crash_log():
    """Three flights: the first lands, the second crashes, and the third ends in the air."""
    takeoff = [("ARM", 50, 1), ("EV", 52, 28), ("POS", 59, 47.5, 8.25, 400, 0)]
    crash = [("ERR", 60, 12, 1), ("MSG", 60, "Crash: Disarming: AngErr=61>30"), ("EV", 60, 18), ("ARM", 60, 0)]
    return build_dataflash([*COPTER_FLIGHT, *takeoff, *crash, ("ARM", 90, 1), ("EV", 92, 28)])


def test_summary_lists_an_emergency_first(decode, crash_log):
    lines = get_summary_lines(decode(crash_log))
    assert [line[:8] for line in lines if not line.startswith(" ")] == ["Flight 2", "Flight 3", "Flight 1"]
    assert lines[1].startswith("  Emergency: ")
    assert "10 s after arming. Last position: 47.500000, 8.250000" in lines[1]


def test_timeline_shows_an_emergency_once(decode, crash_log):
    lines = get_timeline_lines(decode(crash_log))
    (emergency_line,) = [line for line in lines if line[LEVEL_COLUMN:].startswith("emergency")]
    assert "Crash: Disarming: AngErr=61>30 (emergency: " in emergency_line


@pytest.fixture
def rover_log():
    formats = DATAFLASH_FORMATS | {"MISE": ("QHHH", "TimeUS,CTot,CNum,CId")}
    start = [("MSG", 1, "ArduRover V4.6.0"), ("MODE", 1, 10, 10, 1), ("ARM", 2, 1), ("MISE", 3, 3, 1, 16)]
    return build_dataflash([*start, ("MSG", 9, "Reached waypoint #1"), ("ARM", 12, 0)], formats)


def test_rover_summary_does_not_mention_a_missing_takeoff(decode, rover_log):
    assert get_summary_lines(decode(rover_log))[1] == "  Disarmed, mission interrupted by the pilot at item 1"


def test_waypoint_is_shown_once(decode, rover_log):
    assert [text for text in get_texts(decode(rover_log)) if text.startswith("Reached")] == ["Reached waypoint #1"]


@pytest.fixture
def large_log_path(tmp_path):
    path = tmp_path / "large.tlog"
    path.write_bytes(build_tlog(simulate_flight()) + bytes(21 << 20))
    return path


@pytest.mark.integration
def test_progress_bar_is_not_shown_in_a_pipe(large_log_path):
    assert "reading" not in run_cli("decode", large_log_path).stderr


@pytest.mark.integration
def test_progress_bar_on_a_terminal_leaves_stdout_valid(large_log_path):
    master_descriptor, slave_descriptor = os.openpty()
    command = [*CLI_COMMAND, "decode", "--json", large_log_path]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=slave_descriptor, env=environment) as process:
        wait_until(lambda: b"reading" in os.read(master_descriptor, 10_000), "the progress bar appears")
        events = [json.loads(line) for line in process.stdout]
    os.close(master_descriptor)
    os.close(slave_descriptor)
    assert events
