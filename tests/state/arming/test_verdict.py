"""The verdict: whether an arming command would succeed now."""

import pytest

from mavevents.autopilots import get_autopilot
from mavevents.autopilots.px4 import PX4_MODES
from mavevents.autopilots.sensors import MOTOR_OUTPUTS_BIT
from mavevents.models.link import SensorBits
from mavevents.models.status import ACTIVE, BOOT, CALIBRATING, CRITICAL, ON_GROUND, STANDBY, TERMINATION, UNINIT
from mavevents.state.arming.reasons import NO_CAUSE_REASON, get_arming_blockers
from mavevents.state.parsing.reports import Report, ReportUpdate
from support.drone import (
    ALL_MODES,
    AUTO,
    BATTERY,
    COPTER,
    DISARMED,
    LAND,
    NO_GPS,
    NO_MISSION,
    NO_RC,
    PLANE,
    RTL,
    STABILIZE,
    Drone,
    make_sensor_bits,
)


def test_reasons_are_empty_exactly_when_the_verdict_is_true():
    drone = Drone()
    drone.send_report([])
    assert drone.health.reasons == (NO_CAUSE_REASON,)
    drone.send_report(ALL_MODES, BATTERY)
    assert (drone.health.can_arm, drone.health.reasons) == (True, ())


def test_mode_change_is_evaluated_without_a_new_report():
    drone = Drone()
    drone.send_report(["loiter"], NO_MISSION)
    assert get_arming_blockers(drone.health, "MISSION") == ["No flight plan on board"]
    assert "does not report on the mode warp" in get_arming_blockers(drone.health, "warp")[0]
    drone.send_status(intended_mode=PX4_MODES["mission"])
    assert (drone.health.mode, drone.health.can_arm) == ("mission", False)
    drone.send_status(intended_mode=12345)
    assert drone.health.can_arm is None


def test_reboot_discards_the_problems():
    drone = Drone()
    drone.send_report([], NO_GPS)
    drone.send_status(boot_id="next")
    assert drone.health.problems == ()


def make_ready_drone(**fields):
    drone = Drone(**fields)
    assert drone.send_report(ALL_MODES).can_arm is True
    return drone


@pytest.mark.parametrize(
    "invalidate_report",
    [
        lambda drone: drone.send_event("commander_arming_check_summary", 0, [], [], ALL_MODES, ALL_MODES),
        lambda drone: drone.send_event("booted", lost_before=1),
        lambda drone: drone.send_report(ALL_MODES, NO_MISSION, lost_before=1),
        lambda drone: drone.send_status(lost_after=1),
        lambda drone: drone.send_status(sync="catching_up"),
        lambda drone: drone.send_status(online=False),
        lambda drone: drone.send_status(online_since=101),
        lambda drone: drone.send_status(clock="another bridge"),
        lambda drone: drone.send_status(boot_id="next"),
        lambda drone: drone.send_status(armed=None, system_status=None),
        lambda drone: drone.send_status(shared_id=True),
        lambda drone: drone.send_status(failure_flags=0),
        lambda drone: drone.machine.on_bridge_lost(),
        lambda drone: drone.machine.on_gap(),
    ],
)
def test_outdated_report_makes_every_mode_unknown(invalidate_report):
    drone = make_ready_drone()
    invalidate_report(drone)
    health = drone.health
    assert (health.can_arm, health.stale, len(health.reasons)) == (None, True, 1)
    assert not any(mode.can_arm for mode in health.modes.values())


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"system_status": BOOT}, "booting"),
        ({"system_status": CALIBRATING}, "calibrating"),
        ({"system_status": TERMINATION}, "kill switch"),
        ({"system_status": UNINIT}, "heartbeat"),
        ({"sensors": make_sensor_bits(passing=False)}, "pre-arm checks fail"),
    ],
)
def test_heartbeat_or_prearm_bit_overrules_a_passing_report_while_it_fails(fields, reason):
    drone = make_ready_drone()
    health = drone.send_status(**fields)
    assert health.can_arm is False
    assert reason in health.reasons[0]
    assert reason in get_arming_blockers(health, "takeoff")[0]
    assert drone.send_status(system_status=STANDBY, sensors=make_sensor_bits()).can_arm is True


