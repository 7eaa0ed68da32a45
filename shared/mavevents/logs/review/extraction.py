"""Extracts the flights of one log. The result can be pickled, so this can run in another process."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mavevents.autopilots import get_autopilot
from mavevents.definitions.style import Style
from mavevents.definitions.translation import Translation
from mavevents.history.log import LogHistory
from mavevents.history.timing import FlightIndex
from mavevents.logs.decode import derive_changes
from mavevents.logs.onboard import OnboardLog
from mavevents.logs.opening import open_log
from mavevents.logs.recording import LogOptions, Recording
from mavevents.logs.rendering import MetadataResolver, Renderer
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change
from mavevents.models.history import Blocker, FlightRecord
from mavevents.models.status import VehicleStatus

type EventKey = tuple[int, int]  # an event's id and its `time_boot_ms`


@dataclass(frozen=True)
class ReviewOptions:
    """The options that apply to every log.

    Attributes:
        drones: Drone ids by system id.
        metadata: An events metadata file, for boots without metadata in their log.
        with_events: Keep the displayable events and the changes on the ground, which only a report needs.
    """

    drones: Mapping[int, str] = field(default_factory=dict)
    metadata: bytes | None = None
    style: Style = field(default_factory=Style)
    translation: Translation | None = None
    with_events: bool = False


@dataclass(eq=False)
class LogFlight:
    """One flight as one log shows it, with the facts that identify it in another log."""

    record: FlightRecord
    path: Path
    is_onboard: bool
    damage: tuple[str, ...]  # as in `Recording`
    system_id: int
    autopilot: int | None
    is_aircraft: bool
    uptime_s: float | None  # at `record.armed_at`
    event_keys: set[EventKey] = field(default_factory=set)
    events: list[ParsedEvent] = field(default_factory=list)


@dataclass
class LogContent:
    path: Path
    error: str | None = None  # set if the log could not be read
    warnings: list[str] = field(default_factory=list)
    damage: tuple[str, ...] = ()
    system_ids: set[int] = field(default_factory=set)
    flights: list[LogFlight] = field(default_factory=list)
    blockers: list[Blocker] = field(default_factory=list)
    ground_items: dict[str, list[Change | ParsedEvent]] = field(default_factory=dict)  # by drone id


def read_content(
    path: Path,
    options: ReviewOptions,
    on_progress: Callable[[float], object] = lambda _: None,
    load_translation: Callable[[Recording], Translation | None] | None = None,
) -> LogContent:
    """Read the log at `path`. `load_translation` replaces `options.translation`. Raises `LogError`."""
    content = LogContent(path)
    recording = open_log(path, LogOptions(options.drones, content.warnings.append, on_progress, with_track=True))
    if load_translation:
        options = dataclasses.replace(options, translation=load_translation(recording))
    renderer = Renderer(recording, MetadataResolver(recording, options.metadata), options.style, options.translation)
    history = LogHistory()
    statuses: dict[tuple[str, str], VehicleStatus] = {}  # the last with a heartbeat, by drone id and boot id
    items: list[Change | ParsedEvent] = []
    for item in derive_changes(renderer):
        history.add_item(item)
        if isinstance(item, VehicleStatus):
            if item.autopilot is not None:
                statuses[item.drone_id, item.boot_id] = item
        elif _is_needed(item, options):
            assert isinstance(item, Change | ParsedEvent)
            items.append(item)
    content.damage = tuple(recording.damage)
    content.system_ids = recording.system_ids
    content.blockers = history.rank_blockers()
    for record in history.build_records():
        content.flights.append(_build_flight(record, recording, statuses.get((record.drone_id, record.boot_id))))
    _distribute_items(content, items, options)
    return content


def _is_needed(item: object, options: ReviewOptions) -> bool:
    if isinstance(item, ParsedEvent):
        return item.display and (options.with_events or item.text is None)
    return options.with_events and isinstance(item, Change) and not item.flight_id


def _build_flight(record: FlightRecord, recording: Recording, status: VehicleStatus | None) -> LogFlight:
    is_onboard = isinstance(recording, OnboardLog)
    flight = LogFlight(record, recording.path, is_onboard, tuple(recording.damage), 0, None, True, None)
    if status is None:
        return flight
    flight.system_id = status.system_id
    flight.autopilot = status.autopilot
    flight.is_aircraft = get_autopilot(status.autopilot).can_fly(status.vehicle_type)
    booted_at = 0.0 if is_onboard else status.booted_at
    if booted_at is not None:
        flight.uptime_s = status.steady - booted_at + record.armed_at - status.timestamp
    return flight


def _distribute_items(content: LogContent, items: list[Change | ParsedEvent], options: ReviewOptions) -> None:
    """Add each event to the flights that contain it, and the remaining items to `content.ground_items`."""
    flight_index = FlightIndex([flight.record for flight in content.flights])
    ground_items = defaultdict(list)
    for item in items:
        indexes = flight_index.find_flights(item) if isinstance(item, ParsedEvent) else []
        if options.with_events and not indexes:
            ground_items[item.drone_id].append(item)
        for index in indexes:
            assert isinstance(item, ParsedEvent)
            if options.with_events:
                content.flights[index].events.append(item)
            if item.text is None and item.time_boot_ms:
                content.flights[index].event_keys.add((item.id, item.time_boot_ms))
    content.ground_items = dict(ground_items)
