import pytest

from mavevents.logs.review.merging import group_flights
from support.flights import ChangeSequence, make_position

EVENT_KEYS = {(7, 20_004), (8, 22_100), (9, 58_312)}


def make_record(armed_s=10, east_m=0, mode="loiter", recorded_s=None):
    """Fly 100 m north and back in 50 s. With `recorded_s`, the record stops that long after the arming."""
    sequence = ChangeSequence().add_change(armed_s, "armed").add_change(armed_s, "mode", mode=mode)
    history = sequence.add_change(armed_s + 2, "takeoff").apply_to_history()
    for second in range(recorded_s or 50):
        position = make_position(100 - abs(4 * second - 100), 20, armed_s + second, east_m)
        history.on_position("scout", armed_s + second, position, None)
    if recorded_s is None:
        sequence.add_change(armed_s + 49, "landed").add_change(armed_s + 50, "disarmed", detail="landed")
    (record,) = sequence.apply_to_history(history).build_records({})
    return record


def get_file_names(*flights):
    return [[flight.path.name for flight in group] for group in group_flights(flights)]


def test_same_time_and_track_are_merged_with_the_onboard_log_first(make_log_flight):
    link = make_log_flight(make_record(11))
    assert get_file_names(link, make_log_flight(make_record(), "1.BIN")) == [["1.BIN", "flight.tlog"]]


@pytest.mark.parametrize(
    ("record_fields", "fields"),
    [({"east_m": 4}, {}), ({"armed_s": 70}, {}), ({"armed_s": 20}, {}), ({"mode": "auto"}, {}), ({}, {"system_id": 2})],
    ids=["formation", "repeated mission", "staggered start", "other mode", "other system id"],
)
def test_similar_flights_are_not_merged(make_log_flight, record_fields, fields):
    onboard = make_log_flight(make_record(**record_fields), "1.BIN", **fields)
    assert len(get_file_names(make_log_flight(make_record()), onboard)) == 2


@pytest.mark.parametrize(("clock_error_s", "expected_count"), [(40, 1), (86_400, 2)])
def test_same_uptime_excuses_only_a_small_clock_error(make_log_flight, clock_error_s, expected_count):
    link = make_log_flight(make_record(10 + clock_error_s), uptime_s=61.0)
    assert len(get_file_names(link, make_log_flight(make_record(), "1.BIN", uptime_s=60.4))) == expected_count


def test_same_events_are_merged_regardless_of_the_date(make_log_flight):
    link = make_log_flight(make_record(86_400), event_keys=EVENT_KEYS)
    onboard = make_log_flight(make_record(), "1.ulg", event_keys=EVENT_KEYS | {(5, 30_000)})
    assert get_file_names(link, onboard) == [["1.ulg", "flight.tlog"]]


def test_one_shared_event_is_no_evidence(make_log_flight):
    link = make_log_flight(make_record(86_400), event_keys={(7, 20_004)})
    assert len(get_file_names(link, make_log_flight(make_record(), "1.ulg", event_keys=EVENT_KEYS))) == 2


def test_link_record_is_first_if_the_onboard_log_stops_in_the_air(make_log_flight):
    onboard = make_log_flight(make_record(recorded_s=30), "1.BIN")
    assert get_file_names(onboard, make_log_flight(make_record())) == [["flight.tlog", "1.BIN"]]


def test_record_that_matches_two_flights_of_one_log_is_not_merged(make_log_flight):
    flights = [make_log_flight(make_record(), name) for name in ("flight.tlog", "flight.tlog", "1.BIN")]
    assert len(get_file_names(*flights)) == 3
