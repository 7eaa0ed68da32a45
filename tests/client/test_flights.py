"""Flight records through the client."""

import pytest

from mavevents import Client, FlightSummary

pytestmark = pytest.mark.integration


def test_flight_summary_refers_to_stored_record(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    with Client() as client, client.watch(of=FlightSummary, drone="scout") as summaries:
        scout.take_off()
        scout.failsafe("battery")
        scout.land()
        scout.disarm()
        summary = next(summaries)
        (record,) = client.flights("scout")
    assert record.flight_id == summary.flight_id
    assert record.failsafes[0].cause == "battery"


def test_flights_are_listed_newest_first_including_open_flight(mavevents_fleet):
    scout = mavevents_fleet.add("scout")
    sprayer = mavevents_fleet.add("sprayer", "ardupilot")
    scout.take_off()
    scout.land()
    scout.disarm()
    sprayer.take_off()
    with Client() as client:
        endings = [(flight.drone_id, flight.ending) for flight in client.flights(limit=None)]
        assert endings == [("sprayer", "in_progress"), ("scout", "disarmed")]
        assert [flight.drone_id for flight in client.flights(limit=1)] == ["sprayer"]
        assert client.flights("nobody") == []
