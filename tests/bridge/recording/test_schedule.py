"""The times at which the recorder starts a new file."""

import itertools
from typing import NamedTuple

import pytest

from mavevents.mavlink import messages
from mavevents_workers.bridge.recording.schedule import RotationSchedule
from support.samples import make_frame

QUADROTOR = 2
ANTENNA_TRACKER = 5


class Heartbeat(NamedTuple):
    time: float
    system: int
    is_armed: bool
    vehicle_type: int = QUADROTOR


def create_schedule(heartbeats):
    schedule = RotationSchedule(0)
    for heartbeat in itertools.starmap(Heartbeat, heartbeats):
        packet = messages.build_heartbeat(heartbeat.vehicle_type, messages.ARDUPILOT, armed=heartbeat.is_armed)
        schedule.on_heartbeat(make_frame(packet, heartbeat.system), heartbeat.time)
    return schedule


@pytest.mark.parametrize(
    ("heartbeats", "expected_time"),
    [
        pytest.param([(5, 1, False)], 3600, id="disarmed"),
        pytest.param([(5, 1, True), (6, 1, False), (7, 1, False)], 9, id="one flight"),
        pytest.param([(3590, 1, True), (3599, 1, True)], 7190, id="a flight near the end of the hour"),
        pytest.param([(5, 1, True), (6, 1, False), (7, 1, True)], 3605, id="a delayed heartbeat"),
        pytest.param([(5, 1, True), (5, 2, True), (6, 1, False)], 3605, id="another vehicle is armed"),
        pytest.param([(5, 1, True), (5, 2, True), (6, 1, False), (8, 2, False)], 11, id="both have disarmed"),
        pytest.param([(5, 2, True), (99, 1, True), (100, 1, False)], 103, id="another vehicle has timed out"),
        pytest.param([(5, 1, True), (6, 2, True, ANTENNA_TRACKER), (6, 1, False)], 9, id="an antenna tracker"),
    ],
)
def test_file_ends_after_a_flight_or_an_hour(heartbeats, expected_time):
    assert create_schedule(heartbeats).rotate_at == expected_time


@pytest.mark.parametrize(("is_armed", "expected_time"), [(False, 7), (True, 3601)])
def test_clock_step_ends_only_a_file_without_a_flight(is_armed, expected_time):
    schedule = create_schedule([(1, 1, is_armed)])
    schedule.on_clock_set(7)
    assert schedule.rotate_at == expected_time
