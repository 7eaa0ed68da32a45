"""Compiles a metadata document into `Definitions`.

- Loading is lenient: an invalid component, enum, entry or event is skipped with a warning.
- Of two definitions with the same id or name, the first is used. The built-in namespace `common` comes last.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mavevents.definitions import syntax
from mavevents.definitions.arguments import (
    BASE_TYPES,
    MAX_ARGUMENT_BYTES,
    MAX_UINT64,
    Argument,
    Enum,
    EnumEntry,
    is_integer_type,
)
from mavevents.definitions.builtin import build_common_component
from mavevents.definitions.document import Json, get_object, read_document
from mavevents.definitions.model import (
    MAX_COMPONENT_ID,
    MAX_MODE_GROUP,
    SUB_ID_MASK,
    Component,
    Definitions,
    EventDefinition,
)
from mavevents.definitions.sources import find_metadata
from mavevents.definitions.style import Style
from mavevents.definitions.translation import Translation
from mavevents.files import FileOrBytes, get_source_name

# mavevents itself publishes under these namespaces.
UNKNOWN_NAMESPACE = "unknown"
STATUSTEXT_NAMESPACE = "statustext"
UNMATCHED_TRANSLATION_WARNING = "the translation matches no string: it is unfinished, or made for other metadata"
_MAX_NAMESPACE_LENGTH = 64


def load_definitions(
    source: FileOrBytes | None = None, *, style: Style | None = None, translation: FileOrBytes | None = None
) -> Definitions:
    """Load any source that `find_metadata` accepts. If `source` is None, only the namespace `common` is defined."""
    document = {}
    if source is not None:
        name = get_source_name(source, "the metadata")
        document = read_document(find_metadata(source, name), name)
    loaded_translation = None if translation is None else Translation.from_source(translation)
    return compile_document(document, style or Style(), loaded_translation)


def compile_document(document: Json, style: Style, translation: Translation | None = None) -> Definitions:
    """Compile a result of `read_document`, or an empty document."""
    warnings = []
    if translation and document:
        translated = translation.translate_document(document)
        if translated == document:
            warnings.append(UNMATCHED_TRANSLATION_WARNING)
        document = translated
    component_nodes = [*get_object(document, "components").items(), ("0", build_common_component())]
    return _Compiler(style, warnings).compile_components(component_nodes)


class _InvalidItem(Exception):
    """The item that is being compiled must be skipped."""


class _ComponentSource(NamedTuple):
    component: Component
    declared_namespace: str  # as in the file, where it qualifies the names of enums
    node: Json


class _Compiler:
    def __init__(self, style: Style, warnings: list[str]) -> None:
        self._style = style
        self._warnings = warnings
        self._events: dict[int, EventDefinition] = {}
        self._enums: dict[str, Enum] = {}

    def compile_components(self, component_nodes: list[tuple[str, Json]]) -> Definitions:
        # All enums come first, because an event may use an enum of another component.
        sources = []
        for key, node in component_nodes:
            with self._skip_if_invalid(f"/components/{key}"):
                sources.append(self._add_component(key, node))
        components: dict[int, Component] = {}
        for source in sources:
            components.setdefault(source.component.id, source.component)
            self._add_events(source)
        return Definitions(self._events, self._enums, components, self._style, self._warnings)

    @contextmanager
    def _skip_if_invalid(self, path: str) -> Iterator[None]:
        try:
            yield
        except _InvalidItem as error:
            self._warnings.append(f"skipped {path}: {error}")

    def _add_component(self, key: str, node: Json) -> _ComponentSource:
        namespace = _get_string(node, "namespace")
        component_id = _parse_key(key, MAX_COMPONENT_ID)
        component = Component(component_id, self._sanitize_namespace(namespace), _read_mode_groups(node))
        for name, enum_node in get_object(node, "enums").items():
            path = f"/components/{key}/enums/{name}"
            with self._skip_if_invalid(path):
                self._add_enum(path, f"{namespace}::{name}", enum_node)
        return _ComponentSource(component, namespace, node)

    def _sanitize_namespace(self, namespace: str) -> str:
        """A namespace is the end of a channel name, so it must neither contain separators nor be a reserved one."""
        sanitized = re.sub(r"[^A-Za-z0-9_-]", "_", namespace)[:_MAX_NAMESPACE_LENGTH]
        if sanitized in ("", UNKNOWN_NAMESPACE, STATUSTEXT_NAMESPACE):
            sanitized += "_"
        if sanitized != namespace:
            self._warnings.append(f"the namespace {namespace[:80]!r} is published as {sanitized!r}")
        return sanitized

    def _add_enum(self, path: str, name: str, node: Json) -> None:
        base_type = _get_string(node, "type")
        if not is_integer_type(base_type):
            raise _InvalidItem(f"{base_type!r} is not an integer type")
        entries: dict[int, EnumEntry] = {}
        for key, entry_node in get_object(node, "entries").items():
            with self._skip_if_invalid(f"{path}/entries/{key}"):
                entry_name = _get_string(entry_node, "name")
                description = _get_string(entry_node, "description", entry_name)
                entries[_parse_key(key, MAX_UINT64)] = EnumEntry(entry_name, description)
        enum = Enum(
            name,
            base_type,
            dict(sorted(entries.items())),
            is_bitfield=node.get("is_bitfield") is True,
            separator=_get_string(node, "separator", "|"),
        )
        self._enums.setdefault(name, enum)

    def _add_events(self, source: _ComponentSource) -> None:
        for group, group_node in sorted(get_object(source.node, "event_groups").items()):
            for key, node in get_object(group_node, "events").items():
                with self._skip_if_invalid(f"/components/{source.component.id}/event_groups/{group}/events/{key}"):
                    self._add_event(source, group, key, node)

    def _add_event(self, source: _ComponentSource, group: str, key: str, node: Json) -> None:
        event_id = source.component.id << 24 | _parse_key(key, SUB_ID_MASK)
        name = _get_string(node, "name")
        argument_nodes = node.get("arguments", [])
        if not isinstance(argument_nodes, list) or len(argument_nodes) > MAX_ARGUMENT_BYTES:
            raise _InvalidItem(f"'arguments' must be a list of at most {MAX_ARGUMENT_BYTES} items")
        if event_id in self._events:
            return
        self._events[event_id] = EventDefinition(
            id=event_id,
            namespace=source.component.namespace,
            name=name,
            group=group,
            type=_get_string(node, "type", ""),
            message=_get_template(node, "message"),
            description=_get_template(node, "description", ""),
            arguments=tuple(self._build_argument(argument, source.declared_namespace) for argument in argument_nodes),
            style=self._style,
        )

    def _build_argument(self, node: object, namespace: str) -> Argument:
        name = _get_string(node, "name")
        type_name = _get_string(node, "type")
        if type_name in BASE_TYPES:
            return Argument(name, type_name)
        enum = self._enums.get(type_name if "::" in type_name else f"{namespace}::{type_name}")
        if enum is None:
            raise _InvalidItem(f"the argument {name!r} has the unknown type {type_name!r}")
        return Argument(name, enum.base_type, enum)


def _get_string(node: object, field: str, default: str | None = None) -> str:
    value = node.get(field, default) if isinstance(node, dict) else None
    if not isinstance(value, str):
        raise _InvalidItem(f"'{field}' is missing or not a string")
    return value


def _get_template(node: object, field: str, default: str | None = None) -> str:
    template = _get_string(node, field, default)
    if exceeded_limit := syntax.describe_exceeded_limit(template):
        raise _InvalidItem(f"'{field}' {exceeded_limit}")
    return template


def _parse_key(key: str, maximum: int) -> int:
    if not re.fullmatch(r"[0-9]{1,20}", key) or int(key) > maximum:
        raise _InvalidItem(f"the key must be a number from 0 to {maximum}")
    return int(key)


def _read_mode_groups(component_node: Json) -> dict[int, tuple[int, ...]]:
    mode_groups = {}
    for key, modes in get_object(get_object(component_node, "navigation_mode_groups"), "groups").items():
        is_valid_key = re.fullmatch(r"[0-9]{1,2}", key) and int(key) <= MAX_MODE_GROUP
        if is_valid_key and isinstance(modes, list):
            mode_groups[int(key)] = tuple(mode for mode in modes if isinstance(mode, int))
    return mode_groups
