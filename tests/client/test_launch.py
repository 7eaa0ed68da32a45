"""Launch limits and the fleet's checklist."""

import pytest

from mavevents import Battery, ConfigurationError, Firmware, GpsReceiver, Home, LaunchLimits, Vehicle
from mavevents.client.launch import build_checklist, list_unmet_limits

ALL_LIMITS = LaunchLimits(
    min_battery=50,
    max_cell_spread=0.2,
    min_fix="rtk_float",
    min_satellites=12,
    firmware="4.5",
    require_home=True,
    require_mission=True,
)
GOOD_BATTERY = Battery(id=0, percent=50, cells=(3.9, 3.7))


def make_vehicle(version="4.5.7", **fields):
    """Return a vehicle that meets `ALL_LIMITS` without any margin, and then apply `fields`."""
    defaults = {
        "drone_id": "scout",
        "stale": False,
        "batteries": (GOOD_BATTERY,),
        "gps": (GpsReceiver(fix="rtk_float", satellites=12),),
        "firmware": Firmware(version=version, type="release"),
        "home": Home(lat=47.4, lon=8.5, alt_m=400),
        "mission_item_count": 1,
    }
    return Vehicle(**defaults | fields)


def list_reasons(vehicle, limits=ALL_LIMITS):
    return [unmet.reason for unmet in list_unmet_limits(vehicle, limits)]


def test_values_at_the_limits_pass():
    assert list_reasons(make_vehicle()) == []


def test_unknown_values_fail_every_limit():
    unmet_limits = list_unmet_limits(Vehicle(drone_id="scout", stale=False), ALL_LIMITS)
    assert [unmet.limit for unmet in unmet_limits] == list(vars(ALL_LIMITS))


@pytest.mark.parametrize("vehicle", [None, make_vehicle(stale=True)], ids=["missing", "stale"])
def test_vehicle_without_current_readings_passes_only_without_limits(vehicle):
    assert len(list_reasons(vehicle, LaunchLimits(min_battery=0))) == 1
    assert list_reasons(vehicle, LaunchLimits()) == []


def test_battery_limits_apply_to_every_battery():
    vehicle = make_vehicle(batteries=(GOOD_BATTERY, Battery(id=1, percent=35, cells=(3.7, 3.1))))
    assert list_reasons(vehicle) == [
        "Battery 1 is at 35%; the minimum is 50%",
        "Battery 1 has a cell spread of 0.6 V; the maximum is 0.2 V",
    ]


def test_one_receiver_must_meet_both_gps_limits():
    weak_receivers = (GpsReceiver(fix="3d", satellites=20), GpsReceiver(fix="rtk_fixed", satellites=9))
    assert list_reasons(make_vehicle(gps=weak_receivers)) == ["The satellite count is 9; the minimum is 12"]
    assert list_reasons(make_vehicle(gps=(GpsReceiver(), GpsReceiver(fix="rtk_fixed", satellites=12)))) == []


@pytest.mark.parametrize(
    ("prefix", "expected_count"), [("1", 0), ("v1.17", 0), ("1.17.0", 0), ("1.1", 1), ("1.17.1", 1)]
)
def test_firmware_prefix_matches_whole_components(prefix, expected_count):
    assert len(list_reasons(make_vehicle("1.17.0"), LaunchLimits(firmware=prefix))) == expected_count


def test_empty_mission_fails():
    assert list_reasons(make_vehicle(mission_item_count=0)) == ["No usable mission is loaded; one is required"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("min_battery", 101),
        ("min_battery", float("nan")),
        ("min_battery", "50"),
        ("max_cell_spread", 200),
        ("min_fix", "rtk"),
        ("min_satellites", -1),
        ("firmware", ""),
        ("firmware", 4.5),
    ],
)
def test_invalid_limit_is_rejected_with_its_name_and_value(name, value):
    with pytest.raises(ConfigurationError, match=f"invalid {name} {value!r}: expected"):
        LaunchLimits(**{name: value})


def test_checklist_has_unmet_limits_by_drone_and_drones_by_version():
    vehicles = {"a": make_vehicle(), "b": make_vehicle("4.6.0"), "c": None}
    checklist = build_checklist(vehicles, ALL_LIMITS)
    unmet_names = {drone_id: [unmet.limit for unmet in limits] for drone_id, limits in checklist.unmet.items()}
    assert unmet_names == {"a": [], "b": ["firmware"], "c": [None]}
    assert (checklist.firmware_versions, checklist.firmware_differs) == ({"4.5.7": ("a",), "4.6.0": ("b",)}, True)


def test_replayed_firmware_is_not_compared():
    vehicles = {"a": make_vehicle(), "replay-1": make_vehicle("4.6.0", replay=True)}
    assert not build_checklist(vehicles, ALL_LIMITS).firmware_differs
