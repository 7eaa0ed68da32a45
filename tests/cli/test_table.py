"""Table layout."""

import pytest

from mavevents_workers.cli.table import format_table

HEADINGS = ("drone", "state", "why")


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")


def test_each_text_of_the_last_column_starts_a_line_and_wraps_with_a_hanging_indent():
    lines = format_table(HEADINGS, [("scout", "off", ["first " * 9, "second"])])
    assert lines == [
        "drone  state  why",
        "scout  off    first first first first first first first",
        "                first first",
        "              second",
    ]


def test_long_name_gets_its_own_line():
    name = "n" * 64
    lines = format_table(HEADINGS, [(name, "off", "reason"), ("scout", "ready", [])])
    assert lines == ["drone  state  why", name, "       off    reason", "scout  ready"]


def test_wide_characters_keep_the_columns_aligned():
    lines = format_table(HEADINGS, [("scout", "待機中", "a"), ("mapper", "off", "b")])
    assert lines[1:] == ["scout   待機中  a", "mapper  off     b"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [("[bold]x[/bold] :smile:", "[bold]x[/bold] :smile:"), ("a\u202eb\x1b[2J\nc", "a\\u202eb\\x1b[2J\\nc")],
)
def test_markup_and_control_characters_are_shown_as_text(text, expected):
    _, row = format_table(HEADINGS, [("scout", text, text)])
    assert row == f"scout  {expected}  {expected}"
