"""Runs a simulated vehicle on a thread and a loopback UDP socket, with injectable link faults."""

import contextlib
import json
import lzma
import random
import select
import socket
import threading
import time

from mavevents.events.component import EventComponent
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.metadata import EVENTS_TYPE, FileReference, compute_crc32
from mavevents_workers.simulator.px4_events import build_metadata_json
from mavevents_workers.simulator.vehicles import Px4

_STATE_MESSAGE_IDS = (messages.SYS_STATUS, messages.CURRENT_MODE, messages.EXTENDED_SYS_STATE)
_POLL_TIMEOUT_S = 0.05


class ServedMetadata:
    """A replacement for `MetadataFiles` that serves `events`. `entry` overrides fields of the general file's entry."""

    def __init__(self, events=None, **entry):
        self.packed = lzma.compress(events or build_metadata_json())
        defaults = {"type": EVENTS_TYPE, "uri": "mftp://etc/events.json.xz", "fileCrc": compute_crc32(self.packed)}
        general = json.dumps({"version": 1, "metadataTypes": [defaults | entry]}).encode()
        self.files = {
            "etc/general.json.xz": lzma.compress(general),
            "etc/events.json.xz": self.packed,
            "etc/secret": b"no",
        }
        self.general = FileReference("mftp://etc/general.json.xz", compute_crc32(general))


class UdpVehicle(contextlib.AbstractContextManager):
    """Sends the frames of `model`, an instance of the class `kind`, to each of `ports`.

    These attributes inject faults:
    - `is_link_down` drops all frames, and `loss` is the probability of dropping each frame, in both directions.
    - `should_drop` is a predicate for outgoing packets.
    - `ignores_input` drops all incoming frames, and `ignored_ids` those with these message ids or command ids.
    """

    def __init__(
        self,
        ports,
        system=1,
        kind=Px4,
        files=None,
        signer=None,
        ignores_input=False,
        ignored_ids=(),
        disabled_streams=(),
    ):
        self.ports = ports
        self.lock = threading.RLock()
        self.model = kind(system, time.monotonic())
        for message_id in disabled_streams:
            del self.model.streams[message_id]
        self.is_link_down = False
        self.loss = 0.0
        self.should_drop = lambda packet: False
        self.ignores_input = ignores_input
        self.ignored_ids = set(ignored_ids)
        self.received_frames = []
        self.counter_event_count = 0
        self.last_sent = b""
        self._rng = random.Random(system)
        self._sign = signer.compute_signature if signer else None
        self._reader = FrameReader()
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.reboot(files, uptime=60)
        self._is_running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        self._socket.close()

    @contextlib.contextmanager
    def control_model(self):
        """Yield `model` under the lock with its clock set to the current time, and then send its outgoing packets."""
        with self.lock:
            self.model.now = time.monotonic()
            yield self.model
            for packet in self.model.take_outgoing():
                data = self._writer.build_frame(packet)
                if not (self.is_link_down or self.should_drop(packet) or self._rng.random() < self.loss):
                    self.send_bytes(data)

    def reboot(self, files=None, uptime=0.5):
        """Reboot the model. A PX4 then serves the metadata `files`, or by default its own."""
        with self.lock:
            model = self.model
            model.boot(time.monotonic(), uptime)
            self._writer = FrameWriter(model.system, 1, self._sign)
            if isinstance(model, Px4):
                model.component = EventComponent(model.system, 1, files or model.component.metadata, model.booted_at)

    def send_bytes(self, data):
        self.last_sent = data
        for port in self.ports:
            self._socket.sendto(data, ("127.0.0.1", port))

    def send_packets(self, *packets):
        """Send `packets`. Sending a state message stops the model's own stream of that message, until a reboot."""
        with self.control_model() as model:
            model.outgoing += packets
            for packet in packets:
                if packet.message_id in _STATE_MESSAGE_IDS:
                    model.intervals.pop(packet.message_id, None)

    def send_event(self, name, level="info", *values):
        with self.control_model() as model:
            return model.send_event(name, level, time.monotonic(), *values)

    def send_event_by_id(self, event_id, data=b"", levels=0x66):
        with self.control_model() as model:
            event = model.component.sender.create_event(event_id, levels, data, time.monotonic())
            model.outgoing.append(messages.pack_message(event))

    def send_counter_events(self, count=1):
        """Send `count` events named `counter`, whose argument increases from 0."""
        with self.lock:
            for _ in range(count):
                self.send_event("counter", "info", self.counter_event_count)
                self.counter_event_count += 1

    def drop_counter_events(self, count=1):
        """Like `send_counter_events`, but the link drops the frames."""
        with self.lock:
            was_link_down = self.is_link_down
            self.is_link_down = True
            self.send_counter_events(count)
            self.is_link_down = was_link_down

    def send_report(self, checks):
        with self.control_model() as model:
            model.send_report(time.monotonic(), checks)

    def force_state(self, mode, armed=False, in_air=None):
        with self.control_model() as model:
            model.force_state(mode, armed=armed, in_air=in_air)

    def get_received_commands(self, command_id):
        return [messages.decode_frame(frame) for frame in self.received_frames if _get_command_id(frame) == command_id]

    def _run(self):
        while self._is_running:
            readable, _, _ = select.select([self._socket], [], [], _POLL_TIMEOUT_S)
            with self.control_model() as model:
                if readable:
                    self._receive_datagram()
                model.on_timer(time.monotonic())

    def _receive_datagram(self):
        for frame in self._reader.feed_datagram(self._socket.recv(65535)):
            self.received_frames.append(frame)
            has_ignored_id = self.ignored_ids & {frame.message_id, _get_command_id(frame)}
            if not (self.ignores_input or self.is_link_down or has_ignored_id) and self._rng.random() >= self.loss:
                self.model.on_frame(frame, time.monotonic())


def _get_command_id(frame):
    return messages.decode_frame(frame).command if frame.message_id == messages.COMMAND_LONG else None
