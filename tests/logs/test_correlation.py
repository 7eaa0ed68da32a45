"""The relation between the events of a decoded log and its changes."""

from mavevents.logs.correlation import get_reached_item, is_source_of_problem
from support.onboard import COPTER_FLIGHT, build_dataflash


def test_reached_item_is_read_only_from_a_waypoint_text(decode):
    log = decode(build_dataflash([("MSG", 1, "Reached command #12"), ("MSG", 2, "Mission: 3 WP"), ("ERR", 3, 3, 4)]))
    assert [get_reached_item(event) for event in log.events] == [12, None, None]


def test_source_of_a_problem_is_the_simultaneous_fault_record(decode):
    log = decode(build_dataflash(COPTER_FLIGHT))
    (problem,) = [change for change in log.get_changes("problem_raised") if change.detail == "compass"]
    assert [event.message for event in log.events if is_source_of_problem(event, problem)] == ["Compass: unhealthy"]
