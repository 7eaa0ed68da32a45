"""Qt `.ts` translations."""

import json
import lzma

import pytest

from mavevents import DefinitionsError, load_definitions
from mavevents.definitions.translation import find_locale_url
from support.samples import (
    SAMPLE_EVENT_ID,
    encode_json,
    make_enum_definition,
    make_metadata_document,
    make_qt_translation,
)

EVENT_PATH = "/components/1/event_groups/default/events/1"
ENUMS = {"e_t": make_enum_definition("uint8_t", {0: "tank"})}
METADATA = encode_json(make_metadata_document("Low {1}", ["e_t"], ENUMS, description="Refill", name="low"))
GERMAN = make_qt_translation(
    (f"{EVENT_PATH}/message", "Low {1}", "Fast leer: {1}", ""),
    ("/components/1/enums/e_t/entries/0/description", "tank", "Behälter", ""),
    (f"{EVENT_PATH}/name", "low", "niedrig", ""),
).decode()
ENTITY_DECLARATION = '<!DOCTYPE TS [<!ENTITY a "b">]><TS/>'
SUMMARY = json.dumps({"de_DE": {"url": "de"}, "ko_KR": {"url": "ko"}}).encode()


def load_translated_event(translation):
    return load_definitions(METADATA, translation=translation).get(SAMPLE_EVENT_ID)


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(GERMAN.encode(), id="utf-8"),
        pytest.param(GERMAN.encode("utf-8-sig"), id="byte-order mark"),
        pytest.param(lzma.compress(GERMAN.encode()), id="xz"),
        pytest.param(GERMAN.replace("utf-8", "UTF-16").encode("utf-16"), id="declared utf-16"),
        pytest.param(GERMAN.replace("utf-8", "ISO-8859-1").encode("latin-1"), id="declared latin-1"),
    ],
)
def test_translated_strings_are_replaced_and_the_others_stay_in_english(content):
    assert load_translated_event(content).render(b"") == ("Fast leer: Behälter", "Refill")


def test_event_name_is_not_translated():
    assert load_translated_event(GERMAN.encode()).name == "low"


@pytest.mark.parametrize(
    "message",
    [
        pytest.param(("Refill", "Füllen", ' type="unfinished"'), id="unfinished"),
        pytest.param(("Refill now", "Füllen", ""), id="outdated"),
        pytest.param(("Refill", "", ""), id="empty"),
    ],
)
def test_unusable_translation_of_a_string_is_not_applied(message):
    assert load_translated_event(make_qt_translation((f"{EVENT_PATH}/description", *message))).description == "Refill"


def test_translation_that_matches_no_string_gives_a_warning():
    assert "matches no string" in load_definitions(METADATA, translation=b"<TS/>").warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(b"export const x = 1", "not a Qt .ts file", id="TypeScript"),
        pytest.param(b"<html/>", "root is <html>", id="other XML"),
        pytest.param(ENTITY_DECLARATION.encode(), "entities", id="entities"),
        pytest.param(ENTITY_DECLARATION.encode("utf-16"), "entities", id="entities in utf-16"),
        pytest.param(GERMAN.encode("utf-16"), "is UTF-16 text", id="utf-16 declared as utf-8"),
        pytest.param(GERMAN.encode("cp1252"), "not UTF-8 text: byte 0xe4", id="code page declared as utf-8"),
        pytest.param(GERMAN.replace("utf-8", "klingon").encode(), "unknown encoding: klingon", id="unknown encoding"),
    ],
)
def test_invalid_translation_is_refused_with_the_cause(content, cause):
    with pytest.raises(DefinitionsError, match=cause):
        load_translated_event(content)


@pytest.mark.parametrize("locale", ["de_DE", "de-de", "de", "de_DE.UTF-8"])
def test_locale_matches_in_each_common_spelling(locale):
    assert find_locale_url(SUMMARY, locale) == "de"


def test_error_for_a_missing_locale_lists_the_available_ones():
    with pytest.raises(DefinitionsError, match="only for de_DE, ko_KR"):
        find_locale_url(SUMMARY, "fr")
