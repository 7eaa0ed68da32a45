"""The TypeScript declarations that the current models give, under the real compiler."""

import json
import runpy
import shutil
import subprocess

import pytest

from support.rig import REPOSITORY_ROOT
from typescript_declarations import format_type

EXAMPLES = REPOSITORY_ROOT / "examples"
COMPILER = EXAMPLES / "node_modules/.bin/tsc"
GENERATOR = runpy.run_path(str(REPOSITORY_ROOT / "scripts/generate_docs.py"))


@pytest.fixture
def run_compiler(tmp_path):
    """Return a function that type-checks `sources`, by file name, with the examples' settings."""
    if not (shutil.which("node") and COMPILER.exists()):
        pytest.skip("it needs Node, and `npm install --prefix examples --no-package-lock`")
    shutil.copy(EXAMPLES / "tsconfig.json", tmp_path)
    (tmp_path / "node_modules").symlink_to(EXAMPLES / "node_modules")
    (tmp_path / "mavevents.d.ts").write_text(GENERATOR["generate_typescript"]())

    def check_sources(sources):
        for name, source in sources.items():
            (tmp_path / name).write_text(source)
        return subprocess.run([COMPILER], cwd=tmp_path, capture_output=True, text=True)

    return check_sources


def declare_constant(name, model_name, value):
    return f'/** @type {{import("./mavevents.d.ts").{model_name}}} */\nexport const {name} = {value};\n'


@pytest.mark.integration
def test_examples_and_captured_payloads_have_no_type_error(run_compiler):
    sources = {path.name: path.read_text() for path in EXAMPLES.glob("*.mjs")}
    samples = GENERATOR["load_samples"]()
    constants = [declare_constant(f"sample{name}", name, json.dumps(sample)) for name, sample in samples.items()]
    constants.append(declare_constant("minimalRequest", "EmitRequest", '{ drone_id: "scout", name: "tank_low" }'))
    result = run_compiler(sources | {"samples.mjs": "".join(constants)})
    assert (result.returncode, result.stdout) == (0, "")


@pytest.mark.integration
def test_only_misspelled_values_and_fields_are_type_errors(run_compiler):
    expressions = {
        'change.kind === "failsafe"': 'change.kind === "failsave"',
        'change.detail === "parachute"': 'change.detail === "parachut"',
        'change.activity === "return"': 'change.activity === "retrun"',
        'change.cause === "battery"': 'change.cause === "batery"',
        'flight.emergency === "crash"': 'flight.emergency === "crashed"',
        "change.alarm": "change.alarms",
        "change.position?.lat": "change.position.lat",
    }
    header = declare_constant("change", "Change", 'JSON.parse("")') + declare_constant(
        "flight", "Flight", 'JSON.parse("")'
    )
    sources = {"valid.mjs": header + ";\n".join(expressions), "invalid.mjs": header + ";\n".join(expressions.values())}
    errors = [line for line in run_compiler(sources).stdout.splitlines() if ": error TS" in line]
    first_line_number = header.count("\n") + 1
    expected_locations = [f"invalid.mjs({first_line_number + index}" for index in range(len(expressions))]
    assert [error.partition(",")[0] for error in errors] == expected_locations
    assert "'\"failsave\"' have no overlap" in errors[0]


@pytest.mark.integration
def test_each_node_example_uses_the_declarations(run_compiler):
    sources = {path.name: path.read_text().replace("drone_id", "drone_di") for path in EXAMPLES.glob("*.mjs")}
    errors = [line for line in run_compiler(sources).stdout.splitlines() if "does not exist on type 'Change'" in line]
    assert {error.partition("(")[0] for error in errors} == sources.keys()


def test_unsupported_schema_keyword_is_an_error():
    with pytest.raises(ValueError, match="oneOf"):
        format_type({"oneOf": [{"type": "string"}]})
