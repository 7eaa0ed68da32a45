"""The active conditions of one vehicle: its faults, and the failsafes that it has announced.

- A streamed source (sensor bits, the report, the mode, an onboard log) begins a condition when it starts to show it,
  and ends it when it stops.
- An event or a text begins or ends one earlier, and adds its message. A lost text costs no more than that.
- A condition that only an event or a text reported ends with the CRITICAL heartbeat that accompanied it. Without such
  a heartbeat it expires after a few seconds, unless it is persistent or explains the current mode.
"""

import math
from collections.abc import Iterable, Iterator
from copy import replace
from dataclasses import dataclass, field
from typing import Literal

from mavevents.autopilots.signals import FaultSignal
from mavevents.models.flight import Fault
from mavevents.models.levels import LEVEL_RANKS
from mavevents.state.changes import EventTime
from mavevents.state.durations import CORRELATION_WINDOW_S, are_correlated
from mavevents.state.rules import Rule

type ConditionSource = Literal["sensors", "report", "mode", "onboard"]


@dataclass(frozen=True, slots=True)
class Takeover:
    """The finding that the autopilot acts on a condition."""

    rule: Rule
    entry_number: int  # of the mode entry in which it last did
    has_selected_mode: bool  # it entered that mode for this condition, or as its next step


@dataclass(slots=True, kw_only=True)
class Condition:
    signal: FaultSignal
    time: EventTime  # of its latest report
    since: float  # Unix time
    is_announced: bool = False  # by an event or a text
    is_streamed: bool = False
    predates_arming: bool = False
    has_set_critical: bool = False  # it has made the heartbeat CRITICAL
    is_fault_cleared: bool = False  # for an announced failsafe, which can outlast its fault
    takeover: Takeover | None = None

    def dismiss_response(self) -> None:
        """Record that the autopilot does not act on this condition, unless it reports the condition again."""
        self.signal = replace(self.signal, response="none")
        self.takeover = None


@dataclass(slots=True, kw_only=True)
class ConditionSet:
    """Bounded: every name comes from a table of the autopilot or from a report."""

    by_name: dict[str, Condition] = field(default_factory=dict)  # the most recently reported last
    streamed_names: dict[ConditionSource, list[str]] = field(default_factory=dict)  # what each source showed last

    def __iter__(self) -> Iterator[Condition]:
        return iter(self.by_name.values())

    @property
    def faults(self) -> list[Condition]:
        return [condition for condition in self if condition.signal.is_fault]

    @property
    def deadlines(self) -> list[float]:
        """The times at which conditions can expire."""
        return [
            condition.time.trusted_until
            for condition in self
            if not (condition.is_streamed or condition.signal.is_persistent or condition.has_set_critical)
        ]

    def find_faults(self, fault: Fault | None) -> list[Condition]:
        return [condition for condition in self.faults if condition.signal.fault == fault]

    def begin_condition(self, signal: FaultSignal, time: EventTime, *, is_announced: bool) -> Condition:
        """Add a condition, or update the active one with the same name, which keeps its most severe level."""
        condition = Condition(signal=signal, time=time, since=time.timestamp, is_announced=is_announced)
        condition.is_streamed = self._is_streamed(signal.name)
        if previous := self.by_name.pop(signal.name, None):
            condition.has_set_critical = previous.has_set_critical
            if previous.signal.response != "none" and not previous.is_fault_cleared:
                condition.since = previous.since
                condition.takeover = previous.takeover
                condition.signal = replace(signal, fault=signal.fault or previous.signal.fault)
            if LEVEL_RANKS[previous.signal.level] < LEVEL_RANKS[signal.level]:
                condition.signal = replace(
                    condition.signal, level=previous.signal.level, message=previous.signal.message
                )
        self.by_name[signal.name] = condition
        return condition

    def end_condition(self, name: str) -> None:
        ended = self.by_name.pop(name, None)
        if ended is None or not ended.signal.is_fault or self.find_faults(ended.signal.fault):
            return
        for condition in self:
            if condition.signal.fault == ended.signal.fault:
                condition.is_fault_cleared = True

    def on_stream(self, source: ConditionSource, signals: Iterable[FaultSignal], time: EventTime) -> None:
        """Apply the complete set of `signals` that `source` shows now."""
        signal_by_name = {signal.name: signal for signal in signals}
        previous_names = self.streamed_names.get(source, [])
        self.streamed_names[source] = list(signal_by_name)
        if previous_names == self.streamed_names[source]:
            return
        for name, signal in signal_by_name.items():
            if name in self.by_name:
                self.by_name[name].is_streamed = True
            elif name not in previous_names and not (source == "onboard" and self._was_just_announced(signal, time)):
                self.begin_condition(signal, time, is_announced=False)
        for name in previous_names:
            if not self._is_streamed(name):
                self.end_condition(name)

    def on_heartbeat(self, is_critical: bool | None, critical_since: float, entry_number: int, now: float) -> None:
        """End what the heartbeat or a timeout ends. `critical_since` is infinite unless the heartbeat is CRITICAL."""
        for name, condition in list(self.by_name.items()):
            if condition.signal.sets_critical and critical_since < math.inf:
                # A fault that was active long before the heartbeat changed did not cause that.
                condition.has_set_critical |= condition.time.monotonic >= critical_since - CORRELATION_WINDOW_S
            elif condition.is_streamed or (condition.signal.sets_critical and is_critical is None):
                condition.has_set_critical &= is_critical is None
            elif condition.has_set_critical or now >= _get_expiry(condition, entry_number):
                self.end_condition(name)

    def on_arming(self) -> None:
        for condition in self:
            condition.predates_arming = True
            condition.dismiss_response()

    def on_disarm(self) -> None:
        self.by_name = {name: condition for name, condition in self.by_name.items() if condition.is_streamed}
        for condition in self:
            condition.dismiss_response()

    def _is_streamed(self, name: str) -> bool:
        return any(name in names for names in self.streamed_names.values())

    def _was_just_announced(self, signal: FaultSignal, time: EventTime) -> bool:
        """An onboard log has only the type of a fault, which a text may have reported under a more specific name."""
        return any(
            condition.is_announced and are_correlated(condition.time.monotonic, time.monotonic)
            for condition in self.find_faults(signal.fault)
        )


def _get_expiry(condition: Condition, entry_number: int) -> float:
    signal = condition.signal
    takeover = condition.takeover
    has_selected_mode = takeover is not None and takeover.has_selected_mode and takeover.entry_number == entry_number
    # An announcement that the heartbeat should have confirmed expires anyway. A QuadPlane's faults may not show there.
    needs_heartbeat = signal.sets_critical and not signal.is_fault
    if signal.is_persistent or (has_selected_mode and not needs_heartbeat):
        return math.inf
    return condition.time.trusted_until
