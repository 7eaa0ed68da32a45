"""A MAVLink component that sends events and serves their metadata. The simulator and the bridge's `--emit` use it."""

import lzma

import orjson

from mavevents.events.receiver import RING_SIZE
from mavevents.events.sender import Sender
from mavevents.mavlink import messages
from mavevents.mavlink.ftp.packets import parse_ftp_frame
from mavevents.mavlink.ftp.server import FtpServer
from mavevents.mavlink.messages import Frame, Packet
from mavevents.mavlink.metadata import EVENTS_TYPE, FileReference, compute_crc32

REQUEST_MESSAGE_IDS = frozenset({messages.REQUEST_EVENT, messages.COMMAND_LONG, messages.FTP})
_AUTOPILOT_COMPONENT = 1
_GENERAL_PATH = "metadata/general.json"
_EVENTS_PATH = "metadata/events.json.xz"


class MetadataFiles:
    """An events file, and the general file that refers to it. `files` maps FTP paths to contents."""

    def __init__(self, events_json: bytes) -> None:
        events_file = lzma.compress(events_json, check=lzma.CHECK_CRC32, preset=2)
        entry = {"type": EVENTS_TYPE, "uri": f"mftp://{_EVENTS_PATH}", "fileCrc": compute_crc32(events_file)}
        general_file = orjson.dumps({"version": 1, "metadataTypes": [entry]})
        self.files = {_GENERAL_PATH: general_file, _EVENTS_PATH: events_file}
        self.general = FileReference(f"mftp://{_GENERAL_PATH}", compute_crc32(general_file))


class EventComponent:
    """One boot of a component. The `on_*` methods return the packets to send."""

    def __init__(
        self, system: int, component: int, metadata: MetadataFiles, booted_at: float, ring_size: int = RING_SIZE
    ) -> None:
        self.system = system
        self.component = component
        self.metadata = metadata
        self.sender = Sender(booted_at, ring_size)
        self._ftp_server = FtpServer(metadata.files)

    def is_target(self, system: int, component: int) -> bool:
        """Return whether this address includes the component. 0 is the broadcast id."""
        return system in (0, self.system) and component in (0, self.component)

    def on_timer(self, now: float) -> list[Packet]:
        return [messages.pack_message(message) for message in self.sender.on_timer(now)]

    def on_frame(self, frame: Frame, now: float) -> list[Packet]:
        """Answer a message in `REQUEST_MESSAGE_IDS` that is addressed to this component. Ignore all others."""
        if frame.message_id == messages.REQUEST_EVENT:
            return self._on_event_request(frame)
        if frame.message_id == messages.FTP:
            return self._on_ftp_request(frame)
        if frame.message_id == messages.COMMAND_LONG:
            return self._on_command(frame, now)
        return []

    def _on_event_request(self, frame: Frame) -> list[Packet]:
        request = messages.unpack_message(messages.RequestEvent, frame.payload)
        if not self.is_target(request.target_system, request.target_component):
            return []
        return [
            messages.pack_message(reply) for reply in self.sender.on_request(request, frame.system, frame.component)
        ]

    def _on_ftp_request(self, frame: Frame) -> list[Packet]:
        target, request = parse_ftp_frame(frame)
        # Unlike a command, a broadcast FTP request is only for the autopilot.
        is_for_autopilot = self.component == _AUTOPILOT_COMPONENT and self.is_target(*target)
        if target != (self.system, self.component) and not is_for_autopilot:
            return []
        client = (frame.system, frame.component)
        return [reply.to_packet(*client) for reply in self._ftp_server.on_request(request, client)]

    def _on_command(self, frame: Frame, now: float) -> list[Packet]:
        command = messages.decode_frame(frame)
        if not self.is_target(command.target_system, command.target_component):
            return []
        if command.command == messages.REQUEST_MESSAGE and command.param1 == messages.COMPONENT_METADATA:
            general = self.metadata.general
            reply = messages.ComponentMetadata(
                self.sender.get_time_boot_ms(now), general.crc or 0, general.uri.encode()
            )
            return [build_command_ack(frame, command.command, messages.ACCEPTED), messages.pack_message(reply)]
        # A broadcast command is not rejected, because the sender could mistake that for the autopilot's reply.
        if command.target_component == self.component:
            return [build_command_ack(frame, command.command, messages.UNSUPPORTED)]
        return []


def build_command_ack(request: Frame, command: int, result: int) -> Packet:
    """Return a COMMAND_ACK addressed to the sender of `request`."""
    return messages.encode_message("command_ack", command, result, 0, 0, request.system, request.component)
