"""Reassembles events metadata from the FTP download that a ground station made while a tlog was recorded.

A log may contain the replies without the requests that name the paths, so files are identified by their content.
"""

import contextlib
import hashlib
from typing import Literal

from mavevents.definitions.document import read_document
from mavevents.errors import DefinitionsError
from mavevents.files import decompress_xz
from mavevents.mavlink.ftp.client import MAX_DOWNLOAD_BYTES
from mavevents.mavlink.ftp.packets import FtpPacket, Opcode, SparseFile, parse_ftp_frame
from mavevents.mavlink.messages import Frame
from mavevents.mavlink.metadata import EventsEntry, FileReference, has_expected_crc, parse_general_file

_MAX_TRANSFERS = 8
_MAX_EVENTS_FILES = 32
_MAX_CLASSIFIED_FILES = 64

type _TransferKey = tuple[int, int, int, int, int]  # system and component of the server and the client, and the session
# A general metadata file is represented by its entry for the events file.
type _FileType = EventsEntry | Literal["events", "other"]


class DownloadAssembler:
    def __init__(self) -> None:
        self.has_crc_mismatch = False
        self.translation_uris: tuple[str, ...] = ()
        self._transfers: dict[_TransferKey, SparseFile] = {}
        self._general_crc_by_boot: dict[str, int] = {}
        self._events_crcs_by_boot: dict[str, list[int]] = {}
        self._metadata_by_boot: dict[str, bytes] = {}
        self._metadata_by_general_crc: dict[int, bytes] = {}
        self._interned_files: dict[bytes, bytes] = {}  # so that all boots of one firmware share one copy
        self._file_types: dict[bytes, _FileType] = {}  # by digest; parsing is slow, and a file may come many times

    def on_file_reference(self, general_file: FileReference, boot_id: str) -> None:
        if general_file.crc:
            self._general_crc_by_boot[boot_id] = general_file.crc

    def has_metadata(self, boot_id: str) -> bool:
        """Return whether the firmware's metadata is complete. Each ground station connection downloads it again."""
        return self._general_crc_by_boot.get(boot_id) in self._metadata_by_general_crc

    def on_ftp_frame(self, frame: Frame, boot_id: str) -> None:
        client, packet = parse_ftp_frame(frame)
        if packet.opcode != Opcode.ACK:
            return
        key = (frame.system, frame.component, *client, packet.session)
        if packet.request_opcode == Opcode.OPEN:
            self._start_transfer(key, int.from_bytes(packet.data[:4], "little"))
        elif packet.request_opcode in (Opcode.READ, Opcode.BURST) and key in self._transfers:
            self._on_chunk(key, packet, boot_id)

    def get_metadata_by_boot(self) -> dict[str, bytes]:
        """A boot without a download shares that of another boot only if both announced the same general file."""
        general_crcs = self._general_crc_by_boot
        by_general_crc = self._metadata_by_general_crc.copy()
        for boot_id, content in self._metadata_by_boot.items():
            if boot_id in general_crcs:
                by_general_crc[general_crcs[boot_id]] = content
        shared = {boot_id: by_general_crc[crc] for boot_id, crc in general_crcs.items() if crc in by_general_crc}
        return shared | self._metadata_by_boot

    def _start_transfer(self, key: _TransferKey, size: int) -> None:
        file = self._transfers.pop(key, None)
        if not 0 < size <= MAX_DOWNLOAD_BYTES:
            return
        # Opening a file of the same size again most likely resumes the download.
        if file is None or file.size != size:
            file = SparseFile(size)
        self._transfers[key] = file
        if len(self._transfers) > _MAX_TRANSFERS:
            del self._transfers[next(iter(self._transfers))]

    def _on_chunk(self, key: _TransferKey, packet: FtpPacket, boot_id: str) -> None:
        file = self._transfers[key]
        is_accepted = file.write_chunk(packet.offset, packet.data)
        is_complete = not file.missing_bytes
        if is_complete or not is_accepted:
            del self._transfers[key]
        if is_complete:
            self._on_file(file.to_bytes(), boot_id)

    def _on_file(self, content: bytes, boot_id: str) -> None:
        digest = hashlib.sha256(content).digest()
        if digest not in self._file_types:
            if len(self._file_types) == _MAX_CLASSIFIED_FILES:
                self._file_types.clear()
            self._file_types[digest] = _classify_file(content)
        file_type = self._file_types[digest]
        if isinstance(file_type, EventsEntry):
            self.translation_uris = file_type.translations
            self._events_crcs_by_boot[boot_id] = [file.crc for file in file_type.files if file.crc]
        elif file_type == "events":
            self._on_events_file(content, boot_id)

    def _on_events_file(self, content: bytes, boot_id: str) -> None:
        expected_crcs = self._events_crcs_by_boot.get(boot_id)
        if expected_crcs and not any(has_expected_crc(content, crc) for crc in expected_crcs):
            self.has_crc_mismatch = True
            return
        if content not in self._interned_files and len(self._interned_files) == _MAX_EVENTS_FILES:
            return
        content = self._interned_files.setdefault(content, content)
        self._metadata_by_boot[boot_id] = content
        if general_crc := self._general_crc_by_boot.get(boot_id):
            self._metadata_by_general_crc[general_crc] = content


def _classify_file(content: bytes) -> _FileType:
    name = "the downloaded file"
    with contextlib.suppress(DefinitionsError):
        # Searching for the keys first avoids parsing the parameter metadata, which is much larger.
        data = decompress_xz(content, name)
        if b'"metadataTypes"' in data:
            return parse_general_file(data) or "other"
        if b'"components"' in data and read_document(data, name):
            return "events"
    return "other"
