import time

import pytest

from support.firmware.pilot import Pilot
from support.firmware.station import ARM
from support.rig import find_free_port, wait_until

pytestmark = pytest.mark.timeout(900)
STABILIZE = 0
AUTO = 3
GUIDED = 4
LOITER = 5
LAND = 9
VEHICLES = {  # the binary: its model and its parameters
    "arducopter": ("+", "default_params/copter.parm"),
    "arduplane": ("plane", "models/plane.parm"),
    "ardurover": ("rover", "default_params/rover.parm"),
}
CHECK_DELAY_S = 2.5  # by then its checks have run, and SYS_STATUS has shown the result


def start_autopilot(rig, root, name):
    if not (binary := root / "build/sitl/bin" / name).exists():
        pytest.skip(f"{binary} is not built")
    model, parameters = VEHICLES[name]
    station = find_free_port()
    command = [binary, "--model", model, "--defaults", root / "Tools/autotest" / parameters]
    command += ["--home", "47.4,8.5,400,0", "--serial0", f"udpclient:127.0.0.1:{station}"]
    rig.start_workers()
    rig.start_process([*command, "--serial1", f"udpclient:127.0.0.1:{rig.mavlink_port}"], {}, cwd=rig.directory)
    pilot = rig.enter_context(Pilot(rig, station, 1))
    wait_until(lambda: rig.get_arming().get("can_arm") == "false")
    return pilot


def wait_for_position(pilot):
    def has_position():
        pilot.send_command(512, 193)
        report = pilot.latest_messages.pop("EKF_STATUS_REPORT", None)
        return report and report.flags & 16

    wait_until(has_position, "a position", 120)
    pilot.wait_until_ready(60)


def attempt_arming_in_modes(pilot, modes, home):
    for mode in modes:
        for delay_s in (0.1, CHECK_DELAY_S):
            pilot.wait_until_ready()
            if pilot.request_mode(mode):
                pilot.attempt_arming(f"{delay_s} s in the mode {mode}", delay_s)
                pilot.request_mode(home)


def attempt_arming_with_fault(pilot, name, bad, good):
    pilot.wait_until_ready(60)
    pilot.set_parameter(name, bad)
    for _ in range(3):  # the vehicle itself takes a while to notice, and each attempt may be the first to find it
        pilot.attempt_arming(f"soon after {name}={bad}", 1, is_predictable=False)
    pilot.rig.wait_for_can_arm("false")
    assert not pilot.attempt_arming(f"with {name}={bad}", 6)
    pilot.set_parameter(name, good)


def test_copter_arming_attempts(rig, ardupilot_root):
    pilot = start_autopilot(rig, ardupilot_root, "arducopter")
    for _ in range(10):
        pilot.attempt_arming("while it starts", 1)
    wait_for_position(pilot)
    pilot.upload_takeoff_mission()
    # Not SMART_RTL, in which a disarmed 4.7 raises an internal error, and never arms again.
    attempt_arming_in_modes(pilot, [1, 2, AUTO, GUIDED, LOITER, 6, 7, LAND, 16, 17, 23, 24], STABILIZE)
    for options in (1, 0):
        pilot.set_parameter("AUTO_OPTIONS", options)
        pilot.request_mode(AUTO)
        assert pilot.attempt_arming(f"in AUTO with AUTO_OPTIONS={options}", 4) == bool(options)
        assert pilot.attempts[-1].verdict == str(bool(options)).lower()
    pilot.request_mode(STABILIZE)
    pilot.wait_until_ready()
    pilot.throttle = 900
    assert not pilot.attempt_arming("with the throttle up", 1, is_predictable=False)
    assert not pilot.attempt_arming("again with the throttle up", 1)
    pilot.throttle = 0
    time.sleep(1)
    pilot.throttle = None
    attempt_arming_with_fault(pilot, "SIM_RC_FAIL", 1, 0)
    pilot.request_mode(LOITER)
    attempt_arming_with_fault(pilot, "SIM_GPS1_ENABLE", 0, 1)
    pilot.request_mode(STABILIZE)
    pilot.wait_until_ready(60)
    assert pilot.send_command(246, 1)
    for _ in range(10):
        pilot.attempt_arming("after a reboot", 1.5)
    pilot.wait_until_ready(60)
    assert pilot.attempt_arming("ready again")
    pilot.assert_verdicts("Copter")
    assert len(pilot.get_changes("rebooted")) == 1
    # After each boot it sends no texts until it has received a frame, so the first refusals may be missed.
    assert 0 <= sum(not attempt.armed for attempt in pilot.attempts) - len(pilot.get_changes("arming_refused")) <= 4


