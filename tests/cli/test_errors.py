"""Invalid input results in one error line, without a traceback."""

import socket

import pytest

from support.rig import find_free_port, run_cli

pytestmark = pytest.mark.integration


def assert_single_error_line(result, expected_text):
    assert result.returncode in (1, 2)
    assert result.stderr.startswith("error: ")
    assert result.stderr.count("\n") == 1, result.stderr
    assert expected_text in result.stderr


@pytest.mark.parametrize(
    ("command_line", "expected_text"),
    [
        ("up --link udp-14540", "'udp-14540'"),
        ("worker bridge --link /dev/null", "cannot open /dev/null: not a usable serial port"),
        ("up --metadata {invalid_file}", "is not JSON"),
        ("worker parser --translation {invalid_file}", "not a Qt .ts file"),
        ("worker bridge --signing-key {invalid_file}", "not a signing key"),
        ("worker bridge --emit missing.json", "cannot read missing.json"),
        ("worker bridge --telemetry --telemetry-rate fast", "rate 'fast'"),
        ("up --link COM3", "Windows"),
        ("up --drone 1=Möwe", "a-z A-Z 0-9 _ . - (such as 'Mowe')"),
        ("web --token-file missing", "cannot read missing"),
        ("web --random-token --token-file missing/token", "cannot write missing/token"),
        ("worker pilot", "there is no worker 'pilot'"),
        ("up --profile expert", "--profile (MAVEVENTS_PROFILE) is 'expert'"),
        ("up --system-id 255", "--system-id"),
        ("up --link-timeout soon", "--link-timeout (MAVEVENTS_LINK_TIMEOUT) is 'soon': expected"),
        ("up --prefix a*", "prefix 'a*'"),
        ("tail --level loud", "unknown level 'loud'"),
        ("decode missing.ulg", "cannot read missing.ulg"),
        ("replay {invalid_file}", "is JSON, not a log"),
        ("defs show {invalid_file} x", "is not JSON"),
        ("send scout x percent", "not NAME=VALUE"),
        ("sim --link nowhere", "'nowhere'"),
        ("web --host 0.0.0.0", "--token"),
    ],
)
def test_invalid_setting_is_reported_in_one_line(rig, command_line, expected_text):
    rig.use_durable_server()  # otherwise `up` also warns that there is no append-only file
    invalid_file = rig.directory / "invalid"
    invalid_file.write_text("{oops")
    result = rig.run_cli(*command_line.format(invalid_file=invalid_file).split())
    assert_single_error_line(result, expected_text)


@pytest.mark.parametrize(
    "command_line",
    ["up --redis-wait 0.2", "status", "tail", "wait scout", "send scout x", "worker health --redis-wait 200ms"],
)
def test_unreachable_redis_is_reported_in_one_line(command_line):
    port = find_free_port()
    result = run_cli(*command_line.split(), "--redis", f"redis://127.0.0.1:{port}")
    assert_single_error_line(result, f"Redis at 127.0.0.1:{port}: connection refused")


def test_busy_web_port_is_reported_in_one_line(rig):
    with socket.create_server(("127.0.0.1", 0)) as server:
        _, port = server.getsockname()
        assert_single_error_line(rig.run_cli("web", "--port", port), "already in use")
