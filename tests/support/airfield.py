"""A simulated vehicle, a lossy link and the logic of all workers, on a fake clock, with the true armability known."""

import itertools
import math
import random
from collections import deque

from mavevents.autopilots.sensors import PREARM_BIT
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.models.events import LossNotice
from mavevents.models.status import STANDBY
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.vehicle import VEHICLE_MESSAGES, Vehicle, VehicleOptions
from mavevents_workers.bridge.requests.commands import CommandSender
from mavevents_workers.simulator.vehicles import Px4, make_vehicle
from support.pipeline import Pipeline
from support.samples import make_frame

TICK_S = 0.1
_BRIDGE_IDS = (250, 25)  # system and component
_MAX_REFUSAL_LATENCY_S = 2.3  # the checks run at 1 Hz, and SYS_STATUS is sent at 1 Hz
_MAX_PX4_CONFLICT_LATENCY_S = 4.0  # its boot clock distinguishes two vehicles with one id
_MAX_LINK_LAG_S = 18.0  # without a clock, the other vehicle can be the same one on a slow link for this long
_REFUSAL_VALIDITY_S = 0.9  # until the next message, which a mode change can have reversed


class _Aircraft:
    def __init__(self, autopilot, link, now, uptime_s):
        self.model = make_vehicle(autopilot, 1, now)
        self.link = link
        self.boot_model(now, uptime_s)

    def boot_model(self, now, uptime_s):
        self.model.boot(now, uptime_s)
        self._writer = FrameWriter(1, 1)
        self._reader = FrameReader(VEHICLE_MESSAGES)

    def take_frames(self):
        packets = self.model.outgoing
        self.model.outgoing = []
        return self._reader.feed(b"".join(map(self._writer.build_frame, packets)))


