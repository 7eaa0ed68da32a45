"""Authentication, Unix sockets, Cluster and server versions."""

import socketserver
import threading

import hiredis
import pytest

from mavevents import Client, ConfigurationError
from support.rig import find_free_port, run_cli, wait_until

CLUSTER_SLOT_RANGES = [(0, 5460), (5461, 10922), (10923, 16383)]


def assert_events_are_delivered(rig, event_count=3, port=None):
    vehicle = rig.start_ready_vehicle(port=port)
    vehicle.send_counter_events(event_count)
    rig.assert_all_events_arrive(vehicle)


def start_cluster(rig, slot_ranges):
    """Start one master for each slot range, and return the servers."""
    bus_ports = [find_free_port() for _ in slot_ranges]
    nodes = [rig.start_server("--cluster-enabled", "yes", "--cluster-port", port) for port in bus_ports]
    for node, slot_range in zip(nodes, slot_ranges, strict=True):
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slot_range)
        node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, bus_ports[0])
    wait_until(lambda: all(node.client.cluster("info")["cluster_state"] == "ok" for node in nodes))
    return nodes


def test_workers_run_as_acl_user_restricted_to_prefix(rig):
    rig.prefix = "fleet:"
    rules = "on", ">s3cr/t", "~fleet:*", "resetchannels", "&fleet:*", "+@all", "-@admin", "-@dangerous"
    rig.redis.execute_command("ACL", "SETUSER", "drone", *rules)
    rig.start_workers(redis=rig.url.replace("//", "//drone:s3cr%2Ft@"))
    assert_events_are_delivered(rig)
    assert all(key.startswith("fleet:") for key in rig.redis.scan_iter())


@pytest.mark.parametrize("credentials", [":sesame@", ""], ids=["wrong", "missing"])
@pytest.mark.parametrize("command", ["status", "up", "worker parser", "tail", "wait x"])
def test_authentication_failure_prints_one_line_without_password(rig, command, credentials):
    server = rig.start_server("--requirepass", "correct", password="correct")
    url = server.url.replace("//", f"//{credentials}")
    result = run_cli(*command.split(), "--redis", url, env={"MAVEVENTS_LINKS": f"udpin:127.0.0.1:{rig.mavlink_port}"})
    assert result.returncode == 1
    (error_line,) = result.stderr.splitlines()
    assert "password" in error_line
    assert "sesame" not in result.stderr + result.stdout


def test_password_is_not_logged_at_debug_level(rig):
    server = rig.start_server("--requirepass", "sesame", password="sesame")
    rig.use_server(server, server.url.replace("//", "//:sesame@"))
    log_messages = rig.record_messages("log:*")
    manager = rig.spawn_cli("up", "--log-level", "debug")
    assert_events_are_delivered(rig)
    server.kill()
    wait_until(lambda: rig.output_path.read_text().count("trying again") >= 4)
    manager.terminate()
    manager.wait()
    assert "sesame" not in rig.output_path.read_text() + str(log_messages)


def test_shared_url_applies_database_and_client_name_and_ignores_tuning(rig):
    tuning_options = "socket_timeout=0.001&protocol=3&decode_responses=True&retry_on_timeout=yes&max_connections=1"
    with Client(f"{rig.url}/2?client_name=planner&{tuning_options}") as client:
        assert client.drones() == []
        assert ("planner", "2") in [(connection["name"], connection["db"]) for connection in rig.redis.client_list()]


def test_workers_deliver_events_over_unix_socket(rig, tmp_path_factory):
    socket_path = tmp_path_factory.mktemp("s") / "r"  # the length of a socket path is limited
    rig.use_server(rig.start_server("--unixsocket", socket_path))
    rig.start_workers(redis=f"unix://{socket_path}")
    assert_events_are_delivered(rig)


def test_cluster_requires_prefix_with_hash_tag(rig):
    server = rig.start_server("--cluster-enabled", "yes", "--cluster-port", find_free_port())
    with pytest.raises(ConfigurationError, match="hash tag"), Client(server.url) as client:
        client.drones()


def test_each_fleet_is_stored_on_cluster_node_that_owns_its_slot(rig):
    seed_node, second_node, third_node = start_cluster(rig, CLUSTER_SLOT_RANGES)
    fleets = [("{a}:", third_node, 2), ("{c}:", second_node, 5)]
    for prefix, owner, event_count in fleets:
        rig.prefix = prefix
        rig.use_server(owner, seed_node.url)
        port = find_free_port()
        rig.start_workers(links=[f"udpin:127.0.0.1:{port}"])
        assert_events_are_delivered(rig, event_count, port)
    for prefix, _, event_count in fleets:
        with Client(seed_node.url, prefix=prefix) as client:
            assert len(client.history(name="counter")) == event_count
            assert client.arming("scout").ready
    assert seed_node.client.dbsize() == 0


@pytest.mark.parametrize(
    ("hello_reply", "expected_description"),
    [
        (b"-ERR unknown command `HELLO`\r\n", "does not support the HELLO command"),
        (hiredis.pack_command(("server", "redis", "version", "6.2.14")), r"is Redis 6\.2\.14"),
    ],
    ids=["Redis 5", "Redis 6"],
)
def test_server_older_than_redis_7_is_rejected(hello_reply, expected_description):
    class OldServerHandler(socketserver.BaseRequestHandler):
        def handle(self):
            while self.request.recv(4096):
                self.request.sendall(hello_reply)

    with socketserver.TCPServer(("127.0.0.1", 0), OldServerHandler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        with (
            pytest.raises(ConfigurationError, match=rf"{expected_description}, and mavevents requires Redis 7\.0"),
            Client(f"redis://127.0.0.1:{server.server_address[1]}") as client,
        ):
            client.drones()
