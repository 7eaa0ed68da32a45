"""Maps STATUSTEXTs to signals. Each firmware has one table, and a further text is one more row."""

import re
from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

from mavevents.autopilots.signals import Signal


class TextRow(NamedTuple):
    pattern: str  # a regular expression that matches the start of the text, ignoring case
    signal: Signal
    example: str  # a text as the firmware sends it. A test checks that this row is the first to match it.
    vehicle_classes: Collection[str] = ()  # empty for all


class TextTable:
    """The rows that apply to `vehicle_class`. The first matching row wins."""

    def __init__(self, rows: Iterable[TextRow], vehicle_class: str = "") -> None:
        self.rows = [row for row in rows if not row.vehicle_classes or vehicle_class in row.vehicle_classes]

    def find_row(self, text: str) -> TextRow | None:
        match = self._pattern.match(text)
        if match is None or match.lastgroup is None:
            return None
        return self.rows[int(match.lastgroup.removeprefix("row"))]

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """All rows as one alternation, so that a text costs one match."""
        alternatives = (f"(?P<row{index}>{row.pattern})" for index, row in enumerate(self.rows))
        return re.compile("|".join(alternatives), re.IGNORECASE)
