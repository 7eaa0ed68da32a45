"""The conversion of a raw event into a parsed event."""

import json
import math
import struct

import pytest

from mavevents import ParsedEvent, load_definitions
from mavevents.state.parsing.interpreter import interpret_event
from mavevents.state.parsing.reports import ReportAssembler
from support.samples import SAMPLE_EVENT_ID, encode_json, make_metadata_document, make_raw_event, make_raw_text

DEFINITIONS = load_definitions(encode_json(make_metadata_document("{1}", ["float", "float"])))


def parse_event(raw):
    event, _ = interpret_event(raw, DEFINITIONS, ReportAssembler())
    return event


@pytest.mark.parametrize(
    "raw",
    [make_raw_event(), make_raw_event(id=SAMPLE_EVENT_ID + 1), make_raw_text("Hello")],
    ids=["known", "unknown", "text"],
)
def test_parsed_event_serializes_like_a_validated_one(raw):
    data = parse_event(raw).to_json()
    assert ParsedEvent.model_validate_json(data).to_json() == data


def test_nan_and_infinity_arguments_are_null_in_json():
    event = parse_event(make_raw_event(data=struct.pack("<ff", math.nan, -math.inf).hex()))
    assert json.loads(event.to_json())["arguments"] == [{"name": "a0", "value": None}, {"name": "a1", "value": None}]


def test_events_with_equal_arguments_are_displayed_by_their_own_levels():
    events = [parse_event(make_raw_event(level=level, internal_level=level)) for level in ("info", "protocol")]
    assert [event.display for event in events] == [True, False]
