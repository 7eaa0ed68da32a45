"""Formats a decoded log as a timeline. Health reports and vehicle states appear as the changes that they cause.

- Entries are buffered for a few seconds and emitted in time order, because a change may be derived after the time
  that it refers to.
- An event and a change that report the same fact are merged. The merged entry has the event's text, the more severe
  of the two levels, and any information that the change adds.
- Consecutive identical events are counted. The text of a disarmed vehicle's problem is shown once while it is active.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

from mavevents.autopilots import get_autopilot, signals
from mavevents.history.labels import lowercase_first
from mavevents.logs.correlation import get_reached_item, is_fault_record, is_source_of_problem
from mavevents.logs.decode import DecodedItem
from mavevents.logs.recording import Dropout
from mavevents.models.events import LossNotice, ParsedEvent, get_most_severe_level
from mavevents.models.flight import Change, ExplainedChange
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS, Level
from mavevents.models.status import VehicleStatus
from mavevents.presentation.formatting import format_event, format_loss_notice, to_utc_datetime
from mavevents.presentation.terminal import format_change_details, format_line, should_use_color
from mavevents.state.arming.checks import mask_numbers
from mavevents.state.parsing import reports

_REORDER_WINDOW_S = 15.0  # longer than the timeout for a missing event
_MAX_BUFFERED_ENTRIES = 2000
_MAX_MERGE_CANDIDATES = 100
_MERGE_WINDOW_S = 2.5  # a heartbeat may report a fact this long before or after the event
_MAX_REPEAT_INTERVAL_S = 5.0  # identical events that are further apart are listed separately
_MIN_CLOCK_STEP_S = 1.0
_CHANGE_KINDS_BY_SIGNAL: dict[type, str] = {
    signals.ArmingRefused: "arming_refused",
    signals.FaultSignal: "failsafe",
    signals.FaultCleared: "failsafe_ended",
    signals.EmergencySignal: "emergency",
}
_DISARM_SUFFIXES = {"warning": " (with no landing)", "critical": " (after the emergency)"}  # by the change's level


@dataclass(frozen=True)
class EventSelection:
    """The filters `--all`, `--level` (as the rank of the least severe level) and `--group`."""

    include_all: bool
    max_rank: int | None
    groups: frozenset[str]

    def accepts_level(self, level: Level) -> bool:
        return self.max_rank is None or LEVEL_RANKS[level] <= self.max_rank

    def accepts_group(self, event: ParsedEvent) -> bool:
        if self.groups:
            return event.group in self.groups
        return self.include_all or event.display

    def accepts_event(self, event: ParsedEvent) -> bool:
        return self.accepts_group(event) and self.accepts_level(get_most_severe_level(event))


@dataclass(slots=True)
class _Entry:
    timestamp: float
    drone_id: str
    level: Level | None  # None for a loss, which no level filter hides
    text: str
    event: ParsedEvent | None = None
    change: Change | None = None
    mergeable_kinds: set[str] = field(default_factory=set)  # the kinds of change that can still merge into this event
    raised_problem: Problem | None = None
    is_suppressible: bool = False  # it is omitted if it repeats the text of an active problem
    explanation: str = ""  # continuation lines for `decode --explain`


class LogTimeline:
    """With `only_changes`, lists every change in the format of `tail --changes`, and no events or losses.

    `has_link` is False for a log that was recorded on the vehicle.
    """

    def __init__(self, selection: EventSelection, *, only_changes: bool, has_link: bool) -> None:
        self.has_link = has_link
        self._selection = selection
        self._only_changes = only_changes
        self._use_color = should_use_color()
        self._buffer: deque[_Entry] = deque()
        self._statuses: dict[str, VehicleStatus] = {}
        self._clock_offset_s = 0.0  # from the steady clock to Unix time

    def format_lines(self, items: Iterable[DecodedItem]) -> Iterator[str]:
        """Yield the output lines, with a heading wherever the date changes."""
        entries = self._order_entries(items)
        if not self._selection.include_all:
            entries = _collapse_repeats(_drop_repeated_problems(entries))
        previous_date = None
        for entry in entries:
            if entry.level and not self._selection.accepts_level(entry.level):
                continue
            date, time_text = _format_date_and_time(entry.timestamp)
            if date != previous_date:
                previous_date = date
                yield f"{date}, times in UTC" if date else "Seconds since boot"
            text = format_change_details(entry.change) if self._only_changes and entry.change else entry.text
            text = text.rstrip() + entry.explanation
            yield format_line(time_text, entry.drone_id, entry.level or "lost", text, self._use_color)

    def is_aircraft(self, drone_id: str) -> bool:
        """Return True also if no status of `drone_id` has been read."""
        status = self._statuses.get(drone_id)
        return status is None or get_autopilot(status.autopilot).can_fly(status.vehicle_type)

    def _order_entries(self, items: Iterable[DecodedItem]) -> Iterator[_Entry]:
        buffer = self._buffer
        for item in items:
            if isinstance(item, VehicleStatus):
                self._statuses[item.drone_id] = item
                clock_offset_s = item.timestamp - item.steady
                if abs(clock_offset_s - self._clock_offset_s) > _MIN_CLOCK_STEP_S:
                    self._clock_offset_s = clock_offset_s
                    yield from self._flush_buffer()
            elif entry := self._create_entry(item):
                if self._only_changes or not self._try_merge(entry):
                    self._insert_entry(entry)
                cutoff = entry.timestamp - _REORDER_WINDOW_S
                while buffer and (buffer[0].timestamp < cutoff or len(buffer) > _MAX_BUFFERED_ENTRIES):
                    yield buffer.popleft()
        yield from self._flush_buffer()

    def _flush_buffer(self) -> Iterator[_Entry]:
        while self._buffer:
            yield self._buffer.popleft()

    def _create_entry(self, item: ParsedEvent | Change | LossNotice | Dropout) -> _Entry | None:
        """Return None if the selection excludes `item`."""
        if isinstance(item, Change):
            return self._create_change_entry(item)
        if self._only_changes:
            return None
        if isinstance(item, ParsedEvent):
            return self._create_event_entry(item)
        if isinstance(item, LossNotice):
            return _Entry(item.timestamp, item.drone_id, None, format_loss_notice(item))
        return _Entry(item.timestamp, item.drone_id, None, f"the logger dropped {item.duration_s:.3f} s about here")

    def _create_change_entry(self, change: Change) -> _Entry | None:
        if change.kind == "online" and not (self.has_link or self._only_changes):
            return None
        groups = self._selection.groups
        is_of_selected_report = change.problem is not None and not groups.isdisjoint(reports.REPORT_GROUPS)
        if groups and not is_of_selected_report:
            return None
        text = change.message
        if change.problem:
            prefix = "+" if change.kind == "problem_raised" else "Cleared:"
            text = f"{prefix} {change.problem.message}"
        elif change.kind == "command_refused":
            text += "".join(f"\n- {reason}" for reason in change.reasons if reason not in text)
        explanation = _format_explanation(change)
        return _Entry(change.timestamp, change.drone_id, change.level, text, change=change, explanation=explanation)

    def _create_event_entry(self, event: ParsedEvent) -> _Entry | None:
        is_hidden_report = event.group in reports.REPORT_GROUPS and not self._selection.include_all
        if is_hidden_report or not self._selection.accepts_group(event):
            return None
        entry = _Entry(event.timestamp, event.drone_id, get_most_severe_level(event), format_event(event), event)
        status = self._statuses.get(event.drone_id)
        if status and status.component_id == event.component_id and event.known:
            entry.mergeable_kinds = _get_reported_kinds(event, status)
            entry.is_suppressible = bool(event.text) and not status.armed
        return entry

    def _try_merge(self, entry: _Entry) -> bool:
        """Merge `entry` with a buffered entry that reports the same fact. Return whether there was one."""
        if not entry.change and not entry.mergeable_kinds:
            return False
        candidates = [
            candidate
            for candidate in islice(reversed(self._buffer), _MAX_MERGE_CANDIDATES)
            if abs(candidate.timestamp - entry.timestamp) <= _MERGE_WINDOW_S and candidate.drone_id == entry.drone_id
        ]
        if entry.change:
            return _try_merge_refusal(entry, candidates) or _try_merge_into_event(entry.change, candidates)
        return self._try_replace_change(entry, candidates)

    def _try_replace_change(self, event_entry: _Entry, candidates: list[_Entry]) -> bool:
        for candidate in candidates:
            change = candidate.change
            if change is None:
                continue
            # A change with an `event_uid` has already been compared with that event.
            needs_event = change.problem or not change.event_uid
            if needs_event and _reports_change(event_entry, change):
                _merge_change(event_entry, change, candidates)
                event_entry.timestamp = min(event_entry.timestamp, candidate.timestamp)
                index = next(index for index, buffered in enumerate(self._buffer) if buffered is candidate)
                self._buffer[index] = event_entry
                return True
        return False

    def _insert_entry(self, entry: _Entry) -> None:
        """Insert `entry` in time order, but never before its drone's latest `online` or `rebooted` change."""
        index = len(self._buffer)
        for buffered in reversed(self._buffer):
            is_barrier = buffered.change and buffered.change.kind in ("online", "rebooted")
            if (is_barrier and buffered.drone_id == entry.drone_id) or buffered.timestamp <= entry.timestamp:
                break
            index -= 1
        self._buffer.insert(index, entry)


