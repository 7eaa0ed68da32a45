"""Metadata in firmware files, build directories and logs."""

import lzma
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents import DefinitionsError, load_definitions, validate_definitions
from mavevents.definitions.document import read_document
from mavevents.definitions.sources import find_metadata
from mavevents.files import XZ_MAGIC
from mavevents_workers.metadata.cache import EventsFile
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.onboard import COPTER_FLIGHT, build_dataflash, build_firmware_file, build_ulog

METADATA_XZ = lzma.compress(build_metadata_json())


def write_file(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def encode_compressed_block(data, uncompressed_size):
    return b"ZV\1" + struct.pack(">HH", len(data), uncompressed_size) + data


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(build_firmware_file(METADATA_XZ), id="firmware"),
        pytest.param(build_ulog([]), id="ulog"),
        pytest.param(lzma.compress(build_ulog([])), id="ulog in xz"),
        pytest.param(build_tlog(simulate_flight(), simulate_download(START_TIME + 5)), id="tlog"),
    ],
)
def test_metadata_is_loaded_from_a_firmware_file_or_a_log(tmp_path, content):
    definitions = load_definitions(write_file(tmp_path / "source", content))
    assert definitions.get("booted").message == "Simulated autopilot is up"


@pytest.mark.parametrize("subdirectory", ["", "events/", "etc/extras/", "build/board/events/"])
def test_metadata_is_found_in_a_build_directory(tmp_path, subdirectory):
    write_file(tmp_path / f"{subdirectory}all_events.json.xz", METADATA_XZ)
    assert load_definitions(tmp_path).get("booted")
    assert validate_definitions(tmp_path) == validate_definitions(METADATA_XZ)


def test_directory_without_a_build_is_refused(tmp_path):
    with pytest.raises(DefinitionsError, match="a directory without all_events"):
        load_definitions(tmp_path)


def test_directory_with_two_different_builds_is_refused_with_their_paths(tmp_path):
    for board in "ab":
        write_file(tmp_path / f"build/{board}/events/all_events.json.xz", board.encode())
    with pytest.raises(DefinitionsError, match=r"several builds.*build/a/.*build/b/"):
        load_definitions(tmp_path)


def test_compressed_blocks_of_a_firmware_file_are_decompressed():
    literals = b"\x07" + XZ_MAGIC + b"ab"
    overlapping_copy = b"\x20\x01"  # 3 bytes from a distance of 2
    extended_copy = b"\xe0\x03\x00"  # 12 bytes from a distance of 1
    expected = XZ_MAGIC + b"ababa" + b"a" * 12
    block = encode_compressed_block(literals + overlapping_copy + extended_copy, len(expected))
    assert find_metadata(build_firmware_file(expected, block), "firmware") == expected


@settings(max_examples=40)
@given(data=st.binary(max_size=40))
def test_arbitrary_compressed_block_is_reported_as_corrupt(data):
    with pytest.raises(DefinitionsError, match="corrupt"):
        find_metadata(build_firmware_file(METADATA_XZ, encode_compressed_block(data, 9)), "firmware")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(build_firmware_file(None), "firmware without events metadata", id="old firmware"),
        pytest.param(
            build_firmware_file(METADATA_XZ, encode_compressed_block(b"\x20\x09", 3)),
            "events metadata is corrupt",
            id="corrupt block",
        ),
        pytest.param(b'{"magic": "PX4FWv1", "image": 5}', "image is corrupt", id="corrupt image"),
        pytest.param(build_ulog([], metadata=False), "a log that contains no events metadata", id="ulog"),
        pytest.param(build_dataflash(COPTER_FLIGHT), "a log that contains no events metadata", id="dataflash"),
    ],
)
def test_source_without_metadata_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(DefinitionsError, match=cause):
        load_definitions(write_file(tmp_path / "source", content))


@pytest.mark.parametrize("read_download", [EventsFile.from_bytes, read_document])
def test_download_is_not_treated_as_a_path(tmp_path, read_download):
    path = write_file(tmp_path / "events.json", build_metadata_json())
    with pytest.raises(DefinitionsError, match="not JSON"):
        read_download(bytes(path), "the download")


@pytest.mark.parametrize("read_download", [EventsFile.from_bytes, read_document])
def test_download_is_not_searched_as_a_firmware_file(read_download):
    with pytest.raises(DefinitionsError, match="not events metadata"):
        read_download(build_firmware_file(METADATA_XZ), "the download")
