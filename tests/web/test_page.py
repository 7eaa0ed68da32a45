"""The page with real workers and simulated vehicles."""

import json
import re
import signal
import time

import pytest
from playwright.sync_api import expect

from mavevents.bus.storage.scripts import KEY_TTL_MS
from mavevents.mavlink import messages
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.simulator.px4_checks import NO_GPS
from mavevents_workers.simulator.px4_events import build_metadata_json
from mavevents_workers.simulator.vehicles import ArduPilot
from support.board import Board, open_checked_page
from support.rig import kill_process_group, wait_until
from support.udp_vehicle import ServedMetadata

MARKUP = "<img src=x onerror=alert(1)><b>bold</b>"
RECORD_TITLES_SCRIPT = """
window.titles = [];
new MutationObserver(() => titles.push(document.title)).observe(document, { childList: true, subtree: true });
"""


def start_flight(vehicle):
    with vehicle.control_model() as model:
        model.try_arm()
        model.take_off()


def wait_for_change(rig, kind):
    wait_until(lambda: any(change["kind"] == kind for change in rig.read_stream("events:changes")), kind)


def test_drone_page_opens_by_keyboard_and_follows_the_state(rig, board):
    page = board.page
    vehicle = rig.start_vehicle()
    board.open_page()
    board.get_row("scout").locator("> a").press("Enter")
    expect(page).to_have_url(f"{board.url}#drone-scout")
    expect(page.locator(".modes")).to_contain_text("Position")
    expect(board.drone_state).to_have_text("Ready")
    vehicle.force_state("loiter", armed=True, in_air=False)
    expect(board.drone_state).to_have_text("Armed")
    expect(page.locator("#workers li")).to_have_text(["All workers running"])


def test_problem_stays_open_and_focused_while_it_updates_until_it_clears(rig, board):
    page = board.page
    vehicle = rig.start_ready_vehicle()
    board.open_page("#drone-scout")
    vehicle.send_report([NO_GPS._replace(event="no_gps_fix", values=(3,))])
    expect(board.drone_state).to_have_text("Not ready")
    page.locator(".problems summary").focus()
    page.keyboard.press("Enter")
    expect(page.locator(".problems .help code")).to_have_text("EKF2_GPS_CHECK")
    vehicle.send_report([NO_GPS._replace(event="no_gps_fix", values=(5,))])
    expect(page.locator(".problems .message")).to_have_text("No GPS fix: 5 satellites in view")
    expect(page.locator(".problems .help")).to_be_visible()
    expect(page.locator(".problems summary")).to_be_focused()
    vehicle.send_report([])
    expect(board.drone_state).to_have_text("Ready")
    expect(page.locator(".problems li")).to_have_count(0)


def test_markup_from_a_vehicle_is_displayed_as_text(rig, board):
    page = board.page
    template = MARKUP.replace("<", "\\<") + '<a href="javascript:alert(1)">x</a>'
    metadata = build_metadata_json().replace(b"No GPS fix", json.dumps(template)[1:-1].encode())
    vehicle = rig.start_ready_vehicle(files=ServedMetadata(metadata))
    board.open_page("#drone-scout", "events")
    vehicle.force_state("loiter", armed=True)
    wait_for_change(rig, "armed")
    vehicle.send_packets(*build_text_packets(2, MARKUP, 1))
    expect(board.timeline_messages.filter(has_text=MARKUP)).to_have_text([MARKUP])
    vehicle.send_report([NO_GPS])
    expect(page.locator(".problems .message").filter(has_text="satellites")).to_contain_text(MARKUP)
    page.click("#flights .entry")
    expect(page.locator(".strip")).to_contain_text(MARKUP)
    expect(page.locator(".event-list").get_by_text(MARKUP, exact=True).first).to_be_visible()
    assert page.locator("main img, main a[href^=javascript]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@pytest.mark.parametrize(
    ("begin_outage", "end_outage", "expected_banner"),
    [
        pytest.param(
            lambda board: kill_process_group(board.process),
            lambda board: board.start_server(),
            "No connection to the server",
            id="server killed",
        ),
        pytest.param(
            lambda board: board.process.send_signal(signal.SIGSTOP),
            lambda board: board.process.send_signal(signal.SIGCONT),
            "No connection to the server",
            id="server frozen",
        ),
        pytest.param(
            lambda board: board.rig.server.kill(),
            lambda board: board.rig.server.start(),
            "The server has lost Redis",
            id="Redis killed",
        ),
    ],
)
def test_state_is_unknown_during_an_outage_and_the_timeline_resumes_without_gaps(
    rig, board, begin_outage, end_outage, expected_banner
):
    vehicle = rig.start_ready_vehicle()
    board.open_page("#drone-scout", "events")
    vehicle.send_counter_events()
    expect(board.drone_state).to_have_text("Ready")
    expect(board.timeline_messages).to_have_count(1)
    begin_outage(board)
    expect(board.drone_state).to_have_text("Unknown")
    expect(board.page.locator("#outage")).to_contain_text(expected_banner)
    vehicle.send_counter_events(2)
    end_outage(board)
    expect(board.timeline_messages).to_have_text([f"Test event number {number}" for number in (2, 1, 0)])
    expect(board.page.locator("#outage")).to_be_hidden()
    expect(board.drone_state).to_have_text("Ready")


