"""ArduPilot's vehicles in SITL."""

import time

import pytest
from pymavlink import mavutil

from support.firmware.vehicle import HOME, TAKEOFF, WAYPOINT, Vehicle, make_item
from support.rig import find_free_port

_REBOOT = 246
_FORCE_REBOOT = 20190226
_HAS_POSITION = 16  # in EKF_STATUS_REPORT


class ArduPilot(Vehicle):
    firmware_variable = "ARDUPILOT_ROOT"
    onboard_log_pattern = "logs/*.BIN"
    truth_message_id = 108
    binary = model = ""
    ground_altitude = HOME[2]  # above the sea
    parameter_files = ()  # under Tools/autotest
    parameters = {}  # noqa: RUF012

    def __init__(self, root, directory, parameters, *, links=(), system_id=1, speed_factor=8):
        """`links` are further UDP ports to which the vehicle sends."""
        if not (binary := root / "build/sitl/bin" / self.binary).exists():
            pytest.skip(f"{binary} is not built")
        super().__init__(directory, port := find_free_port(), system_id, speed_factor)
        # One estimator is enough, and saves a third of the simulator's time.
        all_parameters = {"EK2_ENABLE": 0, "EK3_IMU_MASK": 1, "RC_OVERRIDE_TIME": -1} | self.parameters | parameters
        (directory / "scenario.parm").write_text("".join(f"{name} {value}\n" for name, value in all_parameters.items()))
        files = [*(root / "Tools/autotest" / name for name in self.parameter_files), directory / "scenario.parm"]
        self._command = [binary, "--model", self.model, "--defaults", ",".join(map(str, files))]
        self._command += ["--home", ",".join(map(str, (*HOME[:2], self.ground_altitude, 0))), "--sysid", str(system_id)]
        self._command += ["--rc-in-port", str(find_free_port())]
        devices = [f"udpclient:127.0.0.1:{link_port}" for link_port in (port, *links)]
        for number, device in enumerate([*devices, "none", "none"][:3]):  # the others would listen on fixed ports
            self._command += [f"--serial{number}", device]

    def boot(self):
        self.start([*self._command, "--speedup", str(self.speed_factor)], {})
        self.request_streams()
        self.wait_until(lambda: getattr(self.latest_messages.get("EKF_STATUS_REPORT"), "flags", 0) & _HAS_POSITION)
        self.wait(3)

    def reboot(self):
        """Reboot also while armed. There is no acknowledgement to wait for."""
        self.log_truth("the station forces a reboot")
        self.send("command_long", self.system_id, 1, _REBOOT, 0, 1, 0, 0, 0, 0, _FORCE_REBOOT, 0)
        time.sleep(1)
        self.request_streams()

    def read_truth(self, message):
        return message.alt - self.ground_altitude, message.vd

    def read_mode(self, heartbeat):
        return mavutil.mode_mapping_bynumber(heartbeat.type).get(heartbeat.custom_mode)

    def set_mode(self, mode):
        self.log_truth(f"the station selects {mode}")
        assert self.request_mode(mavutil.mode_mapping_byname(self.latest_messages["HEARTBEAT"].type)[mode]), mode
        self.wait_for_mode(mode)

    def load_mission(self, *items):
        self.upload_mission([make_item(WAYPOINT), *items])  # item 0 is home

    def start_mission(self, *items):
        self.load_mission(*items)
        self.set_mode("AUTO")
        self.arm()

    def fly_to(self, north, east, height):
        self.send(
            "command_int", self.system_id, 1, 3, 192, 0, 0, -1, 1, 0, 0, *make_item(WAYPOINT, north, east, height)[-3:]
        )

    def set_rc_loss(self, is_lost=True):
        self.channels = None
        self.set_parameters(SIM_RC_FAIL=int(is_lost))


class Copter(ArduPilot):
    binary = "arducopter"
    model = "+"
    parameter_files = ("default_params/copter.parm",)
    # ARMING_OPTIONS=2 leaves out two texts that hardware never sends. AUTO_OPTIONS=3 lets a mission start by itself.
    parameters = {"ARMING_OPTIONS": 2, "AUTO_OPTIONS": 3, "LAND_SPEED": 70}  # noqa: RUF012

    def take_off(self, height=15):
        self.set_mode("GUIDED")
        self.arm()
        self.spool_up()
        assert self.send_command(TAKEOFF, 0, 0, 0, 0, 0, 0, height)
        self.wait_until(lambda: self.height > height * 0.9)
        self.wait(2)

    def spool_up(self):
        pass

    def land(self):
        self.set_mode("LAND")
        self.wait_for_disarm()


class Hexacopter(Copter):
    model = "hexa"
    parameters = Copter.parameters | {"FRAME_CLASS": 2}


class Helicopter(Copter):
    binary = "arducopter-heli"
    model = "heli"
    parameter_files = ("default_params/copter-heli.parm",)

    def boot(self):
        self.channels = {8: 1000}  # the motor interlock
        super().boot()

    def spool_up(self):
        self.set_channel(8, 2000)
        self.wait(13)


class Plane(ArduPilot):
    binary = "arduplane"
    model = "plane"
    parameter_files = ("models/plane.parm",)

    def take_off(self):
        self.set_mode("TAKEOFF")
        self.arm()
        self.wait_until(lambda: self.height > 40)


class QuadPlane(Plane):
    model = "quadplane"
    parameter_files = ("default_params/quadplane.parm",)

    def take_off(self, height=20):
        self.set_mode("GUIDED")
        self.arm()
        assert self.send_command(TAKEOFF, 0, 0, 0, 0, 0, 0, height)
        self.wait_until(lambda: self.height > height * 0.9)
        self.set_channel(3, 1500)
        self.set_mode("QLOITER")
        self.wait(2)


class Rover(ArduPilot):
    binary = "ardurover"
    model = "rover"
    parameter_files = ("default_params/rover.parm",)

    def start_driving(self):
        self.start_mission(make_item(WAYPOINT, 400))
        self.wait(6)


class Sub(ArduPilot):
    binary = "ardusub"
    model = "vectored"
    parameter_files = ("default_params/sub.parm",)
    ground_altitude = 0

    def start_dive(self):
        self.throttle = 500
        self.set_mode("ALT_HOLD")
        self.arm()
        self.throttle = 100
        surface = self.height
        self.wait_until(lambda: self.height < surface - 4)
        self.throttle = 500
        self.wait(2)
