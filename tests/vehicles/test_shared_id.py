"""Two vehicles with the same system id."""

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.messages import ARDUPILOT, PX4
from mavevents.models.status import ACTIVE, BOOT, CRITICAL, STANDBY
from support.fake_network import FakeNetwork

FIRST_PATH = "udp/1"


def mark_slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.integration, **options)


# The second vehicle has its own path, or a router merges its frames with the first vehicle's.
for_each_topology = pytest.mark.parametrize(
    "second_path",
    [pytest.param("udp/2", id="peer"), mark_slow("serial", id="link"), mark_slow(FIRST_PATH, id="router")],
)


@for_each_topology
@pytest.mark.parametrize("leaving_index", [0, 1])
@pytest.mark.parametrize("uptime", [0.3, 40.3, 500.3])
@pytest.mark.parametrize("loss", [0, mark_slow(0.1)])
def test_second_px4_sets_shared_id_until_either_vehicle_leaves(second_path, leaving_index, uptime, loss):
    network = FakeNetwork()
    first = network.add_autopilot({FIRST_PATH: 0}, 100, mode=1)
    network.run_with_events(5, first)
    network.loss = loss
    second = network.add_autopilot({second_path: 0}, uptime, mode=2)
    network.advance_time(2)
    assert network.get_history("shared_id") == [False, True]

    network.run_with_events(12, first, second)
    network.autopilots[leaving_index].is_powered = False
    remaining = network.autopilots[1 - leaving_index]
    network.loss = 0
    network.advance_time(12)
    network.run_with_events(3, remaining)
    assert network.get_history("shared_id") == [False, True, False]
    assert network.get_history("online") == [True]
    assert network.reboot_count == 0
    assert network.get_history("custom_mode") == ([1] if remaining is first else [1, 2])
    assert len(network.get_history("boot_id")) == (1 if remaining is first else 2)
    assert len(network.events) == len(set(network.events))
    assert network.events[-1] == remaining.sent_events[-1]
    if not loss:
        assert sorted(network.events) == first.sent_events + second.sent_events


@for_each_topology
@pytest.mark.parametrize("leaving_index", [0, 1])
@pytest.mark.parametrize("uptime", [43.3, 507.3])
def test_second_ardupilot_is_detected_from_timesync_alone(second_path, leaving_index, uptime):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 100, autopilot_id=ARDUPILOT)
    network.advance_time(12)
    network.add_autopilot({second_path: 0}, uptime, autopilot_id=ARDUPILOT)
    network.advance_time(60)
    assert network.get_history("shared_id") == [False, True]
    network.autopilots[leaving_index].is_powered = False
    network.advance_time(40)
    assert network.get_history("shared_id") == [False, True, False]
    assert network.reboot_count == 0


@for_each_topology
@pytest.mark.parametrize("dropped_count", [0, 2])
def test_brief_second_px4_with_higher_uptime_and_sequence_is_not_a_reboot(second_path, dropped_count):
    network = FakeNetwork()
    first = network.add_autopilot({FIRST_PATH: 0}, 100)
    network.run_with_events(2, first)
    second = network.add_autopilot({}, 5000)
    second.send_events(dropped_count)
    second.paths = {second_path: 0}
    second.send_events(3 - dropped_count)
    second.is_powered = False
    network.advance_time(20)
    network.run_with_events(3, first)
    assert network.reboot_count == 0
    assert network.get_history("shared_id") == [False, True, False]
    assert sorted(network.events) == first.sent_events + second.sent_events[dropped_count:]


@for_each_topology
def test_booting_second_ardupilot_is_not_a_reboot_of_the_first(second_path):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 100, autopilot_id=ARDUPILOT)
    network.advance_time(12)
    second = network.add_autopilot({second_path: 0}, 0.5, autopilot_id=ARDUPILOT)
    second.state = BOOT
    network.advance_time(30)
    assert network.get_history("shared_id") == [False, True]
    assert network.get_history("system_status") == [STANDBY]
    assert network.reboot_count == 0


@for_each_topology
@pytest.mark.parametrize("autopilot_id", [PX4, ARDUPILOT])
def test_vehicles_with_equal_uptime_are_detected_from_heartbeats(second_path, autopilot_id):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 100.4, mode=1, autopilot_id=autopilot_id)
    network.add_autopilot({second_path: 0}, 100, mode=2, autopilot_id=autopilot_id)
    network.advance_time(3)
    initial_modes = network.get_history("custom_mode")
    network.advance_time(40)
    assert network.get_history("shared_id") == [False, True]
    assert network.reboot_count == 0
    assert network.get_history("custom_mode") == initial_modes


@for_each_topology
def test_vehicles_with_equal_uptime_are_detected_from_events(second_path):
    network = FakeNetwork()
    first = network.add_autopilot({FIRST_PATH: 0}, 100.4)
    second = network.add_autopilot({second_path: 0}, 100)
    network.advance_time(5)
    network.run_with_events(15, first, second)
    assert network.get_history("shared_id") == [False, True]
    assert network.reboot_count == 0
    assert len(set(network.events)) == 30


