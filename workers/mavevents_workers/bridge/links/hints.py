"""Logs a troubleshooting hint, once, for a link that has received no MAVLink frame."""

from mavevents_workers.bridge.links.address import LinkAddress
from mavevents_workers.bridge.links.link import Link
from mavevents_workers.runtime.logs import log

_HINT_DELAY_S = 5.0


class LinkHints:
    def __init__(self, link: Link, now: float) -> None:
        self._link = link
        self._waiting_since = now
        self._had_bytes = False
        self._has_logged = False

    def on_second(self, now: float) -> None:
        link = self._link
        # The delay restarts when the link opens, and at its first bytes, which may be the start of a frame.
        if link.is_down or link.has_received_bytes != self._had_bytes:
            self._had_bytes = link.has_received_bytes
            self._waiting_since = now
            self._has_logged = False
        if link.has_received_frames or self._has_logged or now - self._waiting_since < _HINT_DELAY_S:
            return
        self._has_logged = True
        if link.has_received_bytes:
            log.warning("%s receives data that is not MAVLink. %s", link.name, _get_invalid_data_hint(link.address))
        else:
            log.warning("no data received on %s. %s", link.name, _get_no_data_hint(link.address))


def _get_invalid_data_hint(address: LinkAddress) -> str:
    if address.kind == "serial":
        return f"Is {address.port_or_baud} the right baud rate, and is the vehicle's port set to MAVLink?"
    return "Is the port correct? Behind a serial adapter, check the baud rate."


def _get_no_data_hint(address: LinkAddress) -> str:
    if address.kind == "serial":
        return "Is the vehicle on, is its port set to MAVLink, and are TX and RX crossed?"
    if address.kind in ("udpout", "tcp"):
        return "Is the vehicle on, and does it listen at that address? It may still be sending to its first peer."
    port = address.port_or_baud
    if address.is_loopback:
        return f"Only this machine can reach it. For a remote vehicle, use {address.kind}:0.0.0.0:{port}."
    return f"Is the vehicle on and sending to this machine, and does the firewall allow port {port}?"
