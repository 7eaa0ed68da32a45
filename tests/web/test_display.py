"""What the page displays for a stubbed fleet."""

import itertools
import re
import time

import pytest
from playwright.sync_api import expect

from mavevents.client.launch import LaunchLimits
from mavevents.models.health import Problem
from mavevents.models.link import LinkPath, RadioSignal
from mavevents.state.arming.reasons import format_unarmable_mode
from support.drone import Drone
from support.flights import ChangeSequence, make_position
from support.views import CRASHED, FAILSAFE, FLYING, make_drone_view, make_position_fields

MISSION = FLYING | {"activity": "mission", "item": 2, "items": 5}


def assert_not_truncated(page, selector):
    is_truncated = "(e) => e.scrollWidth > e.clientWidth || e.scrollHeight > e.clientHeight + 1"
    assert page.eval_on_selector_all(selector, f"(all) => all.filter({is_truncated}).map((e) => e.textContent)") == []
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def do_boxes_overlap(first, second):
    return all(
        first[axis] < second[axis] + second[size] and second[axis] < first[axis] + first[size]
        for axis, size in (("x", "width"), ("y", "height"))
    )


def test_rows_are_ordered_by_urgency_and_a_replay_is_not_counted(stubbed_board):
    stubbed_board.set_drones(
        make_drone_view("a", {"mission_state": "interrupted"}),
        make_drone_view("b", MISSION),
        make_drone_view("c", FLYING, absent_workers=["parser"]),
        make_drone_view("d", FLYING, online=False),
        make_drone_view("e", FAILSAFE),
        make_drone_view("f", CRASHED, online=False),
        make_drone_view("replay-1", FAILSAFE, link={"replay": True}),
    )
    stubbed_board.open_page()
    expected_states = ["Emergency", "Failsafe", "Link lost", "Not watched", "Failsafe", "Flying", "Ready"]
    expect(stubbed_board.row_states).to_have_text(expected_states)
    expect(stubbed_board.page.locator("#state-counts")).to_contain_text("1 emergency1 failsafe1 link lost")
    expect(stubbed_board.get_row("b")).to_contain_text("Mission item 2 of 5")
    expect(stubbed_board.get_row("a")).to_contain_text("Mission interrupted")


def test_unknown_details_and_kinds_are_displayed_as_words(stubbed_board):
    stubbed_board.set_drones(
        make_drone_view("scout", FAILSAFE | {"detail": "bird_strike"}, link={"shared_id": True}),
        make_drone_view("sprayer", {"emergency": "wing_lost"}, online=False),
    )
    ChangeSequence().add_change(1, "payload_dropped", message="").write_to_stream(stubbed_board.rig.redis)
    stubbed_board.open_page()
    expected_reasons = "Bird strike, returning. Two vehicles seem to use the system id 1"
    expect(stubbed_board.get_row("scout")).to_contain_text(expected_reasons)
    expect(stubbed_board.get_row("sprayer")).to_contain_text(re.compile("Wing lost.*No position is known"))
    expect(stubbed_board.timeline_messages.first).to_have_text("payload dropped")


def test_timeline_shows_a_flood_in_order_and_counts_what_was_suppressed_or_skipped(stubbed_board):
    redis = stubbed_board.rig.redis
    sequence = ChangeSequence().write_to_stream(redis)
    stubbed_board.set_drones(make_drone_view("scout"))
    stubbed_board.open_page()
    expect(stubbed_board.timeline_messages).to_have_text(["online"])
    for index in range(700):
        sequence.add_change(1, "problem_raised", message=f"Problem {index}")
    sequence.add_change(2, "changes_suppressed", count=90, message="90 changes suppressed").write_to_stream(redis)
    expect(stubbed_board.timeline_messages.nth(0)).to_have_text("90 changes suppressed")
    expect(stubbed_board.timeline_messages.nth(1)).to_have_text("Problem 699")
    expect(stubbed_board.page.locator("#rows .marker")).to_contain_text(re.compile(r"\d+ rows skipped"))
    expect(stubbed_board.alarm_bar).to_be_hidden()


