"""Resuming from a checkpoint whose writer shared no clock with this process."""

import pytest

from support.fake_network import FakeNetwork

TEN_YEARS_S = 3e8
for_any_shift = pytest.mark.parametrize(
    "shift", [TEN_YEARS_S, *(pytest.param(shift, marks=pytest.mark.integration) for shift in (-TEN_YEARS_S, 0))]
)


def stop_bridge_after_five_events(shift):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100)
    autopilot.send_events(5)
    network.advance_time(4)
    checkpoints = network.vehicle.create_checkpoints(shift)
    network.vehicle = None
    return network, autopilot, checkpoints


def resume_bridge(network, checkpoints, standby_duration, **options):
    """Start a bridge that receives for `standby_duration` seconds before it loads `checkpoints`."""
    network.start_bridge(**options)
    stored_count = len(network.outputs)
    network.advance_time(standby_duration)
    del network.outputs[stored_count:]  # a bridge stores nothing until it has the lease
    network.on_outputs(network.vehicle.resume_from_checkpoints(checkpoints, None, network.now))
    network.advance_time(8)


def get_event_numbers(network):
    return [number for _, number in network.events]


@for_any_shift
@pytest.mark.parametrize("standby_duration", [0, 0.5, 4])
@pytest.mark.parametrize("missed_count", [0, 3, 30])
def test_same_boot_continues_and_missed_events_are_recovered(shift, standby_duration, missed_count):
    network, autopilot, checkpoints = stop_bridge_after_five_events(shift)
    autopilot.send_events(missed_count)
    network.advance_time(20)
    resume_bridge(network, checkpoints, standby_duration)
    assert network.reboot_count == 0
    assert network.get_history("boot_id") == ["boot0"]
    assert network.get_history("sync")[-1] == "in_sync"
    recoverable_numbers = range(6, 6 + missed_count)[-20:]
    assert get_event_numbers(network) == [1, 2, 3, 4, 5, *recoverable_numbers]


@for_any_shift
@pytest.mark.parametrize("standby_duration", [0, 0.5, 4])
@pytest.mark.parametrize("uptime", [5, 900])
@pytest.mark.parametrize("event_count", [2, 5, 9])
def test_reboot_is_detected_from_clock_sequence_or_newest_event(shift, standby_duration, uptime, event_count):
    network, autopilot, checkpoints = stop_bridge_after_five_events(shift)
    autopilot.start_boot(uptime)
    autopilot.send_events(event_count)
    network.advance_time(1)
    resume_bridge(network, checkpoints, standby_duration)
    assert network.reboot_count == 1
    assert get_event_numbers(network) == list(range(1, 6 + event_count))


def test_listen_only_bridge_resumes_without_verification():
    network, autopilot, checkpoints = stop_bridge_after_five_events(TEN_YEARS_S)
    resume_bridge(network, checkpoints, 0, listen_only=True)
    autopilot.send_events()
    network.advance_time(1)
    assert network.reboot_count == 0
    assert len(network.events) == 6


@for_any_shift
def test_standby_bridge_emits_only_the_events_after_the_checkpoint(shift):
    network = FakeNetwork()
    autopilot = network.add_autopilot({"a": 0}, 100)
    network.advance_time(10)
    autopilot.send_events(5)
    network.advance_time(10)
    checkpoints = network.vehicle.create_checkpoints(shift)
    autopilot.send_events(2)
    network.advance_time(3)
    network.outputs = network.vehicle.resume_from_checkpoints(checkpoints, None, network.now)
    assert network.reboot_count == 0
    assert get_event_numbers(network) == [6, 7]
