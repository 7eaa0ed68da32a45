"""PX4 as a multicopter."""

from support.firmware.px4 import KILL_SWITCH, PX4, match_failsafe
from support.firmware.scenario import (
    BY_PILOT,
    CRASHES,
    FALLS,
    LANDS,
    LANDS_AND_FINISHES,
    LANDS_IN_FAILSAFE,
    TAKES_OFF,
    scenario,
)
from support.firmware.vehicle import LAND, RETURN, TAKEOFF, WAYPOINT, make_item

SQUARE = make_item(TAKEOFF, height_m=10), make_item(WAYPOINT, 30, 0, 10), make_item(WAYPOINT, 30, 30, 10)
INJECT_FAILURE = 420
MOTOR = 101
OFF = 1


# Ordinary flights


@scenario(PX4, f"{TAKES_OFF} {LANDS}")
def fly_px4_lands(px4):
    px4.take_off()
    px4.land()


@scenario(PX4, f"{TAKES_OFF} {LANDS}")
def fly_px4_lands_on_roof(px4):
    px4.take_off(8)
    px4.move_home(-25)
    px4.land()


@scenario(PX4, f"{TAKES_OFF} {LANDS}")
def fly_px4_flies_in_newer_modes(px4):
    px4.take_off(8)
    for mode in ("position_slow", "altitude_cruise"):
        px4.set_mode(mode)
        px4.wait(3)
    px4.land()


@scenario(PX4, "armed disarmed:idle")
def fly_px4_never_takes_off(px4):
    px4.set_mode("hold")
    px4.arm()
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} waypoint:0 waypoint:1 waypoint:2 (waypoint:3 )?{LANDS_AND_FINISHES}")
def fly_px4_mission_lands(px4):
    px4.start_mission(*SQUARE, make_item(LAND, 30, 30))
    px4.wait_for_disarm()


@scenario(
    PX4, f"{TAKES_OFF} waypoint:0 waypoint:1 (waypoint:. )*mission_finished (waypoint:3 )?{LANDS}", RTL_RETURN_ALT=10
)
def fly_px4_mission_returns(px4):
    px4.start_mission(*SQUARE, make_item(RETURN))
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} waypoint:0 waypoint:1 waypoint:2 mission_finished {LANDS}")
def fly_px4_mission_ends_in_air(px4):
    px4.start_mission(*SQUARE)
    px4.wait_for_item(2)
    px4.wait(6)
    px4.land()


@scenario(PX4, f"{TAKES_OFF} waypoint:0 waypoint:1 mission_interrupted:other {LANDS}")
def fly_px4_mission_is_cleared_in_flight(px4):
    px4.start_mission(*SQUARE[:2], make_item(WAYPOINT, 300, 0, 10), make_item(LAND, 300))
    px4.wait_for_item(1)
    px4.wait(3)
    px4.log_truth("the station clears the mission")
    px4.send("mission_clear_all", px4.system_id, 1)
    px4.wait_for_mode("hold")
    px4.wait(5)
    px4.land()


@scenario(PX4, f"{TAKES_OFF} waypoint:0 waypoint:1 {BY_PILOT} {LANDS}", RTL_RETURN_ALT=10)
def fly_px4_mission_is_interrupted(px4):
    px4.start_mission(*SQUARE[:2], make_item(WAYPOINT, 300, 0, 10), make_item(LAND, 300))
    px4.wait_for_item(1)
    px4.wait(3)
    px4.set_mode("return")
    px4.wait_for_disarm()


@scenario(PX4, f"({TAKES_OFF} waypoint:0 waypoint:1 (waypoint:2 )?{LANDS_AND_FINISHES} ?){{2}}")
def fly_px4_flies_two_missions(px4):
    for north in (20, 0):
        px4.start_mission(
            make_item(TAKEOFF, 20 - north, 0, 6), make_item(WAYPOINT, north, 0, 6), make_item(LAND, north)
        )
        px4.wait_for_disarm()
        px4.wait(3)


# Emergencies


@scenario(PX4, f"{TAKES_OFF} emergency:kill disarmed:kill")
def fly_px4_is_killed_in_air(px4):
    px4.take_off()
    px4.set_channel(KILL_SWITCH, 2000)
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} emergency:kill emergency_ended:kill {LANDS}")
def fly_px4_is_killed_and_recovers(px4):
    px4.take_off(40)
    px4.set_channel(KILL_SWITCH, 2000)
    px4.wait(1)
    px4.set_channel(KILL_SWITCH, 1000)
    px4.wait(10)
    px4.land()