def _format_date_and_time(timestamp: float) -> tuple[str, str]:
    """Return the UTC date and time, or no date and the seconds since boot."""
    utc_time = to_utc_datetime(timestamp)
    if utc_time is None:
        return "", f"{timestamp:12.3f}"
    text = utc_time.isoformat(" ", "milliseconds")
    return text[:10], text[11:23]


def _format_explanation(change: Change) -> str:
    """Return a continuation line with the rule that inferred `change` and its inputs, or an empty string."""
    if not isinstance(change, ExplainedChange) or change.rule is None:
        return ""
    evidence = ", ".join(f"{name}={value}" for name, value in change.evidence.items())
    return f"\nrule: {change.rule} ({evidence})" if evidence else f"\nrule: {change.rule}"


def _get_change_kind(signal: signals.Signal) -> str:
    match signal:
        case signals.Armed(is_armed):
            return "armed" if is_armed else "disarmed"
        case signals.InAir(is_in_air):
            return "takeoff" if is_in_air else "landed"
    return _CHANGE_KINDS_BY_SIGNAL.get(type(signal), "")


def _get_reported_kinds(event: ParsedEvent, status: VehicleStatus) -> set[str]:
    """Return the kinds of change that `event` may report."""
    kinds = set(map(_get_change_kind, get_autopilot(status.autopilot).parse_signals(event, status.vehicle_type)))
    if event.text or is_fault_record(event):
        kinds.add("problem_raised")
    if get_reached_item(event) is not None:
        kinds.add("waypoint")
    return kinds


