"""The stored form of a drone's state: one value of the hash `mavevents:states`.

A value is `{"version": N, "state": {...}}`. `schema.py` defines the current version, and `migrations.py` converts
what earlier releases stored. An unknown or a missing field is an error, never a default.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

lazy from pydantic import ValidationError

lazy from mavevents.state.drone_state import DroneState
lazy from mavevents.state.storage import migrations, schema


class StateFormatError(ValueError):
    """A stored state does not match the schema of its version."""


def serialize_state(state: DroneState) -> bytes:
    return schema.encode_state(state)


def deserialize_state(data: bytes | str) -> DroneState:
    """Return the state in a value of `mavevents:states` that this or any earlier release stored.

    Raises:
        StateFormatError: `data` is damaged, or a newer release stored it.
    """
    document = _parse_object(data)
    if "version" not in document:
        with _translate_errors("a state without a version"):
            data = json.dumps(migrations.migrate_unversioned_state(document))
    elif document["version"] != schema.VERSION:
        raise StateFormatError(f"unsupported state version {document['version']!r}: expected {schema.VERSION}")
    return _decode_state(data)


def deserialize_knowledge(drone_id: str, data: bytes | str) -> DroneState:
    """Return the state for a value of `mavevents:knowledge`, which only the first release stored.

    Raises:
        StateFormatError: `data` is damaged.
    """
    components = _parse_object(data)
    with _translate_errors("a value of mavevents:knowledge"):
        data = json.dumps(migrations.migrate_knowledge(drone_id, components))
    return _decode_state(data)


def read_status_times(data: bytes | str) -> tuple[float, float] | None:
    """Return the time of the latest status on the state machine's clock and as Unix time, or None without a status.

    It reads every version, and imports neither the schema nor the state machine.

    Raises:
        StateFormatError: `data` is damaged.
    """
    document = _parse_object(data)
    with _translate_errors("a state"):
        is_versioned = "version" in document
        state = document["state"] if is_versioned else document
        if state["status"] is None:
            return None
        return float(state["status_time" if is_versioned else "status_at"]), float(state["status"]["timestamp"])


def _parse_object(data: bytes | str) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except ValueError as error:
        raise StateFormatError(f"the stored state is not JSON: {error}") from error
    if not isinstance(document, dict):
        raise StateFormatError(f"the stored state is a JSON {type(document).__name__}: expected an object")
    return document


@contextmanager
def _translate_errors(description: str) -> Iterator[None]:
    """Raise `StateFormatError` for an error in reading a parsed document."""
    try:
        yield
    except KeyError as error:
        raise StateFormatError(f"{description} lacks the field {error}") from error
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise StateFormatError(f"{description} has an invalid value: {error}") from error


def _decode_state(data: bytes | str) -> DroneState:
    try:
        return schema.decode_state(data)
    except ValidationError as error:
        details = (f"{'.'.join(map(str, detail['loc']))}: {detail['msg']}" for detail in error.errors()[:3])
        raise StateFormatError(f"invalid stored state: {'; '.join(details)}") from error
