"""Parsers for the durations and levels that flags and environment variables accept.

Every command imports this module, so it imports only the standard library.
"""

import math
import re

_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION_TERM = r"([0-9]+(?:\.[0-9]*)?|\.[0-9]+) ?(ms|sec|s|min|m|h|d|w) ?"
# The abbreviations of syslog, and Python's alias for `critical`.
_LEVEL_ALIASES = {"emerg": "emergency", "crit": "critical", "fatal": "critical", "err": "error", "warn": "warning"}


def parse_duration(value: str | float) -> float:
    """Return the seconds in a duration such as `90`, `1.5s`, `10m`, `1h30m` or `inf`.

    Raises:
        ValueError: `value` is negative or is not a duration.
    """
    text = str(value).strip().lower()
    if re.fullmatch(f"(?:{_DURATION_TERM})+", text):
        return sum(float(number) * _SECONDS_PER_UNIT[unit] for number, unit in re.findall(_DURATION_TERM, text))
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if math.isnan(seconds) or seconds < 0:
        raise ValueError("expected a non-negative number of seconds, or a duration such as 90s, 10m, 1h30m or 2d")
    return seconds


def normalize_level(level: str) -> str:
    """Return the full lower-case name of a level, such as `warning` for `WARN`. The name is not validated."""
    name = str(level).lower()
    return _LEVEL_ALIASES.get(name, name)
