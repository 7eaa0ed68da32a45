"""Argument normalization, the help pages, and the imports at startup."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal

import pytest
import typer
from typer.testing import CliRunner

from mavevents_workers.cli.app import Application, build_app
from mavevents_workers.cli.options import DurationOption, LevelOption

COMMAND_NAMES = list(typer.main.get_command(build_app("")).commands)
DEFS_COMMANDS = [f"defs {name}" for name in ("validate", "combine", "extract", "generate", "show")]
HELP_PAGES = ["", *COMMAND_NAMES, *DEFS_COMMANDS]


def parse_arguments(*arguments, env=None):
    """Return the values that a sample command receives."""
    app = Application()
    values = {}

    @app.command()
    def record_values(
        file: Path,
        drone: list[str] | None = None,
        link: list[str] | None = None,
        units: Annotated[Literal["metric", "imperial"], typer.Option(envvar="UNITS")] = "metric",
        json: bool = False,
        level: LevelOption = None,
        duration: DurationOption = None,
    ):
        values.update(file=str(file), drone=drone, link=link, units=units, json=json, level=level, duration=duration)

    result = CliRunner().invoke(app, arguments, env=env)
    assert result.exit_code == 0, result.output
    return values


def find_command(arguments):
    """Return the Click command that `arguments` select, and the remaining arguments."""
    command = typer.main.get_command(build_app(arguments[0] if arguments else ""))
    while arguments and hasattr(command, "commands"):
        command = command.commands[arguments[0]]
        arguments = arguments[1:]
    return command, arguments


@pytest.mark.parametrize(
    ("arguments", "name", "expected"),
    [
        (["--units", " Imperial\r"], "units", "imperial"),
        (["--json\r"], "json", True),
        (["--drone", "1=a, 2=B,", "--drone=3,4"], "drone", ["1=a", "2=B", "3", "4"]),
        (["--link", "/dev/ttyS0,57600"], "link", ["/dev/ttyS0,57600"]),
        (["--level", "WARN"], "level", "warning"),
        (["--duration", "10m"], "duration", 600),
        (["--duration", "2.5"], "duration", 2.5),
    ],
)
def test_option_value_is_normalized(arguments, name, expected):
    assert parse_arguments("x", *arguments)[name] == expected


def test_choice_in_environment_variable_is_case_insensitive():
    assert parse_arguments("x", env={"UNITS": "IMPERIAL"})["units"] == "imperial"


def test_file_name_is_stripped():
    assert parse_arguments("Flight.ulg\r")["file"] == "Flight.ulg"


def test_name_of_existing_file_is_not_stripped(tmp_path):
    path = tmp_path / "Flight, 1 "
    path.touch()
    assert parse_arguments(str(path))["file"] == str(path)


def test_argument_after_double_dash_is_not_split():
    assert parse_arguments("--", "--drone=a,b")["file"] == "--drone=a,b"


def test_invalid_duration_error_names_flag_and_value(invoke, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    result = invoke("tail", "--since", "soon")
    assert result.exit_code == 2
    assert "'--since': 'soon': expected a non-negative number of seconds" in result.stderr


@pytest.mark.parametrize("page", HELP_PAGES)
def test_help_lists_every_flag_untruncated_in_80_columns(invoke, monkeypatch, page):
    monkeypatch.setenv("COLUMNS", "80")
    command, _ = find_command(page.split())
    expected_flags = {*parameter.opts for parameter in command.params if parameter.param_type_name == "option"}
    help_text = invoke(*page.split(), "-h").stdout
    assert set(re.findall(r"^\W*(--[a-z-]+)", help_text, re.MULTILINE)) >= expected_flags - {"-o"}
    assert "…" not in help_text


@pytest.mark.parametrize("page", HELP_PAGES)
def test_help_has_examples_that_parse(page):
    command, _ = find_command(page.split())
    examples = re.findall(r"^\$ mavevents (.+)$", command.epilog, re.MULTILINE)
    assert examples
    for example in examples:
        assert example.startswith(page)
        example_command, arguments = find_command(shlex.split(example))
        example_command.make_context("mavevents", arguments)  # raises for an unknown flag or an invalid value


def test_options_of_up_are_grouped(invoke):
    help_text = invoke("up", "--help").stdout
    expected_order = ["MAVLink links", "--listen-only", "Redis and storage", "--data-dir", "Logging", "--log-level"]
    indexes = [help_text.index(text) for text in expected_order]
    assert indexes == sorted(indexes)


def test_version_is_that_of_the_distribution(invoke):
    assert invoke("--version").stdout == f"mavevents {version('mavevents')}\n"


@pytest.mark.integration
@pytest.mark.parametrize(
    ("command_name", "slow_modules"),
    [
        ("", {"asyncio", "redis", "numpy", "pymavlink"}),
        ("decode", {"asyncio", "redis", "numpy", "pymavlink"}),
        ("status", {"rich", "numpy", "pymavlink", "pydantic_settings", "starlette"}),
    ],
)
def test_building_the_application_does_not_import_slow_modules(command_name, slow_modules):
    code = (
        f"import sys; from mavevents_workers.cli.app import build_app; build_app({command_name!r}); print(*sys.modules)"
    )
    imported_modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert slow_modules.isdisjoint(imported_modules.split())
