"""Parses a metadata file into a JSON tree, and checks its top-level structure."""

import json
from typing import Any, NoReturn

import orjson

from mavevents.errors import DefinitionsError
from mavevents.files import FileOrBytes, decompress_xz, describe_decode_error, read_bytes

MAX_NESTING_DEPTH = 64

type Json = dict[str, Any]


class _TextPreservingDecoder(json.JSONDecoder):
    """Makes `json.loads` return the decoded text together with the tree."""

    def decode(self, text: str) -> tuple[str, Any]:  # type: ignore[override]
        if not text.strip():
            raise ValueError("it is empty")
        return text, super().decode(text)


def read_json(source: FileOrBytes, name: str) -> Json:
    """Return the JSON object in `source`, which is plain or xz, and in UTF-8, UTF-16 or UTF-32."""
    _, tree = _load_json(source, name)
    return tree


def read_text(source: FileOrBytes, name: str) -> str:
    """Like `read_json`, but return the text of the file."""
    text, _ = _load_json(source, name)
    return text


def read_document(source: FileOrBytes, name: str) -> Json:
    """Return the events metadata in `source`, converted to the current layout."""
    tree = read_json(source, name)
    if "metadataTypes" in tree:
        raise DefinitionsError(f"{name} is a general metadata file. Use the events file that it names (type 4).")
    version = tree.get("version")
    if not isinstance(version, int) or version < 1:
        raise DefinitionsError(f"{name} is not events metadata: 'version' must be a positive integer")
    if isinstance(tree.get("components"), list):
        _convert_list_layout(tree)
    if not isinstance(tree.get("components"), dict):
        raise DefinitionsError(f"{name} is not events metadata: it has no 'components' object")
    return tree


def get_object(parent: object, key: str) -> Json:
    """Return `parent[key]` if both are JSON objects, and otherwise an empty object."""
    child = parent.get(key) if isinstance(parent, dict) else None
    return child if isinstance(child, dict) else {}


def _load_json(source: FileOrBytes, name: str) -> tuple[str, Json]:
    content = decompress_xz(read_bytes(source, name), name)
    depth_error = DefinitionsError(f"{name} is nested deeper than the limit of {MAX_NESTING_DEPTH} levels")
    try:
        text, tree = json.loads(content, cls=_TextPreservingDecoder, parse_constant=_reject_constant)
    except UnicodeDecodeError as error:
        raise DefinitionsError(f"{name} {describe_decode_error(error)}") from None
    except json.JSONDecodeError as error:
        raise DefinitionsError(
            f"{name} is not JSON: {error.msg} in line {error.lineno}, column {error.colno}"
        ) from None
    except ValueError as error:
        raise DefinitionsError(f"{name} is not JSON: {error}") from None
    except RecursionError:
        raise depth_error from None
    if not isinstance(tree, dict):
        raise DefinitionsError(f"{name} must contain a JSON object")
    if _exceeds_nesting_limit(tree):
        raise depth_error
    try:
        orjson.dumps(tree)  # `json` accepts lone surrogates and integers above 64 bits, which no payload can hold
    except orjson.JSONEncodeError as error:
        raise DefinitionsError(f"{name} contains an unsupported value: {error}") from None
    return text, tree


def _reject_constant(constant: str) -> NoReturn:
    raise ValueError(f"{constant} is not a JSON value")


def _exceeds_nesting_limit(tree: Json) -> bool:
    containers: list[Any] = [tree]
    for _ in range(MAX_NESTING_DEPTH):
        containers = [
            child
            for container in containers
            for child in (container.values() if isinstance(container, dict) else container)
            if isinstance(child, dict | list)
        ]
    return bool(containers)


def _convert_list_layout(tree: Json) -> None:
    """Early files of version 1 have lists, whose items contain their own keys, in place of objects."""
    for component in _convert_list(tree, "components", "component_id"):
        for enum in _convert_list(component, "enums", "name"):
            _convert_list(enum, "entries", "value")
        for group in _convert_list(component, "event_groups", "name"):
            _convert_list(group, "events", "sub_id")


def _convert_list(parent: Json, field: str, key_field: str) -> list[Json]:
    """Replace the list `parent[field]` by an object keyed by each item's `key_field`. Return the items."""
    if not isinstance(parent.get(field), list):
        return []
    items = [item for item in parent[field] if isinstance(item, dict)]
    parent[field] = {str(item.pop(key_field, "")): item for item in items}
    return items
