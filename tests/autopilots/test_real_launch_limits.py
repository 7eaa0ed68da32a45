"""Launch limits gate a launch of real firmware, which the workers receive on a link of their own."""

import pytest

from support.firmware.ardupilot import Copter
from support.firmware.px4 import PX4
from support.firmware.scenario import get_firmware_directory
from support.firmware.vehicle import LAND, TAKEOFF, WAYPOINT, make_item
from support.rig import wait_until

pytestmark = pytest.mark.timeout(900)
MISSION = make_item(TAKEOFF, height_m=5), make_item(WAYPOINT, 10, 0, 5), make_item(LAND, 10)
LIMITS = ["--min-battery", "50", "--min-fix", "3d", "--require-home", "--require-mission", "--min-satellites", "12"]


@pytest.mark.parametrize(
    ("vehicle_class", "satellite_parameter", "firmware_prefix"),
    [(PX4, "SIM_GPS_USED", "1."), (Copter, "SIM_GPS1_NUMSATS", "4.")],
    ids=["px4", "copter"],
)
def test_launch_waits_until_limits_are_met(rig, vehicle_class, satellite_parameter, firmware_prefix):
    def run_wait(timeout_s):
        flags = ["--disarmed", "--firmware", firmware_prefix, "--timeout", timeout_s, *LIMITS]
        return rig.run_cli("wait", "scout", *flags)

    firmware_directory = get_firmware_directory(vehicle_class.firmware_variable)
    vehicle = vehicle_class(firmware_directory, rig.directory, {}, links=[rig.mavlink_port], speed_factor=1)
    rig.enter_context(vehicle)
    rig.start_workers(drones=[f"{vehicle.system_id}=scout"])
    vehicle.boot()
    wait_until(lambda: rig.get_arming().get("can_arm") == "true", timeout=90)

    refusal = run_wait(15)
    print(refusal.stderr, rig.get_json("vehicle:scout"))
    assert refusal.returncode == 1
    assert "satellite count is 10" in refusal.stderr
    assert "mission" in refusal.stderr

    vehicle.set_parameter(satellite_parameter, 14)
    vehicle.load_mission(*MISSION)
    assert run_wait(30).returncode == 0
    vehicle.start_mission(*MISSION)
    vehicle.wait_for_disarm()
    last_flight = wait_until(lambda: rig.get_json("last_flight:scout"))
    print(last_flight)
    assert last_flight["mission_state"] == "finished"
