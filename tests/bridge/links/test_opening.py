"""Links that cannot be opened yet, and ports that another process uses."""

import errno
import os
import select
import socket
import subprocess
import sys
import termios
import tty

import pytest
import serial

from mavevents import ConfigurationError
from mavevents.mavlink import messages
from mavevents_workers.bridge.links.link import Link
from mavevents_workers.bridge.router import FrameRouter
from support.rig import find_free_port, kill_process_group, wait_until
from support.samples import make_frame_bytes

SPRAYER_HEARTBEAT = make_frame_bytes(messages.build_heartbeat(2, messages.ARDUPILOT), system=2)

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc, inotify or Linux's loopback")


class FakeSerialDevice:
    """A pty behind a device path that exists only after `plug_in`."""

    def __init__(self, rig):
        self._rig = rig
        self.path = rig.directory / "radio"
        self.link = f"serial:{self.path}:57600"

    def plug_in(self):
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        self.path.symlink_to(os.ttyname(self.slave))
        self._rig.callback(os.close, self.master)
        self._rig.callback(os.close, self.slave)

    def send_heartbeat(self):
        os.write(self.master, SPRAYER_HEARTBEAT)

    def start_other_program(self):
        """Start a process that opens the device without a lock, as pymavlink does, and reads nothing."""
        code = "import os, sys, time; os.open(sys.argv[1], os.O_RDWR | os.O_NOCTTY); print(flush=True); time.sleep(99)"
        process = self._rig.spawn_cli("-c", code, self.path, command=[sys.executable], stdout=subprocess.PIPE)
        with process.stdout:
            process.stdout.readline()
        return process

    def read_unconsumed_bytes(self):
        readable, _, _ = select.select([self.slave], [], [], 5)
        return os.read(self.slave, 9999) if readable else b""


@pytest.fixture
def device(rig):
    fake_device = FakeSerialDevice(rig)
    fake_device.plug_in()
    return fake_device


def start_bridge_with_second_link(rig, link):
    """Start a bridge on `link` and a UDP link, and wait until it serves the UDP link."""
    rig.start_workers("bridge", links=[link, f"udpin:127.0.0.1:{rig.mavlink_port}"])
    rig.start_vehicle()
    wait_until(lambda: rig.get_json("link:scout").get("online"))


def find_warnings(warnings, text):
    return [warning for warning in warnings if text in warning]


def send_until_online(rig, send_heartbeat):
    def send_and_check():
        send_heartbeat()
        return rig.get_json("link:sprayer").get("online")

    wait_until(send_and_check, "sprayer is online")


def open_udp_socket(rig):
    return rig.enter_context(socket.socket(type=socket.SOCK_DGRAM))


def test_missing_device_is_logged_once_and_opened_when_it_appears(rig, warnings):
    device = FakeSerialDevice(rig)
    start_bridge_with_second_link(rig, device.link)
    device.plug_in()
    send_until_online(rig, device.send_heartbeat)
    expected = f"{device.link} is down, retrying: no such file or directory. Is it plugged in?"
    assert find_warnings(warnings, device.link) == [expected]


@pytest.mark.parametrize(
    ("error", "expected_cause"),
    [
        (termios.error(errno.EIO, "Input/output error"), "input/output error"),
        (PermissionError(errno.EACCES, ""), "'dialout' group"),
        (KeyError("a bug"), "a bug"),
    ],
)
def test_failure_to_open_is_logged_once_and_retried(rig, device, warnings, monkeypatch, error, expected_cause):
    remaining_errors = [error] * 2
    real_serial = serial.Serial

    def open_port(*arguments, **options):
        if remaining_errors:
            raise remaining_errors.pop()
        return real_serial(*arguments, **options)

    monkeypatch.setattr(serial, "Serial", open_port)
    rig.start_workers("bridge", links=[device.link])
    send_until_online(rig, device.send_heartbeat)
    (warning,) = find_warnings(warnings, "is down")
    assert expected_cause in warning


@pytest.mark.parametrize("path", ["/dev/null", "/dev", __file__])
def test_file_that_is_no_serial_port_is_refused_even_with_a_working_link(rig, path):
    bridge = rig.start_workers("bridge", links=[f"udpin:127.0.0.1:{rig.mavlink_port}", path], wait=False)["bridge"]
    error = wait_until(lambda: bridge.error)
    assert isinstance(error, ConfigurationError)
    assert "not a usable serial port" in str(error)


@pytest.mark.parametrize("link", ["/dev/null", "udpin:127.0.0.1:70000"])
def test_invalid_link_exits_with_status_2(rig, link):
    result = rig.run_cli("worker", "bridge", "--link", f"udpin:127.0.0.1:{rig.mavlink_port}", "--link", link)
    assert result.returncode == 2
    assert result.stderr.startswith("error: ")
    assert link in result.stderr


@pytest.mark.parametrize("kind", ["udpin", "udpout"])
def test_host_name_is_retried_until_it_resolves(rig, warnings, monkeypatch, kind):
    port = find_free_port()
    link = f"{kind}:drone.test:{port}"
    hosts = {}
    real_getaddrinfo = socket.getaddrinfo

    def resolve_host(host, *arguments, **options):
        if host == "drone.test" and not hosts:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real_getaddrinfo(hosts.get(host, host), *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolve_host)
    start_bridge_with_second_link(rig, link)
    vehicle = open_udp_socket(rig)
    vehicle.settimeout(40)
    vehicle.bind(("127.0.0.1", port if kind == "udpout" else 0))
    hosts["drone.test"] = "127.0.0.1"
    bridge_address = vehicle.recvfrom(99)[1] if kind == "udpout" else ("127.0.0.1", port)
    send_until_online(rig, lambda: vehicle.sendto(SPRAYER_HEARTBEAT, bridge_address))
    assert find_warnings(warnings, "is down") == [f"{link} is down, retrying: name or service not known"]


