"""Flies each scenario on real firmware, and checks its tlog and its onboard log. See docs/tested-firmware.md."""

import json
import os
from pathlib import Path

import pytest

from support.firmware.scenario import find_mismatches, get_firmware_directory
from support.rig import run_cli
from support.scenarios import SCENARIOS

pytestmark = [pytest.mark.integration, pytest.mark.timeout(900)]


def decode_changes(log, firmware_directory):
    is_px4_tlog = log.suffix == ".tlog" and (firmware_directory / "bin/px4").exists()
    metadata_options = ["--metadata", firmware_directory] if is_px4_tlog else []
    result = run_cli("decode", "--changes", "--json", log, *metadata_options)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=list(SCENARIOS))
def test_flight_gives_expected_changes(scenario, request, tmp_path):
    firmware_directory = get_firmware_directory(scenario.vehicle_class.firmware_variable)
    stem = Path(os.environ.get("FLIGHT_RECORDINGS", tmp_path), scenario.name)
    changes_by_source = {}
    if os.environ.get("FLIGHT_LIVE"):
        rig = request.getfixturevalue("rig")
        rig.start_workers()
        scenario.record(tmp_path, stem, links=[rig.mavlink_port], speed_factor=1)
        changes_by_source["workers"] = rig.read_stream("events:changes")
    elif not stem.with_suffix(".tlog").exists():
        scenario.record(tmp_path, stem)
    changes_by_source["tlog"] = decode_changes(stem.with_suffix(".tlog"), firmware_directory)
    changes_by_source["onboard log"] = decode_changes(stem.with_suffix(scenario.onboard_suffix), firmware_directory)

    mismatches = []
    for source, changes in changes_by_source.items():
        expected = scenario.expected_onboard if source == "onboard log" else scenario.expected
        mismatches += [f"{source}: {mismatch}" for mismatch in find_mismatches(changes, expected, scenario.problem)]
    assert mismatches == []
