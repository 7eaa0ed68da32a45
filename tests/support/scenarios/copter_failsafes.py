"""ArduCopter's failsafes, and the faults on which it does not act."""

from support.firmware.ardupilot import Copter, Hexacopter
from support.firmware.scenario import (
    BY_FAILSAFE,
    LANDS,
    LANDS_AND_FINISHES,
    LANDS_IN_FAILSAFE,
    TAKES_OFF,
    scenario,
)
from support.firmware.vehicle import HOME, LAND, LANDING_SEQUENCE, TAKEOFF, WAYPOINT, get_coordinates, make_item

BATTERY = {"BATT_LOW_VOLT": 11, "BATT_CRT_VOLT": 10.5, "BATT_LOW_TIMER": 2}
BATTERY_DISARMS = "(failsafe:battery:(disarm|terminate) failsafe_ended:disarmed )?"
SQUARE = make_item(TAKEOFF, height_m=10), make_item(WAYPOINT, 30, 0, 10), make_item(WAYPOINT, 30, 30, 10)

# Failsafes


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return {LANDS_IN_FAILSAFE}")
def fly_copter_rc_loss(copter):
    copter.take_off()
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return failsafe_ended:recovered {LANDS}")
def fly_copter_rc_loss_recovers(copter):
    copter.take_off()
    copter.set_rc_loss()
    copter.wait_for_mode("RTL")
    copter.wait(4)
    copter.set_rc_loss(False)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} (waypoint:. )+{LANDS_AND_FINISHES}", problem="rc_loss", FS_OPTIONS=1)
def fly_copter_continues_on_rc_loss(copter):
    copter.start_mission(*SQUARE, make_item(LAND, 30, 30))
    copter.wait_until(lambda: copter.height > 8)
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:gcs_loss:return failsafe_ended:recovered {LANDS}", FS_GCS_ENABLE=1)
def fly_copter_gcs_loss(copter):
    copter.take_off()
    copter.set_gcs_loss()
    copter.wait_for_mode("RTL")
    copter.wait(4)
    copter.set_gcs_loss(False)
    copter.wait_for_disarm()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:battery:return failsafe:battery:land {LANDS_IN_FAILSAFE}",
    BATT_FS_LOW_ACT=2,
    BATT_FS_CRT_ACT=1,
    **BATTERY,
)
def fly_copter_low_then_critical_battery(copter):
    copter.take_off(25)
    copter.set_parameters(SIM_BATT_VOLTAGE=10.9)
    copter.wait_for_mode("RTL")
    copter.set_parameters(SIM_BATT_VOLTAGE=10.4)
    copter.wait_for_mode("LAND")
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:battery:return failsafe_ended:pilot {LANDS}", BATT_FS_LOW_ACT=2, **BATTERY)
def fly_copter_pilot_overrules_low_battery(copter):
    copter.take_off()
    copter.set_parameters(SIM_BATT_VOLTAGE=10.9)
    copter.wait_for_mode("RTL")
    copter.wait(3)
    copter.set_mode("GUIDED")
    copter.wait(5)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return {LANDS_IN_FAILSAFE}", problem="battery", **BATTERY)
def fly_copter_battery_warning_then_rc_loss(copter):
    copter.take_off()
    copter.set_parameters(SIM_BATT_VOLTAGE=10.9)
    copter.wait_for_text("Battery")
    copter.wait(5)
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return failsafe:gcs_loss:return {LANDS_IN_FAILSAFE}", FS_GCS_ENABLE=1)
def fly_copter_rc_and_gcs_loss_then_rc_recovers(copter):
    copter.take_off(30)
    copter.set_rc_loss()
    copter.wait_for_mode("RTL")
    copter.set_gcs_loss()
    copter.wait_for_text("GCS Failsafe")
    copter.wait(3)
    copter.set_rc_loss(False)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:position_loss:(land|descend) {LANDS_IN_FAILSAFE}", FS_DR_ENABLE=0)
def fly_copter_gps_loss(copter):
    copter.take_off()
    copter.set_parameters(SIM_GPS1_ENABLE=0)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", problem="position_loss")
