"""The warnings about server settings that can lose stored events."""

import asyncio

import pytest

from mavevents.bus.redis.durability import get_durability_warnings
from support.sessions import open_session


def fetch_warnings(url):
    async def query_server():
        async with open_session(url) as session:
            return await get_durability_warnings(session.connection)

    return asyncio.run(query_server())


def test_durable_server_has_no_warning(rig):
    assert fetch_warnings(rig.start_server("--appendonly", "yes", "--maxmemory", "100mb").url) == []


def test_missing_append_only_file_is_reported_without_config_command(rig):
    rig.redis.execute_command("ACL", "SETUSER", "default", "-config")
    (warning,) = fetch_warnings(rig.url)
    assert f"127.0.0.1:{rig.server.port} has no append-only file" in warning


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-ttl"])
def test_eviction_policy_is_reported(rig, policy):
    (warning,) = fetch_warnings(rig.start_server("--appendonly", "yes", "--maxmemory-policy", policy).url)
    assert "may evict keys" in warning
    assert policy in warning


def test_acl_without_info_yields_no_warning(rig):
    rig.redis.execute_command("ACL", "SETUSER", "default", "-info")
    assert fetch_warnings(rig.url) == []
