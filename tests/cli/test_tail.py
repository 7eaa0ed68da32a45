"""The `tail` command."""

import json
import subprocess
import time

import pytest

from mavevents import Position
from mavevents_workers.cli.tail import print_entry
from support.rig import wait_until
from support.stored import append_entries, make_change, make_parsed_event

TEXT_COLUMN = 29


def start_tail(rig, *options, env=None):
    return rig.spawn_cli("tail", "--since", "3d", *options, env=env, stdout=subprocess.PIPE, encoding="utf-8")


def read_lines(process, line_count):
    return [process.stdout.readline() for _ in range(line_count)]


def test_json_output_has_only_events_of_the_drone_and_level(rig):
    append_entries(
        rig.redis,
        make_parsed_event(0, drone_id="sprayer", level="warning"),
        make_parsed_event(1, level="info", internal_level="info"),
        make_parsed_event(2, level="warning", message="Battery is down to 2%"),
    )
    (line,) = read_lines(start_tail(rig, "--drone", "scout", "--level", "warn", "--json"), 1)
    assert json.loads(line)["message"] == "Battery is down to 2%"


def test_events_and_losses_are_colored(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.drop_counter_events(25)
    vehicle.send_event("battery_low", "warning", 2)
    lines = read_lines(start_tail(rig, "--level", "warning", env={"FORCE_COLOR": "1"}), 2)
    assert {line[10:].split(" lost from")[0] for line in lines} == {
        "scout    \x1b[33mwarning   Battery is down to 2%\x1b[0m\n",
        "scout    \x1b[35mlost      6 events",
    }


@pytest.mark.parametrize("options", [["--changes", "--alarm"], ["--alarm"]])
def test_alarm_option_selects_only_alarms(rig, options):
    append_entries(rig.redis, make_change(0, "offline", level="warning"), make_change(1, "offline", level="critical"))
    (line,) = read_lines(start_tail(rig, *options, "--json"), 1)
    change = json.loads(line)
    assert (change["uid"], change["alarm"]) == ("change-1", True)


def test_sigterm_is_a_clean_exit(rig):
    append_entries(rig.redis, make_parsed_event(0))
    process = start_tail(rig)
    read_lines(process, 1)
    process.terminate()
    assert process.wait(20) == 0


def test_change_from_an_earlier_day_is_shown_with_its_date(rig):
    timestamp = time.time() - 200_000
    change = make_change(0, "failsafe", cause="battery", action="return", level="critical", timestamp=timestamp)
    append_entries(rig.redis, change)
    time_text = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(timestamp))
    lines = read_lines(start_tail(rig, "--changes"), 1)
    assert lines == [f"{time_text}  scout    critical  [failsafe: battery, return] 0\n"]


def test_further_reason_is_indented_and_escaped(rig):
    append_entries(rig.redis, make_change(2, "not_ready", reasons=("2", "No \x1b[2Jfix")))
    first_line, second_line = read_lines(start_tail(rig, "--changes"), 2)
    assert first_line.endswith("scout    info      [not_ready] 2\n")
    assert second_line.startswith(" " * TEXT_COLUMN)
    assert second_line.lstrip() == "- No \\x1b[2Jfix\n"


def test_changes_are_filtered_by_drone(rig):
    append_entries(rig.redis, make_change(0), make_change(1, drone_id="sprayer"), make_change(2))
    lines = read_lines(start_tail(rig, "--changes", "--drone", "scout", "--json"), 2)
    assert [json.loads(line)["uid"] for line in lines] == ["change-0", "change-2"]


def test_only_alarm_kinds_are_shown_with_their_position(rig):
    current = Position(lat=47.3977, lon=-8.5456, height_m=12.4, timestamp=time.time())
    outdated = Position(lat=47.3977, lon=-8.5456, timestamp=time.time() - 20)
    append_entries(
        rig.redis,
        make_change(0, "emergency", level="emergency", detail="crash", position=current),
        make_change(1, "offline", detail="link", position=outdated),
        make_change(2, position=current),
    )
    assert [line.partition("scout    ")[2] for line in read_lines(start_tail(rig, "--changes"), 3)] == [
        "emergency [emergency: crash] 0 (at 47.397700,-8.545600, 12 m above home)\n",
        "info      [offline: link] 1 (at 47.397700,-8.545600, 20 s earlier)\n",
        "info      [armed] 2\n",
    ]


def test_absent_workers_give_a_warning(rig):
    start_tail(rig, "--changes")
    warning = wait_until(rig.output_path.read_text)
    assert warning.startswith("warning: ")
    assert "no bridge or parser or health worker" in warning


@pytest.mark.parametrize("options", [[], ["--json"], ["--changes"], ["--changes", "--json"]])
def test_bidirectional_override_is_escaped(rig, options):
    message = "safe \u202eefasnu"
    append_entries(rig.redis, make_parsed_event(0, message=message), make_change(0, message=message))
    (line,) = read_lines(start_tail(rig, *options), 1)
    assert "safe \\u202eefasnu" in line


def test_misspelled_drone_name_gets_a_suggestion(rig):
    rig.redis.sadd("mavevents:drones", "scout", "sprayer")
    rig.spawn_cli("tail", "--drone", "sprayer", "--drone", "Scuot")
    assert wait_until(rig.output_path.read_text) == "warning: No drone named Scuot has been seen. Did you mean scout?\n"


@pytest.mark.parametrize(
    ("text", "expected_lines"),
    [
        ("Failsafe: radio control lost, returning", ["Failsafe: radio control lost,", "returning"]),
        ("Refused\n- [bold]GPS[/bold]\n" + "x" * 40, ["Refused", "- [bold]GPS[/bold]", "x" * 31, "x" * 9]),
        ("電池残量低下 " * 3, ["電池残量低下 電池残量低下", "電池残量低下"]),  # each character takes two cells
    ],
)
def test_text_on_a_terminal_is_wrapped_within_its_column(monkeypatch, capsys, text, expected_lines):
    monkeypatch.setenv("COLUMNS", "60")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    print_entry(None, "scout", "critical", text)
    first_line, *continuation_lines = capsys.readouterr().out.splitlines()
    assert first_line[TEXT_COLUMN:] == expected_lines[0]
    assert continuation_lines == [" " * TEXT_COLUMN + line for line in expected_lines[1:]]


def test_text_in_a_pipe_is_not_wrapped(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")  # a parent that has loaded readline exports this
    print_entry(None, "scout", "info", "text " * 100)
    assert len(capsys.readouterr().out.splitlines()) == 1


def test_out_of_range_timestamp_is_shown_as_unknown(capsys):
    print_entry(1e300, "scout", "info", "text")
    assert capsys.readouterr().out.startswith("??:??:??  scout")
