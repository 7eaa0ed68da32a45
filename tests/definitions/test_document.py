"""Reading a metadata file: its encodings, its limits and its layouts."""

import lzma

import pytest

from mavevents import DefinitionsError, load_definitions
from mavevents.definitions.document import read_text
from mavevents.files import MAX_FILE_BYTES
from support.samples import SAMPLE_EVENT_ID, encode_json, make_metadata_document

TEXT = encode_json(make_metadata_document("Höhe {1m}", ["uint8_t"])).decode()
ENCODED_FILES = {
    "utf-8": TEXT.encode(),
    "utf-8 with a byte-order mark": TEXT.encode("utf-8-sig"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be without a byte-order mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "xz": lzma.compress(TEXT.encode()),
    "utf-16 in xz": lzma.compress(TEXT.encode("utf-16")),
}
OVERSIZED_CONTENT = b" " * (MAX_FILE_BYTES + 1)


@pytest.mark.parametrize("encoding", ENCODED_FILES)
def test_file_loads_in_each_unicode_encoding(tmp_path, encoding):
    path = tmp_path / "events"
    path.write_bytes(ENCODED_FILES[encoding])
    assert load_definitions(path).get(SAMPLE_EVENT_ID).render(b"\3") == ("Höhe 3 m", "")


def test_read_text_returns_the_text_with_its_formatting():
    assert read_text(ENCODED_FILES["utf-16 in xz"], "events") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(b"", "is empty", id="empty"),
        pytest.param(b'{"version": 2,\n oops}', "is not JSON: .* line 2", id="syntax"),
        pytest.param(b'{"version": NaN}', "NaN is not a JSON value", id="NaN"),
        pytest.param(rb'{"version": "\ud800"}', "unsupported value", id="lone surrogate"),
        pytest.param(b"[]", "must contain a JSON object", id="list"),
        pytest.param(b'{"version": 0, "components": {}}', "'version' must be", id="version"),
        pytest.param(b'{"version": 2}', "no 'components'", id="components"),
        pytest.param(b'{"version": 1, "metadataTypes": []}', "general metadata file", id="general file"),
        pytest.param(TEXT.encode("cp1252"), "not UTF-8 text: byte 0xf6 in line", id="code page"),
        pytest.param(ENCODED_FILES["utf-16"][:-1], "not UTF-16", id="truncated utf-16"),
        pytest.param(ENCODED_FILES["xz"][:-20], "truncated xz", id="truncated xz"),
        pytest.param(ENCODED_FILES["xz"][:30] + b"x" * 200, "corrupt xz", id="corrupt xz"),
        pytest.param(lzma.compress(OVERSIZED_CONTENT, preset=0), "decompresses to more than the limit", id="large xz"),
        pytest.param(OVERSIZED_CONTENT, "larger than the limit", id="large"),
        pytest.param(b'{"a":' + b"[" * 100 + b"]" * 100 + b"}", "nested deeper", id="deep"),
        pytest.param(b"[" * 1_000_000, "nested deeper", id="deeper than the stack"),
    ],
)
def test_invalid_file_is_refused_with_the_cause(content, cause):
    with pytest.raises(DefinitionsError, match=cause):
        load_definitions(content)


def test_error_for_a_missing_file_names_its_path(tmp_path):
    with pytest.raises(DefinitionsError, match=r"cannot read .*missing\.json: No such file"):
        load_definitions(tmp_path / "missing.json")


def test_list_layout_of_version_1_is_converted():
    event = {"sub_id": 1, "name": "sample", "message": "{1}", "arguments": [{"name": "a", "type": "e_t"}]}
    enum = {"name": "e_t", "type": "uint8_t", "entries": [{"value": 3, "name": "c", "description": "Three"}]}
    component = {
        "component_id": 1,
        "namespace": "old",
        "enums": [enum],
        "event_groups": [{"name": "default", "events": [event]}],
    }
    definitions = load_definitions(encode_json({"version": 1, "components": [component]}))
    assert definitions.get(SAMPLE_EVENT_ID).render(b"\3") == ("Three", "")