def test_unknown_event_is_replaced_when_its_metadata_arrives(rig, board):
    vehicle = rig.start_vehicle(ignored_ids=[messages.FTP])
    board.open_page("#drone-scout", "events")
    expect(board.page.locator("#summary .meter")).to_contain_text("Metadata download")
    vehicle.send_event("commander_armed_by", "info", "command_external")
    expect(board.timeline_messages).to_contain_text(["Unknown event"])
    vehicle.ignored_ids.clear()
    expect(board.timeline_messages).to_have_text(["Motors armed"])


def test_losses_and_reboots_are_marked_live_and_in_a_filtered_history(rig, board):
    page = board.page
    vehicle = rig.start_ready_vehicle()
    board.open_page("#drone-scout", "events")
    vehicle.send_event("commander_armed_by", "info", "command_external")
    expect(board.timeline_messages).to_have_text(["Motors armed"])
    with vehicle.lock:
        vehicle.reboot()
        vehicle.drop_counter_events(22)
    expect(page.locator("#rows .marker .level")).to_have_count(2)
    expect(page.locator("#rows")).to_contain_text("2 events lost")
    page.reload()
    page.select_option("#filter-view", "events")
    page.fill("#filter-text", "MOTORS")
    expect(page.locator("#rows li:not(.marker) .message")).to_have_text(["Motors armed"])
    expect(page.locator("#rows")).to_contain_text("The vehicle has rebooted")


def test_timeline_is_filtered_by_drone_and_level(rig, board):
    scout = rig.start_ready_vehicle()
    sprayer = rig.start_ready_vehicle(2)
    board.open_page("", "events")
    sprayer.send_event("battery_low", "warning", 9)
    board.page.select_option("#filter-drone", "sprayer")
    board.page.select_option("#filter-level", "warning")
    scout.send_event("battery_low", "warning", 8)
    sprayer.send_counter_events()
    sprayer.send_event("battery_low", "warning", 7)
    expect(board.timeline_messages).to_have_text(["Battery is down to 7%", "Battery is down to 9%"])


def test_failsafe_moves_to_the_top_and_stays_unseen_after_it_ends(rig, board):
    page = board.page
    rig.start_ready_vehicle()
    vehicle = rig.start_ready_vehicle(2)
    board.open_page()
    expect(page.locator(".row .name")).to_have_text(["scout", "sprayer"])
    start_flight(vehicle)
    expect(board.row_states).to_have_text(["Flying", "Ready"])
    with vehicle.control_model() as model:
        model.trigger_failsafe("rc_loss", "return")
    expect(board.row_states).to_have_text(["Failsafe", "Ready"])
    expect(board.get_row("sprayer")).to_contain_text("Radio control lost, returning")
    expect(page).to_have_title("⚠ Failsafe: sprayer · Fleet board")
    expect(page.locator("#rows")).to_contain_text("Failsafe: radio control lost, returning")
    expect(page.locator("#rows .day").first).to_be_visible()

    with vehicle.control_model() as model:
        model.end_failsafe()
    expect(board.row_states).to_have_text(["Flying", "Ready"])
    page.reload()
    expect(page).to_have_title("⚠ Unseen alarm: sprayer · Fleet board")
    expect(board.get_row("sprayer")).to_contain_text("Failsafe: radio control lost", ignore_case=True)

    board.get_row("sprayer").get_by_role("button", name="Mark as seen").click()
    expect(page).to_have_title("Fleet board")
    page.reload()
    expect(board.row_states).to_have_text(["Flying", "Ready"])
    expect(page.locator("#alarms .row")).to_have_count(0)


