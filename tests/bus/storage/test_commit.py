"""The commit and lease scripts, on a real server and on the test kit's fakeredis."""

import asyncio

import pytest

from mavevents import RedisUnavailable
from mavevents.bus.storage import drone_deletion, live_keys, routes, stream_search, streams
from mavevents.bus.storage.commit import KEY_TTL_MS, LeaseLostError, Transaction
from support.samples import make_raw_event, make_raw_text
from support.sessions import commit_transaction, open_session, open_writer
from support.stored import YEAR_S, make_change, make_health, make_parsed_event

LEASE_KEY = "mavevents:lease:health"


@pytest.fixture(params=["real", pytest.param("fake", marks=pytest.mark.fakeredis)])
def url(rig):
    return rig.url


def make_change_transaction():
    transaction = Transaction("")
    transaction.append_event(routes.CHANGES_STREAM, routes.CHANGES, "scout", make_change(0))
    return transaction


def make_raw_transaction(*events):
    transaction = Transaction("")
    for event in events:
        transaction.append_event(routes.RAW_STREAM, routes.RAW, event.drone_id, event)
    return transaction


def get_text_counts(redis):
    serials = redis.hgetall("mavevents:serials")
    return {field: count for field, count in serials.items() if field.startswith(routes.TEXT_COUNT_PREFIX)}


def test_foreign_key_of_one_drone_is_skipped_and_logged_once(rig, url, caplog):
    rig.redis.set("arming:sprayer", "foreign")
    rig.redis.rpush("health:sprayer", "foreign")
    transaction = make_change_transaction()
    for drone_id in ("sprayer", "scout"):
        transaction.add_command("HSET", routes.ARMING, [drone_id], "can_arm", "true")
        transaction.add_command("PEXPIRE", routes.ARMING, [drone_id], KEY_TTL_MS)
        transaction.set_key(routes.HEALTH, [drone_id], make_health(drone_id=drone_id).to_json(), KEY_TTL_MS)

    async def commit_and_read():
        # A notice is logged once for each instance, so the instance id must be unique in this process.
        async with open_writer(url, f"worker-{rig.server.port}") as (session, lease):
            assert await lease.try_claim()
            for _ in range(3):
                await lease.commit(transaction)
            reports = await live_keys.get_health_reports(session, ["sprayer", "scout"])
            assert reports == [None, make_health()]
            assert await live_keys.get_arming_fields(session, "sprayer") == {}
            assert await live_keys.get_arming_fields(session, "scout") == {b"can_arm": b"true"}
            await session.ping_subscriber()  # its reply follows all notices

    asyncio.run(commit_and_read())
    assert rig.redis.get("arming:sprayer") == "foreign"
    assert rig.redis.ttl("arming:sprayer") == -1
    assert rig.redis.lrange("health:sprayer", 0, -1) == ["foreign"]
    assert rig.redis.xlen("events:changes") == 3
    assert [message.partition(" that ")[0] for message in caplog.messages] == [
        "the key arming:sprayer holds a string",
        "the key health:sprayer holds a list",
    ]


def test_foreign_key_with_name_of_stream_fails_whole_commit(rig, url):
    transaction = Transaction("")
    transaction.add_command("HSET", routes.STREAM_POSITIONS, (), "health", "1-0 1")
    transaction.extend(make_change_transaction())

    async def commit_after_conflict():
        async with open_writer(url, "worker") as (_, lease):
            assert await lease.try_claim()
            rig.redis.set("events:changes", "foreign")
            await lease.commit(transaction)

    with pytest.raises(RedisUnavailable, match="the key events:changes holds a string"):
        asyncio.run(commit_after_conflict())
    assert rig.redis.get("events:changes") == "foreign"
    assert not rig.redis.exists("mavevents:positions")


def test_entry_has_server_time_when_stream_ids_are_in_future(rig, url):
    async def commit_and_read():
        async with open_session(url) as session:
            start_time = await stream_search.get_server_time(session.connection)
            rig.redis.xadd("events:changes", {"data": ""}, id=f"{int(start_time + YEAR_S) * 1000}-0")
            await commit_transaction(url, make_change_transaction())
            entry, future_entry = await streams.read_entries_reversed(session.connection, "events:changes")
            end_time = await stream_search.get_server_time(session.connection)
            assert start_time - 0.001 <= entry.stored_at <= end_time < future_entry.stored_at

    asyncio.run(commit_and_read())


def test_status_entry_has_serial_and_time_of_preceding_event(url):
    transaction = Transaction("")
    transaction.append_event(routes.PARSED_STREAM, routes.PARSED, "px4", make_parsed_event(0), b"report")
    transaction.append_status(routes.PARSED_STREAM, make_change(0))

    async def commit_and_read():
        await commit_transaction(url, transaction)
        async with open_session(url) as session:
            (event,) = await streams.read_entries_reversed(session.connection, routes.PARSED_STREAM.pattern)
            (status,) = await streams.read_entries_reversed(session.connection, routes.PARSED_STATUSES.pattern)
            return event, status

    event, status = asyncio.run(commit_and_read())
    assert (event.serial, event.report) == (1, b"report")
    assert (status.after_serial, status.stored_at) == (1, event.stored_at)


def test_reversed_read_excludes_its_upper_bound(rig, url):
    for entry_id in ("0-1", "5-0", "5-1"):
        rig.redis.xadd("stream", {"data": ""}, id=entry_id)

    async def read_ids(before):
        async with open_session(url) as session:
            return [entry.id for entry in await streams.read_entries_reversed(session.connection, "stream", before)]

    assert [asyncio.run(read_ids(before)) for before in ("5-1", "5-0", "0-1")] == [["5-0", "0-1"], ["0-1"], []]


