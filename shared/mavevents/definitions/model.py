"""Compiled metadata: event definitions that decode, encode and render their arguments."""

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mavevents.definitions import syntax
from mavevents.definitions.arguments import BASE_TYPES, MAX_ARGUMENT_BYTES, Argument, Enum, Value
from mavevents.definitions.style import Style, is_web_url
from mavevents.definitions.template import compile_template
from mavevents.errors import EncodeError

# An event id has the id of its metadata component in the high byte, and the sub id in the other three.
SUB_ID_MASK = 0xFFFFFF
MAX_COMPONENT_ID = 255
MAX_MODE_GROUP = 63
APPEND_TYPE = "append_health_and_arming_messages"


def build_struct_format(arguments: Sequence[Argument]) -> str:
    return "<" + "".join(BASE_TYPES[argument.base_type] for argument in arguments)


class EventDefinition:
    """The definition of one event id, with its templates compiled for one style.

    Attributes:
        message: The template of the one-line message.
        description: The template of the longer description, which may be empty.
        parameters: The names of the autopilot parameters that the templates mention.
        links: The http and https URLs that the templates link to.
    """

    __slots__ = (
        "_compiled_description",
        "_compiled_message",
        "_struct",
        "_transmitted_size",
        "arguments",
        "description",
        "group",
        "id",
        "links",
        "message",
        "name",
        "namespace",
        "parameters",
        "type",
    )

    def __init__(
        self,
        *,
        id: int,
        namespace: str,
        name: str,
        group: str,
        type: str,
        message: str,
        description: str,
        arguments: tuple[Argument, ...],
        style: Style,
    ) -> None:
        self.id = id
        self.namespace = namespace
        self.name = name
        self.group = group
        self.type = type
        self.message = message
        self.description = description
        self.arguments = arguments
        self._struct = struct.Struct(build_struct_format(arguments))
        self._transmitted_size = _compute_transmitted_size(self._struct.format)
        message_parts = syntax.parse_template(message, len(arguments), style.profile)
        description_parts = syntax.parse_template(description, len(arguments), style.profile)
        self._compiled_message = compile_template(message_parts, arguments, style)
        self._compiled_description = compile_template(description_parts, arguments, style)
        parts = message_parts + description_parts
        self.parameters = tuple(dict.fromkeys(part.name for part in parts if isinstance(part, syntax.Parameter)))
        urls = dict.fromkeys(part.url for part in parts if isinstance(part, syntax.Link))
        self.links = tuple(filter(is_web_url, urls))

    def __repr__(self) -> str:
        return f"<EventDefinition {self.qualified_name}>"

    @property
    def qualified_name(self) -> str:
        return f"{self.namespace}::{self.name}"

    def unpack_values(self, data: bytes) -> tuple[Value, ...]:
        """Return the argument values in declared order. Missing bytes are zero: MAVLink omits trailing zeros."""
        return self._struct.unpack(data[: self._transmitted_size].ljust(self._struct.size, b"\0"))

    def decode(self, data: bytes) -> dict[str, Value]:
        """Return the argument values by name."""
        return {argument.name: value for argument, value in zip(self.arguments, self.unpack_values(data), strict=True)}

    def render(self, data: bytes) -> tuple[str, str]:
        """Return the message and the description for the argument bytes `data`. This never raises."""
        message = self._compiled_message
        description = self._compiled_description
        if isinstance(message, str) and isinstance(description, str):
            return message, description
        values = self.unpack_values(data)
        return (
            message if isinstance(message, str) else message(values),
            description if isinstance(description, str) else description(values),
        )

    def encode(self, values: Mapping[str, object], *, declared_only: bool = False) -> bytes:
        """Return the argument bytes for `values`, which are by name. Raise `EncodeError` if they are invalid.

        With `declared_only=True`, an enum accepts only the values that it has entries for.
        """
        if self._struct.size > MAX_ARGUMENT_BYTES:
            raise EncodeError(f"the arguments of {self.name} take more than the {MAX_ARGUMENT_BYTES} bytes of an event")
        self._check_argument_names(values)
        numbers = []
        for argument in self.arguments:
            try:
                numbers.append(argument.convert_value(values[argument.name], declared_only=declared_only))
            except EncodeError as error:
                raise EncodeError(f"argument {argument.name} of {self.name}: {error}") from None
        return self._struct.pack(*numbers)

    def _check_argument_names(self, values: Mapping[str, object]) -> None:
        expected_names = [argument.name for argument in self.arguments]
        if missing_names := [name for name in expected_names if name not in values]:
            raise EncodeError(f"{self.name} is missing the argument {', '.join(missing_names)}")
        if unknown_names := [name for name in values if name not in expected_names]:
            expected = ", ".join(expected_names) or "none"
            raise EncodeError(f"{self.name} has no argument {', '.join(unknown_names)}; it takes {expected}")


def _compute_transmitted_size(struct_format: str) -> int:
    """Return the size of the arguments that end within an EVENT message. All later arguments read as zero."""
    while struct.calcsize(struct_format) > MAX_ARGUMENT_BYTES:
        struct_format = struct_format[:-1]
    return struct.calcsize(struct_format)


@dataclass(frozen=True)
class Component:
    id: int
    namespace: str
    mode_groups: Mapping[int, tuple[int, ...]]  # the `custom_mode` values, by bit index


@dataclass(frozen=True, repr=False, eq=False)
class Definitions:
    """The event definitions of one firmware. `warnings` lists the items that were skipped while loading."""

    events: Mapping[int, EventDefinition]
    enums: Mapping[str, Enum]
    components: Mapping[int, Component]
    style: Style
    warnings: list[str] = field(default_factory=list)

    def __iter__(self) -> Iterator[EventDefinition]:
        return iter(self.events.values())

    @cached_property
    def summaries(self) -> list[EventDefinition]:
        """The summary events of the health and arming check reports."""
        return [event for event in self if event.type == "summary"]

    def get(self, key: int | str) -> EventDefinition | None:
        """Return the event whose id, name or `namespace::name` is `key`."""
        if isinstance(key, int):
            return self.events.get(key)
        return next((event for event in self if key in (event.name, event.qualified_name)), None)

    def search(self, query: str) -> list[EventDefinition]:
        """Return the matches of the first criterion that has any.

        The criteria are the id or sub id, in decimal or with `0x`; the exact name; and all whitespace-separated terms
        of `query` occurring in the name or the templates, ignoring case.
        """
        query = query.strip()
        if id_matches := self._find_by_id(query):
            return id_matches
        if name_match := self.get(query):
            return [name_match]
        terms = query.casefold().split()
        return [event for event in self if _contains_terms(event, terms)]

    def _find_by_id(self, query: str) -> list[EventDefinition]:
        try:
            number = int(query, 16 if query.lower().startswith("0x") else 10)
        except ValueError:
            return []
        return [event for event in self if number in (event.id, event.id & SUB_ID_MASK)]


def _contains_terms(event: EventDefinition, terms: list[str]) -> bool:
    text = f"{event.qualified_name} {event.message} {event.description}".casefold()
    return all(term in text for term in terms)
