"""Serves fakeredis over RESP2 and RESP3 on a loopback port, on the running event loop.

fakeredis's `TcpFakeServer` is not usable here. It has a thread for each connection, so idleness cannot be detected. It
also polls for pub/sub messages, and drops a connection whose reply exceeds the socket buffer.
"""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator
from typing import Any

from fakeredis import FakeAsyncRedis, FakeServer
from fakeredis._helpers import PushMessage
from redis.exceptions import AuthenticationError, ExecAbortError, NoScriptError, RedisError, ResponseError

from mavevents_workers.runtime.runner import wait_for_first
from mavevents_workers.testing.clock import uses_real_wall_clock

_SIMPLE_STRINGS = (b"OK", b"PONG", b"QUEUED")
# redis-py maps these error codes to exception classes, and removes them from the message.
_ERROR_CODES: dict[type, str] = {NoScriptError: "NOSCRIPT", ExecAbortError: "EXECABORT"}


def _encode_error(error: Exception) -> bytes:
    message = " ".join(str(error).splitlines())
    if type(error) in _ERROR_CODES:
        message = f"{_ERROR_CODES[type(error)]} {message}"
    elif not re.match(r"[A-Z]{4,} ", message):
        message = f"ERR {message}"
    return f"-{message}\r\n".encode()


def _encode_string(data: bytes) -> bytes:
    if data in _SIMPLE_STRINGS:
        return b"+%s\r\n" % data
    return b"$%d\r\n%s\r\n" % (len(data), data)


def _encode_aggregate(reply: Any, is_resp3: bool) -> bytes:
    items = reply
    if isinstance(reply, dict):
        type_byte = b"%"
        items = [*pair for pair in reply.items()]
    elif isinstance(reply, PushMessage):
        type_byte = b">"
    else:
        type_byte = b"*"
    header = b"%s%d\r\n" % (type_byte, len(reply))
    return header + b"".join([_encode_reply(item, is_resp3) for item in items])


def _encode_reply(reply: Any, is_resp3: bool) -> bytes:
    match reply:
        case None:
            return b"_\r\n" if is_resp3 else b"$-1\r\n"
        case bytes():
            return _encode_string(reply)
        case str():
            return _encode_string(reply.encode())
        case int():
            return b":%d\r\n" % reply
        case float():
            number = b"%.17g" % reply
            return b",%s\r\n" % number if is_resp3 else _encode_string(number)
        case Exception():
            return _encode_error(reply)
        case _:
            return _encode_aggregate(reply, is_resp3)


def _allow_commands_while_subscribed(fake_socket: Any) -> None:
    """Redis restricts the commands of a subscribed connection only in RESP2. fakeredis also does so in RESP3."""
    run_command = fake_socket._run_command

    def run_unrestricted(handler: Any, signature: Any, *arguments: Any, **options: Any) -> Any:
        is_accepted = signature.name in fake_socket.ACCEPTED_COMMANDS_WHILE_PUBSUB
        if is_accepted or fake_socket._resp_version == 2:
            return run_command(handler, signature, *arguments, **options)
        subscription_count = fake_socket._pubsub
        fake_socket._pubsub = 0
        try:
            return run_command(handler, signature, *arguments, **options)
        finally:
            fake_socket._pubsub += subscription_count

    fake_socket._run_command = run_unrestricted


async def _forward_commands(reader: asyncio.StreamReader, connection: Any) -> None:
    while data := await reader.read(1 << 16):
        await connection.send_packed_command(data, check_health=False)


async def _forward_replies(connection: Any, writer: asyncio.StreamWriter) -> None:
    is_resp3 = False
    while True:
        try:
            # Without `push_request`, fakeredis discards the pub/sub messages of a RESP3 connection.
            reply = await connection.read_response(disable_decoding=True, disconnect_on_error=False, push_request=True)
        except (ResponseError, AuthenticationError) as error:
            reply = error
        if isinstance(reply, dict):  # only RESP3 has maps, and the reply to HELLO 3 is the first
            is_resp3 = True
        writer.write(_encode_reply(reply, is_resp3))


@contextlib.asynccontextmanager
async def serve_fake_redis() -> AsyncIterator[int]:
    """Start an empty server, and yield its port."""
    admin_client: Any = FakeAsyncRedis(server=FakeServer(), protocol=2, socket_timeout=None)
    writers: set[asyncio.StreamWriter] = set()

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        uses_real_wall_clock.set(True)
        writers.add(writer)
        connection = admin_client.connection_pool.make_connection()
        with contextlib.closing(writer), contextlib.suppress(OSError, RedisError, asyncio.CancelledError):
            await connection.send_command("CLIENT", "ID")
            client_id = await connection.read_response()
            _allow_commands_while_subscribed(connection._sock)
            try:
                await wait_for_first(_forward_commands(reader, connection), _forward_replies(connection, writer))
            finally:  # fakeredis would keep a disconnected client subscribed, and let its blocked command pop a list
                writers.discard(writer)
                for command in ("UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"):
                    await connection.send_command(command)
                await admin_client.client_unblock(client_id)

    server = await asyncio.start_server(serve_client, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for writer in writers:
            writer.transport.abort()
