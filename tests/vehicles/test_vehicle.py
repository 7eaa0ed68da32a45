"""Reboot detection, event delivery and components of one `Vehicle`."""

import itertools

import pytest
from pymavlink import mavutil

from mavevents.mavlink import messages
from mavevents.mavlink.messages import RESET_FLAG, CurrentSequence, Event, RequestEvent
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.events import LossNotice, RawEvent
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.link_state import build_link_state
from mavevents.vehicles.vehicle import MAX_COMPONENTS, Vehicle, VehicleOptions
from mavevents_workers.simulator.px4_enums import MODE_NUMBERS
from support.samples import make_frame

PX4_HEARTBEAT = messages.build_heartbeat(2, messages.PX4, custom_mode=MODE_NUMBERS["loiter"])


def to_boot_ms(uptime):
    return int(uptime * 1000) & 0xFFFFFFFF


class Harness:
    """A `Vehicle` with the identity (250, 25) that has received `heartbeat` at time 0."""

    def __init__(self, heartbeat=PX4_HEARTBEAT, backfill=False, **options):
        boot_ids = (f"boot{number}" for number in itertools.count())
        tracker_options = TrackerOptions(boot_ids.__next__, (250, 25), backfill)
        self._vehicle = Vehicle(1, "scout", VehicleOptions(tracker_options, **options), 0)
        self._outputs = []
        self.feed_message(0, heartbeat)

    @property
    def delivered(self):
        return [(event.boot_id, event.sequence) for event in self.get_outputs(RawEvent)]

    def get_outputs(self, output_type):
        return [output for output in self._outputs if isinstance(output, output_type)]

    def get_link_state(self, now):
        return build_link_state(self._vehicle, now)

    def feed_message(self, now, message, path="a", component=1):
        self._outputs += self._vehicle.on_timer(now)
        self._outputs += self._vehicle.on_frame(make_frame(message, 1, component), path, now)

    def feed_reading(self, now, uptime, path="a"):
        self.feed_message(now, messages.encode_message("attitude", to_boot_ms(uptime), 0, 0, 0, 0, 0, 0), path)

    def feed_event(self, now, sequence, uptime, path="a", event_id=1):
        self.feed_message(now, Event(event_id, to_boot_ms(uptime), sequence), path)


def test_reboot_with_plausible_sequence_numbers_is_detected_from_the_clock():
    harness = Harness()
    harness.feed_event(0, sequence=8, uptime=15.4)
    harness.feed_reading(7, uptime=22.4)
    harness.feed_reading(20, uptime=11.1)
    harness.feed_event(20.7, sequence=10, uptime=11.8)
    assert harness.get_outputs(RequestEvent) == [RequestEvent(65526, 9, 1, 1)]
    assert harness.get_link_state(21).boot_id == "boot1"


def test_known_sequence_number_with_a_different_event_is_a_reboot():
    harness = Harness()
    harness.feed_event(0, sequence=65526, uptime=0.2)
    harness.feed_event(5, sequence=65526, uptime=0.2, event_id=2)
    assert harness.delivered == [("boot0", 65526), ("boot1", 65526)]
    assert [event.rebooted for event in harness.get_outputs(RawEvent)] == [False, True]


def test_first_event_identical_to_the_previous_boots_is_delivered():
    harness = Harness(listen_only=True)
    harness.feed_event(0, sequence=65526, uptime=0.16)
    harness.feed_reading(20, uptime=20.2)
    harness.feed_event(21.2, sequence=65526, uptime=0.16)
    harness.feed_reading(22.1, uptime=1.1)
    harness.feed_reading(23.6, uptime=2.6)
    assert harness.delivered == [("boot0", 65526), ("boot1", 65526)]


def test_announcement_overtaken_by_an_event_is_not_a_reboot():
    harness = Harness()
    harness.feed_event(0, sequence=30, uptime=100)
    harness.feed_message(1, CurrentSequence(29))
    assert harness.get_link_state(1).boot_id == "boot0"


def test_lower_announcement_without_telemetry_is_a_reboot():
    harness = Harness()
    harness.feed_event(0, sequence=30, uptime=100)
    harness.feed_message(9, CurrentSequence(65527))
    assert harness.get_outputs(RequestEvent) == [RequestEvent(65526, 65527, 1, 1)]


def test_announcement_after_a_very_quick_reboot_is_not_a_gap_in_the_old_boot():
    harness = Harness()
    harness.feed_reading(0, uptime=100)
    harness.feed_event(0, sequence=65527, uptime=100)
    harness.feed_message(0.9, CurrentSequence(3))
    harness.feed_reading(1, uptime=0.3)
    assert harness.get_link_state(1).sync == "catching_up", "the reading could still be from a second vehicle"
    harness.feed_reading(2.5, uptime=1.8)
    assert harness.get_outputs(LossNotice) == []
    assert set(harness.get_outputs(RequestEvent)) == {RequestEvent(65526, 3, 1, 1)}


def test_reset_flag_alone_is_not_a_reboot():
    harness = Harness()
    harness.feed_event(0, sequence=5, uptime=100)
    harness.feed_message(1, CurrentSequence(6, RESET_FLAG))
    harness.feed_event(1, sequence=6, uptime=101)
    assert harness.delivered == [("boot0", 5), ("boot0", 6)]


def test_old_event_retransmitted_for_another_client_is_not_a_reboot():
    harness = Harness()
    harness.feed_reading(0, uptime=500)
    harness.feed_event(0, sequence=30, uptime=500)
    harness.feed_event(1, sequence=12, uptime=3)
    harness.feed_reading(1, uptime=501)
    harness.feed_event(1, sequence=31, uptime=501)
    assert harness.delivered == [("boot0", 30), ("boot0", 31)]