def test_failsafe_that_ended_while_the_page_was_closed_is_raised(rig, board):
    vehicle = rig.start_ready_vehicle()
    board.open_page()
    start_flight(vehicle)
    expect(board.page.locator("#rows")).to_contain_text("Took off")
    board.page.goto("about:blank")
    with vehicle.control_model() as model:
        model.trigger_failsafe("gcs_loss")
    wait_for_change(rig, "failsafe")
    with vehicle.control_model() as model:
        model.end_failsafe()
    wait_for_change(rig, "failsafe_ended")
    board.open_page()
    expect(board.page.locator("#alarms")).to_contain_text("ground station lost")


def test_link_loss_is_an_alarm_only_in_flight(rig, board):
    page = board.page
    parked = rig.start_ready_vehicle()
    flying = rig.start_ready_vehicle(2)
    board.open_page()
    start_flight(flying)
    expect(board.row_states).to_have_text(["Flying", "Ready"])
    parked.is_link_down = True
    flying.is_link_down = True
    expect(board.row_states).to_have_text(["Link lost", "Off"])
    expect(board.get_row("sprayer")).to_contain_text(re.compile(r"Was in the air\. Not heard for \d+ s"))
    expect(page).to_have_title("⚠ Link lost: sprayer · Fleet board")
    flying.is_link_down = False
    expect(board.row_states).to_have_text(["Flying", "Off"])
    page.click("#flights .entry")
    expect(page.locator(".strip .outage-bar")).to_have_count(1)
    expect(page).to_have_title("sprayer · Fleet board")


def test_frozen_redis_raises_no_link_alarm(rig, board):
    start_flight(rig.start_ready_vehicle())
    board.page.add_init_script(RECORD_TITLES_SCRIPT)
    board.open_page()
    expect(board.row_states).to_have_text(["Flying"])
    rig.server.process.send_signal(signal.SIGSTOP)
    time.sleep(KEY_TTL_MS / 1000 + 1)  # every heartbeat, lease and `link:` key expires
    rig.server.process.send_signal(signal.SIGCONT)
    rig.start_ready_vehicle(2)
    expect(board.row_states).to_have_text(["Flying", "Ready"])
    assert not [title for title in board.page.evaluate("titles") if "Link lost" in title]
    assert not [change for change in rig.read_stream("events:changes") if change["kind"] == "offline"]


def test_powered_drones_are_unknown_with_a_banner_while_the_workers_are_stopped(rig, browser):
    workers = rig.start_workers()
    rig.start_ready_vehicle()
    with open_checked_page(browser) as page:
        board = Board(rig, page)
        board.open_page()
        expect(board.row_states).to_have_text(["Ready"])
        for worker in workers.values():
            worker.stop()
        expect(page.locator("#outage")).to_contain_text("Not running: bridge, parser, health")
        expect(page.locator("#outage")).to_be_in_viewport()
        expect(page.locator("#state-counts")).to_have_text("1 unknown")
        expect(board.get_row("scout")).to_contain_text("No bridge is running")


def test_crash_during_a_mission_is_first_on_the_board_and_in_status(rig, board):
    rig.start_ready_vehicle()
    vehicle = rig.start_ready_vehicle(2, kind=ArduPilot)
    board.open_page()
    start_flight(vehicle)
    with vehicle.control_model() as model:
        model.start_mission(5)
    expect(board.get_row("sprayer")).to_contain_text("Mission item 1 of 5")
    with vehicle.control_model() as model:
        model.crash()
    expect(board.row_states).to_have_text(["Emergency", "Ready"])
    expect(board.alarm_bar).to_contain_text("Emergency: sprayer Crashed")
    expect(board.get_row("sprayer").locator(".coordinates:visible")).to_have_text(re.compile(r"^47\.39\d+, 8\.54\d+$"))
    assert rig.run_cli("status").stdout.splitlines()[1].split()[:2] == ["sprayer", "EMERGENCY"]
