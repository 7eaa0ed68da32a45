"""The arming state, faults, mission progress and track that are derived from a DataFlash log."""

import pytest

from support.onboard import COPTER_FLIGHT, DATAFLASH_FORMATS, build_dataflash

BANNER = ("MSG", 1, "ArduCopter V4.6.0 (0123abcd)")
LOITER = ("MODE", 1, 5, 5, 1)
TAKEOFF = [BANNER, LOITER, ("ARM", 2, 1), ("EV", 3, 28)]
# Bits of a Copter's DU32 record.
LANDED = 1 << 7
CHECKS_PASS = 1 << 4
MISSION_FORMATS = DATAFLASH_FORMATS | dict.fromkeys(("CMD", "MISE"), ("QHHH", "TimeUS,CTot,CNum,CId"))


def sort_by_time(records):
    return sorted(records, key=lambda record: record[1])


def test_log_whose_first_arming_record_is_a_disarm_starts_armed(decode):
    assert decode(build_dataflash([BANNER, ("ARM", 9, 0)])).get_kinds_and_times("armed") == [("armed", 1)]


def test_arming_text_replaces_a_missing_arm_record(decode):
    records = [record for record in COPTER_FLIGHT if record != ("ARM", 10, 1)]
    assert decode(build_dataflash(records)).get_kinds_and_times("armed") == [("armed", 10)]


def test_unlogged_arming_is_inferred_at_the_restart_of_the_logger(decode):
    def build_flight(start_s):
        return [("MODE", start_s, 5, 5, 1), ("EV", start_s + 2, 15), ("EV", start_s + 3, 28), ("EV", start_s + 5, 18)]

    refusal = [BANNER, LOITER, ("MSG", 2, "Arm: Hardware safety switch")]
    log = decode(build_dataflash([*refusal, *build_flight(120), ("ARM", 127, 0), ("EV", 130, 15), *build_flight(300)]))
    assert log.get_kinds_and_times("armed", "disarmed") == [("armed", 120), ("disarmed", 127), ("armed", 300)]


def test_momentary_not_landed_event_of_a_disarmed_copter_is_no_arming_or_takeoff(decode):
    records = [BANNER, LOITER, ("ARM", 2, 1), ("ARM", 3, 0), ("EV", 5, 28), ("EV", 5.0025, 18), ("ARM", 7, 1)]
    log = decode(build_dataflash(records))
    assert log.get_kinds_and_times("armed", "takeoff") == [("armed", 2), ("armed", 7)]


def test_plane_takes_off_by_its_stat_record_and_its_failsafe_ends_by_its_text(decode):
    records = [
        ("MSG", 1, "ArduPlane V4.5.1"),
        ("MODE", 1, 5, 5, 2),
        ("STAT", 1, 0, 0),
        ("STAT", 5, 0, 1),
        ("STAT", 9, 1, 1),
        ("MSG", 20, "RC Long Failsafe On: RTL"),
        ("MODE", 20, 11, 11, 3),
        ("MSG", 60, "RC Long Failsafe Cleared"),
    ]
    kinds = ("mode", "arming_refused", "armed", "takeoff", "failsafe", "failsafe_ended", "landed", "disarmed")
    changes = decode(build_dataflash(records)).get_changes(*kinds)
    assert [(change.mode or change.kind, change.timestamp) for change in changes] == [
        ("FBWA", 1),
        ("armed", 5),
        ("takeoff", 9),
        ("RTL", 20),
        ("failsafe", 20),
        ("failsafe_ended", 60),
    ]


@pytest.mark.parametrize("texts", [[], [("MSG", 8, "starting motor test")]], ids=["without text", "with text"])
def test_prearm_bit_during_a_motor_test_does_not_give_ready(decode, texts):
    samples = [
        ("DU32", second + 0.5, 7, LANDED | (CHECKS_PASS if second in (10, 11) else 0)) for second in range(1, 20)
    ]
    log = decode(build_dataflash(sort_by_time([BANNER, LOITER, *samples, *texts, ("EV", 10, 56)])))
    assert log.get_kinds("ready", "not_ready") == ["not_ready"]


def test_old_prearm_bit_does_not_clear_newer_prearm_texts(decode):
    samples = [("DU32", second, 7, LANDED | CHECKS_PASS) for second in range(1, 6)]
    texts = [("MSG", second, "PreArm: Radio failsafe on") for second in (50, 81, 112)]
    log = decode(build_dataflash([BANNER, LOITER, *samples, *texts]))
    assert log.get_kinds("ready", "not_ready") == ["ready", "not_ready"]
    assert log.get_kinds("problem_raised", "problem_cleared") == ["problem_raised"]


def test_set_prearm_bit_expires_without_new_samples(decode):
    log = decode(build_dataflash([BANNER, LOITER, ("DU32", 2, 7, LANDED | CHECKS_PASS), ("MSG", 60, "Text")]))
    assert [item.sensors_settled for item in log.statuses if item.steady >= 2][:2] == [True, False]


def test_unhealthy_compass_is_a_problem_until_it_recovers(decode):
    log = decode(build_dataflash([*TAKEOFF, ("ERR", 30, 3, 4), ("ERR", 40, 3, 0)]))
    changes = log.get_kinds_and_times("problem_raised", "problem_cleared")
    assert changes == [("problem_raised", 30), ("problem_cleared", 40)]
    assert log.get_changes("problem_raised")[0].detail == "compass"


