"""Interoperability with MAVSDK, as an independent implementation of the events protocol."""

import contextlib
import json
import select
import socket
import subprocess
import sys
import threading

from mavevents import Client
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader
from support.rig import REPOSITORY_ROOT, find_free_port, wait_until
from support.samples import SPRAY_METADATA, encode_json

SPRAY_COMPONENT = 42


class MavsdkPeer:
    """A MAVSDK process that listens on `port`."""

    def __init__(self, rig, port):
        self._output_path = rig.directory / "mavsdk.jsonl"
        self._output_path.touch()
        self._process = rig.spawn_cli(
            f"udpin://127.0.0.1:{port}",
            self._output_path,
            command=[sys.executable, "-P", REPOSITORY_ROOT / "tests/support/mavsdk_peer.py"],
            env={"HOME": str(rig.directory), "XDG_CACHE_HOME": str(rig.directory)},
            stdin=subprocess.PIPE,
            bufsize=0,
        )
        wait_until(lambda: self.read_records("listening"))

    def read_records(self, kind):
        complete_lines = self._output_path.read_text().split("\n")[:-1]
        return [record for record in map(json.loads, complete_lines) if record["kind"] == kind]

    def read_event_messages(self, component):
        return [event["message"] for event in self.read_records("event") if event["component"] == component]

    def download_metadata(self, component):
        self._process.stdin.write(b"%d\n" % component)
        wait_until(lambda: any(record["component"] == component for record in self.read_records("metadata")))


class LossyRouter(contextlib.AbstractContextManager):
    """Forwards each datagram to all other peers, except the first spray event whose argument is `dropped_argument`."""

    def __init__(self, ports, dropped_argument):
        self.dropped_count = 0
        self._dropped_argument = dropped_argument
        self._peers = {("127.0.0.1", port) for port in ports}
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def __exit__(self, *_):
        self._stop_event.set()
        self._thread.join()
        self._socket.close()

    def _run(self):
        while not self._stop_event.is_set():
            if not select.select([self._socket], [], [], 0.05)[0]:
                continue
            data, sender = self._socket.recvfrom(65535)
            self._peers.add(sender)
            if not self.dropped_count and self._has_dropped_argument(data):
                self.dropped_count += 1
                continue
            for peer in self._peers - {sender}:
                self._socket.sendto(data, peer)

    def _has_dropped_argument(self, data):
        frames = [frame for frame in FrameReader({messages.EVENT}).feed(data) if frame.component == SPRAY_COMPONENT]
        events = [messages.unpack_message(messages.Event, frame.payload) for frame in frames]
        return any(event.arguments[0] == self._dropped_argument for event in events)


def test_mavsdk_reads_the_events_and_health_reports_of_the_simulator(rig):
    mavsdk = MavsdkPeer(rig, rig.mavlink_port)
    rig.spawn_cli("sim", "--link", f"udpout:127.0.0.1:{rig.mavlink_port}")
    wait_until(lambda: "Position fix from 14 satellites" in mavsdk.read_event_messages(1), timeout=60)
    assert "Cannot arm yet" in mavsdk.read_event_messages(1)
    wait_until(lambda: any(report["can_arm"] for report in mavsdk.read_records("report")))
    expected_report = {"kind": "report", "can_arm": False, "problems": ["No GPS fix: 3 satellites in view"]}
    assert expected_report in mavsdk.read_records("report")


def test_mavsdk_renders_emitted_events_and_recovers_a_dropped_event(rig):
    mavsdk_port = find_free_port()
    router = rig.enter_context(LossyRouter([mavsdk_port, rig.mavlink_port], dropped_argument=77))
    definitions_path = rig.directory / "spray.json"
    definitions_path.write_bytes(encode_json(SPRAY_METADATA))
    mavsdk = MavsdkPeer(rig, mavsdk_port)
    rig.start_workers(emit=definitions_path)
    rig.start_ready_vehicle(port=router.port)
    wait_until(lambda: mavsdk.read_records("subscribed") and rig.get_json(f"metadata:scout:{SPRAY_COMPONENT}"))
    mavsdk.download_metadata(SPRAY_COMPONENT)
    with Client(rig.url) as client:
        client.emit("scout", "tank_low", {"percent": 90}, timeout=20)
        wait_until(lambda: mavsdk.read_event_messages(SPRAY_COMPONENT) == ["Tank at 90%"])
        for percent in (77, 60):
            client.emit("scout", "tank_low", {"percent": percent}, timeout=20)
    wait_until(lambda: len(mavsdk.read_event_messages(SPRAY_COMPONENT)) == 3)
    assert mavsdk.read_event_messages(SPRAY_COMPONENT) == ["Tank at 90%", "Tank at 77%", "Tank at 60%"]
    assert router.dropped_count == 1
