"""Filters that select stream entries.

- A filter takes one value or a collection, of which any may match. All given filters must match.
- A filter that can never match raises `ConfigurationError`, because the reader would otherwise wait silently.
- `kind`, `detail` and `activity` are open enumerations: newer workers may write values that this client does not know.
  An unknown value is only logged, unless it resembles a known value or belongs to another of these filters.
"""

import logging
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, TypedDict, Unpack, get_args

from mavevents.bus.storage import routes
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import parse_payload
from mavevents.bus.storage.streams import Entry
from mavevents.client.suggestions import find_closest_match
from mavevents.errors import ConfigurationError
from mavevents.models.base import DRONE_ID_PATTERN, Payload
from mavevents.models.events import LossNotice, ParsedEvent, get_most_severe_level
from mavevents.models.flight import Action, Activity, Cause, Change, ChangeKind, Detail
from mavevents.models.history import FlightSummary
from mavevents.models.levels import LEVELS, get_level_rank

logger = logging.getLogger("mavevents")

LOSS_REASONS = ("unavailable", "timeout", "reboot", "overflow", "trimmed", "end_of_log")
_KINDS_BY_FIELD = {"cause": ("failsafe", "failsafe_ended"), "action": ("failsafe",)}  # the changes that have the field
_OPEN_ENUMERATIONS = {"kind": get_args(ChangeKind), "detail": get_args(Detail), "activity": get_args(Activity)}
_TYPO_SIMILARITY = 0.8  # at 0.7, `mission_paused` would count as a typo of `mission_finished`

type Strings = str | Collection[str] | None
type Booleans = bool | Collection[bool] | None
type ValueParser = Callable[[str, object], Iterable[object]]  # (filter name, one value) -> the matching field values


class EventFilters(TypedDict, total=False):
    """`level` matches that level and all more severe ones. `name` may be qualified, as in `px4::name`."""

    drone: Strings
    namespace: Strings
    name: Strings
    level: Strings
    display: Booleans


class ChangeFilters(TypedDict, total=False):
    drone: Strings
    kind: Strings
    level: Strings
    cause: Strings
    action: Strings
    detail: Strings
    activity: Strings
    alarm: Booleans


class LossFilters(TypedDict, total=False):
    drone: Strings
    reason: Strings


class AnyFilters(EventFilters, ChangeFilters, LossFilters, total=False):
    """The filters of a method whose `of` parameter determines the valid subset."""


class _UnknownFilterError(ConfigurationError, TypeError):
    """It is also a `TypeError`, like Python's error for an unexpected keyword argument."""


def validate_drone_id(value: object) -> str:
    """Return `value` as a drone id. An integer is a system id, which is the id of a drone without a name."""
    drone_id = str(value) if type(value) is int else value
    if not isinstance(drone_id, str) or not re.fullmatch(DRONE_ID_PATTERN, drone_id):
        raise ConfigurationError(f"invalid drone name {value!r}: expected 1 to 64 letters, digits or _ . -")
    return drone_id


def _format_unknown_value(name: str, value: object, choices: Collection[str]) -> str:
    closest_match = find_closest_match(str(value), choices)
    suggestion = f"Did you mean {closest_match}? " if closest_match else ""
    return f"unknown {name} {value!r}. {suggestion}Choose from {', '.join(choices)}."


def _parse_drone(name: str, value: object) -> list[str]:
    return [validate_drone_id(value)]


def _parse_string(name: str, value: object) -> list[str]:
    if not isinstance(value, str) or not value:
        raise ConfigurationError(f"invalid value {value!r} for the filter {name}: expected a non-empty string")
    return [value]


def _parse_boolean(name: str, value: object) -> list[object]:
    if value not in (True, False):
        raise ConfigurationError(f"invalid value {value!r} for the filter {name}: expected True or False")
    return [value]


def _parse_level(name: str, value: object) -> Iterable[str]:
    return LEVELS[: get_level_rank(str(value)) + 1]


def _parse_choice(choices: Collection[str], name: str, value: object) -> list[str]:
    choice = str(value).lower()
    if choice not in choices:
        raise ConfigurationError(_format_unknown_value(name, value, choices))
    return [choice]


def _parse_open_choice(name: str, value: object) -> list[str]:
    choice = str(value).lower()
    choices = _OPEN_ENUMERATIONS[name]
    if choice in choices:
        return [choice]
    message = _format_unknown_value(name, value, choices)
    for other_name, other_choices in _OPEN_ENUMERATIONS.items():
        if choice in other_choices:
            raise ConfigurationError(f"{message} The filter {other_name} takes {choice!r}.")
    is_identifier = isinstance(value, str) and re.fullmatch(r"[a-z][a-z0-9_]*", choice)
    if not is_identifier or find_closest_match(choice, choices, _TYPO_SIMILARITY):
        raise ConfigurationError(message)
    logger.warning("only newer workers can match this filter: %s", message)
    return [choice]


