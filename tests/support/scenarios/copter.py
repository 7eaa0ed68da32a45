"""ArduCopter's ordinary flights, missions and emergencies, with four rotors and as a helicopter."""

from support.firmware.ardupilot import Copter, Helicopter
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
from support.firmware.station import ARM
from support.firmware.vehicle import LAND, RETURN, TAKEOFF, WAYPOINT, make_item

PARACHUTE = {"CHUTE_ENABLED": 1, "CHUTE_TYPE": 10, "SERVO9_FUNCTION": 27, "SIM_PARA_ENABLE": 1, "SIM_PARA_PIN": 9}
SQUARE = make_item(TAKEOFF, height_m=10), make_item(WAYPOINT, 30, 0, 10), make_item(WAYPOINT, 30, 30, 10)
EMERGENCY_STOP = 31
FLIP = 14
DELAY = 93
JUMP = 177
MOTOR_TEST = 209

# Ordinary flights


@scenario(Copter, f"{TAKES_OFF} {LANDS}")
def fly_copter_lands(copter):
    copter.take_off()
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}")
def fly_copter_lands_on_roof(copter):
    copter.take_off()
    copter.move_home(-25)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", LAND_SPEED=200)
def fly_copter_lands_fast_with_no_landed_state(copter):
    copter.send_command(511, 245, -1)
    copter.take_off()
    copter.land()


@scenario(Copter, f"{TAKES_OFF} landed takeoff {LANDS}", DISARM_DELAY=0)
def fly_copter_lands_manually_and_flies_again(copter):
    copter.set_channel(3, 1000)
    copter.set_mode("LOITER")
    copter.arm()
    for _ in range(2):
        copter.set_channel(3, 1900)
        copter.wait_until(lambda: copter.height > 6)
        copter.set_channel(3, 1000)
        copter.wait_for_ground_contact()
        copter.wait(8)
    assert copter.send_command(ARM, 0)


@scenario(Copter, "armed disarmed:idle")
def fly_copter_never_takes_off(copter):
    copter.set_mode("LOITER")
    copter.arm()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 waypoint:3 (waypoint:4 )?{LANDS_AND_FINISHES}")
def fly_copter_mission_lands(copter):
    copter.start_mission(*SQUARE, make_item(LAND, 30, 30))
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 waypoint:3 (waypoint:4 )?{LANDS_AND_FINISHES}")
def fly_copter_mission_returns(copter):
    copter.start_mission(*SQUARE, make_item(RETURN))
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 waypoint:3 mission_finished {LANDS}")
def fly_copter_mission_ends_in_air(copter):
    copter.start_mission(*SQUARE)
    copter.wait_for_text("Reached command #3")
    copter.wait(5)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 {BY_PILOT} {LANDS}")
def fly_copter_mission_is_interrupted(copter):
    copter.start_mission(*SQUARE[:2], make_item(WAYPOINT, 300, 0, 10), make_item(LAND))
    copter.wait_for_text("Reached command #2")
    copter.wait(3)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?(waypoint:2 waypoint:3 ){{2}}(waypoint:5 )?{LANDS_AND_FINISHES}")
def fly_copter_mission_with_jump(copter):
    copter.start_mission(*SQUARE, make_item(JUMP, 0, 0, 0, 2, 1), make_item(LAND, 30, 30))
    copter.wait_for_disarm()


@scenario(
    Copter, f"{TAKES_OFF} (waypoint:. )*landed (waypoint:. )*takeoff (waypoint:. )*{LANDS_AND_FINISHES}", MIS_OPTIONS=4
)
def fly_copter_mission_with_intermediate_landing(copter):
    stop = make_item(LAND, 20), make_item(DELAY, 0, 0, 0, 4, -1, -1, -1)
    copter.start_mission(SQUARE[0], *stop, SQUARE[0], make_item(LAND))
    copter.wait_for_disarm()


@scenario(Copter, f"({TAKES_OFF} (waypoint:1 )?waypoint:2 (waypoint:3 )?{LANDS_AND_FINISHES} ?){{2}}")
def fly_copter_flies_mission_twice(copter):
    for _ in range(2):
        copter.set_mode("GUIDED")
        copter.start_mission(*SQUARE[:2], make_item(LAND))
        copter.wait_for_disarm()
        copter.wait(3)


@scenario(Copter, f"{TAKES_OFF} {LANDS}")
def fly_copter_returns_on_command(copter):
    copter.take_off()
    copter.fly_to(30, 0, 15)
    copter.wait(8)
    copter.set_mode("RTL")
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} {LANDS}")
def fly_copter_lands_in_valley(copter):
    copter.take_off()
    copter.move_home(40)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}")
