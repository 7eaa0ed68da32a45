"""The fleet table and the drone details of `status`."""

import time

import pytest

from mavevents.client.launch import LaunchLimits, build_checklist
from mavevents.models.link import LinkPath, RadioSignal
from mavevents.models.vehicle import Battery, Firmware, GpsReceiver, Vehicle
from mavevents_workers.cli.status_format import format_checklist, format_drone_details, format_fleet
from support.views import CRASHED, FAILSAFE, FLYING, make_drone_view, make_fleet_view, make_position_fields

HEIGHT = 21  # 24 lines, less the command, the line of the workers and the next prompt
REASONS = ("No GPS fix: 3 satellites in view", "The compass is not calibrated", "The battery is too low to fly")


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.fixture(scope="module")
def large_fleet():
    """50 drones. The four with an alarm are the last by name."""
    return make_fleet_view(
        *(make_drone_view(f"drone-{number:02}", reasons=REASONS) for number in range(46)),
        make_drone_view("w-stale", FLYING, absent_workers=["parser"]),
        make_drone_view("x-lost", FLYING | make_position_fields(), online=False),
        make_drone_view("y-low", FAILSAFE),
        make_drone_view("z-down", CRASHED | make_position_fields(0)),
    )


def join_lines(lines):
    """Undo wrapping and alignment."""
    return " ".join(" ".join(lines).split())


def test_truncated_table_fits_and_keeps_every_alarm_with_its_position(large_fleet):
    lines = format_fleet(large_fleet, HEIGHT, may_truncate=True)
    assert len(lines) <= HEIGHT
    assert max(map(len, lines)) <= 80
    rows = [line.split()[:2] for line in lines[1:] if not line.startswith(" ")]
    assert rows[:4] == [["z-down", "EMERGENCY"], ["y-low", "FAILSAFE"], ["x-lost", "LINK"], ["w-stale", "NOT"]]
    text = join_lines(lines)
    assert text.count("47.400290,-8.500000") == 2
    assert "30 m above home, 1 min" in text


def test_truncated_table_counts_the_omitted_drones(large_fleet):
    lines = format_fleet(large_fleet, HEIGHT, may_truncate=True)
    omitted_count = 46 - sum(line.startswith("drone-") for line in lines)
    assert f"Add --all to see {omitted_count} more drones" in join_lines(lines)
    assert "46 not ready" in join_lines(lines)


def test_untruncated_table_repeats_the_alarms_at_its_end(large_fleet):
    lines = format_fleet(large_fleet, HEIGHT, may_truncate=False)
    assert sum(line.startswith("drone-") for line in lines) == 46
    expected = "1 EMERGENCY (z-down), 1 FAILSAFE (y-low), 1 LINK LOST (x-lost), 1 NOT WATCHED (w-stale)"
    assert expected in join_lines(lines[-3:])


@pytest.mark.parametrize("height", [HEIGHT, 8])
def test_with_more_alarms_than_lines_the_emergency_is_first_and_all_are_counted(height):
    failsafes = [make_drone_view(f"f-{number:02}", FAILSAFE | make_position_fields()) for number in range(49)]
    lines = format_fleet(make_fleet_view(*failsafes, make_drone_view("z-down", CRASHED)), height, may_truncate=True)
    assert len(lines) <= height
    assert lines[1].split()[:2] == ["z-down", "EMERGENCY"]
    assert "49 FAILSAFE" in join_lines(lines)


