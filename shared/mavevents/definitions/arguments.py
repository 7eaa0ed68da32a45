"""The types of event arguments, and the conversion of values to those types."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass

from mavevents.errors import EncodeError

MAX_ARGUMENT_BYTES = 40  # the size of `arguments` in the EVENT message
# The `struct` format character of each base type.
BASE_TYPES = {
    "uint8_t": "B",
    "int8_t": "b",
    "uint16_t": "H",
    "int16_t": "h",
    "uint32_t": "I",
    "int32_t": "i",
    "uint64_t": "Q",
    "int64_t": "q",
    "float": "f",
}
MAX_UINT64 = (1 << 64) - 1
_MAX_FLOAT32 = 3.4028235e38

type Value = int | float


def is_integer_type(type_name: str) -> bool:
    return type_name in BASE_TYPES and type_name != "float"


def get_type_size(base_type: str) -> int:
    return struct.calcsize("<" + BASE_TYPES[base_type])


def get_type_range(base_type: str) -> range:
    """Return the values of an integer type."""
    value_count = 1 << 8 * get_type_size(base_type)
    return range(value_count) if base_type.startswith("u") else range(-value_count // 2, value_count // 2)


@dataclass(frozen=True, slots=True)
class EnumEntry:
    name: str
    description: str


@dataclass(frozen=True, slots=True)
class Enum:
    name: str  # qualified with its namespace
    base_type: str
    entries: Mapping[int, EnumEntry]
    is_bitfield: bool = False
    separator: str = "|"

    def format_value(self, value: int) -> str:
        """Return the description of `value` or, for a bitfield, the joined descriptions of its bits."""
        unsigned_value = value & MAX_UINT64  # libevents converts every value to uint64_t
        if not self.is_bitfield:
            entry = self.entries.get(unsigned_value)
            return entry.description if entry else f"(unknown: {unsigned_value})"
        remaining_bits = value
        if value < 0:
            remaining_bits &= (1 << 8 * get_type_size(self.base_type)) - 1
        descriptions = []
        while remaining_bits:
            lowest_bit = remaining_bits & -remaining_bits
            remaining_bits ^= lowest_bit
            entry = self.entries.get(lowest_bit)
            descriptions.append(entry.description if entry else f"(unknown: {unsigned_value})")
        return self.separator.join(descriptions)

    def get_entry_value(self, name: object) -> int:
        """Return the value of the entry `name`. Raise `EncodeError` if there is none."""
        for value, entry in self.entries.items():
            if entry.name == name:
                return value
        names = ", ".join(entry.name for entry in self.entries.values())
        raise EncodeError(f"{name!r} is not one of {names}")

    def is_declared(self, value: int) -> bool:
        """Return whether `value` has an entry or, for a bitfield, whether each of its bits has."""
        if not self.is_bitfield:
            return value in self.entries
        return all(1 << bit in self.entries for bit in range(64) if value >> bit & 1)


@dataclass(frozen=True, slots=True)
class Argument:
    name: str
    base_type: str
    enum: Enum | None = None

    def convert_value(self, value: object, *, declared_only: bool) -> Value:
        """Return the number to pack for `value`. Raise `EncodeError` if it is invalid for this argument.

        `value` is a number, the name of an enum entry or, for a bitfield, a list of names. With `declared_only=True`,
        an enum accepts only the values that it has entries for.
        """
        number = self._resolve_names(value)
        is_float_type = self.base_type == "float"
        if not isinstance(number, int | float) or (is_float_type and isinstance(number, bool)):
            raise EncodeError(f"{number!r} is not a number")
        if is_float_type:
            return _to_float32(number)
        integer = _to_integer(number, self.base_type)
        if declared_only and self.enum and not self.enum.is_declared(integer):
            raise EncodeError(f"{integer} is out of range: {self.enum.name} has no such value")
        return integer

    def _resolve_names(self, value: object) -> object:
        if self.enum is None:
            return value
        if isinstance(value, str):
            return self.enum.get_entry_value(value)
        if self.enum.is_bitfield and isinstance(value, list | tuple):
            return sum({self.enum.get_entry_value(name) for name in value})
        return value


def _to_float32(number: Value) -> float:
    if _MAX_FLOAT32 < abs(number) < math.inf:
        raise EncodeError(f"{number} is out of range for a 32-bit float")
    return float(number)


def _to_integer(number: Value, base_type: str) -> int:
    if not number.is_integer():
        raise EncodeError(f"{number} is not a whole number")
    integer = int(number)
    valid_range = get_type_range(base_type)
    if integer not in valid_range:
        raise EncodeError(f"{integer} is out of range for {base_type} ({valid_range[0]} to {valid_range[-1]})")
    return integer
