"""Explains ArduPilot's failed arming checks. The firmware sends only a short text, and has no metadata."""

import functools
import re
from pathlib import Path
from typing import NamedTuple
lazy import tomllib

_TABLE_PATH = Path(__file__).with_suffix(".toml")
_PARAMETER_NAME = re.compile(r"\b[A-Z][A-Z0-9]*(?:_[A-Z0-9]+)+\b")


class Remedy(NamedTuple):
    pattern: re.Pattern[str]
    example: str
    description: str
    parameters: tuple[str, ...]


@functools.cache
def load_remedies() -> list[Remedy]:
    return [
        Remedy(
            pattern=re.compile(row["pattern"], re.IGNORECASE),
            example=row["example"],
            description=row["description"],
            parameters=tuple(dict.fromkeys(_PARAMETER_NAME.findall(row["description"]))),
        )
        for row in tomllib.loads(_TABLE_PATH.read_text())["check"]
    ]


@functools.lru_cache(maxsize=256)
def find_remedy(text: str) -> Remedy | None:
    """Return the remedy for a check's `text`, given without its `PreArm: ` or `Arm: ` prefix."""
    return next((remedy for remedy in load_remedies() if remedy.pattern.search(text)), None)
