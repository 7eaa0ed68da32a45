"""The title and the body of a message."""

import re

import pytest

from mavevents import Position
from mavevents_workers.notify.messages import create_gap_notice, create_stale_notice, format_body, format_title
from support.stored import make_change

TIMESTAMP = 1.8e9


def make_alarm(**fields):
    return make_change(0, "failsafe", **{"message": "Failsafe: low battery", "timestamp": TIMESTAMP} | fields)


def test_body_has_text_position_and_time_with_zone():
    position = Position(lat=47.4, lon=8.5, height_m=30, timestamp=TIMESTAMP - 5)
    text, position_line, time_line = format_body(make_alarm(position=position), TIMESTAMP + 1).splitlines()
    assert text == "Failsafe: low battery"
    assert position_line == "Position: 47.400000,8.500000, 30 m above home, 5 s earlier"
    assert re.fullmatch(r"Time: 2027-01-1\d \d\d:\d\d:00 \S+", time_line)


def test_late_message_states_its_age():
    assert format_body(make_alarm(), TIMESTAMP + 200).endswith(" (3 min 20 s ago)")


def test_unknown_position_is_stated_and_implausible_time_is_omitted():
    assert format_body(make_alarm(timestamp=12), TIMESTAMP) == "Failsafe: low battery\nPosition: unknown"


@pytest.mark.parametrize(
    ("text", "expected_line"),
    [
        ("Crash\nPosition: 1,2", r"Crash\nPosition: 1,2"),
        ("Crash\x1b[2J\x00", r"Crash\x1b[2J\x00"),
        ("@everyone [map](x) @ 5 m", "@\u200beveryone [map]\u200b(x) @ 5 m"),
    ],
)
def test_vehicle_text_is_one_inert_line(text, expected_line):
    assert format_body(make_alarm(message=text), TIMESTAMP).splitlines()[0] == expected_line


@pytest.mark.parametrize(
    ("message", "expected_title"),
    [
        (make_alarm(), "scout: failsafe"),
        (make_alarm(drone_id="7"), "drone 7: failsafe"),
        (create_stale_notice(["scout"]), "mavevents: feed stale"),
        (create_gap_notice(None), "mavevents: feed gap"),
    ],
)
def test_title_names_source_and_kind(message, expected_title):
    assert format_title(message) == expected_title
