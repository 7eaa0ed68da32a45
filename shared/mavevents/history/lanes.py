"""The spans of one flight, grouped into lanes. Times are seconds since arming.

A lane's length is limited. At the limit, an entry with the most frequent label is evicted, so that a flapping
condition displaces only its own entries.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal

from mavevents.models.history import Span

type LaneName = Literal[
    "emergencies", "modes", "in_air", "failsafes", "problems", "outages", "waypoints", "interruptions", "refusals"
]


@dataclass(slots=True)
class LaneEntry:
    span: Span
    open_key: str | None  # identifies the span while it is open; None after it has ended
    modes: tuple[str, ...] = ()  # the modes that a problem affects

    def end_span(self, flight_time: float, end_detail: str | None = None) -> None:
        self.span = self.span.model_copy(update={"end": max(flight_time, self.span.start), "ended": end_detail})
        self.open_key = None

    def clip_span(self, duration_s: float) -> Span:
        """Return the span for a flight of `duration_s`. An open span lasts until the end of the flight."""
        end = duration_s if self.open_key is not None else min(self.span.end, duration_s)
        if end == self.span.end:
            return self.span
        return self.span.model_copy(update={"start": min(self.span.start, end), "end": end})


def evict_most_frequent[T](entries: list[T], get_group: Callable[[T], Hashable]) -> bool:
    """Remove the middle entry of the largest group, and return whether there was one.

    The first entry, the last entry and entries of the group None are never removed.
    """
    groups = {index: get_group(entries[index]) for index in range(1, len(entries) - 1)}
    group_sizes = Counter(group for group in groups.values() if group is not None)
    if not group_sizes:
        return False
    largest_size = max(group_sizes.values())
    candidate_indexes = [index for index, group in groups.items() if group_sizes[group] == largest_size]
    del entries[candidate_indexes[len(candidate_indexes) // 2]]
    return True
