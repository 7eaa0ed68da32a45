"""The stored format of the parser's state, and the migration of version 1."""

import json

import pytest

from mavevents.models.status import VehicleStatus
from mavevents_workers.parser import schema
from mavevents_workers.parser.queue import HeldItem, Progress
from support.drone import ALL_MODES, NO_GPS, Drone
from support.samples import make_raw_event

PROGRESS_V1 = {"boot_id": "b", "index": 7, "sequence": 65533, "lost_after": 2, "output_boot_id": "a"}
PROGRESS_V2 = PROGRESS_V1 | {"version": 2, "text_count": 5}
PROGRESS = Progress(boot_id="b", index=7, sequence=65533, lost_after=2, output_boot_id="a", text_count=5)


def encode_document(document):
    return json.dumps(document).encode()


@pytest.fixture
def assembler():
    """An assembler with a complete report and an open chunk."""
    drone = Drone()
    drone.send_report(["manual"], NO_GPS, errors=["gps"])
    drone.send_event("commander_arming_check_summary", 0, [], [], ALL_MODES, ALL_MODES)
    return drone.assembler


@pytest.fixture
def assembler_document(assembler):
    return json.loads(schema.serialize_assembler(assembler))


def test_progress_is_stored_in_version_2():
    assert json.loads(schema.serialize_progress(PROGRESS)) == PROGRESS_V2
    assert schema.deserialize_progress(encode_document(PROGRESS_V2)) == PROGRESS


@pytest.mark.parametrize("extra_fields", [{}, {"saw_unknown": False}], ids=["add6570 and a9df637", "cdb4ab3"])
def test_version_1_progress_is_migrated(extra_fields):
    progress = schema.deserialize_progress(encode_document(PROGRESS_V1 | extra_fields))
    assert vars(progress) == vars(PROGRESS) | {"text_count": 0}


@pytest.mark.parametrize("field", [*PROGRESS_V1, "text_count"])
def test_progress_with_a_missing_field_is_rejected(field):
    document = {name: value for name, value in PROGRESS_V2.items() if name != field}
    with pytest.raises(ValueError, match=field):
        schema.deserialize_progress(encode_document(document))


@pytest.mark.parametrize("fields", [{"renamed": 1}, {"version": 3}])
def test_progress_with_an_unknown_field_or_version_is_rejected(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        schema.deserialize_progress(encode_document(PROGRESS_V2 | fields))


def test_assembler_round_trip_is_lossless(assembler):
    assert schema.deserialize_assembler(schema.serialize_assembler(assembler)) == assembler


def test_assembler_of_a9df637_is_migrated(assembler, assembler_document):
    del assembler_document["version"]
    assert schema.deserialize_assembler(encode_document(assembler_document)) == assembler


def test_assembler_without_masks_and_labels_is_migrated(assembler, assembler_document):
    """As cdb4ab3 stored it. add6570 had the labels."""
    del assembler_document["version"]
    del assembler_document["chunks"]["0"]["masks"]
    del assembler_document["partial"]["masks"]
    for field in ("masks", "mode_labels", "component_labels"):
        del assembler_document["latest"][field]
    migrated = schema.deserialize_assembler(encode_document(assembler_document))
    assert migrated.latest == assembler.latest.model_copy(
        update={"masks": (), "mode_labels": {}, "component_labels": {}}
    )
    assert migrated.chunks[0].problems == assembler.chunks[0].problems
    assert migrated.open_chunk == assembler.open_chunk


@pytest.mark.parametrize(("part", "field"), [("partial", "current"), ("latest", "masks")])
def test_assembler_with_a_missing_field_is_rejected(assembler_document, part, field):
    del assembler_document[part][field]
    with pytest.raises(ValueError, match=field):
        schema.deserialize_assembler(encode_document(assembler_document))


@pytest.mark.parametrize("data", [b"", b"[]", b"{}", b'{"chunks": 1, "partial": null}', b"\xff"])
@pytest.mark.parametrize(
    "deserialize", [schema.deserialize_progress, schema.deserialize_assembler, schema.deserialize_held_item]
)
def test_malformed_value_raises_value_error(deserialize, data):
    with pytest.raises(ValueError, match=r"\w"):
        deserialize(data)


@pytest.mark.parametrize(
    ("marker", "item"),
    [
        (b"w", HeldItem(make_raw_event(), is_unresolved=False)),
        (b"u", HeldItem(make_raw_event(), is_unresolved=True)),
        (b"s", HeldItem(VehicleStatus(drone_id="scout", boot_id="b", timestamp=0, steady=0), is_unresolved=False)),
    ],
)
def test_held_item_is_stored_as_a_marker_and_its_payload(marker, item):
    data = marker + item.payload.to_json()
    assert schema.serialize_held_item(item) == data
    assert schema.deserialize_held_item(data) == item
