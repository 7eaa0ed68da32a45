"""Sends frames from any sender to a `Vehicle`, on a fake clock."""

import itertools

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.models.status import VehicleStatus
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.refusals import COMMAND_MESSAGES, select_targets
from mavevents.vehicles.vehicle import Vehicle, VehicleOptions

_QUADROTOR = 2


class FrameDriver:
    """The vehicle has the system id 1, and starts online. `statuses` has every status that it has emitted."""

    def __init__(self, autopilot_id=messages.ARDUPILOT, listen_only=False):
        boot_ids = (f"boot{number}" for number in itertools.count())
        options = VehicleOptions(TrackerOptions(boot_ids.__next__), listen_only=listen_only)
        self.vehicle = Vehicle(1, "scout", options, 0)
        self.now = 0.0
        self.is_armed = False
        self.statuses = []
        self._autopilot_id = autopilot_id
        self._writers = {}
        self.run_seconds(1)

    @property
    def readings(self):
        return self.vehicle.tracker.readings.get_readings(self.vehicle.last_received_at)

    def send_packets(self, *packets, sender=(1, 1), path="radio"):
        writer = self._writers.setdefault((sender, path), FrameWriter(*sender))
        for frame in FrameReader().feed(b"".join(map(writer.build_frame, packets))):
            if frame.message_id in COMMAND_MESSAGES:
                for vehicle in select_targets(frame, {1: self.vehicle}):
                    vehicle.on_command(frame, self.now)
                continue
            outputs = self.vehicle.on_timer(self.now) + self.vehicle.on_frame(frame, path, self.now)
            self.statuses += [output for output in outputs if isinstance(output, VehicleStatus)]

    def run_seconds(self, count, *packets):
        """Send a heartbeat and `packets` once a second."""
        for _ in range(count):
            self.now += 1
            self.send_packets(messages.build_heartbeat(_QUADROTOR, self._autopilot_id, armed=self.is_armed), *packets)