def fly_copter_gps_loss_in_altitude_hold(copter):
    copter.take_off()
    copter.set_channel(3, 1500)
    copter.set_mode("ALT_HOLD")
    copter.set_parameters(SIM_GPS1_ENABLE=0)
    copter.wait(20)
    copter.land()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:position_loss:return ((failsafe_ended:recovered )?failsafe:position_loss:land )?"
    f"({LANDS_IN_FAILSAFE}|failsafe_ended:disarmed disarmed:other)",
    EK3_DRAG_BCOEF_X=9.5,
    EK3_DRAG_BCOEF_Y=9.5,
    EK3_DRAG_MCOEF=0.082,
)
def fly_copter_returns_by_dead_reckoning(copter):
    """At touchdown its height can be metres off. Then nothing distinguishes this landing from a fall."""
    copter.take_off()
    copter.fly_to(60, 0, 15)
    copter.wait(15)
    copter.set_parameters(SIM_GPS1_ENABLE=0)
    copter.wait_for_text("Dead Reckoning started")
    copter.wait_for_disarm()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:geofence:return failsafe_ended:recovered {LANDS}",
    FENCE_ENABLE=1,
    FENCE_TYPE=1,
    FENCE_ALT_MAX=50,
)
def fly_copter_altitude_fence_breach(copter):
    copter.take_off(25)
    copter.set_parameters(FENCE_ALT_MAX=20)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", problem="geofence", FENCE_ENABLE=1, FENCE_TYPE=1, FENCE_ACTION=0)
def fly_copter_fence_breach_without_action(copter):
    copter.take_off()
    copter.set_parameters(FENCE_ALT_MAX=11)
    copter.wait(6)
    copter.land()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:terrain:return (failsafe_ended:recovered {LANDS}|{LANDS_IN_FAILSAFE})",
    # The mission mode lasts less than the interval between two heartbeats, so only the onboard log shows a run.
    onboard=f"{TAKES_OFF} failsafe:terrain:return {BY_FAILSAFE} failsafe_ended:recovered {LANDS}",
    TERRAIN_ENABLE=0,
)
def fly_copter_has_no_terrain_data(copter):
    copter.take_off(10)
    copter.load_mission((10, *make_item(WAYPOINT, 50, 0, 10)[1:]))  # the frame 10 is above the terrain
    copter.request_mode(3)
    copter.wait_for_disarm()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:traffic:\\w+ failsafe_ended:recovered {LANDS}",
    AVD_ENABLE=1,
    ADSB_TYPE=1,
    AVD_F_ACTION=2,
    AVD_F_RCVRY=1,
)
def fly_copter_avoids_aircraft(copter):
    copter.take_off()
    coordinates = [round(degrees * 1e7) for degrees in get_coordinates(20, 0)]
    copter.streamed_message = (
        "adsb_vehicle",
        1,
        *coordinates,
        0,
        round(HOME[2] + 10) * 1000,
        0,
        0,
        0,
        b"TEST",
        1,
        1,
        0xFFFF,
        0,
    )
    copter.wait_for_mode("AVOID_ADSB")
    copter.wait(4)
    copter.streamed_message = None
    copter.wait_for_mode("GUIDED")
    copter.land()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return failsafe:position_loss:(land|descend) {LANDS_IN_FAILSAFE}")
def fly_copter_rc_loss_then_gps_loss(copter):
    copter.take_off(25)
    copter.set_rc_loss()
    copter.wait_for_mode("RTL")
    copter.set_parameters(SIM_GPS1_ENABLE=0)
    copter.wait_for_mode("LAND")
    copter.wait_for_disarm()


@scenario(
    Copter,
    f"{TAKES_OFF} failsafe:rc_loss:return failsafe:battery:return {LANDS_IN_FAILSAFE}",
    BATT_FS_LOW_ACT=2,
    **BATTERY,
)
def fly_copter_rc_loss_then_low_battery(copter):
    copter.take_off(30)
    copter.set_rc_loss()
    copter.wait_for_mode("RTL")
    copter.wait(5)
    copter.set_parameters(SIM_BATT_VOLTAGE=10.9)
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:position_loss:(manual|hold) failsafe_ended:recovered {LANDS}", FS_EKF_ACTION=2)
def fly_copter_altitude_hold_until_gps_recovers(copter):
    copter.take_off()
    copter.set_channel(3, 1500)
    copter.set_parameters(SIM_GPS1_ENABLE=0)
    copter.wait_for_mode("ALT_HOLD")
    copter.wait(3)
    copter.set_parameters(SIM_GPS1_ENABLE=1)
    copter.wait_for_text("EKF Failsafe Cleared")
    copter.wait(3)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 failsafe:rc_loss:return {BY_FAILSAFE} {LANDS_IN_FAILSAFE}")
