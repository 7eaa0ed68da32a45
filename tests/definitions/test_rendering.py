"""Rendering of templates, which must match the C++ parser of libevents."""

import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mavevents import ConfigurationError, Style, load_definitions
from support.samples import SAMPLE_EVENT_ID, encode_json, make_enum_definition, make_metadata_document

ENUMS = {
    "kind_t": make_enum_definition("int8_t", {1: "One <b>", 2: "{1}"}),
    "bits_t": make_enum_definition("uint8_t", {1: "A", 4: "C"}, is_bitfield=True, separator=", "),
    "empty_t": {"type": "uint8_t"},
}
MARKUP_TEMPLATE = (
    '\\<i\\> & *x* {1} <param>A_B</param> <a href="https://e.org/?a=1&b=(2)\'">l<i>nk</a> '
    '<a href="javascript:x()">j</a>'
)
PLACEHOLDER_FRAGMENTS = ["{", "}", "{1", "{2:.", "9", "0x", "m", "{3m}", "%", "%s"]
TAG_FRAGMENTS = [
    "<",
    ">",
    "<a",
    ' href="',
    '"',
    "</a>",
    "<param>",
    "</param>",
    "<profile",
    ' name="',
    "!dev",
    "</profile>",
]
TEMPLATE_FRAGMENTS = [*PLACEHOLDER_FRAGMENTS, *TAG_FRAGMENTS, "\\", " ", "é", "<script>", "https://e"]


def load_event(template, types=(), **style):
    content = encode_json(make_metadata_document(template, types, ENUMS))
    return load_definitions(content, style=Style(**style)).get(SAMPLE_EVENT_ID)


def render_message(template, types=(), data=b"", **style):
    message, _ = load_event(template, types, **style).render(data)
    return message


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        (r"a \< b \{1\} \\ \n", r"a < b {1} \ n"),
        ("  100% {1}% \n", "100% 5%"),
        ("{2} {0} {x} {1", "{2} {0} {x} {1"),
        ("{1m} {1:m} {1m_v} {1m/s} {1C} {1km}", "5 m 5 m 5 m 5 m/s 5 C 5 km"),
        ("{1:.2} {1:.2f}", "5 5 f"),
        ("{01} {0x1} { 1} {010}", "5 5 5 {010}"),
        ("<param>A_{1}\\x</param>", "A_{1}\\x"),
        ('<a href="http://x">T {1}</a> <a>http://y</a>', "T {1} http://y"),
        ("a<other>gone</other>b", "ab"),
        ("a <b> c < d", "a <b> c < d"),
        ("<profile>kept {1}</profile>", "kept 5"),
        ('<profile id="normal">kept</profile>', "kept"),
        ('<profile name="dev" x="y"><param>P</param> {1}</profile>', "P 5"),
        ("\u00a0x\u00a0", "\u00a0x\u00a0"),
        ("end\\", "end"),
    ],
)
def test_template_renders_as_in_libevents(template, expected):
    assert render_message(template, ["uint8_t"], b"\5") == expected


@pytest.mark.parametrize(("profile", "expected"), [("dev", "D!N"), ("normal", "N!D")])
def test_profile_selects_its_sections_and_the_negated_others(profile, expected):
    contents = {"dev": "D", "normal": "N", "!dev": "!D", "!normal": "!N"}
    template = "".join(f'<profile name="{selector}">{content}</profile>' for selector, content in contents.items())
    assert render_message(template, profile=profile) == expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1, "0.1 0.10"),
        (5, "5 5.00"),
        (1234567, "1.23457e+06 1234567.00"),
        (math.inf, "inf inf"),
        (-math.nan, "-nan -nan"),
    ],
)
def test_float_is_formatted_as_in_c(value, expected):
    assert render_message("{1} {1:.2}", ["float"], struct.pack("<f", value)) == expected


@pytest.mark.parametrize(
    ("type_name", "value", "expected"),
    [
        ("kind_t", 1, "One <b>"),
        ("demo::kind_t", 2, "{1}"),
        ("kind_t", 255, "(unknown: 18446744073709551615)"),
        ("bits_t", 0, ""),
        ("bits_t", 5, "A, C"),
        ("bits_t", 7, "A, (unknown: 7), C"),
        ("empty_t", 3, "(unknown: 3)"),
    ],
)
def test_enum_renders_its_description_and_ignores_precision_and_unit(type_name, value, expected):
    assert render_message("{1:.2m}", [type_name], bytes([value])) == expected


def test_missing_bytes_read_as_zero():
    assert render_message("{1} {2}", ["uint8_t", "uint32_t"], b"\7") == "7 0"


def test_argument_that_ends_after_40_bytes_reads_as_zero():
    assert render_message("{5} {6}", ["uint64_t"] * 4 + ["uint8_t", "uint64_t"], b"\1" * 41) == "1 0"


def test_imperial_style_converts_the_known_units():
    template = "{1:.1m} {1:.0m_v} {1:.1m/s} {1:.0m^2} {1C} {2C} {2m} {2km}"
    message = render_message(template, ["float", "int16_t"], struct.pack("<fh", 100, -40), units="imperial")
    assert message == "328.1 ft 328 ft 223.7 mph 1076 ft^2 212 F -40 F -131 ft -40 km"


def test_html_marks_up_links_and_parameters_and_escapes_all_other_text():
    assert render_message(MARKUP_TEMPLATE, ["kind_t"], b"\1", format="html") == (
        '&lt;i&gt; &amp; *x* One &lt;b&gt; <code class="param">A_B</code> '
        '<a href="https://e.org/?a=1&amp;b=(2)&#x27;">l&lt;i&gt;nk</a> j'
    )


def test_markdown_marks_up_links_and_parameters_and_escapes_all_other_text():
    assert render_message(MARKUP_TEMPLATE, ["kind_t"], b"\1", format="markdown") == (
        r"\<i\> \& \*x\* One \<b\> `A_B` [l\<i\>nk](https://e.org/?a=1&b=%282%29%27) j"
    )


def test_markdown_escapes_a_parameter_name_that_is_no_identifier():
    assert render_message("<param>a`<b></param>", format="markdown") == r"a\`\<b\>"


def test_event_lists_its_parameters_and_only_its_web_links():
    event = load_event(MARKUP_TEMPLATE, ["kind_t"])
    assert event.parameters == ("A_B",)
    assert event.links == ("https://e.org/?a=1&b=(2)'",)


def test_unknown_style_value_is_refused():
    with pytest.raises(ConfigurationError, match="unknown units 'nautical'"):
        Style(units="nautical")


@given(
    template=st.lists(st.sampled_from(TEMPLATE_FRAGMENTS) | st.text(max_size=3), max_size=30).map("".join),
    data=st.binary(max_size=50),
    units=st.sampled_from(["metric", "imperial"]),
)
def test_any_template_and_data_render_without_an_exception_or_injected_markup(template, data, units):
    types = ["float", "bits_t", "int64_t"]
    assert isinstance(render_message(template, types, data, units=units, format="markdown"), str)
    html = render_message(template, types, data, units=units, format="html")
    for allowed_markup in ('<a href="http', "</a>", '<code class="param">', "</code>"):
        html = html.replace(allowed_markup, "")
    assert "<" not in html