def test_show_older_appends_the_next_page_of_the_timeline(stubbed_board):
    sequence = ChangeSequence()
    for index in range(250):
        sequence.add_change(index, "mode", message=f"Change {index}")
    sequence.write_to_stream(stubbed_board.rig.redis)
    stubbed_board.open_page()
    expect(stubbed_board.timeline_messages).to_have_count(200)
    stubbed_board.page.click("#older")
    expected = [f"Change {index}" for index in reversed(range(250))]
    expect(stubbed_board.timeline_messages).to_have_text([*expected, "online"])
    expect(stubbed_board.page.locator("#older")).to_be_hidden()


# Each case has its own latitude, because the cases share the browser's clipboard.
@pytest.mark.parametrize(
    ("init_script", "lat"), [("", 30), ("delete Navigator.prototype.clipboard", 66)], ids=["https", "http"]
)
def test_position_of_a_lost_drone_can_be_copied(stubbed_board, init_script, lat):
    page = stubbed_board.page
    page.add_init_script(init_script)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    position = make_position_fields(height_m=-25)["position"].model_copy(update={"lat": lat})
    stubbed_board.set_drones(make_drone_view("scout", FLYING | {"position": position}, online=False))
    stubbed_board.open_page()
    last_position = stubbed_board.get_row("scout").locator(".last-position:visible")
    expect(last_position).to_contain_text(re.compile(r"25 m below home, \d min \d+ s ago"))
    expect(last_position.get_by_role("link")).to_have_attribute("href", re.compile(rf"^geo:{lat}\.000000,-8\.500000"))
    last_position.get_by_role("button").click()
    stubbed_board.open_page("#drone-scout")
    expect(page.locator("#summary .coordinates:visible")).to_have_text(f"{lat}.000000, -8.500000")
    page.locator("#filter-text").press("ControlOrMeta+V")
    expect(page.locator("#filter-text")).to_have_value(f"{lat}.000000, -8.500000")


def test_drone_page_shows_each_link_and_the_activity(stubbed_board):
    radio = RadioSignal(rssi=120, remote_rssi=40, noise=30, remote_noise=None, errors=0)
    paths = (
        LinkPath(link="/dev/ttyUSB0", heard_at=time.time() - 200, quality=0.5, radio=radio),
        LinkPath(link="udpin:0.0.0.0:14550", peer="10.0.0.2:14555", heard_at=time.time(), lag=8.04),
    )
    stubbed_board.set_drones(make_drone_view("scout", MISSION, link={"links": paths}))
    stubbed_board.open_page("#drone-scout")
    expected_patterns = [
        r"/dev/ttyUSB0Heard\d min \d+ s agoFrames that arrive50%Signal here120 \(noise 30\)Signal at the vehicle40",
        r"from 10\.0\.0\.2:14555.*Lag8\.0 s",
    ]
    expect(stubbed_board.page.locator(".path")).to_have_text(list(map(re.compile, expected_patterns)))
    expect(stubbed_board.page.locator("#summary .facts")).to_contain_text("Activitymission")


def test_signing_fault_is_shown_without_truncation(stubbed_board):
    page = stubbed_board.page
    fault = "It signs with another key than ours, so we drop its frames. Check --signing-key."
    stubbed_board.set_drones(make_drone_view("scout", MISSION, link={"signing_fault": fault}))
    stubbed_board.open_page("#drone-scout")
    expect(page.locator("#summary .note")).to_have_text([fault, "Mission item 2 of 5"])
    page.click("#back")
    reason = stubbed_board.get_row("scout").locator(".reason")
    expect(reason).to_have_text(f"{fault} Mission item 2 of 5")
    expect(reason).to_be_visible()
    assert page.evaluate("[...document.querySelectorAll('.reason')].every((e) => e.scrollWidth <= e.clientWidth)")