@scenario(PX4, "armed disarmed:idle")
def fly_px4_is_killed_on_ground(px4):
    px4.set_mode("hold")
    px4.arm()
    px4.set_channel(KILL_SWITCH, 2000)
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} {FALLS}")
def fly_px4_is_disarmed_in_air(px4):
    px4.take_off(30)
    px4.force_disarm()
    px4.wait_for_ground_contact()


@scenario(PX4, f"{TAKES_OFF} {FALLS}")
def fly_px4_is_disarmed_during_descent(px4):
    px4.take_off()
    px4.set_mode("land")
    px4.wait_until(lambda: px4.height < 8)
    px4.force_disarm()
    px4.wait_for_ground_contact()


@scenario(PX4, f"{TAKES_OFF} emergency:termination( failsafe:other:terminate)?")
def fly_px4_is_terminated(px4):
    px4.take_off()
    px4.terminate_flight()
    px4.wait_for_ground_contact()


@scenario(
    PX4,
    f"{TAKES_OFF} (failsafe:attitude:terminate )?emergency:termination( failsafe:attitude:terminate)?",
    CBRK_FLIGHTTERM=0,
    CA_FAILURE_MODE=1,
)
def fly_px4_flips_and_terminates(px4):
    px4.take_off(30)
    assert px4.send_command(INJECT_FAILURE, MOTOR, OFF, 1)
    px4.wait_for_ground_contact()


@scenario(PX4, f"{TAKES_OFF} {CRASHES}", CA_FAILURE_MODE=1)
def fly_px4_falls_during_landing(px4):
    """The firmware detects the impact as a landing."""
    px4.take_off(25)
    px4.set_mode("land")
    assert px4.send_command(INJECT_FAILURE, MOTOR, OFF, 0)
    px4.wait_for_disarm()


# Failsafes


@scenario(PX4, f"{TAKES_OFF} {match_failsafe('rc_loss', 'return')} {LANDS_IN_FAILSAFE}", RTL_RETURN_ALT=10)
def fly_px4_rc_loss(px4):
    px4.take_off(10)
    px4.set_mode("position")
    px4.set_rc_loss()
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} {LANDS}", COM_RCL_EXCEPT=7)
def fly_px4_continues_on_rc_loss(px4):
    px4.take_off(8)
    px4.set_rc_loss()
    px4.wait(10)
    px4.set_rc_loss(False)
    px4.wait(2)
    px4.land()


@scenario(PX4, f"{TAKES_OFF} {match_failsafe('gcs_loss', 'land')} {LANDS_IN_FAILSAFE}", NAV_DLL_ACT=3)
def fly_px4_gcs_loss(px4):
    px4.take_off(10)
    px4.set_gcs_loss()
    px4.wait_for_disarm()


@scenario(
    PX4,
    f"{TAKES_OFF} {match_failsafe('gcs_loss', 'return')} failsafe_ended:(recovered|pilot) {LANDS}",
    NAV_DLL_ACT=2,
)
def fly_px4_gcs_loss_recovers(px4):
    px4.take_off(20)
    px4.set_gcs_loss()
    px4.wait_for_mode("return")
    px4.set_gcs_loss(False)
    px4.wait(4)
    px4.land()


@scenario(
    PX4,
    f"{TAKES_OFF} {match_failsafe('battery', 'return')} {match_failsafe('battery', 'land')} {LANDS_IN_FAILSAFE}",
)
def fly_px4_low_then_critical_battery(px4):
    px4.take_off(30)
    px4.drain_battery(6)
    px4.wait_for_mode("return")
    px4.drain_battery(1)
    px4.wait_for_mode("land")
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} {match_failsafe('battery', 'return')} failsafe_ended:pilot {LANDS}")
def fly_px4_pilot_overrules_low_battery(px4):
    px4.take_off(20)
    px4.drain_battery(6)
    px4.wait_for_mode("return")
    px4.set_channel(1, 1900)
    px4.wait_for_mode("position")
    px4.set_channel(1, 1500)
    px4.set_channel(3, 1000)
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} failsafe:position_loss:(descend|manual) failsafe_ended:recovered {LANDS}")
def fly_px4_gps_loss_recovers(px4):
    px4.take_off(25)
    px4.set_parameters(SIM_GPS_USED=0)
    px4.wait_until(lambda: px4.flown_mode != "hold")
    px4.wait(3)
    px4.set_parameters(SIM_GPS_USED=10)
    px4.wait_for_mode("hold")
    px4.land()


