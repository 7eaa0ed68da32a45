"""ArduPlane, with fixed wings and as a QuadPlane."""

from support.firmware.ardupilot import Plane, QuadPlane
from support.firmware.scenario import (
    BY_EMERGENCY,
    BY_FAILSAFE,
    CRASHES,
    FALLS,
    LANDS,
    LANDS_AND_FINISHES,
    LANDS_IN_FAILSAFE,
    TAKES_OFF,
    scenario,
)
from support.firmware.vehicle import LAND, LANDING_SEQUENCE, RETURN, TAKEOFF, TERMINATE, WAYPOINT, make_item

BATTERY = {"BATT_MONITOR": 4, "BATT_LOW_VOLT": 11, "BATT_LOW_TIMER": 2}
PARACHUTE = {"CHUTE_ENABLED": 1, "CHUTE_TYPE": 10, "SERVO9_FUNCTION": 27}
CLIMB = make_item(TAKEOFF, 200, 0, 30, 15)
APPROACH = make_item(WAYPOINT, 700, 100, 40), make_item(WAYPOINT, 450, 0, 30), make_item(LAND)
DISTANT_WAYPOINT = make_item(WAYPOINT, 5000, 0, 50)
WAYPOINTS = r"(waypoint:\d )*"
VTOL_TAKEOFF = 84
VTOL_LAND = 85


@scenario(Plane, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 waypoint:3 (waypoint:4 )?{LANDS_AND_FINISHES}")
def fly_plane_mission_lands(plane):
    plane.start_mission(CLIMB, *APPROACH)
    plane.wait_for_disarm()


@scenario(Plane, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 mission_finished")
def fly_plane_mission_ends_in_return(plane):
    plane.start_mission(CLIMB, make_item(WAYPOINT, 400, 0, 40))
    plane.wait_for_mode("RTL")


@scenario(Plane, f"{TAKES_OFF} (waypoint:1 )?(waypoint:2 mission_finished|mission_finished waypoint:2)")
def fly_plane_mission_ends_with_return_item(plane):
    plane.start_mission(CLIMB, make_item(WAYPOINT, 400, 0, 40), make_item(RETURN))
    plane.wait_for_mode("RTL")


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:battery:land {BY_FAILSAFE} {WAYPOINTS}{LANDS_IN_FAILSAFE}",
    BATT_FS_LOW_ACT=2,
    RTL_AUTOLAND=3,
    **BATTERY,
)
def fly_plane_lands_on_low_battery(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT, make_item(LANDING_SEQUENCE), *APPROACH)
    plane.wait_until(lambda: plane.height > 35)
    plane.set_parameters(SIM_BATT_VOLTAGE=10.5)
    plane.wait_for_disarm()


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:battery:return {BY_FAILSAFE} "
    f"failsafe:battery:land {WAYPOINTS}{LANDS_IN_FAILSAFE}",
    BATT_FS_LOW_ACT=1,
    RTL_AUTOLAND=1,
    **BATTERY,
)
def fly_plane_returns_and_lands_on_low_battery(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT, make_item(LANDING_SEQUENCE), *APPROACH)
    plane.wait_until(lambda: plane.height > 45)
    plane.set_parameters(SIM_BATT_VOLTAGE=10.5)
    plane.wait_for_disarm(300)


@scenario(Plane, f"{TAKES_OFF} (failsafe:rc_loss:hold )?failsafe:rc_loss:return failsafe_ended:recovered")
def fly_plane_rc_loss(plane):
    plane.take_off()
    plane.wait(10)
    plane.set_channel(3, 1600)
    plane.set_mode("FBWA")
    plane.set_rc_loss()
    plane.wait_for_mode("RTL")
    plane.wait(4)
    plane.set_rc_loss(False)


@scenario(Plane, f"{TAKES_OFF}( waypoint:1)?", problem="rc_loss")
def fly_plane_continues_on_rc_loss(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT)
    plane.wait_until(lambda: plane.height > 40)
    plane.set_rc_loss()
    plane.wait(12)


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:gcs_loss:return {BY_FAILSAFE} failsafe_ended:recovered",
    FS_GCS_ENABL=1,
    FS_LONG_ACTN=1,
)
def fly_plane_gcs_loss(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT)
    plane.wait_until(lambda: plane.height > 40)
    plane.set_gcs_loss()
    plane.wait_for_mode("RTL")
    plane.wait(4)
    plane.set_gcs_loss(False)


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:geofence:return {BY_FAILSAFE}( failsafe_ended:recovered)?",
    FENCE_ENABLE=1,
    FENCE_TYPE=2,
    FENCE_RADIUS=400,
)
def fly_plane_fence_breach(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT)
    plane.wait_for_mode("RTL")
    plane.wait(15)


