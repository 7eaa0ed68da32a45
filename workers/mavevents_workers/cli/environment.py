"""Normalizes the MAVEVENTS_* and REDIS_* environment variables, and detects settings that would have no effect."""

import os
import re
from collections.abc import Mapping, MutableMapping
from pathlib import Path
lazy from difflib import SequenceMatcher

from mavevents.errors import MavEventsError
lazy from mavevents.files import decode_text, read_bytes

_PREFIX = "MAVEVENTS_"
_LISTEN_ONLY = "MAVEVENTS_LISTEN_ONLY"
_MIN_LISTEN_ONLY_SIMILARITY = 0.85
_TRUE_VALUES = ("1", "on", "t", "true", "y", "yes")
# Importing `Settings` would slow down every command, so the names are repeated here. A test compares the two.
_NAMES = """
    REDIS PREFIX REDIS_WAIT STREAM_LENGTH LOG_LEVEL LINKS DRONES SYSTEM_ID COMPONENT_ID LISTEN_ONLY BACKFILL
    LINK_TIMEOUT SIGNING_KEY BUFFER METADATA HTTPS_HOSTS LOCALE METADATA_WAIT PROFILE FORMAT UNITS TRANSLATION
    EMIT EMIT_COMPONENT EMIT_RATE EMIT_STATUSTEXT TELEMETRY TELEMETRY_NAME TELEMETRY_RATE SENSORS_DRONE SENSORS_NAME
    RELAY_OUTPUT DATA_DIR WEB_HOST WEB_PORT WEB_TOKEN WEB_TOKEN_FILE WEB_ALLOW_HOST
    SHARE_SERIAL RECORD RECORD_LIMIT KEPT_FLIGHTS NOTIFY_URLS
"""
VARIABLES = frozenset(_PREFIX + name for name in _NAMES.split())
_REDIS_VARIABLES = ("REDIS_URL", "REDIS_HOST", "REDIS_PORT", "REDIS_USERNAME", "REDIS_PASSWORD")
# NAME=VALUE pairs that Kubernetes or a Docker link sets for a service named mavevents or mavevents-web,
# and the build context of examples/docker-compose.add.yml.
_CONTAINER_VARIABLE_PATTERN = (
    r"\w*_(SERVICE_(HOST|PORT\w*)=|PORT_[0-9]+_(TCP|UDP|SCTP)\w*=|PORT=(tcp|udp|sctp)://|NAME=/|ENV_(?!FILE=)\w+=)"
    r"|MAVEVENTS_SOURCE="
)
_ASSIGNMENT_PATTERN = r"^\s*(?:export\s+)?((?:MAVEVENTS|REDIS)_\w+)\s*=(.*)$"


def normalize_environment(environment: MutableMapping[str, str]) -> list[str]:
    """Strip the values of known variables and upper-case their names. Return a warning for each unknown variable.

    Unknown variables are removed, so that a child process does not repeat the warnings.
    """
    for name in _REDIS_VARIABLES:
        if name in environment:
            stripped_characters = "\r\n" if name == "REDIS_PASSWORD" else None
            environment[name] = environment[name].strip(stripped_characters)
    unknown_variables = {}
    prefixed_names = [name for name in environment if name.upper().startswith(_PREFIX)]
    # In reverse order, an upper-case name comes after its other spellings, and so takes precedence.
    values = {name: environment.pop(name).strip() for name in sorted(prefixed_names, reverse=True)}
    for name, value in values.items():
        if re.match(_CONTAINER_VARIABLE_PATTERN, f"{name}={value}"):
            continue
        if name.upper() in VARIABLES:
            environment[name.upper()] = value
        else:
            unknown_variables[name] = value
    return [_handle_unknown_variable(name, value, environment) for name, value in sorted(unknown_variables.items())]


def check_compose_env_file(path: Path, environment: Mapping[str, str]) -> str | None:
    """Return a warning if Compose's env file has settings that `environment` lacks.

    `up` does not load the file, because its addresses are those inside a container.
    """
    if not os.path.isfile(path):
        return None
    try:
        content = read_bytes(path, str(path))
        text = decode_text(content, str(path)) if content.strip() else ""
    except MavEventsError as error:
        return f"only Docker Compose reads {path}, and up does not. Also, {error}"
    assignments = dict(re.findall(_ASSIGNMENT_PATTERN, text, re.MULTILINE))
    ignored_names = [
        name for name, value in assignments.items() if value.strip().strip("'\"") != environment.get(name, "")
    ]
    if not ignored_names:
        return None
    return (
        f"only Docker Compose reads {path}, so up ignores {', '.join(ignored_names)} in it. "
        f"To load it here, first run: set -a; . ./{path}; set +a"
    )


def _handle_unknown_variable(name: str, value: str, environment: MutableMapping[str, str]) -> str:
    """Return the warning for `name`, and apply the variable if it is a misspelling of MAVEVENTS_LISTEN_ONLY.

    A sent frame cannot be recalled, so that guess is the safe choice. Any other guess could break a working fleet.
    """
    similarity, closest_name = max(
        (_measure_similarity(name, known), known) for known in (*VARIABLES, *_REDIS_VARIABLES)
    )
    is_listen_only = closest_name == _LISTEN_ONLY and similarity >= _MIN_LISTEN_ONLY_SIMILARITY
    if is_listen_only and value.lower() in _TRUE_VALUES and not environment.get(_LISTEN_ONLY):
        environment[_LISTEN_ONLY] = value
        return f"{name} is not a setting. It is interpreted as {_LISTEN_ONLY}, so the bridge sends nothing."
    return f"{name} is not a setting, and is ignored. The nearest is {closest_name}."


def _measure_similarity(first_name: str, second_name: str) -> float:
    """Return a ratio from 0 to 1 that ignores case, the prefix and separators."""
    first, second = (re.sub(r"[\W_]", "", name.upper().removeprefix(_PREFIX)) for name in (first_name, second_name))
    return SequenceMatcher(None, first, second).ratio()
