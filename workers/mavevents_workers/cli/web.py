"""The `web` command: serves the fleet board."""

import asyncio
import secrets
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from mavevents.client.launch import LaunchLimits
from mavevents.errors import ConfigurationError, DefinitionsError
from mavevents.files import decode_text, read_bytes
from mavevents_workers.cli.launch_options import NO_LIMITS, add_launch_options
from mavevents_workers.cli.options import PrefixOption, RedisOption
from mavevents_workers.cli.sessions import build_locator
from mavevents_workers.runtime.logs import configure_logging
from mavevents_workers.runtime.runner import create_stop_event
lazy from mavevents_workers.web.server import BoardServer

_TOKEN_BYTES = 18


@add_launch_options
def serve_board(
    port: Annotated[
        int,
        typer.Option(
            "--port",
            min=0,
            max=65535,
            metavar="PORT",
            envvar="MAVEVENTS_WEB_PORT",
            help="TCP port. 0 selects a free one.",
        ),
    ] = 8080,
    host: Annotated[
        str,
        typer.Option(
            metavar="ADDRESS", envvar="MAVEVENTS_WEB_HOST", help="Listen address. Any but loopback requires a token."
        ),
    ] = "127.0.0.1",
    token: Annotated[
        str | None,
        typer.Option(
            "--token", metavar="TOKEN", envvar="MAVEVENTS_WEB_TOKEN", help="Access token that clients must send."
        ),
    ] = None,
    random_token: Annotated[
        bool, typer.Option("--random-token", help="If no token is given, generate one and print it.")
    ] = False,
    token_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            envvar="MAVEVENTS_WEB_TOKEN_FILE",
            help="File that contains the token. --random-token creates it if it is missing.",
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            envvar="MAVEVENTS_WEB_ALLOW_HOST",
            help="Further name to accept in the Host header. Repeatable.",
        ),
    ] = None,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
    limits: LaunchLimits = NO_LIMITS,
) -> None:
    configure_logging("web")
    should_print_token = random_token and not token
    if token_file and not token:
        if random_token:
            _create_token_file(token_file)
        token = _read_token_file(token_file)
    elif should_print_token:
        token = secrets.token_urlsafe(_TOKEN_BYTES)
    allowed_hosts = [name for value in allow_host or () for name in value.split(",") if name]
    server = BoardServer(build_locator(redis, prefix), host, port, token, allowed_hosts, limits)
    query = f"?token={quote(str(token))}" if should_print_token else ""
    print(f"Fleet board: {server.url}{query}", flush=True)

    async def serve_until_stopped() -> None:
        await server.serve(create_stop_event())

    asyncio.run(serve_until_stopped())


def _create_token_file(path: Path) -> None:
    """Write a random token, unless the file has content. A power cut can leave it empty."""
    try:
        if not (path.exists() and path.stat().st_size):
            path.touch(0o600)
            path.write_text(secrets.token_urlsafe(_TOKEN_BYTES) + "\n")
    except OSError as error:
        raise ConfigurationError(f"cannot write {path}: {error.strerror}") from None


def _read_token_file(path: Path) -> str:
    try:
        return decode_text(read_bytes(path, str(path)), str(path)).strip()
    except DefinitionsError as error:
        raise ConfigurationError(str(error)) from None
