"""One drone across restarts of its bridge and of the health worker, on a fake clock."""

import pytest

from mavevents import load_definitions
from mavevents.bus.storage.commit import Transaction
from mavevents.models.flight import Flight
from mavevents.models.link import LinkState
from mavevents.models.status import ACTIVE, IN_AIR, VehicleStatus
from mavevents.state.parsing.interpreter import interpret_event
from mavevents.state.parsing.reports import ReportAssembler
from mavevents.state.storage import deserialize_state
from mavevents_workers.health.backup import DroneBackup
from mavevents_workers.health.bridge_monitor import BridgeMonitor
from mavevents_workers.health.drone import MAX_TEXTS_PER_S, Drone, PendingCommit
from support.drone import EPOCH, LOITER, make_sensor_bits
from support.samples import make_raw_text

FLYING_STATUS = {
    "autopilot": 3,
    "vehicle_type": 2,
    "armed": True,
    "system_status": ACTIVE,
    "landed_state": IN_AIR,
    "custom_mode": LOITER,
    "sensors": make_sensor_bits(),
}
BRIDGE_OUTAGE = [("offline", "bridge"), ("online", None)]
LINK_TIMEOUT_S = 3
BUILTIN_DEFINITIONS = load_definitions()
CRASH_TEXT = "Crash: Disarming: AngErr=61>30, Accel=0.4<3.0"


class FlightSimulation:
    """A drone that has been flying for 30 s, with its bridge and its health worker."""

    def __init__(self):
        self.now = 100.0
        self.unix_offset = EPOCH
        self.bridge_clock = "first"  # None while no bridge runs
        self.changes = []
        self.backup = DroneBackup()
        self.drone = Drone("scout", BridgeMonitor(self.now, LINK_TIMEOUT_S), self.backup, self.now)
        self.send_status()
        self.advance_time(30)
        self.changes.clear()

    @property
    def unix_time(self):
        return self.now + self.unix_offset

    @property
    def stored_flight(self):
        return Flight.model_validate_json(self.backup.flight_json)

    @property
    def change_details(self):
        return [(change.kind, change.detail) for change in self.changes]

    def write_state(self, *, renews_keys=False):
        commit = PendingCommit(Transaction(""), 1, self.now, self.unix_time, renews_keys)
        self.changes += self.drone.write_state(commit, None)

    def send_status(self, **fields):
        times = {"timestamp": self.unix_time, "steady": self.now, "clock": self.bridge_clock}
        status = VehicleStatus(drone_id="scout", boot_id="boot", **times, **FLYING_STATUS | fields)
        self.drone.on_status(status, self.now)
        self.write_state()
        return status

    def send_text(self, text, *, has_backlog=False, **fields):
        """Return whether the text was processed."""
        raw = make_raw_text(text, level="critical", timestamp=self.unix_time, received_at=self.unix_time, **fields)
        event, _ = interpret_event(raw, BUILTIN_DEFINITIONS, ReportAssembler())
        return self.drone.on_event(event, None, self.now, has_backlog=has_backlog)

    def send_text_flood(self, **options):
        """Return how many of the texts were processed."""
        return sum(self.send_text(f"PreArm: Check {number}", **options) for number in range(MAX_TEXTS_PER_S + 50))

    def make_link(self):
        return LinkState(drone_id="scout", system_id=1, online=True, online_since=0, updated_at=self.now)

    def advance_time(self, seconds):
        for _ in range(seconds):
            self.now += 1
            link = self.make_link() if self.bridge_clock else None
            self.drone.bridge.on_poll(link and link.to_json(), link, self.now)
            self.write_state(renews_keys=True)

    def stop_bridge(self, *, is_graceful=False):
        if is_graceful:
            self.send_status(online=False, stopped=True)
        self.bridge_clock = None

    def start_bridge(self):
        self.bridge_clock = f"started at {self.now}"
        self.drone.bridge.on_link(self.make_link(), self.now)
        self.send_status()

    def restart_health_worker(self, downtime_s):
        self.now += downtime_s
        state = deserialize_state(self.backup.state_json)
        monitor = BridgeMonitor(self.now, LINK_TIMEOUT_S)
        self.drone = Drone("scout", monitor, self.backup, self.now, state, self.stored_flight)


@pytest.fixture
def simulation():
    return FlightSimulation()


