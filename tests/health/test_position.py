"""The choice between the positions from the `link:` key and from the state machine."""

import pytest

from mavevents.models.flight import Change, Position
from mavevents_workers.health.position import LastPosition


def make_position(timestamp):
    return Position(lat=47 + timestamp / 1e5, lon=8, timestamp=timestamp)


def test_older_position_from_a_status_backlog_is_ignored():
    position = LastPosition(None, None)
    position.update_from_link(make_position(50))
    position.update_from_machine(make_position(5))
    assert position.value == make_position(50)


def test_unchanged_link_position_does_not_replace_a_newer_status_position():
    position = LastPosition(None, None)
    position.update_from_link(make_position(50))
    position.update_from_machine(make_position(50.5))
    position.update_from_link(make_position(50))
    assert position.value == make_position(50.5)


def test_link_position_is_accepted_after_the_clock_was_set_back():
    position = LastPosition(make_position(9000), make_position(8000))
    position.update_from_link(make_position(10))
    position.update_from_machine(make_position(8000))
    position.update_from_link(None)
    assert position.value == make_position(10)


@pytest.mark.parametrize(
    ("change_time", "own_position", "expected_position"),
    [(0, None, None), (20, make_position(20), make_position(20)), (53, make_position(20), make_position(50))],
)
def test_change_gets_the_newest_position_that_precedes_it(change_time, own_position, expected_position):
    fields = {"uid": "1", "drone_id": "scout", "boot_id": "boot", "kind": "offline", "level": "warning", "message": ""}
    change = Change(**fields, timestamp=change_time, position=own_position)
    assert LastPosition(make_position(50), None).apply_to_change(change).position == expected_position
