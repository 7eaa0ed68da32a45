"""The generated Python module."""

import runpy
import subprocess
import sys

import pytest

from mavevents import load_definitions
from mavevents.definitions.codegen import generate_module
from support.samples import SAMPLE_EVENT_ID, SPRAY_METADATA, encode_json, make_enum_definition, make_metadata_document


@pytest.fixture
def definitions():
    """The sample metadata, and an event whose message and argument names are not valid Python."""
    enums = {
        "e_t": make_enum_definition("int8_t", {1: "x"}),
        "b_t": make_enum_definition("uint8_t", {1: "x"}, is_bitfield=True),
    }
    argument_types = {"class": "e_t", "encode": "b_t", "2 fast": "float", "int": "uint64_t"}
    arguments = [{"name": name, "type": type_name} for name, type_name in argument_types.items()]
    document = make_metadata_document('"""\\ import os', enums=enums, arguments=arguments)
    document["components"] |= SPRAY_METADATA["components"]
    return load_definitions(encode_json(document))


@pytest.fixture
def module_path(tmp_path, definitions):
    path = tmp_path / "generated.py"
    path.write_text(generate_module(definitions))
    return path


def test_generated_class_decodes_and_encodes_like_the_library(definitions, module_path):
    module = runpy.run_path(str(module_path), run_name="__main__")
    data = definitions.get(SAMPLE_EVENT_ID).encode({"class": -3, "encode": 129, "2 fast": 1.5, "int": 0})
    event = module["EVENTS"][SAMPLE_EVENT_ID].decode(data.rstrip(b"\0"))
    assert (event.class_, event.encode_, event.V2_fast, event.int_) == (-3, 129, 1.5, 0)
    assert event.encode() == data


def test_generated_names_are_derived_from_the_namespace(module_path):
    module = runpy.run_path(str(module_path), run_name="__main__")
    assert module["SprayBlocked"](side=module["SprayNozzle"].RIGHT).encode() == b"\1"
    assert module["SprayEventId"].TANK_LOW == 42 << 24 | 1


@pytest.mark.integration
def test_generated_module_passes_strict_type_checking(module_path):
    command = [sys.executable, "-m", "mypy", "--strict", module_path.name]
    result = subprocess.run(command, cwd=module_path.parent, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout
