"""Decoding of the messages about batteries, GPS receivers, home and firmware."""

import pytest

from mavevents.mavlink import messages, readings
from mavevents.models.vehicle import Battery, Firmware, GpsReceiver, Home
from support.readings import make_battery, make_gps, make_home, make_second_gps, make_version


def decode_battery(has_px4_faults=False, **fields):
    return readings.decode_battery(make_battery(**fields).payload.rstrip(b"\0"), has_px4_faults=has_px4_faults)


def test_battery_values_are_converted_to_si_units():
    battery = decode_battery(battery_id=2, slots=(3900, 3100), state=2, faults=4 | 16)
    faults = ("cell_failure", "over_temperature")
    assert battery == Battery(
        id=2, percent=80, voltage=7.0, current=1.2, temperature=25.0, state="low", cells=(3.9, 3.1), faults=faults
    )


@pytest.mark.parametrize("current", [-1, -100], ids=["standard", "PX4"])
def test_unknown_battery_values_are_none(current):
    assert decode_battery(percent=-1, slots=(), state=0, temperature=32767, current=current) == Battery(id=0)


@pytest.mark.parametrize(
    ("slots", "expected_voltage", "expected_cell_count"),
    [
        ((15800,), 15.8, 0),
        ((3700,), 3.7, 0),
        ((65534, 3000), 68.534, 0),
        ((3900,) * 14, 54.6, 14),
        ((3900, 3900, 0), 7.8, 3),
        ((3900, 3900, *[0] * 8), 7.8, 2),
    ],
    ids=["total", "one slot", "spilled total", "14 cells", "dead cell", "zero padding"],
)
def test_slots_are_cells_only_if_they_hold_cell_voltages(slots, expected_voltage, expected_cell_count):
    battery = decode_battery(slots=slots)
    assert (battery.voltage, len(battery.cells)) == (expected_voltage, expected_cell_count)


def test_high_fault_bits_depend_on_the_firmware():
    assert decode_battery(faults=256 | 512).faults == ("incompatible_cells", "other")
    assert decode_battery(faults=256 | 512, has_px4_faults=True).faults == ("incompatible_model", "hardware_failure")


@pytest.mark.parametrize(
    ("voltage_mv", "percent", "expected"),
    [(15800, 70, Battery(id=0, percent=70, voltage=15.8)), (0, 0, None), (65535, -1, None)],
    ids=["battery", "none on ArduPilot", "none on PX4"],
)
def test_sys_status_yields_a_battery_only_if_there_is_one(voltage_mv, percent, expected):
    packet = messages.encode_message("sys_status", 1, 1, 1, 0, voltage_mv, -1, percent, *[0] * 6)
    assert readings.decode_sys_status_battery(packet.payload) == expected


def test_fix_types_above_rtk_are_not_reported_as_rtk():
    fixes = [readings.decode_gps(*make_gps(fix_type)).fix for fix_type in range(10)]
    assert fixes == ["none", "none", "2d", "3d", "dgps", "rtk_float", "rtk_fixed", "3d", "dgps", None]


def test_unknown_gps_values_are_none():
    assert readings.decode_gps(*make_gps(satellites=255, hdop=65535)) == GpsReceiver(fix="3d")


def test_second_receiver_has_its_own_layout():
    assert readings.decode_gps(*make_second_gps(6, 20)) == GpsReceiver(fix="rtk_fixed", satellites=20, hdop=0.9)


def test_home_needs_a_global_position():
    assert readings.decode_home(make_home().payload) == Home(lat=47.4, lon=8.5, alt_m=400.5)
    assert readings.decode_home(make_home(0, 0).payload) is None


def test_ardupilot_version_has_a_text_hash_and_the_long_uid():
    firmware, uid = readings.decode_version(make_version(uid2=bytes(range(1, 13))).payload, has_binary_hash=False)
    assert firmware == Firmware(version="4.5.7", type="release", git_hash="2a3dc4b7")
    assert uid == "0102030405060708090a0b0c000000000000"


def test_px4_version_has_a_reversed_hash_and_the_short_uid():
    packet = make_version(0x01110080, bytes([0, 0, 0, 0x8D, 0xD0, 0xE2, 0x39, 0xF1]), uid=0xFEDC_0000_0000_0001)
    firmware, uid = readings.decode_version(packet.payload, has_binary_hash=True)
    assert firmware == Firmware(version="1.17.0", type="beta", git_hash="f139e2d08d")
    assert uid == "fedc000000000001"


def test_empty_version_is_unknown():
    assert readings.decode_version(b"\0", has_binary_hash=False) == (None, None)
