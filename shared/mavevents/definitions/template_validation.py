"""The validator's rules for message templates. They are stricter than what the renderer accepts."""

import re
from collections.abc import Iterator

from mavevents.definitions import syntax
from mavevents.definitions.style import TEMPLATE_UNITS

# An escape sequence, a tag, a placeholder, the start of a URL, or a single special character.
_TOKEN = re.compile(r"\\.|<[^<>]*>|\{[^{}]*\}|https?://|[<>{}\\]", re.DOTALL)
_TAG = re.compile(r'<(/?)([a-z]+)(?: ([a-z]+)="((?:\\.|[^"\\])*)")?>')
_PLACEHOLDER = re.compile(r"\{([1-9][0-9]*|0)(?::(?:\.[0-9]+)?)?(.*)\}", re.DOTALL)
_ATTRIBUTE_BY_TAG = {"a": "href", "param": None, "profile": "name", "unknown": None}
_PROFILE_SELECTORS = ("dev", "normal", "!dev", "!normal")


def find_template_errors(template: str, argument_count: int) -> Iterator[str]:
    """Yield a message for each error in `template`."""
    if exceeded_limit := syntax.describe_exceeded_limit(template):
        yield f"the text {exceeded_limit}"
        return
    tag_checker = _TagChecker()
    for token in _TOKEN.findall(template):
        if token == "\\":
            yield "the text ends in a backslash; write \\\\ for a literal one"
        elif len(token) == 1:
            yield f"stray '{token}'; write \\{token} for a literal one"
        elif token.startswith("{"):
            yield from _find_placeholder_errors(token, argument_count)
        elif token.startswith("http") and "a" not in tag_checker.open_tags:
            yield "a bare URL; wrap it in <a>...</a>"
        elif token.startswith("<") and (error := tag_checker.on_tag(token)):
            yield error
    for name in tag_checker.open_tags:
        yield f"<{name}> is never closed"


class _TagChecker:
    def __init__(self) -> None:
        self.open_tags: list[str] = []  # the outermost first

    def on_tag(self, token: str) -> str | None:
        """Update `open_tags`, and return the error in `token` if it has one."""
        match = _TAG.fullmatch(token)
        if not match:
            return f"{token} is not a well-formed tag; write \\< and \\> for literal brackets"
        closing_slash, name, attribute, value = match.groups()
        if closing_slash:
            return self._on_closing_tag(name)
        error = self._check_opening_tag(name, attribute, value)
        self.open_tags.append(name)
        return error

    def _on_closing_tag(self, name: str) -> str | None:
        if name not in self.open_tags:
            return f"</{name}> has no opening tag"
        innermost_name = self.open_tags[-1]
        if innermost_name != name:
            self.open_tags.remove(name)
            return f"</{name}> comes before </{innermost_name}>"
        self.open_tags.pop()
        return None

    def _check_opening_tag(self, name: str, attribute: str | None, value: str | None) -> str | None:
        if name not in _ATTRIBUTE_BY_TAG:
            return f"unknown tag <{name}>; use a, param or profile"
        if name in self.open_tags:
            return f"<{name}> is nested in another <{name}>"
        if attribute not in (None, _ATTRIBUTE_BY_TAG[name]):
            return f"<{name}> has no attribute '{attribute}'"
        if name == "profile" and value not in _PROFILE_SELECTORS:
            return f"<profile> needs a name, one of {', '.join(_PROFILE_SELECTORS)}"
        return None


def _find_placeholder_errors(token: str, argument_count: int) -> Iterator[str]:
    match = _PLACEHOLDER.fullmatch(token)
    if not match:
        yield f"{token} is not a placeholder; write {{1}} or {{1:.2m}}, or \\{{ and \\}} for literal braces"
        return
    argument_number, unit = match.groups()
    if not 1 <= int(argument_number) <= argument_count:
        yield f"{token} names no argument: the index starts at 1, and the event has {argument_count}"
    if unit and unit not in TEMPLATE_UNITS:
        yield f"{token} has the unknown unit '{unit}'; use {', '.join(TEMPLATE_UNITS)}"
