"""Schedules what the feed sends to one page, so that no drone can delay another drone's alarm. No I/O.

- Urgent messages are sent at once: a drone's row when its state or alarm changes, and each change that is an alarm.
- Everything else belongs to a flow: one card of one drone, or one drone's rows of one view. Each flow is rate-limited.
  Backpressure alone would not suffice, because modems and proxies buffer seconds of data out of the server's sight.
- A pending card is replaced by its newer version.
- Pending rows are sent newest first. Beyond the number that the page keeps, the oldest are dropped and counted.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import orjson

from mavevents_workers.web.cards import URGENT_CARDS, DroneCards
from mavevents_workers.web.rows import Row, build_skipped_row

# A drone that floods texts saturates four flows: two cards, its events and its changes. That is 64 kbit/s.
FLOW_RATE_BYTES_PER_S = 2000
FLOW_BURST_S = 3.0
MAX_PENDING_ROWS = 400  # for each flow
_MAX_BATCH_BYTES = 1500  # an urgent message may have to wait behind a few batches


class _Flow(NamedTuple):
    drone_id: str
    name: str  # of a card or of a view


class _PendingRow(NamedTuple):
    batch_number: int
    cursor: str  # from which this row would be read again
    row: Row


def encode_message(name: str, data: bytes, event_id: str | None = None) -> bytes:
    """Encode a server-sent event. `data` must be JSON without line breaks."""
    id_line = f"id: {event_id}\n" if event_id else ""
    return f"{id_line}event: {name}\ndata: ".encode() + data + b"\n\n"


class Outbox:
    def __init__(self) -> None:
        self._state_keys: dict[str, object] = {}
        self._sent_cards: dict[_Flow, bytes] = {}
        self._pending_cards: dict[_Flow, bytes] = {}
        self._pending_rows: dict[_Flow, deque[_PendingRow]] = {}
        self._skipped_counts: Counter[_Flow] = Counter()
        self._last_skipped_rows: dict[_Flow, Row] = {}  # not yet reported
        self._due_times: dict[_Flow, float] = {}  # when each flow may send again
        self._read_cursor = ""
        self._batch_number = 0

    @property
    def has_pending_messages(self) -> bool:
        return bool(self._pending_cards or self._pending_rows)

    def update_cards(self, drones: Mapping[str, DroneCards]) -> bytes:
        """Replace all pending cards by those of `drones`. Return the urgent messages, in the order of `drones`."""
        urgent_messages = []
        self._pending_cards = {}
        self._sent_cards = {flow: card for flow, card in self._sent_cards.items() if flow.drone_id in drones}
        for drone_id, drone in drones.items():
            has_new_state = self._state_keys.get(drone_id) != drone.state_key
            for name, card in drone.cards.items():
                flow = _Flow(drone_id, name)
                if self._sent_cards.get(flow) == card:
                    continue
                self._pending_cards[flow] = card
                if has_new_state and name in URGENT_CARDS:
                    urgent_messages.append(self._take_card(flow))
        self._state_keys = {drone_id: drone.state_key for drone_id, drone in drones.items()}
        return b"".join(urgent_messages)

    def add_rows(self, rows: Iterable[Row], cursor_before: str, cursor_after: str) -> bytes:
        """Queue the `rows` that were read between two cursors. Return the urgent message, if any.

        The first call always returns a message, because the page loads its history only once it has a cursor.
        """
        is_first_batch = self._batch_number == 0
        self._batch_number += 1
        self._read_cursor = cursor_after
        alarm_rows = []
        for row in rows:
            if "alarm" in row:
                alarm_rows.append(orjson.dumps(row))
            else:
                self._queue_row(_PendingRow(self._batch_number, cursor_before, row))
        return self._encode_rows(alarm_rows) if alarm_rows or is_first_batch else b""

    def take_due_messages(self, now: float) -> Iterator[bytes]:
        """Yield one message of each flow that is within its rate, the longest idle first. The caller may stop early."""
        earliest_due_time = now - FLOW_BURST_S
        flows = [*self._pending_cards, *self._pending_rows]
        due_times = {flow: self._due_times.get(flow, earliest_due_time) for flow in flows}
        for flow in sorted(flows, key=due_times.__getitem__):
            if due_times[flow] > now:
                return
            message = self._take_message(flow)
            self._due_times[flow] = max(due_times[flow], earliest_due_time) + len(message) / FLOW_RATE_BYTES_PER_S
            yield message

    def take_all_messages(self) -> Iterator[bytes]:
        """Yield everything that is pending, regardless of the rates."""
        while self.has_pending_messages:
            yield self._take_message(next(iter(self._pending_cards or self._pending_rows)))

    def _take_message(self, flow: _Flow) -> bytes:
        return self._take_card(flow) if flow in self._pending_cards else self._take_rows(flow)

    def _take_card(self, flow: _Flow) -> bytes:
        card = self._pending_cards.pop(flow)
        self._sent_cards[flow] = card
        return encode_message("card", card)

    def _queue_row(self, pending: _PendingRow) -> None:
        flow = _Flow(pending.row["drone_id"], pending.row["view"])
        queue = self._pending_rows.setdefault(flow, deque())
        queue.append(pending)
        if len(queue) > MAX_PENDING_ROWS:
            self._last_skipped_rows[flow] = queue.popleft().row
            self._skipped_counts[flow] += 1

    def _take_rows(self, flow: _Flow) -> bytes:
        queue = self._pending_rows[flow]
        encoded_rows = []
        if last_skipped := self._last_skipped_rows.pop(flow, None):
            encoded_rows.append(orjson.dumps(build_skipped_row(last_skipped, self._skipped_counts[flow])))
        batch_bytes = 0
        while queue and batch_bytes < _MAX_BATCH_BYTES:
            encoded_rows.append(orjson.dumps(queue.pop().row))
            batch_bytes += len(encoded_rows[-1])
        if not queue:
            del self._pending_rows[flow]
        return self._encode_rows(encoded_rows)

    def _encode_rows(self, encoded_rows: list[bytes]) -> bytes:
        return encode_message("timeline", b"[" + b",".join(encoded_rows) + b"]", self._get_resume_cursor())

    def _get_resume_cursor(self) -> str:
        """Return the cursor before the oldest pending row, so that a page that reconnects misses nothing."""
        oldest_rows = (queue[0] for queue in self._pending_rows.values())
        oldest = min(oldest_rows, key=lambda pending: pending.batch_number, default=None)
        return oldest.cursor if oldest else self._read_cursor
