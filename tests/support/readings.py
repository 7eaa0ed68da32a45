"""Builds the messages about batteries, GPS receivers, home and firmware."""

from mavevents.mavlink.messages import encode_message

UNUSED = 65535


def make_battery(battery_id=0, percent=80, slots=(3900,) * 4, state=1, faults=0, temperature=2500, current=120):
    """`slots` are millivolts. Those after the tenth go into `voltages_ext`."""
    voltages = [*slots[:10], *[UNUSED] * 10][:10]
    extended_voltages = [*slots[10:], 0, 0, 0, 0][:4]
    leading_fields = (battery_id, 0, 1, temperature, voltages, current, -1, -1, percent)
    return encode_message("battery_status", *leading_fields, 0, state, extended_voltages, 0, faults)


def make_gps(fix_type=3, satellites=12, hdop=80, time_us=0):
    return encode_message("gps_raw_int", time_us, fix_type, 474_000_000, 85_000_000, 0, hdop, 0, 0, 0, satellites)


def make_second_gps(fix_type=3, satellites=12):
    return encode_message("gps2_raw", 0, fix_type, 474_000_000, 85_000_000, 0, 90, 0, 0, 0, satellites, 0, 0)


def make_home(lat=474_000_000, lon=85_000_000):
    return encode_message("home_position", lat, lon, 400_500, 0, 0, 0, [1, 0, 0, 0], 0, 0, 0)


def make_version(version=0x040507FF, custom_version=b"2a3dc4b7", uid=0, uid2=b""):
    custom_versions = (list(custom_version.ljust(8, b"\0")), [0] * 8, [0] * 8)
    return encode_message(
        "autopilot_version", 0, version, 0, 0, 0, *custom_versions, 0, 0, uid, list(uid2.ljust(18, b"\0"))
    )
