"""Fakes for tests of the bridge's storage that need no link and no Redis server."""

import asyncio
import functools
import time
from types import SimpleNamespace

from mavevents.bus.storage import routes
from mavevents.mavlink import messages
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.bridge.links.link import LinkOptions, PeerPath
from mavevents_workers.bridge.router import FrameRouter
from mavevents_workers.bridge.storage.duplicates import DuplicateFilter
from mavevents_workers.bridge.storage.stored_checkpoint import load_checkpoint
from mavevents_workers.runtime.settings import load_settings
from support.samples import make_frame


def make_path(name):
    """Return a path on a link named `name`. It discards the sent data."""
    return PeerPath(SimpleNamespace(name=name, message_ids=(), options=LinkOptions()), len)


def run_in_event_loop(test):
    """Decorate a synchronous test whose code under test schedules timers."""

    @functools.wraps(test)
    def run_test(*arguments, **fixtures):
        async def call_test():
            test(*arguments, **fixtures)

        asyncio.run(call_test())

    return run_test


class FakeTransaction:
    """Records the appended items and the checkpoint."""

    def __init__(self):
        self.items = []
        self.checkpoint = None

    def append_event(self, stream, channel, drone_id, payload):
        return self.append_status(stream, payload)

    def append_status(self, stream, payload):
        self.items.append(payload)
        return payload.to_json()

    def set_key(self, route, parameters, data, *_):
        if route is routes.CHECKPOINT:
            self.checkpoint = data

    def add_command(self, *_):
        pass

    def publish(self, *_):
        pass

    def publish_key(self, *_):
        pass


class FakeStorage:
    """The commits that Redis has executed for one vehicle."""

    def __init__(self):
        self.transactions = []

    @property
    def checkpoint(self):
        values = [transaction.checkpoint for transaction in self.transactions if transaction.checkpoint]
        return load_checkpoint(values[-1] if values else None, "scout")

    def get_items(self, model=object):
        return [item for transaction in self.transactions for item in transaction.items if isinstance(item, model)]


class FakeBridge:
    """A real router with its leases, driven by a test. `lease` and `commit` apply to system 1."""

    def __init__(self, buffer=10_000):
        self.router = FrameRouter(_load_settings(buffer), lambda _: None, print)
        self._path = make_path("radio")

    @property
    def lease(self):
        return self.router.vehicles[1].lease

    def receive_packets(self, packets, now, system=1):
        self.router.on_frames([(self._path, [make_frame(packet, system) for packet in packets])], now)

    def run_timer(self, now):
        tracked = self.router.vehicles[1]
        tracked.dispatch_outputs(tracked.vehicle.on_timer(now), now)

    def claim_lease(self, storage, now):
        checkpoint = storage.checkpoint
        duplicates = DuplicateFilter(storage.get_items()) if self.lease.find_oldest_shared_text(checkpoint) else None
        outputs = self.lease.on_claimed(object(), checkpoint, now, duplicates)
        self.router.vehicles[1].dispatch_outputs(outputs, now)

    def commit(self, storage, now, outcome="stored", limit=None):
        """`outcome` is "stored", "unacknowledged" (stored without a reply) or "lost"."""
        if not self.lease.is_owner:
            self.claim_lease(storage, now)
        transaction = FakeTransaction()
        self.lease.write_commit(transaction, now, limit)
        if outcome != "lost":
            storage.transactions.append(transaction)
        if outcome == "stored":
            self.lease.on_committed(is_released=False)
        else:
            self.lease.on_session_end()


class ScriptedTraffic:
    """A PX4 on a fake clock. In step N it sends the mode N, the text "text N" and a number of events."""

    def __init__(self):
        self.now = time.monotonic()
        self.step_count = 0
        self.event_count = 0
        self._time_boot_ms = 60_000

    def reboot_vehicle(self):
        self.now += 5
        self.event_count = 0
        self._time_boot_ms = 0

    def send_step(self, bridges, event_count=1):
        """Advance by half a second, and deliver the step's packets to each of `bridges`."""
        self.now += 0.5
        self._time_boot_ms += 500
        self.step_count += 1
        packets = [
            messages.build_heartbeat(2, messages.PX4, custom_mode=self.step_count),
            *build_text_packets(6, f"text {self.step_count}", 0),
            *(messages.Event(1, self._time_boot_ms, self.event_count + offset) for offset in range(event_count)),
        ]
        self.event_count += event_count
        for bridge in bridges:
            bridge.receive_packets(packets, self.now)
            bridge.router.on_second(self.now)


@functools.cache
def _load_settings(buffer):
    return load_settings(buffer=buffer, listen_only=True, drones=["1=scout"])
