"""The strict check for authors of metadata. It reports all faults at once, each with its JSON path."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mavevents.definitions.arguments import BASE_TYPES, get_type_range, get_type_size, is_integer_type
from mavevents.definitions.builtin import build_common_component
from mavevents.definitions.document import Json, get_object, read_json, read_text
from mavevents.definitions.model import APPEND_TYPE, MAX_COMPONENT_ID, MAX_MODE_GROUP, SUB_ID_MASK
from mavevents.definitions.sources import find_metadata
from mavevents.definitions.template_validation import find_template_errors
from mavevents.files import FileOrBytes, get_source_name

PX4_ARGUMENT_BYTES = 25
_MAX_MESSAGE_LENGTH = 120
_PROTOCOLS = ("calibration", "health_and_arming_check")
_JSON_TYPE_NAMES = {str: "a string", int: "an integer", bool: "true or false", list: "a list", dict: "an object"}


class _NameRule(NamedTuple):
    pattern: str
    description: str


_LOWER_CASE_IDENTIFIER = _NameRule(r"[a-z_][a-z0-9_]*", "a lower-case identifier")
_IDENTIFIER = _NameRule(r"[A-Za-z_][A-Za-z0-9_]*", "an identifier")
_ENUM_IDENTIFIER = _NameRule(r"[A-Za-z_][A-Za-z0-9_]*_t", "an identifier that ends in _t")


class _SummaryRule(NamedTuple):
    argument_names: tuple[str, ...]
    component_masks: slice  # the arguments that are bit masks of health components


_SUMMARY_RULES = {  # by event group
    "arming_check": _SummaryRule(("chunk_idx", "error", "warning", "can_arm", "can_run"), slice(1, 3)),
    "health": _SummaryRule(("chunk_idx", "is_present", "error", "warning"), slice(1, 4)),
}


class _DeclaredArgument(NamedTuple):
    name: str
    type_name: str  # that of an enum is qualified with its namespace

    @property
    def is_enum(self) -> bool:
        return "::" in self.type_name


class _EventScope(NamedTuple):
    component_path: str
    namespace: str
    group: str


@dataclass(frozen=True)
class Fault:
    """One violation of the metadata format, at the JSON path `path`."""

    path: str
    message: str

    def __str__(self) -> str:
        return f"{self.path or '/'}: {self.message}"


def validate_definitions(source: FileOrBytes, *, max_argument_bytes: int = PX4_ARGUMENT_BYTES) -> list[Fault]:
    """Return all faults of a metadata file. Raise `DefinitionsError` if it is not JSON.

    Args:
        source: A metadata file, plain or xz, as a path or as bytes; a `.px4` firmware file; or a build directory.
        max_argument_bytes: The limit on the size of one event's arguments. The default is that of PX4.
    """
    name = get_source_name(source, "the metadata")
    content = find_metadata(source, name)
    tree_of_pairs = json.loads(read_text(content, name), object_pairs_hook=tuple)
    validator = _Validator(read_json(content, name), max_argument_bytes)
    return [*_find_duplicate_keys(tree_of_pairs, ""), *validator.find_faults()]


def _find_duplicate_keys(node: object, path: str) -> Iterator[Fault]:
    """`node` is a JSON tree in which each object is a tuple of (key, value) pairs."""
    if isinstance(node, list):
        for index, child in enumerate(node):
            yield from _find_duplicate_keys(child, f"{path}/{index}")
    elif isinstance(node, tuple):
        for key, count in Counter(key for key, _ in node).items():
            if count > 1:
                yield Fault(f"{path}/{key}", f"this key occurs {count} times in one object")
        for key, child in node:
            yield from _find_duplicate_keys(child, f"{path}/{key}")


class _Validator:
    def __init__(self, document: Json, max_argument_bytes: int) -> None:
        self._document = document
        self._max_argument_bytes = max_argument_bytes
        self._faults: list[Fault] = []
        self._first_paths: dict[tuple[str, str, object], str] = {}  # see `_check_unique`
        self._component_mask_types: dict[str, str] = {}  # by component path
        self._enum_base_types = {
            f"{component.get('namespace')}::{name}": enum.get("type")
            for component in (build_common_component(), *get_object(document, "components").values())
            for name, enum in get_object(component, "enums").items()
            if isinstance(enum, dict)
        }

    def find_faults(self) -> list[Fault]:
        root = self._check_fields("", self._document, {"version": int, "components": dict}, {"translation": dict})
        if root.get("version", 2) != 2:
            self._add_fault("/version", "must be 2")
        for key, component in root.get("components", {}).items():
            self._check_component(f"/components/{key}", key, component)
        return self._faults

    def _add_fault(self, path: str, message: str) -> None:
        self._faults.append(Fault(path, message))

    def _check_fields(
        self, path: str, node: object, required: Mapping[str, type], optional: Mapping[str, type]
    ) -> Json:
        """Check the fields of an object against the expected types, and return the valid ones."""
        if not isinstance(node, dict):
            self._add_fault(path, "must be an object")
            return {}
        for name in required:
            if name not in node:
                self._add_fault(path, f"'{name}' is missing")
        expected_types = {**required, **optional}
        valid_fields = {}
        for name, value in node.items():
            if name not in expected_types:
                self._add_fault(f"{path}/{name}", f"unknown property; expected one of {', '.join(expected_types)}")
            elif type(value) is not expected_types[name]:
                self._add_fault(f"{path}/{name}", f"must be {_JSON_TYPE_NAMES[expected_types[name]]}")
            else:
                valid_fields[name] = value
        return valid_fields

    def _check_name(self, path: str, name: str | None, rule: _NameRule) -> None:
        if name is not None and not re.fullmatch(rule.pattern, name):
            self._add_fault(path, f"{name!r} must be {rule.description}")

    def _check_numeric_key(self, path: str, key: str, maximum: int) -> int | None:
        """Return the value of `key`, or None if it is invalid."""
        if re.fullmatch(r"0|[1-9][0-9]{0,19}", key) and int(key) <= maximum:
            return int(key)
        self._add_fault(path, f"the key must be a decimal number from 0 to {maximum}")
        return None

    def _check_unique(self, path: str, scope_path: str, label: str, value: object) -> None:
        """Check that no other item below `scope_path` has the same `value` for `label`."""
        if value is None:
            return
        first_path = self._first_paths.setdefault((scope_path, label, value), path)
        if first_path != path:
            self._add_fault(path, f"the {label} {value!r} is already used at {first_path}")

    def _check_component(self, path: str, key: str, node: object) -> None:
        self._check_numeric_key(path, key, MAX_COMPONENT_ID)
        optional = {"enums": dict, "event_groups": dict, "supported_protocols": list, "navigation_mode_groups": dict}
        component = self._check_fields(path, node, {"namespace": str}, optional)
        namespace = component.get("namespace")
        self._check_name(f"{path}/namespace", namespace, _LOWER_CASE_IDENTIFIER)
        self._check_unique(f"{path}/namespace", "", "namespace", namespace)
        for index, protocol in enumerate(component.get("supported_protocols", [])):
            if protocol not in _PROTOCOLS:
                self._add_fault(f"{path}/supported_protocols/{index}", f"must be one of {', '.join(_PROTOCOLS)}")
        if "navigation_mode_groups" in component:
            self._check_mode_groups(f"{path}/navigation_mode_groups", component["navigation_mode_groups"])
        for name, enum in component.get("enums", {}).items():
            self._check_enum(f"{path}/enums/{name}", name, enum)
        for name, group in component.get("event_groups", {}).items():
            self._check_event_group(f"{path}/event_groups/{name}", _EventScope(path, str(namespace), name), group)

    def _check_mode_groups(self, path: str, node: object) -> None:
        for key, modes in self._check_fields(path, node, {"groups": dict}, {}).get("groups", {}).items():
            self._check_numeric_key(f"{path}/groups/{key}", key, MAX_MODE_GROUP)
            if not isinstance(modes, list) or not all(type(mode) is int and 0 <= mode < 1 << 32 for mode in modes):
                self._add_fault(f"{path}/groups/{key}", "must be a list of 32-bit custom_mode numbers")

    def _check_enum(self, path: str, name: str, node: object) -> None:
        self._check_name(path, name, _ENUM_IDENTIFIER)
        optional = {"description": str, "is_bitfield": bool, "separator": str, "entries": dict}
        enum = self._check_fields(path, node, {"type": str}, optional)
        base_type = enum.get("type", "uint64_t")
        if not is_integer_type(base_type):
            self._add_fault(f"{path}/type", f"{base_type!r} is not an integer type")
            base_type = "uint64_t"
        for key, entry_node in enum.get("entries", {}).items():
            entry_path = f"{path}/entries/{key}"
            value = self._check_numeric_key(entry_path, key, get_type_range(base_type)[-1])
            if enum.get("is_bitfield") and value is not None and value.bit_count() > 1:
                self._add_fault(entry_path, "a bitfield's key must be the value of a single bit")
            entry = self._check_fields(entry_path, entry_node, {"name": str, "description": str}, {"comment": str})
            self._check_name(f"{entry_path}/name", entry.get("name"), _LOWER_CASE_IDENTIFIER)
            self._check_unique(f"{entry_path}/name", path, "entry name", entry.get("name"))

    def _check_event_group(self, path: str, scope: _EventScope, node: object) -> None:
        self._check_name(path, scope.group, _LOWER_CASE_IDENTIFIER)
        for key, event in self._check_fields(path, node, {"events": dict}, {}).get("events", {}).items():
            event_path = f"{path}/events/{key}"
            sub_id = self._check_numeric_key(event_path, key, SUB_ID_MASK)
            self._check_unique(event_path, scope.component_path, "sub id", sub_id)
            self._check_event(event_path, scope, event)

    def _check_event(self, path: str, scope: _EventScope, node: object) -> None:
        optional = {"description": str, "type": str, "instance_arg_index": int, "arguments": list}
        event = self._check_fields(path, node, {"name": str, "message": str}, optional)
        if not isinstance(node, dict):
            return
        self._check_name(f"{path}/name", event.get("name"), _IDENTIFIER)
        self._check_unique(f"{path}/name", scope.component_path, "event name", event.get("name"))
        arguments = self._check_arguments(f"{path}/arguments", scope.namespace, event.get("arguments", []))
        if "message" in event and not re.fullmatch(rf"[^\r\n]{{1,{_MAX_MESSAGE_LENGTH}}}", event["message"]):
            self._add_fault(f"{path}/message", f"must be one line of 1 to {_MAX_MESSAGE_LENGTH} characters")
        for field in ("message", "description"):
            for error in find_template_errors(event.get(field, ""), len(arguments)):
                self._add_fault(f"{path}/{field}", error)
        if "instance_arg_index" in event and not 0 <= event["instance_arg_index"] < len(arguments):
            self._add_fault(f"{path}/instance_arg_index", "names no argument")
        self._check_event_type(path, scope, event.get("type"), arguments)

    def _check_arguments(self, path: str, namespace: str, nodes: list[Any]) -> list[_DeclaredArgument]:
        arguments = [self._check_argument(path, index, namespace, node) for index, node in enumerate(nodes)]
        base_types = [str(self._enum_base_types.get(argument.type_name, argument.type_name)) for argument in arguments]
        size = sum(get_type_size(base_type) for base_type in base_types if base_type in BASE_TYPES)
        if size > self._max_argument_bytes:
            self._add_fault(path, f"the arguments take {size} bytes; the limit is {self._max_argument_bytes}")
        return arguments

    def _check_argument(self, list_path: str, index: int, namespace: str, node: object) -> _DeclaredArgument:
        path = f"{list_path}/{index}"
        argument = self._check_fields(path, node, {"name": str, "type": str}, {"description": str})
        self._check_name(f"{path}/name", argument.get("name"), _IDENTIFIER)
        self._check_unique(f"{path}/name", list_path, "argument name", argument.get("name"))
        type_name = argument.get("type", "uint8_t")
        if type_name not in BASE_TYPES:
            type_name = type_name if "::" in type_name else f"{namespace}::{type_name}"
            if type_name not in self._enum_base_types:
                self._add_fault(f"{path}/type", f"{argument['type']!r} is neither a base type nor a known enum")
        return _DeclaredArgument(argument.get("name", ""), type_name)

    def _check_event_type(
        self, path: str, scope: _EventScope, event_type: str | None, arguments: list[_DeclaredArgument]
    ) -> None:
        """Check the rules that the group and the type of an event impose on its arguments."""
        if event_type == "summary":
            self._check_summary(path, scope, arguments)
        elif event_type == APPEND_TYPE:
            self._check_append_event(path, scope, arguments)
        elif event_type is not None:
            self._add_fault(f"{path}/type", f"must be 'summary' or '{APPEND_TYPE}'")
        elif scope.group in _SUMMARY_RULES:
            has_component_index = arguments[1:2] == [_DeclaredArgument("health_component_index", "uint8_t")]
            if not has_component_index or not arguments[0].is_enum:
                message = "a check starts with an enum of mode groups and a uint8_t 'health_component_index'"
                self._add_fault(f"{path}/arguments", message)

    def _check_summary(self, path: str, scope: _EventScope, arguments: list[_DeclaredArgument]) -> None:
        rule = _SUMMARY_RULES.get(scope.group)
        if rule is None:
            self._add_fault(f"{path}/type", "'summary' is allowed only in the groups health and arming_check")
            return
        names = tuple(argument.name for argument in arguments[: len(rule.argument_names)])
        if names != rule.argument_names:
            self._add_fault(f"{path}/arguments", f"a summary in '{scope.group}' takes {', '.join(rule.argument_names)}")
            return
        for mask in arguments[rule.component_masks]:
            if mask.is_enum:
                self._component_mask_types.setdefault(scope.component_path, mask.type_name)
            if self._component_mask_types.get(scope.component_path) != mask.type_name:
                self._add_fault(f"{path}/arguments", "the component masks of both summaries must share one enum")
                return

    def _check_append_event(self, path: str, scope: _EventScope, arguments: list[_DeclaredArgument]) -> None:
        if scope.group != "default":
            self._add_fault(f"{path}/type", f"'{APPEND_TYPE}' is allowed only in the group default")
        elif not arguments or arguments[0].type_name != "uint32_t":
            self._add_fault(f"{path}/arguments", "the first argument must be the mode, a uint32_t")
