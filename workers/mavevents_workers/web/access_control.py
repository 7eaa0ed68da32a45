"""ASGI middleware that checks the Host header and the token, and adds the security headers.

- The Host check prevents DNS rebinding, in which another site points its own name at this server to read the fleet.
- If a token is configured, every path requires it, as a bearer token or as the cookie. The exceptions are `/healthz`
  and the files of the token prompt, which the page's path shows to a browser without the token.
"""

import hashlib
import hmac
import ipaddress
import socket
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_COOKIE_NAME = "mavevents"
_COOKIE_MAX_AGE_S = 400 * 86400  # the longest that browsers accept
_PUBLIC_PATHS = ("/healthz", "/icon.svg", "/styles/theme.css", "/board.css")
_PROMPT_PATH = Path(__file__).parent / "static/token-prompt.html"
_SECURITY_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}


class AccessControl:
    """`localhost` and loopback addresses are always allowed. With a `token`, so are any IP address and the hostname."""

    def __init__(self, app: ASGIApp, token: str | None, allowed_hosts: Sequence[str]) -> None:
        self._app = app
        self._token_digest = _hash_token(token) if token else ""
        host_names = ["localhost", *allowed_hosts]
        if token:
            host_names += [socket.gethostname(), f"{socket.gethostname()}.local"]
        self._allowed_hosts = {name.lower() for name in host_names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        handler = self._intercept_request(Request(scope)) or self._app
        await handler(scope, receive, send_with_headers)

    def _intercept_request(self, request: Request) -> Response | None:
        """Return a rejection or the login redirect, or None to pass `request` to the application."""
        if not self._is_host_allowed(request.headers.get("host", "")):
            return PlainTextResponse("This host name is not allowed. Add it with --allow-host.\n", 400)
        path = request.scope["path"]
        if not self._token_digest or path in _PUBLIC_PATHS:
            return None
        if path == "/" and self._is_valid_digest(_hash_token(request.query_params.get("token", ""))):
            response = RedirectResponse("./", 303)  # removes the token from the address bar
            response.set_cookie(_COOKIE_NAME, self._token_digest, _COOKIE_MAX_AGE_S, httponly=True, samesite="lax")
            return response
        bearer_token = request.headers.get("authorization", "").removeprefix("Bearer ")
        cookie = request.cookies.get(_COOKIE_NAME, "")
        if self._is_valid_digest(_hash_token(bearer_token)) or self._is_valid_digest(cookie):
            return None
        return _create_token_challenge(request)

    def _is_host_allowed(self, host_header: str) -> bool:
        try:
            host_name = urlsplit(f"//{host_header}").hostname or ""
            if host_name in self._allowed_hosts:
                return True
            address = ipaddress.ip_address(host_name)
        except ValueError:
            return False
        return address.is_loopback or bool(self._token_digest)

    def _is_valid_digest(self, digest: str) -> bool:
        return hmac.compare_digest(digest.encode(errors="replace"), self._token_digest.encode())


def _create_token_challenge(request: Request) -> Response:
    headers = {"www-authenticate": "Bearer"}
    if request.scope["path"] != "/":
        return PlainTextResponse("A token is required: open /?token=..., or send it as a bearer token.\n", 401, headers)
    html = _PROMPT_PATH.read_text()
    if "token" in request.query_params:
        html = html.replace('role="alert" hidden', 'role="alert"')
    return HTMLResponse(html, 401, headers)


def _hash_token(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
