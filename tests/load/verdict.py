"""The time from a vehicle's first packet to its verdict, when its firmware's metadata is already stored."""

import random
import statistics
import time

from load.figures import Figure
from load.fleet import UNNAMED_DRONES
from mavevents.mavlink import messages
from support.rig import get_worker_pids
from support.udp_vehicle import UdpVehicle

_TRIAL_COUNT = 9


def _run_trial(rig, subscription, system_id, connect_delay_s):
    """Return the seconds from the first packet to the verdict, and from that packet to the next heartbeat."""
    heartbeat_times = []
    send_times = []
    with UdpVehicle([], system_id) as vehicle:

        def record_packet(packet):
            if vehicle.ports:
                send_times.append(time.monotonic())
            if packet.message_id == messages.HEARTBEAT:
                heartbeat_times.append(time.monotonic())
            return False

        vehicle.should_drop = record_packet
        time.sleep(connect_delay_s)
        with vehicle.lock:
            vehicle.ports = [rig.mavlink_port]
            next_heartbeat_time = heartbeat_times[-1] + 1
        for message in subscription.listen():
            if message["channel"] == f"arming:{system_id}" and '"can_arm":"true"' in message["data"]:
                break
        return time.monotonic() - send_times[0], max(0, next_heartbeat_time - send_times[0])


def measure_verdict(rig, _):
    rig.spawn_cli("up", env=UNNAMED_DRONES)
    get_worker_pids(rig)
    rig.start_vehicle(100)
    rig.wait_for_can_arm("true", 100)
    subscription = rig.redis.pubsub(ignore_subscribe_messages=True)
    subscription.psubscribe("arming:*")
    rng = random.Random(1)
    # After 3 s a vehicle has booted. The random part puts it anywhere between two heartbeats.
    trials = [_run_trial(rig, subscription, system_id, 3 + rng.random()) for system_id in range(1, _TRIAL_COUNT + 1)]
    verdict_delays, heartbeat_delays = zip(*trials, strict=True)
    median = statistics.median(verdict_delays)
    baseline = statistics.median(heartbeat_delays)
    result = f"{median * 1e3:.0f} ms against {baseline * 1e3:.0f} ms; at most {max(verdict_delays) * 1e3:.0f} ms"
    yield Figure("verdict", result, median < baseline)
