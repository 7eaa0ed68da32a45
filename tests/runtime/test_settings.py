"""Reading the settings from flags and from the environment."""

import pytest

from mavevents import ConfigurationError
from mavevents_workers.bridge.links.address import parse_link
from mavevents_workers.runtime.settings import load_settings


def test_flag_takes_precedence_over_its_variable(monkeypatch):
    monkeypatch.setenv("MAVEVENTS_PROFILE", "normal")
    assert load_settings(profile="dev").profile == "dev"


def test_environment_for_a_child_process_gives_equal_settings(monkeypatch):
    settings = load_settings(links=["/dev/ttyUSB0,57600"], metadata=["a,b.json"], listen_only=True, redis_wait="inf")
    for name, value in settings.to_environment().items():
        monkeypatch.setenv(name, value)
    assert load_settings() == settings


@pytest.mark.parametrize(
    ("field", "text", "expected"),
    [
        ("links", "/dev/ttyUSB0,57600, udpin:0.0.0.0:1", ["/dev/ttyUSB0,57600", "udpin:0.0.0.0:1"]),
        ("log_level", "DEBUG", "debug"),
        ("log_level", "warn", "warning"),
        ("telemetry", "True \r", True),
        ("emit", "", None),
        ("emit", "\r", None),
        ("telemetry_rate", "full=2,5", ["full=2", "5"]),
        ("prefix", "A:\r", "A:"),
        ("redis_wait", "2m", 120),
        ("link_timeout", "500ms", 0.5),
        ("metadata_wait", "10s", 10),
    ],
)
def test_variable_is_normalized(monkeypatch, field, text, expected):
    monkeypatch.setenv(f"MAVEVENTS_{field.upper()}", text)
    assert getattr(load_settings(), field) == expected


@pytest.mark.parametrize(
    ("field", "value", "expected"),
    [
        ("units", "Imperial", "imperial"),
        ("drones", ["1=a, 2=B"], ["1=a", "2=B"]),
        ("links", ["/dev/ttyS0, 9600,udpin:localhost:1"], ["/dev/ttyS0, 9600", "udpin:localhost:1"]),
        ("metadata", ["a,b.json"], ["a,b.json"]),
    ],
)
def test_flag_is_normalized(field, value, expected):
    assert getattr(load_settings(**{field: value}), field) == expected


def test_range_applies_to_a_duration_with_a_unit():
    with pytest.raises(ConfigurationError, match=r"--link-timeout .* 3600"):
        load_settings(link_timeout="2h")


@pytest.mark.parametrize(
    "assignments", [["scout"], ["0=a"], ["1=a:b"], ["1=a", "2=a"], ["1=a", "1=b"], ["1=2"], ["1=replay-x"]]
)
def test_invalid_or_ambiguous_drone_name_is_refused(assignments):
    with pytest.raises(ConfigurationError, match="the drone"):
        load_settings(drones=assignments)


def test_redis_address_is_built_from_separate_variables(monkeypatch):
    for name, value in {"HOST": "db", "PORT": "7000", "USERNAME": "me", "PASSWORD": "p@ss/secret"}.items():
        monkeypatch.setenv(f"REDIS_{name}", value)
    address = load_settings().build_locator().address
    assert address.nodes == (("db", 7000),)
    assert address.options == {"username": "me", "password": "p@ss/secret"}
    assert "p@ss" not in repr(address)


@pytest.mark.parametrize(
    "url",
    [
        "redis://:sesame/x@host",
        "redis://:sesame#x@host",
        "redis://u:sesame",
        "http://:sesame@host",
        "redis+sentinel://:sesame@h",
    ],
)
def test_error_for_an_invalid_redis_url_omits_its_password(url):
    with pytest.raises(ConfigurationError) as raised:
        load_settings(redis=url).build_locator()
    assert "sesame" not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("udpin:127.0.0.1:14540", "udpin:127.0.0.1:14540"),
        ("udp:localhost:1", "udpin:localhost:1"),
        ("udp://:14540", "udpin:0.0.0.0:14540"),
        ("udp://host:1", "udpout:host:1"),
        ("udpout://[::1]:5", "udpout:[::1]:5"),
        ("tcpout://host:5760", "tcp:host:5760"),
        ("tcpin://0.0.0.0:5760", "tcpin:0.0.0.0:5760"),
        ("serial:///dev/ttyUSB0:921600", "serial:/dev/ttyUSB0:921600"),
        ("/dev/ttyACM0,115200", "serial:/dev/ttyACM0:115200"),
        ("/dev/serial/by-path/pci-0:1.0", "serial:/dev/serial/by-path/pci-0:1.0:57600"),
    ],
)
def test_link_is_accepted_in_pymavlink_and_mavsdk_syntax(text, expected):
    (link,) = load_settings(links=[text]).links
    assert str(parse_link(link)) == expected


@pytest.mark.parametrize(
    "text", ["", "14540", "udpin:host", "udpin:host:0", "udpin:host:99999", "ftp:host:1", "udpout://:1"]
)
def test_invalid_link_is_refused(text):
    with pytest.raises(ConfigurationError, match="link"):
        parse_link(text)
