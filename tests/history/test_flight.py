import pytest

from support.flights import EPOCH, HOME, ChangeSequence, make_loss_notice, make_position


@pytest.fixture
def flight():
    """A drone that armed at 10 s and took off at 12 s."""
    return ChangeSequence().add_takeoff()


def to_intervals(spans):
    return [(span.start, span.end) for span in spans]


def test_emergency_after_the_disarming_replaces_the_earlier_emergency(flight):
    flight.add_change(30, "emergency", detail="disarmed_in_air")
    flight.add_change(30, "disarmed", detail="disarmed_in_air")
    flight.add_change(31, "emergency", detail="crash", position=make_position(60, 0, 31))
    record = flight.build_record()
    assert (record.emergency, record.outcome) == ("crash", "disarmed_in_air")
    assert (record.ending, record.duration) == ("disarmed", 20)
    assert record.position == make_position(60, 0, 31)


def test_record_has_the_positions_of_the_arming_and_of_a_failsafe(flight):
    flight.add_change(20, "failsafe", cause="other", action="return", position=make_position(50, 30, 20))
    record = flight.build_record()
    assert (record.home.lat, record.home.lon) == HOME
    assert record.failsafes[0].position == make_position(50, 30, 20)


def test_emergency_ended_ends_the_span_and_keeps_the_alarm(flight):
    flight.add_change(20, "emergency", detail="kill").add_change(23, "emergency_ended", detail="kill")
    flight.add_change(40, "emergency", detail="termination").add_change(45, "emergency_ended", detail="termination")
    record = flight.add_landing(60).build_record()
    assert to_intervals(record.emergencies) == [(10, 13), (30, 35)]
    assert (record.alarm, record.outcome) == ("Emergency: flight terminated", "landed")


def test_emergency_ended_before_the_next_arming_is_part_of_neither_flight(flight):
    flight.add_change(20, "emergency", detail="crash").add_change(20, "disarmed", detail="crash")
    flight.add_change(90, "emergency_ended", detail="crash").add_takeoff(90)
    crashed, following = flight.apply_to_history().build_records({})
    assert (crashed.emergency, crashed.duration) == ("crash", 10)
    assert (following.emergency, following.start_known) == (None, True)


@pytest.mark.parametrize("kinds", [("emergency", "disarmed", "rebooted"), ("disarmed", "rebooted", "emergency")])
def test_reboot_in_air_is_the_emergency_of_the_interrupted_flight(flight, kinds):
    for kind in kinds:
        flight.add_change(20, kind, detail=None if kind == "rebooted" else "reboot_in_air")
    record = flight.build_record()
    assert (record.emergency, record.ending) == ("reboot_in_air", "rebooted")
    assert record.alarm == "Emergency: autopilot rebooted in the air"


def test_changes_suppressed_is_listed_in_its_flight(flight):
    record = flight.add_change(20, "changes_suppressed", count=70, message="70 changes suppressed").build_record()
    assert record.changes[-1].message == "70 changes suppressed"


def test_changes_suppressed_without_a_flight_id_does_not_end_the_flight(flight):
    record = flight.add_change(20, "changes_suppressed", count=70, flight_id=None).add_landing(60).build_record()
    assert (record.ending, record.duration) == ("disarmed", 50)


@pytest.mark.parametrize(
    ("changes", "expected_alarm"),
    [
        ([], "The record ends in the air"),
        ([(20, "offline")], "Lost in the air"),
        ([(20, "disarmed")], "Disarmed with no landing"),
        ([(20, "disarmed"), (20, "rebooted")], "Rebooted in the air"),
        ([(20, "offline"), (90, "online"), (90, "disarmed")], "Lost in the air, and next heard disarmed"),
        (
            [(20, "offline"), (90, "online"), (90, "disarmed"), (90, "rebooted")],
            "Lost in the air, and next heard after a reboot",
        ),
        ([(20, "offline"), (30, "online"), (40, "landed"), (41, "disarmed")], None),
    ],
)
def test_flight_has_an_alarm_exactly_if_it_ends_in_the_air(flight, changes, expected_alarm):
    for time_s, kind in changes:
        flight.add_change(time_s, kind)
    record = flight.build_record()
    assert (record.alarm, record.ended_in_air) == (expected_alarm, expected_alarm is not None)


@pytest.mark.parametrize(
    ("detail", "expected_alarm"), [("link", "Lost in the air"), ("bridge", "Unwatched in the air")]
)
def test_alarm_distinguishes_a_lost_link_from_a_stopped_bridge(flight, detail, expected_alarm):
    assert flight.add_change(20, "offline", detail=detail).build_record().alarm == expected_alarm


@pytest.mark.parametrize(("detail", "prefix"), [("link", "Lost"), ("bridge", "Unwatched")])
def test_outage_is_an_alarm_without_a_takeoff(detail, prefix):
    sequence = ChangeSequence().add_change(10, "armed").add_change(20, "offline", detail=detail)
    assert sequence.build_record().alarm == f"{prefix} while armed"


def test_link_lost_after_the_landing_is_an_alarm_but_no_end_in_the_air(flight):
    record = flight.add_change(20, "landed").add_change(21, "offline").build_record()
    assert (record.alarm, record.ended_in_air) == ("Lost while armed", False)


def test_changes_recovered_after_an_outage_have_their_original_times(flight):
    flight.add_change(20, "offline").add_change(200, "online")
    flight.add_change(50, "failsafe", cause="gcs_loss", action="return").add_change(100, "landed")
    record = flight.add_change(102, "disarmed", detail="landed", event_uid="recovered").build_record()
    assert to_intervals(record.failsafes) == [(40, 92)]
    assert to_intervals(record.in_air) == [(2, 90)]
    assert to_intervals(record.outages) == [(10, 92)]
    assert (record.duration, record.alarm) == (92, None)


