import json

import pytest

from mavevents.presentation.terminal import escape_json_controls, escape_line, format_change_details, format_line
from support.flights import ChangeSequence


def test_escaped_line_has_no_control_characters():
    assert escape_line("a\x1b[2J\n\u202eb\u009b") == "a\\x1b[2J\\n\\u202eb\\x9b"


def test_escaped_json_is_ascii_and_has_the_same_value():
    text = "a\u009b\u202eb"
    escaped = escape_json_controls(json.dumps(text, ensure_ascii=False).encode())
    assert escaped.isascii()
    assert json.loads(escaped) == text


def test_continuation_line_is_aligned_with_the_message():
    first, second = format_line("12:00:00", "scout", "info", "first\nsecond", use_color=False).splitlines()
    assert first.index("first") == second.index("second")


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("failsafe", {"cause": "battery", "detail": "battery", "action": "land"}, "[failsafe: battery, land] Text"),
        ("emergency_ended", {"detail": "kill"}, "[emergency_ended: kill] Text"),
        ("not_ready", {"reasons": ["Text", "No GPS"]}, "[not_ready] Text\n- No GPS"),
    ],
)
def test_change_details_have_each_filter_value_and_reason_once(kind, fields, expected):
    change = ChangeSequence().add_change(1, kind, message="Text", **fields).changes[-1]
    assert format_change_details(change) == expected
