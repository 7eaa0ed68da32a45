"""Parses a message template into its parts, by the rules of the C++ parser of libevents.

- A backslash makes the next character literal.
- A tag ends at the first closing tag with its name. Without one, its "<" is literal.
- The content of a selected `profile` tag is parsed further, and that of `a` and `param` is not. Any other tag is
  removed with its content.
- A placeholder whose index is not that of an argument is literal.
"""

import re
from dataclasses import dataclass

# These limits keep parsing fast.
MAX_TEMPLATE_LENGTH = 4096
MAX_TAG_COUNT = 128
_MAX_PRECISION = 64

_SPECIAL_CHARACTER = re.compile(r"[\\<{]")
_TAG_NAME = re.compile(r"(?:\\.|[^\\> ])*", re.DOTALL)
_TAG_ATTRIBUTES_AND_END = re.compile(r"(?:\\.|[^\\>])*>", re.DOTALL)
_FIRST_ATTRIBUTE = re.compile(r'((?:(?!=").)*)="((?:\\.|[^\\"])*)"', re.DOTALL)
_C_INTEGER = re.compile(r"[ \t\n\r\v\f]*([+-]?)(0[xX][0-9a-fA-F]+|0[0-7]*|[1-9][0-9]*)")


@dataclass(frozen=True, slots=True)
class Placeholder:
    index: int  # zero-based
    precision: int | None
    unit: str


@dataclass(frozen=True, slots=True)
class Link:
    text: str
    url: str


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str


type Part = str | Placeholder | Link | Parameter
type _ParseResult = tuple[Part, str]  # a part, and the text that remains to be parsed


def describe_exceeded_limit(template: str) -> str | None:
    """Return the part of a message that names the limit that `template` exceeds, or None if it exceeds none."""
    if len(template) > MAX_TEMPLATE_LENGTH:
        return f"is longer than {MAX_TEMPLATE_LENGTH} characters"
    if template.count("<") > MAX_TAG_COUNT:
        return f"has more than {MAX_TAG_COUNT} tags"
    return None


def parse_template(template: str, argument_count: int, profile: str) -> list[Part]:
    """Return the parts of `template` for `profile`. Invalid syntax is literal text, so this never raises."""
    parts: list[Part] = []
    remainder = template
    while match := _SPECIAL_CHARACTER.search(remainder):
        parts.append(remainder[: match.start()])
        part, remainder = _parse_special(match.group(), remainder[match.end() :], argument_count, profile)
        parts.append(part)
    parts.append(remainder)
    return [part for part in parts if part != ""]


def _parse_special(character: str, text: str, argument_count: int, profile: str) -> _ParseResult:
    """Parse the construct that `character` starts. `text` is what follows that character."""
    if character == "\\":
        return text[:1], text[1:]
    result = _parse_tag(text, profile) if character == "<" else _parse_placeholder(text, argument_count)
    return result or (character, text)


def _parse_tag(text: str, profile: str) -> _ParseResult | None:
    name_match = _TAG_NAME.match(text)
    name = name_match.group() if name_match else ""
    closing_tag = f"</{name}>"
    attributes_match = _TAG_ATTRIBUTES_AND_END.match(text, len(name))
    closing_index = text.find(closing_tag, len(name))
    if attributes_match is None or closing_index < 0:
        return None
    content = text[attributes_match.end() : closing_index]
    remainder = text[closing_index + len(closing_tag) :]
    attributes = attributes_match.group()[1:-1]
    if name == "param":
        return Parameter(content), remainder
    if name == "a":
        return Link(content, _get_attribute(attributes, "href") or content), remainder
    if name == "profile" and _is_profile_selected(_get_attribute(attributes, "name"), profile):
        return "", content + remainder
    return "", remainder


def _get_attribute(attributes: str, name: str) -> str:
    """Return the value of the attribute `name`, or "". libevents reads only the first attribute of a tag."""
    match = _FIRST_ATTRIBUTE.match(attributes)
    return match[2] if match and match[1] == name else ""


def _is_profile_selected(selector: str, profile: str) -> bool:
    if selector.startswith("!"):
        return selector[1:] != profile
    return selector in ("", profile)


def _parse_placeholder(text: str, argument_count: int) -> _ParseResult | None:
    content, closing_brace, remainder = text.partition("}")
    argument_number, unit = _parse_c_integer(content)
    if not closing_brace or not 1 <= argument_number <= argument_count:
        return None
    precision = None
    if unit.startswith(":."):
        digit_count, unit = _parse_c_integer(unit[2:])
        precision = min(digit_count, _MAX_PRECISION) if digit_count >= 0 else None
    else:
        unit = unit.removeprefix(":")
    return Placeholder(argument_number - 1, precision, unit), remainder


def _parse_c_integer(text: str) -> tuple[int, str]:
    """Return the value that C's `strtol` reads with base 0, and the text after it."""
    match = _C_INTEGER.match(text)
    if not match:
        return 0, text
    sign, digits = match.groups()
    base = 10
    if digits.startswith(("0x", "0X")):
        base = 16
    elif digits.startswith("0"):
        base = 8
    return int(sign + digits, base), text[match.end() :]
