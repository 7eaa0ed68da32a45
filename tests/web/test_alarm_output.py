"""The alarm sound, the speech, the notifications and the wake lock, in a browser."""

import re

import pytest
from playwright.sync_api import expect

from support.board import wait_for_expression
from support.views import CRASHED, FAILSAFE, FLYING, make_drone_view, make_position_fields

# Measures the page's audio output, and records its looping sources and its open notifications.
INSTRUMENTATION_SCRIPT = """
const FFT_SIZE = 32768;
let analyser = null;
const { connect } = AudioNode.prototype;
AudioNode.prototype.connect = function (target) {
  analyser ??= new AnalyserNode(this.context, { fftSize: FFT_SIZE });
  connect.call(this, analyser);
  return connect.call(this, target);
};
window.isAudible = () => {
  const samples = new Float32Array(FFT_SIZE);
  analyser?.getFloatTimeDomainData(samples);
  return samples.some((sample) => sample > 0.5);
};

window.loopingSources = new Set();
const { start, stop } = AudioBufferSourceNode.prototype;
AudioBufferSourceNode.prototype.start = function () {
  if (this.loop) loopingSources.add(this);
  start.call(this);
};
AudioBufferSourceNode.prototype.stop = function () {
  loopingSources.delete(this);
  stop.call(this);
};

window.openNotifications = new Map();
window.Notification = class extends Notification {
  constructor(title, options) {
    super(title, options);
    openNotifications.set(this.tag, `${title} | ${options.body}`);
  }
  close() {
    openNotifications.delete(this.tag);
    super.close();
  }
};
"""
# Headless Chromium has no voice, so each utterance fails. This synthesizer starts each, and ends it on request.
SYNTHESIZER_SCRIPT = """
window.spokenTexts = [];
let currentUtterance = null;
speechSynthesis.speak = (utterance) => {
  currentUtterance = utterance;
  spokenTexts.push(utterance.text);
  queueMicrotask(() => utterance.dispatchEvent(new Event("start")));
};
speechSynthesis.cancel = () => spokenTexts.push("(cancelled)");
window.endUtterance = () => currentUtterance.dispatchEvent(new Event("end"));
"""
# Headless Chromium has no screen to keep on.
WAKE_LOCK_SCRIPT = """
window.heldLockCount = 0;
navigator.wakeLock.request = async () => {
  heldLockCount += 1;
  return { release: () => (heldLockCount -= 1) };
};
"""
TUNE_LENGTH = "[...loopingSources][0].buffer.length"


def wait_for_sound(page):
    wait_for_expression(page, "loopingSources.size === 1 && isAudible()")


def wait_for_silence(page):
    wait_for_expression(page, "loopingSources.size === 0 && !isAudible() && openNotifications.size === 0")


def open_with_sound(board, *drones):
    page = board.page
    page.context.add_init_script(INSTRUMENTATION_SCRIPT)
    page.context.grant_permissions(["notifications"])
    for drone in drones:
        if drone.attention.alarm == "failsafe":
            board.add_failsafe(drone.drone_id)
        elif drone.attention.alarm == "emergency":
            board.add_crash(drone.drone_id)
    board.set_drones(*drones)
    board.open_page()
    expect(board.row_states).to_have_count(len(drones))
    page.get_by_role("button", name="Turn sound on").click()
    expect(page.locator("#sound-controls")).to_have_text("Turn sound off")
    expect(page.locator("#sound-warning")).to_be_hidden()
    return page


def mark_all_as_seen(page):
    page.click("#mark-all-seen")
    wait_for_silence(page)


def test_alarm_sounds_and_notifies_until_it_is_marked_as_seen(stubbed_board):
    page = open_with_sound(stubbed_board, make_drone_view("scout", FLYING))
    wait_for_silence(page)
    stubbed_board.add_failsafe("scout")
    stubbed_board.set_drones(make_drone_view("scout", FAILSAFE))
    wait_for_sound(page)
    assert page.evaluate("[...openNotifications.values()]") == ["Failsafe: scout | Failsafe: low battery, returning"]
    mark_all_as_seen(page)
    expect(stubbed_board.alarm_bar).to_contain_text("Failsafe: scout")


