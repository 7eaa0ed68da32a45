"""Downloads over HTTPS. The vehicle chooses the URLs, so each URL and each redirect must match an allowed host."""

import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from mavevents.errors import DefinitionsError

MAX_DOWNLOAD_BYTES = 2 << 20
_READ_TIMEOUT_S = 5.0
_TOTAL_TIMEOUT_S = 30.0


def _matches_host_rule(url: SplitResult, allowed_host: str) -> bool:
    """`allowed_host` is `host[:port][/path prefix]`."""
    rule = urlsplit("//" + allowed_host.removeprefix("https://"))
    path = unquote(url.path).replace("\\", "/")
    is_same_server = url.hostname == rule.hostname and rule.port in (None, url.port or 443)
    is_below_prefix = path.startswith(rule.path) and ".." not in path.split("/")
    return is_same_server and is_below_prefix and url.username is None


def _validate_url(url: str, allowed_hosts: Sequence[str]) -> None:
    parts = urlsplit(url)
    if parts.scheme != "https":
        raise DefinitionsError(f"unsupported scheme {parts.scheme!r}: expected mftp or https")
    if not any(_matches_host_rule(parts, allowed_host) for allowed_host in allowed_hosts):
        raise DefinitionsError(f"{parts.hostname} is not an allowed host. Add it with --https-host.")


class _ValidatingRedirectHandler(urllib.request.HTTPRedirectHandler):
    def __init__(self, allowed_hosts: Sequence[str]) -> None:
        self._allowed_hosts = allowed_hosts

    def redirect_request(self, req: Any, fp: Any, code: int, msg: str, headers: Any, newurl: str) -> Any:
        _validate_url(newurl, self._allowed_hosts)
        return super().redirect_request(req, fp, code, msg, headers, newurl)


def download_file(url: str, allowed_hosts: Sequence[str]) -> bytes:
    """Return the content of `url`. Blocks, and raises `DefinitionsError` with the cause of any failure."""
    deadline = time.monotonic() + _TOTAL_TIMEOUT_S
    try:
        _validate_url(url, allowed_hosts)
        opener = urllib.request.build_opener(_ValidatingRedirectHandler(allowed_hosts))
        with opener.open(url, timeout=_READ_TIMEOUT_S) as response:
            content = bytearray()
            while chunk := response.read1(1 << 16):
                content += chunk
                if len(content) > MAX_DOWNLOAD_BYTES:
                    raise DefinitionsError(f"the file exceeds the download limit of {MAX_DOWNLOAD_BYTES >> 20} MiB")
                if time.monotonic() > deadline:
                    raise DefinitionsError(f"the download timed out after {_TOTAL_TIMEOUT_S:g} s")
            return bytes(content)
    except urllib.error.HTTPError as error:
        raise DefinitionsError(f"HTTP {error.code} {error.reason}") from None
    except urllib.error.URLError as error:
        raise DefinitionsError(str(error.reason)) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DefinitionsError(str(error) or type(error).__name__) from None
