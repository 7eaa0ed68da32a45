"""Writes stream entries and keys in the workers' format, so that a test can choose their ids and TTLs."""

import contextlib
import threading
import time

from mavevents import Change, Flight, Health, LinkState, LossNotice, ParsedEvent
from mavevents.bus.storage.streams import parse_entry_id
from support.samples import make_raw_event

YEAR_S = 365 * 86_400

_STREAM_KEYS = {ParsedEvent: "events:parsed", Change: "events:changes", LossNotice: "events:lost"}


def make_parsed_event(number, **fields):
    """Return an event whose message is `number`."""
    raw_fields = make_raw_event(number, timestamp=time.time()).model_dump()
    parsed_fields = {
        "namespace": "px4",
        "name": "counter",
        "group": "default",
        "type": "",
        "known": True,
        "display": True,
        "message": str(number),
        "description": "",
    }
    return ParsedEvent(**raw_fields | parsed_fields | fields)


def make_change(number, kind="armed", **fields):
    """Return a change whose message is `number`."""
    defaults = {"uid": f"change-{number}", "drone_id": "scout", "boot_id": "boot", "timestamp": time.time()}
    return Change(**defaults | {"kind": kind, "level": "info", "message": str(number)} | fields)


def make_loss_notice(number, **fields):
    defaults = {"drone_id": "scout", "component_id": 1, "boot_id": "boot", "first_sequence": number, "count": 1}
    return LossNotice(**defaults | {"reason": "timeout", "timestamp": time.time()} | fields)


def make_health(**fields):
    """Return the report of a disarmed drone that can arm."""
    defaults = {
        "drone_id": "scout",
        "can_arm": True,
        "can_run": True,
        "stale": False,
        "armed": False,
        "mode": "loiter",
        "modes": {name: {"can_arm": True, "can_run": True} for name in ("loiter", "takeoff")},
        "components": {},
        "problems": (),
        "reasons": (),
        "updated_at": 0,
    }
    return Health(**defaults | fields)


def make_link_state(online=True):
    return LinkState(drone_id="scout", system_id=1, online=online, online_since=0, updated_at=0)


def append_entries(redis, *items):
    """Append each item to its stream, as a server would whose clock shows the item's `timestamp`."""
    for item in items:
        key = _STREAM_KEYS[type(item)]
        stored_ms = int(item.timestamp * 1000)
        last_entries = redis.xrevrange(key, count=1)
        last_ms, last_sequence = parse_entry_id(last_entries[0][0] if last_entries else "0-0")
        entry_id = f"{stored_ms}-0" if stored_ms > last_ms else f"{last_ms}-{last_sequence + 1}"
        serial = redis.hincrby("mavevents:serials", key)
        redis.xadd(key, {"data": item.to_json(), "serial": serial, "stored_ms": stored_ms}, id=entry_id)


@contextlib.contextmanager
def call_periodically(function, interval_s=0.05):
    """Call `function` now, and then repeatedly on a thread, as a worker renews its keys."""
    stop_event = threading.Event()

    def call_until_stopped():
        while not stop_event.wait(interval_s):
            function()

    function()
    thread = threading.Thread(target=call_until_stopped)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


class FakeWorkerProcess:
    """One process that holds the leases of the health worker and of vehicle 1. It is connected until `disconnect`."""

    def __init__(self, redis):
        self._redis = redis
        self._subscription = redis.pubsub()
        self._subscription.subscribe("mavevents:alive:host-1-abc")
        assert self._subscription.get_message(timeout=20)

    def store_keys(self, ttl_ms=3000, commit_count=1, **health_fields):
        """Atomically write the keys of an online drone `scout` that can arm."""
        fencing_token = f"host-1-abc:0000:{commit_count}"
        expiring_strings = {
            "mavevents:lease:health": fencing_token,
            "mavevents:lease:vehicle-1": fencing_token,
            "link:scout": make_link_state().to_json(),
            "health:scout": make_health(**health_fields).to_json(),
            "heartbeat:health": '{"worker_id": "health", "timestamp": 0, "instance": "host-1"}',
            "timing:health": '{"worker_id": "health", "timestamp": 0, "inputs": {}, "outputs": {}}',
        }
        arming_fields = {"can_arm": "true", "armed": "false", "mode": "loiter", "reasons": "[]"}
        with self._redis.pipeline() as transaction:
            for key, value in expiring_strings.items():
                transaction.set(key, value, px=ttl_ms)
            transaction.hset("arming:scout", mapping=arming_fields)
            transaction.pexpire("arming:scout", ttl_ms)
            transaction.set("flight:scout", Flight(drone_id="scout", in_air=True, stale=False).to_json())
            transaction.set("state:health:state", "started")
            transaction.sadd("mavevents:drones", "scout")
            transaction.execute()

    def disconnect(self):
        self._subscription.unsubscribe()
        assert self._subscription.get_message(timeout=20)
        self._subscription.close()
