"""The kit's readings and launch gates. Each assertion reads Redis directly after a call has returned."""

import pytest

from mavevents import Change, LaunchLimits, NotArmable
from mavevents_workers.simulator.vehicles import AUTOPILOTS

pytestmark = [pytest.mark.integration, pytest.mark.parametrize("autopilot", AUTOPILOTS)]

LIMITS = LaunchLimits(
    min_battery=80, max_cell_spread=0.1, min_fix="rtk_float", min_satellites=16, require_home=True, require_mission=True
)


def test_new_drone_has_all_readings(scout, client, autopilot):
    vehicle = client.get_vehicle("scout")
    assert [(battery.percent, battery.voltage, battery.state) for battery in vehicle.batteries] == [(100, 12.6, "ok")]
    assert [(receiver.fix, receiver.satellites) for receiver in vehicle.gps] == [("3d", 14)]
    assert vehicle.home.alt_m == 488
    assert vehicle.firmware.label == ("1.16.0" if autopilot == "px4" else "4.7.0")
    assert vehicle.mission_item_count == 0


def test_gate_fails_exactly_while_a_limit_is_unmet(scout, client):
    scout.set_gps("rtk_fixed", 20)
    scout.load_mission(5)
    for method, unmet_arguments, met_arguments, reason in (
        (scout.set_battery, [79], [80], "79%"),
        (scout.set_gps, ["dgps", 20], ["rtk_float", 20], "fix is dgps"),
        (scout.set_gps, ["rtk_float", 15], ["rtk_float", 16], "count is 15"),
        (scout.set_gps, ["none", 0], ["rtk_fixed", 20], "fix is none"),
        (scout.load_mission, [0], [1], "No usable mission"),
    ):
        method(*unmet_arguments)
        with pytest.raises(NotArmable, match=reason):
            client.wait_until_ready("scout", limits=LIMITS, timeout=0)
        method(*met_arguments)
        client.wait_until_ready("scout", limits=LIMITS, timeout=0)


def test_only_a_fix_below_3d_changes_the_verdict(scout, client):
    scout.set_battery(12)
    scout.set_gps("3d", 6)
    assert client.arming("scout").ready
    scout.set_gps("2d", 4)
    assert client.arming("scout").can_arm == "false"


def test_rtk_fix_lost_in_flight_is_a_problem(scout, client):
    scout.set_gps("rtk_fixed", 20)
    scout.take_off()
    scout.set_gps("3d", 12)
    assert client.latest(of=Change, kind="problem_raised").detail == "rtk"
    scout.set_gps("rtk_fixed", 20)
    assert client.latest(of=Change, kind="problem_cleared").detail == "rtk"


def test_readings_reach_redis_without_the_health_worker(mavevents_fleet, scout, client):
    mavevents_fleet.blind()
    scout.set_battery(40)
    assert client.get_vehicle("scout").batteries[0].percent == 40


def test_reboot_restores_the_initial_readings(scout, client):
    initial_readings = client.get_vehicle("scout")
    scout.set_battery(40)
    scout.set_gps("dgps", 9)
    scout.load_mission(2)
    scout.reboot()
    assert client.get_vehicle("scout") == initial_readings
