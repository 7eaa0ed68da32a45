"""The workers' throughput, and their cost when idle and with large fleets."""

import json
import time
from typing import NamedTuple

from load.figures import Figure
from load.fleet import UNNAMED_DRONES, Fleet, get_cpu_seconds, get_resident_mb, sleep_until, start_worker_processes
from load.parsing import read_metadata
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.rig import get_worker_pids, wait_until

_THROUGHPUT_EVENT_COUNT = 100_000


class FleetCost(NamedTuple):
    cpu_share: float  # of one core, for all processes
    resident_mb: list[float]  # of each process
    download_count: int
    stored_copy_count: int


def _get_serial(rig, stream):
    return int(rig.redis.hget("mavevents:serials", stream))


def _measure_bare_rate(rig, payload):
    start_time = time.monotonic()
    for _ in range(_THROUGHPUT_EVENT_COUNT // 250):
        pipeline = rig.redis.pipeline(transaction=False)
        for _ in range(250):
            pipeline.xadd("bare", {"data": payload}, maxlen=100_000).publish("bare", payload)
        pipeline.execute()
    return _THROUGHPUT_EVENT_COUNT / (time.monotonic() - start_time)


def measure_throughput(rig, _):
    start_worker_processes(rig)
    fleet = rig.enter_context(Fleet(rig.mavlink_port, 10))
    fleet.wait_until_ready(rig)
    sent_serial = _get_serial(rig, "events:parsed")
    final_serial = sent_serial + _THROUGHPUT_EVENT_COUNT
    start_time = time.monotonic()
    while sent_serial < final_serial:
        # Flow control. The window stays within the smallest receive buffer that Linux allocates.
        if sent_serial - _get_serial(rig, "events:parsed") > 3000 or sent_serial - _get_serial(rig, "events:raw") > 400:
            time.sleep(0.002)
            continue
        for system_id in fleet.vehicles:
            fleet.send_counter_events(system_id, 20)
            sent_serial += 20
    wait_until(lambda: _get_serial(rig, "events:parsed") >= final_serial)
    end_time = time.monotonic()
    rate = _THROUGHPUT_EVENT_COUNT / (end_time - start_time)
    wait_until(lambda: int(rig.redis.hget("mavevents:positions", "health").split()[1]) >= final_serial)
    is_health_current = time.monotonic() - end_time < 1.5  # the health worker stores its cursor each second
    lost_count = rig.count_lost_events()
    bare_rate = _measure_bare_rate(rig, rig.redis.xrevrange("events:parsed", count=1)[0][1]["data"])
    result = f"{rate / bare_rate:.2f}x: {rate:,.0f} events a second against {bare_rate:,.0f}; {lost_count} lost"
    if not is_health_current:
        result += "; the health worker lagged"
    yield Figure("throughput", result, rate >= bare_rate / 4 and not lost_count and is_health_current)


def _add_simulator_events(metadata):
    """Move a real firmware's events to another namespace, beside those that the simulator sends."""
    document = json.loads(metadata)
    component = json.loads(json.dumps(document["components"]["1"]).replace('"px4::', '"real::'))
    document["components"] = {"9": component | {"namespace": "real"}} | json.loads(build_metadata_json())["components"]
    return json.dumps(document).encode()


def _measure_fleet_cost(rig, size, options):
    """Run `up` for 10 s. With more than one vehicle, each sends an event a second."""
    metadata = _add_simulator_events(read_metadata(options.metadata)) if options.metadata else None
    manager = rig.spawn_cli("up", env=UNNAMED_DRONES)
    with Fleet(rig.mavlink_port, size, metadata) as fleet:
        fleet.wait_until_ready(rig)
        pids = [manager.pid, *get_worker_pids(rig).values()]
        time.sleep(2)
        initial_cpu = sum(map(get_cpu_seconds, pids))
        start_time = time.monotonic()
        for step, system_id in enumerate(list(fleet.vehicles) * 10, 1):
            if size > 1:
                fleet.send_counter_events(system_id)
            sleep_until(start_time + step / size)
        cpu_share = (sum(map(get_cpu_seconds, pids)) - initial_cpu) / (time.monotonic() - start_time)
        resident_mb = list(map(get_resident_mb, pids))
    manager.terminate()
    manager.wait()
    stored_copy_count = len(rig.redis.keys("mavevents:file:*")) - 1  # one key holds the general file
    rig.redis.flushall()
    return FleetCost(cpu_share, resident_mb, len(fleet.downloaded_from), stored_copy_count)


def measure_scale(rig, options):
    baseline = None
    for size in (25, 250):
        cost = _measure_fleet_cost(rig, size, options)
        cpu_share = cost.cpu_share / size
        memory_mb = sum(cost.resident_mb) / size
        baseline = baseline or (cpu_share, memory_mb)
        counts = f"{cost.download_count} download, {cost.stored_copy_count} stored copy"
        is_cached = cost.download_count == cost.stored_copy_count == 1
        meets_target = is_cached and cpu_share <= baseline[0] and memory_mb <= baseline[1]
        yield Figure(
            f"scale {size}", f"{cpu_share:.2%} of a core and {memory_mb:.1f} MB for each; {counts}", meets_target
        )


def measure_idle(rig, options):
    cost = _measure_fleet_cost(rig, 1, options)
    result = f"{cost.cpu_share:.2%} of a core; {min(cost.resident_mb):.0f} to {max(cost.resident_mb):.0f} MB a process"
    yield Figure("idle", result, cost.cpu_share < 0.02 and max(cost.resident_mb) < 60)
