"""The kit's scripted drones. Each assertion reads Redis directly after a call has returned, without waiting."""

import random
import re
import time

import pytest

from mavevents import Change
from mavevents_workers.simulator.refusals import REFUSAL_DETAILS
from mavevents_workers.simulator.vehicles import AUTOPILOTS
from mavevents_workers.testing import FleetError
from support.kit import read_changes
from support.rig import wait_until

pytestmark = pytest.mark.integration

for_each_autopilot = pytest.mark.parametrize("autopilot", AUTOPILOTS)


def read_change_kinds(fleet, *kinds):
    return [change["kind"] for change in read_changes(fleet) if change["kind"] in kinds]


@for_each_autopilot
def test_verdict_and_reasons_follow_each_fault(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    assert client.arming("scout").ready
    scout.fail("gps")
    scout.fail("battery")
    assert len(client.arming("scout").reasons) == 2
    scout.recover("gps")
    (reason,) = client.arming("scout").reasons
    assert "Battery" in reason
    scout.recover("battery")
    assert client.arming("scout").ready
    assert read_change_kinds(mavevents_fleet, "ready", "not_ready") == ["ready", "not_ready", "ready"]


@for_each_autopilot
def test_each_arming_refusal_is_emitted_with_its_reasons(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    scout.fail("gps")
    assert scout.try_arm() is False
    assert "GPS" in client.flight("scout").refusal.reasons[0]
    with pytest.raises(FleetError, match=r"scout refused to arm: .*GPS"):
        scout.take_off()
    assert len(read_change_kinds(mavevents_fleet, "arming_refused")) == 2
    scout.recover("gps")
    assert client.arming("scout").ready
    assert scout.try_arm() is True


@for_each_autopilot
def test_flight_milestones_are_emitted_in_order(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    scout.take_off()
    assert client.flight("scout").in_air
    assert scout.set_mode("rtl") is True
    assert client.flight("scout").mode.lower() == "rtl"
    scout.land()
    assert client.flight("scout").in_air is False
    assert client.flight("scout").armed is True
    assert read_change_kinds(mavevents_fleet, "landed") == ["landed"]
    scout.disarm()
    expected_kinds = ["armed", "takeoff", "landed", "disarmed"]
    assert read_change_kinds(mavevents_fleet, *expected_kinds) == expected_kinds


@pytest.mark.parametrize(
    ("autopilot", "cause"),
    [(name, cause) for name, vehicle_class in AUTOPILOTS.items() for cause in vehicle_class.FAILSAFES],
)
def test_every_failsafe_is_emitted_with_its_cause_and_action(mavevents_fleet, client, autopilot, cause):
    scout = mavevents_fleet.add("scout", autopilot)
    for action in AUTOPILOTS[autopilot].FAILSAFES[cause][1]:
        scout.take_off()
        scout.failsafe(cause, action)
        failsafes = [change for change in read_changes(mavevents_fleet) if change["kind"] == "failsafe"]
        assert (failsafes[-1]["cause"], failsafes[-1]["action"]) == (cause, action)
        assert client.flight("scout").failsafe is (action != "disarm")
        scout.end_failsafe()
        assert client.flight("scout").failsafe is (action == "terminate")
        scout.reboot()


@for_each_autopilot
def test_landing_from_500_m_is_not_an_emergency(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    scout.move_to(-33.8568, 151.2153, 500)
    position = client.flight("scout").position
    assert (position.lat, position.lon, position.height_m) == pytest.approx((-33.8568, 151.2153, 500))
    scout.land()
    scout.disarm()
    assert client.latest(of=Change, kind="disarmed").detail == "landed"
    assert read_change_kinds(mavevents_fleet, "emergency") == []


@pytest.mark.parametrize(
    ("autopilot", "action", "expected_detail"),
    [
        ("px4", "crash", "termination"),
        ("ardupilot", "crash", "crash"),
        ("arduplane", "crash", "crash"),
        *((autopilot, "disarm", "disarmed_in_air") for autopilot in AUTOPILOTS),
    ],
)
def test_fall_is_an_emergency_with_a_position(mavevents_fleet, client, autopilot, action, expected_detail):
    scout = mavevents_fleet.add("scout", autopilot)
    scout.move_to(12.9716, 77.5946, 30)
    getattr(scout, action)()
    emergency = client.latest(of=Change, kind="emergency")
    assert emergency.detail == expected_detail
    assert emergency.position.lon == 77.5946
    assert client.flight("scout").emergency == expected_detail
    assert read_change_kinds(mavevents_fleet, "landed") == []
    scout.reboot()
    assert client.flight("scout").emergency is None


@for_each_autopilot
def test_each_mission_is_emitted_with_its_waypoints(mavevents_fleet, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    scout.take_off()
    for _ in range(2):
        scout.finish_mission()
    mission_kinds = ["waypoint", "waypoint", "waypoint", "mission_finished"]
    assert read_change_kinds(mavevents_fleet, *mission_kinds) == mission_kinds * 2


@for_each_autopilot
def test_changes_during_a_health_worker_outage_are_emitted_after_it(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    sprayer = mavevents_fleet.add("sprayer", autopilot)
    kinds = ["armed", "failsafe", "offline"]
    mavevents_fleet.blind()
    scout.take_off()
    scout.failsafe("battery")
    sprayer.lose_link()
    assert client.flight("scout").stale
    assert read_change_kinds(mavevents_fleet, *kinds) == []
    mavevents_fleet.unblind()
    assert [change.kind for change in client.history(of=Change, drone="scout", kind=kinds)] == ["armed", "failsafe"]
    assert [change.kind for change in client.history(of=Change, drone="sprayer", kind=kinds)] == ["offline"]


def test_health_worker_outage_calls_on_stale(mavevents_fleet, client):
    mavevents_fleet.add("scout")
    calls = []
    with client.changes(on_stale=calls.append):
        mavevents_fleet.blind()
        wait_until(lambda: calls == [True])
        mavevents_fleet.unblind()
        wait_until(lambda: calls == [True, False])


@for_each_autopilot
def test_state_changed_while_offline_appears_when_the_link_returns(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    sprayer = mavevents_fleet.add("sprayer", autopilot)
    scout.lose_link()
    assert (client.link("scout").online, client.arming("scout").can_arm) == (False, "unknown")
    scout.take_off()
    sprayer.fail("gps")
    assert (client.flight("scout").stale, client.flight("scout").armed) == (True, False)
    scout.regain_link()
    assert (client.flight("scout").stale, client.flight("scout").in_air) == (False, True)
    assert read_change_kinds(mavevents_fleet, "offline") == ["offline"]


@for_each_autopilot
def test_each_reboot_changes_the_boot_id_and_clears_the_faults(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    previous_boot_ids = set()
    scout.fail("compass")
    for _ in range(2):
        previous_boot_ids.add(client.link("scout").boot_id)
        scout.reboot()
        assert client.arming("scout").ready
        assert client.link("scout").boot_id not in previous_boot_ids
    assert len(read_change_kinds(mavevents_fleet, "rebooted")) == 2


@for_each_autopilot
def test_text_of_any_length_arrives_complete(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    for text in ("Tank is empty", "Düse " * 30, "x" * 50):
        scout.text(text, "warning")
        event = client.latest(namespace="statustext")
        assert (event.text, event.level) == (text, "warning")


def test_stream_ids_follow_the_real_clock_after_skipped_time(mavevents_fleet, client):
    scout = mavevents_fleet.add("scout")
    scout.lose_link()
    scout.regain_link()
    time.sleep(0.002)  # stream ids have a resolution of 1 ms
    since = time.time()
    scout.take_off()
    with client.changes(since=since) as changes:
        assert next(changes).kind == "armed"


@pytest.mark.parametrize(
    ("invalid_call", "message"),
    [
        (lambda fleet, _: fleet.add("scout"), "already has a drone 'scout'"),
        (lambda fleet, _: fleet.add("a,2=b"), "must be 1 to 64 of"),
        (lambda fleet, _: fleet.add("1"), "another drone has 1"),
        (lambda fleet, _: fleet.add("other", "inav"), "px4, ardupilot, arduplane"),
        (lambda _, scout: scout.fail("GPS"), "fault 'GPS'.* battery"),
        (lambda _, scout: scout.set_mode("hover"), "mode 'hover'"),
        (lambda _, scout: scout.failsafe("battery"), "arm it first"),
        (lambda _, scout: scout.crash(), "take off first"),
        (lambda _, scout: scout.finish_mission(), "take off first"),
        (lambda _, scout: scout.move_to(151.2, -33.8, 30), "151.2 is not a number from -90 to 90"),
        (lambda _, scout: scout.move_to(47, 8, float("nan")), "nan is not a number from 0 to"),
        (lambda _, scout: scout.interrupt_mission(), "take off first"),
        (lambda _, scout: scout.set_battery(0.8), "invalid percent 0.8: expected an integer from 0 to 100"),
        (lambda _, scout: scout.set_gps("rtk", 20), "no GPS fix 'rtk'.* rtk_fixed"),
        (lambda _, scout: scout.set_gps("3d", 255), "invalid satellites 255"),
        (lambda _, scout: scout.load_mission(-1), "invalid item_count -1"),
        (lambda _, scout: scout.refuse_command("arm"), "no command type 'arm'.* takeoff"),
        (lambda _, scout: scout.refuse_command("disarm"), "take off first"),
        (lambda _, scout: scout.text("Hello", "loud"), "one of the levels emergency"),
    ],
)
def test_invalid_call_raises_and_leaves_the_fleet_usable(mavevents_fleet, client, invalid_call, message):
    scout = mavevents_fleet.add("scout")
    with pytest.raises(FleetError, match=message):
        invalid_call(mavevents_fleet, scout)
    scout.take_off()
    assert client.drones() == ["scout"]


@for_each_autopilot
def test_random_sequence_of_calls_never_times_out(mavevents_fleet, client, autopilot):
    scout = mavevents_fleet.add("scout", autopilot)
    vehicle_class = AUTOPILOTS[autopilot]
    rng = random.Random(autopilot)
    plain_actions = ["try_arm", "take_off", "land", "disarm", "end_failsafe", "lose_link", "regain_link", "reboot"]
    plain_actions += ["crash", "start_mission", "interrupt_mission", "finish_mission"]
    argument_choices = {
        "fail": vehicle_class.FAULTS,
        "recover": vehicle_class.FAULTS,
        "set_mode": vehicle_class.MODE_NUMBERS,
        "failsafe": vehicle_class.FAILSAFES,
        "refuse_command": REFUSAL_DETAILS,
        "set_battery": range(101),
        "load_mission": range(4),
    }
    for action in rng.choices([*plain_actions, *argument_choices, "regain_link"], k=45):
        arguments = [rng.choice(list(argument_choices[action]))] if action in argument_choices else []
        try:
            getattr(scout, action)(*arguments)
        except FleetError as error:
            assert re.search("^scout refused to arm|arm it first|it is flying|refuses to|flying a mission", str(error))
    scout.regain_link()
    scout.reboot()
    assert client.arming("scout").ready
