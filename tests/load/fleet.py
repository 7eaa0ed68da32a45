"""Many simulated vehicles on one thread, and the CPU and memory use of their workers."""

import contextlib
import itertools
import random
import select
import socket
import threading
import time
from pathlib import Path

from mavevents.bus.storage.routes import WORKERS
from mavevents.events.component import EventComponent, MetadataFiles
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.ftp.packets import Opcode, parse_ftp_frame
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from mavevents_workers.simulator.vehicles import Px4
from support.rig import get_worker_pids

COUNTER_EVENT_ID = load_firmware_metadata()[0].get("counter").id
UNNAMED_DRONES = {"MAVEVENTS_DRONES": ""}  # so that each drone_id is its system id
_BRIDGE_SYSTEM_ID = 250
_TIMER_INTERVAL_S = 0.25


class Fleet(contextlib.AbstractContextManager):
    """`size` simulated PX4s that send to `port`. Frames in both directions are dropped with probability `loss`."""

    def __init__(self, port, size, metadata=None):
        self.lock = threading.RLock()
        self.loss = 0.0
        self.downloaded_from = set()  # the system ids whose events file was opened
        system_ids = [system_id for system_id in range(1, 256) if system_id != _BRIDGE_SYSTEM_ID][:size]
        self.vehicles = {system_id: Px4(system_id, time.monotonic()) for system_id in system_ids}
        self.sent_counts = dict.fromkeys(system_ids, 0)
        files = MetadataFiles(metadata) if metadata else load_firmware_metadata()[1]
        for system_id, vehicle in self.vehicles.items():
            vehicle.component = EventComponent(system_id, 1, files, vehicle.booted_at)
        self._bridge_address = ("127.0.0.1", port)
        self._rng = random.Random(1)
        self._writers = {system_id: FrameWriter(system_id, 1) for system_id in system_ids}
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self._is_running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        self._socket.close()

    def send_counter_events(self, system_id, count=1):
        """Send `count` numbered events, and return the Unix time at which the last was sent."""
        with self.lock:
            vehicle = self.vehicles[system_id]
            now = time.monotonic()
            first_number = self.sent_counts[system_id]
            for number in range(first_number, first_number + count):
                event = vehicle.component.sender.create_event(COUNTER_EVENT_ID, 0x66, number.to_bytes(4, "little"), now)
                vehicle.outgoing.append(messages.pack_message(event))
            self.sent_counts[system_id] += count
            return self._send_outgoing(system_id)

    def wait_until_ready(self, rig):
        for system_id in self.vehicles:
            rig.wait_for_can_arm("true", system_id)

    def _send_outgoing(self, system_id):
        vehicle = self.vehicles[system_id]
        packets = vehicle.outgoing
        vehicle.outgoing = []
        send_time = None
        for packet in packets:
            data = self._writers[system_id].build_frame(packet)
            if not self.loss or self._rng.random() >= self.loss:
                send_time = time.time()
                self._socket.sendto(data, self._bridge_address)
        return send_time

    def _on_frame(self, frame):
        if frame.message_id == messages.FTP:
            (system_id, _), packet = parse_ftp_frame(frame)
            if packet.opcode == Opcode.OPEN and b"events" in packet.data:
                self.downloaded_from.add(system_id)
        elif frame.message_id == messages.REQUEST_EVENT:
            system_id = messages.unpack_message(messages.RequestEvent, frame.payload).target_system
        else:
            system_id = messages.decode_frame(frame).target_system
        self.vehicles[system_id].on_frame(frame, time.monotonic())
        self._send_outgoing(system_id)

    def _run(self):
        reader = FrameReader()
        system_ids = itertools.cycle(self.vehicles)  # round-robin timers spread the telemetry over time
        deadline = time.monotonic()
        while self._is_running:
            readable, _, _ = select.select([self._socket], [], [], max(0, deadline - time.monotonic()))
            if readable:
                for frame in reader.feed_datagram(self._socket.recv(65535)):
                    if self._rng.random() >= self.loss:
                        with self.lock:
                            self._on_frame(frame)
            else:
                system_id = next(system_ids)
                deadline += _TIMER_INTERVAL_S / len(self.vehicles)
                with self.lock:
                    self.vehicles[system_id].on_timer(time.monotonic())
                    self._send_outgoing(system_id)


def start_worker_processes(rig, *flags):
    processes = {name: rig.spawn_cli("worker", name, *flags, env=UNNAMED_DRONES) for name in WORKERS}
    get_worker_pids(rig)
    return processes


def sleep_until(monotonic_time):
    time.sleep(max(0, monotonic_time - time.monotonic()))


def get_cpu_seconds(pid):
    """Return the CPU time of all threads of a process, with nanosecond resolution."""
    return time.clock_gettime((~pid << 3) | 2)  # the clock id that clock_getcpuclockid(3) returns


def get_resident_mb(pid):
    return _read_proc_mb(f"/proc/{pid}/status", "VmRSS:")


def get_proportional_mb(pid):
    return _read_proc_mb(f"/proc/{pid}/smaps_rollup", "Pss:")


def _read_proc_mb(path, field):
    kibibytes = int(Path(path).read_text().partition(field)[2].split()[0])
    return kibibytes * 1024 / 1e6