def fly_copter_rc_loss_on_last_mission_item(copter):
    copter.start_mission(*SQUARE[:2], make_item(WAYPOINT, 300, 0, 10))
    copter.wait_for_text("Reached command #2")
    copter.wait(3)
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:land {LANDS_IN_FAILSAFE}", FS_OPTIONS=8)
def fly_copter_rc_loss_during_landing(copter):
    copter.take_off()
    copter.set_mode("LAND")
    copter.wait(3)
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(
    Copter, "armed (failsafe:rc_loss:disarm )?(failsafe_ended:disarmed )?disarmed:idle( failsafe_ended:disarmed)?"
)
def fly_copter_rc_loss_on_ground(copter):
    copter.set_mode("LOITER")
    copter.arm()
    copter.set_rc_loss()
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} (failsafe:rc_loss:return failsafe_ended:recovered ){{2}}{LANDS}")
def fly_copter_rc_loss_twice(copter):
    copter.take_off(20)
    for _ in range(2):
        copter.set_rc_loss()
        copter.wait_for_mode("RTL")
        copter.wait(3)
        copter.set_rc_loss(False)
        copter.wait(3)
        copter.set_mode("GUIDED")
        copter.wait(3)
    copter.land()


@scenario(
    Copter,
    f"{TAKES_OFF} emergency:disarmed_in_air {BATTERY_DISARMS}disarmed:disarmed_in_air",
    onboard=f"{TAKES_OFF} emergency:termination {BATTERY_DISARMS}disarmed:termination",
    BATT_FS_LOW_ACT=5,
    **BATTERY,
)
def fly_copter_terminates_on_low_battery(copter):
    copter.take_off()
    copter.set_parameters(SIM_BATT_VOLTAGE=10.9)
    copter.wait_for_ground_contact()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:return {LANDS_IN_FAILSAFE}", FS_THR_ENABLE=4)
def fly_copter_smart_rtl_on_rc_loss(copter):
    copter.take_off(8)
    copter.fly_to(25, 0, 8)
    copter.wait(8)
    copter.set_rc_loss()
    copter.wait_for_mode("SMART_RTL")
    copter.wait_for_disarm()


@scenario(Copter, f"{TAKES_OFF} failsafe:rc_loss:hold failsafe_ended:recovered {LANDS}", FS_THR_ENABLE=7)
def fly_copter_brakes_on_rc_loss(copter):
    copter.take_off(8)
    copter.set_rc_loss()
    copter.wait_for_mode("BRAKE")
    copter.wait(4)
    copter.set_rc_loss(False)
    copter.wait(4)
    copter.land()


@scenario(
    Copter,
    f"{TAKES_OFF} (waypoint:. )*failsafe:rc_loss:(return|land) {BY_FAILSAFE} (waypoint:. )*{LANDS_IN_FAILSAFE}",
    FS_THR_ENABLE=6,
)
def fly_copter_landing_sequence_on_rc_loss(copter):
    copter.start_mission(
        SQUARE[0],
        make_item(WAYPOINT, 500, 0, 10),
        make_item(LANDING_SEQUENCE),
        make_item(WAYPOINT, 10, 0, 10),
        make_item(LAND),
    )
    copter.wait(15)
    copter.set_rc_loss()
    copter.wait_for_disarm()


# Faults on which it does not act


@scenario(Hexacopter, f"{TAKES_OFF} {LANDS}", problem="motor")
def fly_hexacopter_motor_failure(copter):
    copter.take_off(30)
    copter.set_parameters(SIM_ENGINE_FAIL=2)
    copter.wait(15)
    copter.set_parameters(SIM_ENGINE_FAIL=0)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", problem="vibration", FS_EKF_ACTION=0)
def fly_copter_vibrates(copter):
    copter.take_off(20)
    copter.set_parameters(SIM_ACC1_BIAS_Z=2, SIM_ACC2_BIAS_Z=2)
    copter.wait_for_text("Vibration compensation ON")
    copter.set_parameters(SIM_ACC1_BIAS_Z=0, SIM_ACC2_BIAS_Z=0)
    copter.wait_for_text("Vibration compensation OFF")
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", problem="position_loss")
def fly_copter_has_gps_glitch(copter):
    copter.take_off()
    copter.set_parameters(SIM_GPS1_GLTCH_X=0.0005)
    copter.wait_for_text("Glitch")
    copter.set_parameters(SIM_GPS1_GLTCH_X=0)
    copter.wait(10)
    copter.land()


@scenario(Copter, f"{TAKES_OFF} {LANDS}", problem="compass")
def fly_copter_compass_failure(copter):
    copter.take_off()
    copter.set_parameters(SIM_MAG1_FAIL=1, SIM_MAG2_FAIL=1, SIM_MAG3_FAIL=1)
    copter.wait(10)
    copter.land()
