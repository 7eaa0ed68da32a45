"""Fixtures for the tests of the kit's drones."""

import pytest

from mavevents import Client


@pytest.fixture
def client(mavevents_fleet):
    with Client() as client:
        yield client


@pytest.fixture
def scout(mavevents_fleet, autopilot):
    return mavevents_fleet.add("scout", autopilot)
