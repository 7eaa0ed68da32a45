"""PX4 as a plane, a VTOL and a rover."""

from support.firmware.px4 import KILL_SWITCH, PX4Plane, PX4Rover, PX4Vtol, match_failsafe
from support.firmware.scenario import (
    BY_EMERGENCY,
    BY_FAILSAFE,
    BY_PILOT,
    FALLS,
    LANDS,
    LANDS_AND_FINISHES,
    LANDS_IN_FAILSAFE,
    TAKES_OFF,
    scenario,
)
from support.firmware.station import ARM
from support.firmware.vehicle import LAND, TAKEOFF, WAYPOINT, make_item

TRANSITION = 3000
AS_COPTER = 3
AS_PLANE = 4


@scenario(PX4Plane, f"{TAKES_OFF} (waypoint:. )+{LANDS_AND_FINISHES}")
def fly_px4_plane_mission_lands(px4):
    px4.start_mission(make_item(TAKEOFF, 150, 0, 20), make_item(WAYPOINT, 350, 0, 15), make_item(LAND, 600))
    px4.wait_for_disarm()


@scenario(PX4Vtol, f"{TAKES_OFF} {LANDS}")
def fly_px4_vtol_flies_as_plane_and_lands(px4):
    px4.take_off(20)
    for vtol_state in (AS_PLANE, AS_COPTER):
        assert px4.send_command(TRANSITION, vtol_state)
        px4.wait_until(lambda vtol_state=vtol_state: px4.latest_messages["EXTENDED_SYS_STATE"].vtol_state == vtol_state)
        px4.wait(4)
    px4.land()


@scenario(PX4Plane, f"{TAKES_OFF} {match_failsafe('wind', 'return')}", COM_WIND_MAX_ACT=3)
def fly_px4_plane_wind_limit(px4):
    px4.take_off(150)
    px4.set_parameters(COM_WIND_MAX=0.01)
    px4.wait_for_mode("return")


@scenario(PX4Plane, f"{TAKES_OFF} {FALLS}")
def fly_px4_plane_is_disarmed_in_air(px4):
    px4.take_off(30)
    px4.force_disarm()
    px4.wait_for_ground_contact()


@scenario(PX4Plane, f"{TAKES_OFF} {match_failsafe('gcs_loss', 'return')}", NAV_DLL_ACT=2)
def fly_px4_plane_gcs_loss(px4):
    px4.take_off(150)
    px4.set_gcs_loss()
    px4.wait_for_mode("return")


@scenario(PX4Vtol, f"{TAKES_OFF} {match_failsafe('vtol', 'land')} {LANDS_IN_FAILSAFE}", COM_QC_ACT=1)
def fly_px4_vtol_quad_chute(px4):
    px4.take_off(30)
    assert px4.send_command(TRANSITION, AS_PLANE)
    px4.wait_until(lambda: px4.latest_messages["EXTENDED_SYS_STATE"].vtol_state == AS_PLANE)
    px4.set_parameters(VT_FW_MIN_ALT=100.0)
    px4.wait_for_disarm()


@scenario(PX4Rover, "armed waypoint:0 waypoint:1 mission_finished disarmed:(idle|other)")
def fly_px4_rover_mission(px4):
    px4.start_mission(make_item(WAYPOINT, 15), make_item(WAYPOINT, 15, 15))
    px4.wait_for_item(1)
    px4.wait(4)
    assert px4.send_command(ARM, 0)


@scenario(PX4Rover, f"armed {BY_PILOT} disarmed:(idle|other)")
def fly_px4_rover_is_disarmed_while_driving(px4):
    px4.start_mission(make_item(WAYPOINT, 200))
    px4.wait(8)
    px4.force_disarm()


@scenario(PX4Rover, f"armed {match_failsafe('gcs_loss', 'return')} {BY_FAILSAFE}", NAV_DLL_ACT=2)
def fly_px4_rover_gcs_loss(px4):
    px4.start_mission(make_item(WAYPOINT, 300))
    px4.wait(8)
    px4.set_gcs_loss()
    px4.wait_for_mode("return")


@scenario(PX4Rover, f"armed emergency:kill {BY_EMERGENCY} disarmed:kill")
def fly_px4_rover_is_killed_while_driving(px4):
    px4.start_mission(make_item(WAYPOINT, 200))
    px4.wait(6)
    px4.set_channel(KILL_SWITCH, 2000)
    px4.wait_for_disarm()


@scenario(PX4Vtol, f"{TAKES_OFF} emergency:kill disarmed:kill")
def fly_px4_vtol_is_killed_as_plane(px4):
    px4.take_off(30)
    assert px4.send_command(TRANSITION, AS_PLANE)
    px4.wait(6)
    px4.set_channel(KILL_SWITCH, 2000)
    px4.wait_for_disarm()