def test_prearm_bit_does_not_overrule_a_failing_report():
    assert Drone(sensors=make_sensor_bits(), sensors_settled=True).send_report([], NO_GPS).can_arm is False


def test_unarmable_mode_overrules_the_report():
    drone = make_ready_drone()
    assert (drone.health.modes["rtl"].can_arm, drone.health.modes["rtl"].can_run) == (False, True)
    assert get_arming_blockers(drone.health, "RTL") == ["The vehicle never arms in the mode rtl"]
    health = drone.send_status("land")
    assert (health.can_arm, health.reasons) == (False, ("The vehicle never arms in the mode land",))
    assert get_arming_blockers(health, "takeoff") == []


def test_nonblocking_problem_is_listed_last():
    drone = Drone()
    drone.send_report(["loiter"], NO_RC, NO_MISSION)
    reasons = ["No flight plan on board", "Nothing heard from the radio control"]
    assert get_arming_blockers(drone.health, "mission") == list(drone.send_status("mission").reasons) == reasons
    drone.send_status("loiter")
    info_check = ("no_gps_fix", "info", ALL_MODES, 3, 4)
    assert drone.send_report([], NO_RC, info_check).reasons == ("No GPS fix: 4 satellites in view", reasons[1])


def test_reasons_are_kept_while_the_next_report_is_incomplete():
    drone = Drone(system_status=UNINIT)
    before = drone.send_report([], NO_GPS).reasons
    drone.send_event("commander_arming_check_summary", 0, [], [], [], [])
    assert (drone.health.can_arm, drone.health.reasons) == (False, before)


def test_calibration_blocks_arming_from_its_first_text():
    drone = make_ready_drone()
    assert drone.send_text("[cal] calibration started: 2 gyro").reasons == ("The vehicle is calibrating",)
    assert drone.send_text("[cal] calibration done: gyro").can_arm is True


def test_outage_without_lost_events_keeps_the_report_when_listening_only():
    drone = make_ready_drone(listen_only=True)
    assert (drone.send_status(online_since=101).can_arm, drone.collect_requests(20)) == (True, [])


@pytest.mark.parametrize(
    "fields",
    [
        {"metadata": {"health_reports": False}},
        {"metadata": {"state": "failed", "health_reports": False}},
        {"mavlink1": True},
        {"listen_only": True},
    ],
    ids=["v1.13", "no FTP", "MAVLink 1", "joined late"],
)
def test_px4_without_reports_uses_the_heartbeat_and_the_prearm_bit(fields):
    drone = Drone(sensors=make_sensor_bits(passing=False, enabled=0), sensors_settled=True, **fields)
    assert drone.send_text("Preflight Fail: no barometer\t").reasons == ("no barometer",)
    health = drone.send_status(sensors=make_sensor_bits(enabled=0))
    assert (health.can_arm, health.source) == (True, "sys_status")
    assert drone.send_status(system_status=UNINIT).can_arm is False


def test_px4_with_reports_does_not_use_the_prearm_bit_alone():
    assert Drone(sensors=make_sensor_bits(), sensors_settled=True).health.reasons == ("Waiting for a health report",)


def test_ardupilot_uses_the_prearm_bit_and_its_texts_expire():
    drone = Drone.ardupilot(sensors=make_sensor_bits(passing=False, failing=0x20))
    assert "asking" in drone.health.reasons[0]
    drone.send_text("PreArm: RC not found", "PreArm:")
    health = drone.send_text("PreArm: switched off", level="debug")
    assert (health.can_arm, health.can_run, health.modes, health.reasons) == (False, None, {}, ("RC not found",))
    assert (health.components["gps"].error, health.components["magnetometer"].error) == (True, False)
    assert drone.advance_time(36).reasons == (NO_CAUSE_REASON,)


