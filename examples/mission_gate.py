"""A mission of two drones. It starts when both are ready, recalls them on an alarm, and survives its own restart."""

import json
import os

from redis import Redis

from mavevents import Client

DRONES = ("scout", "sprayer")
REDIS_URL = os.environ.get("REDIS_URL", "redis://127.0.0.1:6379")

with Client() as fleet, Redis.from_url(REDIS_URL, decode_responses=True) as redis:
    # A cursor is stored only while a mission runs. With a cursor the service resumes; without, it starts a mission.
    if not (cursor := redis.hget("mission", "cursor")):
        fleet.wait_until_ready(*DRONES)
    with fleet.changes(drone=DRONES, since=cursor) as changes:
        if not cursor:
            transaction = redis.pipeline().hset("mission", "cursor", changes.place)
            transaction.publish("start_mission", json.dumps({"drones": DRONES})).execute()
        while not all(redis.hmget("mission", DRONES)):
            change = next(changes)
            # The order and the cursor go into one transaction, so a restart neither repeats nor skips the order.
            transaction = redis.pipeline().hset("mission", "cursor", changes.place)
            if change.alarm and change.detail != "bridge":
                print(f"{change.drone_id} is in trouble: {change.message!r} at {change.position}", flush=True)
                if not redis.hexists("mission", "recalled"):  # a failsafe is emitted again when its action changes
                    transaction.hset("mission", "recalled", change.uid).publish("system_mode", json.dumps("RECOVERY"))
            if change.kind in ("mission_finished", "mission_interrupted", "emergency", "disarmed"):
                transaction.hsetnx("mission", change.drone_id, change.kind)  # the first of these is the outcome
            transaction.execute()
    print("the mission is over:", ", ".join(f"{drone} {redis.hget('mission', drone)}" for drone in DRONES))
    redis.delete("mission")
