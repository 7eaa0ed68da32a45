"""Redis access for tests that use the fixture `mavevents_fleet`."""

import json

import redis


def connect_redis(fleet):
    return redis.Redis.from_url(fleet.url, decode_responses=True, protocol=2)


def read_changes(fleet):
    with connect_redis(fleet) as client:
        return [json.loads(fields["data"]) for _, fields in client.xrange("events:changes")]
