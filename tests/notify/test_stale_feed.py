"""When a stale feed and its recovery are reported."""

import pytest

from mavevents_workers.notify.stale_feed import StaleFeedReporter


@pytest.fixture
def notices():
    return []


@pytest.fixture
def reporter(notices):
    return StaleFeedReporter(notices.append)


def test_outage_with_armed_drones_is_reported_once_and_then_its_recovery(reporter, notices):
    reporter.on_armed_states({"scout": True, "parked": False, "7": True}, is_complete=True)
    reporter.on_stale(True)
    reporter.on_armed_states({"scout": True}, is_complete=False)
    reporter.on_stale(False)
    assert [notice.kind for notice in notices] == ["feed_stale", "feed_recovered"]
    assert notices[0].message.endswith("Armed: drone 7, scout")


def test_outage_without_armed_drone_is_not_reported(reporter, notices):
    reporter.on_armed_states({"scout": False}, is_complete=True)
    reporter.on_stale(True)
    reporter.on_stale(False)
    assert notices == []


def test_outage_is_reported_when_armed_drone_becomes_known_later(reporter, notices):
    reporter.on_stale(True)
    reporter.on_armed_states({"scout": True}, is_complete=False)
    assert [notice.kind for notice in notices] == ["feed_stale"]


@pytest.mark.parametrize(("is_complete", "expected_count"), [(False, 1), (True, 0)])
def test_missing_drone_stays_armed_unless_the_states_are_complete(reporter, notices, is_complete, expected_count):
    reporter.on_armed_states({"scout": True}, is_complete=True)
    reporter.on_armed_states({}, is_complete=is_complete)
    reporter.on_stale(True)
    assert len(notices) == expected_count
