"""Parses link addresses in pymavlink's and MAVSDK's syntax."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from typing import Literal

from mavevents.errors import ConfigurationError

type LinkKind = Literal["udpin", "udpout", "tcp", "tcpin", "serial"]

_KIND_BY_SCHEME: dict[str, LinkKind] = {
    "udpin": "udpin",
    "udp": "udpin",
    "udpout": "udpout",
    "tcp": "tcp",
    "tcpout": "tcp",
    "tcpin": "tcpin",
}
_NETWORK_PATTERN = re.compile(
    r"(?P<scheme>[a-z]+):(?P<slashes>//)?"
    r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<host>[\w.-]*))"
    r":(?P<port>[0-9]{1,5})(?::(?P<local_port>[0-9]{1,5}))?",
    re.IGNORECASE | re.ASCII,
)
_SERIAL_PATTERN = re.compile(
    r"(?:serial(?P<flow_control>_flowcontrol)?:(?://)?)?(?P<device>/.+?)(?:\s*[:,]\s*(?P<baud>[0-9]{3,8}))?",
    re.IGNORECASE,
)
# Restricted to tty and cu devices: other device names contain colons, such as those in /dev/serial/by-path.
_INVALID_BAUD_PATTERN = re.compile(r"/dev/(tty|cu\.)[^/]*[:,].*")
_WINDOWS_PORT_PATTERN = re.compile(r"(serial\w*:(//)?)?(\\\\\.\\)?COM[0-9]+([:,].*)?", re.IGNORECASE)
_DEFAULT_BAUD = 57600
_ALL_INTERFACES = "0.0.0.0"
_MAX_DNS_LABEL_LENGTH = 63


@dataclass(frozen=True)
class LinkAddress:
    """A parsed `--link` value. `str()` returns its canonical form."""

    kind: LinkKind
    host_or_device: str
    port_or_baud: int
    flow_control: bool = False
    local_port: int | None = None  # the source port of a udpout link

    def __str__(self) -> str:
        is_ipv6 = self.kind != "serial" and ":" in self.host_or_device
        host = f"[{self.host_or_device}]" if is_ipv6 else self.host_or_device
        suffix = f":{self.local_port}" if self.local_port else ""
        return f"{self.kind}:{host}:{self.port_or_baud}{suffix}"

    @property
    def is_loopback(self) -> bool:
        ip = _parse_ip(self.host_or_device)
        return ip.is_loopback if ip else self.host_or_device == "localhost"


def parse_link(text: str) -> LinkAddress:
    """Parse a link address. Raises `ConfigurationError` if it is invalid."""
    text = text.strip()
    if _WINDOWS_PORT_PATTERN.fullmatch(text):
        raise ConfigurationError(
            f"the link {text!r} is a Windows serial port, and mavevents does not run on Windows. Use a device path, "
            "as in serial:/dev/ttyUSB0:57600, or forward the port to a udpin link."
        )
    if serial_match := _SERIAL_PATTERN.fullmatch(text):
        return _parse_serial_link(serial_match)
    match = _NETWORK_PATTERN.fullmatch(text)
    if not match or match["scheme"].lower() not in _KIND_BY_SCHEME:
        raise ConfigurationError(
            f"cannot parse the link {text!r}: "
            "expected udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT, tcpin:HOST:PORT or serial:DEVICE:BAUD"
        )
    return _parse_network_link(match)


def _parse_serial_link(match: re.Match[str]) -> LinkAddress:
    baud = int(match["baud"] or _DEFAULT_BAUD)
    if baud == 0 or _INVALID_BAUD_PATTERN.fullmatch(match["device"]):
        raise ConfigurationError(
            f"invalid baud rate in the link {match.string!r}: expected only a positive integer after the device"
        )
    return LinkAddress("serial", match["device"], baud, flow_control=bool(match["flow_control"]))


def _parse_network_link(match: re.Match[str]) -> LinkAddress:
    text = match.string
    scheme = match["scheme"].lower()
    host = match["ipv6"] or match["host"]
    kind = _KIND_BY_SCHEME[scheme]
    # MAVSDK's udp:// listens if it has no host, and connects if it has one.
    if scheme == "udp" and match["slashes"] and host not in ("", _ALL_INTERFACES):
        kind = "udpout"
    if match["local_port"] and kind != "udpout":
        raise ConfigurationError(f"the link {text!r} has two ports. Only udpout:HOST:PORT:LOCAL_PORT takes a second.")
    port = _parse_port(match["port"], text)
    local_port = _parse_port(match["local_port"], text) if match["local_port"] else None
    if not host and kind in ("udpout", "tcp"):
        raise ConfigurationError(f"the link {text!r} has no host: expected {kind}:HOST:PORT")
    host = host or _ALL_INTERFACES
    _validate_host(host, kind, text)
    return LinkAddress(kind, host, port, local_port=local_port)


def _parse_port(digits: str, link_text: str) -> int:
    port = int(digits)
    if not 1 <= port <= 65535:
        raise ConfigurationError(f"invalid port {port} in the link {link_text!r}: expected 1 to 65535")
    return port


def _validate_host(host: str, kind: LinkKind, link_text: str) -> None:
    """Reject a host that can never work. An unreachable host is accepted, because it may appear later."""
    if ip := _parse_ip(host):
        if ip.is_multicast and kind in ("tcp", "tcpin"):
            raise ConfigurationError(f"the link {link_text!r} is a multicast group, which needs UDP. Use udpin.")
        return
    labels = host.removesuffix(".").split(".")
    is_invalid_ipv4 = labels[-1].isdigit() and not _is_abbreviated_ipv4(host)
    has_valid_labels = all(0 < len(label) <= _MAX_DNS_LABEL_LENGTH for label in labels)
    if ":" in host or is_invalid_ipv4 or not has_valid_labels:
        raise ConfigurationError(
            f"invalid host {host!r} in the link {link_text!r}: expected an IP address or a host name"
        )


def _parse_ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _is_abbreviated_ipv4(host: str) -> bool:
    """The resolver accepts forms such as 127.1, which `ipaddress` rejects."""
    try:
        socket.inet_aton(host)
    except OSError:
        return False
    return True