@pytest.mark.parametrize(
    ("later_changes", "expected_records"),
    [
        ([(5000, "disarmed"), (5000, "rebooted")], [("link_lost", 10)]),
        ([(5099, "landed"), (5100, "disarmed")], [("link_lost", 10), ("disarmed", 5090)]),
    ],
)
def test_lost_flight_is_closed_again_only_if_it_continues(flight, later_changes, expected_records):
    history = flight.add_change(20, "offline").apply_to_history()
    history.close_flight("scout", keep_open=True)
    flight.add_change(5000, "online")
    for time_s, kind in later_changes:
        flight.add_change(time_s, kind)
    flight.apply_to_history(history).close_flight("scout")
    assert [(record.ending, record.duration) for _, record in history.closed_records] == expected_records


def test_record_has_the_times_of_the_waypoints_and_of_the_mission_end(flight):
    flight.add_change(20, "waypoint", item=1).add_change(30, "waypoint", item=2).add_change(40, "mission_finished")
    record = flight.add_landing(50).build_record()
    assert [(span.start, span.item) for span in record.waypoints] == [(10, 1), (20, 2)]
    assert record.mission_finished_at == 30


@pytest.mark.parametrize(
    ("samples", "expected_sample"),
    [
        pytest.param([(130, 30, 35), (170, 0, 42)], (170, 0, 42), id="descent"),
        pytest.param([(145, -68, 35), (170, 0, 42)], (170, 0, 42), id="estimate overshoots and recovers"),
        pytest.param([(170, 0, 42), (171, 0.5, 60)], (170, 0, 42), id="noise at rest"),
        pytest.param([(170, 0, 42), (0, -5, 400)], (170, 0, 42), id="moved after the timeout"),
    ],
)
def test_position_after_an_emergency_is_the_last_one_of_the_fall(flight, samples, expected_sample):
    flight.add_change(30, "emergency", detail="parachute", position=make_position(100, 60, 30))
    history = flight.add_change(30, "disarmed", detail="parachute").apply_to_history()
    for north_m, height_m, time_s in samples:
        history.on_position("scout", time_s, make_position(north_m, height_m, time_s), height_m)
    (record,) = history.build_records({})
    assert (record.position, record.duration) == (make_position(*expected_sample), 20)


def test_home_is_the_first_fresh_position_if_the_arming_has_a_stale_one():
    history = ChangeSequence().add_change(100, "armed", position=make_position(500, 0, 0)).apply_to_history()
    history.on_position("scout", 101, make_position(0, 0, 101), 0)
    history.on_position("scout", 102, make_position(1, 0, 102), 0)
    (record,) = history.build_records({})
    assert record.home == make_position(0, 0, 101)


def test_flapping_problem_evicts_only_its_own_entries(flight):
    for time_s in range(20, 1020, 2):
        flight.add_problem(time_s, "GPS glitch", duration_s=1)
        if time_s == 500:
            flight.add_problem(501, "Motor 2 has failed", duration_s=1)
            flight.add_change(502, "failsafe", cause="battery", action="land")
    record = flight.add_landing(1100).build_record()
    assert (len(record.problems), len(record.changes), record.left_out) == (100, 200, 401 + 808)
    assert "Motor 2 has failed" in {span.label for span in record.problems}
    assert "Motor 2 has failed" in {change.message for change in record.changes}
    assert {"armed", "failsafe", "landed", "disarmed"} <= {change.kind for change in record.changes}


def test_loss_total_is_exact_beyond_the_list_limit(flight):
    history = flight.apply_to_history()
    for time_s in (*range(-150, 0), *range(20, 320)):
        history.on_loss(make_loss_notice(EPOCH + time_s, count=2))
    (record,) = flight.add_landing(400).apply_to_history(history).build_records({})
    assert len(record.losses) == 100
    assert sum(loss.count for loss in record.losses) == 600


def test_air_time_ends_at_the_impact_after_a_kill(flight):
    history = flight.add_change(20, "emergency", detail="kill").apply_to_history()
    for time_s, height_m in {20: 20, 21: 15, 22: 0, 30: -1, 44: 0}.items():
        history.on_position("scout", time_s, None, height_m)
    (record,) = flight.add_change(45, "disarmed", detail="kill").apply_to_history(history).build_records({})
    assert to_intervals(record.in_air) == [(2, 12)]


def test_motor_test_is_no_flight():
    sequence = ChangeSequence().add_change(10, "armed").add_change(13, "disarmed", detail="motor_test")
    assert sequence.apply_to_history().build_records({}) == []


@pytest.mark.parametrize(
    ("kinds", "expected"),
    [
        ([], "running"),
        (["mission_interrupted"], "interrupted"),
        (["mission_interrupted", "mode"], "running"),
        (["mission_interrupted", "mode", "mission_finished"], "finished"),
    ],
)
def test_mission_state_is_that_of_the_last_run(flight, kinds, expected):
    for time_s, kind in enumerate(["mode", *kinds], 20):
        flight.add_change(time_s, kind, activity="mission")
    assert flight.build_record().mission_state == expected


def test_arming_in_the_mission_mode_without_a_takeoff_is_no_run():
    sequence = ChangeSequence().add_change(5, "mode", activity="mission").add_change(10, "armed")
    assert sequence.build_record().mission_state is None


def test_message_has_the_ending_the_failsafe_and_the_mission(flight):
    flight.add_change(20, "failsafe", cause="battery", action="return")
    flight.add_change(20, "mission_interrupted", detail="failsafe", item=3)
    expected = "Landed; failsafe: low battery, returning; mission interrupted by a failsafe at item 3."
    assert flight.add_landing(60).build_record().message == expected
