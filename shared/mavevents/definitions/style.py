"""The options for rendering texts: the profile, the markup and the units."""

import html
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args
from urllib.parse import quote

from mavevents.errors import ConfigurationError

# Plain aliases, because `get_args` and Typer do not resolve a `type` statement.
Profile = Literal["dev", "normal"]
Format = Literal["text", "html", "markdown"]
Units = Literal["metric", "imperial"]


class UnitConversion(NamedTuple):
    factor: float
    offset: float
    unit: str


# By the unit in a template. `m_v` is a vertical distance.
_IMPERIAL_CONVERSIONS = {
    "m": UnitConversion(1 / 0.3048, 0.0, "ft"),
    "m_v": UnitConversion(1 / 0.3048, 0.0, "ft"),
    "m/s": UnitConversion(1 / 0.44704, 0.0, "mph"),
    "m^2": UnitConversion(1 / 0.3048**2, 0.0, "ft^2"),
    "C": UnitConversion(1.8, 32.0, "F"),
}
TEMPLATE_UNITS = tuple(_IMPERIAL_CONVERSIONS)
_WEB_URL = re.compile(r"https?://[^\s\x00-\x1f]+", re.IGNORECASE)
# All ASCII punctuation, because even "." and ":" can start a list or an automatic link.
_MARKDOWN_PUNCTUATION = re.compile(r"[!-/:-@\[-`{-~]")


@dataclass(frozen=True)
class Style:
    """How texts are rendered. An unknown value raises `ConfigurationError`.

    Attributes:
        profile: Selects the `<profile>` sections of a template.
        format: With `html` or `markdown`, links and parameter names become markup, and all other text is escaped.
        units: With `imperial`, values that have one of the `TEMPLATE_UNITS` are converted.
    """

    profile: Profile = "dev"
    format: Format = "text"
    units: Units = "metric"

    def __post_init__(self) -> None:
        for name, literal_type in (("profile", Profile), ("format", Format), ("units", Units)):
            value = getattr(self, name)
            choices = get_args(literal_type)
            if value not in choices:
                raise ConfigurationError(f"unknown {name} {value!r}. Choose from {', '.join(choices)}.")


def is_web_url(url: str) -> bool:
    return _WEB_URL.fullmatch(url) is not None


def escape_text(text: str, style: Style) -> str:
    if style.format == "html":
        return html.escape(text)
    if style.format == "markdown":
        return _MARKDOWN_PUNCTUATION.sub(r"\\\g<0>", text)
    return text


def format_link(text: str, url: str, style: Style) -> str:
    """Only an http or https URL becomes a link. For any other, the result is just `text`."""
    label = escape_text(text, style)
    if style.format == "text" or not is_web_url(url):
        return label
    if style.format == "html":
        return f'<a href="{html.escape(url)}">{label}</a>'
    return f"[{label}]({quote(url, safe=':/?#@!$&*+,;=%')})"


def format_parameter(name: str, style: Style) -> str:
    if style.format == "html":
        return f'<code class="param">{html.escape(name)}</code>'
    # Nothing can be escaped in a code span, so only an identifier may go into one.
    if style.format == "markdown" and re.fullmatch(r"\w+", name):
        return f"`{name}`"
    return escape_text(name, style)


def get_unit_conversion(unit: str, style: Style) -> UnitConversion | None:
    """Return None if a value in `unit` needs no conversion."""
    return _IMPERIAL_CONVERSIONS.get(unit) if style.units == "imperial" else None