@pytest.mark.parametrize("is_graceful", [True, False])
@pytest.mark.parametrize("restarts_health_worker", [False, True])
@pytest.mark.parametrize(("downtime_s", "expected_changes"), [(3, []), (60, BRIDGE_OUTAGE)])
def test_bridge_restart_is_an_outage_only_after_the_link_timeout(
    simulation, is_graceful, restarts_health_worker, downtime_s, expected_changes
):
    simulation.stop_bridge(is_graceful=is_graceful)
    if restarts_health_worker:
        simulation.restart_health_worker(downtime_s)
    else:
        simulation.advance_time(downtime_s)
    simulation.start_bridge()
    simulation.advance_time(10)
    assert simulation.change_details == expected_changes
    # A real link loss afterwards is still reported, and the machine's clock includes the downtime.
    simulation.send_status(online=False)
    offline = simulation.changes[-1]
    assert (offline.kind, offline.detail, offline.level) == ("offline", "link", "critical")
    assert offline.steady == pytest.approx(30 + downtime_s + 10, abs=0.01)


def test_wall_clock_step_during_a_restart_does_not_lengthen_the_flight(simulation):
    simulation.stop_bridge()
    simulation.unix_offset += 86_400
    simulation.restart_health_worker(2)
    simulation.start_bridge()
    assert simulation.change_details == BRIDGE_OUTAGE
    assert simulation.changes[-1].steady <= 32


def test_short_bridge_restart_long_after_a_health_worker_restart_is_not_an_outage(simulation):
    simulation.restart_health_worker(600)
    simulation.advance_time(60)
    simulation.stop_bridge()
    simulation.advance_time(2)
    simulation.start_bridge()
    assert simulation.change_details == []


def test_heard_at_is_kept_across_health_worker_restarts(simulation):
    heard_at = simulation.unix_time
    simulation.stop_bridge()
    for _ in range(2):
        simulation.restart_health_worker(600)
        simulation.advance_time(2)
    simulation.advance_time(5)
    assert simulation.change_details == [("offline", "bridge")]
    assert simulation.stored_flight.heard_at == heard_at


def test_status_that_is_stored_again_after_a_restore_is_skipped(simulation):
    old_status = simulation.send_status()
    simulation.advance_time(1)
    simulation.send_status(online=False)
    simulation.backup.mark_restored()
    simulation.restart_health_worker(1)
    simulation.drone.on_status(old_status, simulation.now)
    simulation.write_state()
    assert simulation.change_details == [("offline", "link")]


def test_drone_is_stale_after_an_input_gap_until_its_next_status(simulation):
    simulation.backup.has_input_gap = True
    simulation.advance_time(2)
    assert simulation.stored_flight.stale
    simulation.send_status()
    assert not simulation.stored_flight.stale
    assert simulation.change_details == []


def test_dead_bridge_after_an_input_gap_is_an_outage(simulation):
    simulation.backup.has_input_gap = True
    simulation.stop_bridge()
    simulation.advance_time(10)
    assert simulation.change_details == [("offline", "bridge")]


def test_event_that_is_stored_again_after_a_restore_is_skipped(simulation):
    assert simulation.send_text("Radio Failsafe")
    simulation.write_state()
    simulation.backup.mark_restored()
    assert not simulation.send_text("Radio Failsafe")
    assert simulation.send_text("Radio Failsafe", uid="a later text")


def test_check_texts_beyond_the_rate_limit_are_skipped_during_a_backlog(simulation):
    assert simulation.send_text_flood(has_backlog=True) == MAX_TEXTS_PER_S
    simulation.advance_time(1)
    assert simulation.send_text("PreArm: Compass not healthy", has_backlog=True)


@pytest.mark.parametrize("options", [{"has_backlog": False}, {"has_backlog": True, "replay": True}])
def test_no_text_is_skipped_without_a_backlog_or_in_a_replay(simulation, options):
    assert simulation.send_text_flood(**options) == MAX_TEXTS_PER_S + 50


def test_crash_text_within_a_flood_is_an_emergency(simulation):
    simulation.send_text_flood(has_backlog=True)
    simulation.send_text(CRASH_TEXT, has_backlog=True)
    simulation.write_state()
    assert ("emergency", "crash") in simulation.change_details
