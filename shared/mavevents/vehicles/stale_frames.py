"""Prevents late frames, and duplicates from other paths, from reverting a vehicle's state.

A heartbeat has no timestamp, so it is evaluated by its value and its path. A value *may be stale* if it was replaced
so recently that a frame on this path could predate the replacement. A value other than the current one is accepted if:

1. its path is orderly, and either delivered the current value first, or agreed with it and the value cannot be stale;
2. its path delivered the current value first, its frame is next in sequence, it has arrived twice, and its severity is
   not lower;
3. it is a failsafe or worse, its path agreed with the current value, and both sequence number and lag show it is newer;
4. it has a higher severity, cannot be stale, and the vehicle is armed or shares its system id; or
5. it has arrived twice, cannot be stale, was sent after the current value, and neither the current value nor one of
   higher severity arrives any more.

While two values alternate, the one of higher severity is current. If they alternate for longer than lag can explain,
and at least one is disarmed, that is evidence of two vehicles.
"""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.models.status import CRITICAL, EMERGENCY, TERMINATION
from mavevents.vehicles.clock import MAX_FRAME_AGE_S, SILENCE_THRESHOLD_S
from mavevents.vehicles.path_monitor import PathMonitor
from mavevents.vehicles.reboots import SHARED_ID_LIFETIME_S

# Severities of a heartbeat
_DISARMED = 0
_ARMED = 1
_SEVERITY_BY_SYSTEM_STATUS = {CRITICAL: 2, EMERGENCY: 3, TERMINATION: 3}

_MAX_VALUES = 256
_MAX_RECENT_MESSAGES = 256


def get_heartbeat_severity(payload: bytes) -> int:
    """Return 0 if disarmed, 1 if armed, 2 in a failsafe, and 3 in an emergency."""
    base_mode, system_status = payload.ljust(8, b"\0")[6:8]
    if not base_mode & messages.ARMED_FLAG:
        return _DISARMED
    return _SEVERITY_BY_SYSTEM_STATUS.get(system_status, _ARMED)


@dataclass(slots=True)
class _ValueRecord:
    severity: int
    replaced_at: float = -math.inf  # when it last stopped being the current value
    arriving_since: float = -math.inf  # the start of its latest uninterrupted run of arrivals
    last_received_at: float = -math.inf


class _ChangeEvidence(NamedTuple):
    """What is known about a frame whose value differs from the current one."""

    may_be_stale: bool
    is_repeated: bool  # the value has already arrived since the current value last did
    is_sent_later: bool  # than the newest frame with the current value
    path_agreed: bool  # the path's previous value was the current one