def test_bidirectional_override_is_escaped_everywhere(stubbed_board):
    def expect_escaped_in(*selectors):
        for selector in selectors:
            expect(page.locator(selector)).to_contain_text("GPS \\u202efault")
        assert "\u202e" not in page.content()

    page = stubbed_board.page
    text = "GPS \u202efault"
    stubbed_board.set_drones(make_drone_view("scout", FAILSAFE | {"detail": text, "message": text, "mode_label": text}))
    sequence = ChangeSequence().add_takeoff().add_change(20, "failsafe", level="critical", message=text, cause="other")
    sequence.add_problem(21, text).write_to_stream(stubbed_board.rig.redis)
    stubbed_board.open_page()
    expect_escaped_in("#banners", "#alarms", "#rows")
    stubbed_board.open_page("#drone-scout")
    expect_escaped_in("#summary", "#rows")
    page.click("#flights .entry")
    expect_escaped_in(".strip")


def test_crashed_flight_is_tagged_drawn_and_downloadable(stubbed_board):
    page = stubbed_board.page
    sequence = ChangeSequence().add_takeoff().add_change(20, "waypoint", item=1, position=make_position(50, 20, 20))
    sequence.add_change(30, "emergency", level="emergency", detail="crash", position=make_position(80, 5, 30, 40))
    sequence.add_change(31, "disarmed", detail="crash").write_to_stream(stubbed_board.rig.redis)
    stubbed_board.set_drones(make_drone_view("scout", CRASHED))
    stubbed_board.open_page()
    expect(page.locator("#flights .alarm-tag")).to_have_text("Emergency: crashed")
    page.click("#flights .entry")
    for drawing in (".height", ".map"):
        assert page.locator(f"{drawing} polyline").first.bounding_box()["height"] > 20
    for link_name in ("Download its report", "Download a report"):
        with page.expect_download() as download:
            page.get_by_role("link", name=link_name).click()
        assert "<polyline" in download.value.path().read_text()


def test_blockers_are_listed_with_their_duration_and_refusals(stubbed_board):
    sequence = ChangeSequence().add_change(1, "not_ready", reasons=["No GPS"])
    sequence.add_change(5, "arming_refused", reasons=["No GPS"]).add_change(76, "ready")
    sequence.write_to_stream(stubbed_board.rig.redis)
    stubbed_board.open_page()
    expect(stubbed_board.page.locator("#blockers .entry")).to_have_text("No GPS1 min 15 sscout · 1 attempt refused")


def test_blocker_of_a_copter_in_rtl_is_the_mode_after_its_fault_has_cleared(stubbed_board):
    mode_reason = format_unarmable_mode("rtl")
    fault = Problem(name="battery", message="Battery failsafe", level="critical")
    sequence = ChangeSequence().add_change(1, "mode", mode="rtl")
    sequence.add_change(1, "problem_raised", problem=fault).add_change(1, "not_ready", reasons=[mode_reason])
    sequence.add_change(11, "problem_cleared", problem=fault).add_change(90, "offline", level="warning")
    sequence.write_to_stream(stubbed_board.rig.redis)
    stubbed_board.open_page()
    expect(stubbed_board.page.locator("#blockers .message")).to_have_text([mode_reason, fault.message])


def test_failsafe_pins_at_one_position_do_not_hide_each_other(sized_board):
    sequence = ChangeSequence().add_takeoff()
    for time_s, north, cause in ((20, 200, "rc_loss"), (30, 201, "battery"), (40, 203, "geofence"), (50, 90, "other")):
        sequence.add_change(time_s, "failsafe", cause=cause, action="hold", position=make_position(north, 20, time_s))
    sequence.add_landing(70).write_to_stream(sized_board.rig.redis)
    sized_board.open_page()
    sized_board.page.click("#flights .entry")
    pins = sized_board.page.locator(".map .pin-failsafe")
    expect(pins.first).to_be_visible()
    assert sorted(re.findall(r"\d", " ".join(pins.all_inner_texts()))) == ["1", "2", "3", "4"]
    for first, second in itertools.combinations([pin.bounding_box() for pin in pins.all()], 2):
        assert not do_boxes_overlap(first, second)


def test_long_names_that_differ_in_the_middle_are_shown_in_full(sized_board):
    names = ["inspection-north-drone-01", "inspection-south-drone-01"]
    sized_board.set_drones(make_drone_view(names[0], FAILSAFE), make_drone_view(names[1]))
    sized_board.open_page()
    expect(sized_board.page.locator(".row .name")).to_have_text(names)
    assert_not_truncated(sized_board.page, ".row .name, #first-alarm b")