class Filter[P: Payload]:
    """Selects the payloads of one stream. The keyword arguments are the filters; a value of None matches everything."""

    model: type[P]
    stream: ClassVar[Route]
    _value_parsers: ClassVar[dict[str, ValueParser]]  # by filter name

    def __init__(self, **filters: Any) -> None:
        self._accepted_values: dict[str, frozenset[object]] = {}  # by payload field
        for name, value in filters.items():
            self._validate_filter_name(name)
            if value is not None:
                field = "drone_id" if name == "drone" else name
                self._accepted_values[field] = self._parse_values(name, value)

    def accepts(self, item: P) -> bool:
        return all(getattr(item, field) in values for field, values in self._accepted_values.items())

    def accepts_drone(self, drone_id: str) -> bool:
        drone_ids = self._accepted_values.get("drone_id")
        return drone_ids is None or drone_id in drone_ids

    def parse_if_accepted(self, entry: Entry) -> P | None:
        """Return the payload of `entry`, or None if it is malformed or does not match."""
        item = parse_payload(self.model, entry.data, f"entry {entry.id} of {self.stream.pattern}")
        return item if item and self.accepts(item) else None

    def get_deduplication_key(self, item: P) -> Hashable:
        """Return a key that is equal for `item` and for a copy that a worker stored again."""
        return item

    def _validate_filter_name(self, name: str) -> None:
        if name in self._value_parsers:
            return
        message = _format_unknown_value("filter", name, self._value_parsers)
        for filter_type in FILTER_TYPES:
            if name in filter_type._value_parsers:
                raise _UnknownFilterError(f"{message} The filter {name} requires of={filter_type.model.__name__}.")
        raise _UnknownFilterError(message)

    def _parse_values(self, name: str, argument: object) -> frozenset[object]:
        values = [argument]
        if isinstance(argument, Iterable) and not isinstance(argument, str | bytes):
            values = list(argument)
        if not values:
            raise ConfigurationError(f"the filter {name} is empty, so nothing can match. Pass None to match all.")
        parse_value = self._value_parsers[name]
        return frozenset(match for value in values for match in parse_value(name, value))


class EventFilter(Filter[ParsedEvent]):
    model = ParsedEvent
    stream = routes.PARSED_STREAM
    _value_parsers: ClassVar = {
        "drone": _parse_drone,
        "namespace": _parse_string,
        "name": _parse_string,
        "level": _parse_level,
        "display": _parse_boolean,
    }

    def __init__(self, **filters: Unpack[EventFilters]) -> None:
        super().__init__(**filters)
        # These two filters are not comparisons with a single field.
        self._names = self._accepted_values.pop("name", None)
        self._levels = self._accepted_values.pop("level", None)

    def accepts(self, item: ParsedEvent) -> bool:
        if self._names and item.name not in self._names and f"{item.namespace}::{item.name}" not in self._names:
            return False
        if self._levels and get_most_severe_level(item) not in self._levels:
            return False
        return super().accepts(item)

    def get_deduplication_key(self, item: ParsedEvent) -> Hashable:
        return item.uid, item.known  # an unknown event is published again, with the same uid, once it is resolved


class ChangeFilter(Filter[Change]):
    model = Change
    stream = routes.CHANGES_STREAM
    _value_parsers: ClassVar = {
        "drone": _parse_drone,
        "kind": _parse_open_choice,
        "level": _parse_level,
        "cause": partial(_parse_choice, get_args(Cause)),
        "action": partial(_parse_choice, get_args(Action)),
        "detail": _parse_open_choice,
        "activity": _parse_open_choice,
        "alarm": _parse_boolean,
    }

    def __init__(self, **filters: Unpack[ChangeFilters]) -> None:
        super().__init__(**filters)
        accepted_kinds = self._accepted_values.get("kind")
        for field, kinds in _KINDS_BY_FIELD.items():
            if field in self._accepted_values and accepted_kinds and accepted_kinds.isdisjoint(kinds):
                raise ConfigurationError(f"the filter {field} can match only the kind {' or '.join(kinds)}")

    def get_deduplication_key(self, item: Change) -> Hashable:
        return item.uid


class LossFilter(Filter[LossNotice]):
    model = LossNotice
    stream = routes.LOST_STREAM
    _value_parsers: ClassVar = {"drone": _parse_drone, "reason": partial(_parse_choice, LOSS_REASONS)}


class FlightFilter(Filter[FlightSummary]):
    model = FlightSummary
    stream = routes.FLIGHTS_STREAM
    _value_parsers: ClassVar = {"drone": _parse_drone}


FILTER_TYPES: tuple[type[Filter[Any]], ...] = (EventFilter, ChangeFilter, LossFilter, FlightFilter)


def create_filter[P: Payload](model: type[P], filters: Mapping[str, Any]) -> Filter[P]:
    """Create the filter for the stream whose payload type is `model`, the client's parameter `of`."""
    for filter_type in FILTER_TYPES:
        if filter_type.model is model:
            return filter_type(**filters)
    model_names = ", ".join(filter_type.model.__name__ for filter_type in FILTER_TYPES)
    raise ConfigurationError(f"invalid value {model!r} for 'of': expected one of the classes {model_names}")
