"""The alarm bar, the rows with an alarm, and marking alarms as seen, in a browser."""

import re

import pytest
from playwright.sync_api import expect

from support.board import LAPTOP_VIEWPORT, PHONE_VIEWPORT
from support.flights import ChangeSequence, make_position
from support.rig import wait_until
from support.views import CRASHED, FAILSAFE, FLYING, make_drone_view, make_position_fields

ARMED_CRASH = FLYING | {"emergency": "crash"}


def open_with_drones(board, *drones):
    board.set_drones(*drones)
    board.open_page()
    expect(board.row_states).to_have_count(len(drones))
    return board.page


def test_bar_shows_the_unseen_alarm_first_and_stays_visible_in_every_viewport(stubbed_board):
    page = stubbed_board.page
    long_name = "x" * 64
    drones = [make_drone_view(f"drone-{index:02}") for index in range(40)]
    drones += [make_drone_view(f"crashed-{index}", CRASHED | make_position_fields()) for index in range(9)]
    for index in range(9):
        stubbed_board.add_crash(f"crashed-{index}")
    stubbed_board.set_drones(*drones)
    stubbed_board.open_page()
    page.get_by_role("button", name="Mark 9 as seen").click()
    page.evaluate("scrollTo(0, 1e6)")
    stubbed_board.add_failsafe(long_name)
    stubbed_board.set_drones(*drones, make_drone_view(long_name, FAILSAFE))
    expect(page.locator("#first-alarm")).to_contain_text("Failsafe: xxx")
    for viewport in (PHONE_VIEWPORT, {"width": 320, "height": 480}, {"width": 640, "height": 300}, LAPTOP_VIEWPORT):
        page.set_viewport_size(viewport)
        page.evaluate("scrollTo(0, 1e6)")
        assert page.evaluate("scrollY") > 100
        assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
        expect(page.locator("#first-alarm")).to_be_in_viewport(ratio=0.99)
        expect(page.locator("#mark-all-seen")).to_be_in_viewport(ratio=0.99)
        assert page.locator("#banners").bounding_box()["height"] < viewport["height"] / 3


def test_alarm_row_has_inline_labels_on_a_phone_and_headings_on_a_laptop(stubbed_board):
    stubbed_board.set_drones(make_drone_view("x" * 64, FAILSAFE))
    stubbed_board.open_page()
    assert stubbed_board.get_row("x" * 64).locator(".battery .label").bounding_box()["width"] > 20
    stubbed_board.page.set_viewport_size(LAPTOP_VIEWPORT)
    headings = stubbed_board.page.locator("#alarm-panel .headings")
    expect(headings).to_be_visible()
    expect(headings).to_contain_text("ModeBatteryVoltageGPSLink")


def test_most_urgent_alarm_since_the_previous_visit_is_shown_with_its_date_and_zone(stubbed_board):
    redis = stubbed_board.rig.redis
    sequence = ChangeSequence().add_change(1, "failsafe", level="critical", message="Before the first visit")
    sequence.write_to_stream(redis)
    page = open_with_drones(stubbed_board, make_drone_view("scout"))
    expect(stubbed_board.alarm_bar).to_be_hidden()

    page.goto("about:blank")
    sequence.add_change(2, "offline", level="critical")
    sequence.add_change(3, "emergency", level="emergency", detail="kill")
    for time_s in range(4, 600):
        sequence.add_change(time_s, "mode")
    sequence.write_to_stream(redis)
    ChangeSequence("forgotten").add_change(1, "failsafe", level="critical").write_to_stream(redis)
    page.context.new_cdp_session(page).send("Emulation.setTimezoneOverride", {"timezoneId": "Europe/Zurich"})
    stubbed_board.open_page()
    expected = r"^Unseen alarm: scout Emergency: .*kill switch \(Nov 14, 2023(,| at) 23:13:23 GMT\+1\)$"
    expect(stubbed_board.first_alarm).to_have_text(re.compile(expected))
    expect(page.locator("#other-alarms")).to_be_empty()
    expect(page.locator("#rows time").first).to_have_text("23:13:21 GMT+1")


