"""The `defs` commands."""

import lzma

import pytest

from mavevents import DefinitionsError
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.onboard import build_firmware_file, build_ulog
from support.samples import SPRAY_METADATA, encode_json, make_metadata_document


@pytest.fixture(autouse=True)
def input_files(tmp_path):
    (tmp_path / "spray").write_bytes(encode_json(SPRAY_METADATA))
    (tmp_path / "demo").write_bytes(encode_json(make_metadata_document()))
    (tmp_path / "invalid").write_bytes(encode_json(make_metadata_document("{3} <")))
    (tmp_path / "board.px4").write_bytes(build_firmware_file(lzma.compress(build_metadata_json())))
    (tmp_path / "flight.ulg").write_bytes(build_ulog([]))


def test_validate_prints_each_error_with_its_json_path(invoke):
    result = invoke("defs", "validate", "spray", "invalid")
    valid_line, *error_lines = result.stdout.splitlines()
    assert result.exit_code == 1
    assert valid_line == "spray: valid"
    assert len(error_lines) == 2
    assert "invalid: /components/1/event_groups/default/events/1/message: {3} " in result.stdout


def test_combined_file_is_valid(invoke):
    invoke("defs", "combine", "spray", "demo", "-o", "combined")
    assert invoke("defs", "validate", "combined").stdout == "combined: valid\n"


def test_combine_writes_nothing_for_conflicting_files(invoke, tmp_path):
    with pytest.raises(DefinitionsError):
        invoke("defs", "combine", "demo", "invalid", "-o", "combined")
    assert not (tmp_path / "combined").exists()


def test_generate_prints_a_class_for_each_event(invoke):
    assert "class SprayTankLow" in invoke("defs", "generate", "spray").stdout


def test_show_finds_an_event_by_sub_id(invoke):
    output = invoke("defs", "show", "spray", "2").stdout
    assert output.startswith("spray::blocked\n  id          704643074 (0x2a000002), sub id 2\n")


def test_show_reads_the_metadata_in_a_log(invoke):
    assert "booted" in invoke("defs", "show", "flight.ulg", "booted").stdout


def test_extract_prints_the_metadata_in_a_firmware_file(invoke):
    assert invoke("defs", "extract", "board.px4").stdout_bytes == build_metadata_json()


def test_extract_compresses_an_xz_output(invoke, tmp_path):
    invoke("defs", "extract", "flight.ulg", "-o", "events.json.xz")
    assert lzma.decompress((tmp_path / "events.json.xz").read_bytes()) == build_metadata_json()
