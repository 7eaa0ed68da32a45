"""The manual's generated parts, links, names and Python examples."""

import doctest
import json
import re
import runpy
import subprocess
import sys
from typing import get_args

import pytest

import mavevents
from mavevents.models.flight import ChangeKind
from support.manual import PAGES, find_code_blocks, read_page
from support.rig import REPOSITORY_ROOT, run_cli

GENERATOR = runpy.run_path(str(REPOSITORY_ROOT / "scripts/generate_docs.py"))
# A pattern for the start of each Python example's output, by a keyword that occurs only in that example.
EXPECTED_OUTPUTS = {
    "wait_until_armable": r"ready, in the mode \w+\n",
    "first_failsafe": r"scout battery return - .+\n",
    "fetcher": r"(?s)(critical|error|warning) .*\d+ events in the last minute\n",
    "read_log": r" +0\.\d info +Simulated autopilot is up\n",
    "emit": r"\d+\n",
}


def test_generated_files_are_up_to_date():
    files = GENERATOR["generate_files"]()
    outdated = [path.name for path, content in files.items() if not path.exists() or path.read_text() != content]
    assert outdated == [], "run .venv/bin/python scripts/generate_docs.py"
    assert set((REPOSITORY_ROOT / "docs/schemas").iterdir()) <= set(files)


@pytest.mark.parametrize("name", GENERATOR["PUBLIC_MODELS"])
def test_public_payload_has_complete_sample(name):
    sample = json.loads(read_page("docs/samples.json"))[name]
    payload = GENERATOR["PUBLIC_MODELS"][name].model_validate_json(json.dumps(sample))
    assert json.loads(payload.to_json()) == sample


def test_event_flow_has_a_row_for_each_kind_of_change():
    documented_kinds = re.findall(r"^\| `(\w+)` \|", read_page("EVENT_FLOW.md"), re.MULTILINE)
    assert sorted(documented_kinds) == sorted(["kind", *get_args(ChangeKind)])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target(page):
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text()):
        file_name, _, anchor = target.partition("#")
        path = page.parent / file_name if file_name else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in map(GENERATOR["get_anchor"], headings), target


def test_library_page_lists_every_public_name():
    methods = [name for name in vars(mavevents.AsyncClient) if not name.startswith("_")]
    page = read_page("docs/library.md")
    assert methods
    assert [name for name in [*mavevents.__all__, *methods] if not re.search(rf"`{name}\b", page)] == []


def test_every_exported_name_resolves():
    assert all(getattr(mavevents, name) for name in mavevents.__all__)


@pytest.mark.integration
def test_configuration_page_lists_every_command():
    command_list = run_cli("--help").stdout.partition("Commands")[2]
    commands = re.findall(r"^[ │]{2}([a-z]+)  ", command_list, re.MULTILINE)
    page = read_page("docs/configuration.md")
    assert len(commands) > 10
    assert [name for name in commands if f"`{name}`" not in page] == []


def test_interactive_examples_print_what_they_show(monkeypatch):
    monkeypatch.chdir(REPOSITORY_ROOT)
    results = doctest.testfile("docs/library.md", module_relative=False)
    assert results.attempted
    assert not results.failed


@pytest.mark.integration
def test_example_log_decodes_to_the_lines_on_its_page():
    command, *expected_lines = find_code_blocks(read_page("docs/logs.md"), "console")[0].splitlines()
    output_lines = iter(run_cli(*command.split()[2:], cwd=REPOSITORY_ROOT).stdout.splitlines())
    # `in` consumes the iterator, so the lines must also be in order.
    assert [line for line in expected_lines if line != "…" and line not in output_lines] == []


@pytest.mark.integration
def test_command_for_one_package_passes():
    (directory,) = re.findall(r"^\.venv/bin/pytest (tests/\S+)$", read_page("docs/architecture.md"), re.MULTILINE)
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", directory]
    assert subprocess.run(command, cwd=REPOSITORY_ROOT).returncode == 0


@pytest.mark.integration
def test_example_definitions_combine(tmp_path):
    output_path = tmp_path / "all.json"
    run_cli("defs", "combine", "spray.json", "camera.json", "--output", output_path, cwd=REPOSITORY_ROOT / "examples")
    assert mavevents.validate_definitions(output_path) == []
    assert {"camera", "spray"} <= {event.namespace for event in mavevents.load_definitions(output_path)}


def test_python_examples_run_against_simulator(rig):
    rig.start_workers(emit=REPOSITORY_ROOT / "examples/spray.json")
    rig.spawn_cli("sim", "--link", f"udpout:127.0.0.1:{rig.mavlink_port}", "--speed", 4)
    rig.wait_for_metadata("ready")
    options = {"command": [sys.executable], "stdout": subprocess.PIPE, "text": True, "cwd": REPOSITORY_ROOT}
    processes = {}
    for page in PAGES:
        for code in find_code_blocks(page.read_text(), "python"):
            (keyword,) = [keyword for keyword in EXPECTED_OUTPUTS if keyword in code]
            processes[keyword] = rig.spawn_cli("-c", code, **options)
    assert processes.keys() == EXPECTED_OUTPUTS.keys()
    for keyword, process in processes.items():
        output, _ = process.communicate(timeout=90)
        assert process.returncode == 0
        assert re.match(EXPECTED_OUTPUTS[keyword], output), output