def test_burst_of_texts_replaces_the_list_and_updates_measurements():
    drone = Drone.ardupilot(sensors=make_sensor_bits(passing=False))
    drone.send_text("PreArm: Check mag field:  977", "PreArm: GPS 1: bad fix", "PreArm: GPS 2: bad fix")
    assert len(drone.advance_time(10).problems) == 3
    drone.send_text("PreArm: Check mag field: 1002", "PreArm: GPS 2: bad fix")
    assert drone.advance_time(1.1).reasons == ("Check mag field: 1002", "GPS 2: bad fix")
    assert [problem.message for problem in drone.send_text("Arm: Check mag field: 990").problems] == [
        "Check mag field: 990",
        "GPS 2: bad fix",
    ]
    assert drone.send_status(sensors=make_sensor_bits(), mode=STABILIZE).problems == ()


def test_prearm_text_overrules_the_bit_until_that_can_have_followed():
    drone = Drone.ardupilot()
    assert (drone.send_text("PreArm: RC not found").can_arm, drone.advance_time(3).can_arm) == (False, True)


@pytest.mark.parametrize(
    "fields",
    [
        {"sensors": make_sensor_bits(enabled=0)},
        {"sensors": SensorBits(present=0xFFFFFC2F, enabled=0xFFFFFC2F, health=0xFFFFFC2F)},
        {"sensors": None},
        {"sensors_settled": False},
        {"sensors_settled": False, "sensors": make_sensor_bits(passing=False)},
        {"armed": True},
        {"online": False},
        {"mode": AUTO},
    ],
)
def test_ardupilot_verdict_is_unknown_without_a_valid_prearm_bit(fields):
    assert Drone.ardupilot(**fields).health.can_arm is None


@pytest.mark.parametrize(
    ("fields", "can_arm"),
    [
        ({"mode": RTL}, False),
        ({"mode": LAND, "sensors_settled": False}, False),
        ({"mode": AUTO, "parameters": {"AUTO_OPTIONS": 2}}, False),
        ({"mode": AUTO, "parameters": {"AUTO_OPTIONS": 3}}, True),
        ({"system_status": BOOT}, False),
        ({"system_status": ACTIVE}, False),
        ({"system_status": CRITICAL}, True),
        ({"vehicle_type": 1, "mode": 11}, True),
        ({"vehicle_type": 10, "mode": 0, "system_status": ACTIVE}, True),
    ],
)
def test_mode_and_heartbeat_can_overrule_ardupilots_prearm_bit(fields, can_arm):
    assert Drone.ardupilot(**fields).health.can_arm is can_arm


def test_reason_names_the_parameter_if_the_vehicle_does_not_answer():
    assert "MAV_OPTIONS" in Drone.ardupilot(sensors=None, answering=False).health.reasons[0]


def test_high_latency_link_gives_the_mode_and_the_failure_flags_but_no_verdict():
    health = Drone(failure_flags=0x81, armed=None, system_status=None).health
    assert (health.can_arm, health.mode, list(health.components)) == (None, "loiter", ["gps", "battery"])


def test_report_received_during_an_id_conflict_is_not_used():
    drone = Drone(shared_id=True)
    drone.send_report(ALL_MODES)
    assert drone.send_status(shared_id=False).can_arm is None
    assert drone.send_report(ALL_MODES).can_arm is True


def test_disputed_heartbeat_withholds_only_a_true_verdict():
    drone = Drone()
    drone.send_report(ALL_MODES)
    assert drone.send_status(disputed=True).can_arm is None
    assert drone.send_report([], NO_GPS).can_arm is False