class Airfield:
    """Its public methods are the steps of a schedule. Every tick asserts that a true verdict is not provably wrong."""

    def __init__(self, autopilot, seed=0, loss_rate=0.0, delay_s=0.0):
        self.now = 1000.0
        self.loss_rate = 0.0
        self.pipeline = Pipeline(has_metadata=autopilot == "px4")
        self._autopilot = autopilot
        self._rng = random.Random(seed)
        self._delay_s = delay_s
        self._is_link_down = False
        self._aircraft = [_Aircraft(autopilot, "radio", self.now, 60)]
        self.vehicle = self._aircraft[0].model
        boot_ids = (f"boot{number}" for number in itertools.count())
        self._bridge = Vehicle(1, "scout", VehicleOptions(TrackerOptions(lambda: next(boot_ids))), self.now, 1.7e9)
        self._commands = CommandSender(self._bridge, lambda packet, *_: self._send_to_vehicle(packet))
        self._frames_in_transit = deque()
        self._unarmable_since = None
        self._id_conflict_since = None
        self._refusal_received_until = -math.inf
        self._last_loss_at = -math.inf
        self._booted_at = -math.inf
        self.advance_time(8)
        self.loss_rate = loss_rate

    @property
    def can_arm(self):
        return self.pipeline.machine.can_arm

    def call_vehicle(self, method_name, *arguments):
        getattr(self.vehicle, method_name)(*arguments)
        self._update_ground_truth()

    def set_throttle_high(self, is_high):
        self.vehicle.throttle_high = is_high

    def step_wall_clock(self, step_s):
        self._route_outputs(self._bridge.set_unix_offset(self._bridge.unix_offset + step_s, self.now))

    def restart_health(self):
        self.pipeline.restart_health()

    def interrupt_link(self, duration_s):
        self._is_link_down = True
        self.advance_time(duration_s)
        self._is_link_down = False

    def reboot_vehicle(self, downtime_s):
        self.interrupt_link(downtime_s)
        self._aircraft[0].boot_model(self.now, 0.5)
        self._unarmable_since = None
        self._booted_at = self.now
        self._update_ground_truth()

    def run_second_vehicle(self, duration_s):
        """Run a vehicle that has the same system id and cannot arm."""
        self.advance_time(max(0, self._booted_at + _MAX_LINK_LAG_S - self.now))  # until then it could be the old boot
        second = _Aircraft(self._autopilot, "other radio", self.now, 5000)
        second.model.fail("compass")
        second.model.set_mode("mission")
        self._aircraft.append(second)
        self._id_conflict_since = self.now
        self.advance_time(duration_s)
        self._aircraft.pop()
        self._id_conflict_since = None

    def advance_time(self, duration_s):
        for _ in range(round(duration_s / TICK_S)):
            self.now += TICK_S
            self._run_tick()

    def _draw_loss(self):
        """Decide whether the next frame is lost."""
        is_lost = self._is_link_down or self._rng.random() < self.loss_rate
        if is_lost:
            self._last_loss_at = self.now
        return is_lost

    def _send_to_vehicle(self, packet):
        if not self._draw_loss():
            self.vehicle.on_frame(make_frame(packet, *_BRIDGE_IDS), self.now)

    def _route_outputs(self, outputs):
        for output in outputs:
            if isinstance(output, messages.RequestEvent):
                self._send_to_vehicle(messages.pack_message(output))
            elif not isinstance(output, LossNotice):
                self.pipeline.enqueue_input(output)

    def _run_tick(self):
        for aircraft in self._aircraft:
            aircraft.model.on_timer(self.now)
            frames = [frame for frame in aircraft.take_frames() if not self._draw_loss()]
            self._frames_in_transit += [(self.now, frame, aircraft.link) for frame in frames]
        self._update_ground_truth()
        self._deliver_frames()
        self._route_outputs(self._bridge.on_timer(self.now))
        self._commands.on_timer(self.now)
        for kind in self.pipeline.process_inputs(self.now):
            self._commands.on_request(kind, self.now)
        if self.can_arm:
            self._assert_true_verdict_is_plausible()

    def _deliver_frames(self):
        while self._frames_in_transit and self._frames_in_transit[0][0] + self._delay_s <= self.now:
            sent_at, frame, link = self._frames_in_transit.popleft()
            self._route_outputs(self._bridge.on_frame(frame, link, self.now))
            self._commands.on_frame(frame, _BRIDGE_IDS)
            was_unarmable = self._unarmable_since is not None and sent_at > self._unarmable_since
            if link == "radio" and was_unarmable and self._shows_refusal(frame):
                self._refusal_received_until = self.now + _REFUSAL_VALIDITY_S

    def _update_ground_truth(self):
        """The throttle is ignored, since only an arming attempt shows it."""
        vehicle = self.vehicle
        was_throttle_high = vehicle.throttle_high
        vehicle.throttle_high = False
        is_unarmable = not vehicle.armed and not vehicle.would_arm()
        vehicle.throttle_high = was_throttle_high
        if not is_unarmable:
            self._unarmable_since = None
            self._refusal_received_until = -math.inf
        elif self._unarmable_since is None:
            self._unarmable_since = self.now

    def _shows_refusal(self, frame):
        if frame.message_id == messages.SYS_STATUS:
            return not messages.decode_frame(frame).onboard_control_sensors_health & PREARM_BIT
        if frame.message_id == messages.HEARTBEAT and isinstance(self.vehicle, Px4):
            return messages.decode_frame(frame).system_status != STANDBY
        return False

    def _assert_true_verdict_is_plausible(self):
        assert self.now >= self._refusal_received_until, "can_arm is true after a frame that shows failing checks"
        max_conflict_latency_s = _MAX_PX4_CONFLICT_LATENCY_S if self._autopilot == "px4" else _MAX_LINK_LAG_S
        for since, max_latency_s in (
            (self._unarmable_since, _MAX_REFUSAL_LATENCY_S),
            (self._id_conflict_since, max_conflict_latency_s),
        ):
            if since is not None:
                deadline = max(since, self._last_loss_at) + max_latency_s + self._delay_s
                assert self.now < deadline, f"can_arm is still true after {max_latency_s} s"
