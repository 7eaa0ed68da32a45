from types import SimpleNamespace

from mavevents.history.timing import FlightIndex, get_event_flight_time
from support.flights import EPOCH, ChangeSequence


def test_index_finds_the_same_flights_as_testing_each():
    scout = ChangeSequence().add_takeoff(10).add_landing(40).add_takeoff(41).add_landing(60).add_takeoff(100)
    history = ChangeSequence("other").add_takeoff(20).add_landing(90).apply_to_history(scout.apply_to_history())
    flights = history.build_records({"scout": 130}) * 2  # two logs may have the same times
    flight_index = FlightIndex(flights)
    for step in range(280):
        event = SimpleNamespace(drone_id="scout", component_id=1, boot_id="boot", timestamp=EPOCH + step / 2)
        expected = [index for index, flight in enumerate(flights) if get_event_flight_time(flight, event) is not None]
        assert sorted(flight_index.find_flights(event)) == expected
