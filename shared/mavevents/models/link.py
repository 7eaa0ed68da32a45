"""The payloads of the `link:` and `metadata:` keys."""

from typing import Literal

from pydantic import Field

from mavevents.models.base import Byte, DroneId, Payload
from mavevents.models.flight import Position


class SourceState(Payload):
    """A component that is the vehicle's autopilot, or that sends events."""

    component_id: Byte
    boot_id: str
    last_index: int | None = Field(None, description="`index` of its newest event.")
    last_sequence: int | None = Field(None, description="`sequence` of its newest event.")
    sends_events: bool = False


class SensorBits(Payload):
    """The three sensor masks of SYS_STATUS."""

    present: int
    enabled: int
    health: int


class LinkCounters(Payload):
    """Totals for one vehicle."""

    events: int = 0
    recovered: int = 0
    lost: int = 0
    duplicates: int = 0
    reboots: int = 0
    unsigned: int = 0
    bad_signature: int = 0
    replayed: int = 0
    over_limit: int = Field(0, description="Frames and texts dropped because a limit was reached.")


class RadioSignal(Payload):
    """The last RADIO_STATUS of a link. Values use the radio's own scale from 0 to 254, and are null if unknown."""

    rssi: int | None = Field(description="The signal strength at the bridge's radio.")
    remote_rssi: int | None = Field(description="The signal strength at the vehicle's radio.")
    noise: int | None
    remote_noise: int | None
    errors: int = Field(description="Corrupted packets that the radio has received since it started.")


class LinkPath(Payload):
    """One network path between a vehicle and the bridge."""

    link: str = Field(description="As given with `--link`.")
    peer: str | None = Field(None, description="The vehicle's source address and port, on a network link.")
    heard_at: float = Field(description="When the autopilot's last frame arrived on this path.")
    lag: float | None = Field(None, description="Seconds behind the fastest link, by the vehicle's boot clock.")
    quality: float | None = Field(None, description="The fraction of recent frames that arrived, 0 to 1.")
    radio: RadioSignal | None = Field(None, description="Set while the link's radio sends RADIO_STATUS.")


class LinkState(Payload):
    """The state of the bridge's connection to a vehicle."""

    drone_id: DroneId
    system_id: Byte
    online: bool = Field(description="A frame has arrived within `--link-timeout`.")
    online_since: float = Field(description="When the first frame arrived, or the first after an outage.")
    autopilot: int | None = Field(None, description="MAV_AUTOPILOT: 12 is PX4, 3 is ArduPilot.")
    component_id: Byte = Field(1, description="The autopilot's component id.")
    armed: bool | None = None
    custom_mode: int | None = Field(None, description="From HEARTBEAT.")
    intended_mode: int | None = Field(None, description="From CURRENT_MODE where it is sent, else `custom_mode`.")
    mode: str | None = Field(None, description="The name of `intended_mode`.")
    boot_id: str | None = Field(None, description="The autopilot's current boot.")
    sync: Literal["unknown", "catching_up", "in_sync"] = Field(
        "unknown", description="`in_sync`: every event of the autopilot was delivered or counted as lost."
    )
    lost_after: int = Field(0, description="The autopilot's events lost since its newest delivered event.")
    sources: tuple[SourceState, ...] = Field((), description="The components that may have metadata.")
    sensors: SensorBits | None = Field(None, description="SYS_STATUS, while it is streamed.")
    position: Position | None = Field(None, description="The last known. A change is not published on the channel.")
    link: str | None = Field(None, description="The link on which requests are sent.")
    links: tuple[LinkPath, ...] = Field((), description="Each link on which its frames have arrived.")
    signing_fault: str | None = Field(None, description="The cause of a signing mismatch, and its remedy.")
    answering: bool | None = Field(None, description="False once requests have gone unanswered for several seconds.")
    shared_id: bool = Field(False, description="A second vehicle appears to use the same system id.")
    quality: float | None = Field(
        None, description="The fraction of recent frames that arrived, 0 to 1. It is sampled at high frame rates."
    )
    listen_only: bool = Field(False, description="No requests can be sent to the vehicle.")
    replay: bool = Field(False, description="The source is a replayed log, not a live vehicle.")
    counters: LinkCounters = Field(default_factory=LinkCounters, description="Since the bridge started.")
    backlog: int = Field(
        0, description="Items that the bridge has not stored yet. While it is not 0, the streams are behind."
    )
    updated_at: float


class MetadataState(Payload):
    """Whether a component's events can be rendered."""

    drone_id: DroneId
    component_id: Byte
    boot_id: str = Field(description="The boot to which this state applies.")
    state: Literal["fetching", "ready", "unsupported", "failed"]
    source: Literal["ftp", "https", "cache", "file", "log"] | None = Field(None, description="The origin of the file.")
    crc: int | None = Field(None, description="The CRC that the vehicle reported for its events file.")
    error: str | None = Field(None, description="The URI and the cause of each failed attempt.")
    key: str | None = Field(None, description="The key that holds the plain JSON.")
    translation_key: str | None = Field(None, description="The key that holds the `.ts` file for `--locale`.")
    progress: float | None = Field(None, description="The progress of a running download, 0 to 1.")
    health_reports: bool = Field(False, description="The firmware defines health and arming reports.")
    updated_at: float
