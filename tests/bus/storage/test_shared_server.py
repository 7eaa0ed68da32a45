"""Workers on a server that other fleets, other programs or newer releases also use, or whose clock is set."""

import pytest

from mavevents import Client, EmitRefused
from support.rig import REPOSITORY_ROOT, find_free_port, run_cli, wait_until

DELETE_EXPIRING_KEYS_SCRIPT = """
for _, key in ipairs(redis.call('KEYS', '*')) do
  if redis.call('PTTL', key) > 0 then redis.call('DEL', key) end
end
"""


def start_fleet_in_database(rig, database):
    """Start the workers and a vehicle, and return the URL once the vehicle can arm."""
    url = f"{rig.url}/{database}"
    rig.start_workers(redis=url, wait=False, emit=REPOSITORY_ROOT / "examples/spray.json")
    rig.start_vehicle()
    with Client(url) as client:
        client.wait_until_armable("scout", timeout=60)
    return url


@pytest.mark.parametrize(("fleet_database", "other_database"), [(0, 1), (1, 0)])
def test_second_fleet_with_same_prefix_in_other_database_is_rejected(rig, fleet_database, other_database):
    stop_messages = rig.record_messages("state:*:stopped")
    other_url = f"{rig.url}/{other_database}"
    with Client(other_url) as client:
        client.watch()  # a client does not reserve the prefix for its database
        start_fleet_in_database(rig, fleet_database)
    for command in (["worker", "health"], ["up", "--link", f"udpin:127.0.0.1:{find_free_port()}"]):
        result = run_cli(*command, "--redis", other_url)
        assert result.returncode == 2
        assert f"a fleet runs in database {fleet_database}" in result.stderr
        assert "--prefix" in result.stderr
    assert stop_messages == []


@pytest.mark.parametrize(("fleet_database", "other_database"), [(0, 1), (1, 0)])
def test_emit_from_other_database_is_refused_and_not_published(rig, fleet_database, other_database):
    messages = rig.record_messages("events:*")
    with Client(start_fleet_in_database(rig, fleet_database)) as client, Client(f"{rig.url}/{other_database}") as other:
        with pytest.raises(EmitRefused, match=f"runs in database {fleet_database}"):
            other.emit("scout", "tank_low", {"percent": 1})
        client.emit("scout", "tank_low", {"percent": 2})
    wait_until(lambda: any(channel == "events:parsed:spray" for channel, _ in messages))
    assert [request["arguments"] for channel, request in messages if channel == "events:emit"] == [{"percent": 2}]


def test_fleets_with_different_prefixes_run_in_different_databases(rig):
    rig.start_workers("health")
    other_worker = rig.start_workers("health", redis=f"{rig.url}/1", prefix="b:", wait=False)["health"]
    wait_until(lambda: other_worker.error or "db1" in rig.redis.info("keyspace"))
    assert other_worker.error is None


def test_foreign_key_with_name_of_worker_key_is_logged_and_unchanged(rig, caplog):
    keys = "heartbeat:parser", "state:parser:state"
    for key in keys:
        rig.redis.hset(key, "foreign", 1)
    worker = rig.start_workers("parser", wait=False)["parser"]
    wait_until(lambda: all(f"the key {key} holds a hash" in caplog.text for key in keys))
    worker.stop()
    for key in keys:
        assert rig.redis.hgetall(key) == {"foreign": "1"}
        assert rig.redis.ttl(key) == -1


def test_foreign_key_with_name_of_stream_stops_worker_and_is_unchanged(rig):
    rig.redis.set("events:raw", "foreign")
    result = rig.run_cli("worker", "bridge", "--redis-wait", "0")
    assert "events:raw holds a string that belongs to another program" in result.stderr
    assert rig.redis.get("events:raw") == "foreign"


@pytest.mark.parametrize("command", ["worker health", "up", "status"])
def test_newer_format_is_rejected_and_nothing_is_written(rig, command):
    rig.redis.set("mavevents:format", "2")
    result = rig.run_cli(*command.split())
    assert result.returncode == 2
    assert "has format 2" in result.stderr
    assert rig.redis.keys() == ["mavevents:format"]


def test_no_event_is_lost_when_forward_clock_step_expires_all_keys(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    vehicle.send_counter_events(3)
    rig.redis.eval(DELETE_EXPIRING_KEYS_SCRIPT, 0)
    vehicle.send_counter_events(3)
    rig.assert_all_events_arrive(vehicle)
    with Client(rig.url) as client:
        assert client.wait_until_armable("scout", timeout=60).can_arm
    assert rig.count_lost_events() == 0
    assert len({event["boot_id"] for event in rig.read_stream()}) == 1


def test_presence_channel_has_subscriber_only_while_worker_runs(rig):
    def count_subscribers():
        return rig.redis.pubsub_numsub("mavevents:alive:health")[0][1]

    worker = rig.start_workers("health")["health"]
    assert count_subscribers() == 1
    worker.stop()
    wait_until(lambda: count_subscribers() == 0)
