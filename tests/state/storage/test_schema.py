"""The current stored format. `version-1.json` is a value of it, and changes only together with `schema.VERSION`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import TypeAdapter

from mavevents.state.machine import DroneMachine
from mavevents.state.storage import StateFormatError, deserialize_state, read_status_times, serialize_state
from mavevents.state.storage.records import Fields

STORED_STATE = Path(__file__).with_name("version-1.json").read_text()
FIELD_PATHS = [
    "now",
    "emitter.flight_id",
    "status.armed",
    "status.position.height_m",
    "boot.flight.lifecycle.is_armed",
    "boot.flight.failsafes.active.detail",
    "boot.arming.checks.report.masks",
]


def load_parent(path):
    """Return the stored document, the object that holds the field at `path`, and that field's name."""
    document = json.loads(STORED_STATE)
    *parent_names, name = path.split(".")
    parent = document["state"]
    for parent_name in parent_names:
        parent = parent[parent_name]
    return document, parent, name


def test_stored_state_is_serialized_unchanged():
    assert json.loads(serialize_state(deserialize_state(STORED_STATE))) == json.loads(STORED_STATE)


def test_stored_state_restores_the_flight():
    flight = DroneMachine("scout", deserialize_state(STORED_STATE)).flight
    assert (flight.armed, flight.in_air, flight.cause, flight.action) == (True, True, "gcs_loss", "return")


def test_infinite_times_are_stored_as_valid_json():
    json.loads(serialize_state(DroneMachine("scout").state), parse_constant=pytest.fail)


@pytest.mark.parametrize("path", FIELD_PATHS)
def test_missing_field_is_an_error_that_names_it(path):
    document, parent, name = load_parent(path)
    del parent[name]
    with pytest.raises(StateFormatError, match=name):
        deserialize_state(json.dumps(document))


@pytest.mark.parametrize("path", FIELD_PATHS)
def test_unknown_field_is_an_error_that_names_it(path):
    document, parent, _ = load_parent(path)
    parent["surplus"] = 1
    with pytest.raises(StateFormatError, match="surplus"):
        deserialize_state(json.dumps(document))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"{", "not JSON"),
        (b"\xff", "not JSON"),
        (b"[]", "expected an object"),
        (b"{}", "lacks the field 'boot'"),
        (b'{"boot": 1}', "invalid value"),
        (b'{"version": 2, "state": {}}', "unsupported state version 2: expected 1"),
    ],
)
def test_unreadable_value_is_an_error_that_names_the_cause(data, message):
    with pytest.raises(StateFormatError, match=message):
        deserialize_state(data)


def test_attribute_renamed_without_its_schema_is_an_error():
    @dataclass(slots=True)
    class Flag:
        is_armed: bool

    with pytest.raises(TypeError, match=r"\['armed', 'is_armed'\]"):
        TypeAdapter(Annotated[Flag, Fields(armed=bool)])


def test_status_times_match_the_state():
    state = deserialize_state(STORED_STATE)
    assert read_status_times(STORED_STATE) == (state.status_time, state.status.timestamp)


def test_state_without_a_status_has_no_status_times():
    assert read_status_times(serialize_state(DroneMachine("scout").state)) is None