def _reports_change(entry: _Entry, change: Change) -> bool:
    if entry.event is None or change.kind not in entry.mergeable_kinds:
        return False
    if change.kind == "waypoint":
        return get_reached_item(entry.event) == change.item
    if change.problem and is_fault_record(entry.event):  # its text differs from the problem's
        return is_source_of_problem(entry.event, change)
    return not change.problem or change.problem.message.lower() in entry.text.lower()


def _try_merge_refusal(entry: _Entry, candidates: list[_Entry]) -> bool:
    """Replace the event that caused a `command_refused` change, if the change repeats the event's text."""
    change = entry.change
    if change is None or change.kind != "command_refused":
        return False
    for candidate in candidates:
        if candidate.event and candidate.event.uid == change.event_uid and candidate.text.strip() in entry.text:
            candidate.text = entry.text
            candidate.explanation += entry.explanation
            candidate.is_suppressible = False
            candidate.event = None  # each refusal is listed, also a repeated one
            return True
    return False


def _try_merge_into_event(change: Change, candidates: list[_Entry]) -> bool:
    """Prefer the event that `change.event_uid` names, then the latest event that reports `change`."""
    matches = [candidate for candidate in candidates if _reports_change(candidate, change)]
    if not matches:
        return False
    sources = [match for match in matches if match.event and match.event.uid == change.event_uid]
    _merge_change((sources or matches)[0], change, candidates)
    return True


