"""Log levels. A lower rank is more severe."""

from typing import Literal, get_args

from mavevents.errors import ConfigurationError

Level = Literal["emergency", "alert", "critical", "error", "warning", "notice", "info", "debug", "protocol", "disabled"]
LEVELS: tuple[Level, ...] = get_args(Level)
LEVEL_RANKS: dict[str, int] = {name: rank for rank, name in enumerate(LEVELS)}
# A level is transmitted as a nibble. The six undefined values count as disabled.
LEVEL_BY_NIBBLE: tuple[Level, ...] = LEVELS + (LEVELS[-1],) * 6
DISPLAYED_LEVELS = frozenset(LEVELS[: LEVEL_RANKS["debug"] + 1])

_LEVEL_ALIASES = {"warn": "warning"}


def get_level_rank(level: str) -> int:
    """Return the rank of a level name from a user, in any case. Raises `ConfigurationError` for an unknown name."""
    name = level.lower()
    try:
        return LEVEL_RANKS[_LEVEL_ALIASES.get(name, name)]
    except KeyError:
        raise ConfigurationError(f"unknown level {level!r}. Choose from {', '.join(LEVELS)}.") from None
