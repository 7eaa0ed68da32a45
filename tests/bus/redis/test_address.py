"""Parsing of Redis URLs. No test here opens a connection."""

import inspect

import pytest
import redis.connection

from mavevents import ConfigurationError
from mavevents.bus.redis.address import resolve_address, resolve_prefix

# redis-py takes an object for each of these parameters, so a URL cannot set them.
OBJECT_PARAMETERS = {
    "self",
    "kwargs",
    "parser_class",
    "redis_connect_func",
    "credential_provider",
    "command_packer",
    "event_dispatcher",
    "oss_cluster_maint_notifications_handler",
    "himport_registry",
}


def list_redis_py_options():
    options = set(redis.connection.URL_QUERY_ARGUMENT_PARSERS)
    for class_name in ("AbstractConnection", "Connection", "SSLConnection", "UnixDomainSocketConnection"):
        options.update(inspect.signature(getattr(redis.connection, class_name).__init__).parameters)
    return sorted(options - OBJECT_PARAMETERS)


@pytest.mark.parametrize("option", list_redis_py_options())
def test_every_url_option_of_redis_py_is_accepted(option):
    assert resolve_address(f"rediss://db:6380?{option}=1").nodes == (("db", 6380),)


@pytest.mark.parametrize(
    "url",
    [
        "redis://db",
        "REDIS://db:7000/3",
        "redis://user:p%40ss@db:7000/3/",
        "redis://:secret@[::1]:7000",
        "redis://[fe80::1%25eth0]:7000",
        "redis://db/1?db=2&db=3",
        "redis://db?port=7000&username=user&password=secret",
        "redis://?host=db",
    ],
)
def test_url_means_the_same_as_in_redis_py(url):
    expected = redis.connection.parse_url(url)
    address = resolve_address(url)
    assert address.nodes == ((expected["host"], int(expected.get("port", 6379))),)
    assert address.database == expected.get("db", 0)
    assert address.options.get("username") == expected.get("username")
    assert address.options.get("password") == expected.get("password")


@pytest.mark.parametrize("rest", ["://user:secret@db/1", "s://db?ssl_cert_reqs=none", "s+sentinel://a,b/fleet/2"])
def test_valkey_scheme_equals_redis_scheme(rest):
    assert resolve_address(f"valkey{rest}") == resolve_address(f"redis{rest}")


@pytest.mark.parametrize("url", ["unix:///run/redis.sock?db=2", "unix://:secret@?path=/run/redis.sock&db=2"])
def test_unix_url_has_socket_path_and_no_nodes(url):
    address = resolve_address(url)
    assert (address.nodes, address.options["path"], address.database) == ((), "/run/redis.sock", 2)


def test_sentinels_get_tls_options_and_their_own_credentials():
    address = resolve_address("rediss+sentinel://:secret@a,b:1/fleet/2?ssl_cert_reqs=none&sentinel_password=other")
    assert (address.nodes, address.sentinel_service, address.database) == ((("a", 26379), ("b", 1)), "fleet", 2)
    assert address.sentinel_options == {"ssl": "on", "ssl_cert_reqs": "none", "password": "other"}


@pytest.mark.parametrize(
    ("url", "expected_message"),
    [
        ("http://:secret@db", "invalid Redis URL: expected redis://"),
        ("redis://:secret@db:63x9", "invalid port '63x9' in the Redis URL: expected 1 to 65535"),
        ("redis://:secret@db:65536", "invalid port '65536'"),
        ("redis://user:secret", "invalid port in the Redis URL"),
        ("redis://:secret@[::1", "invalid host"),
        ("redis://:secret@db/first", "invalid database 'first'"),
        ("redis://:se/secret@db", "Percent-encode the password"),
        ("redis://db?pasword=secret", "unknown option 'pasword'"),
        ("redis://db?ssl_password=secret", "'ssl_password' in the Redis URL requires rediss://"),
        ("redis+sentinel://:secret@db", "missing service"),
        ("unix://:secret@", "missing socket path"),
    ],
)
def test_invalid_url_error_names_cause_and_omits_password(url, expected_message):
    with pytest.raises(ConfigurationError, match=expected_message) as raised:
        resolve_address(url)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(("host_variable", "expected_host"), [("", "fd00::1"), ("db", "db")])
def test_kubernetes_service_variable_supplies_host_and_port(monkeypatch, host_variable, expected_host):
    monkeypatch.setenv("REDIS_HOST", host_variable)
    monkeypatch.setenv("REDIS_PORT", "tcp://[fd00::1]:7000")
    assert resolve_address().nodes == ((expected_host, 7000),)


def test_prefix_with_glob_character_is_rejected():
    with pytest.raises(ConfigurationError, match=r"invalid prefix 'site\*'"):
        resolve_prefix("site*")