@scenario(
    PX4,
    f"{TAKES_OFF} {match_failsafe('rc_loss', 'return')} failsafe:position_loss:descend "
    f"failsafe:rc_loss:return {LANDS_IN_FAILSAFE}",
)
def fly_px4_resumes_first_failsafe(px4):
    px4.take_off(40)
    px4.set_mode("position")
    px4.set_rc_loss()
    px4.wait_for_mode("return")
    px4.set_parameters(SIM_GPS_USED=0)
    px4.wait_until(lambda: px4.flown_mode != "return")
    px4.wait(3)
    px4.set_parameters(SIM_GPS_USED=10)
    px4.wait_for_mode("return")
    px4.wait_for_disarm()


@scenario(
    PX4,
    f"{TAKES_OFF} {match_failsafe('geofence', 'land')}( failsafe_ended:recovered)? ({LANDS}|{LANDS_IN_FAILSAFE})",
    GF_ACTION=5,
)
def fly_px4_altitude_fence_breach(px4):
    px4.take_off()
    px4.set_parameters(GF_MAX_VER_DIST=10.0)
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} failsafe:offboard_loss:manual failsafe_ended:pilot {LANDS}")
def fly_px4_offboard_loss(px4):
    px4.take_off(8)
    px4.streamed_message = "set_position_target_local_ned", 0, px4.system_id, 1, 1, 0xDF8, 0, 0, -8, *[0] * 8
    px4.wait(2)
    px4.set_mode("offboard")
    px4.wait(3)
    px4.streamed_message = None
    px4.wait_for_mode("position")
    px4.wait(3)
    px4.land()


@scenario(PX4, f"{TAKES_OFF} {match_failsafe('flight_time', 'return')} {LANDS_IN_FAILSAFE}", COM_FLT_TIME_MAX=25)
def fly_px4_flight_time_limit(px4):
    px4.take_off(8)
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} {CRASHES}", problem="attitude", CA_FAILURE_MODE=1)
def fly_px4_flips_without_termination(px4):
    px4.take_off(30)
    assert px4.send_command(INJECT_FAILURE, MOTOR, OFF, 1)
    px4.wait_for_ground_contact()
    px4.wait(1)
    px4.force_disarm()


@scenario(
    PX4,
    f"{TAKES_OFF} {match_failsafe('rc_loss', 'return')} {match_failsafe('gcs_loss', 'land')} {LANDS_IN_FAILSAFE}",
    NAV_DLL_ACT=3,
)
def fly_px4_rc_loss_then_gcs_loss(px4):
    px4.take_off(30)
    px4.set_mode("position")
    px4.set_rc_loss()
    px4.wait_for_mode("return")
    px4.set_gcs_loss()
    px4.wait_for_disarm()


@scenario(PX4, f"{TAKES_OFF} {LANDS}", problem="battery", COM_LOW_BAT_ACT=0)
def fly_px4_low_battery_without_action(px4):
    px4.take_off(8)
    px4.drain_battery(6)
    px4.wait_for_text("Critical battery")
    px4.wait(3)
    px4.land()


@scenario(
    PX4, f"{TAKES_OFF} (failsafe:rc_loss:terminate )?emergency:termination( failsafe:rc_loss:terminate)?", NAV_RCL_ACT=5
)
def fly_px4_terminates_on_rc_loss(px4):
    px4.take_off()
    px4.set_mode("position")
    px4.set_rc_loss()
    px4.wait_for_ground_contact()


@scenario(
    PX4, f"{TAKES_OFF} (failsafe:rc_loss:disarm )?emergency:disarmed_in_air .*disarmed:disarmed_in_air", NAV_RCL_ACT=6
)
def fly_px4_disarms_on_rc_loss(px4):
    px4.take_off()
    px4.set_mode("position")
    px4.set_rc_loss()
    px4.wait_for_ground_contact()


@scenario(
    PX4,
    f"{TAKES_OFF} {LANDS}",
    MPC_Z_VEL_MAX_DN=8,
    MPC_Z_V_AUTO_DN=8,
    MPC_ACC_UP_MAX=8,
    MPC_LAND_ALT1=25,
    MPC_LAND_ALT2=10,
)
def fly_px4_descends_fast(px4):
    px4.take_off(60)
    px4.land()
