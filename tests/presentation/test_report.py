from html.parser import HTMLParser
from itertools import combinations

import pytest

from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.history import Blocker
from mavevents.presentation.html.report import render_stored_report
from support import logs
from support.flights import ChangeSequence, make_position
from support.rig import run_cli
lazy from support.browser import CHROMIUM_PATH, launch_chromium

MARKUP = '"><script>alert(1)</script><img src=x>'


class ParsedReport(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags = set()
        self.urls = []
        self.texts = []
        self.polylines = []  # each is its class and its (x, y) vertices
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.add(tag)
        self.urls += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "polyline":
            vertices = [tuple(map(float, vertex.split(","))) for vertex in attributes["points"].split()]
            self.polylines.append((attributes["class"], vertices))

    def handle_data(self, data):
        self.texts.append(data)


def decode_to_report(directory, duration_s):
    """Run `decode --html` on a log that is cut after `duration_s`, and has MARKUP as a text at 25 s."""
    flight = [(time_s, packet) for time_s, packet in logs.simulate_flight() if time_s < logs.START_TIME + duration_s]
    text = [(logs.START_TIME + 25, packet) for packet in build_text_packets(2, MARKUP, 1)]
    log_path = directory / "flight.tlog"
    log_path.write_bytes(logs.build_tlog(flight, logs.simulate_download(logs.START_TIME + 1), text))
    report_path = directory / "flight.html"
    result = run_cli("decode", log_path, "--html", report_path)
    assert (result.returncode, result.stdout) == (0, f"wrote 1 flight to {report_path}\n")
    return ParsedReport(report_path.read_text())


def make_two_flights():
    """A normal flight, then one with many short spans that ends in a crash."""
    sequence = ChangeSequence().add_takeoff().add_landing(40).add_takeoff(100)
    for time_s, label in {101: "Take-off", 102: "Position Slow", 103: "Mission", 198: "Return", 199: "Descend"}.items():
        sequence.add_change(time_s, "mode", mode=label, mode_label=label)
    for time_s in (104, 106, 150, 197):
        sequence.add_change(time_s, "failsafe", cause="rc_loss", action="return")
        sequence.add_change(time_s + 1, "failsafe_ended", detail="recovered")
    sequence.add_change(110, "waypoint", item=1, position=make_position(100, 30, 110))
    sequence.add_problem(140, MARKUP * 3, duration_s=1)
    sequence.add_change(160, "waypoint", item=2, position=make_position(100, 30, 160, east_m=50))
    sequence.add_change(165, "offline").add_change(180, "online")
    sequence.add_change(200, "emergency", detail="crash", position=make_position(0, -25, 200, east_m=50))
    sequence.add_change(200, "disarmed")
    sequence.changes.sort(key=lambda change: change.steady)
    return sequence


def do_boxes_overlap(first, second):
    def get_overlap_px(start, size):
        return min(first[start] + first[size], second[start] + second[size]) - max(first[start], second[start])

    return get_overlap_px("x", "width") > 1 and get_overlap_px("y", "height") > 1


@pytest.fixture(scope="module")
def stored_html():
    records = make_two_flights().apply_to_history().build_records({})
    return render_stored_report([(record, []) for record in reversed(records)])


@pytest.fixture(scope="module")
def log_report(tmp_path_factory):
    return decode_to_report(tmp_path_factory.mktemp("report"), duration_s=60)


@pytest.mark.integration
def test_log_report_shows_the_modes_the_failsafe_and_the_landing(log_report):
    assert {"Take-off", "Hold", "Return", "Landed"} <= set(log_report.texts)
    assert any(text.startswith("Low battery, returning") for text in log_report.texts)


@pytest.mark.integration
def test_log_report_is_self_contained_and_escapes_markup(log_report):
    assert MARKUP in log_report.texts
    assert log_report.tags.isdisjoint({"script", "img", "link"})
    assert all(url.startswith(("geo:", "#")) for url in log_report.urls)


@pytest.mark.integration
def test_flight_that_the_log_cuts_off_includes_its_last_text(tmp_path):
    texts = decode_to_report(tmp_path, duration_s=26).texts
    assert "The record ends in the air" in texts
    assert any(text.startswith("13 s") for text in texts)
    assert texts.index(MARKUP) < texts.index("What kept drone 1 from arming")


def test_flights_command_writes_the_report_of_the_stored_flights(rig, tmp_path, stored_html):
    make_two_flights().write_to_stream(rig.redis)
    report_path = tmp_path / "flights.html"
    result = rig.run_cli("flights", "--html", report_path)
    assert (result.returncode, result.stdout) == (0, f"wrote 2 flights to {report_path}\n")
    assert report_path.read_text() == stored_html


def test_overview_lists_the_emergency_first(stored_html):
    texts = ParsedReport(stored_html).texts
    assert texts.index("Flight of scout. Emergency: crashed") < texts.index("Flight of scout")


def test_report_has_the_height_range_and_the_marked_positions(stored_html):
    report = ParsedReport(stored_html)
    assert {"Up to 30 m above home, and down to 25 m below home", "Home", "End"} <= set(report.texts)
    assert "geo:47.400000,8.500664" in report.urls


def test_track_has_the_same_scale_on_both_axes(stored_html):
    _, ((_, home_y), (first_x, first_y), (second_x, _)) = ParsedReport(stored_html).polylines[-2]
    assert home_y - first_y == pytest.approx(2 * (second_x - first_x), rel=0.01)  # 100 m north, then 50 m east


def test_track_segment_across_an_outage_is_marked_offline(stored_html):
    assert [class_name for class_name, _ in ParsedReport(stored_html).polylines[-2:]] == ["online", "offline"]


@pytest.mark.integration
def test_each_bar_has_a_label_that_overlaps_no_other_on_a_phone(stored_html):
    if not CHROMIUM_PATH:
        pytest.skip("chromium is not on PATH")
    with launch_chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 740})
        page.set_content(stored_html)
        strip = page.locator("#flight-2 .strip")
        boxes = [label.bounding_box() for label in strip.locator(".bar-label > span, .bar:not(:empty)").all()]
        assert len(boxes) == strip.locator(".bar:not(.in-air-bar)").count()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert [pair for pair in combinations(boxes, 2) if do_boxes_overlap(*pair)] == []


def test_failsafes_at_one_position_share_a_pin():
    sequence = ChangeSequence().add_takeoff()
    for time_s, north_m in ((20, 100), (30, 101), (40, 500)):
        sequence.add_change(time_s, "failsafe", cause="rc_loss", position=make_position(north_m, 20, time_s))
    assert "1,2" in ParsedReport(render_stored_report([(sequence.build_record(), [])])).texts


def test_strip_shows_a_refusal_and_an_interruption():
    sequence = ChangeSequence().add_takeoff().add_change(20, "command_refused", message="Disarming was refused")
    sequence.add_change(30, "mission_interrupted", detail="pilot", item=2)
    texts = ParsedReport(render_stored_report([(sequence.build_record(), [])])).texts
    assert {"Refusals", "Disarming was refused", "Interrupted by the pilot at item 2"} <= set(texts)


def test_blockers_name_their_drones():
    blocker = Blocker(reason="No GPS", seconds=90, refusals=0, drones={"scout": 60, "2": 30})
    assert "scout (1 min 0 s), drone 2 (30 s)" in ParsedReport(render_stored_report([], [blocker])).texts
