"""`construct_unvalidated` must return a payload that behaves like a validated one."""

import pickle

import pytest
from pydantic import ValidationError

from mavevents.models.base import Payload, construct_unvalidated


class Reading(Payload):
    name: str
    value: int = 0


def construct_reading(value=1):
    return construct_unvalidated(Reading, {"name": "voltage", "value": value})


def test_unvalidated_payload_equals_a_validated_one():
    expected = Reading(name="voltage", value=1)
    assert construct_reading() == expected
    assert hash(construct_reading()) == hash(expected)


def test_unvalidated_payload_serializes_every_field():
    assert construct_reading().to_json() == b'{"name":"voltage","value":1}'
    assert construct_reading().model_dump(exclude_unset=True) == {"name": "voltage", "value": 1}


def test_unvalidated_payload_is_frozen():
    with pytest.raises(ValidationError, match="frozen"):
        construct_reading().value = 2


def test_unvalidated_payloads_and_their_copies_are_independent():
    first = construct_reading(1)
    second = construct_reading(2)
    copy = first.model_copy(update={"value": 3})
    assert [first.value, second.value, copy.value] == [1, 2, 3]


def test_unvalidated_payload_can_be_pickled():
    assert pickle.loads(pickle.dumps(construct_reading())) == Reading(name="voltage", value=1)