def fly_copter_dives_and_flips(copter):
    copter.take_off(60)
    copter.set_channel(3, 1500)
    copter.set_mode("ALT_HOLD")
    assert copter.request_mode(FLIP)
    copter.wait(5)
    copter.set_mode("STABILIZE")
    copter.set_channel(3, 1050)
    copter.wait_until(lambda: copter.sink_rate > 9)
    copter.set_channel(3, 1500)
    copter.set_mode("LOITER")
    copter.wait(6)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} (landed disarmed:landed|disarmed:other)")
def fly_copter_is_disarmed_at_touchdown(copter):
    copter.take_off(8)
    copter.set_mode("LAND")
    copter.wait_until(lambda: copter.height < 0.2)
    copter.force_disarm()


@scenario(Copter, "armed disarmed:motor_test", onboard="(armed disarmed:motor_test)?")
def fly_copter_tests_motor(copter):
    assert copter.send_command(MOTOR_TEST, 1, 0, 10, 3)
    copter.wait(6)


@scenario(Copter, f"{TAKES_OFF} {LANDS}", LAND_SPEED_HIGH=900, WPNAV_SPEED_DN=900, WPNAV_ACCEL_Z=500, LAND_ALT_LOW=300)
def fly_copter_descends_fast(copter):
    copter.take_off(70)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", PILOT_SPEED_DN=1000, PILOT_ACCEL_Z=700)
def fly_copter_stops_dive_into_valley(copter):
    """It comes to a sudden stop at the height of its home."""
    copter.take_off(80)
    copter.move_home(25)
    copter.set_channel(3, 1500)
    copter.set_mode("LOITER")
    copter.set_channel(3, 1000)
    copter.wait_until(lambda: copter.height < 33)
    copter.set_channel(3, 1500)
    copter.wait(12)
    copter.land()


@scenario(
    Copter,
    f"{TAKES_OFF} (waypoint:1 )?waypoint:2 mission_interrupted:other {LANDS}",
    onboard=f"{TAKES_OFF} (waypoint:1 )?waypoint:2 {BY_PILOT} {LANDS}",
)
def fly_copter_mission_is_left_during_outage(copter):
    copter.start_mission(*SQUARE[:2], make_item(WAYPOINT, 300, 0, 10), make_item(LAND))
    copter.wait_for_text("Reached command #2")
    copter.wait(3)
    copter.set_link_outage()
    copter.wait(4)
    copter.set_mode("GUIDED")
    copter.wait(4)
    copter.set_link_outage(False)
    copter.wait(6)
    copter.land()


# Emergencies


@scenario(Copter, f"{TAKES_OFF} {CRASHES}")
def fly_copter_crashes(copter):
    copter.take_off()
    copter.set_parameters(SIM_ENGINE_FAIL=1, SIM_GND_BEHAV=3)  # it comes to lie on its side
    copter.wait_for_disarm(60)


@scenario(Copter, f"{TAKES_OFF} {CRASHES}")
def fly_copter_falls_with_no_thrust(copter):
    """It hits the ground upright, so the firmware detects no crash."""
    copter.take_off(30)
    copter.set_parameters(SIM_ENGINE_FAIL=15)
    copter.wait_for_ground_contact()
    copter.wait(3)
    copter.force_disarm()


@scenario(Copter, f"{TAKES_OFF} {CRASHES}")
def fly_copter_falls_during_landing(copter):
    """The firmware detects the impact as a landing."""
    copter.take_off(30)
    copter.set_mode("LAND")
    copter.wait(2)
    copter.set_parameters(SIM_ENGINE_FAIL=15)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} emergency:parachute disarmed:parachute", **PARACHUTE)
def fly_copter_releases_parachute(copter):
    copter.take_off(90)
    copter.set_parameters(SIM_ENGINE_FAIL=2)
    copter.wait_for_disarm()
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", **PARACHUTE)
def fly_copter_is_too_low_for_parachute(copter):
    copter.take_off(5)
    copter.send_command(208, 2)
    copter.wait_for_text("Too low")
    copter.land()


@scenario(Copter, f"{TAKES_OFF} emergency:kill disarmed:kill", RC9_OPTION=EMERGENCY_STOP)
def fly_copter_is_killed_in_air(copter):
    copter.set_channel(9, 1000)
    copter.take_off()
    copter.set_channel(9, 2000)
    copter.wait_for_ground_contact()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} emergency:kill emergency_ended:kill {LANDS}", RC9_OPTION=EMERGENCY_STOP)
