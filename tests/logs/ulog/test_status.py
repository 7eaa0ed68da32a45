"""The status, the faults and the track that are derived from the topics of a ULog."""

import pytest

from mavevents.models import status
from support.onboard import ULOG_TOPICS, build_ulog, encode_key_value, encode_ulog_message

# Values of `nav_state`.
POSITION = 2
MISSION = 3
RETURN = 5
HARD_FAULT_DUMP = encode_ulog_message("M", b"\0" + encode_key_value("char[10] hardfault_plain", b"Hard Fault"))
STATUS_ROWS = [
    ("vehicle_status", 1, 4, 4, 1, False, True),
    ("vehicle_land_detected", 1, True),
    ("vehicle_status", 2, 9, 9, 2, False, False),
    ("vehicle_land_detected", 3, False),
    ("battery_status", 4, 0.42),
    ("vehicle_status", 5, 5, 9, 2, True, False),
    ("actuator_armed", 9, True),
]


def build_status_row(time_s, mode, intended_mode, *, is_armed=True, is_failsafe=False):
    return "vehicle_status", time_s, mode, intended_mode, 2 if is_armed else 1, is_failsafe, False


def build_climb_rows(climb_rate):
    """The vehicle arms at 0.5 s, takes off at 1 s and climbs until 20 s."""
    positions = [("vehicle_local_position", tick / 5, (1 - tick / 5) * climb_rate, 0) for tick in range(5, 101)]
    return [build_status_row(0.5, POSITION, POSITION), ("vehicle_land_detected", 1, False), *positions]


def build_gps_rows(climb_rate):
    return [("sensor_gps", tick / 5, 47, 8, 400 + climb_rate * (tick / 5 - 1), 0) for tick in range(5, 101)]


def test_system_status_is_that_of_a_px4_heartbeat(decode):
    system_statuses = dict.fromkeys(item.system_status for item in decode(build_ulog(STATUS_ROWS)).statuses)
    assert list(system_statuses) == [None, status.CALIBRATING, status.ACTIVE, status.CRITICAL, status.TERMINATION]


def test_unknown_nav_state_keeps_its_number_as_the_mode(decode):
    changes = decode(build_ulog(STATUS_ROWS)).get_changes("mode")
    assert [change.mode for change in changes] == ["loiter", "mode_9", "rtl"]


def test_status_topics_give_the_flight_without_events(decode):
    log = decode(build_ulog(STATUS_ROWS))
    assert log.get_kinds("armed", "takeoff", "failsafe") == ["armed", "takeoff", "failsafe"]
    assert (log.statuses[-1].battery_percent, log.statuses[-1].sync) == (42, "unknown")


def test_kill_in_the_air_is_an_emergency_without_events_or_metadata(decode):
    log = decode(build_ulog([*build_climb_rows(2), ("actuator_armed", 20.5, True)], metadata=False))
    assert [(change.detail, change.timestamp) for change in log.get_changes("emergency")] == [("kill", 20.5)]


def test_hard_fault_in_the_air_is_an_emergency_and_a_warning(decode):
    log = decode(build_ulog(build_climb_rows(2)) + HARD_FAULT_DUMP)
    assert [change.detail for change in log.get_changes("emergency")] == ["reboot_in_air"]
    assert "ends in a hard fault" in log.warnings[0]


@pytest.mark.parametrize(("sink_rate", "expected"), [(0, []), (6, ["disarmed_in_air"])])
def test_gps_sink_rate_detects_a_fall_when_the_estimator_stops_at_the_disarm(decode, sink_rate, expected):
    """With a faulty barometer, the height of a vehicle on the ground can drift by tens of metres."""
    fixes = [
        ("sensor_gps", tick / 5, 47, 8, 397 + 3 * tick / 5, sink_rate if tick > 102 else 0) for tick in range(5, 106)
    ]
    log = decode(build_ulog([*build_climb_rows(3), *fixes, build_status_row(20.1, POSITION, POSITION, is_armed=False)]))
    assert [change.detail for change in log.get_changes("emergency")] == expected


def test_failsafe_cause_is_a_lost_input_and_not_one_that_was_never_available(decode):
    rows = [
        ("failsafe_flags", 0.6, False, True),
        *build_climb_rows(2),
        ("failsafe_flags", 21, True, True),
        build_status_row(21, RETURN, POSITION, is_failsafe=True),
        ("battery_status", 30, 0.5),
    ]
    log = decode(build_ulog(rows, metadata=False))
    assert [(change.detail, change.action) for change in log.get_changes("failsafe")] == [("rc_loss", "return")]


@pytest.mark.parametrize(
    ("flag", "fault"),
    [("fd_critical_failure", "attitude"), ("navigator_failure", "mission"), ("position_accuracy_low", "position_loss")],
)
def test_failsafe_flag_gives_its_fault(decode, flag, fault):
    rows = [build_status_row(1, MISSION, MISSION), ("failsafe_flags", 2, True)]
    log = decode(build_ulog(rows, topics=ULOG_TOPICS | {"failsafe_flags": f"bool {flag}"}))
    assert log.statuses[-1].onboard.faults == (fault,)


def test_mission_results_give_the_waypoints_and_the_finish(decode):
    results = [(2, 0, 2, -1, False), (5, 1, 2, 0, False), (9, 1, 2, 1, False), (9.5, 1, 2, 1, True)]
    rows = [build_status_row(1, MISSION, MISSION), *(("mission_result", *result) for result in results)]
    changes = decode(build_ulog(rows)).get_changes("waypoint", "mission_finished")
    assert [(change.kind, change.item) for change in changes] == [
        ("waypoint", 0),
        ("waypoint", 1),
        ("mission_finished", None),
    ]


@pytest.mark.parametrize("barometer_topic", ["vehicle_air_data", "sensor_combined"])
def test_other_heights_are_those_of_barometer_and_gps_above_the_arming_point(decode, barometer_topic):
    barometer = [(barometer_topic, tick / 5, 300 + tick / 5 - 1) for tick in range(5, 101)]
    topics = ULOG_TOPICS | {barometer_topic: "float baro_alt_meter"}
    last_status = decode(build_ulog([*build_climb_rows(2), *barometer, *build_gps_rows(3)], topics=topics)).statuses[-1]
    assert (last_status.height, last_status.other_heights) == (38, (19, 57))


def test_other_heights_omit_gps_when_it_is_the_source_of_the_height(decode):
    last_status = decode(build_ulog([build_status_row(0.5, POSITION, POSITION), *build_gps_rows(3)])).statuses[-1]
    assert (last_status.height, last_status.other_heights) == (57, ())


def test_other_heights_omit_a_sensor_that_has_stopped(decode):
    last_status = decode(build_ulog([*build_climb_rows(2), *build_gps_rows(3)[:50]])).statuses[-1]
    assert (last_status.height, last_status.other_heights) == (38, ())
