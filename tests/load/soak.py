"""Ten vehicles on a lossy link, while workers and Redis are killed at random.

Exits 1 unless every event is delivered once or counted as lost. With --schedules, it repeats the property tests with
new seeds instead, and exits 1 at the first failure.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict

from load.fleet import UNNAMED_DRONES, Fleet, get_resident_mb, start_worker_processes
from support.rig import REPOSITORY_ROOT, Rig, kill_process_group, wait_until

_WORKER_FLAGS = ("--stream-length", "100000000")
_FIRST_SEQUENCE = 65526  # of each boot of PX4
_PROPERTY_TESTS = (
    "tests/vehicles/test_delivery_properties.py",
    "tests/vehicles/test_unreliable_links.py",
    "tests/state/arming/test_verdict_properties.py",
)


class Audit:
    """What Redis holds, by drone id."""

    def __init__(self, rig):
        self.delivered = defaultdict(list)  # the boot id and index of each event
        self.lost_counts = Counter()
        self.last_counter_values = {}
        range_start = "-"
        while entries := rig.redis.xrange("events:parsed", range_start, count=10_000):
            range_start = f"({entries[-1][0]}"
            for _, fields in entries:
                self._add_event(json.loads(fields["data"]))
        for notice in rig.read_stream("events:lost"):
            self.lost_counts[notice["drone_id"]] += notice["count"]

    def get_sent_count(self, drone_id):
        _, last_index = self.delivered[drone_id][-1]
        return last_index + 1

    def find_violations(self, drone_id, last_sequence):
        delivered = self.delivered[drone_id]
        lost_count = self.lost_counts[drone_id]
        sent_count = self.get_sent_count(drone_id)
        if delivered != sorted(set(delivered)) or len({boot_id for boot_id, _ in delivered}) != 1:
            yield f"vehicle {drone_id}: a duplicate, a reordering or a false reboot"
        # Health reports are events too, and may have followed `last_sequence`.
        events_after_last = (_FIRST_SEQUENCE + sent_count - 1 - last_sequence) % 65536
        if len(delivered) + lost_count != sent_count or events_after_last >= 20:
            yield f"vehicle {drone_id}: {len(delivered)} delivered and {lost_count} lost, but {sent_count} sent"

    def _add_event(self, event):
        if not event["resolved"]:
            self.delivered[event["drone_id"]].append((event["boot_id"], event["index"]))
        if event["name"] == "counter":
            self.last_counter_values[event["drone_id"]] = event["arguments"][0]["value"]


def send_events_and_kill(rig, fleet, workers, duration_s, rng):
    """Return the number of kills of each process, and the peak resident MB of each worker."""
    kill_counts = Counter()
    peak_mb = dict.fromkeys(workers, 0)
    end_time = time.monotonic() + duration_s
    next_kill_time = time.monotonic() + 1
    while time.monotonic() < end_time:
        fleet.send_counter_events(rng.choice(list(fleet.vehicles)), rng.randint(1, 8))
        time.sleep(0.04)
        if time.monotonic() < next_kill_time:
            continue
        peak_mb = {name: max(peak_mb[name], get_resident_mb(process.pid)) for name, process in workers.items()}
        target = rng.choice([*workers, "redis"])
        kill_counts[target] += 1
        if target == "redis":
            rig.server.kill()
            rig.server.start()
        else:
            kill_process_group(workers[target])
            workers[target] = rig.spawn_cli("worker", target, *_WORKER_FLAGS, env=UNNAMED_DRONES)
        next_kill_time = time.monotonic() + rng.uniform(1, 6)
    return kill_counts, peak_mb


def send_final_events(rig, fleet):
    """Send last events without loss, and wait for them. Return each vehicle's last sequence number."""
    fleet.loss = 0
    fleet.wait_until_ready(rig)
    last_sequences = {}
    with fleet.lock:
        for system_id, vehicle in fleet.vehicles.items():
            fleet.send_counter_events(system_id)
            last_sequences[str(system_id)] = vehicle.send_event("booted", "info", time.monotonic()).sequence
    expected_values = {str(system_id): count - 1 for system_id, count in fleet.sent_counts.items()}
    wait_until(lambda: Audit(rig).last_counter_values == expected_values, timeout=300)
    time.sleep(1)
    return last_sequences


def run_soak(rig, duration_s, seed, loss):
    rig.use_durable_server()
    workers = start_worker_processes(rig, *_WORKER_FLAGS)
    fleet = rig.enter_context(Fleet(rig.mavlink_port, 10))
    fleet.wait_until_ready(rig)
    initial_mb = {name: get_resident_mb(process.pid) for name, process in workers.items()}
    fleet.loss = loss
    kill_counts, peak_mb = send_events_and_kill(rig, fleet, workers, duration_s, random.Random(seed))
    last_sequences = send_final_events(rig, fleet)

    audit = Audit(rig)
    violations = [*audit.find_violations(drone_id, sequence) for drone_id, sequence in last_sequences.items()]
    sent_count = sum(map(audit.get_sent_count, last_sequences))
    delivered_count = sum(map(len, audit.delivered.values()))
    memory = ", ".join(f"{name} {initial_mb[name]:.0f}/{peak_mb[name]:.0f}" for name in workers)
    print(f"{duration_s:g} s, {loss:.0%} loss each way, {kill_counts.total()} kills: {dict(kill_counts)}")
    print(f"sent {sent_count}, delivered {delivered_count}, counted lost {audit.lost_counts.total()}")
    print(f"resident MB, initial/peak: {memory}")
    print(*violations or ["every event is accounted for"], sep="\n")
    return not violations


def run_property_tests(duration_s, seed):
    rng = random.Random(seed)
    end_time = time.monotonic() + duration_s
    while time.monotonic() < end_time:
        first_seed = rng.randrange(1, 1 << 30)
        command = [sys.executable, "-m", "pytest", "-q", "-x", "--timeout=0", f"--hypothesis-seed={first_seed}"]
        environment = os.environ | {"FIRST_SEED": str(first_seed)}
        if subprocess.run([*command, *_PROPERTY_TESTS], cwd=REPOSITORY_ROOT, env=environment).returncode:
            return False
    return True


def main():
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=60)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 30), help="by default a random one")
    parser.add_argument("--schedules", action="store_true", help="run the property tests, in whole rounds")
    parser.add_argument("--loss", type=float, default=0.1, help="the share of frames dropped each way")
    options = parser.parse_args()
    print(f"seed {options.seed}", flush=True)
    if options.schedules:
        return 0 if run_property_tests(options.seconds, options.seed) else 1
    with tempfile.TemporaryDirectory() as directory, Rig(directory) as rig:
        return 0 if run_soak(rig, options.seconds, options.seed, options.loss) else 1


if __name__ == "__main__":
    sys.exit(main())