def test_tcp_connection_is_retried_until_the_peer_listens(rig, warnings):
    port = find_free_port()
    start_bridge_with_second_link(rig, f"tcp:127.0.0.1:{port}")
    wait_until(lambda: find_warnings(warnings, "connection refused"))
    server = rig.enter_context(socket.create_server(("127.0.0.1", port)))
    server.settimeout(40)
    connection = rig.enter_context(server.accept()[0])
    connection.send(SPRAYER_HEARTBEAT)
    wait_until(lambda: rig.get_json("link:sprayer").get("online"))
    assert len(find_warnings(warnings, "is down")) == 1


def test_bind_is_retried_until_the_local_address_exists(rig, warnings, monkeypatch):
    port = find_free_port()
    is_vpn_up = False
    real_bind = socket.socket.bind

    def bind(self, address):
        if address[1] == port and not is_vpn_up:
            raise OSError(errno.EADDRNOTAVAIL, "")
        real_bind(self, address)

    monkeypatch.setattr(socket.socket, "bind", bind)
    start_bridge_with_second_link(rig, f"udpin:127.0.0.1:{port}")
    is_vpn_up = True
    vehicle = open_udp_socket(rig)
    send_until_online(rig, lambda: vehicle.sendto(SPRAYER_HEARTBEAT, ("127.0.0.1", port)))
    assert len(find_warnings(warnings, "VPN")) == 1


@linux_only
def test_multicast_group_is_joined_and_shared_with_other_listeners(rig, monkeypatch):
    monkeypatch.setattr(socket, "if_nameindex", lambda: [(socket.if_nametoindex("lo"), "lo")])
    group = ("239.255.145.50", rig.mavlink_port)
    sender = open_udp_socket(rig)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
    other_listener = open_udp_socket(rig)
    other_listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    other_listener.bind(group)
    rig.start_workers("bridge", links=[f"udpin:{group[0]}:{rig.mavlink_port}"], listen_only=True)
    send_until_online(rig, lambda: sender.sendto(SPRAYER_HEARTBEAT, group))
    assert other_listener.recv(99) == SPRAYER_HEARTBEAT


@linux_only
@pytest.mark.parametrize(("kind", "socket_type"), [("udpin", socket.SOCK_DGRAM), ("tcpin", socket.SOCK_STREAM)])
def test_standby_logs_the_owner_of_its_port_and_takes_over(rig, warnings, kind, socket_type):
    link = f"{kind}:127.0.0.1:{rig.mavlink_port}"
    owner = rig.spawn_cli("worker", "bridge", "--link", link)
    wait_until(lambda: rig.get_json("heartbeat:bridge"))
    start_messages = rig.record_messages("state:bridge:started")
    rig.start_workers("bridge", links=[link], wait=False)
    wait_until(
        lambda: find_warnings(warnings, f"standing by: port {rig.mavlink_port} is in use by process {owner.pid} ")
    )
    heartbeat = rig.get_json("heartbeat:bridge")
    wait_until(lambda: rig.get_json("heartbeat:bridge") != heartbeat)
    assert start_messages == []
    kill_process_group(owner)
    wait_until(lambda: start_messages)
    with socket.socket(type=socket_type) as vehicle:
        vehicle.connect(("127.0.0.1", rig.mavlink_port))
        send_until_online(rig, lambda: vehicle.send(SPRAYER_HEARTBEAT))


@linux_only
def test_serial_port_of_another_program_is_untouched_until_that_exits(rig, device, warnings):
    other_program = device.start_other_program()
    terminal_settings = termios.tcgetattr(device.slave)
    device.send_heartbeat()
    start_bridge_with_second_link(rig, device.link)
    (warning,) = find_warnings(warnings, f"process {other_program.pid} ")
    assert "--share-serial" in warning
    assert device.read_unconsumed_bytes() == SPRAYER_HEARTBEAT
    assert termios.tcgetattr(device.slave) == terminal_settings
    kill_process_group(other_program)
    send_until_online(rig, device.send_heartbeat)


@linux_only
def test_serial_port_is_released_while_a_later_program_has_it_open(rig, device, warnings):
    rig.start_workers("bridge", links=[device.link], link_timeout=0.5)
    send_until_online(rig, device.send_heartbeat)
    other_program = device.start_other_program()
    wait_until(lambda: find_warnings(warnings, f"process {other_program.pid} "))
    wait_until(lambda: not rig.get_json("link:sprayer")["online"])
    device.send_heartbeat()
    assert device.read_unconsumed_bytes() == SPRAYER_HEARTBEAT
    kill_process_group(other_program)
    send_until_online(rig, device.send_heartbeat)


def test_share_serial_reads_a_port_that_another_program_has_open(rig, device):
    device.start_other_program()
    rig.start_workers("bridge", links=[device.link], share_serial=True)
    send_until_online(rig, device.send_heartbeat)


@pytest.mark.parametrize(("cls", "method_name"), [(Link, "_monitor_transport"), (FrameRouter, "on_second")])
def test_unexpected_exception_is_logged_and_its_task_continues(rig, monkeypatch, cls, method_name):
    call_count = 0
    real_method = getattr(cls, method_name)

    def fail_once(*arguments):
        nonlocal call_count
        call_count += 1
        if call_count == 1:
            raise ZeroDivisionError
        return real_method(*arguments)

    monkeypatch.setattr(cls, method_name, fail_once)
    log_messages = rig.record_messages("log:*")
    rig.start_workers("bridge")
    wait_until(lambda: call_count > 1 and any("unexpected" in record["message"] for _, record in log_messages))