def test_rows_show_voltage_fix_and_satellites_unless_they_are_stale(sized_board):
    sized_board.set_drones(
        make_drone_view("mapper", FAILSAFE | {"battery_percent": 100}, vehicle={}, link={"quality": 1}),
        make_drone_view("scout", vehicle={"gps": [{"fix": "dgps", "satellites": 12}]}),
        make_drone_view("sprayer", vehicle={}, online=False),
    )
    sized_board.open_page()
    page = sized_board.page
    expect(page.locator(".voltage:not(.no-value):visible")).to_have_text(["Voltage 16.4 V", "Voltage 16.4 V"])
    expect(page.locator(".gps:not(.no-value):visible")).to_have_text(["GPS RTK 21", "GPS DGPS 12"])
    assert_not_truncated(page, ".battery, .voltage, .gps, .link")


def test_drone_page_shows_the_whole_vehicle_key(stubbed_board):
    stubbed_board.set_drones(make_drone_view("scout", vehicle={}, online=False))
    stubbed_board.open_page("#drone-scout")
    expected = [
        "90%, 16.40 V, 1.2 A, cells 4.10 4.12 4.08 4.10 V",
        "RTK fixed, 21 satellites, HDOP 0.6",
        "47.400000,8.500000, 488 m above sea level",
        "5 items",
        "4.5.7 (2a3dc4b7)",
        "00ab12",
    ]
    expect(stubbed_board.page.locator("#vehicle dd")).to_have_text(expected)
    expect(stubbed_board.page.locator("#vehicle")).to_contain_text("last known values")


def test_drone_page_states_that_only_the_current_mode_of_an_ardupilot_is_known(stubbed_board):
    copter = make_drone_view("copter").model_copy(update={"health": Drone.ardupilot().health})
    stubbed_board.set_drones(copter, make_drone_view("scout"))
    health_panel = stubbed_board.page.locator("#health")
    stubbed_board.open_page("#drone-copter")
    expect(health_panel).to_contain_text("Only the current mode is known")
    stubbed_board.open_page("#drone-scout")
    expect(health_panel).to_contain_text("Can arm in")
    expect(health_panel).not_to_contain_text("Only the current mode is known")


def test_checklist_names_each_unmet_limit_and_differing_firmware(stubbed_board):
    page = stubbed_board.page
    stubbed_board.limits = LaunchLimits(min_battery=80, require_mission=True)
    stubbed_board.restart_server()
    unfit = {"batteries": [{"id": 0, "percent": 12}], "mission_item_count": 0}
    older_firmware = {"firmware": {"version": "4.4.0", "type": "release"}}
    stubbed_board.set_drones(make_drone_view("scout", vehicle=unfit), make_drone_view("mapper", vehicle=older_firmware))
    stubbed_board.open_page()
    battery_reason = "The battery is at 12%; the minimum is 80%"
    expected_lines = ["scout", battery_reason, "No usable mission is loaded; one is required"]
    expect(page.locator("#checklist .entry > *")).to_have_text(expected_lines)
    expect(page.locator("#checklist")).to_contain_text("1 of 2The firmware versions differ: 4.4.0 on mapper; 4.5.7 on")
    expect(stubbed_board.get_row("scout")).to_contain_text(battery_reason)
    stubbed_board.stop_server()
    expect(page.locator("#checklist > div")).to_have_text("The launch limits cannot be checked now.")


def test_refused_command_is_a_timeline_row_with_its_further_reasons(stubbed_board):
    reasons = ["No valid position", "No mission"]
    stubbed_board.add_change("scout", "command_refused", message="Takeoff refused: No valid position", reasons=reasons)
    stubbed_board.open_page()
    stubbed_board.page.get_by_text("Takeoff refused").click()
    expect(stubbed_board.page.locator("#rows .help")).to_have_text("No mission")


def test_slow_redis_reply_is_not_an_outage(stubbed_board):
    stubbed_board.read_delay_s = 7  # longer than the page's stall timeout
    stubbed_board.set_drones(make_drone_view("scout"))
    stubbed_board.open_page()
    expect(stubbed_board.row_states).to_have_text(["Ready"])
    stubbed_board.read_delay_s = 0