def test_emergency_after_a_seen_failsafe_sounds_with_a_different_tune(stubbed_board):
    page = open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE))
    wait_for_sound(page)
    failsafe_tune_length = page.evaluate(TUNE_LENGTH)
    mark_all_as_seen(page)
    stubbed_board.add_crash("scout")
    stubbed_board.set_drones(make_drone_view("scout", CRASHED))
    wait_for_sound(page)
    assert page.evaluate(TUNE_LENGTH) != failsafe_tune_length
    expect(page).to_have_title("⚠ Emergency: scout · Fleet board")


def test_turning_the_sound_off_silences_an_alarm_and_persists(stubbed_board):
    page = open_with_sound(stubbed_board, make_drone_view("scout", CRASHED))
    wait_for_sound(page)
    page.get_by_role("button", name="Turn sound off").click()
    wait_for_silence(page)
    page.reload()
    expect(page.locator("#sound-controls")).to_contain_text("Alarms are silent")


def test_new_tab_keeps_the_sound_on_and_warns_until_the_first_click(stubbed_board):
    first_page = open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE))
    context = first_page.context
    first_page.close()
    page = context.new_page()
    # Each query from Playwright counts as a user gesture, so the page reports its banners through the console.
    page.add_init_script("setInterval(() => console.log(document.getElementById('banners')?.innerText), 100)")
    with page.expect_console_message(lambda line: re.search("(?s)Failsafe.*cannot sound until you click", line.text)):
        page.goto(stubbed_board.url)
    with page.expect_console_message(lambda line: "Failsafe" in line.text and "cannot sound" not in line.text):
        page.mouse.click(2, 2)
    wait_for_sound(page)


def test_page_warns_if_audio_and_notifications_are_unavailable(stubbed_board):
    page = stubbed_board.page
    page.add_init_script("delete window.AudioContext; Notification.requestPermission = async () => 'denied'")
    stubbed_board.open_page()
    page.click("#sound-toggle")
    expect(page.locator("#sound-warning")).to_contain_text("cannot play sound")
    expect(page.locator("#sound-controls")).to_contain_text("No notifications: allow them")


def test_notification_falls_back_to_the_service_worker(stubbed_board):
    page = open_with_sound(stubbed_board, make_drone_view("scout", FLYING))
    page.evaluate("void (window.Notification = class extends Notification { constructor() { throw TypeError(); } })")
    stubbed_board.add_crash("scout")
    titles = "(await (await navigator.serviceWorker.ready).getNotifications()).map(({ title }) => title).join()"
    wait_for_expression(page, f"async () => {titles} === 'Emergency: scout'")
    page.click("#mark-all-seen")
    wait_for_expression(page, f"async () => {titles} === ''")


def test_each_new_alarm_is_spoken_once_and_the_beeps_pause_meanwhile(stubbed_board):
    stubbed_board.page.add_init_script(SYNTHESIZER_SCRIPT)
    page = open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE), make_drone_view("7", CRASHED))
    wait_for_expression(page, "spokenTexts.includes('drone 7: crashed') && loopingSources.size === 0")
    page.evaluate("endUtterance()")
    page.evaluate("endUtterance()")
    wait_for_sound(page)
    assert page.evaluate("spokenTexts") == ["Sound is on", "drone 7: crashed", "scout: low battery, returning"]


def test_marking_an_alarm_as_seen_stops_its_speech(stubbed_board):
    stubbed_board.page.add_init_script(SYNTHESIZER_SCRIPT)
    page = open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE))
    mark_all_as_seen(page)
    assert page.evaluate("spokenTexts")[-2:] == ["scout: low battery, returning", "(cancelled)"]