def test_event_recovered_after_weeks_of_uptime_is_not_a_reboot():
    harness = Harness()
    week = 7 * 86400
    for sequence in range(4):
        harness.feed_event(sequence * week, sequence=sequence, uptime=100 + sequence * week)
    harness.feed_event(4 * week + 1, sequence=5, uptime=101 + 4 * week)
    harness.feed_event(4 * week + 1.1, sequence=4, uptime=100 + 4 * week)
    assert harness.delivered == [("boot0", sequence) for sequence in range(6)]


def test_boot_time_wrap_is_not_a_reboot():
    harness = Harness()
    for second in range(6):
        uptime = 2**32 / 1000 - 2.5 + second
        harness.feed_reading(second, uptime)
        harness.feed_event(second, sequence=second, uptime=uptime)
    assert harness.delivered == [("boot0", sequence) for sequence in range(6)]


@pytest.mark.parametrize("uptime_days", [1, 30, 49.7])
def test_reboot_is_detected_after_any_uptime(uptime_days):
    harness = Harness()
    harness.feed_reading(0, uptime=uptime_days * 86400)
    harness.feed_reading(8, uptime=2)
    assert harness.get_link_state(8).counters.reboots == 1


def test_paused_simulation_is_not_a_reboot():
    harness = Harness()
    for now, uptime in ((0, 10), (0.1, 10.1), (300, 10.2), (300.1, 10.3)):
        harness.feed_reading(now, uptime)
    assert harness.get_link_state(301).counters.reboots == 0


def test_events_and_texts_on_a_fast_and_a_slow_link_are_delivered_once():
    harness = Harness()
    for now in range(20):
        for path, lag in (("fast", 0), ("slow", 5)):
            sent_at = now - lag
            if sent_at >= 0:
                harness.feed_reading(now, 100 + sent_at, path)
                harness.feed_event(now, sent_at, 100 + sent_at, path)
    (text,) = build_text_packets(4, "again", 0)
    for path in ("fast", "slow", "fast"):  # the text, its duplicate, and the same text sent again
        harness.feed_message(20, text, path)
    assert harness.delivered == [("boot0", sequence) for sequence in (*range(20), None, None)]


def test_recovered_event_has_the_timestamp_of_its_occurrence():
    harness = Harness()
    for now, uptime in ((0.3, 100), (1.01, 101), (2.2, 102), (40.02, 140)):
        harness.feed_reading(now, uptime)
    harness.feed_message(0.3, CurrentSequence(0))
    harness.feed_message(40.1, CurrentSequence(1))
    harness.feed_reading(40.15, uptime=140.1)
    harness.feed_event(40.2, sequence=1, uptime=110)
    (event,) = harness.get_outputs(RawEvent)
    assert event.recovered
    assert event.received_at == 40.2
    assert event.timestamp == pytest.approx(10, abs=0.05)


def test_events_for_other_targets_are_skipped_without_a_gap():
    harness = Harness()
    for sequence, (system, component) in enumerate([(0, 0), (255, 0), (250, 190), (250, 25), (250, 0)]):
        harness.feed_message(0, Event(1, 1000, sequence, component, system))
    assert [(event.sequence, event.index) for event in harness.get_outputs(RawEvent)] == [(0, 0), (3, 1), (4, 2)]
    assert harness.get_outputs(RequestEvent | LossNotice) == []


@pytest.mark.parametrize(("listen_only", "expected"), [(False, [RequestEvent(11, 30, 1, 1)]), (True, [])])
def test_backfill_requests_the_ring_buffer_unless_listen_only(listen_only, expected):
    harness = Harness(backfill=True, listen_only=listen_only)
    harness.feed_message(0, CurrentSequence(30))
    assert harness.get_outputs(RequestEvent) == expected


def test_components_are_tracked_separately_up_to_the_limit():
    harness = Harness()
    for component in range(1, 100):
        harness.feed_message(0, Event(1, 1000, 7), component=component)
    assert [event.component_id for event in harness.get_outputs(RawEvent)] == list(range(1, MAX_COMPONENTS + 1))
    assert harness.get_link_state(0).counters.over_limit == 99 - MAX_COMPONENTS


def test_camera_heartbeat_does_not_keep_the_vehicle_online():
    harness = Harness()
    harness.feed_message(3.5, messages.build_heartbeat(30), component=100)
    assert not harness.get_link_state(3.5).online


def test_mode_name_is_the_last_known_intended_mode():
    harness = Harness()
    for intended_mode in (MODE_NUMBERS["mission"], 0):
        harness.feed_message(1, messages.encode_message("current_mode", 0, MODE_NUMBERS["loiter"], intended_mode))
    state = harness.get_link_state(1)
    assert state.custom_mode == MODE_NUMBERS["loiter"]
    assert state.mode == "mission"


@pytest.mark.parametrize("vehicle_type", [1, 2, 10, 12, 13])
def test_ardupilot_mode_names_match_pymavlink(vehicle_type):
    for mode, expected_name in mavutil.mode_mapping_bynumber(vehicle_type).items():
        harness = Harness(messages.build_heartbeat(vehicle_type, messages.ARDUPILOT, custom_mode=mode))
        name = harness.get_link_state(0).mode
        is_unnamed = mode != 0 and name.startswith("mode_")
        assert name == expected_name or is_unnamed
