"""Reads timeline items from the streams: backwards for a search, and forwards from a cursor for the live feed."""

from dataclasses import dataclass
from typing import NamedTuple

from mavevents.bus.storage import routes, stream_search, streams
from mavevents.bus.storage.session import Session
from mavevents.bus.storage.streams import Entry, Position
from mavevents.client.filters import ChangeFilter, EventFilter, LossFilter
from mavevents.history.labels import format_change
from mavevents.models.base import Payload
from mavevents.models.events import LossNotice, ParsedEvent, get_most_severe_level
from mavevents.models.flight import Change
from mavevents.presentation.formatting import format_event

_MAX_SCANNED_ENTRIES = 20_000  # for one request
_MAX_LOSS_COUNT = 1000
_MAX_POLL_INTERVAL_S = 2.0
_STREAMS = (routes.PARSED_STREAM, routes.LOST_STREAM, routes.CHANGES_STREAM)  # in the order of a cursor's parts
_ALL_EVENTS = EventFilter()
_ALL_LOSSES = LossFilter()
_ALL_CHANGES = ChangeFilter()


class Reboot(Payload):
    drone_id: str
    component_id: int
    boot_id: str
    timestamp: float


class ExcludedEvent(NamedTuple):
    """The resolved copy of an event does not match the query, so the page must remove the unknown copy."""

    event: ParsedEvent


class Gap(NamedTuple):
    """Entries before this point were trimmed or lost before they were read."""

    timestamp: float


type Item = ParsedEvent | Change | LossNotice | Reboot | ExcludedEvent | Gap


class Match(NamedTuple):
    entry_id: str
    item: Item


class SearchResult(NamedTuple):
    matches: list[Match]
    older: str | None  # the `before` parameter for the next page, or None at the start of the stream


@dataclass(frozen=True)
class Query:
    """A filter, and a `text` whose words must all occur in the item's row, in any order and ignoring case.

    static/timeline.js applies the same rule to live rows.
    """

    filter: EventFilter | ChangeFilter
    text: str = ""

    def match_entry(self, entry: Entry) -> list[Item]:
        """`entry` must be from the stream of `self.filter`."""
        if isinstance(self.filter, EventFilter):
            return self._match_event(self.filter, entry)
        change = self.filter.parse_if_accepted(entry)
        if change and self._matches_text(change):
            return [change]
        return []

    def match_loss(self, entry: Entry) -> list[Item]:
        notice = _ALL_LOSSES.parse_if_accepted(entry)
        return [notice] if notice and self.filter.accepts_drone(notice.drone_id) else []

    def _match_event(self, event_filter: EventFilter, entry: Entry) -> list[Item]:
        event = _ALL_EVENTS.parse_if_accepted(entry)
        if event is None or not event_filter.accepts_drone(event.drone_id):
            return []
        items: list[Item] = []
        if event.rebooted:
            items.append(Reboot.model_validate(event, from_attributes=True))
        if event_filter.accepts(event) and self._matches_text(event):
            items.append(event)
        elif event.resolved:
            items.append(ExcludedEvent(event))
        return items

    def _matches_text(self, item: ParsedEvent | Change) -> bool:
        words = self.text.lower().split()
        if not words:
            return True
        if isinstance(item, Change):
            row_text = f"{item.drone_id} {item.level} {format_change(item)} {item.message} {item.kind}"
        else:
            row_text = f"{item.drone_id} {get_most_severe_level(item)} {format_event(item)} {item.name}"
        return all(word in row_text.lower() for word in words)


async def search_timeline(session: Session, query: Query, before: str | None, limit: int) -> SearchResult:
    """Return up to `limit` events or changes before the entry id `before`, newest first, then the losses among them."""
    matches, older = await _scan_backwards(session, query, before, limit)
    newest = streams.to_exclusive_bound(before) if before else "+"
    key = session.build_key(routes.LOST_STREAM)
    reply = await session.connection.execute("XREVRANGE", key, newest, older or "-", "COUNT", _MAX_LOSS_COUNT)
    for entry in streams.parse_entries(reply):
        matches += [Match(entry.id, item) for item in query.match_loss(entry)]
    return SearchResult(matches, older)


class TimelineReader:
    """Follows the three streams for one page. Without a valid `cursor`, it starts at their ends."""

    def __init__(self, cursor: str | None) -> None:
        self._positions = _parse_cursor(cursor)
        event_query = Query(EventFilter(display=True))
        self._matchers = (event_query.match_entry, event_query.match_loss, Query(_ALL_CHANGES).match_entry)

    @property
    def cursor(self) -> str:
        """The current positions, as the id of a server-sent event."""
        return "/".join(map(str, self._positions))

    async def read_batch(self, session: Session) -> list[Match]:
        """Return the next items, up to one batch of each stream. After an exception, `cursor` is unchanged."""
        connection = session.connection
        keys = [session.build_key(stream) for stream in _STREAMS]
        if not self._positions:
            self._positions = [await stream_search.get_end_position(connection, key) for key in keys]
            return []
        matches = []
        new_positions = []
        for key, position, match_entry in zip(keys, self._positions, self._matchers, strict=True):
            entries = await streams.read_entries(connection, key, position.id, block=False)
            if not entries:
                position = await stream_search.clamp_position(connection, key, position, _MAX_POLL_INTERVAL_S)
            for entry in entries:
                if position.count_missed_before(entry) != 0:
                    matches.append(Match(entry.id, Gap(entry.stored_at)))
                matches += [Match(entry.id, item) for item in match_entry(entry)]
                position = position.advance_to(entry)
            new_positions.append(position)
        self._positions = new_positions
        return matches


async def _scan_backwards(session: Session, query: Query, before: str | None, limit: int) -> SearchResult:
    key = session.build_key(query.filter.stream)
    matches: list[Match] = []
    older = before
    counted_matches = scanned_count = 0
    while scanned_count < _MAX_SCANNED_ENTRIES:
        entries = await streams.read_entries_reversed(session.connection, key, older)
        if not entries:
            return SearchResult(matches, None)
        scanned_count += len(entries)
        for entry in entries:
            items = query.match_entry(entry)
            matches += [Match(entry.id, item) for item in items]
            counted_matches += sum(isinstance(item, ParsedEvent | Change) for item in items)
            older = entry.id
            if counted_matches >= limit:
                return SearchResult(matches, older)
    return SearchResult(matches, older)


def _parse_cursor(cursor: str | None) -> list[Position]:
    """Return an empty list if `cursor` is missing or malformed."""
    parts = (cursor or "").split("/")
    if len(parts) != len(_STREAMS):
        return []
    return [Position.from_bytes(part.encode()) for part in parts]
