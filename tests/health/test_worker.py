"""The health worker alone. Each test writes to Redis what a bridge and the parser would write."""

import json
import time

import pytest

from mavevents.models.link import LinkState
from mavevents.models.status import ACTIVE, IN_AIR, STANDBY, StateInput, VehicleStatus
from mavevents_workers.health import worker
from support.drone import LOITER, make_sensor_bits
from support.flights import make_position
from support.rig import wait_until
from support.samples import make_metadata_state


class FakeUpstream:
    """The bridge and the parser of one ArduPilot drone, which starts ready to arm."""

    def __init__(self, rig, drone_id):
        self.rig = rig
        self.drone_id = drone_id
        self.link_fields = {}
        self.status_fields = {
            "autopilot": 3,
            "vehicle_type": 2,
            "armed": False,
            "system_status": STANDBY,
            "custom_mode": LOITER,
            "intended_mode": LOITER,
            "sensors": make_sensor_bits(),
            "sensors_settled": True,
        }
        rig.redis.sadd("mavevents:drones", drone_id)
        self.send_status()

    def send_status(self, **fields):
        self.status_fields |= fields
        times = {"timestamp": time.time(), "steady": time.monotonic()}
        status = VehicleStatus(drone_id=self.drone_id, boot_id="boot", **times, **self.status_fields)
        metadata = make_metadata_state(drone_id=self.drone_id, state="unsupported", health_reports=False)
        state_input = StateInput(status=status, metadata=metadata)
        self.rig.redis.xadd("mavevents:parsed-statuses", {"data": state_input.to_json()})

    def renew_link(self):
        fields = {"online": True, "online_since": 0, "updated_at": time.time(), "armed": self.status_fields["armed"]}
        link = LinkState(drone_id=self.drone_id, system_id=1, **fields | self.link_fields)
        self.rig.redis.set(f"link:{self.drone_id}", link.to_json(), px=3000)

    def wait_for_flight_field(self, field, expected):
        def has_expected_value():
            self.renew_link()
            return self.rig.get_json(f"flight:{self.drone_id}").get(field) == expected

        wait_until(has_expected_value, f"{field} is {expected}")

    def move_north(self, distance_m):
        """Return the new position when `flight:` has it."""
        position = make_position(distance_m, 30).model_copy(update={"timestamp": time.time()})
        self.link_fields["position"] = position
        self.wait_for_flight_field("position", position.model_dump())
        return position.model_dump()


@pytest.fixture
def health_thread(rig):
    return rig.start_workers("health")["health"]


@pytest.fixture
def flying_scout(rig, health_thread):
    scout = FakeUpstream(rig, "scout")
    scout.send_status(armed=True, system_status=ACTIVE, landed_state=IN_AIR)
    scout.wait_for_flight_field("in_air", True)
    scout.wait_for_flight_field("stale", False)
    return scout


def read_change_kinds(rig):
    return [change["kind"] for change in rig.read_stream("events:changes")]


def test_moving_updates_the_key_without_a_message_or_a_change(rig, flying_scout):
    messages = rig.record_messages("flight:scout")
    previous_kinds = read_change_kinds(rig)
    flying_scout.move_north(10)
    flying_scout.move_north(200)
    assert messages == []
    assert read_change_kinds(rig) == previous_kinds


def test_last_position_and_track_are_kept_after_the_bridge_and_the_worker_stop(rig, flying_scout, health_thread):
    positions = [flying_scout.move_north(10), flying_scout.move_north(200)]
    change_count = len(read_change_kinds(rig))
    health_thread.stop()
    rig.redis.delete("link:scout")
    rig.start_workers("health")
    (offline,) = wait_until(lambda: rig.read_stream("events:changes")[change_count:])
    assert (offline["kind"], offline["position"]) == ("offline", positions[-1])
    assert rig.get_json("flight:scout")["position"] == positions[-1]
    listing = rig.run_cli("flights").stdout
    assert listing.startswith("Unwatched in the air. scout")
    assert f"{positions[-1]['lat']:.6f}" in listing
    (flight,) = json.loads(rig.run_cli("flights", "--json").stdout)["flights"]
    expected_latitudes = [position["lat"] for position in positions]
    assert [point["lat"] for point in flight["track"]] == pytest.approx(expected_latitudes, abs=1e-7)


def test_drone_without_a_bridge_expires_unless_it_was_armed(rig, flying_scout, monkeypatch):
    FakeUpstream(rig, "sprayer")
    wait_until(lambda: rig.get_json("flight:sprayer"))
    rig.redis.delete("link:scout")
    monkeypatch.setattr(worker, "DRONE_EXPIRY_S", 0.5)
    wait_until(lambda: "offline" in read_change_kinds(rig))
    wait_until(lambda: not rig.get_json("flight:sprayer"))
    assert rig.get_json("flight:scout")["armed"]


@pytest.mark.parametrize("lagging_worker", ["bridge", "parser"])
def test_backlog_withholds_only_the_verdict_of_its_drone(rig, health_thread, lagging_worker):
    scout = FakeUpstream(rig, "scout")
    sprayer = FakeUpstream(rig, "sprayer")

    def poll_verdicts():
        scout.renew_link()
        sprayer.renew_link()
        return [rig.get_arming(drone_id).get("can_arm") for drone_id in ("scout", "sprayer")]

    wait_until(lambda: poll_verdicts() == ["true", "true"])
    if lagging_worker == "bridge":
        scout.link_fields["backlog"] = 900
    else:
        rig.redis.hset("mavevents:serials", mapping={"events:raw": 900, "events:raw scout": 900})
        rig.redis.xadd("events:raw", {"data": "{}"})
    wait_until(lambda: poll_verdicts() == ["unknown", "true"])
    assert lagging_worker in rig.get_arming()["reasons"][0]
    scout.send_status(armed=True, system_status=ACTIVE)
    wait_until(lambda: poll_verdicts() and "armed" in read_change_kinds(rig))
    assert rig.get_json("flight:scout")["stale"]
    assert poll_verdicts()[1] == "true"


@pytest.mark.parametrize("key", ["mavevents:states", "mavevents:histories", "mavevents:knowledge"])
def test_unreadable_state_is_logged_and_quarantined_before_it_is_replaced(rig, caplog, key):
    unreadable_value = '{"version": 999}'
    rig.redis.hset(key, "scout", unreadable_value)
    scout = FakeUpstream(rig, "scout")
    rig.start_workers("health")
    scout.wait_for_flight_field("armed", False)
    assert rig.redis.hvals("mavevents:unreadable") == [unreadable_value]
    assert rig.redis.hget(key, "scout") != unreadable_value
    (error,) = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    assert key in error
    assert "version" in error
