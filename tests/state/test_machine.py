"""The link, boots, missed events and explanations."""

import random

import pytest

from mavevents import load_definitions
from mavevents.autopilots.px4 import PX4_MODES, compute_event_id
from mavevents.models.status import CRITICAL, IN_AIR, ON_GROUND, STANDBY, TERMINATION
from support.drone import ALL_MODES, BATTERY, EPOCH, NO_GPS, NO_MISSION, NO_RC, RTL, Drone

HOLD = PX4_MODES["loiter"]


def test_link_loss_in_flight_is_critical_and_keeps_the_last_state():
    drone = Drone().start_flight(landed_state=IN_AIR)
    drone.send_status(online=False, sync="unknown", heard_at=EPOCH + 107)
    (offline,) = drone.take_changes()
    assert (offline.kind, offline.level) == ("offline", "critical")
    assert (drone.flight.stale, drone.flight.armed, drone.flight.heard_at) == (True, True, EPOCH + 107)


def test_events_fetched_after_an_outage_are_applied_in_order():
    drone = Drone().start_flight(landed_state=IN_AIR)
    drone.send_status(online=False, sync="unknown")
    drone.advance_time(100)
    link_fields = {"online": True, "online_since": drone.now, "sync": "catching_up"}
    drone.send_status(**link_fields, armed=False, system_status=STANDBY, landed_state=ON_GROUND)
    drone.advance_time(2)
    drone.send_event("commander_failsafe_enter", HOLD, "rtl", "gcs_connection_loss", ago=90)
    drone.send_event("commander_landing_detected", ago=30)
    drone.send_event("commander_disarmed_by", 6, ago=28)
    drone.send_status(sync="in_sync")
    assert drone.take_summaries() == [
        "offline",
        "online",
        "failsafe gcs_loss return",
        "landed",
        "failsafe_ended gcs_loss",
        "disarmed",
    ]


def test_statuses_held_for_missed_events_keep_their_times_and_order():
    drone = Drone().start_flight()
    drone.send_status(sync="catching_up")
    expected = []
    for mode in ("posctl", "mission"):
        drone.send_status(mode)
        expected.append((mode, drone.now + drone.offset))
        drone.advance_time(1)
    drone.advance_time(5)
    assert [(change.mode, change.timestamp) for change in drone.take_changes()] == expected


def test_emergency_is_not_held_for_missed_events():
    drone = Drone().start_flight(landed_state=IN_AIR, height=30)
    drone.send_status(sync="catching_up")
    drone.send_status(system_status=TERMINATION)
    assert drone.take_details() == ["emergency termination"]


def test_bridge_restart_emits_no_change():
    drone = Drone.ardupilot().start_flight()
    drone.send_status(online=False, stopped=True)
    assert drone.flight.stale
    drone.send_status(online=True, stopped=False, clock="next bridge")
    assert drone.take_changes() == []


@pytest.mark.parametrize(
    "interrupt",
    [lambda drone: drone.send_status(online=False, stopped=True), lambda drone: drone.machine.on_gap()],
    ids=["stopped", "gap"],
)
def test_lost_bridge_emits_offline(interrupt):
    drone = Drone.ardupilot().start_flight()
    interrupt(drone)
    (offline,) = drone.machine.on_bridge_lost()
    assert (offline.kind, offline.detail, offline.level) == ("offline", "bridge", "critical")


def test_link_loss_after_a_new_bridge_has_the_detail_link():
    drone = Drone.ardupilot().start_flight()
    drone.machine.on_bridge_lost()
    drone.send_status()
    drone.send_status(online=False)
    assert drone.take_details() == ["online", "offline link"]


def test_reboot_ends_the_failsafe_the_flight_and_the_problems():
    drone = Drone().start_flight()
    drone.send_report([], BATTERY)
    drone.send_event("commander_failsafe_enter", HOLD, "rtl", "low_battery_level")
    drone.take_changes()
    no_heartbeat = dict.fromkeys(("armed", "system_status", "custom_mode", "intended_mode"))
    drone.send_status(boot_id="next", rebooted=True, **no_heartbeat)
    assert [(change.kind, change.boot_id) for change in drone.take_changes()] == [
        ("failsafe_ended", "boot"),
        ("disarmed", "boot"),
        ("problem_cleared", "boot"),
        ("rebooted", "next"),
    ]


def test_shared_system_id_withholds_the_verdict_and_no_alarm():
    drone = Drone.ardupilot().start_flight()
    drone.send_status(RTL, system_status=CRITICAL, shared_id=True)
    drone.send_text("Radio Failsafe")
    (failsafe,) = drone.take_changes("failsafe")
    assert "cannot be assigned" in failsafe.message
    assert (drone.flight.mode, drone.flight.stale, drone.health.can_arm) == ("RTL", False, None)


def test_px4_events_are_identified_by_id_without_metadata():
    drone = Drone(metadata={"state": "failed", "health_reports": False})
    firmware_definitions = drone.definitions
    drone.definitions = load_definitions()
    for name in ("commander_armed_by", "commander_takeoff_detected"):
        assert firmware_definitions.get(name).id == compute_event_id(name)
        drone.send_unknown_event(compute_event_id(name))
    assert drone.take_summaries("armed", "takeoff") == ["armed", "takeoff"]


def test_explained_change_has_its_rule_and_evidence():
    drone = Drone.ardupilot(explain=True).start_flight()
    drone.send_text("Battery Failsafe")
    drone.send_status(RTL, system_status=CRITICAL)
    mode, failsafe = drone.take_changes()
    assert (mode.rule, mode.evidence) == (None, {})
    assert failsafe.rule == "fault_selects_mode"
    assert (
        failsafe.evidence.items() >= {"message": "Battery Failsafe", "mode": "RTL", "previous_mode": "LOITER"}.items()
    )


def test_running_machine_matches_one_that_is_reloaded_after_each_input():
    """Only the running machine has cached results."""
    rng = random.Random(3)
    running = Drone()
    running.restarts = False
    reloaded = Drone()
    for _ in range(80):
        if rng.random() < 0.5:
            armable_modes = rng.choice([[], ["manual"], ALL_MODES])
            checks = rng.sample([NO_GPS, NO_MISSION, NO_RC], rng.randrange(4))
            assert running.send_report(armable_modes, *checks) == reloaded.send_report(armable_modes, *checks)
        else:
            mode = rng.choice(["loiter", "mission", "manual", "rtl"])
            assert running.send_status(mode) == reloaded.send_status(mode)
    assert running.outputs == reloaded.outputs
    assert running.machine.state == reloaded.machine.state
