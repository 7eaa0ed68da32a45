"""Fetches one vehicle's metadata files for the metadata worker. This module does no I/O.

- A file is read only if the component advertised it in the current boot: as its general file, or as an events file
  or translation listed there.
- One download runs at a time. It stays on its initial path, because PX4 keeps an FTP session per link.
- A second request for a running download receives that download's result.
"""

import contextlib
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mavevents.errors import DefinitionsError
from mavevents.events.component import MetadataFiles
from mavevents.mavlink import messages
from mavevents.mavlink.ftp.client import Download
from mavevents.mavlink.ftp.packets import FtpPacket, parse_ftp_frame
from mavevents.mavlink.messages import Frame, Packet
from mavevents.mavlink.metadata import FileReference, has_expected_crc, parse_ftp_uri, parse_general_file
from mavevents.mavlink.metadata_query import MetadataQuery, parse_file_reference
from mavevents.models.internal import BridgeReply, BridgeRequest
from mavevents.vehicles.vehicle import Vehicle
from mavevents_workers.bridge.links.link import PeerPath
from mavevents_workers.bridge.paths import VehiclePaths

RESPONSE_MESSAGE_IDS = frozenset(
    {messages.COMMAND_ACK, messages.FTP, messages.COMPONENT_METADATA, messages.COMPONENT_INFORMATION}
)

_MAX_REQUESTS_PER_JOB = 4
_MAX_ACK_DELAY_S = 2.0
_REBOOTED_ERROR = "the component has rebooted"
_LISTEN_ONLY_ERROR = "the bridge cannot ask with --listen-only. Give the file with --metadata."

type _JobKey = tuple[int, str | None]  # the component id, and the file's URI or None for a metadata query


@dataclass
class _AdvertisedFiles:
    """The files that one boot of a component has advertised."""

    boot_id: str
    general_file: FileReference
    files_by_uri: dict[str, FileReference]


@dataclass
class _FileTransfer:
    boot_id: str
    file: FileReference
    server_component: int
    remote_name: str
    download: Download | None = None  # None while it is queued
    path: PeerPath | None = None


