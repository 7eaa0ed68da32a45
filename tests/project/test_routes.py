"""A running system against the route table, both ways: nothing is used that is not listed, and the reverse."""

import json
import struct

from mavevents import Client
from mavevents.bus.storage import routes
from mavevents.bus.storage.routes import ROUTES, WORKERS
from mavevents.mavlink import messages
from support.rig import REPOSITORY_ROOT, wait_until
from support.samples import TELEMETRY_PACKETS

KEYSPACE = "__keyspace@0__:"
# Only subscribed to; unused, as the workers log to stderr; only migrated from; only written for corrupt state.
NEVER_WRITTEN = {routes.PRESENCE, routes.TERMINAL["stdout"], routes.LEGACY_REPORTS, routes.UNREADABLE}


def find_route(name, *, is_channel):
    assert name.startswith("site:"), f"{name} lacks the prefix"
    matches = [route for route in ROUTES if (route.kind == "channel") == is_channel and route.matches(name[5:])]
    assert matches, f"{name} is not in the route table"
    return min(matches, key=lambda route: route.pattern.startswith("<"))


def assert_payload_matches_model(route, payload):
    if route.model:
        fields = {name: value for name, value in payload.items() if name not in route.model.model_computed_fields}
        route.model.model_validate_json(json.dumps(fields), extra="forbid")


def assert_key_matches_route(rig, name):
    route = find_route(name, is_channel=False)
    kind = rig.redis.type(name)
    assert kind in (route.kind, "none"), name
    if kind == "stream":
        for _, fields in rig.redis.xrange(name):
            assert fields.keys() <= {"data", "serial", "report", "after", "stored_ms"}
            assert_payload_matches_model(route, json.loads(fields["data"]))
    elif route is routes.ARMING and (fields := rig.redis.hgetall(name)):
        assert_payload_matches_model(route, fields | {"reasons": json.loads(fields["reasons"])})
    elif route is routes.FLIGHT_RECORDS:
        for record in rig.redis.hvals(name):
            assert_payload_matches_model(route, json.loads(record))
    elif route.model and (value := rig.redis.get(name)):
        assert_payload_matches_model(route, json.loads(value))


def exercise_every_route(rig):
    flags = [
        "--emit",
        REPOSITORY_ROOT / "examples/spray.json",
        "--telemetry",
        "--sensors-drone",
        "scout",
        "--relay-output",
    ]
    rig.spawn_cli("up", "--prefix", rig.prefix, "--metadata-wait", 0, *flags)
    wait_until(lambda: all(rig.get_json(f"heartbeat:{name}") for name in WORKERS))
    vehicle = rig.start_ready_vehicle()
    rig.start_vehicle(2, ignores_input=True).send_counter_events()  # held for its metadata
    with Client(rig.url, prefix=rig.prefix) as client, client.watch(consumer="reader", namespace="spray") as events:
        client.emit("scout", "tank_low", {"percent": 12})
        next(events)
    vehicle.send_packets(
        *TELEMETRY_PACKETS,
        messages.encode_message("system_time", 0, 60_123),
        messages.encode_message("extended_sys_state", 0, 1),
    )
    vehicle.send_event_by_id(1100, struct.pack("<BbHB", 1, 40, 1, 3))
    vehicle.drop_counter_events(30)
    vehicle.send_counter_events()
    wait_until(lambda: rig.count_lost_events() and rig.redis.hlen("site:mavevents:held"))
    rig.redis.sadd("site:mavevents:drones", "retired")
    assert rig.run_cli("forget", "retired", "--prefix", rig.prefix).returncode == 0
    vehicle.force_state("loiter", armed=True)
    wait_until(lambda: rig.get_json("flight:scout")["armed"])
    vehicle.reboot()  # which ends that flight
    wait_until(lambda: rig.redis.keys("site:mavevents:boot:*") and rig.read_stream("events:flights"))


def test_running_system_uses_exactly_the_listed_routes(rig):
    rig.use_server(rig.start_server("--notify-keyspace-events", "KA"))
    rig.prefix = "site:"
    received = rig.record_messages("*")
    exercise_every_route(rig)
    for name in rig.redis.scan_iter():
        assert_key_matches_route(rig, name)
    for command in ("start:parser", "stop:parser", "restart:health", "restart_all", "stop_all"):
        rig.redis.publish(f"site:state:{command}", "")
    wait_until(lambda: any(channel.endswith(":stopped") for channel, _ in received))

    used_routes = set()
    for name, payload in list(received):
        route = find_route(name.removeprefix(KEYSPACE), is_channel=not name.startswith(KEYSPACE))
        used_routes.add(route)
        if route.kind == "channel":
            assert_payload_matches_model(route, payload)
    assert [(route.kind, route.pattern) for route in ROUTES if route not in used_routes | NEVER_WRITTEN] == []
