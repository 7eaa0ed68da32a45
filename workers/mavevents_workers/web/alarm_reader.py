"""Keeps an `AlarmHistory` for each drone up to date with `events:changes`.

The stream is read backwards from its end, so that a server that has had no page for days is current after one bounded
read. An alarm beyond that bound has no change, and the page identifies it by its condition.
"""

import re
from collections import defaultdict

from mavevents.bus.storage import routes, streams
from mavevents.bus.storage.session import Session
from mavevents.bus.storage.streams import Entry
from mavevents.client.filters import ChangeFilter
from mavevents.client.history import read_flight
from mavevents_workers.web.alarm_history import RELEVANT_KINDS, AlarmHistory

_MAX_SCANNED_ENTRIES = 20_000
_STREAM_START = "-"
_RELEVANT_KIND_PATTERN = re.compile(f'"(?:{"|".join(RELEVANT_KINDS)})"'.encode())  # avoids parsing most entries
_ALL_CHANGES = ChangeFilter()


class AlarmReader:
    def __init__(self) -> None:
        self.histories: defaultdict[str, AlarmHistory] = defaultdict(AlarmHistory)  # by drone id
        self._last_entry_id = _STREAM_START

    def on_drone_deleted(self, channel: str, drone_id: bytes) -> None:
        self.histories.pop(drone_id.decode(errors="replace"), None)

    async def update_histories(self, session: Session) -> None:
        entries = await _read_newest_entries(session, self._last_entry_id)
        if not entries and self._last_entry_id != _STREAM_START:  # Redis has lost data, and its ids may be lower
            entries = await _read_newest_entries(session, _STREAM_START)
        if len(entries) >= _MAX_SCANNED_ENTRIES:  # an unread change may have superseded those in the histories
            self.histories.clear()
        for entry in reversed(entries):
            self._apply_entry(entry)
        self._last_entry_id = entries[0].id if entries else _STREAM_START
        await self._read_record_positions(session)

    def _apply_entry(self, entry: Entry) -> None:
        if entry.id == self._last_entry_id or not _RELEVANT_KIND_PATTERN.search(entry.data):
            return
        if change := _ALL_CHANGES.parse_if_accepted(entry):
            self.histories[change.drone_id].on_change(change)

    async def _read_record_positions(self, session: Session) -> None:
        for site in [history.site for history in self.histories.values() if history.site]:
            if site.is_final and not site.has_record_position and site.change.flight_id:
                record = await read_flight(session, site.change.flight_id)
                site.on_record_position(record.position if record else None)


async def _read_newest_entries(session: Session, oldest_id: str) -> list[Entry]:
    """Return the entries from `oldest_id` inclusive, newest first. Stop at about `_MAX_SCANNED_ENTRIES`."""
    key = session.build_key(routes.CHANGES_STREAM)
    entries: list[Entry] = []
    while len(entries) < _MAX_SCANNED_ENTRIES:
        newest_id = streams.to_exclusive_bound(entries[-1].id) if entries else "+"
        reply = await session.connection.execute("XREVRANGE", key, newest_id, oldest_id, "COUNT", streams.BATCH_SIZE)
        entries += streams.parse_entries(reply)
        if len(reply) < streams.BATCH_SIZE:
            break
    return entries
