"""Normalization of environment variables, and the warnings about settings that have no effect."""

import re

import pytest

from mavevents_workers.cli.environment import VARIABLES, check_compose_env_file, normalize_environment
from mavevents_workers.runtime.settings import Settings
from support.rig import REPOSITORY_ROOT, run_cli

LISTEN_ONLY_MISSPELLINGS = ["MAVEVENTS_LISTENONLY", "MAVEVENTS_LISTEN-ONLY", "MAVEVENTS_LISTEN_ONYL"]
ENV_FILE_TEXT = "MAVEVENTS_DRONES=1=scout\r\n# MAVEVENTS_PREFIX=a:\r\nexport REDIS_PASSWORD='sesame'\r\nMAVEVENTS_EMIT="


@pytest.fixture
def env_file(tmp_path):
    return tmp_path / "mavevents.env"


def test_known_variables_match_the_settings_and_options():
    source_text = "".join(path.read_text() for path in (REPOSITORY_ROOT / "workers").rglob("*.py"))
    option_variables = set(re.findall(r'envvar="(MAVEVENTS_\w+)"', source_text))
    setting_variables = {f"MAVEVENTS_{name.upper()}" for name in Settings.model_fields}
    assert setting_variables | option_variables == VARIABLES


@pytest.mark.parametrize(
    ("name", "closest_name"),
    [
        ("MAVEVENTS_DRONE", "MAVEVENTS_DRONES"),
        ("MAVEVENTS_PREFX", "MAVEVENTS_PREFIX"),
        ("MAVEVENTS_REDIS_URL", "REDIS_URL"),
        ("MAVEVENTS_TOKEN", "MAVEVENTS_WEB_TOKEN"),
        ("MAVEVENTS_LISTEN", "MAVEVENTS_LISTEN_ONLY"),
    ],
)
def test_unknown_variable_is_removed_with_a_warning(name, closest_name):
    environment = {name: "true"}
    warnings = normalize_environment(environment)
    assert warnings == [f"{name} is not a setting, and is ignored. The nearest is {closest_name}."]
    assert environment == {}


@pytest.mark.parametrize("name", LISTEN_ONLY_MISSPELLINGS)
def test_misspelled_listen_only_is_applied(name):
    environment = {name: "True\r"}
    (warning,) = normalize_environment(environment)
    assert environment == {"MAVEVENTS_LISTEN_ONLY": "True"}
    assert "sends nothing" in warning


@pytest.mark.parametrize("name", LISTEN_ONLY_MISSPELLINGS)
def test_misspelled_listen_only_does_not_override_the_real_variable(name):
    environment = {name: "true", "MAVEVENTS_LISTEN_ONLY": "false"}
    (warning,) = normalize_environment(environment)
    assert environment == {"MAVEVENTS_LISTEN_ONLY": "false"}
    assert "is ignored" in warning


def test_variables_of_kubernetes_and_docker_links_are_removed_without_a_warning():
    environment = {
        "MAVEVENTS_SERVICE_HOST": "127.0.0.1",
        "MAVEVENTS_WEB_SERVICE_PORT_HTTP": "8080",
        "MAVEVENTS_PORT": "udp://127.0.0.1:14540",
        "MAVEVENTS_WEB_PORT": "tcp://127.0.0.1:8080",
        "MAVEVENTS_PORT_14540_UDP_ADDR": "127.0.0.1",
        "MAVEVENTS_NAME": "/planner/mavevents",
        "MAVEVENTS_ENV_MAVEVENTS_LISTEN_ONLY": "true",
    }
    assert normalize_environment(environment) == []
    assert environment == {}


def test_values_are_stripped_but_a_password_keeps_its_spaces():
    environment = {"mavevents_prefix": " a:\r", "REDIS_HOST": "db \r", "REDIS_PASSWORD": " p \r", "OTHER": " x\r"}
    assert normalize_environment(environment) == []
    assert environment == {"MAVEVENTS_PREFIX": "a:", "REDIS_HOST": "db", "REDIS_PASSWORD": " p ", "OTHER": " x\r"}


def test_upper_case_name_takes_precedence():
    environment = {"MAVEVENTS_PREFIX": "upper:", "mavevents_prefix": "lower:"}
    normalize_environment(environment)
    assert environment == {"MAVEVENTS_PREFIX": "upper:"}


@pytest.mark.integration
def test_warning_of_any_command_omits_the_value():
    result = run_cli("defs", "validate", REPOSITORY_ROOT / "examples/spray.json", env={"MAVEVENTS_WEBTOKEN": "sesame"})
    assert result.returncode == 0
    assert "MAVEVENTS_WEB_TOKEN" in result.stderr
    assert "sesame" not in result.stderr


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_env_file_warning_lists_names_without_values(env_file, encoding):
    env_file.write_bytes(ENV_FILE_TEXT.encode(encoding))
    warning = check_compose_env_file(env_file, {})
    assert "ignores MAVEVENTS_DRONES, REDIS_PASSWORD in it" in warning
    assert "sesame" not in warning


def test_env_file_that_matches_the_environment_gives_no_warning(env_file):
    env_file.write_text(ENV_FILE_TEXT)
    assert check_compose_env_file(env_file, {"MAVEVENTS_DRONES": "1=scout", "REDIS_PASSWORD": "sesame"}) is None


def test_missing_or_empty_env_file_gives_no_warning(env_file):
    assert check_compose_env_file(env_file, {}) is None
    assert check_compose_env_file(env_file.parent, {}) is None
    env_file.touch()
    assert check_compose_env_file(env_file, {}) is None


@pytest.mark.parametrize(("content", "encoding"), [(b"\x80\xff", "UTF-8"), (ENV_FILE_TEXT.encode("utf-16"), "UTF-16")])
def test_undecodable_env_file_gives_a_warning_that_names_the_encoding(env_file, content, encoding):
    env_file.write_bytes(content)
    warning = check_compose_env_file(env_file, {})
    assert warning.startswith("only Docker Compose reads")
    assert encoding in warning
