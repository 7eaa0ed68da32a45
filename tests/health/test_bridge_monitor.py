"""Detection of a dead bridge from polls of its `link:` key."""

import pytest

from mavevents.models.link import LinkState
from mavevents_workers.health.bridge_monitor import BRIDGE_BACKLOG_REASON, BridgeMonitor


def make_link(**fields):
    return LinkState(drone_id="scout", system_id=1, online=True, online_since=0, updated_at=0, **fields)


@pytest.fixture
def monitor():
    return BridgeMonitor(0, link_timeout=3)


def test_unchanged_key_from_before_a_power_cut_times_out(monitor):
    for second in range(5):
        monitor.on_poll(b"unchanged", make_link(), second)
        assert not monitor.is_alive(second)
        assert monitor.has_timed_out == (second == 4)


def test_changed_key_ends_the_timeout(monitor):
    for second in range(5):
        monitor.on_poll(b"unchanged", make_link(), second)
    monitor.on_poll(b"renewed", make_link(), 5)
    assert monitor.is_alive(5)
    assert not monitor.has_timed_out


def test_key_expired_by_a_clock_step_is_not_alive_and_not_an_outage(monitor):
    monitor.on_poll(b"first", make_link(), 0)
    monitor.on_poll(b"second", make_link(), 1)
    monitor.on_poll(None, None, 2)
    assert not monitor.is_alive(2)
    assert not monitor.has_timed_out


def test_stall_of_the_health_worker_is_not_an_outage(monitor):
    monitor.on_poll(b"first", make_link(), 0)
    monitor.on_poll(b"second", make_link(), 1)
    monitor.on_poll(b"second", make_link(), 60)
    assert not monitor.is_alive(60)
    assert not monitor.has_timed_out


@pytest.mark.parametrize("link_timeout", [3, 10])
def test_killed_bridge_times_out_only_after_the_link_timeout(link_timeout):
    monitor = BridgeMonitor(0, link_timeout)
    monitor.on_link(make_link(), 0)
    monitor.on_poll(b"last value", make_link(), 0)
    for second in range(1, link_timeout + 2):  # the bridge may have run until just before the first of these polls
        assert not monitor.has_timed_out
        monitor.on_poll(None, None, second)
    assert monitor.has_timed_out


def test_backlog_is_a_stale_reason_until_it_is_stored(monitor):
    monitor.on_link(make_link(backlog=500), 0)
    assert monitor.stale_reason == BRIDGE_BACKLOG_REASON
    monitor.on_link(make_link(), 0)
    assert monitor.stale_reason is None


def test_backlog_of_a_dead_bridge_is_a_stale_reason_until_the_timeout(monitor):
    monitor.on_poll(b"last value", make_link(backlog=9), 0)
    for second in range(1, 5):
        assert monitor.stale_reason == BRIDGE_BACKLOG_REASON
        monitor.on_poll(None, None, second)
    assert monitor.stale_reason is None
