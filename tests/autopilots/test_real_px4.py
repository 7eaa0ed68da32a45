import os
import time

import pytest

from support.firmware.pilot import Pilot
from support.firmware.station import ARM
from support.rig import wait_until

pytestmark = pytest.mark.timeout(900)
INSTANCE = 9  # its lock file is shared with every other PX4 on this machine
HOLD = (4, 3)
POSITION = (3, 0)
MISSION = (4, 4)
RETURN = (4, 5)
LAND = (4, 6)
MODES = [POSITION, MISSION, RETURN, LAND, (2, 0), (6, 0), (7, 0), (4, 8), (4, 9)]
HEARTBEAT_DELAY_S = 1.3  # by then the heartbeat has shown any change


@pytest.fixture
def pilot(px4_build, rig):
    def start_firmware():
        command = [px4_build / "bin/px4", "-d", "-i", str(INSTANCE), px4_build / "etc"]
        environment = {"PATH": os.defpath, "PX4_SIM_MODEL": "sihsim_quadx"}
        pilot.process = rig.start_process(command, environment, cwd=rig.directory)

    rig.start_workers(links=[f"udpin:127.0.0.1:{14540 + INSTANCE}"], drones=[f"{1 + INSTANCE}=scout"])
    pilot = rig.enter_context(Pilot(rig, 14550, 1 + INSTANCE))
    pilot.start_firmware = start_firmware
    start_firmware()
    pilot.wait_until_ready(60)
    return pilot


def test_arming_attempts(pilot):
    assert pilot.attempt_arming("ready")
    for mode in MODES:
        for delay_s in (0.3, HEARTBEAT_DELAY_S):
            pilot.wait_until_ready()
            pilot.request_mode(*mode)
            pilot.attempt_arming(
                f"{delay_s} s in the mode {mode}", delay_s, is_predictable=delay_s >= HEARTBEAT_DELAY_S
            )
            pilot.attempt_arming(f"again in the mode {mode}", 0.2)
            pilot.request_mode(*HOLD)
            pilot.attempt_arming("back in Hold", HEARTBEAT_DELAY_S + 1)
    for delay_s in (0.3, HEARTBEAT_DELAY_S, HEARTBEAT_DELAY_S, 3):
        pilot.wait_until_ready()
        pilot.set_parameter("COM_ARMABLE", 0, as_bytes=True)
        assert not pilot.attempt_arming(
            f"{delay_s} s after it was made safe", delay_s, is_predictable=delay_s >= HEARTBEAT_DELAY_S
        )
        assert not pilot.attempt_arming("again while it is made safe", 0.2)
        pilot.set_parameter("COM_ARMABLE", 1, as_bytes=True)
    pilot.wait_until_ready()
    assert pilot.send_command(241, 1)
    assert not pilot.attempt_arming("calibrating the gyro", 0.2, is_predictable=False)
    pilot.attempt_arming("still calibrating", 1)
    pilot.throttle = 1000
    pilot.wait_until_ready()
    wait_until(lambda: pilot.rig.get_json("health:scout")["modes"]["posctl"]["can_arm"])
    pilot.request_mode(*POSITION)
    assert not pilot.attempt_arming("with the throttle up", 3, is_predictable=False)
    assert not pilot.attempt_arming("again with the throttle up", 0.3)
    pilot.throttle = 0
    pilot.wait_until_ready()
    assert pilot.attempt_arming("with the throttle down")
    pilot.throttle = None
    pilot.request_mode(*HOLD)
    pilot.set_parameter("SIM_GPS_USED", 0, as_bytes=True)
    pilot.rig.wait_for_can_arm("false")
    assert not pilot.attempt_arming("without GPS")
    pilot.process.terminate()
    pilot.process.wait()
    (pilot.rig.directory / "parameters.bson").unlink(missing_ok=True)
    (pilot.rig.directory / "parameters_backup.bson").unlink(missing_ok=True)
    pilot.start_firmware()
    time.sleep(2)
    while not pilot.attempt_arming("after a reboot", 0.5):
        assert len(pilot.attempts) < 150
    pilot.wait_until_ready()
    pilot.assert_verdicts("PX4")
    assert len(pilot.get_changes("rebooted")) == 1
    assert (
        len(pilot.get_changes("armed"))
        == len(pilot.get_changes("disarmed"))
        == sum(attempt.armed for attempt in pilot.attempts)
    )


def test_flight_with_failsafes(pilot):
    pilot.throttle = 500
    pilot.take_off()
    assert pilot.send_command(ARM, 1)
    pilot.wait_for_change("takeoff")
    time.sleep(6)
    assert pilot.request_mode(*POSITION)
    time.sleep(2)
    pilot.throttle = None
    pilot.wait_for_change("failsafe rc_loss return")
    wait_until(lambda: pilot.rig.get_json("flight:scout")["mode"] == "rtl")
    assert pilot.rig.get_json("flight:scout")["intended_mode"] == "posctl"
    pilot.request_mode(*HOLD)
    pilot.wait_for_change("failsafe_ended rc_loss")
    pilot.set_parameter("SIM_GPS_USED", 0, as_bytes=True)
    pilot.wait_for_change("failsafe position_loss descend")
    pilot.wait_for_change("disarmed", 120)
    assert pilot.get_changes("armed", "takeoff", "landed", "disarmed") == ["armed", "takeoff", "landed", "disarmed"]
    assert pilot.get_changes("failsafe") == ["failsafe rc_loss return", "failsafe position_loss descend"]
