"""PX4's vehicles in its built-in simulator, SIH."""

import math
import os

from support.firmware.vehicle import HOME, LAND, TAKEOFF, Vehicle, make_item
from support.rig import find_free_port

MODES = {
    "manual": (1, 0),
    "altitude": (2, 0),
    "position": (3, 0),
    "position_slow": (3, 2),
    "takeoff": (4, 2),
    "hold": (4, 3),
    "mission": (4, 4),
    "return": (4, 5),
    "land": (4, 6),
    "offboard": (6, 0),
    "stabilized": (7, 0),
    "termination": (10, 0),
    "altitude_cruise": (11, 0),
}
KILL_SWITCH = 5
_NEUTRAL_CHANNELS = {1: 1500, 2: 1500, 3: 1500, 4: 1500, KILL_SWITCH: 1000, 6: 1000, 7: 1000, 8: 1000}
_RC_PARAMETERS = {"COM_RC_IN_MODE": 0, "RC_CHAN_CNT": 8, "RC_MAP_KILL_SW": KILL_SWITCH}
_RC_PARAMETERS |= {"RC_MAP_ROLL": 1, "RC_MAP_PITCH": 2, "RC_MAP_THROTTLE": 3, "RC_MAP_YAW": 4}
# The timeouts allow for a station that is slow. The log is small, and continues after the disarm.
_PARAMETERS = {"COM_RC_LOSS_T": 4, "COM_DL_LOSS_T": 8, "COM_OF_LOSS_T": 3, "SDLOG_PROFILE": 1, "SDLOG_MODE": 2}


def match_failsafe(detail, action):
    """Return the pattern of one failsafe. PX4 may hold for a few seconds before it acts."""
    return f"(failsafe:{detail}:hold )?failsafe:{detail}:{action}"


class PX4(Vehicle):
    firmware_variable = "PX4_SITL_BUILD"
    onboard_log_pattern = "log/*/*.ulg"
    truth_message_id = 115
    model = "quadx"
    parameters = {}  # noqa: RUF012

    def __init__(self, build, directory, parameters, *, links=(), speed_factor=4):
        """`links` are further UDP ports to which the vehicle sends."""
        port = find_free_port()
        instance = 20 + port % 200  # its lock file is shared with every other PX4 on this machine
        super().__init__(directory, port, 1 + instance, speed_factor)
        self._command = [build / "bin/px4", "-d", "-i", str(instance), build / "etc"]
        all_parameters = _PARAMETERS | _RC_PARAMETERS | self.parameters | parameters
        self._environment = {f"PX4_PARAM_{name}": str(value) for name, value in all_parameters.items()}
        self._environment |= dict(zip(("PX4_HOME_LAT", "PX4_HOME_LON", "PX4_HOME_ALT"), map(str, HOME), strict=True))
        # PX4 looks for this script on the PATH. The default one starts five links, which cost more than the flight.
        self._environment |= {"PATH": f"{directory}:{os.defpath}", "PX4_SIM_MODEL": f"sihsim_{self.model}"}
        lines = [f"mavlink start -x -u {find_free_port()} -o {link_port} -r 400000\n" for link_port in (port, *links)]
        (directory / "px4-rc.mavlink").write_text("".join(lines))

    def boot(self):
        self.channels = _NEUTRAL_CHANNELS
        self.start(self._command, self._environment | {"PX4_SIM_SPEED_FACTOR": str(self.speed_factor)})
        self.request_streams()
        self.wait_until(lambda: "HOME_POSITION" in self.latest_messages)
        self.wait(5)

    def set_parameter(self, name, value):
        super().set_parameter(name, value, as_bytes=isinstance(value, int))

    def read_truth(self, message):
        return message.alt / 1000 - HOME[2], message.vz / 100

    def read_mode(self, heartbeat):
        numbers = heartbeat.custom_mode >> 16 & 255, heartbeat.custom_mode >> 24
        return next((name for name in MODES if MODES[name] == numbers), numbers)

    def set_mode(self, mode):
        self.log_truth(f"the station selects {mode}")
        assert self.request_mode(*MODES[mode]), mode
        self.wait_for_mode(mode)

    def take_off(self, height=15):
        self.set_parameter("MIS_TAKEOFF_ALT", float(height))
        self.set_mode("takeoff")
        self.arm()
        self.wait_for_mode("hold")
        self.wait(2)

    def land(self):
        self.set_mode("land")
        self.wait_for_disarm()

    def load_mission(self, *items):
        """Upload `items` with NaN as each heading, so that PX4 selects it."""
        self.upload_mission(
            [(*item[:7], math.nan, *item[8:]) if item[1] in (16, TAKEOFF, LAND) else item for item in items]
        )
        self.send("mission_set_current", self.system_id, 1, 0)
        self.wait(2)

    def start_mission(self, *items):
        self.load_mission(*items)
        self.set_mode("mission")
        self.arm()

    def fly_to(self, north, east, height):
        coordinates = *make_item(16, north, east)[-3:-1], HOME[2] + height
        self.send("command_int", self.system_id, 1, 0, 192, 0, 0, -1, 1, 0, math.nan, *coordinates)

    def set_rc_loss(self, is_lost=True):
        self.log_truth("the radio control is lost" if is_lost else "the radio control is back")
        self.channels = None if is_lost else _NEUTRAL_CHANNELS

    def drain_battery(self, percent):
        self.set_parameters(SIM_BAT_DRAIN=10.0, SIM_BAT_MIN_PCT=float(percent))


class PX4Plane(PX4):
    model = "airplane"  # it stalls in Hold, and then sinks by 4 m/s


class PX4Vtol(PX4):
    model = "standard_vtol"


class PX4Rover(PX4):
    model = "rover_ackermann"
