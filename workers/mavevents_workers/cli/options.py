"""Options that several commands share. They are not `type` statements, because Typer does not resolve those."""

from typing import Annotated, Any

import typer

from mavevents.models.levels import LEVELS, get_level_rank
from mavevents_workers.runtime.values import normalize_level, parse_duration


def create_duration_option(help_text: str) -> Any:
    """Create an option that accepts seconds or a duration such as `10m`. Its value is a float in seconds."""
    return typer.Option(parser=_parse_duration_option, metavar="TIME", help=help_text)


def create_level_option(help_text: str) -> Any:
    """Create an option that accepts a level or its abbreviation. Its value is the level's full name."""
    return typer.Option("--level", parser=_parse_level_option, metavar="LEVEL", help=help_text)


def _parse_duration_option(text: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise typer.BadParameter(f"{text!r}: {error}") from None


def _parse_level_option(text: str) -> str:
    return LEVELS[get_level_rank(normalize_level(text))]


RedisOption = Annotated[
    str | None,
    typer.Option("--redis", metavar="URL", help="Redis URL. The default is REDIS_URL, or else redis://127.0.0.1:6379."),
]
PrefixOption = Annotated[
    str | None,
    typer.Option("--prefix", metavar="PREFIX", help="Key prefix of the fleet. The default is MAVEVENTS_PREFIX."),
]
LevelOption = Annotated[str | None, create_level_option("Minimum severity, such as warn or error.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
AllEventsOption = Annotated[bool, typer.Option("--all", help="Include events that are not meant for display.")]
DurationOption = Annotated[float | None, create_duration_option("Exit after this time, such as 30s or 5m.")]
