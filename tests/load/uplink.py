"""The traffic between one bridge and Redis, for a companion computer on a metered link."""

import contextlib
import select
import socket
import threading
import time

from load.figures import Figure
from load.fleet import UNNAMED_DRONES, Fleet, sleep_until
from mavevents.bus.storage.routes import WORKERS

_WARM_UP_S = 10  # the readings that are requested once after connecting are not idle traffic
_MEASUREMENT_S = 8
_EVENT_COUNT = 80
_TO_REDIS = 0
_FROM_REDIS = 1


class CountingProxy(contextlib.AbstractContextManager):
    def __init__(self, redis_port):
        self._redis_address = ("127.0.0.1", redis_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self.byte_counts = [0, 0]  # by direction
        self._routes = {}  # the destination and direction of each socket
        self._is_running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        for connection in (self._listener, *self._routes):
            connection.close()

    def _run(self):
        while self._is_running:
            readable, _, _ = select.select([self._listener, *self._routes], [], [], 0.1)
            for source in readable:
                if source is self._listener:
                    client, _ = source.accept()
                    server = socket.create_connection(self._redis_address)
                    self._routes |= {client: (server, _TO_REDIS), server: (client, _FROM_REDIS)}
                elif source in self._routes:
                    self._forward_data(source, *self._routes[source])

    def _forward_data(self, source, destination, direction):
        with contextlib.suppress(OSError):
            if data := source.recv(1 << 20):
                self.byte_counts[direction] += len(data)
                destination.sendall(data)
                return
        for connection in (source, destination):
            del self._routes[connection]
            connection.close()


def _count_bytes(proxy, fleet, event_count):
    """Return the bytes in each direction during `_MEASUREMENT_S`, while the vehicle sends `event_count` events."""
    initial_counts = list(proxy.byte_counts)
    start_time = time.monotonic()
    for step in range(1, event_count + 1):
        fleet.send_counter_events(1)
        sleep_until(start_time + _MEASUREMENT_S * step / event_count)
    sleep_until(start_time + _MEASUREMENT_S)
    return [final - initial for initial, final in zip(initial_counts, proxy.byte_counts, strict=True)]


def measure_uplink(rig, _):
    proxy = rig.enter_context(CountingProxy(rig.server.port))
    for name in WORKERS:
        rig.spawn_cli("worker", name, env=UNNAMED_DRONES | {"REDIS_URL": proxy.url if name == "bridge" else rig.url})
    fleet = rig.enter_context(Fleet(rig.mavlink_port, 1))
    fleet.wait_until_ready(rig)
    time.sleep(_WARM_UP_S)
    idle_counts = _count_bytes(proxy, fleet, 0)
    busy_counts = _count_bytes(proxy, fleet, _EVENT_COUNT)
    assert len(rig.get_counter_values("1")) == _EVENT_COUNT, "events were not stored"

    sent, received = (count / _MEASUREMENT_S for count in idle_counts)
    hourly_mb = (sent + received) * 3600 / 1e6
    result = f"{sent:,.0f} bytes a second to Redis and {received:,.0f} back: {hourly_mb:.1f} MB an hour"
    yield Figure("uplink idle", result, sent + received <= 2000)
    sent, received = ((busy - idle) / _EVENT_COUNT for busy, idle in zip(busy_counts, idle_counts, strict=True))
    yield Figure("uplink event", f"{sent:,.0f} bytes to Redis and {received:,.0f} back")
