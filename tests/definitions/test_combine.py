"""Merging of metadata files."""

import pytest

from mavevents import DefinitionsError, load_definitions
from mavevents.definitions.combine import combine_documents
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id
from support.samples import SAMPLE_EVENT_ID, SPRAY_METADATA, encode_json, make_metadata_document


@pytest.fixture(scope="module")
def merged():
    extension = make_metadata_document(namespace="px4") | {"version": 1, "translation": {"items": {}}}
    extension["components"]["1"]["supported_protocols"] = ["calibration"]
    return combine_documents([encode_json(SPRAY_METADATA), build_metadata_json(), encode_json(extension)])


def test_merged_document_has_the_events_of_all_sources(merged):
    definitions = load_definitions(encode_json(merged))
    assert all(definitions.get(key) for key in (SAMPLE_EVENT_ID, "booted", "tank_low"))


def test_merged_document_has_the_first_version_and_the_first_translation(merged):
    assert (merged["version"], merged["translation"]) == (2, {"items": {}})


def test_merged_component_has_the_union_of_the_protocols(merged):
    assert merged["components"]["1"]["supported_protocols"] == ["calibration", "health_and_arming_check"]


@pytest.mark.parametrize(
    "collision",
    [
        "namespace: 'px4' in input 1",
        "navigation_mode_groups",
        "enums/navigation_mode_group_t",
        f"events/{compute_sub_id('commander_landing_detected')}",
        "name 'booted'",
    ],
)
def test_error_lists_each_collision(collision):
    with pytest.raises(DefinitionsError, match=collision):
        combine_documents([build_metadata_json(), build_metadata_json().replace(b'"px4"', b'"other"')])
