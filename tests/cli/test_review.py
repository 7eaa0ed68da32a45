"""`decode` and `read_flights` on several logs."""

import json

import pytest

from mavevents import ConfigurationError, LogError
from mavevents.logs.review.flights import read_flights
from support.onboard import COPTER_FLIGHT, build_dataflash

pytestmark = pytest.mark.integration

NORMAL_FLIGHT = [record for record in COPTER_FLIGHT if not 15 <= record[1] <= 30]
CRASH = [*NORMAL_FLIGHT[:-3], ("ERR", 20, 12, 1), ("ARM", 20, 0)]


@pytest.fixture
def card(tmp_path):
    directory = tmp_path / "card"
    (directory / "day 1").mkdir(parents=True)
    for name, records in {"1.BIN": NORMAL_FLIGHT, "2.BIN": COPTER_FLIGHT, "day 1/3.BIN": CRASH}.items():
        (directory / name).write_bytes(build_dataflash(records))
    (directory / "4.ulg").write_bytes(bytes(900))
    return directory


def test_json_lists_the_worst_flight_first(invoke, card):
    flights = [json.loads(line) for line in invoke("decode", "card", "--json").stdout.splitlines()]
    assert [flight["files"] for flight in flights] == [["card/day 1/3.BIN"], ["card/2.BIN"], ["card/1.BIN"]]
    assert [flight["concerns"][:1] for flight in flights] == [
        ["Emergency: crashed"],
        ["Failsafe: radio control lost, returning"],
        [],
    ]


def test_table_names_the_logs_and_the_unreadable_one(invoke, card):
    result = invoke("decode", "card")
    assert "in card/day 1/3.BIN" in result.stdout
    assert result.stdout.endswith("3 flights in 3 logs, 2 with concerns. 1 log could not be read.\n")
    assert (result.exit_code, result.stderr.count("card/4.ulg")) == (0, 1)


def test_flights_flag_gives_the_table_for_one_log(invoke, card):
    assert invoke("decode", "card/1.BIN", "--flights").stdout.endswith("1 flight in 1 log, 0 with concerns.\n")


def test_report_has_every_flight_and_names_damaged_logs(invoke, card):
    (card / "2.BIN").write_bytes((card / "2.BIN").read_bytes()[:-20])
    assert invoke("decode", "card", "--html", "day.html").stdout == "wrote 3 flights to day.html\n"
    html = (card.parent / "day.html").read_text()
    assert html.index("Overview") < html.index("card/2.BIN is truncated") < html.index('id="flight-1"')
    assert "card/4.ulg is neither" in html


def test_report_does_not_replace_a_log_in_the_directory(invoke, card):
    with pytest.raises(ConfigurationError):
        invoke("decode", "card", "--html", "card/1.BIN")


def test_timeline_option_is_refused_for_several_logs(invoke, card):
    with pytest.raises(ConfigurationError, match="4 logs were given"):
        invoke("decode", "card", "--changes")


def test_drone_name_that_matches_one_log_gives_no_warning(invoke, card):
    assert "--drone" not in invoke("decode", "card", "--drone", "7=scout").stderr


def test_read_flights_returns_summaries_and_reports_unreadable_logs(card):
    warnings = []
    flights = read_flights(card, on_warning=warnings.append)
    assert [flight.emergency for flight in flights] == ["crash", None, None]
    assert ["4.ulg" in warning for warning in warnings] == [True]


def test_read_flights_raises_if_no_log_can_be_read(card):
    with pytest.raises(LogError, match="neither a ULog"):
        read_flights([card / "4.ulg"])