def test_check_that_does_not_block_the_mode_is_not_its_cause():
    drone = Drone(mode="mission")
    no_rc_reason = drone.send_report(["loiter"], NO_RC).problems[0].message
    assert drone.health.reasons == (NO_CAUSE_REASON, no_rc_reason)
    assert drone.send_status("posctl").reasons == (no_rc_reason,)


def test_refusal_event_lists_only_the_checks_that_block_its_mode():
    drone = Drone()
    drone.send_report(["loiter"], NO_RC, NO_MISSION)
    problems = drone.assembler.latest.get_refusal_problems(PX4_MODES["mission"], get_autopilot(12))
    assert [problem.name for problem in problems] == [NO_MISSION[0]]


@pytest.mark.parametrize("can_arm", [True, False])
@pytest.mark.parametrize(("mode", "bit"), [("position_slow", 6), ("altitude_cruise", 8)])
def test_mode_without_a_group_uses_its_bit_of_the_masks(mode, bit, can_arm):
    drone = Drone()
    report = Report(
        modes={},
        mode_names={},
        components={},
        problems=(),
        mode_labels={},
        component_labels={},
        masks=(can_arm << bit, 1 << bit),
    )
    event = drone.send_event("booted")
    drone.machine.on_event(event, ReportUpdate(report=report, received_at=0))
    health = drone.send_status(mode)
    assert (health.mode, health.can_arm, health.can_run) == (mode, can_arm, True)


@pytest.mark.parametrize(("vehicle_type", "can_arm"), [(COPTER, False), (PLANE, True)])
def test_safety_switch_blocks_only_a_copter(vehicle_type, can_arm):
    sensors = make_sensor_bits().model_copy(update={"present": MOTOR_OUTPUTS_BIT})
    assert Drone.ardupilot(vehicle_type=vehicle_type, sensors=sensors).health.can_arm is can_arm


def make_crashed_drone():
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text("Crash: Disarming: AngErr=76>30, Accel=1.4<3.0")
    drone.send_status(**DISARMED, height=0, landed_state=ON_GROUND)
    drone.advance_time(60)
    return drone


def test_verdict_is_unknown_after_a_crash_and_names_it():
    health = make_crashed_drone().health
    assert health.can_arm is None
    assert "crashed" in health.reasons[0]


def test_ready_is_not_emitted_after_a_crash():
    drone = make_crashed_drone()
    for is_passing in (False, True):
        drone.send_status(sensors=make_sensor_bits(passing=is_passing))
        drone.advance_time(5)
    assert drone.take_summaries("ready", "not_ready") == ["not_ready"]


@pytest.mark.parametrize(
    "statuses", [[{"boot_id": "next", "rebooted": True}], [{"armed": True}, {"armed": False}]], ids=["reboot", "arming"]
)
def test_verdict_returns_after_a_crash_with_a_reboot_or_arming(statuses):
    drone = make_crashed_drone()
    for fields in statuses:
        drone.send_status(**fields)
    assert drone.health.can_arm is True


def test_no_mode_can_arm_after_an_emergency():
    drone = make_ready_drone().climb_to(20)
    drone.send_status(**DISARMED, sink_rate=9)
    assert not any(mode.can_arm for mode in drone.health.modes.values())
    assert "disarmed in the air" in get_arming_blockers(drone.health, "takeoff")[0]


def test_released_kill_switch_does_not_withhold_the_verdict():
    drone = Drone.ardupilot().climb_to(20)
    drone.send_text("RC9: MotorEStop HIGH")
    drone.send_status(**DISARMED, height=0, landed_state=ON_GROUND)
    assert drone.health.can_arm is None
    assert drone.send_text("RC9: MotorEStop LOW").can_arm is True


def test_verdict_is_unknown_until_a_disarm_in_flight_is_known_to_be_a_landing():
    drone = make_ready_drone().climb_to(20)
    assert drone.send_status(**DISARMED).can_arm is None
    drone.send_motion(1.1, (20, 0))
    assert drone.health.can_arm is True
