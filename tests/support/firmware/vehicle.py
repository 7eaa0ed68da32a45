"""One real autopilot, flown faster than real time and recorded by its own clock.

All durations are seconds of simulated time. So are the tlog's timestamps, so it reads like a real-time recording.
"""

import math
import shutil
import struct
import subprocess
import time

from support.firmware.station import ARM, FORCE, Station
from support.rig import kill_process_group, wait_until

HOME = 47.4, 8.5, 400.0
WAYPOINT = 16
RETURN = 20
LAND = 21
TAKEOFF = 22
SET_HOME = 179
TERMINATE = 185
LANDING_SEQUENCE = 189
SET_MESSAGE_INTERVAL = 511
_FRAME_MISSION = 2
_FRAME_RELATIVE_ALTITUDE = 3
_START_TIMESTAMP = 1_750_000_000
_METRES_PER_DEGREE = 111_195
_STALL_TIMEOUT_S = 60  # of real time
# Rate in Hz by message id. ATTITUDE is the clock. The others are what a ground station usually requests.
_STREAM_RATES = {30: 20, 1: 2, 24: 1, 33: 4, 42: 1, 74: 1, 147: 1, 162: 1, 193: 1, 245: 1}


def get_coordinates(north_m, east_m):
    """Return the latitude and longitude at an offset from home."""
    latitude = HOME[0] + north_m / _METRES_PER_DEGREE
    longitude = HOME[1] + east_m / _METRES_PER_DEGREE / math.cos(math.radians(HOME[0]))
    return latitude, longitude


def make_item(command, north_m=0, east_m=0, height_m=0, *parameters):
    """Return the fields of a mission item."""
    parameters = [*parameters, 0, 0, 0, 0][:4]
    has_position = command != RETURN and not 100 < command < 5000
    if not has_position:
        return _FRAME_MISSION, command, 0, 1, *parameters, 0, 0, 0
    coordinates = [round(degrees * 1e7) for degrees in get_coordinates(north_m, east_m)]
    return _FRAME_RELATIVE_ALTITUDE, command, 0, 1, *parameters, *coordinates, height_m