@for_each_topology
def test_vehicles_with_equal_uptime_are_detected_from_announcements(second_path):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 100.4).send_events(5)
    network.add_autopilot({second_path: 0}, 100)
    network.advance_time(25)
    assert network.get_history("shared_id") == [False, True]
    assert network.reboot_count == 0


@for_each_topology
@pytest.mark.parametrize(("headings", "expected"), [((85, 130), [False, True]), ((0, 0), [False]), ((90, 90), [False])])
def test_otherwise_identical_vehicles_are_detected_from_headings(second_path, headings, expected):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 101.4, autopilot_id=ARDUPILOT, heading=headings[0])
    network.add_autopilot({second_path: 0}, 100, autopilot_id=ARDUPILOT, heading=headings[1])
    network.advance_time(30)
    assert network.get_history("shared_id") == expected


@for_each_topology
@pytest.mark.parametrize("autopilot_id", [PX4, ARDUPILOT])
@pytest.mark.parametrize("uptime", [96.3, mark_slow(50.3), mark_slow(900.3)])
@pytest.mark.parametrize("flying_index", [mark_slow(0), 1])
def test_status_follows_the_flying_vehicle_through_its_failsafes(second_path, autopilot_id, uptime, flying_index):
    network = FakeNetwork()
    network.add_autopilot({FIRST_PATH: 0}, 100, autopilot_id=autopilot_id, mode=1)
    network.advance_time(12)
    network.add_autopilot({second_path: 0}, uptime, autopilot_id=autopilot_id, mode=2)
    network.advance_time(30)
    flying = network.autopilots[flying_index]
    for state, mode in ((ACTIVE, 3), (ACTIVE, 4), (CRITICAL, 6), (ACTIVE, 4), (CRITICAL, 6), (ACTIVE, 7)):
        flying.state = state
        flying.mode = mode
        for autopilot in network.autopilots:
            autopilot.send_text("Identical text")
        network.advance_time(60)
        assert network.get_history("system_status")[-1] == state
        assert network.get_history("custom_mode")[-1] == mode
    assert network.get_history("armed") == [False, True]
    assert network.get_history("shared_id") == [False, True]
    assert len(network.get_history("boot_id")) == 1
    # A clock that is 16 s behind on its own path could be one vehicle on a slow link, so its texts are duplicates.
    resembles_slow_link = autopilot_id == ARDUPILOT and uptime == 96.3 and second_path != FIRST_PATH
    assert len(network.texts) == (6 if resembles_slow_link else 12)


@for_each_topology
@pytest.mark.parametrize("autopilot_id", [PX4, ARDUPILOT])
def test_flight_continues_when_the_parked_first_vehicle_is_powered_off(second_path, autopilot_id):
    network = FakeNetwork()
    parked = network.add_autopilot({FIRST_PATH: 0}, 500, autopilot_id=autopilot_id)
    network.run_with_events(12, parked)
    flying = network.add_autopilot({second_path: 0}, 100.3, autopilot_id=autopilot_id)
    flying.state = ACTIVE
    network.advance_time(30)
    parked.is_powered = False
    network.run_with_events(60, flying)
    assert network.get_history("armed") == [False, True]
    assert len(network.get_history("boot_id")) == 1
    assert len(network.events) == parked.event_count + flying.event_count
    flying.state = STANDBY
    network.advance_time(30)
    assert network.get_history("shared_id")[-1] is False
    assert network.reboot_count == 0


@pytest.mark.parametrize("companion_path", [FIRST_PATH, "udp/2"])
@pytest.mark.parametrize(("vehicle_type", "autopilot_id"), [(18, 8), (18, 0), (2, 0), (0, 0)])
@pytest.mark.parametrize("companion_lead_s", [0, 3])
def test_companion_heartbeat_with_the_autopilots_ids_is_ignored(
    companion_path, vehicle_type, autopilot_id, companion_lead_s
):
    network = FakeNetwork()
    companion = network.add_autopilot({companion_path: 0}, 7.5)

    def send_companion_heartbeat():
        if network.now % 1 == 0:
            companion.send_message(messages.encode_message("heartbeat", vehicle_type, autopilot_id, 0, 0, ACTIVE))

    companion.on_tick = send_companion_heartbeat
    network.advance_time(companion_lead_s)
    autopilot = network.add_autopilot({FIRST_PATH: 0}, 100.5, autopilot_id=ARDUPILOT, mode=5)
    network.advance_time(3)
    network.outputs.clear()
    for state in (ACTIVE, CRITICAL, STANDBY):
        autopilot.state = state
        network.advance_time(20)
    assert network.get_history("system_status")[-3:] == [ACTIVE, CRITICAL, STANDBY]
    assert network.get_history("shared_id") == [False]
    assert network.get_history("custom_mode") == [5]
    assert network.reboot_count == 0
