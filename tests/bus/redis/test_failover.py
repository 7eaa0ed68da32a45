"""Planned and unplanned Sentinel failovers, against real servers."""

import signal

import pytest

from mavevents import Client, RedisUnavailable
from mavevents_workers.simulator.ardupilot import ArduPilot
from support.rig import find_free_port, run_cli, wait_for_value, wait_until

EXPECTED_CHANGES = [("armed", None), ("takeoff", None), ("failsafe", "rc_loss"), ("failsafe_ended", "rc_loss")]


def start_sentinel(rig, master, *options, down_after_ms=30_000, **credentials):
    config_path = rig.directory / f"sentinel-{master.port}.conf"
    config_path.write_text(
        f"sentinel monitor fleet 127.0.0.1 {master.port} 1\nsentinel down-after-milliseconds fleet {down_after_ms}\n"
    )
    return rig.start_server("--sentinel", *options, config=config_path, **credentials)


def build_sentinel_url(*ports):
    return f"redis+sentinel://{','.join(f'127.0.0.1:{port}' for port in ports)}/fleet"


def has_failsafe_text(server):
    return "Radio Failsafe" in str(server.client.xrange("events:raw"))


class ReplicatedFleet:
    """A master, a replica, a Sentinel, a PX4 and a flying ArduPilot, which sends only texts and statuses."""

    def __init__(self, rig, **sentinel_options):
        self._rig = rig
        self.master = rig.use_server(rig.start_server("--repl-diskless-sync-delay", "0"))
        self.replica = rig.start_server("--replicaof", "127.0.0.1", self.master.port)
        wait_until(lambda: self.master.client.info("replication").get("slave0", {}).get("state") == "online")
        self.sentinel = start_sentinel(rig, self.master, **sentinel_options)
        wait_until(self._is_replica_monitored)
        self.url = build_sentinel_url(find_free_port(), self.sentinel.port)  # the first Sentinel is down
        rig.start_workers(redis=self.url)
        self._px4 = rig.start_ready_vehicle()
        self._ardupilot = rig.start_ready_vehicle(2, kind=ArduPilot)
        self._control_ardupilot(ArduPilot.try_arm)
        self._control_ardupilot(ArduPilot.take_off)
        self._px4.send_counter_events(3)
        rig.assert_all_events_arrive(self._px4)
        wait_for_value(self._read_changes, lambda changes: changes == EXPECTED_CHANGES[:2])
        self.master.client.set("replicated", 1)
        wait_until(lambda: self.replica.client.get("replicated"))

    def store_failsafe_on_master_only(self):
        """Break the replication, and trigger a failsafe. Return the texts that the master has stored."""
        # The replica cannot reconnect, and the Sentinel has not noticed that yet.
        self.replica.client.config_set("masterauth", "wrong")
        self.replica.client.config_set("masteruser", "nobody")
        self.master.client.execute_command("CLIENT", "KILL", "TYPE", "slave")
        self._control_ardupilot(ArduPilot.trigger_failsafe, "rc_loss", "return")
        self._px4.send_counter_events(30)  # more than the vehicle can resend
        wait_for_value(self._read_changes, lambda changes: changes == EXPECTED_CHANGES[:3])
        wait_until(self._is_returning)
        self._rig.assert_all_events_arrive(self._px4)
        texts = self._read_texts()
        assert "Radio Failsafe" in str(texts)
        assert not has_failsafe_text(self.replica)
        return texts

    def assert_replica_has_everything_once(self, master_texts):
        """End the failsafe, and check the streams and keys of the promoted replica."""
        self._rig.use_server(self.replica)
        self._control_ardupilot(ArduPilot.end_failsafe)
        self._px4.send_counter_events(30)
        self._rig.assert_all_events_arrive(self._px4)
        assert wait_for_value(self._read_changes, lambda changes: EXPECTED_CHANGES[3] in changes) == EXPECTED_CHANGES
        texts = self._read_texts()
        assert texts[: len(master_texts)] == master_texts
        assert len(set(texts)) == len(texts)
        assert self._rig.count_lost_events() == 0
        assert self._is_returning()
        self._rig.wait_for_can_arm("true")

    def _control_ardupilot(self, method, *arguments):
        with self._ardupilot.control_model() as model:
            method(model, *arguments)
            model.send_state()

    def _is_replica_monitored(self):
        return any(replica["master-link-status"] == "ok" for replica in self.sentinel.client.sentinel_slaves("fleet"))

    def _is_returning(self):
        return self._rig.get_json("flight:sprayer")["mode"].lower() == "rtl"

    def _read_changes(self):
        kinds = {"offline", "rebooted", "disarmed", *(kind for kind, _ in EXPECTED_CHANGES)}
        changes = self._rig.read_stream("events:changes")
        return [(change["kind"], change["cause"]) for change in changes if change["kind"] in kinds]

    def _read_texts(self):
        events = self._rig.read_stream()
        return [(event["uid"], event["message"]) for event in events if event["namespace"] == "statustext"]