class Vehicle(Station):
    """A subclass starts its firmware, and reads the simulator's ground truth."""

    firmware_variable = ""  # the environment variable that names the firmware's directory
    onboard_log_pattern = ""
    truth_message_id = 0

    def __init__(self, directory, port, system_id, speed_factor):
        self.directory = directory
        self.speed_factor = speed_factor
        self.process = None
        self.now = 0.0
        self.height = 0.0  # ground truth, not the autopilot's estimate
        self.sink_rate = 0.0  # ground truth
        self.armed = False
        self.flown_mode = None
        self.texts = []
        self._is_link_down = False
        self._boot_time = 0.0
        self._uptime = 0.0
        self._max_height = 0.0
        self._max_impact_speed = 0.0
        self._tlog_records = []
        self._truth_lines = []
        self._heartbeat_summary = None
        self._reached_item = None
        super().__init__(port, system_id)

    def __exit__(self, *_):
        if self.process:
            kill_process_group(self.process)
        super().__exit__()

    def start(self, command, environment):
        with (self.directory / "firmware.log").open("ab") as output:
            streams = {"stdout": output, "stderr": output, "stdin": subprocess.DEVNULL}
            self.process = subprocess.Popen(
                command, env=environment, cwd=self.directory, start_new_session=True, **streams
            )
        wait_until(lambda: "HEARTBEAT" in self.latest_messages, "the firmware's first heartbeat", 180)

    def request_streams(self):
        for message_id, rate in (_STREAM_RATES | {self.truth_message_id: 10}).items():
            self.send_command(SET_MESSAGE_INTERVAL, message_id, 1e6 / rate)

    def wait(self, duration_s):
        end_time = self.now + duration_s
        self.wait_until(lambda: self.now >= end_time, duration_s + 5)

    def wait_until(self, condition, timeout_s=120):
        deadline = self.now + timeout_s
        last_simulated_time = None
        while not condition():
            assert self.now < deadline, f"timeout after {timeout_s} s; the last events were {self._truth_lines[-8:]}"
            if self.now != last_simulated_time:
                last_simulated_time = self.now
                stall_deadline = time.monotonic() + _STALL_TIMEOUT_S
            assert time.monotonic() < stall_deadline, f"the simulator's clock has stopped at {self.now} s"
            time.sleep(0.02)

    def wait_for_text(self, substring):
        self.wait_until(lambda: any(substring in text for text in self.texts))

    def wait_for_mode(self, mode):
        self.wait_until(lambda: self.flown_mode == mode)

    def wait_for_item(self, sequence):
        self.wait_until(lambda: self._reached_item == sequence)

    def wait_for_disarm(self, timeout_s=200):
        self.wait_until(lambda: not self.armed, timeout_s)

    def wait_for_ground_contact(self):
        self.wait_until(lambda: self.height < 0.3)

    def arm(self):
        deadline = self.now + 90
        while not self.send_command(ARM, 1):
            assert self.now < deadline, f"arming is refused: {self.texts[-3:]}"
            self.wait(3)
        self.wait_until(lambda: self.armed)

    def force_disarm(self):
        self.log_truth("the station forces a disarm")
        assert self.send_command(ARM, 0, FORCE)
        self.wait_for_disarm()

    def terminate_flight(self):
        self.log_truth("the station terminates the flight")
        assert self.send_command(TERMINATE, 1)

    def move_home(self, height_m):
        """With a negative `height_m`, the ground reads as a roof. With a positive one, as a valley."""
        self.log_truth(f"the station moves home to {height_m} m")
        assert self.send_command(SET_HOME, 0, 0, 0, 0, *get_coordinates(0, 0), HOME[2] + height_m)

    def set_parameters(self, **parameters):
        self.log_truth(f"the station sets {parameters}")
        for name, value in parameters.items():
            self.set_parameter(name, value)

    def set_channel(self, channel, pulse_width_us):
        self.log_truth(f"the pilot sets channel {channel} to {pulse_width_us}")
        self.channels = (self.channels or {}) | {channel: pulse_width_us}

    def set_gcs_loss(self, is_lost=True):
        self.log_truth("the station's heartbeat stops" if is_lost else "the station's heartbeat resumes")
        self.sends_heartbeat = not is_lost

    def set_link_outage(self, is_down=True):
        """Leave frames out of the tlog, as a second link with an outage would. The station stays connected."""
        self.log_truth("the recorded link goes down" if is_down else "the recorded link is up")
        self._is_link_down = is_down

    def log_truth(self, description):
        self._truth_lines.append(f"{self.now:7.1f} s {self.height:6.1f} m  {description}")

    def save_logs(self, stem):
        """Write the tlog, the onboard log and the ground truth to `stem` with their suffixes."""
        summary = (
            f"Maximum height {self._max_height:.1f} m, final height {self.height:.1f} m, "
            f"maximum impact speed {self._max_impact_speed:.1f} m/s."
        )
        stem.with_suffix(".txt").write_text("\n".join([summary, *self._truth_lines, ""]))
        onboard_logs = self.directory.glob(self.onboard_log_pattern)
        if largest_log := max(onboard_logs, key=lambda log: log.stat().st_size, default=None):
            shutil.copy(largest_log, stem.with_suffix(largest_log.suffix.lower()))
        stem.with_suffix(".tlog").write_bytes(b"".join(self._tlog_records))

    def on_message(self, message):
        super().on_message(message)
        if message.get_msgId() == self.truth_message_id:
            self._on_truth(*self.read_truth(message))
            return
        match message.get_type():
            case "BAD_DATA":
                return
            case "ATTITUDE":
                self._on_uptime(message.time_boot_ms / 1000)
            case "HEARTBEAT" if message.get_srcComponent() == 1:
                self._on_heartbeat(message)
            case "STATUSTEXT":
                self.texts.append(message.text)
                self.log_truth(f'"{message.text.strip()}"')
            case "MISSION_ITEM_REACHED" if message.seq != self._reached_item:
                self._reached_item = message.seq
                self.log_truth(f"item {message.seq} is reached")
        if self.now and not self._is_link_down:
            timestamp = struct.pack(">Q", round((_START_TIMESTAMP + self.now) * 1e6))
            self._tlog_records.append(timestamp + bytes(message.get_msgbuf()))

    def _on_uptime(self, uptime):
        if uptime < self._uptime:
            self._boot_time = self.now
        self._uptime = uptime
        self.now = self._boot_time + uptime

    def _on_truth(self, height, sink_rate):
        if self.sink_rate > 0.2 and sink_rate < self.sink_rate / 4 and height < 1:
            self._max_impact_speed = max(self._max_impact_speed, self.sink_rate)
        self.height = height
        self.sink_rate = sink_rate
        self._max_height = max(self._max_height, height)

    def _on_heartbeat(self, message):
        self.armed = bool(message.base_mode & 128)
        self.flown_mode = self.read_mode(message)
        summary = f"{'armed' if self.armed else 'disarmed'}, {self.flown_mode}, status {message.system_status}"
        if summary != self._heartbeat_summary:
            self._heartbeat_summary = summary
            self.log_truth(summary)