def test_fault_without_an_action_is_a_problem_and_no_failsafe(decode):
    log = decode(build_dataflash([*TAKEOFF, ("ERR", 9, 6, 1), ("BAT", 30, 0, 9)]))
    changes = log.get_changes("failsafe", "problem_raised")
    assert [(change.kind, change.detail) for change in changes] == [("problem_raised", "battery")]


@pytest.mark.parametrize(
    ("code", "reason"),
    [(17, "next_step"), (19, "next_step"), (24, "takeoff"), (28, "depth_sensor"), (34, "motor"), (15, None)],
)
def test_mode_reason_code_gives_its_reason(decode, code, reason):
    log = decode(build_dataflash([*TAKEOFF, ("MODE", 9, 9, 9, code)]))
    assert log.statuses[-1].onboard.mode_reason == reason


def test_sensor_failsafe_of_a_sub_is_its_depth_sensor(decode):
    log = decode(build_dataflash([("MSG", 1, "ArduSub V4.5.0"), ("ARM", 2, 1), ("ERR", 9, 26, 3)]))
    assert log.statuses[-1].onboard.faults == ("depth_sensor",)


def test_crash_of_a_rover_ends_when_it_leaves_hold(decode):
    def build_crash(time_s):
        return [("ERR", time_s, 12, 1), ("MODE", time_s, 4, 4, 19)]

    start = [("MSG", 1, "ArduRover V4.6.0"), ("MODE", 1, 10, 10, 1), ("ARM", 2, 1)]
    log = decode(build_dataflash([*start, *build_crash(10), ("MODE", 20, 10, 10, 2), *build_crash(30)]))
    emergencies = {item.steady: item.onboard.emergency for item in log.statuses if item.steady >= 10}
    assert emergencies == {10: "crash", 20: None, 30: "crash"}


@pytest.mark.parametrize(
    ("method", "height", "details"),
    [(13, 0, ["landed"]), (12, 30, ["crash"] * 2), (11, 30, ["parachute"] * 2), (20, 30, ["termination"] * 2)],
)
def test_disarm_method_gives_the_detail_of_the_emergency_and_the_disarm(decode, method, height, details):
    formats = DATAFLASH_FORMATS | {"ARM": ("QBB", "TimeUS,ArmState,Method")}
    positions = [("POS", second, 47, 8, 400, height) for second in range(4, 12)]
    records = [BANNER, LOITER, ("ARM", 2, 1, 0), ("EV", 3, 28), *positions, ("EV", 12, 18), ("ARM", 12, 0, method)]
    changes = decode(build_dataflash(records, formats)).get_changes("emergency", "disarmed")
    assert [change.detail for change in changes] == details


def test_mission_items_and_texts_give_the_waypoints_and_the_finish(decode):
    records = [
        BANNER,
        ("MODE", 1, 3, 3, 1),
        ("ARM", 2, 1),
        ("EV", 3, 28),
        ("MISE", 3, 3, 1, 16),
        ("MSG", 9, "Reached command #1"),
        ("MISE", 9, 3, 2, 16),
        ("MSG", 15, "Reached command #2"),
    ]
    changes = decode(build_dataflash(records, MISSION_FORMATS)).get_changes("waypoint", "mission_finished")
    assert [(change.kind, change.item) for change in changes] == [
        ("waypoint", 1),
        ("waypoint", 2),
        ("mission_finished", None),
    ]


def test_takeoff_item_that_started_before_the_log_is_reached(decode):
    listing = [("CMD", 1, 3, index, command) for index, command in enumerate((16, 22, 16))]
    records = [BANNER, *listing, ("MODE", 1, 3, 3, 2), ("EV", 3, 28), ("MISE", 9, 3, 2, 16)]
    assert [change.item for change in decode(build_dataflash(records, MISSION_FORMATS)).get_changes("waypoint")] == [1]


@pytest.mark.parametrize("phase_s", [0, 0.3, 0.6])  # relative to the status of each second
def test_dive_that_is_arrested_just_above_the_ground_is_a_landing(decode, phase_s):
    samples = []
    height = 40.0
    for tick in range(30, 200):
        sink_rate = min(8, (10 * height) ** 0.5) if height > 0 else 0  # decelerates by 5 m/s each second
        height -= sink_rate / 10
        samples.append(("CTUN", tick / 10 + phase_s, height, round(-100 * sink_rate)))
    formats = DATAFLASH_FORMATS | {"CTUN": ("Qfh", "TimeUS,Alt,CRt")}
    log = decode(build_dataflash([*TAKEOFF, *samples, ("EV", 21, 18), ("ARM", 22, 0)], formats))
    assert log.get_kinds("emergency", "landed") == ["landed"]


def test_other_heights_are_relative_to_the_last_arming(decode):
    formats = DATAFLASH_FORMATS | {"BARO": ("QBf", "TimeUS,I,Alt"), "GPS": ("QBfff", "TimeUS,Status,Lat,Lng,Alt")}
    records = [BANNER, LOITER, ("ARM", 2, 1), ("ARM", 5, 0), ("ARM", 10, 1)]
    for second in range(1, 21):
        records += [("BARO", second, 0, second), ("BARO", second, 1, 99), ("GPS", second, 3, 47, 8, 400 + 2 * second)]
    assert decode(build_dataflash(sort_by_time(records), formats)).statuses[-1].other_heights == (10, 20)
