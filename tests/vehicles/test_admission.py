"""Which systems count as vehicles."""

import pytest

from mavevents.mavlink import messages
from mavevents.vehicles.admission import VehicleDetector
from support.samples import make_frame

QUADROTOR = 2
GROUND_STATION = 6
ONBOARD_CONTROLLER = 18
TEXT = messages.encode_message("statustext", 6, b"hello")


def make_generic_heartbeat(vehicle_type):
    return messages.build_heartbeat(vehicle_type, messages.GENERIC_AUTOPILOT)


@pytest.mark.parametrize(
    ("vehicle_type", "system", "component"),
    [(ONBOARD_CONTROLLER, 1, 191), (ONBOARD_CONTROLLER, 7, 1), (GROUND_STATION, 255, 190), (GROUND_STATION, 200, 1)],
)
def test_controller_or_ground_station_is_not_detected_by_heartbeat_or_text(vehicle_type, system, component):
    detector = VehicleDetector()
    assert not detector.detect_vehicle(make_frame(make_generic_heartbeat(vehicle_type), system, component))
    assert not detector.detect_vehicle(make_frame(TEXT, system, component))
    assert detector.detect_vehicle(make_frame(make_generic_heartbeat(QUADROTOR), 3))


def test_system_zero_is_detected_only_by_an_autopilot_heartbeat():
    detector = VehicleDetector()
    assert not detector.detect_vehicle(make_frame(TEXT, 0, 200))
    assert detector.detect_vehicle(make_frame(make_generic_heartbeat(QUADROTOR), 0, 200))
