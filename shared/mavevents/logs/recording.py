"""The base class, options and item types of all log readers."""

import hashlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus

CHUNK_BYTES = 1 << 20
MIN_UNIX_TIME_S = 1e9  # in 2001; a smaller time counts from boot
_ID_SEED_BYTES = 4096
_RELEASE = 255  # FIRMWARE_VERSION_TYPE_OFFICIAL
_PRERELEASE_SUFFIXES = ("-dev", "-alpha", "-beta", "-rc")  # 64 values of the type byte each


class Dropout(NamedTuple):
    """An interval that the onboard logger failed to write. The number of texts in it is unknown."""

    drone_id: str
    timestamp: float
    duration_s: float


type LogItem = RawEvent | VehicleStatus | LossNotice | Dropout


@dataclass(frozen=True)
class LogOptions:
    """Options of `open_log`.

    Attributes:
        drones: Drone ids by system id.
        warn: Called with each warning about the log.
        progress: Called with the fraction of the file that has been read, from 0 to 1.
        with_track: Emit a status each second for an armed vehicle, even if only its position has changed.
    """

    drones: Mapping[int, str] = field(default_factory=dict)
    warn: Callable[[str], object] = lambda _: None
    progress: Callable[[float], object] = lambda _: None
    with_track: bool = False

    def get_drone_id(self, system_id: int) -> str:
        return self.drones.get(system_id, str(system_id))


class Recording(ABC):
    """A log of any format. The constructor reads `file`, which the caller may close afterwards.

    Attributes:
        path: The name for messages. If it is an archive, `file` is its decompressed content.
        size: The size of `file` in bytes.
        system_ids: The vehicles in the log.
        metadata: The events metadata file, plain or xz, by boot id.
        has_firmware_metadata: False if the reader generates `metadata` itself.
        firmware_versions: A version text by boot id.
        boots_without_events: Ids of the boots that sent no events, such as those of PX4 before v1.13.
        translation_uris: The locations of the translation summary that the vehicle announced.
        damage: What is wrong with the file, as predicates such as "is truncated".
    """

    has_firmware_metadata = True

    def __init__(self, path: Path, file: IO[bytes], options: LogOptions) -> None:
        self.path = path
        self.options = options
        self.size = file.seek(0, 2)
        self.system_ids: set[int] = set()
        self.metadata: dict[str, bytes] = {}
        self.firmware_versions: dict[str, str] = {}
        self.boots_without_events: set[str] = set()
        self.translation_uris: tuple[str, ...] = ()
        self.damage: list[str] = []
        file.seek(0)

    @abstractmethod
    def iter_items(self) -> Iterator[LogItem]:
        """Yield the items that a bridge would have stored, in order."""

    def _report_damage(self, damage: str, consequence: str) -> None:
        self.damage.append(damage)
        self.options.warn(f"{self.path} {damage}; {consequence}")

    def _read_chunks(self, file: IO[bytes]) -> Iterator[bytes]:
        while chunk := file.read(CHUNK_BYTES):
            self.options.progress(min(file.tell() / self.size, 1))
            yield chunk


def read_range(file: IO[bytes], start: int, end: int) -> bytes:
    """Read the bytes from offset `start` up to `end`, without changing the file position."""
    position = file.tell()
    start = file.seek(max(start, 0))
    data = file.read(end - start)
    file.seek(position)
    return data


def generate_boot_ids(file: IO[bytes]) -> Iterator[str]:
    """Return an endless sequence of ids that depends only on the content of the log."""
    prefix = hashlib.sha256(read_range(file, 0, _ID_SEED_BYTES)).hexdigest()[:10]
    return (f"{prefix}{number:04x}" for number in itertools.count(1))


def format_firmware_version(packed_version: int) -> str:
    """Format a version as MAVLink and ULog pack it: one byte each for major, minor, patch and release type."""
    major, minor, patch, release_type = (packed_version & 0xFFFFFFFF).to_bytes(4, "big")
    suffix = "" if release_type == _RELEASE else _PRERELEASE_SUFFIXES[release_type >> 6]
    return f"v{major}.{minor}.{patch}{suffix}"
