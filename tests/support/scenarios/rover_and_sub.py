"""ArduPilot's Rover and Sub, which never take off."""

from support.firmware.ardupilot import Rover, Sub
from support.firmware.scenario import BY_EMERGENCY, BY_FAILSAFE, BY_PILOT, scenario
from support.firmware.station import ARM
from support.firmware.vehicle import WAYPOINT, make_item

DISARMS = "disarmed:(idle|other)"


@scenario(Rover, f"armed waypoint:1 waypoint:2 mission_finished {DISARMS}")
def fly_rover_mission(rover):
    rover.start_mission(make_item(WAYPOINT, 30), make_item(WAYPOINT, 30, 30))
    rover.wait_for_text("Mission Complete")
    rover.wait(3)
    assert rover.send_command(ARM, 0)


@scenario(Rover, f"armed {BY_PILOT} {DISARMS}")
def fly_rover_is_disarmed_while_driving(rover):
    rover.start_driving()
    rover.force_disarm()


@scenario(Rover, f"armed emergency:crash {BY_EMERGENCY} disarmed:crash", FS_CRASH_CHECK=2)
def fly_rover_is_stuck(rover):
    rover.start_driving()
    rover.set_parameters(SIM_ENGINE_FAIL=4)
    rover.wait_for_disarm()


@scenario(Rover, f"armed emergency:crash {BY_EMERGENCY} emergency_ended:crash", FS_CRASH_CHECK=1)
def fly_rover_is_stuck_and_drives_on(rover):
    rover.start_driving()
    rover.set_parameters(SIM_ENGINE_FAIL=4)
    rover.wait_for_mode("HOLD")
    rover.wait(4)
    rover.set_parameters(SIM_ENGINE_FAIL=0)
    rover.set_mode("AUTO")
    rover.wait(8)


@scenario(Rover, f"armed failsafe:rc_loss:hold {BY_FAILSAFE} failsafe_ended:recovered")
def fly_rover_rc_loss(rover):
    rover.start_driving()
    rover.set_rc_loss()
    rover.wait_for_mode("HOLD")
    rover.wait(4)
    rover.set_rc_loss(False)


@scenario(
    Rover,
    f"armed failsafe:gcs_loss:return {BY_FAILSAFE}",
    onboard=f"armed failsafe:(gcs|rc)_loss:return {BY_FAILSAFE}",
    FS_GCS_ENABLE=1,
    FS_ACTION=1,
)
def fly_rover_gcs_loss(rover):
    """Its firmware calls this a "Radio Failsafe". The sensor bits correct that, and its onboard log has none."""
    rover.start_driving()
    rover.set_gcs_loss()
    rover.wait_for_mode("RTL")


@scenario(Rover, f"armed failsafe:position_loss:hold {BY_FAILSAFE}")
def fly_rover_gps_loss(rover):
    rover.start_driving()
    rover.set_parameters(SIM_GPS1_ENABLE=0)
    rover.wait_for_mode("HOLD")


@scenario(Rover, f"armed failsafe:battery:return {BY_FAILSAFE}", BATT_LOW_VOLT=11, BATT_LOW_TIMER=2, BATT_FS_LOW_ACT=1)
def fly_rover_low_battery(rover):
    rover.start_driving()
    rover.set_parameters(SIM_BATT_VOLTAGE=10.5)
    rover.wait_for_mode("RTL")


@scenario(Rover, f"armed failsafe:geofence:hold {BY_FAILSAFE}", FENCE_ENABLE=1, FENCE_TYPE=2, FENCE_ACTION=2)
def fly_rover_fence_breach(rover):
    rover.start_driving()
    rover.wait(10)
    rover.set_parameters(FENCE_RADIUS=30)
    rover.wait_for_mode("HOLD")


@scenario(Rover, f"armed emergency:kill {BY_EMERGENCY} disarmed:kill", RC9_OPTION=31)
def fly_rover_emergency_stop(rover):
    rover.set_channel(9, 1000)
    rover.start_driving()
    rover.set_channel(9, 2000)
    rover.wait(5)
    rover.force_disarm()


@scenario(
    Sub, "armed failsafe:battery:return failsafe:battery:hold", BATT_LOW_VOLT=11, BATT_LOW_TIMER=2, BATT_FS_LOW_ACT=3
)
def fly_sub_low_battery(sub):
    sub.start_dive()
    sub.set_parameters(SIM_BATT_VOLTAGE=10.5)
    sub.wait_for_mode("SURFACE")
    sub.wait_for_mode("ALT_HOLD")


@scenario(Sub, f"armed {DISARMS}")
def fly_sub_is_disarmed_under_water(sub):
    sub.start_dive()
    assert sub.send_command(ARM, 0)


@scenario(Sub, "armed failsafe:leak:return failsafe:leak:hold", FS_LEAK_ENABLE=2, LEAK1_TYPE=1, LEAK1_PIN=4)
def fly_sub_leaks(sub):
    sub.start_dive()
    sub.set_parameters(LEAK1_LOGIC=1)
    sub.wait_for_mode("SURFACE")
    sub.wait_for_mode("ALT_HOLD")


@scenario(Sub, "armed (failsafe:other:other )?failsafe:pressure:other", FS_PRESS_ENABLE=1)
def fly_sub_internal_pressure(sub):
    sub.start_dive()
    sub.set_parameters(FS_PRESS_MAX=1000)
    sub.wait_for_text("Internal pressure critical")


@scenario(Sub, "armed failsafe:gcs_loss:return failsafe:gcs_loss:hold", FS_GCS_ENABLE=4, FS_PILOT_INPUT=0)
def fly_sub_gcs_loss(sub):
    sub.start_dive()
    sub.throttle = None
    sub.set_gcs_loss()
    sub.wait_for_mode("SURFACE")
    sub.wait_for_mode("ALT_HOLD")


@scenario(Sub, f"armed failsafe:rc_loss:disarm (failsafe_ended:disarmed {DISARMS}|{DISARMS} failsafe_ended:disarmed)")
def fly_sub_manual_control_loss(sub):
    sub.start_dive()
    sub.throttle = None
    sub.set_rc_loss()
    sub.wait_for_disarm()
