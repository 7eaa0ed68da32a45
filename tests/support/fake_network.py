"""Fake autopilots that all use system id 1, their network paths, and one `Vehicle`, on a fake clock."""

import itertools
import random
from typing import NamedTuple

from mavevents.events.sender import Sender
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.messages import Frame, Packet, RequestEvent
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.events import RawEvent
from mavevents.models.status import ACTIVE, STANDBY, VehicleStatus
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.vehicle import Vehicle, VehicleOptions

_TICKS_PER_SECOND = 10
_PATH_TIMEOUT_S = 2.5


class Transmission(NamedTuple):
    frame: Frame
    path: str
    sent_at: float
    arrives_at: float


class Arrival(NamedTuple):
    message: object  # decoded by pymavlink
    path: str
    sent_at: float
    received_at: float


class FakeAutopilot:
    """`paths` maps each path to its lag in seconds, or to a function that returns the delay of each copy of a frame.

    A PX4 streams ATTITUDE and announcements. Any other autopilot's only clock is TIMESYNC, unless it has a `heading`.
    Each event has the id `event_id`, which identifies the autopilot, and `event_count` as its argument.
    """

    def __init__(self, network, paths, uptime, autopilot_id=messages.PX4, mode=0, heading=None):
        self.network = network
        self.paths = paths
        self.autopilot_id = autopilot_id
        self.mode = mode
        self.heading = heading
        self.state = STANDBY
        self.is_powered = True
        self.event_id = len(network.autopilots) + 1
        self.event_count = 0
        self.start_boot(uptime)

    @property
    def sent_events(self):
        """The events sent so far, in the format of `FakeNetwork.events`."""
        return [(self.event_id, number) for number in range(1, self.event_count + 1)]

    def start_boot(self, uptime):
        self.sender = Sender(self.network.now - uptime)
        self._writer = FrameWriter(1, 1)

    def send_message(self, message):
        network = self.network
        packet = message if isinstance(message, Packet) else messages.pack_message(message)
        (frame,) = FrameReader().feed(self._writer.build_frame(packet))
        for path, lag in self.paths.items():
            delays = lag() if callable(lag) else [lag]
            for delay in delays:
                if self.is_powered and network.rng.random() >= network.loss:
                    network.in_flight.append(Transmission(frame, path, network.now, network.now + delay))

    def send_events(self, count=1):
        for _ in range(count):
            self.event_count += 1
            arguments = bytes([self.event_count])
            self.send_message(self.sender.create_event(self.event_id, 0x66, arguments, self.network.now))

    def send_text(self, text):
        for packet in build_text_packets(4, text, self.event_count + 1):
            self.send_message(packet)

    def send_heartbeat(self):
        base_mode = messages.CUSTOM_MODE_FLAG | (messages.ARMED_FLAG if self.state >= ACTIVE else 0)
        self.send_message(messages.encode_message("heartbeat", 2, self.autopilot_id, base_mode, self.mode, self.state))

    def send_attitude(self, boot_ms):
        self.send_message(messages.encode_message("attitude", boot_ms, 0, 0, 0, 0, 0, 0))

    def on_tick(self):
        boot_ms = self.sender.get_time_boot_ms(self.network.now)
        tick = round(boot_ms * _TICKS_PER_SECOND / 1000)
        if tick % _TICKS_PER_SECOND == 0:
            self.send_heartbeat()
        if self.heading is not None and tick % 5 == 0:
            heading_cdeg = (100 * self.heading + self.network.rng.randint(-200, 200)) % 36000
            self.send_message(messages.encode_message("global_position_int", boot_ms, 1, 1, *[0] * 5, heading_cdeg))
        if self.autopilot_id == messages.PX4:
            self.send_attitude(boot_ms)
            for announcement in self.sender.on_timer(self.network.now):
                self.send_message(announcement)
        elif tick % (10 * _TICKS_PER_SECOND) == 0:
            self.send_message(messages.encode_message("timesync", 0, boot_ms * 1_000_000))


class FakeNetwork:
    """`outputs` has the outputs of `vehicle`, which is None while the bridge is down.

    `arrivals` has the heartbeats and texts that reached it. `loss` is the probability of dropping a frame.
    """

    def __init__(self, seed=0, loss=0.0):
        self.rng = random.Random(seed)
        self.loss = loss
        self.now = 0.0
        self.last_frame_age = 0.0
        self.autopilots = []
        self.in_flight = []
        self.outputs = []
        self.arrivals = []
        self._boot_ids = (f"boot{number}" for number in itertools.count())
        self.start_bridge()

    @property
    def events(self):
        """The (`event_id`, `event_count`) of each emitted event."""
        events = [output for output in self.outputs if isinstance(output, RawEvent) and output.text is None]
        return [(event.id, int(event.data, 16)) for event in events]

    @property
    def texts(self):
        return [output.text for output in self.outputs if isinstance(output, RawEvent) and output.text]

    @property
    def reboot_count(self):
        return self.vehicle.counts["reboots"]

    def get_history(self, field):
        """Return the successive values of a status field, without None and consecutive repeats."""
        values = (getattr(output, field) for output in self.outputs if isinstance(output, VehicleStatus))
        return [value for value, _ in itertools.groupby(value for value in values if value is not None)]

    def start_bridge(self, **options):
        self.vehicle = Vehicle(1, "scout", VehicleOptions(TrackerOptions(self._boot_ids.__next__), **options), self.now)

    def add_autopilot(self, paths, uptime, **options):
        autopilot = FakeAutopilot(self, paths, uptime, **options)
        self.autopilots.append(autopilot)
        return autopilot

    def advance_time(self, seconds):
        for _ in range(round(seconds * _TICKS_PER_SECOND)):
            self.on_tick()

    def run_with_events(self, seconds, *autopilots):
        """Advance the time while each PX4 in `autopilots` sends one event a second, in turn."""
        for _ in range(seconds):
            for autopilot in autopilots:
                if autopilot.autopilot_id == messages.PX4:
                    autopilot.send_events()
                self.advance_time(1 / len(autopilots))

    def on_tick(self):
        self.now = round(self.now + 1 / _TICKS_PER_SECOND, 3)
        for autopilot in self.autopilots:
            autopilot.on_tick()
        due = [transmission for transmission in self.in_flight if transmission.arrives_at <= self.now]
        self.in_flight = [transmission for transmission in self.in_flight if transmission.arrives_at > self.now]
        if self.vehicle:
            for transmission in sorted(due, key=lambda transmission: transmission.arrives_at):
                self._deliver_frame(transmission)
            self.on_outputs(self.vehicle.on_timer(self.now))

    def on_outputs(self, outputs):
        self.outputs += outputs
        for output in outputs:
            if isinstance(output, RequestEvent):
                self._answer_request(output)

    def _deliver_frame(self, transmission):
        frame, path, sent_at, _ = transmission
        self.last_frame_age = self.now - sent_at
        if frame.message_id in (messages.STATUSTEXT, messages.HEARTBEAT):
            self.arrivals.append(Arrival(messages.decode_frame(frame), path, sent_at, self.now))
        self.on_outputs(self.vehicle.on_frame(frame, path, self.now))

    def _answer_request(self, request):
        """Like the bridge, send `request` on the first path that is still active."""
        monitors = self.vehicle.frame_filter.paths.items()
        path = next((path for path, monitor in monitors if self.now - monitor.last_received_at < _PATH_TIMEOUT_S), None)
        for autopilot in self.autopilots:
            if path in autopilot.paths:
                for reply in autopilot.sender.on_request(request, 250, 25):
                    autopilot.send_message(reply)
