"""The restrictions on downloads from URLs that a vehicle names."""

import pytest

from mavevents import DefinitionsError
from mavevents.mavlink.metadata import PX4_HOSTS
from mavevents_workers.metadata.https import MAX_DOWNLOAD_BYTES, download_file


def download_with_allowed_prefix(server, path):
    return download_file(server.url + path, [f"{server.host}/allowed/"])


def test_redirect_below_the_allowed_prefix_is_followed(https_server):
    https_server.pages = {"/allowed/old": f"{https_server.url}/allowed/new", "/allowed/new": b"content"}
    assert download_with_allowed_prefix(https_server, "/allowed/old") == b"content"


@pytest.mark.parametrize("path", ["/private", "/allowed/%2e%2e/private"])
def test_path_outside_the_allowed_prefix_is_not_requested(https_server, path):
    with pytest.raises(DefinitionsError, match="not an allowed host"):
        download_with_allowed_prefix(https_server, path)
    assert https_server.requested_paths == []


def test_host_outside_the_default_list_is_not_requested(https_server):
    with pytest.raises(DefinitionsError, match="not an allowed host"):
        download_file(f"{https_server.url}/events.json", PX4_HOSTS)
    assert https_server.requested_paths == []


@pytest.mark.parametrize(
    ("target", "cause"),
    [("https://{host}/private", "not an allowed host"), ("http://{host}/allowed/", "unsupported scheme 'http'")],
)
def test_redirect_to_a_disallowed_url_is_not_followed(https_server, target, cause):
    https_server.pages["/allowed/redirect"] = target.format(host=https_server.host)
    with pytest.raises(DefinitionsError, match=cause):
        download_with_allowed_prefix(https_server, "/allowed/redirect")
    assert https_server.requested_paths == ["/allowed/redirect"]


def test_file_above_the_download_limit_is_rejected(https_server):
    https_server.pages["/allowed/large"] = bytes(MAX_DOWNLOAD_BYTES + 1)
    with pytest.raises(DefinitionsError, match="download limit"):
        download_with_allowed_prefix(https_server, "/allowed/large")
