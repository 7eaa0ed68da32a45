"""`data/histories_version_1.json` was written by release a9df637: the histories that it stored for three drones, and
the records and rankings that it built from them.
"""

import json
from dataclasses import fields
from pathlib import Path

import pytest
from pydantic import ValidationError

from mavevents.history.fleet import FlightHistory
from mavevents.history.schema import VERSION, deserialize_history, serialize_history
from mavevents.models.history import BlockedDrone, Blocker, FlightRecord
from support.flights import ChangeSequence

VERSION_1 = json.loads((Path(__file__).parent / "data/histories_version_1.json").read_text())


def load_document(document):
    return deserialize_history(json.dumps(document).encode())


def get_document(version):
    """Return a fresh copy of the history of the drone in flight, and the object in it that holds the drone."""
    document = json.loads(json.dumps(VERSION_1["stored"]["scout"]))
    if version == 1:
        return document, document
    document = json.loads(serialize_history(load_document(document)))
    return document, document["drone"]


def get_nested(fields_by_name, path):
    for key in path:
        fields_by_name = fields_by_name[key]
    return fields_by_name


@pytest.fixture
def migrated_history():
    return FlightHistory({drone_id: load_document(document) for drone_id, document in VERSION_1["stored"].items()})


def test_version_1_yields_the_records_that_its_release_built(migrated_history):
    expected = [FlightRecord.model_validate(record) for record in VERSION_1["records"]]
    records = migrated_history.build_records(VERSION_1["steady_times"])
    assert [record.model_copy(update={"message": ""}) for record in records] == expected


def test_version_1_yields_the_rankings_that_its_release_built(migrated_history):
    blockers, blocked_drones = migrated_history.rank_blockers(VERSION_1["steady_times"])
    assert blockers == [Blocker.model_validate(blocker) for blocker in VERSION_1["blockers"]]
    assert blocked_drones == [BlockedDrone.model_validate(drone) for drone in VERSION_1["blocked_drones"]]


def test_open_flight_of_version_1_continues_until_its_landing(migrated_history):
    sequence = ChangeSequence("scout")
    sequence.changes.clear()
    sequence.flight_id = migrated_history.drones["scout"].flight.flight_id
    sequence.add_change(40, "failsafe_ended", detail="pilot").add_landing(60).apply_to_history(migrated_history)
    (record,) = [record for record in migrated_history.build_records({}) if record.drone_id == "scout"]
    assert (record.ending, record.duration, record.start_known) == ("disarmed", 50, True)
    assert [(span.start, span.end, span.ended) for span in record.failsafes] == [(15, 30, "pilot")]


def test_mode_of_version_1_is_the_initial_mode_of_the_next_flight(migrated_history):
    ChangeSequence("parked").add_change(50, "armed").apply_to_history(migrated_history)
    (record,) = [record for record in migrated_history.build_records({}) if record.drone_id == "parked"]
    assert [(span.mode, span.label) for span in record.modes] == [("manual", "manual")]


def test_round_trip_preserves_a_history(migrated_history):
    for drone in migrated_history.drones.values():
        assert deserialize_history(serialize_history(drone)) == drone


def test_schema_stores_every_attribute(migrated_history):
    drone = migrated_history.drones["scout"]
    stored = json.loads(serialize_history(drone))["drone"]
    for instance, path in (
        (drone, ()),
        (drone.blockers, ("blockers",)),
        (drone.flight, ("flight",)),
        (drone.flight.readings, ("flight", "readings")),
        (drone.flight.lanes["modes"][0], ("flight", "lanes", "modes", 0)),
    ):
        assert set(get_nested(stored, path)) == {field.name for field in fields(instance)}


@pytest.mark.parametrize("version", [1, VERSION])
@pytest.mark.parametrize("path", [(), ("blockers",), ("flight",), ("flight", "lanes", "modes", 0)])
def test_each_missing_field_is_an_error(version, path):
    for name in get_nested(get_document(version)[1], path):
        document, drone = get_document(version)
        del get_nested(drone, path)[name]
        with pytest.raises(ValidationError):
            load_document(document)


@pytest.mark.parametrize("version", [1, VERSION])
@pytest.mark.parametrize("path", [(), ("blockers",), ("flight",), ("flight", "position")])
def test_unknown_field_is_an_error(version, path):
    document, drone = get_document(version)
    get_nested(drone, path)["unexpected"] = 1
    with pytest.raises(ValidationError, match="unexpected"):
        load_document(document)


def test_newer_version_is_an_error():
    document, _ = get_document(VERSION)
    with pytest.raises(ValidationError, match="version"):
        load_document(document | {"version": VERSION + 1})
