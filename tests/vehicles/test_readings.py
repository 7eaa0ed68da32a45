"""The readings of a vehicle, and when they trigger a status."""

import pytest

from mavevents.mavlink.messages import ARDUPILOT, PX4, encode_message
from mavevents.models.vehicle import Battery, GpsReceiver, Readings
from support.frame_driver import FrameDriver
from support.readings import make_battery, make_gps, make_home, make_second_gps, make_version

SYS_STATUS = encode_message("sys_status", 47, 47, 47, 0, 15800, -1, 70, *[0] * 6)


def list_battery_ids(driver):
    return [battery.id for battery in driver.readings.batteries]


def test_changing_numbers_trigger_no_status():
    driver = FrameDriver()
    driver.run_seconds(2, make_battery(), make_gps())
    driver.statuses.clear()
    for step in range(30):
        driver.run_seconds(1, make_battery(percent=79 - step, slots=(3899 - step, 3900)), make_gps(satellites=step))
    assert driver.statuses == []
    assert driver.readings.batteries[0].percent == 50


def test_battery_fault_triggers_a_status_at_once():
    driver = FrameDriver()
    driver.run_seconds(1, make_battery())
    driver.send_packets(make_battery(state=6, faults=4))
    battery = driver.statuses[-1].readings.batteries[0]
    assert (battery.state, battery.faults) == ("unhealthy", ("cell_failure",))


def test_flapping_fix_triggers_at_most_one_status_a_second():
    driver = FrameDriver()
    driver.run_seconds(1, make_gps(6))
    driver.statuses.clear()
    for step in range(25):
        driver.now += 0.1
        driver.send_packets(make_gps(6 if step % 2 else 5))
    assert 1 <= len(driver.statuses) <= 3
    driver.now -= 0.9
    driver.run_seconds(2, make_gps(3))
    assert driver.statuses[-1].readings.gps[0].fix == "3d"


def test_batteries_are_listed_only_after_a_complete_cycle():
    driver = FrameDriver()
    driver.run_seconds(1, SYS_STATUS, make_battery(0, 90))
    assert list_battery_ids(driver) == []
    driver.run_seconds(1, make_battery(1, 20))
    driver.run_seconds(1, make_battery(0, 90))
    assert list_battery_ids(driver) == [0, 1]


def test_sys_status_supplies_the_battery_once_battery_status_is_overdue():
    driver = FrameDriver()
    driver.run_seconds(3, SYS_STATUS)
    assert driver.readings.batteries == ()
    driver.run_seconds(7, SYS_STATUS)
    assert driver.readings.batteries == (Battery(id=0, percent=70, voltage=15.8),)


@pytest.mark.parametrize(("autopilot_id", "expected_ids"), [(PX4, [0]), (ARDUPILOT, [0, 1])])
def test_battery_without_voltage_is_an_unused_port_only_on_px4(autopilot_id, expected_ids):
    driver = FrameDriver(autopilot_id)
    driver.run_seconds(2, make_battery(0), make_battery(1, -1, slots=()))
    assert list_battery_ids(driver) == expected_ids


def test_px4_battery_stays_listed_after_it_is_disconnected():
    driver = FrameDriver(PX4)
    driver.run_seconds(2, make_battery(0), make_battery(1))
    driver.run_seconds(1, make_battery(0), make_battery(1, -1, slots=()))
    assert [battery.percent for battery in driver.readings.batteries] == [80, None]


def test_px4_repeat_of_a_mavlink_battery_is_replaced_by_the_original():
    driver = FrameDriver(PX4)
    driver.run_seconds(2, make_battery(255, temperature=-12144))
    assert [(battery.id, battery.temperature) for battery in driver.readings.batteries] == [(255, None)]
    driver.send_packets(make_battery(1, faults=4), sender=(1, 180))
    assert [(battery.id, battery.faults) for battery in driver.readings.batteries] == [(1, ("cell_failure",))]


def test_camera_battery_is_ignored():
    driver = FrameDriver()
    driver.run_seconds(2, make_battery(0))
    driver.send_packets(make_battery(1, 5), sender=(1, 100))
    assert list_battery_ids(driver) == [0]


def test_readings_that_stop_arriving_become_unknown():
    driver = FrameDriver()
    driver.run_seconds(2, make_battery(), make_gps(), encode_message("mission_current", 0, 5, 2))
    driver.run_seconds(11)
    assert driver.readings == Readings(batteries=(Battery(id=0),), gps=(GpsReceiver(),))


def test_second_receiver_keeps_its_index_without_the_first():
    driver = FrameDriver()
    driver.run_seconds(1, make_second_gps(6))
    assert [receiver.fix for receiver in driver.readings.gps] == [None, "rtk_fixed"]


def test_second_path_does_not_revert_a_reading():
    driver = FrameDriver()
    driver.run_seconds(1, make_gps(3))
    driver.send_packets(make_gps(6), path="modem")
    assert driver.readings.gps[0].fix == "3d"
    driver.run_seconds(3)
    driver.send_packets(make_gps(6), path="modem")
    assert driver.readings.gps[0].fix == "rtk_fixed"


def test_outage_discards_the_measurements_and_keeps_the_identity():
    driver = FrameDriver()
    driver.run_seconds(2, make_battery(), make_gps(), make_version(uid=1))
    driver.now += 4
    driver.run_seconds(1)
    assert (driver.readings.batteries, driver.readings.gps) == ((), (GpsReceiver(),))
    assert driver.readings.firmware.version == "4.5.7"


def test_reboot_discards_all_readings():
    driver = FrameDriver()
    driver.run_seconds(2, make_battery(), make_gps(), make_version(uid=1), make_home())
    driver.vehicle.tracker.on_reboot()
    assert driver.readings == Readings()


def test_disarm_status_has_the_lowest_cell_voltage_and_the_final_charge():
    driver = FrameDriver()
    driver.run_seconds(1, make_battery(slots=(3000, 3900)))
    driver.is_armed = True
    for percent, millivolts in ((80, 3800), (70, 3412), (60, 3700)):
        driver.run_seconds(1, make_battery(percent=percent, slots=(millivolts, 3900)))
    driver.is_armed = False
    driver.run_seconds(1)
    status = driver.statuses[-1]
    assert (status.armed, status.min_cell_voltage, status.readings.batteries[0].percent) == (False, 3.412, 60)


@pytest.mark.parametrize(
    ("autopilot_id", "total", "state", "expected_count"),
    [(PX4, 5, 2, 5), (PX4, 5, 1, 0), (PX4, 65535, 1, 0), (ARDUPILOT, 0, 1, 0), (ARDUPILOT, 0, 0, None)],
    ids=["loaded", "infeasible", "none on PX4", "none on ArduPilot", "older firmware"],
)
def test_mission_item_count_follows_mission_current(autopilot_id, total, state, expected_count):
    driver = FrameDriver(autopilot_id)
    driver.run_seconds(1, encode_message("mission_current", 0, total, state))
    assert driver.readings.mission_item_count == expected_count
    assert driver.statuses[-1].mission_state == (state or None)
