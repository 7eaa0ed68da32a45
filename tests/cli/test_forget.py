"""The `forget` command, and the expiry of a replayed drone."""

import pytest

from mavevents import Client
from mavevents_workers.health import worker as health_worker
from support.logs import START_TIME, build_tlog, simulate_download, simulate_flight
from support.rig import run_cli, wait_for_value, wait_until

pytestmark = pytest.mark.integration

HISTORY_KEY_PREFIXES = ("mavevents:histories", "flight_records:", "mavevents:flight-order:")


def find_keys_mentioning(rig, drone_id):
    """Return the keys whose name, fields or members contain `drone_id`, except for streams and flight records."""
    matching_keys = []
    for key in rig.redis.scan_iter():
        match rig.redis.type(key):
            case "hash":
                content = rig.redis.hgetall(key)
            case "set":
                content = rig.redis.smembers(key)
            case _:
                content = ()
        if key == "mavevents:serials":  # an open flight is stored when its drone is forgotten
            content = [field for field in content if "flights" not in field]
        if drone_id in f"{key} {content}" and not key.startswith(HISTORY_KEY_PREFIXES):
            matching_keys.append(key)
    return matching_keys


def disconnect_and_forget_scout(rig, vehicle):
    vehicle.is_link_down = True
    wait_until(lambda: rig.get_json("link:scout").get("online") is False and rig.get_json("flight:scout")["stale"])
    assert rig.run_cli("forget", "scout").stdout == "forgot scout\n"


def test_online_drone_is_not_forgotten(rig):
    rig.start_workers()
    rig.start_ready_vehicle()
    result = rig.run_cli("forget", "scout")
    assert result.returncode == 1
    assert "scout is online" in result.stderr


def test_misspelled_drone_name_gets_a_suggestion(rig):
    rig.redis.sadd("mavevents:drones", "scout")
    assert "Did you mean scout?" in rig.run_cli("forget", "scuot").stderr


def test_forgotten_drone_stays_deleted_after_a_redis_restart(rig):
    rig.use_durable_server()
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    rig.start_ready_vehicle(2)
    disconnect_and_forget_scout(rig, vehicle)
    assert find_keys_mentioning(rig, "scout") == []
    assert not rig.redis.exists("mavevents:checkpoint:1")

    rig.server.kill()  # after reconnecting, every worker stores its state again
    rig.server.start()
    last_update_time = rig.get_json("link:sprayer").get("updated_at", 0)
    wait_until(lambda: rig.get_json("link:sprayer").get("updated_at", 0) > last_update_time + 3)
    rig.wait_for_can_arm("true", "sprayer")
    assert find_keys_mentioning(rig, "scout") == []


def test_forgotten_drone_returns_when_its_link_is_restored(rig):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    disconnect_and_forget_scout(rig, vehicle)
    vehicle.is_link_down = False
    rig.wait_for_can_arm("true")
    rig.wait_for_metadata("ready")


def test_drone_lost_in_the_air_is_forgotten_only_with_force(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    scout.take_off()
    scout.lose_link()
    result = run_cli("forget", "scout")
    assert result.returncode == 1
    assert "lost in the air" in result.stderr
    assert "--force" in result.stderr
    with Client() as client:
        assert client.flight("scout").in_air
        assert run_cli("forget", "scout", "--force").stdout == "forgot scout\n"
        assert client.flight("scout") is None


def test_expired_replay_leaves_only_its_flight_records(rig, monkeypatch):
    rig.start_workers("parser", "health")
    log_path = rig.directory / "flight.tlog"
    log_path.write_bytes(build_tlog(simulate_flight(), simulate_download(START_TIME + 1)))
    assert rig.run_cli("replay", log_path, "--speed", 0).returncode == 0
    wait_until(lambda: rig.get_json("flight:replay-1").get("stale"))
    monkeypatch.setattr(health_worker, "DRONE_EXPIRY_S", 0.5)
    rig.redis.delete("link:replay-1")  # simulates the expiry of the key
    wait_for_value(lambda: find_keys_mentioning(rig, "replay-1"), lambda keys: not keys)
    permanent_keys = {
        key for key in rig.redis.scan_iter() if rig.redis.ttl(key) == -1 and rig.redis.type(key) != "stream"
    }
    assert {key for key in permanent_keys if not key.startswith(HISTORY_KEY_PREFIXES)} == {
        "mavevents:format",
        "mavevents:serials",
        "mavevents:positions",
        "state:parser:state",
        "state:health:state",
    }
