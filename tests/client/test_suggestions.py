"""Hints for unknown drone names and modes."""

import pytest

from mavevents.client.suggestions import format_drone_hint, format_mode_hint
from support.stored import make_health


@pytest.mark.parametrize(
    ("drone_id", "known_ids", "expected_hint"),
    [
        ("scout", ["scout"], None),
        ("scout", [], "No drone has been seen yet."),
        ("scuot", ["scout"], "No drone named scuot has been seen. Did you mean scout?"),
        ("1", ["scout", "sprayer"], "No drone named 1 has been seen. Known: scout, sprayer."),
    ],
)
def test_drone_hint_is_given_only_for_unknown_drone(drone_id, known_ids, expected_hint):
    assert format_drone_hint(drone_id, known_ids) == expected_hint


@pytest.mark.parametrize("mode", [None, "TAKEOFF"])
def test_known_or_default_mode_has_no_hint(mode):
    assert format_mode_hint(mode, make_health()) is None


def test_mode_has_no_hint_before_first_report():
    assert format_mode_hint("takeof", make_health(stale=True, modes={})) is None


def test_misspelled_mode_gets_closest_match():
    assert format_mode_hint("GUIDDE", make_health(mode="GUIDED", modes={})).endswith("Did you mean GUIDED?")


def test_hint_explains_that_drone_reports_only_on_current_mode():
    assert "only on the mode that it is in" in format_mode_hint("AUTO", make_health(mode="GUIDED", modes={}))
