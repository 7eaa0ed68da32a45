"""The Redis features that a user's code needs from the kit's server, beyond those that the workers use."""

import json
import socket

import pytest
import redis

from support.rig import wait_until

pytestmark = pytest.mark.integration


@pytest.fixture(params=[2, 3], ids=["RESP2", "RESP3"])
def client(request, mavevents_fleet):
    with redis.Redis.from_url(mavevents_fleet.url, protocol=request.param) as client:
        yield client


def receive_message(subscription):
    return wait_until(lambda: subscription.get_message(ignore_subscribe_messages=True), "a pub/sub message")


def test_replies_keep_their_types(client):
    with client.pipeline() as pipeline:
        pipeline.set("text", "x").hset("hash", "field", "OK").zadd("scores", {"a": 1.5})
        assert pipeline.execute() == [True, 1, 1]
    assert client.get("missing") is None
    assert client.hgetall("hash") == {b"field": b"OK"}
    assert client.zscore("scores", "a") == 1.5


def test_reply_larger_than_the_socket_buffer_arrives_complete(client):
    value = b"\r\n\xff" * 3_000_000
    client.set("large", value)
    assert client.get("large") == value


def test_errors_keep_their_codes(client):
    client.set("text", "x")
    with pytest.raises(redis.ResponseError, match=r"^WRONGTYPE"):
        client.lpush("text", "x")
    assert client.register_script("return 7")() == 7  # redis-py loads the script after NOSCRIPT


def test_subscriber_receives_published_message(client):
    with client.pubsub() as subscription:
        subscription.subscribe("orders")
        wait_until(lambda: client.publish("orders", "launch"))
        assert receive_message(subscription)["data"] == b"launch"


def test_pattern_subscriber_receives_changes_from_the_workers(mavevents_fleet, client):
    with client.pubsub() as subscription:
        subscription.psubscribe("events:changes:*")
        assert wait_until(subscription.get_message)["type"] == "psubscribe"
        mavevents_fleet.add("scout")
        assert json.loads(receive_message(subscription)["data"])["kind"] == "online"


def test_resp3_message_is_a_push_frame(mavevents_fleet):
    """redis-py also accepts an array, but node-redis would take an array as the reply to a command."""
    port = int(mavevents_fleet.url.rpartition(":")[2])
    expected = b">3\r\n$7\r\nmessage\r\n$6\r\norders\r\n$6\r\nlaunch\r\n"
    with (
        socket.create_connection(("127.0.0.1", port), timeout=20) as connection,
        redis.Redis("127.0.0.1", port) as publisher,
    ):
        connection.sendall(b"*2\r\n$5\r\nHELLO\r\n$1\r\n3\r\n*2\r\n$9\r\nSUBSCRIBE\r\n$6\r\norders\r\n")
        wait_until(lambda: publisher.publish("orders", "launch"))
        received = b""
        while not received.endswith(b"launch\r\n"):
            received += connection.recv(4096)
    assert received.endswith(expected)


def test_subscribed_connection_accepts_other_commands_only_in_resp3(client):
    client.set("text", "x")
    with client.pubsub() as subscription:
        subscription.subscribe("orders")
        assert wait_until(subscription.get_message)["type"] == "subscribe"
        connection = subscription.connection
        connection.send_command("GET", "text")
        if connection.get_protocol() == 3:
            assert connection.read_response() == b"x"
        else:
            with pytest.raises(redis.ResponseError, match="allowed in this context"):
                connection.read_response()
        client.publish("orders", "launch")
        assert receive_message(subscription)["data"] == b"launch"


def test_disconnected_client_is_unsubscribed(client):
    with client.pubsub() as subscription:
        subscription.subscribe("orders")
        wait_until(lambda: client.pubsub_numsub("orders") == [(b"orders", 1)])
    wait_until(lambda: client.pubsub_numsub("orders") == [(b"orders", 0)])


def test_disconnected_client_does_not_pop_a_list(client):
    with client.pubsub() as subscription:
        blocked_connection = client.connection_pool.make_connection()
        blocked_connection.send_command("BLPOP", "jobs", 0)
        subscription.subscribe("orders")
        wait_until(lambda: client.publish("orders", ""))
        blocked_connection.disconnect()
    # The subscriber disconnected last, so the server has then handled both disconnections.
    wait_until(lambda: not client.publish("orders", ""))
    client.rpush("jobs", "first")
    assert client.lrange("jobs", 0, -1) == [b"first"]