def _merge_change(entry: _Entry, change: Change, nearby_entries: list[_Entry]) -> None:
    entry.mergeable_kinds.discard(change.kind)
    entry.is_suppressible = False
    entry.explanation += _format_explanation(change)
    if entry.level and LEVEL_RANKS[change.level] < LEVEL_RANKS[entry.level]:
        entry.level = change.level
    if change.kind == "problem_raised":
        entry.text = f"+ {entry.text}"
        entry.raised_problem = change.problem
    elif change.kind == "arming_refused":
        event_texts = "\n".join(other.text for other in (entry, *nearby_entries) if not other.change)
        entry.text += "".join(f"\n- {reason}" for reason in change.reasons if reason not in event_texts)
    else:
        first_line, newline, other_lines = entry.text.partition("\n")
        entry.text = first_line + _get_merge_suffix(change) + newline + other_lines


def _get_merge_suffix(change: Change) -> str:
    """Return the information that `change` adds to the text of its event."""
    if change.kind == "disarmed":
        return _DISARM_SUFFIXES.get(change.level, "")
    is_abnormal_landing = change.kind == "landed" and change.level != "notice"
    if is_abnormal_landing or change.kind in ("failsafe", "emergency"):
        return f" ({lowercase_first(change.message)})"
    return ""


def _drop_repeated_problems(entries: Iterable[_Entry]) -> Iterator[_Entry]:
    active_problems: dict[tuple[str, str], str] = {}  # the masked problem message, by drone and event text
    for entry in entries:
        if entry.event:
            key = (entry.drone_id, entry.event.message)
            if entry.raised_problem:
                active_problems[key] = mask_numbers(entry.raised_problem.message)
            elif entry.is_suppressible and key in active_problems:
                continue
        elif active_problems and entry.change and entry.change.kind in ("problem_cleared", "rebooted"):
            _remove_cleared_problems(active_problems, entry.change)
        yield entry


def _remove_cleared_problems(active_problems: dict[tuple[str, str], str], change: Change) -> None:
    """A change without a problem is a reboot, which clears all problems of its drone."""
    cleared_message = mask_numbers(change.problem.message) if change.problem else None
    for (drone_id, text), masked_message in list(active_problems.items()):
        if drone_id == change.drone_id and cleared_message in (masked_message, None):
            del active_problems[drone_id, text]


def _collapse_repeats(entries: Iterable[_Entry]) -> Iterator[_Entry]:
    """Keep the first of a run of identical events. One entry, at the time of the last, counts the others."""
    previous = _Entry(0, "", None, "")
    repeat_count = 0
    for entry in entries:
        if _is_repeat(entry, previous):
            repeat_count += 1
        else:
            if repeat_count:
                yield _create_repeat_entry(previous, repeat_count)
            repeat_count = 0
            yield entry
        previous = entry
    if repeat_count:
        yield _create_repeat_entry(previous, repeat_count)


def _is_repeat(entry: _Entry, previous: _Entry) -> bool:
    if entry.event is None or entry.explanation or entry.text != previous.text:
        return False
    is_same_source = entry.drone_id == previous.drone_id and entry.level == previous.level
    return is_same_source and abs(entry.timestamp - previous.timestamp) <= _MAX_REPEAT_INTERVAL_S


def _create_repeat_entry(last_repeat: _Entry, repeat_count: int) -> _Entry:
    if repeat_count == 1:
        return last_repeat
    return replace(last_repeat, text=f"(the same {repeat_count} more times, until now)")
