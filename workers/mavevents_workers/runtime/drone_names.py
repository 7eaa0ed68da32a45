"""Parses and validates the `--drone SYSTEM_ID=NAME` assignments."""

import re
import unicodedata
from collections.abc import Iterable

from mavevents.errors import ConfigurationError
from mavevents.models.base import DRONE_ID_PATTERN, REPLAY_PREFIX


def parse_drone_names(assignments: Iterable[str]) -> dict[int, str]:
    """Return the drone names by system id, from assignments such as `1=scout`.

    Raises:
        ConfigurationError: An assignment is malformed, or two drones could get the same name.
    """
    names: dict[int, str] = {}
    for assignment in assignments:
        system_id, name = _parse_assignment(assignment)
        if system_id in names or name in names.values():
            raise ConfigurationError(f"the drone assignment {assignment!r} repeats a name or a system id")
        names[system_id] = name
    return names


def _parse_assignment(assignment: str) -> tuple[int, str]:
    id_text, _, name = map(str.strip, assignment.partition("="))
    if not re.fullmatch(r"[0-9]{1,3}", id_text) or not 1 <= int(id_text) <= 255:
        raise ConfigurationError(
            f"the drone assignment {assignment!r} is invalid: "
            "expected SYSTEM_ID=NAME with a system id from 1 to 255, such as 1=scout"
        )
    system_id = int(id_text)
    if not re.fullmatch(DRONE_ID_PATTERN, name):
        raise ConfigurationError(
            f"the drone name {name!r} becomes part of Redis keys, so it must be 1 to 64 of a-z A-Z 0-9 _ . -"
            + _format_name_suggestion(name)
        )
    if name.startswith(REPLAY_PREFIX):
        raise ConfigurationError(f"the drone name {name!r} is reserved: {REPLAY_PREFIX}* identifies replayed logs")
    if name.isdigit() and name != str(system_id):
        raise ConfigurationError(f"the drone name {name!r} is reserved: a number identifies that system id")
    return system_id, name


def _format_name_suggestion(name: str) -> str:
    """Suggest `name` without accents and whitespace, if that is a valid name."""
    decomposed = unicodedata.normalize("NFKD", name)
    unaccented = "".join(character for character in decomposed if not unicodedata.combining(character))
    suggestion = "-".join(unaccented.replace("ß", "ss").split())
    return f" (such as {suggestion!r})" if re.fullmatch(DRONE_ID_PATTERN, suggestion) else ""