@scenario(Plane, f"{TAKES_OFF}( waypoint:1)?", problem="position_loss")
def fly_plane_gps_loss(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT)
    plane.wait_until(lambda: plane.height > 40)
    plane.set_parameters(SIM_GPS1_ENABLE=0)
    plane.wait(20)


@scenario(Plane, f"{TAKES_OFF} {WAYPOINTS}emergency:crash {BY_EMERGENCY} disarmed:crash", CRASH_DETECT=1)
def fly_plane_flies_into_ground(plane):
    plane.start_mission(CLIMB, make_item(WAYPOINT, 400, 0, 40), make_item(WAYPOINT, 900, 0, -100))
    plane.wait_for_item(2)
    plane.wait_for_ground_contact()
    plane.wait_for_disarm()


@scenario(Plane, f"{TAKES_OFF} {FALLS}")
def fly_plane_is_disarmed_in_air(plane):
    plane.take_off()
    plane.force_disarm()
    plane.wait_for_ground_contact()


@scenario(Plane, f"{TAKES_OFF} emergency:termination( disarmed:termination)?", AFS_ENABLE=1, AFS_TERM_ACTION=42)
def fly_plane_is_terminated(plane):
    plane.take_off()
    plane.terminate_flight()
    plane.wait_for_ground_contact()


@scenario(Plane, f"{TAKES_OFF} emergency:parachute( disarmed:parachute)?", **PARACHUTE)
def fly_plane_releases_parachute(plane):
    plane.take_off()
    assert plane.send_command(208, 2)
    plane.wait_for_ground_contact()


@scenario(QuadPlane, f"{TAKES_OFF} (waypoint:1 )?waypoint:2 (waypoint:3 )?{LANDS_AND_FINISHES}")
def fly_quadplane_mission_lands(plane):
    plane.start_mission(
        make_item(VTOL_TAKEOFF, height_m=20), make_item(WAYPOINT, 300, 0, 25), make_item(VTOL_LAND, 600)
    )
    plane.wait_for_disarm()


@scenario(QuadPlane, f"{TAKES_OFF} {WAYPOINTS}failsafe:vtol:land {LANDS_IN_FAILSAFE}", Q_TRANS_FAIL=8)
def fly_quadplane_fails_transition(plane):
    plane.take_off()
    plane.set_parameters(SIM_ENGINE_FAIL=4)
    plane.set_mode("FBWA")
    plane.wait_for_mode("QLAND")
    plane.wait_for_disarm()


@scenario(QuadPlane, f"{TAKES_OFF} failsafe:position_loss:manual( failsafe_ended:recovered)?")
def fly_quadplane_ekf_variance(plane):
    plane.take_off()
    plane.set_parameters(SIM_GPS1_VERR_X=15, SIM_GPS1_VERR_Y=15, SIM_GPS1_GLTCH_X=0.001, FS_EKF_THRESH=0.3)
    plane.wait_for_mode("QHOVER")


@scenario(QuadPlane, TAKES_OFF, problem="position_loss")
def fly_quadplane_gps_loss(plane):
    plane.take_off()
    plane.set_parameters(SIM_GPS1_ENABLE=0)
    plane.wait(20)


@scenario(QuadPlane, f"{TAKES_OFF} failsafe:rc_loss:land {LANDS_IN_FAILSAFE}")
def fly_quadplane_rc_loss(plane):
    plane.take_off()
    plane.set_rc_loss()
    plane.wait_for_disarm()


@scenario(QuadPlane, f"{TAKES_OFF} emergency:kill disarmed:kill", RC9_OPTION=31)
def fly_quadplane_is_killed_in_air(plane):
    plane.set_channel(9, 1000)
    plane.take_off()
    plane.set_channel(9, 2000)
    plane.wait_for_ground_contact()
    plane.wait(3)
    plane.force_disarm()


