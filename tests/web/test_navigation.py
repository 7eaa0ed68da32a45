"""The URL, the search, the token prompt and further tabs, in a browser."""

import re
import time

import pytest
from playwright.sync_api import expect

from support.board import wait_for_expression
from support.flights import ChangeSequence
from support.views import FAILSAFE, make_drone_view

FAILSAFE_TEXT = "Failsafe: low battery, returning"


def write_flights(board, flight_count):
    sequence = ChangeSequence()
    for index in range(flight_count):
        sequence.add_takeoff(100 * index + 10).add_landing(100 * index + 60)
    sequence.write_to_stream(board.rig.redis)
    board.set_drones(make_drone_view("scout"))


def add_searchable_changes(board):
    board.add_change("scout", "takeoff", message="Took off")
    board.add_change("scout", "failsafe", level="critical", message=FAILSAFE_TEXT)


def enter_token(page, token):
    page.get_by_label("token").fill(token)
    page.get_by_role("button", name="Open").click()


@pytest.mark.parametrize("text", ["Failsafe ", "battery failsafe", " SCOUT  critical low"])
def test_search_matches_displayed_words_in_any_order_in_the_history_and_live(stubbed_board, text):
    add_searchable_changes(stubbed_board)
    stubbed_board.open_page()
    expect(stubbed_board.timeline_messages).to_have_count(3)
    stubbed_board.page.fill("#filter-text", text)
    expect(stubbed_board.timeline_messages).to_have_text([FAILSAFE_TEXT])
    add_searchable_changes(stubbed_board)
    expect(stubbed_board.timeline_messages).to_have_text([FAILSAFE_TEXT] * 2)


def test_back_and_reload_restore_the_position_the_list_length_and_the_filters(sized_board):
    def expect_restored_state():
        expect(flights).to_have_count(30)
        expect(page.locator("#filter-level")).to_have_value("notice")
        expect(page.locator("#filter-text")).to_have_value("takeoff")
        expect(sized_board.timeline_messages).to_have_count(30)
        wait_for_expression(page, f"Math.abs(scrollY - {position}) < 2")

    page = sized_board.page
    flights = page.locator("#flights .entry")
    write_flights(sized_board, 30)
    sized_board.open_page()
    page.select_option("#filter-level", "notice")
    page.fill("#filter-text", "takeoff")
    expect(page).to_have_url(re.compile("text=takeoff"))
    page.click("#flights .more")
    flights.nth(20).evaluate("(element) => element.scrollIntoView({ block: 'center' })")
    position = page.evaluate("scrollY")
    assert position > 500
    flights.nth(20).click()
    expect(page.locator(".strip")).to_be_in_viewport()
    page.go_back()
    expect_restored_state()
    page.reload()
    expect_restored_state()


def test_reload_restores_the_length_and_the_position_of_the_timeline(stubbed_board):
    page = stubbed_board.page
    write_flights(stubbed_board, 50)
    stubbed_board.open_page()
    page.click("#older")
    expect(stubbed_board.timeline_messages).to_have_count(251)
    page.locator("#scroller").evaluate("(element) => element.scrollTo(0, 10000)")
    expect(page).to_have_url(re.compile("timeline_scroll=10000"))
    page.reload()
    expect(stubbed_board.timeline_messages).to_have_count(251)
    wait_for_expression(page, "document.getElementById('scroller').scrollTop === 10000")


def test_invalid_parameters_in_the_url_are_replaced_by_defaults(stubbed_board):
    write_flights(stubbed_board, 9)
    stubbed_board.open_page("#?view=x&level=loud&flights=-3&rows=many&scroll=1e99")
    expect(stubbed_board.page.locator("#flights .entry")).to_have_count(8)
    expect(stubbed_board.timeline_messages).to_have_count(46)


def test_other_drone_shows_a_notice_and_not_the_first_timeline_while_redis_is_down(stubbed_board):
    page = stubbed_board.page
    stubbed_board.add_change("scout", "takeoff")
    stubbed_board.set_drones(make_drone_view("scout"), make_drone_view("sprayer"))
    stubbed_board.open_page("#drone-scout")
    expect(stubbed_board.timeline_messages).to_have_count(2)
    stubbed_board.rig.server.kill()
    expect(page.locator("#outage")).to_contain_text("lost Redis")
    stubbed_board.open_page("#drone-sprayer")
    expect(page.locator("#scroller")).to_contain_text("The timeline cannot be loaded now.")
    expect(page.locator("#flights")).to_contain_text("This list cannot be loaded now.")
    expect(stubbed_board.timeline_messages).to_have_count(0)
    stubbed_board.rig.server.start()
    expect(page.locator("#no-rows")).to_have_text("Nothing to show.")


def test_browser_without_the_cookie_gets_a_prompt_and_then_a_persistent_cookie(stubbed_board):
    page = stubbed_board.page
    stubbed_board.token = "first & secret"
    stubbed_board.restart_server()
    stubbed_board.set_drones(make_drone_view("scout"))
    stubbed_board.open_page("#drone-scout")
    expect(page.get_by_role("alert")).to_be_hidden()
    enter_token(page, "wrong")
    expect(page.get_by_role("alert")).to_have_text("That token is not valid.")
    enter_token(page, "first & secret")
    expect(stubbed_board.drone_state).to_have_text("Ready")
    expect(page).to_have_url(f"{stubbed_board.url}#drone-scout")
    (cookie,) = page.context.cookies()
    assert cookie["expires"] > time.time() + 300 * 86400


def test_open_page_prompts_for_the_token_when_it_changes(sized_board):
    page = sized_board.page
    sized_board.set_drones(make_drone_view("scout"))
    sized_board.open_page()
    expect(sized_board.row_states).to_have_text(["Ready"])
    sized_board.token = "second"
    sized_board.restart_server()
    expect(page.locator("#outage")).to_contain_text("The server requires its token")
    expect(page.get_by_label("token")).to_be_in_viewport(ratio=1)
    expect(sized_board.row_states).to_have_text(["Unknown"])
    enter_token(page, "second")
    expect(sized_board.row_states).to_have_text(["Ready"])
    expect(page.locator("#token-prompt")).to_be_hidden()


def test_seventh_tab_loads_and_shares_alarms_with_the_first(stubbed_board):
    stubbed_board.set_drones(make_drone_view("scout"))
    pages = [stubbed_board.page, *(stubbed_board.page.context.new_page() for _ in range(6))]
    for page in pages:
        page.goto(stubbed_board.url)
        expect(page.locator(".row .verdict")).to_have_text(["Ready"])
    stubbed_board.add_failsafe("scout")
    stubbed_board.set_drones(make_drone_view("scout", FAILSAFE))
    expect(pages[-1].locator("#rows .message")).to_have_text(["failsafe", "online"])
    expect(pages[-1].locator(".row.unseen .verdict")).to_have_text(["Failsafe"])
    pages[-1].click("#mark-all-seen")
    expect(pages[0].locator(".row:not(.unseen) .verdict")).to_have_text(["Failsafe"])