def test_state_is_colored(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    _, row, *_ = format_fleet(make_fleet_view(make_drone_view("scout", reasons=REASONS)), HEIGHT, may_truncate=True)
    assert "\x1b[33mnot ready\x1b[0m" in row


def test_drone_details_include_position_mission_and_each_link():
    radio = RadioSignal(rssi=120, remote_rssi=40, noise=30, remote_noise=None, errors=0)
    paths = (
        LinkPath(link="/dev/ttyUSB0", heard_at=time.time() - 200, quality=0.5, radio=radio),
        LinkPath(link="udpin:0.0.0.0:14550", peer="10.0.0.2:14555", heard_at=time.time() - 200, lag=8.04),
    )
    flight = FLYING | make_position_fields(-3) | {"item": 2, "items": 5, "activity": "mission"}
    text = join_lines(format_drone_details(make_drone_view("scout", flight, online=False, link={"links": paths})))
    for expected_text in (
        "scout: LINK LOST",
        "Mission item 2 of 5",
        "geo:47.400290,-8.500000 (3 m below home, 1 min",
        "Link /dev/ttyUSB0: last frame 3 min",
        "50% of frames, local signal 120 (noise 30), remote signal 40",
        "from 10.0.0.2:14555: last frame 3 min",
        "lag 8.0 s",
    ):
        assert expected_text in text


@pytest.mark.parametrize(
    ("flight", "expected_text"),
    [
        (FLYING | {"emergency": "wing_lost"}, "Wing lost"),
        (FAILSAFE | {"detail": "bird_strike"}, "Bird strike, returning"),
    ],
)
def test_unknown_detail_is_shown_as_text(flight, expected_text):
    fleet = make_fleet_view(make_drone_view("scout", flight))
    assert expected_text in join_lines(format_fleet(fleet, HEIGHT, may_truncate=True))


@pytest.mark.parametrize(("absent_workers", "expected_height"), [([], "30 m above"), (["health"], "55 m above")])
def test_position_comes_from_the_link_while_the_health_worker_is_absent(absent_workers, expected_height):
    flight = FAILSAFE | make_position_fields()
    drone = make_drone_view("scout", flight, link=make_position_fields(55), absent_workers=absent_workers)
    assert expected_height in join_lines(format_drone_details(drone))
    assert expected_height in join_lines(format_fleet(make_fleet_view(drone), HEIGHT, may_truncate=True))


def make_view_with_readings(name, version="4.5.7", stale=False):
    vehicle = Vehicle(
        drone_id=name,
        stale=stale,
        batteries=(
            Battery(id=0, percent=90, voltage=16.4),
            Battery(id=1, percent=35, voltage=14.2, faults=("cell_failure",)),
        ),
        gps=(GpsReceiver(fix="3d", satellites=9), GpsReceiver(fix="rtk_float", satellites=20)),
        firmware=Firmware(version=version, type="release"),
    )
    return make_drone_view(name).model_copy(update={"vehicle": vehicle})


def test_table_has_the_lowest_battery_voltage_and_the_best_fix():
    fleet = make_fleet_view(make_view_with_readings("scout"))
    assert "14.2 float 20" in join_lines(format_fleet(fleet, HEIGHT, may_truncate=False))


def test_details_list_stale_readings_as_last_known():
    text = join_lines(format_drone_details(make_view_with_readings("scout", stale=True)))
    assert "Vehicle (last known): Battery 0: 90%, 16.40 V Battery 1: 35%, 14.20 V, cell failure GPS 1: 3D, 9" in text
    assert "Home: unknown Mission: unknown Firmware: 4.5.7" in text


def test_checklist_names_each_unmet_limit_and_differing_versions():
    views = (make_view_with_readings("a"), make_view_with_readings("b", "4.6.0"))
    checklist = build_checklist({view.drone_id: view.vehicle for view in views}, LaunchLimits(firmware="4.5"))
    assert join_lines(format_checklist(checklist)) == (
        "Launch limits: met by 1 of 2 drones b: The firmware version is 4.6.0; 4.5 is required "
        "Firmware versions differ: 4.5.7: a 4.6.0: b"
    )


def test_table_and_details_show_the_mission_state():
    drone = make_drone_view("scout", {"mission_state": "interrupted"})
    assert "Mission interrupted" in join_lines(format_fleet(make_fleet_view(drone), HEIGHT, may_truncate=False))
    assert "Mission interrupted" in join_lines(format_drone_details(drone))
