import pytest

from mavevents import Client
from support.rig import find_free_port


@pytest.fixture
def client(rig):
    with Client(rig.url) as client:
        yield client


@pytest.fixture
def unreachable_client():
    """A client for a loopback port on which nothing listens."""
    with Client(f"redis://127.0.0.1:{find_free_port()}") as client:
        yield client