def test_alarm_beeps_in_a_browser_without_speech_synthesis(stubbed_board):
    stubbed_board.page.add_init_script("delete window.speechSynthesis; delete window.SpeechSynthesisUtterance")
    wait_for_sound(open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE)))


def test_wake_lock_is_held_only_while_the_sound_is_on(stubbed_board):
    stubbed_board.page.add_init_script(WAKE_LOCK_SCRIPT)
    page = open_with_sound(stubbed_board, make_drone_view("scout"))
    wait_for_expression(page, "heldLockCount === 1")
    page.get_by_role("button", name="Turn sound off").click()
    wait_for_expression(page, "heldLockCount === 0")


def test_lost_link_replaces_an_ended_unseen_failsafe_and_notifies_again(stubbed_board):
    board = stubbed_board
    page = open_with_sound(board, make_drone_view("scout", FAILSAFE))
    board.add_change("scout", "failsafe_ended")
    board.set_drones(make_drone_view("scout", FLYING))
    expect(board.first_alarm).to_contain_text("Unseen alarm: scout Failsafe: low battery")
    board.add_change("scout", "offline", level="critical", detail="link")
    board.set_drones(make_drone_view("scout", FLYING, online=False))
    expect(board.first_alarm).to_have_text("Link lost: scout Was in the air")
    wait_for_expression(page, "[...openNotifications.values()].join() === 'Link lost: scout | Link lost'")


def test_replayed_crash_is_marked_and_is_silent_below_a_live_alarm(stubbed_board):
    board = stubbed_board
    replay = make_drone_view("replay-1", CRASHED, link={"replay": True})
    page = open_with_sound(board, replay)
    expect(board.first_alarm).to_contain_text("Replay · Emergency: replay-1")
    wait_for_sound(page)
    replay_tune_length = page.evaluate(TUNE_LENGTH)
    board.add_failsafe("scout")
    board.set_drones(replay, make_drone_view("scout", FAILSAFE))
    expect(board.first_alarm).to_contain_text("Failsafe: scout")
    expect(page.locator(".row .name")).to_have_text(["scout", "replay-1"])
    assert page.evaluate(TUNE_LENGTH) != replay_tune_length
    wait_for_expression(page, "[...openNotifications.keys()].join() === 'mavevents scout'")


@pytest.mark.parametrize("failed_service", ["redis", "server"])
def test_outage_raises_unwatched_for_an_armed_drone_and_keeps_an_emergency(stubbed_board, failed_service):
    def expect_outage_state():
        expect(board.row_states).to_have_text(["Emergency", "Not watched", "Unknown"])
        expect(board.get_row("scout")).to_contain_text(re.compile(r"47\.400290, -8\.500000.*30 m above home, at "))

    board = stubbed_board
    flying = make_drone_view("scout", FLYING | make_position_fields())
    page = open_with_sound(board, make_drone_view("crashed", CRASHED), make_drone_view("parked"), flying)
    mark_all_as_seen(page)
    stop_service = board.rig.server.kill if failed_service == "redis" else board.stop_server
    start_service = board.rig.server.start if failed_service == "redis" else board.start_server
    stop_service()
    expect_outage_state()
    wait_for_sound(page)
    expect(page.locator("#first-alarm")).to_contain_text("Not watched: scout")
    if failed_service == "redis":
        page.reload()
        expect_outage_state()
    start_service()
    expect(board.row_states).to_have_text(["Emergency", "Flying", "Ready"])
    expect(board.alarm_bar).to_contain_text("Unseen alarm: scout")


def test_seen_failsafe_sounds_again_when_the_drone_becomes_unwatched(stubbed_board):
    page = open_with_sound(stubbed_board, make_drone_view("scout", FAILSAFE))
    mark_all_as_seen(page)
    stubbed_board.set_drones(make_drone_view("scout", FAILSAFE, absent_workers=["health"]))
    wait_for_sound(page)
    expect(stubbed_board.alarm_bar).to_contain_text("The health worker is not running")
