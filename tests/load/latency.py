"""Latency from a frame on the wire to a subscriber, alternating with one bare Redis publish to the same subscriber."""

import queue
import socket
import statistics
import threading
import time
from functools import partial

from load.figures import Figure
from load.fleet import Fleet, start_worker_processes
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.status import ACTIVE, IN_AIR, ON_GROUND, STANDBY, TERMINATION
from support.rig import wait_until

_IDLE_DELAY_S = 0.005  # lets all processes sleep, as they do before a real event
_VEHICLE_COUNT = 20
_FLIGHT_COUNT = 5
_LOITER_MODES = {messages.PX4: 0x03040000, messages.ARDUPILOT: 5}


class LatencyMeter:
    """Times the messages on `pattern` that contain `substring`."""

    def __init__(self, rig, pattern, substring=""):
        self._rig = rig
        self._substring = substring
        self._receive_times = queue.SimpleQueue()
        self._latencies = []
        self._baselines = []
        self._subscription = rig.redis.pubsub(ignore_subscribe_messages=True)
        self._subscription.psubscribe("bare", pattern)
        threading.Thread(target=self._receive_messages, daemon=True).start()
        rig.callback(rig.redis.publish, "bare", "end")

    def measure(self, send):
        """Time one call of `send`, which returns the Unix time at which its frame was sent, and one bare publish."""
        self._latencies.append(self._measure_once(send))
        self._baselines.append(self._measure_once(self._publish_bare))

    def take_figure(self, name, max_publishes):
        median = statistics.median(self._latencies)
        baseline = statistics.median(self._baselines)
        p99 = sorted(self._latencies)[int(0.99 * len(self._latencies)) - 1]
        self._latencies = []
        self._baselines = []
        times = f"{median * 1e3:.2f} ms against {baseline * 1e3:.2f} ms; p99 {p99 * 1e3:.1f} ms"
        return Figure(name, f"{median / baseline:.1f} publishes: {times}", median <= max_publishes * baseline)

    def _measure_once(self, send):
        time.sleep(_IDLE_DELAY_S)
        assert self._receive_times.empty(), "an unexpected message was received"
        send_time = send()
        return self._receive_times.get(timeout=10) - send_time

    def _publish_bare(self):
        send_time = time.time()
        self._rig.redis.publish("bare", "x")
        return send_time

    def _receive_messages(self):
        for message in self._subscription.listen():
            if message["data"] == "end":
                return
            if message["channel"] == "bare" or self._substring in message["data"]:
                self._receive_times.put(time.time())


def measure_latency(rig, _):
    start_worker_processes(rig)
    fleet = rig.enter_context(Fleet(rig.mavlink_port, 50))
    fleet.wait_until_ready(rig)
    meter = LatencyMeter(rig, "events:parsed:sim")
    for system_id in list(fleet.vehicles) * 20:
        meter.measure(partial(fleet.send_counter_events, system_id))
    yield meter.take_figure("latency", 6)


class ScriptedVehicle:
    """Sends only the frames that the benchmark gives it."""

    def __init__(self, rig, system_id, autopilot):
        self._rig = rig
        self._system_id = system_id
        self._autopilot = autopilot
        self._writer = FrameWriter(system_id, 1)
        self._socket = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.connect(("127.0.0.1", rig.mavlink_port))

    def send(self, packet):
        data = self._writer.build_frame(packet)
        send_time = time.time()
        self._socket.send(data)
        return send_time

    def build_heartbeat(self, system_status):
        base_mode = 1 if system_status == STANDBY else 1 | messages.ARMED_FLAG
        custom_mode = _LOITER_MODES[self._autopilot]
        return messages.encode_message("heartbeat", 2, self._autopilot, base_mode, custom_mode, system_status)

    def send_state(self, height_m):
        """Report flying at `height_m`, or parked and disarmed if it is 0."""
        boot_ms = int(time.monotonic() * 1000) % (1 << 31)
        position = boot_ms, 47 * 10**7, 8 * 10**7, 400_000 + height_m * 1000, height_m * 1000, 0, 0, 0, 0
        self.send(self.build_heartbeat(ACTIVE if height_m else STANDBY))
        self.send(messages.encode_message("extended_sys_state", 0, IN_AIR if height_m else ON_GROUND))
        self.send(messages.encode_message("global_position_int", *position))

    def is_state_stored(self, height_m):
        flight = self._rig.get_json(f"flight:{self._system_id}")
        if not flight.get("armed") == flight.get("in_air") == bool(height_m):
            return False
        position = flight["position"] or {}
        return not height_m or (not flight["emergency"] and position.get("height_m") == height_m)


def _move_vehicles(vehicles, height_m):
    def send_and_check():
        for vehicle in vehicles:
            vehicle.send_state(height_m)
        return all(vehicle.is_state_stored(height_m) for vehicle in vehicles)

    wait_until(send_and_check, f"all vehicles are at {height_m} m")


def measure_emergency(rig, _):
    """By a heartbeat, which is stored as a status, and by a text, which is stored as an event."""
    start_worker_processes(rig, "--listen-only")  # a ScriptedVehicle never responds, so requests would repeat forever
    meter = LatencyMeter(rig, "events:changes:*", '"kind":"emergency"')
    crash_text = build_text_packets(0, "Crash: Disarming: AngErr=44>30, Accel=0.2<3.0", 0)[0]
    for source, first_id, autopilot in (("heartbeat", 1, messages.PX4), ("text", 101, messages.ARDUPILOT)):
        vehicles = [ScriptedVehicle(rig, first_id + index, autopilot) for index in range(_VEHICLE_COUNT)]
        for _ in range(_FLIGHT_COUNT):
            _move_vehicles(vehicles, 0)
            _move_vehicles(vehicles, 30)
            time.sleep(0.3)
            for vehicle in vehicles:
                packet = crash_text if source == "text" else vehicle.build_heartbeat(TERMINATION)
                meter.measure(partial(vehicle.send, packet))
        yield meter.take_figure(f"emergency {source}", 10)
