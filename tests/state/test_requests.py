"""What is requested from a vehicle, and when."""

import pytest

from mavevents.models.status import BOOT, ON_GROUND, STANDBY, UNINIT
from support.drone import ALL_MODES, AUTO, Drone, make_sensor_bits

STREAMED_FIELDS = {"landed_state": ON_GROUND, "height": 0}


def collect_request_times(drone, duration_s):
    return [second for second, _ in drone.collect_requests(duration_s)]


def test_report_is_not_requested_while_events_are_being_fetched():
    assert Drone(sync="catching_up").collect_requests(5) == []


def test_retry_delay_doubles_up_to_its_maximum():
    assert collect_request_times(Drone(), 200) == [0, 3, 9, 21, 45, 93, 153]


def test_report_that_the_heartbeat_contradicts_is_requested_again():
    drone = Drone()
    drone.send_report(ALL_MODES)
    assert drone.collect_requests(30) == []
    drone.send_status(system_status=UNINIT)
    assert drone.collect_requests(5) == [(3, "report")]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"sensors": None}, [(2, "status"), (3, "landed_state"), (3, "position")]),
        ({"mode": AUTO, "armed": True, **STREAMED_FIELDS}, [(3, "mission")]),
        ({"sensors_settled": False, **STREAMED_FIELDS}, []),
        ({"sensors": None, "failure_flags": 0}, []),
    ],
)
def test_only_missing_streams_are_requested_and_none_on_a_high_latency_link(fields, expected):
    assert Drone.ardupilot(**fields).collect_requests(4) == expected


def test_failing_checks_are_requested_after_the_boot_and_then_refreshed():
    drone = Drone.ardupilot(sensors=make_sensor_bits(passing=False), system_status=BOOT, **STREAMED_FIELDS)
    assert drone.collect_requests(3) == []
    drone.send_status(system_status=STANDBY)
    assert drone.collect_requests(1) == [(0, "report")]
    drone.send_text("PreArm: RC not found")
    assert collect_request_times(drone, 31) == [14, 29]


def test_auto_options_is_requested_in_auto_and_then_refreshed():
    drone = Drone.ardupilot(mode=AUTO, item=0, **STREAMED_FIELDS)
    assert drone.collect_requests(1) == [(0, "parameters")]
    drone.send_status(parameters={"AUTO_OPTIONS": 1})
    assert collect_request_times(drone, 31) == [14, 29]