@scenario(QuadPlane, f"{TAKES_OFF} {LANDS}")
def fly_quadplane_lands_on_roof(plane):
    plane.take_off(10)
    plane.move_home(-20)
    plane.set_mode("QLAND")
    plane.wait_for_disarm()


@scenario(
    QuadPlane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:battery:land {BY_FAILSAFE} {LANDS_IN_FAILSAFE}",
    BATT_FS_LOW_ACT=4,
    **BATTERY,
)
def fly_quadplane_lands_on_low_battery(plane):
    plane.start_mission(make_item(VTOL_TAKEOFF, height_m=20), make_item(WAYPOINT, 3000, 0, 25))
    plane.wait_for_text("Transition done")
    plane.set_parameters(SIM_BATT_VOLTAGE=10.5)
    plane.wait_for_disarm()


@scenario(QuadPlane, f"{TAKES_OFF} {FALLS}")
def fly_quadplane_is_disarmed_in_air(plane):
    plane.take_off()
    plane.force_disarm()
    plane.wait_for_ground_contact()


@scenario(QuadPlane, f"{TAKES_OFF} {CRASHES}")
def fly_quadplane_falls_during_landing(plane):
    plane.take_off(30)
    plane.set_mode("QLAND")
    plane.set_parameters(SIM_ENGINE_FAIL=240)
    plane.wait_for_disarm()


@scenario(
    QuadPlane,
    f"{TAKES_OFF} {WAYPOINTS}failsafe:gcs_loss:return {BY_FAILSAFE} {LANDS_IN_FAILSAFE}",
    FS_GCS_ENABL=1,
    FS_LONG_ACTN=1,
    Q_RTL_MODE=1,
)
def fly_quadplane_returns_and_lands_on_gcs_loss(plane):
    plane.start_mission(make_item(VTOL_TAKEOFF, height_m=20), make_item(WAYPOINT, 3000, 0, 25))
    plane.wait_for_text("Transition done")
    plane.set_gcs_loss()
    plane.wait_for_disarm(300)


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}emergency:parachute {BY_EMERGENCY} "
    "failsafe:rc_loss:terminate failsafe_ended:disarmed disarmed:parachute",
    FS_LONG_ACTN=3,
    **PARACHUTE,
)
def fly_plane_releases_parachute_on_rc_loss(plane):
    plane.start_mission(CLIMB, DISTANT_WAYPOINT)
    plane.wait_until(lambda: plane.height > 40)
    plane.set_rc_loss()
    plane.wait_for_text("Parachute")


@scenario(Plane, TAKES_OFF)
def fly_plane_dives_and_levels_out(plane):
    plane.take_off()
    plane.set_channel(3, 1900)
    plane.set_mode("FBWA")
    plane.set_channel(2, 1000)
    plane.wait_until(lambda: plane.height < 18)
    plane.set_channel(2, 1500)
    plane.wait(8)


@scenario(Plane, f"{TAKES_OFF} {CRASHES}")
def fly_plane_dives_into_ground_without_crash_detection(plane):
    """CRASH_DETECT is off by default."""
    plane.take_off()
    plane.set_channel(3, 1900)
    plane.set_mode("FBWA")
    plane.set_channel(2, 1000)
    plane.wait_for_ground_contact()
    plane.set_channel(3, 1000)
    plane.wait(20)
    plane.force_disarm()


@scenario(
    Plane,
    f"{TAKES_OFF} {WAYPOINTS}emergency:termination {BY_EMERGENCY} disarmed:termination",
    AFS_ENABLE=1,
    AFS_TERM_ACTION=42,
)
def fly_plane_termination_is_aborted(plane):
    """The termination has disarmed it, so the abort does not end the emergency."""
    plane.start_mission(CLIMB, make_item(WAYPOINT, 5000, 0, 200))
    plane.wait_until(lambda: plane.height > 150, 300)
    plane.terminate_flight()
    plane.wait(2)
    assert plane.send_command(TERMINATE, 0)
    plane.wait(10)


@scenario(
    QuadPlane,
    f"{TAKES_OFF} emergency:termination emergency_ended:termination {LANDS}",
    AFS_ENABLE=1,
    AFS_TERM_ACTION=43,
)
def fly_quadplane_termination_lands(plane):
    plane.take_off()
    plane.terminate_flight()
    plane.wait_for_disarm()