class MetadataFetcher:
    """`identity` is the bridge's system id and component id, or None with --listen-only."""

    def __init__(
        self,
        vehicle: Vehicle,
        paths: VehiclePaths,
        identity: tuple[int, int] | None,
        send_packet: Callable[[Packet, PeerPath], None],
        send_reply: Callable[[BridgeReply], None],
    ) -> None:
        self.unrelated_request_at = -math.inf  # when REQUEST_MESSAGE was last sent for another message
        self._vehicle = vehicle
        self._paths = paths
        self._identity = identity
        self._send_packet = send_packet
        self._send_reply = send_reply
        self._advertised: dict[int, _AdvertisedFiles] = {}
        self._queries: dict[int, MetadataQuery] = {}
        self._transfers: dict[_JobKey, _FileTransfer] = {}  # the first is running, and the others are queued
        self._request_ids: dict[_JobKey, list[str]] = {}

    @property
    def deadline(self) -> float:
        if not self._request_ids:
            return math.inf
        deadlines = [query.deadline for query in self._queries.values()]
        deadlines += [transfer.download.deadline for transfer in self._transfers.values() if transfer.download]
        return min(deadlines, default=math.inf)

    def on_request(self, request: BridgeRequest, local_files: MetadataFiles | None, now: float) -> None:
        """`local_files` is set if the request is for the component that the bridge itself hosts."""
        job = (request.component_id, request.uri if request.kind == "read" else None)
        request_ids = [*self._request_ids.get(job, ()), request.request_id]
        self._request_ids[job] = request_ids[-_MAX_REQUESTS_PER_JOB:]
        source = self._vehicle.sources.get(request.component_id)
        if source is None or request.boot_id not in (None, source.boot_id):
            self._fail_job(job, _REBOOTED_ERROR)
        elif request.kind == "describe":
            self._start_query(request.component_id, local_files, now)
        else:
            self._queue_transfer(job, local_files)
        self.on_timer(now)

    def on_frame(self, frame: Frame, path: PeerPath, now: float) -> None:
        """Handle a frame with one of `RESPONSE_MESSAGE_IDS`."""
        if frame.message_id == messages.FTP:
            self._on_ftp_frame(frame, path, now)
        elif frame.message_id == messages.COMMAND_ACK:
            self._on_command_ack(frame, path, now)
        else:
            self._on_file_reference(frame, now)
        self.on_timer(now)

    def on_timer(self, now: float) -> None:
        for component, query in list(self._queries.items()):
            self._send_requests(query.on_timer(now), component, now)
            if query.is_done:
                del self._queries[component]
                self._finish_query(component, query)
        for job, transfer in list(self._transfers.items()):
            is_running = self._advance_transfer(job, transfer, now)
            if is_running:
                break
            del self._transfers[job]

    def on_second(self) -> None:
        """Report the progress of each job."""
        for job, request_ids in self._request_ids.items():
            transfer = self._transfers.get(job)
            progress = transfer.download.progress if transfer and transfer.download else None
            self._send_reply(BridgeReply(request_id=request_ids[-1], state="running", progress=progress))

    def _start_query(self, component: int, local_files: MetadataFiles | None, now: float) -> None:
        job = (component, None)
        if local_files:
            self._finish_job(job, state="done", uri=local_files.general.uri, crc=local_files.general.crc)
        elif advertised := self._get_advertised_files(component):
            self._finish_job(job, state="done", uri=advertised.general_file.uri, crc=advertised.general_file.crc)
        elif not self._vehicle.can_send_requests:
            self._fail_job(job, _LISTEN_ONLY_ERROR)
        else:
            self._queries.setdefault(component, MetadataQuery(self._vehicle.system, component, now))

    def _finish_query(self, component: int, query: MetadataQuery) -> None:
        job = (component, None)
        if query.general_file:
            self._finish_job(job, state="done", uri=query.general_file.uri, crc=query.general_file.crc)
        elif query.is_unsupported:
            self._finish_job(job, state="unsupported", error="the component says that it has no metadata")
        else:
            link_name = self._paths.get_path(component).link.name
            self._fail_job(job, f"no answer to the request for COMPONENT_METADATA on {link_name}")

    def _queue_transfer(self, job: _JobKey, local_files: MetadataFiles | None) -> None:
        component = job[0]
        uri = job[1] or ""
        local_content = local_files.files.get(uri.removeprefix("mftp://")) if local_files else None
        advertised = self._get_advertised_files(component)
        file = advertised.files_by_uri.get(uri) if advertised else None
        location = parse_ftp_uri(file.uri, component) if file else None
        if local_content:
            self._finish_job(job, state="done", content=local_content)
        elif not self._vehicle.can_send_requests:
            self._fail_job(job, _LISTEN_ONLY_ERROR)
        elif advertised and file and location:
            self._transfers.setdefault(job, _FileTransfer(advertised.boot_id, file, *location))
        else:
            self._fail_job(job, "the component has not named this address")

    def _advance_transfer(self, job: _JobKey, transfer: _FileTransfer, now: float) -> bool:
        """Start or continue `transfer`. Returns False once it has finished or failed."""
        advertised = self._get_advertised_files(job[0])
        if advertised is None or advertised.boot_id != transfer.boot_id:
            self._fail_job(job, _REBOOTED_ERROR)
            return False
        if transfer.download is None:
            initial_sequence = secrets.randbelow(1 << 16)
            transfer.download = Download(
                transfer.remote_name, initial_sequence, now, lambda data: has_expected_crc(data, transfer.file.crc)
            )
            transfer.path = self._paths.get_path(transfer.server_component)
        self._send_ftp_packets(transfer, transfer.download.on_timer(now))
        if not transfer.download.is_done:
            return True
        content = transfer.download.content
        if content is None:
            self._fail_job(job, transfer.download.error)
            return False
        if transfer.file == advertised.general_file:
            advertised.files_by_uri |= _list_referenced_files(content)
        self._finish_job(job, state="done", content=content)
        return False

    def _on_ftp_frame(self, frame: Frame, path: PeerPath, now: float) -> None:
        transfer = next(iter(self._transfers.values()), None)
        if transfer is None or transfer.download is None:
            return
        target, packet = parse_ftp_frame(frame)
        if frame.component == transfer.server_component and self._is_bridge_address(*target):
            self._paths.on_response(path)
            self._send_ftp_packets(transfer, transfer.download.on_reply(packet, now))

    def _on_command_ack(self, frame: Frame, path: PeerPath, now: float) -> None:
        ack = messages.decode_frame(frame)
        if ack.target_system and not self._is_bridge_address(ack.target_system, ack.target_component):
            return
        self._paths.on_response(path)
        # The ack does not identify the requested message, so it is ambiguous shortly after another request.
        is_unambiguous = now - self.unrelated_request_at > _MAX_ACK_DELAY_S
        query = self._queries.get(frame.component)
        if query and ack.command == messages.REQUEST_MESSAGE and is_unambiguous:
            self._send_requests(query.on_ack(ack.result, now), frame.component, now)

    def _on_file_reference(self, frame: Frame, now: float) -> None:
        """Record an advertised general file, also if a ground station requested it."""
        component = frame.component
        source = self._vehicle.sources.get(component)
        if source is None:
            return
        general_file = parse_file_reference(frame)
        advertised = self._get_advertised_files(component)
        is_known = advertised is not None and advertised.general_file == general_file
        if general_file.uri and not is_known:
            files_by_uri = {general_file.uri: general_file}
            self._advertised[component] = _AdvertisedFiles(source.boot_id, general_file, files_by_uri)
        if query := self._queries.get(component):
            self._send_requests(query.on_file_reference(frame.message_id, general_file, now), component, now)

    def _get_advertised_files(self, component: int) -> _AdvertisedFiles | None:
        """Return the files of the component's current boot."""
        advertised = self._advertised.get(component)
        source = self._vehicle.sources.get(component)
        return advertised if advertised and source and advertised.boot_id == source.boot_id else None

    def _is_bridge_address(self, system: int, component: int) -> bool:
        return self._identity is not None and system == self._identity[0] and component in (0, self._identity[1])

    def _send_requests(self, packets: list[Packet], component: int, now: float) -> None:
        for packet in packets:
            self._send_packet(packet, self._paths.get_path(component))
            self._paths.on_request_sent(component, self._vehicle.tracker.autopilot.no_answer_hint, now)

    def _send_ftp_packets(self, transfer: _FileTransfer, packets: list[FtpPacket]) -> None:
        assert transfer.path
        for packet in packets:
            self._send_packet(packet.to_packet(self._vehicle.system, transfer.server_component), transfer.path)

    def _fail_job(self, job: _JobKey, error: str | None) -> None:
        self._finish_job(job, state="failed", error=error)

    def _finish_job(self, job: _JobKey, **reply_fields: Any) -> None:
        for request_id in self._request_ids.pop(job, ()):
            self._send_reply(BridgeReply(request_id=request_id, **reply_fields))


def _list_referenced_files(general_file_content: bytes) -> dict[str, FileReference]:
    """Return the events files and translations that a general file lists, by URI."""
    with contextlib.suppress(DefinitionsError):  # the metadata worker reports an invalid file
        if entry := parse_general_file(general_file_content):
            files = [*map(FileReference, entry.translations), *reversed(entry.files)]
            return {file.uri: file for file in files}
    return {}
