"""Compiling a metadata document, and looking up its events."""

import pytest

from mavevents import load_definitions
from support.samples import SAMPLE_EVENT_ID, SPRAY_METADATA, encode_json, make_metadata_document

CALIBRATION_DONE_ID = 1103


@pytest.mark.parametrize(
    "invalid_event",
    [
        None,
        {"name": "x"},
        {"name": 3, "message": "m"},
        {"name": "x", "message": "m", "arguments": [{"name": "a", "type": "undefined_t"}]},
        {"name": "x", "message": "m", "arguments": 4},
        {"name": "x", "message": "<" * 200},
        {"name": "x", "message": "m" * 5000},
    ],
)
def test_invalid_event_is_skipped_with_a_warning(invalid_event):
    document = make_metadata_document("Valid")
    document["components"]["1"]["event_groups"]["default"]["events"]["2"] = invalid_event
    definitions = load_definitions(encode_json(document))
    assert definitions.get(SAMPLE_EVENT_ID).message == "Valid"
    assert definitions.get(SAMPLE_EVENT_ID + 1) is None
    (warning,) = definitions.warnings
    assert warning.startswith("skipped /components/1/event_groups/default/events/2:")


def test_id_in_two_groups_gets_the_definition_of_the_alphabetically_first():
    document = make_metadata_document()
    document["components"]["1"]["event_groups"]["aaa"] = {"events": {"1": {"name": "first", "message": "m"}}}
    assert load_definitions(encode_json(document)).get(SAMPLE_EVENT_ID).name == "first"


@pytest.mark.parametrize(
    ("namespace", "expected"), [("a:b *\n", "a_b___"), ("unknown", "unknown_"), ("statustext", "statustext_")]
)
def test_namespace_with_separators_or_a_reserved_name_is_sanitized(namespace, expected):
    definitions = load_definitions(encode_json(make_metadata_document(namespace=namespace)))
    assert definitions.get(SAMPLE_EVENT_ID).namespace == expected


def test_common_namespace_is_defined_without_a_source():
    assert load_definitions().get(CALIBRATION_DONE_ID).render(b"\2") == ("Calibration was cancelled", "")


def test_file_overrides_only_the_common_events_that_it_defines():
    events = {str(CALIBRATION_DONE_ID): {"name": "cal_done", "message": "Overridden"}}
    component = {"namespace": "common", "event_groups": {"calibration": {"events": events}}}
    definitions = load_definitions(encode_json({"version": 2, "components": {"0": component}}))
    assert definitions.get(CALIBRATION_DONE_ID).message == "Overridden"
    assert definitions.get("common::cal_progress").id == 1100


@pytest.mark.parametrize("query", ["tank_low", "spray::tank_low", str(42 << 24 | 1), "0x2a000001", "1", "TANK at"])
def test_search_finds_an_event_by_name_id_sub_id_or_text(query):
    assert [event.name for event in load_definitions(encode_json(SPRAY_METADATA)).search(query)] == ["tank_low"]
