import re
import shutil
import subprocess

import pytest
import yaml

from mavevents.client.launch import LaunchLimits
from mavevents_workers.cli.launch_options import NO_LIMITS
from mavevents_workers.web.metrics import render_metrics
from support.rig import REPOSITORY_ROOT
from support.views import CRASHED, FAILSAFE, FLYING, make_drone_view, make_fleet_view, make_position_fields

RULES_PATH = REPOSITORY_ROOT / "examples/alerts.yml"
ALERT_NAMES = ("DroneEmergency", "DroneInFailsafe", "DroneLostWhileArmed", "DroneUnwatched")
POSITION = make_position_fields()
POSITION_URI = "geo:47.400290,-8.500000"
UNWATCHED_SUMMARY = "was armed, and its state is stale"


def requires_promtool(test):
    skip_if_missing = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on PATH")
    return pytest.mark.integration(skip_if_missing(test))


def scrape_fleet(*drones, limits=NO_LIMITS):
    return render_metrics(make_fleet_view(*drones), limits)


def parse_samples(text):
    samples = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    return {series: float(value) for series, value in samples}


def run_promtool(*arguments, **options):
    result = subprocess.run(["promtool", *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def make_alert(drone_id, summary, position=None, **labels):
    annotations = {"summary": f"{drone_id} {summary}"}
    if position is not None:
        annotations["position"] = position
    return {"exp_labels": {"drone": drone_id, "severity": "critical", **labels}, "exp_annotations": annotations}


def assert_alerts(directory, *phases):
    """Each phase lasts 10 minutes. It is a pair: the scraped text, and the alerts that must fire at its end."""
    scrapes = [parse_samples(text) for text, _ in phases]
    input_series = []
    for series in {*scrape for scrape in scrapes}:
        values = " ".join(f"{scrape[series]}+0x9" if series in scrape else "stale _x9" for scrape in scrapes)
        input_series.append({"series": series, "values": values})
    expectations = [
        {"eval_time": f"{10 * index + 9}m", "alertname": name, "exp_alerts": expected_alerts.get(name, [])}
        for index, (_, expected_alerts) in enumerate(phases)
        for name in ALERT_NAMES
    ]
    test_case = {"interval": "1m", "input_series": input_series, "alert_rule_test": expectations}
    test_path = directory / "test.yml"
    test_path.write_text(yaml.safe_dump({"rule_files": [str(RULES_PATH)], "tests": [test_case]}))
    run_promtool("test", "rules", test_path)


def test_alert_rules_use_only_exported_metrics():
    used_names = set(re.findall(r"(?<!:)mavevents_\w+", RULES_PATH.read_text()))
    assert used_names
    assert used_names <= set(re.findall(r"# TYPE (\w+)", scrape_fleet()))


def test_offline_drone_keeps_its_emergency_and_its_position():
    text = scrape_fleet(make_drone_view("scout", CRASHED | POSITION, online=False), make_drone_view("parked"))
    expected = {
        'mavevents_drone_emergency{drone="scout"}': 1,
        'mavevents_drone_emergency{drone="parked"}': 0,
        'mavevents_drone_emergency_info{detail="crash",drone="scout"}': 1,
        'mavevents_drone_latitude_degrees{drone="scout"}': 47.40029,
        'mavevents_drone_height_meters{drone="scout"}': 30.2,
    }
    assert expected.items() <= parse_samples(text).items()


@pytest.mark.parametrize(
    "name", ["in_air", "link_quality", "latitude_degrees", "emergency_info", "meets_launch_limits"]
)
def test_unknown_value_has_no_sample(name):
    assert f"mavevents_drone_{name}{{" not in scrape_fleet(make_drone_view("scout"))


def test_counter_has_exactly_one_sample_with_the_total_suffix():
    text = scrape_fleet(make_drone_view("scout", link={"counters": {"lost": 3}}))
    lost_samples = {series: value for series, value in parse_samples(text).items() if "events_lost" in series}
    assert lost_samples == {'mavevents_drone_events_lost_total{drone="scout"}': 3}
    assert "# TYPE mavevents_drone_events_lost_total counter" in text


def test_readings_are_exported_for_each_battery_and_receiver():
    batteries = [{"id": 0, "percent": 90, "cells": [4.1, 3.9]}, {"id": 2, "voltage": 7.4, "faults": ["cell_failure"]}]
    samples = parse_samples(scrape_fleet(make_drone_view("scout", vehicle={"batteries": batteries})))
    expected = {
        'mavevents_drone_battery_percent{battery="0",drone="scout"}': 90,
        'mavevents_drone_battery_lowest_cell_volts{battery="0",drone="scout"}': 3.9,
        'mavevents_drone_battery_cell_spread_volts{battery="0",drone="scout"}': 0.2,
        'mavevents_drone_battery_volts{battery="2",drone="scout"}': 7.4,
        'mavevents_drone_battery_faults{battery="2",drone="scout"}': 1,
        'mavevents_drone_gps_fix{drone="scout",receiver="1"}': 5,
        'mavevents_drone_gps_satellites{drone="scout",receiver="1"}': 21,
        'mavevents_drone_mission_items{drone="scout"}': 5,
        'mavevents_drone_firmware_info{drone="scout",version="4.5.7"}': 1,
    }
    assert expected.items() <= samples.items()
    assert 'mavevents_drone_battery_percent{battery="2",drone="scout"}' not in samples


def test_stale_readings_have_no_samples_and_meet_no_launch_limit():
    drones = [make_drone_view("scout", vehicle={}, online=False), make_drone_view("sprayer", vehicle={})]
    samples = parse_samples(scrape_fleet(*drones, limits=LaunchLimits(min_battery=80)))
    assert 'mavevents_drone_battery_percent{battery="0",drone="scout"}' not in samples
    assert samples['mavevents_drone_meets_launch_limits{drone="scout"}'] == 0
    assert samples['mavevents_drone_meets_launch_limits{drone="sprayer"}'] == 1


def test_only_redis_up_is_exported_without_redis():
    assert parse_samples(render_metrics(None, NO_LIMITS)) == {"mavevents_redis_up": 0}


@requires_promtool
def test_alert_rules_are_valid():
    run_promtool("check", "rules", RULES_PATH)


@requires_promtool
def test_metrics_are_valid_with_special_characters_in_a_label():
    run_promtool(
        "check",
        "metrics",
        input=scrape_fleet(make_drone_view("scout", POSITION | {"emergency": 'a"b\\c\n'}, vehicle={})),
    )


@requires_promtool
def test_each_alarm_fires_its_alert_except_for_a_replay(tmp_path):
    text = scrape_fleet(
        make_drone_view("scout", FAILSAFE | POSITION, online=False),
        make_drone_view("sprayer", CRASHED, online=False),
        make_drone_view("mapper", FLYING | POSITION, absent_workers=["parser"]),
        make_drone_view("carrier", FLYING, online=False, absent_workers=["bridge"]),
        make_drone_view("replay-1", FAILSAFE | {"emergency": "kill"}, online=False, absent_workers=["bridge"]),
    )
    expected_alerts = {
        "DroneEmergency": [make_alert("sprayer", "has an emergency: crash", "", detail="crash")],
        "DroneInFailsafe": [make_alert("scout", "is in a failsafe")],
        "DroneLostWhileArmed": [make_alert("scout", "was armed, and its link is down", POSITION_URI)],
        "DroneUnwatched": [
            make_alert("mapper", UNWATCHED_SUMMARY, POSITION_URI),
            make_alert("carrier", UNWATCHED_SUMMARY, ""),
        ],
    }
    assert_alerts(tmp_path, (text, expected_alerts))


@requires_promtool
@pytest.mark.parametrize(
    "outage_text", [render_metrics(None, NO_LIMITS), ""], ids=["Redis is down", "the board is down"]
)
def test_outage_keeps_an_emergency_alert_and_fires_unwatched_for_armed_drones(tmp_path, outage_text):
    parked = make_drone_view("parked")
    text = scrape_fleet(
        make_drone_view("scout", FLYING | POSITION), make_drone_view("sprayer", CRASHED | POSITION), parked
    )
    emergency = {"DroneEmergency": [make_alert("sprayer", "has an emergency: crash", POSITION_URI, detail="crash")]}
    unwatched = {"DroneUnwatched": [make_alert("scout", UNWATCHED_SUMMARY, POSITION_URI)]}
    phases = [(text, emergency), (outage_text, emergency | unwatched), (scrape_fleet(parked), {}), (outage_text, {})]
    assert_alerts(tmp_path, *phases)
