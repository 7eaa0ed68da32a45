"""Creates the link class that matches an address."""

from collections.abc import Collection

from mavevents_workers.bridge.links.address import LinkAddress, LinkKind
from mavevents_workers.bridge.links.link import FrameBatchHandler, Link, LinkOptions
from mavevents_workers.bridge.links.serial_port import SerialLink
from mavevents_workers.bridge.links.tcp import TcpClientLink, TcpServerLink
from mavevents_workers.bridge.links.udp import UdpInLink, UdpOutLink

_LINK_CLASSES: dict[LinkKind, type[Link]] = {
    "udpin": UdpInLink,
    "udpout": UdpOutLink,
    "tcp": TcpClientLink,
    "tcpin": TcpServerLink,
    "serial": SerialLink,
}


def create_link(
    address: LinkAddress, message_ids: Collection[int], on_frames: FrameBatchHandler, options: LinkOptions | None = None
) -> Link:
    """Return an unopened link that passes frames with one of `message_ids` to `on_frames`."""
    return _LINK_CLASSES[address.kind](address, message_ids, on_frames, options or LinkOptions())
