"""Builds the flights of imaginary logs from scripted changes."""

from pathlib import Path

import pytest

from mavevents.logs.review.extraction import LogFlight
from mavevents.models.history import FlightRecord


@pytest.fixture
def make_log_flight():
    def build_log_flight(record: FlightRecord, name="flight.tlog", **fields):
        defaults = {"damage": (), "system_id": 1, "autopilot": 3, "is_aircraft": True, "uptime_s": None}
        return LogFlight(record, Path(name), is_onboard=not name.endswith(".tlog"), **defaults | fields)

    return build_log_flight