def test_workers_follow_planned_failover_while_old_master_accepts_writes(rig):
    fleet = ReplicatedFleet(rig)
    texts = fleet.store_failsafe_on_master_only()
    fleet.sentinel.client.execute_command("SENTINEL", "FAILOVER", "fleet")
    wait_until(lambda: has_failsafe_text(fleet.replica))
    assert fleet.master.client.info("replication")["role"] == "master"
    fleet.assert_replica_has_everything_once(texts)


@pytest.mark.parametrize("signal_number", [signal.SIGKILL, signal.SIGSTOP], ids=["crash", "hang"])
def test_unreplicated_entries_are_stored_again_and_reach_client(rig, signal_number):
    fleet = ReplicatedFleet(rig, down_after_ms=2000)
    with Client(fleet.url) as client:
        change_watch = client.changes(kind=["failsafe", "failsafe_ended"])
        event_watch = client.watch(name="counter")
        texts = fleet.store_failsafe_on_master_only()
        changes = [next(change_watch)]
        counter_values = [next(event_watch).arguments[0].value for _ in range(30)]
        fleet.master.process.send_signal(signal_number)
        fleet.assert_replica_has_everything_once(texts)
        while changes[-1].kind != "failsafe_ended":
            changes.append(next(change_watch))
        while counter_values[-1] != 62:
            counter_values.append(next(event_watch).arguments[0].value)
    assert len({change.uid for change in changes}) == 2, "a repeated change must keep its uid"
    assert list(dict.fromkeys(counter_values)) == list(range(3, 63))


def test_workers_stay_connected_to_master_when_sentinel_dies(rig, caplog):
    sentinel = start_sentinel(rig, rig.server)
    rig.start_workers(redis=build_sentinel_url(sentinel.port))
    vehicle = rig.start_ready_vehicle()
    sentinel.kill()
    vehicle.send_counter_events(3)
    rig.assert_all_events_arrive(vehicle)
    heartbeat_time = rig.get_json("heartbeat:bridge")["timestamp"]
    wait_until(lambda: rig.get_json("heartbeat:bridge").get("timestamp", 0) > heartbeat_time + 1.5)
    assert "trying again" not in caplog.text


def test_sentinel_that_reports_replica_as_master_is_skipped(rig):
    rig.redis.sadd("mavevents:drones", "scout")
    outdated_sentinel = start_sentinel(rig, rig.start_server("--replicaof", "127.0.0.1", rig.server.port))
    current_sentinel = start_sentinel(rig, rig.server)
    with (
        pytest.raises(RedisUnavailable, match="is a replica"),
        Client(build_sentinel_url(outdated_sentinel.port)) as client,
    ):
        client.drones()
    with Client(build_sentinel_url(outdated_sentinel.port, current_sentinel.port)) as client:
        assert client.drones() == ["scout"]


@pytest.mark.parametrize("query", ["", "?sentinel_password=guess"], ids=["missing", "wrong"])
def test_sentinel_authentication_error_names_option_and_omits_password(rig, query):
    sentinel = start_sentinel(rig, rig.server, "--requirepass", "sesame", password="sesame")
    result = run_cli("status", "--redis", build_sentinel_url(sentinel.port) + query)
    assert result.returncode == 1
    assert "sentinel_password" in result.stderr
    assert "guess" not in result.stderr


def test_sentinel_password_option_authenticates(rig):
    sentinel = start_sentinel(rig, rig.server, "--requirepass", "sesame", password="sesame")
    with Client(f"{build_sentinel_url(sentinel.port)}?sentinel_password=sesame") as client:
        assert client.drones() == []