def test_copter_flight_with_failsafes(rig, ardupilot_root):
    pilot = start_autopilot(rig, ardupilot_root, "arducopter")
    wait_for_position(pilot)
    pilot.request_mode(GUIDED)
    time.sleep(CHECK_DELAY_S)
    pilot.wait_until_ready(60)
    for name, value in (("FENCE_TYPE", 1), ("FENCE_ALT_MAX", 12), ("FENCE_ACTION", 4), ("FENCE_ENABLE", 1)):
        pilot.set_parameter(name, value)
    assert pilot.send_command(ARM, 1)
    pilot.take_off(8)
    pilot.wait_for_change("takeoff")
    time.sleep(8)
    pilot.set_parameter("FENCE_ALT_MAX", 5)
    pilot.wait_for_change("failsafe geofence hold")
    pilot.set_parameter("FENCE_ALT_MAX", 100)
    pilot.wait_for_change("failsafe_ended geofence")
    pilot.request_mode(GUIDED)
    time.sleep(3)
    pilot.set_parameter("SIM_RC_FAIL", 1)
    pilot.wait_for_change("failsafe rc_loss return")
    pilot.set_parameter("SIM_RC_FAIL", 0)
    pilot.wait_for_change("failsafe_ended rc_loss")
    pilot.request_mode(GUIDED)
    for name, value in (("BATT_FS_LOW_ACT", 1), ("BATT_LOW_VOLT", 10.5), ("SIM_BATT_VOLTAGE", 10)):
        pilot.set_parameter(name, value)
    pilot.wait_for_change("failsafe battery land")
    pilot.wait_for_change("disarmed", 120)
    assert not pilot.attempt_arming("just landed")
    pilot.assert_verdicts("Copter in flight")
    assert pilot.get_changes("armed", "takeoff", "landed", "disarmed") == ["armed", "takeoff", "landed", "disarmed"]
    assert len(pilot.get_changes("failsafe")) == 3


@pytest.mark.parametrize(
    ("name", "modes", "moving_mode", "failsafe"),
    [
        ("arduplane", [1, 5, 10, 11, 12, 15], 13, "failsafe rc_loss return"),
        ("ardurover", [1, 4, 5, 11, 12, 15], 15, "failsafe rc_loss hold"),
    ],
)
def test_plane_and_rover(rig, ardupilot_root, name, modes, moving_mode, failsafe):
    pilot = start_autopilot(rig, ardupilot_root, name)
    for _ in range(5):
        pilot.attempt_arming("while it starts", 1)
    wait_for_position(pilot)
    attempt_arming_in_modes(pilot, modes, 0)
    pilot.wait_until_ready()
    pilot.assert_verdicts(name)
    pilot.set_parameter("FS_LONG_ACTN" if name == "arduplane" else "FS_ACTION", 1 if name == "arduplane" else 2)
    pilot.request_mode(moving_mode)
    time.sleep(CHECK_DELAY_S)
    assert pilot.send_command(ARM, 1)
    if name == "arduplane":
        pilot.wait_for_change("takeoff")
        time.sleep(20)
        pilot.request_mode(12)
    time.sleep(3)
    pilot.set_parameter("SIM_RC_FAIL", 1)
    pilot.wait_for_change(failsafe)
    pilot.set_parameter("SIM_RC_FAIL", 0)
    pilot.wait_for_change("failsafe_ended rc_loss")
    assert len(pilot.get_changes("takeoff")) == (name == "arduplane")
