"""One vehicle whose frames are late, reordered, sampled, or arrive on several paths."""

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.messages import ARDUPILOT, GENERIC_AUTOPILOT, PX4
from mavevents.models.status import ACTIVE, BOOT, STANDBY
from support.fake_network import FakeNetwork


def assert_single_vehicle(network, reboot_count=0):
    assert network.get_history("shared_id") == [False]
    assert network.reboot_count == reboot_count


def test_rapid_mode_toggling_is_reported_as_one_vehicle():
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100, autopilot_id=ARDUPILOT)
    autopilot.state = ACTIVE
    network.advance_time(5)
    modes = [5, 2] * 10
    for mode in modes:
        autopilot.mode = mode
        autopilot.send_heartbeat()
        network.advance_time(0.4)
    network.advance_time(3)
    assert_single_vehicle(network)
    assert network.get_history("custom_mode") == [0, *modes]


@pytest.mark.parametrize("autopilot_id", [PX4, ARDUPILOT])
@pytest.mark.parametrize(("first_lag", "second_lag"), [(0, 0), (0, 2), (0, 8), (6, 0)])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.integration) for seed in (1, 2))])
def test_two_links_give_one_vehicle_through_mode_changes_and_a_reboot(autopilot_id, first_lag, second_lag, seed):
    loss = 0.05 * seed
    network = FakeNetwork(seed, loss)
    autopilot = network.add_autopilot({"a": first_lag}, 100, autopilot_id=autopilot_id)
    network.advance_time(8)
    autopilot.paths["b"] = second_lag
    network.advance_time(22)
    for mode in range(1, 6):
        autopilot.mode = mode
        network.run_with_events(4, autopilot)
    network.loss = 0
    network.advance_time(9)
    modes = network.get_history("custom_mode")
    assert modes == (sorted(modes) if loss else list(range(6)))
    assert modes[-1] == 5

    autopilot.is_powered = False
    network.advance_time(3)
    autopilot.is_powered = True
    autopilot.start_boot(0.1)
    network.run_with_events(30, autopilot)
    network.advance_time(9)
    assert_single_vehicle(network, reboot_count=1)
    assert network.events == autopilot.sent_events


def test_failover_to_the_slower_link_is_not_a_reboot():
    network = FakeNetwork()
    autopilot = network.add_autopilot({"udp/1": 0, "udp/2": 7}, 100)
    network.run_with_events(15, autopilot)
    del autopilot.paths["udp/1"]
    network.run_with_events(15, autopilot)
    network.advance_time(8)
    assert_single_vehicle(network)
    assert len(network.events) == 30


@pytest.mark.parametrize("reboot_count", [0, 1])
def test_vehicle_that_changes_its_source_port_stays_online(reboot_count):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"udp/1": 0}, 100)
    network.run_with_events(3, autopilot)
    autopilot.paths = {"udp/2": 0}
    if reboot_count:
        autopilot.start_boot(20)
    network.run_with_events(6, autopilot)
    assert_single_vehicle(network, reboot_count)
    assert network.get_history("online") == [True]
    assert network.events == [(1, number) for number in range(1, 10)]


def test_text_duplicated_by_a_lagging_link_is_emitted_once():
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0, "b": 5}, 100)
    network.advance_time(10)
    autopilot.send_text("once")
    network.advance_time(10)
    assert network.texts == ["once"]


@pytest.mark.parametrize(("step_ms", "loop_ms"), [(100, 1000), (100, 2000), (20_000, 1 << 30)])
def test_looped_recording_or_fast_simulation_is_one_boot_of_one_vehicle(step_ms, loop_ms):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100, autopilot_id=GENERIC_AUTOPILOT)
    network.advance_time(1)
    for index in range(200):
        autopilot.send_attitude(50_000 + index * step_ms % loop_ms)
        network.advance_time(0.1)
    assert_single_vehicle(network)


def test_single_very_late_reading_is_ignored():
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100)
    network.advance_time(3)
    autopilot.send_attitude(90_000)
    network.run_with_events(4, autopilot)
    assert_single_vehicle(network)
    assert len(network.events) == 4


@pytest.mark.parametrize("autopilot_id", [PX4, ARDUPILOT])
@pytest.mark.parametrize("uptime", [10, pytest.param(100, marks=pytest.mark.integration)])
@pytest.mark.parametrize("run_duration", range(5, 125, 20))  # varies the old boot's last frame sequence number
def test_heartbeats_after_a_quick_reboot_are_accepted(autopilot_id, uptime, run_duration):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, uptime, autopilot_id=autopilot_id, mode=5)
    network.advance_time(run_duration)
    autopilot.start_boot(0.1)
    autopilot.state = BOOT if autopilot_id == ARDUPILOT else STANDBY
    network.advance_time(4)
    autopilot.state = STANDBY
    network.advance_time(1.5)
    status = network.outputs[-1]
    assert network.reboot_count == 1
    assert (status.system_status, status.custom_mode) == (STANDBY, 5)
    assert not status.disputed


@pytest.mark.parametrize("skipped_count", [0, 30, 100, 154, 230, 254])
def test_mode_change_is_reported_immediately_for_any_number_of_filtered_frames(skipped_count):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100, autopilot_id=ARDUPILOT)
    for mode in (5, 5, 5, 2, 5, 2, 2, 5):
        autopilot.mode = mode
        network.loss = 1
        for _ in range(skipped_count):
            autopilot.send_heartbeat()
        network.loss = 0
        network.advance_time(1)
        assert network.get_history("custom_mode")[-1] == mode


def test_frames_that_px4_reorders_itself_do_not_delay_a_mode_change():
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100)
    network.advance_time(5)
    for mode in (1, 2, 1, 2):
        autopilot.mode = mode
        for _ in range(3):
            autopilot.send_message(messages.encode_message("extended_sys_state", 0, 1))
        network.in_flight[-2:] = reversed(network.in_flight[-2:])
        network.advance_time(1)
        assert network.get_history("custom_mode")[-1] == mode
