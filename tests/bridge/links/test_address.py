"""Parsing of link addresses."""

import pytest

from mavevents import ConfigurationError
from mavevents_workers.bridge.links.address import LinkAddress, parse_link

BY_PATH_DEVICE = "/dev/serial/by-path/pci-0000:00:14.0-usb-0:1:1.0-port0"


@pytest.mark.parametrize("text", ["udpout:host:14550", "udpout://host:14550", "udp://host:14550"])
def test_udpout_link_has_an_optional_local_port(text):
    assert parse_link(text) == LinkAddress("udpout", "host", 14550)
    assert parse_link(f"{text}:14555") == LinkAddress("udpout", "host", 14550, local_port=14555)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("udp://host:14550:14555", "udpout:host:14550:14555"),
        (" UDPOUT:[::1]:5:6\r", "udpout:[::1]:5:6"),
        ("Serial:/dev/ttyUSB0, 921600 ", "serial:/dev/ttyUSB0:921600"),
    ],
)
def test_address_is_formatted_canonically(text, expected):
    assert str(parse_link(text)) == expected


@pytest.mark.parametrize("suffix", ["", ":57600"])
def test_device_name_may_contain_colons(suffix):
    assert parse_link(BY_PATH_DEVICE + suffix) == LinkAddress("serial", BY_PATH_DEVICE, 57600)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((f"udpin:{host}:1", "invalid host") for host in ("192.168.1.300", "a..b", "[1:2]", "x" * 64)),
        *((f"/dev/ttyUSB0{end}", "invalid baud rate") for end in (":0", ":000", ",fast", ":57600:8N1", ":115k", ":")),
        ("tcpin:239.1.1.1:1", "needs UDP"),
        ("udpin:host:1:2", "two ports"),
        ("udpout:host:1:0", "invalid port 0 .* expected 1 to 65535"),
        ("udpout:host:1:70000", "invalid port 70000 .* expected 1 to 65535"),
        *((text, "Windows serial port") for text in ("COM3", "com3,57600", "serial://COM3:57600", r"\\.\COM12")),
    ],
)
def test_invalid_address_raises_an_error_with_its_cause(text, cause):
    with pytest.raises(ConfigurationError, match=cause):
        parse_link(text)
