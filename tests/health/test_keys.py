"""Debouncing of the `arming:` channel while a health report is incomplete."""

from typing import NamedTuple

import pytest

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents_workers.health.keys import DroneKeys
from support.drone import ALL_MODES, NO_GPS, Drone


class WriteResult(NamedTuple):
    is_set: bool
    is_published: bool


def write_health(keys, drone):
    transaction = Transaction("")
    is_incomplete = drone.machine.is_awaiting_events
    keys.write_health(transaction, drone.health, drone.now, renew=False, may_be_transient=is_incomplete)
    written_routes = [route for route, _ in transaction.output_sizes]
    return WriteResult(routes.HEALTH in written_routes, routes.ARMING_CHANGED in written_routes)


@pytest.fixture
def drone():
    return Drone()


@pytest.fixture
def keys(drone):
    """The keys of a drone that was ready, and whose next report has just begun."""
    keys = DroneKeys("scout")
    drone.send_report(ALL_MODES)
    assert write_health(keys, drone) == WriteResult(is_set=True, is_published=True)
    drone.send_event("commander_arming_check_summary", 0, [], [], ALL_MODES, ALL_MODES)
    assert write_health(keys, drone) == WriteResult(is_set=True, is_published=False)
    return keys


def test_transient_unknown_verdict_is_set_but_not_published(keys, drone):
    drone.advance_time(0.05)
    drone.send_report(ALL_MODES)
    assert write_health(keys, drone) == WriteResult(is_set=True, is_published=False)


def test_report_with_a_different_verdict_is_published_immediately(keys, drone):
    drone.send_report([], NO_GPS)
    assert write_health(keys, drone) == WriteResult(is_set=True, is_published=True)


def test_incomplete_report_is_published_after_the_debounce_time(keys, drone):
    drone.advance_time(0.5)
    assert write_health(keys, drone) == WriteResult(is_set=False, is_published=True)