def fly_copter_is_killed_and_recovers(copter):
    copter.set_channel(9, 1000)
    copter.take_off(60)
    copter.set_channel(9, 2000)
    copter.wait(1)
    copter.set_channel(9, 1000)
    copter.wait(10)
    copter.land()


@scenario(Copter, "armed disarmed:idle", RC9_OPTION=EMERGENCY_STOP)
def fly_copter_is_killed_on_ground(copter):
    copter.set_channel(9, 1000)
    copter.set_mode("LOITER")
    copter.arm()
    copter.set_channel(9, 2000)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", RC9_OPTION=EMERGENCY_STOP)
def fly_copter_is_killed_at_touchdown(copter):
    copter.set_channel(9, 1000)
    copter.take_off(8)
    copter.set_mode("LAND")
    copter.wait_until(lambda: copter.height < 0.15)
    copter.set_channel(9, 2000)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} {FALLS}")
def fly_copter_is_disarmed_in_air(copter):
    copter.take_off()
    copter.force_disarm()
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} {FALLS}")
def fly_copter_is_disarmed_during_descent(copter):
    copter.take_off()
    copter.set_mode("LAND")
    copter.wait_until(lambda: copter.height < 8)
    copter.force_disarm()
    copter.wait_for_ground_contact()


@scenario(
    Copter,
    f"{TAKES_OFF} {FALLS}",
    onboard=f"{TAKES_OFF} emergency:termination disarmed:termination",
)
def fly_copter_is_terminated(copter):
    copter.take_off()
    copter.terminate_flight()
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} {FALLS}")
def fly_copter_is_disarmed_above_valley(copter):
    copter.take_off()
    copter.move_home(40)
    copter.wait(3)
    copter.force_disarm()
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} {FALLS}")
def fly_copter_is_disarmed_at_four_metres(copter):
    copter.take_off(4)
    copter.force_disarm()
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} emergency:parachute disarmed:parachute", **PARACHUTE)
def fly_copter_releases_parachute_on_command(copter):
    copter.take_off(20)
    assert copter.send_command(208, 2)
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} {FALLS} emergency_ended:disarmed_in_air {TAKES_OFF} {LANDS}", ARMING_CHECK=0)
def fly_copter_flies_again_after_fall(copter):
    copter.take_off(6)
    copter.force_disarm()
    copter.wait(15)
    copter.take_off(6)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {CRASHES}")
def fly_copter_falls_on_roof(copter):
    copter.take_off(30)
    copter.move_home(-25)
    copter.set_mode("LAND")
    copter.set_parameters(SIM_ENGINE_FAIL=15)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} emergency:reboot_in_air disarmed:reboot_in_air rebooted", onboard=TAKES_OFF)
def fly_copter_reboots_in_air(copter):
    copter.take_off(60)
    copter.reboot()


@scenario(Copter, f"{TAKES_OFF} {FALLS} emergency_ended:disarmed_in_air rebooted", onboard=f"{TAKES_OFF} {FALLS}")
def fly_copter_reboots_after_fall(copter):
    copter.take_off(10)
    copter.force_disarm()
    copter.wait(12)
    copter.reboot()


# Helicopters


@scenario(Helicopter, f"{TAKES_OFF} {LANDS}")
def fly_helicopter_lands(helicopter):
    helicopter.take_off()
    helicopter.set_mode("LAND")
    helicopter.wait_for_ground_contact()
    helicopter.wait(4)
    helicopter.set_channel(8, 1000)
    helicopter.wait_for_disarm()


@scenario(Helicopter, f"{TAKES_OFF} emergency:kill (emergency:crash )?disarmed:(kill|crash)")
def fly_helicopter_motor_is_cut_in_air(helicopter):
    helicopter.take_off(30)
    helicopter.set_channel(8, 1000)
    helicopter.wait_for_ground_contact()
    helicopter.wait(5)
    helicopter.force_disarm()


@scenario(Helicopter, f"{TAKES_OFF} failsafe:rc_loss:return {LANDS_IN_FAILSAFE}")
def fly_helicopter_rc_loss(helicopter):
    helicopter.take_off()
    helicopter.set_rc_loss()
    helicopter.wait_for_disarm()


@scenario(Helicopter, f"{TAKES_OFF} {FALLS}")
def fly_helicopter_is_disarmed_in_air(helicopter):
    helicopter.take_off(20)
    helicopter.force_disarm()
    helicopter.wait_for_ground_contact()
