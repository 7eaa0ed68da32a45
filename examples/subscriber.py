"""Prints what changes about any drone, on any firmware, with plain redis-py."""

import json
import os

import redis

subscription = redis.Redis.from_url(os.environ.get("REDIS_URL", "redis://127.0.0.1:6379")).pubsub()
subscription.psubscribe("events:changes:*")
for message in subscription.listen():
    if message["type"] == "pmessage":
        change = json.loads(message["data"])
        print(change["drone_id"], change["kind"], repr(change["message"]), flush=True)
