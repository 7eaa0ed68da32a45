"""The `Autopilot` interface: discovery of subclasses, and mode names."""

import sys

import pytest

from mavevents import autopilots
from mavevents.autopilots import get_autopilot
from mavevents.autopilots.px4 import PX4_MODES
from mavevents.models.base import ARDUPILOT, PX4
from support.drone import COPTER, PLANE, SUB, Drone, make_sensor_bits

PAPARAZZI = 9  # MAV_AUTOPILOT
UNSUPPORTED_AUTOPILOT = 4
BLIMP = 7  # MAV_TYPE
PAPARAZZI_MODULE = f"""
from mavevents.autopilots.generic import Autopilot

class Paparazzi(Autopilot):
    kind = {PAPARAZZI}

    def get_unarmable_modes(self, vehicle_type):
        return ("mode_7",)
"""


@pytest.fixture
def paparazzi_module(tmp_path, monkeypatch):
    (tmp_path / "paparazzi.py").write_text(PAPARAZZI_MODULE)
    monkeypatch.setattr(autopilots, "__path__", [*autopilots.__path__, str(tmp_path)])
    get_autopilot.cache_clear()
    yield
    del sys.modules["mavevents.autopilots.paparazzi"]


@pytest.mark.usefixtures("paparazzi_module")
def test_new_module_adds_an_autopilot():
    assert Drone.ardupilot(autopilot=PAPARAZZI, mode=1).health.can_arm is True
    assert Drone.ardupilot(autopilot=PAPARAZZI, mode=7).health.can_arm is False


def test_unsupported_autopilot_has_numbered_modes_and_gets_no_requests():
    drone = Drone.ardupilot(autopilot=UNSUPPORTED_AUTOPILOT, mode=3, sensors=make_sensor_bits(enabled=0x20))
    assert (drone.health.can_arm, drone.health.mode) == (None, "mode_3")
    assert drone.collect_requests(10) == []


@pytest.mark.parametrize(
    ("kind", "vehicle_type", "custom_mode", "expected"),
    [
        (ARDUPILOT, BLIMP, 4, "RTL"),
        (ARDUPILOT, PLANE, 4, "ACRO"),
        (ARDUPILOT, SUB, 16, "POSHOLD"),
        (ARDUPILOT, SUB, 21, "SURFTRAK"),
        (PX4, COPTER, 33751040, "position_slow"),
        (PX4, PLANE, 4 << 16 | 19 << 24, "guided_course"),
        (PX4, COPTER, PX4_MODES["external8"], "external8"),
    ],
)
def test_mode_name_depends_on_autopilot_and_vehicle_type(kind, vehicle_type, custom_mode, expected):
    assert get_autopilot(kind).get_mode_name(vehicle_type, custom_mode) == expected
