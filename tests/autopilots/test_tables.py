"""The tables of texts and faults. Each text row has an example, so a new row needs no new test."""

import pytest

from mavevents.autopilots.ardupilot import texts as ardupilot_texts
from mavevents.autopilots.ardupilot.faults import FAULTS
from mavevents.autopilots.ardupilot.modes import MODE_NAMES
from mavevents.autopilots.px4 import texts as px4_texts
from mavevents.autopilots.signals import FaultCleared


def get_example(row):
    return row.example


@pytest.mark.parametrize("row", ardupilot_texts.TEXT_ROWS, ids=get_example)
def test_ardupilot_example_matches_its_own_row_first(row):
    for vehicle_class in row.vehicle_classes or ("plane", "rover", "sub"):
        assert ardupilot_texts.get_text_table(vehicle_class).find_row(row.example) is row


@pytest.mark.parametrize("row", px4_texts.TEXT_ROWS, ids=get_example)
def test_px4_example_matches_its_own_row_first(row):
    assert px4_texts.TEXT_TABLE.find_row(row.example) is row


def test_row_does_not_apply_to_another_vehicle_class():
    assert ardupilot_texts.get_text_table("copter").find_row("Landing sequence start") is None


def test_ardupilot_texts_clear_only_known_faults():
    cleared_names = {row.signal.name for row in ardupilot_texts.TEXT_ROWS if isinstance(row.signal, FaultCleared)}
    assert cleared_names <= FAULTS.keys()


@pytest.mark.parametrize("name", FAULTS)
def test_ardupilot_failsafe_modes_exist_on_their_vehicle_class(name):
    for vehicle_class, modes in FAULTS[name].failsafe_modes.items():
        assert set(modes) <= set(MODE_NAMES[vehicle_class].values())