def test_texts_are_counted_for_each_component_across_commits(rig, url):
    text = make_raw_text("text", drone_id="scout", component_id=1)
    transaction = make_raw_transaction(text, make_raw_event(drone_id="scout", component_id=1))
    transaction.extend(make_raw_transaction(text, make_raw_text("text", drone_id="scout", component_id=2)))
    for _ in range(2):
        asyncio.run(commit_transaction(url, transaction))
    assert get_text_counts(rig.redis) == {"texts scout:1": "4", "texts scout:2": "2"}


def test_deleting_drone_removes_only_its_text_counts(rig, url):
    texts = [make_raw_text("text", drone_id=drone_id, component_id=1) for drone_id in ("scout", "scout2")]

    async def commit_and_delete():
        await commit_transaction(url, make_raw_transaction(*texts))
        async with open_session(url) as session:
            await drone_deletion.delete_drone_keys(session, "scout")

    asyncio.run(commit_and_delete())
    assert get_text_counts(rig.redis) == {"texts scout2:1": "1"}


def test_claim_attempt_shortens_lease_that_clock_step_extended(rig, url):
    async def claim_twice():
        async with open_writer(url, "holder") as (_, holder), open_writer(url, "standby") as (_, standby):
            assert await holder.try_claim()
            rig.redis.expire(LEASE_KEY, YEAR_S)
            assert not await standby.try_claim()

    asyncio.run(claim_twice())
    assert rig.redis.pttl(LEASE_KEY) <= KEY_TTL_MS


@pytest.mark.parametrize(
    ("old_value", "new_value", "is_patch"),
    [
        ('{"at":1.5,"boot":"9e-fe0","n":[7,-2e-07]}', '{"at":22.25,"boot":"9e-fe0","n":[-7,-2e-07]}', True),
        ('{"name":"Süd %1, 2","n":1}', '{"name":"Süd %1, 3","n":10}', True),
        ('{"online":true}', '{"online":true}', True),
        ('{"online":true,"n":1}', '{"online":false,"n":2}', False),
    ],
)
def test_numeric_change_is_sent_as_patch_and_stored_in_full(rig, url, old_value, new_value, is_patch):
    rig.redis.set("link:scout", old_value)
    transaction = Transaction("")
    transaction.set_key(routes.LINK, ["scout"], new_value.encode(), 60_000, previous=old_value.encode())
    asyncio.run(commit_transaction(url, transaction))
    assert rig.redis.get("link:scout") == new_value
    assert rig.redis.ttl("link:scout") > 0
    _, arguments = transaction.to_script_arguments(3)
    assert (new_value.encode() not in arguments) == is_patch


@pytest.mark.parametrize(
    "stored_value", [pytest.param(None, marks=pytest.mark.fakeredis, id="fake"), None, '{"a":5,"b":2}', "foreign"]
)
def test_patch_for_different_stored_value_fails_whole_commit(rig, stored_value):
    if stored_value:
        rig.redis.set("link:scout", stored_value)
    transaction = make_change_transaction()
    transaction.set_key(routes.LINK, ["scout"], b'{"a":1,"b":3}', previous=b'{"a":1,"b":2}')
    with pytest.raises(LeaseLostError):
        asyncio.run(commit_transaction(rig.url, transaction))
    assert rig.redis.get("link:scout") == stored_value
    assert not rig.redis.exists("events:changes")


def test_commit_after_lease_expiry_is_applied_if_lease_is_unclaimed(rig, url):
    async def commit_late():
        async with open_writer(url, "holder") as (_, holder):
            assert await holder.try_claim()
            rig.redis.delete(LEASE_KEY)
            await holder.commit(make_change_transaction())

    asyncio.run(commit_late())
    assert rig.redis.xlen("events:changes") == 1


@pytest.mark.parametrize("has_new_lease_expired", [False, True])
def test_commit_after_takeover_is_rejected(rig, url, has_new_lease_expired):
    async def commit_after_takeover():
        async with open_writer(url, "holder") as (_, holder), open_writer(url, "standby") as (_, standby):
            assert await holder.try_claim()
            rig.redis.delete(LEASE_KEY)
            assert await standby.try_claim()
            if has_new_lease_expired:
                rig.redis.delete(LEASE_KEY)
            await holder.commit(make_change_transaction())

    with pytest.raises(LeaseLostError):
        asyncio.run(commit_after_takeover())
    assert not rig.redis.exists("events:changes")


def test_repeated_commit_command_is_applied_once(rig, url):
    async def send_commit_twice():
        async with open_writer(url, "holder") as (session, lease):
            assert await lease.try_claim()
            command = lease.build_commit_command(make_change_transaction())
            return await session.connection.execute_pipeline([command, command])

    assert asyncio.run(send_commit_twice()) == [1, 0]
    assert rig.redis.xlen("events:changes") == 1


def test_standby_claims_unexpired_lease_after_holder_disconnects(rig, url):
    async def take_over():
        async with open_writer(url, "standby") as (_, standby):
            async with open_writer(url, "holder") as (_, holder):
                assert await holder.try_claim()
                assert not await standby.try_claim()
            while rig.redis.pubsub_numsub("mavevents:alive:holder")[0][1]:
                await asyncio.sleep(0.01)
            rig.redis.persist(LEASE_KEY)
            return await standby.try_claim()

    assert asyncio.run(take_over())
