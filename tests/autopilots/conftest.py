"""Real autopilots in simulation, which you have built yourself. See docs/tested-firmware.md."""

import pytest

from support.firmware.scenario import get_firmware_directory


@pytest.fixture
def px4_build():
    return get_firmware_directory("PX4_SITL_BUILD")


@pytest.fixture
def ardupilot_root():
    return get_firmware_directory("ARDUPILOT_ROOT")