@pytest.mark.parametrize("interruption", ["the drone is switched off", "the server restarts"])
def test_seen_crash_stays_seen_and_follows_a_new_failsafe(stubbed_board, interruption):
    board = stubbed_board
    board.add_crash("scout")
    crashed = make_drone_view("scout", ARMED_CRASH)
    page = open_with_drones(board, crashed)
    page.click("#mark-all-seen")
    if interruption == "the drone is switched off":
        crashed = make_drone_view("scout", ARMED_CRASH, online=False)
        board.add_change("scout", "offline", level="critical", detail="link")
    else:
        board.stop_server()
        expect(page.locator("#outage")).to_be_visible()
        page.evaluate(
            "() => { const { now } = Performance.prototype; performance.now = () => now.call(performance) + 6e4 }"
        )
        board.start_server()
    board.add_failsafe("sprayer")
    board.set_drones(crashed, make_drone_view("sprayer", FAILSAFE))
    expect(board.first_alarm).to_contain_text("Failsafe: sprayer")
    expect(page.locator(".row.unseen .name")).to_have_text(["sprayer"])


def test_crash_position_stays_through_a_reboot_and_a_server_restart_until_the_next_takeoff(sized_board):
    board = sized_board
    page = open_with_drones(board, make_drone_view("scout", FLYING))
    positions = board.get_row("scout").locator(".last-position:visible")
    expected = [re.compile(r"^Crashed at 47\.400899, 8\.500000")]
    board.add_change("scout", "armed")
    board.add_crash("scout", position=make_position(north_m=100))
    board.add_change("scout", "rebooted", flight_id=None)
    board.add_change("scout", "emergency_ended", flight_id=None, detail="crash")
    board.set_drones(make_drone_view("scout", make_position_fields()))
    expect(positions).to_have_text(expected)
    page.click("#mark-all-seen")
    board.set_drones(make_drone_view("scout", make_position_fields(), online=False))
    board.restart_server()
    page.reload()
    expect(board.row_states).to_have_text(["Off"])
    expect(positions).to_have_text(expected)
    expect(positions.get_by_role("link")).to_have_attribute("href", "geo:47.400899,8.500000?q=47.400899,8.500000")
    board.add_change("scout", "takeoff")
    expect(positions).to_have_count(0)


def test_crash_position_is_removed_when_the_drone_is_forgotten(stubbed_board):
    stubbed_board.add_crash("scout", position=make_position())
    stubbed_board.add_change("scout", "emergency_ended", detail="crash")
    page = open_with_drones(stubbed_board, make_drone_view("scout"))
    expect(page.locator(".row .coordinates:visible")).to_have_count(1)
    stubbed_board.rig.redis.publish("mavevents:forgotten", "scout")
    expect(page.locator(".row .coordinates:visible")).to_have_count(0)


def test_map_link_navigates_to_the_geo_uri_and_leaves_the_page_open(stubbed_board):
    page = open_with_drones(stubbed_board, make_drone_view("scout", FLYING | make_position_fields(), online=False))
    devtools = page.context.new_cdp_session(page)
    devtools.send("Page.enable")
    requested_urls = []
    devtools.on("Page.frameRequestedNavigation", lambda event: requested_urls.append(event["url"]))
    page.get_by_role("link", name="Open in a map").click(no_wait_after=True)
    wait_until(lambda: page.evaluate("true") and requested_urls, "the navigation is requested")
    assert requested_urls == ["geo:47.400290,-8.500000?q=47.400290,-8.500000"]
    expect(stubbed_board.row_states).to_have_text(["Link lost"])


def test_row_keeps_the_keyboard_focus_when_it_moves_and_when_its_button_is_hidden(stubbed_board):
    board = stubbed_board
    page = open_with_drones(board, make_drone_view("mapper"), make_drone_view("scout"))
    link = board.get_row("scout").locator("> a")
    link.focus()
    for flight_fields, expected_state in ((FLYING, "Flying"), (FAILSAFE, "Failsafe")):
        board.set_drones(make_drone_view("mapper"), make_drone_view("scout", flight_fields))
        expect(board.row_states).to_have_text([expected_state, "Ready"])
        expect(link).to_be_focused()
    board.add_failsafe("scout")
    board.get_row("scout").get_by_role("button", name="Mark as seen").press("Enter")
    expect(page.locator(".row.unseen")).to_have_count(0)
    expect(link).to_be_focused()


@pytest.mark.parametrize("button_selector", ["#mark-all-seen", '[data-drone="scout"] .mark-seen'])
def test_double_tap_on_mark_as_seen_opens_no_drone(sized_board, button_selector):
    page = open_with_drones(sized_board, *map(make_drone_view, ["scout", *"abcdefgh"]))
    sized_board.add_failsafe("scout")
    page.dblclick(button_selector)
    expect(sized_board.alarm_bar).to_be_hidden()
    assert page.evaluate("location.hash") == ""
