"""Page objects for the board: with the real `web` command, or with a server whose fleet the test controls."""

import asyncio
import concurrent.futures
import contextlib
import subprocess
import threading
from unittest import mock

from playwright.sync_api import expect

from mavevents.bus.redis.address import resolve_address
from mavevents.bus.redis.locator import ServerLocator
from mavevents_workers.web import feed
from mavevents_workers.web.server import BoardServer
from support.flights import ChangeSequence
from support.rig import find_free_port, wait_until
from support.views import make_fleet_view

PHONE_VIEWPORT = {"width": 380, "height": 800}
LAPTOP_VIEWPORT = {"width": 1366, "height": 768}
VIEWPORTS = {"phone": PHONE_VIEWPORT, "laptop": LAPTOP_VIEWPORT}

expect.set_options(timeout=40_000)


@contextlib.contextmanager
def open_checked_page(browser):
    """Yield a page. Fail if a script throws, violates the Content Security Policy or opens a dialog."""
    errors = []

    def on_console_message(message):
        if "Content Security" in message.text:
            errors.append(message.text)

    with browser.new_context(viewport=PHONE_VIEWPORT) as context:
        context.set_default_timeout(60_000)
        context.on("weberror", lambda web_error: errors.append(web_error.error))
        context.on("console", on_console_message)
        context.on("dialog", lambda dialog: errors.append(dialog.message))
        yield context.new_page()
        assert errors == []


def wait_for_expression(page, expression):
    """Playwright's `wait_for_function` needs `eval`, which the Content Security Policy forbids."""
    wait_until(lambda: page.evaluate(expression), expression)


class Board:
    def __init__(self, rig, page):
        self.rig = rig
        self.page = page
        self.port = find_free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.alarm_bar = page.locator("#alarm-bar")
        self.first_alarm = page.locator("#first-alarm")
        self.row_states = page.locator(".row .verdict")
        self.drone_state = page.locator("#summary .verdict")
        self.timeline_messages = page.locator("#rows .message")
        self.start_server()

    def open_page(self, fragment="", timeline_view=None):
        self.page.goto(self.url + fragment)
        if timeline_view:
            self.page.select_option("#filter-view", timeline_view)

    def use_viewport(self, name):
        self.page.set_viewport_size(VIEWPORTS[name])

    def get_row(self, drone_id):
        return self.page.locator(f'.row[data-drone="{drone_id}"]')

    def start_server(self):
        self.process = self.rig.spawn_cli("web", "--port", self.port, stdout=subprocess.PIPE)
        self.process.stdout.readline()


class StubbedBoard(Board):
    """The real server and streams. `read_fleet` returns the views of `set_drones`, after `read_delay_s`."""

    def __init__(self, rig, page):
        self.read_delay_s = 0
        self.token = None
        self.limits = None
        self._drones = ()
        self._sequences = {}
        rig.enter_context(mock.patch.object(feed, "read_fleet", self._read_fleet))
        super().__init__(rig, page)
        rig.callback(self.stop_server)

    def set_drones(self, *drones):
        self._drones = drones
        self.rig.redis.publish("flight:any", "{}")  # wakes the feed

    def add_change(self, drone_id, kind, **fields):
        """Append a change to the stream, and wake the feed."""
        sequence = self._sequences.setdefault(drone_id, ChangeSequence(drone_id))
        sequence.add_change(60, kind, **fields).write_to_stream(self.rig.redis)
        self.rig.redis.publish(f"events:changes:{drone_id}", "{}")

    def add_failsafe(self, drone_id):
        self.add_change(drone_id, "failsafe", level="critical", cause="battery", action="return")

    def add_crash(self, drone_id, **fields):
        self.add_change(drone_id, "emergency", level="emergency", detail="crash", **fields)

    def restart_server(self):
        self.stop_server()
        self.start_server()

    def start_server(self):
        locator = ServerLocator(resolve_address(self.rig.url), "")
        server = BoardServer(locator, "127.0.0.1", self.port, self.token, limits=self.limits)
        started = concurrent.futures.Future()

        async def run_server():
            stop = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), stop))
            await server.serve(stop)

        self._thread = threading.Thread(target=asyncio.run, args=[run_server()], daemon=True)
        self._thread.start()
        self._loop, self._stop = started.result(30)

    def stop_server(self):
        with contextlib.suppress(RuntimeError):  # the loop is already closed
            self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(20)

    async def _read_fleet(self, session):
        await session.connection.execute("PING")  # fails while Redis is down, like the real function
        await asyncio.sleep(self.read_delay_s)
        return make_fleet_view(*self._drones)