class StreamFilter:
    """Filters the frames of one periodic message."""

    def __init__(self) -> None:
        self.shared_id_until = -math.inf
        self.disputed_until = -math.inf
        self._values: dict[Hashable, _ValueRecord] = {}
        self._current: _ValueRecord | None = None
        self._current_sent_at = -math.inf  # of the newest frame with the current value
        self._leading_path: PathMonitor | None = None  # delivered the current value first
        self._confirming_paths: set[PathMonitor] = set()  # have delivered the current value
        self._agreeing_paths: set[PathMonitor] = set()  # have delivered no other value since
        self._last_accepted_path: PathMonitor | None = None
        self._last_accepted_at = -math.inf

    def retire_current_value(self, now: float) -> None:
        """Mark the current value as replaced, so that later frames with it may be stale."""
        if self._current:
            self._current.replaced_at = now
            self._current = None

    def accept_value(
        self, key: Hashable, severity: int, path: PathMonitor, now: float, *, is_duplicate: bool, has_shared_id: bool
    ) -> bool:
        """Record a frame with the value `key`, and return whether to process it."""
        value = self._values.get(key) or self._add_value(key, severity)
        if value is self._current:
            if path not in self._confirming_paths:
                self._add_confirming_path(path, now)
            self._agreeing_paths.add(path)
            if not is_duplicate:
                value.last_received_at = now
                self._current_sent_at = max(self._current_sent_at, now - (path.lag or 0.0))
            # The rest of the payload, such as the battery level, is read from one path for as long as that is active.
            if path is not self._last_accepted_path and now - self._last_accepted_at <= SILENCE_THRESHOLD_S:
                return False
        elif is_duplicate or not self._evaluate_change(value, path, now, has_shared_id=has_shared_id):
            return False
        else:
            self._set_current_value(value, path, now)
        self._last_accepted_path = path
        self._last_accepted_at = now
        return True

    def _add_value(self, key: Hashable, severity: int) -> _ValueRecord:
        if len(self._values) >= _MAX_VALUES:
            oldest_key = min(self._values, key=lambda candidate: self._values[candidate].last_received_at)
            del self._values[oldest_key]
        value = self._values[key] = _ValueRecord(severity)
        return value

    def _add_confirming_path(self, path: PathMonitor, now: float) -> None:
        active_paths = {other for other in self._confirming_paths if now - other.last_received_at <= MAX_FRAME_AGE_S}
        self._confirming_paths = active_paths | {path}
        self._agreeing_paths &= self._confirming_paths

    def _set_current_value(self, value: _ValueRecord, path: PathMonitor, now: float) -> None:
        self.retire_current_value(now)
        value.arriving_since = now
        self._current = value
        self._current_sent_at = now - (path.lag or 0.0)
        self._leading_path = path
        self._confirming_paths = {path}
        self._agreeing_paths = {path}
        self.disputed_until = -math.inf

    def _evaluate_change(self, value: _ValueRecord, path: PathMonitor, now: float, *, has_shared_id: bool) -> bool:
        """Record a value that differs from the current one, and return whether one of the five rules accepts it."""
        current = self._current
        evidence = _ChangeEvidence(
            may_be_stale=now - value.replaced_at < path.get_max_frame_age(now),
            is_repeated=value.last_received_at > (current.last_received_at if current else -math.inf),
            is_sent_later=now - (path.lag or 0.0) > self._current_sent_at,
            path_agreed=path in self._agreeing_paths,
        )
        if now - value.last_received_at > SHARED_ID_LIFETIME_S:
            value.arriving_since = now
        value.last_received_at = now
        if not path.is_frame_behind:
            self._agreeing_paths.discard(path)
        if self._is_newer_on_path(value, path, evidence, now):
            return True
        if evidence.may_be_stale:
            return False
        if current is None:
            return True
        if value.severity > current.severity and (current.severity > _DISARMED or has_shared_id):  # rule 4
            return True
        if self._have_competitors_stopped(value, current, path, evidence, now, has_shared_id=has_shared_id):
            return True
        self._record_conflict(value, current, path, now)
        return False

    def _is_newer_on_path(self, value: _ValueRecord, path: PathMonitor, evidence: _ChangeEvidence, now: float) -> bool:
        """Rules 1 to 3."""
        is_leading_path = path is self._leading_path
        if path.is_orderly(now) and (is_leading_path or (evidence.path_agreed and not evidence.may_be_stale)):
            return True
        if self._current is None or not path.is_frame_next:
            return False
        if is_leading_path and evidence.is_repeated and value.severity >= self._current.severity:
            return True
        is_alarm = value.severity > max(self._current.severity, _ARMED)
        return is_alarm and evidence.path_agreed and evidence.is_sent_later

    def _have_competitors_stopped(
        self,
        value: _ValueRecord,
        current: _ValueRecord,
        path: PathMonitor,
        evidence: _ChangeEvidence,
        now: float,
        *,
        has_shared_id: bool,
    ) -> bool:
        """Rule 5."""
        more_severe = [
            other
            for other in self._values.values()
            if other.severity > value.severity and other.arriving_since > other.replaced_at
        ]
        idle_time = now - max(other.last_received_at for other in (current, *more_severe))
        if has_shared_id:
            is_confirmed = evidence.is_repeated and not more_severe
        else:
            is_confirmed = evidence.is_repeated and not path.is_frame_behind
        return evidence.is_sent_later and idle_time > (SILENCE_THRESHOLD_S if is_confirmed else SHARED_ID_LIFETIME_S)

    def _record_conflict(self, value: _ValueRecord, current: _ValueRecord, path: PathMonitor, now: float) -> None:
        self.disputed_until = now + SILENCE_THRESHOLD_S
        overlap = current.last_received_at - max(value.arriving_since, value.replaced_at, current.arriving_since)
        max_frame_age = max(other.get_max_frame_age(now) for other in (path, *self._confirming_paths))
        # If both values are armed, a pilot who toggles the mode switch on a reordering link is the more likely cause.
        if overlap > max_frame_age + SILENCE_THRESHOLD_S and _DISARMED in (value.severity, current.severity):
            self.shared_id_until = now + SHARED_ID_LIFETIME_S


class _RecentMessage(NamedTuple):
    content: Hashable
    earliest_sent_at: float
    latest_sent_at: float
    paths: set[PathMonitor]


class DuplicateFilter:
    """Filters messages that are sent once, such as texts.

    The n-th arrival of some content on one path is a duplicate of its n-th arrival on another path.
    """

    def __init__(self) -> None:
        self._recent: deque[_RecentMessage] = deque(maxlen=_MAX_RECENT_MESSAGES)
        self._last_path: PathMonitor | None = None
        self._has_multiple_paths = False

    def accept_message(self, content: Hashable, path: PathMonitor, now: float) -> bool:
        """Record a message, and return False if another path has already delivered it."""
        earliest_sent_at = now - path.get_max_frame_age(now)
        latest_sent_at = now - path.get_min_frame_age()
        self._has_multiple_paths |= self._last_path not in (None, path)
        self._last_path = path
        if self._has_multiple_paths:
            for other in self._recent:
                if other.content != content or path in other.paths:
                    continue
                if earliest_sent_at <= other.latest_sent_at and other.earliest_sent_at <= latest_sent_at:
                    other.paths.add(path)
                    return False
        self._recent.append(_RecentMessage(content, earliest_sent_at, latest_sent_at, {path}))
        return True
