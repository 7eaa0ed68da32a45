"""Compiles a parsed template, once, into a function from argument values to text."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mavevents.definitions.arguments import Argument
from mavevents.definitions.style import (
    Style,
    UnitConversion,
    escape_text,
    format_link,
    format_parameter,
    get_unit_conversion,
)
from mavevents.definitions.syntax import Link, Parameter, Part, Placeholder

_C_WHITESPACE = " \t\n\r\v\f"

type _Formatter = Callable[[Any], str]
# A template without placeholders compiles to its final text.
type CompiledTemplate = str | Callable[[Sequence[Any]], str]


def compile_template(parts: list[Part], arguments: Sequence[Argument], style: Style) -> CompiledTemplate:
    segments: list[str] = []
    formatters: list[tuple[int, _Formatter]] = []  # for each placeholder, with the index of its argument
    for part in parts:
        if isinstance(part, Placeholder):
            formatters.append((part.index, _build_formatter(part, arguments[part.index], style)))
            segments.append("%s")
        else:
            segments.append(_format_constant(part, style).replace("%", "%%"))
    pattern = "".join(segments)
    if not formatters:
        return (pattern % ()).strip(_C_WHITESPACE)
    only_index, only_formatter = formatters[0]

    def render_single_value(values: Sequence[Any]) -> str:
        return (pattern % only_formatter(values[only_index])).strip(_C_WHITESPACE)

    def render_values(values: Sequence[Any]) -> str:
        texts = [formatter(values[index]) for index, formatter in formatters]
        return (pattern % tuple(texts)).strip(_C_WHITESPACE)

    # One placeholder is the common case, and is faster without the list.
    return render_single_value if len(formatters) == 1 else render_values


def _format_constant(part: str | Link | Parameter, style: Style) -> str:
    if isinstance(part, Link):
        return format_link(part.text, part.url, style)
    if isinstance(part, Parameter):
        return format_parameter(part.name, style)
    return escape_text(part, style)


def _build_formatter(placeholder: Placeholder, argument: Argument, style: Style) -> _Formatter:
    format_value = (
        argument.enum.format_value if argument.enum else _build_number_formatter(placeholder, argument, style)
    )
    if style.format == "text":
        return format_value
    return lambda value: escape_text(format_value(value), style)


def _build_number_formatter(placeholder: Placeholder, argument: Argument, style: Style) -> _Formatter:
    conversion = get_unit_conversion(placeholder.unit, style)
    unit = conversion.unit if conversion else placeholder.unit
    if unit == "m_v":
        unit = "m"
    suffix = f" {unit}" if unit else ""
    if argument.base_type == "float":
        return _build_float_formatter(placeholder.precision, conversion, suffix)
    if conversion:
        return lambda value: f"{round(value * conversion.factor + conversion.offset)}{suffix}"
    if suffix:
        return lambda value: f"{value}{suffix}"
    return str


def _build_float_formatter(precision: int | None, conversion: UnitConversion | None, suffix: str) -> _Formatter:
    format_spec = "g" if precision is None else f".{precision}f"

    def format_float(value: float) -> str:
        if math.isnan(value):  # C prints the sign of a NaN, and Python does not
            return ("-nan" if math.copysign(1, value) < 0 else "nan") + suffix
        if conversion:
            value = value * conversion.factor + conversion.offset
        return format(value, format_spec) + suffix

    return format_float
