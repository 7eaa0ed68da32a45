"""Encoding and decoding of event arguments."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mavevents import EncodeError, load_definitions
from mavevents.definitions.arguments import (
    BASE_TYPES,
    MAX_ARGUMENT_BYTES,
    get_type_range,
    get_type_size,
    is_integer_type,
)
from support.samples import SAMPLE_EVENT_ID, SPRAY_METADATA, encode_json, make_enum_definition, make_metadata_document

ENUMS = {f"e_{name}": make_enum_definition(name, {1: "First"}) for name in filter(is_integer_type, BASE_TYPES)}


def build_value_strategy(base_type):
    if base_type == "float":
        return st.floats(width=32, allow_nan=False)
    valid_range = get_type_range(base_type)
    return st.integers(valid_range[0], valid_range[-1])


@given(type_names=st.lists(st.sampled_from([*BASE_TYPES, *ENUMS]), max_size=12), data=st.data())
def test_decode_returns_the_encoded_values(type_names, data):
    base_types = [name.removeprefix("e_") for name in type_names]
    while sum(map(get_type_size, base_types)) > MAX_ARGUMENT_BYTES:
        base_types.pop()
    document = make_metadata_document("x", type_names[: len(base_types)], ENUMS)
    event = load_definitions(encode_json(document)).get(SAMPLE_EVENT_ID)
    values = {f"a{index}": data.draw(build_value_strategy(base_type)) for index, base_type in enumerate(base_types)}
    assert event.decode(event.encode(values).rstrip(b"\0")) == values


@pytest.mark.parametrize(
    ("name", "values", "error"),
    [
        ("tank_low", {}, "missing the argument percent"),
        ("tank_low", {"percent": 1, "x": 2}, "has no argument x"),
        ("tank_low", {"percent": 256}, r"256 is out of range for uint8_t \(0 to 255\)"),
        ("tank_low", {"percent": 1.5}, "not a whole number"),
        ("tank_low", {"percent": math.nan}, "not a whole number"),
        ("tank_low", {"percent": "1"}, "not a number"),
        ("blocked", {"side": "middle"}, "not one of left, right"),
        ("blocked", {"side": 7}, "has no such value"),
    ],
)
def test_invalid_value_is_refused_with_the_cause(name, values, error):
    event = load_definitions(encode_json(SPRAY_METADATA)).get(name)
    with pytest.raises(EncodeError, match=error):
        event.encode(values, declared_only=True)
