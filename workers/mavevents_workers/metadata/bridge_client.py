"""Sends requests to the bridge, which is the only worker with a MAVLink connection."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable

from mavevents.bus.storage import routes
from mavevents.models.internal import BridgeReply, BridgeRequest
from mavevents_workers.runtime.worker import WorkerContext

_REPLY_TIMEOUT_S = 2.5  # a bridge replies each second while a request is running
_MAX_ATTEMPTS = 3

type ProgressCallback = Callable[[float], Awaitable[None]]


class BridgeClient:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._reply_queues: dict[str, asyncio.Queue[BridgeReply]] = {}  # by request id

    async def start(self) -> None:
        await self._context.subscribe_model(routes.REPLIES, BridgeReply, self._on_reply)

    async def send_request(self, request: BridgeRequest, on_progress: ProgressCallback) -> BridgeReply:
        """Return the final reply, which is `failed` after a timeout. A repeated request joins the running one."""
        request = request.model_copy(update={"request_id": secrets.token_hex(8)})
        replies: asyncio.Queue[BridgeReply] = asyncio.Queue()
        self._reply_queues[request.request_id] = replies
        try:
            for _ in range(_MAX_ATTEMPTS):
                await self._context.session.publish(routes.REQUESTS, request)
                while reply := await _receive_reply(replies):
                    if reply.state != "running":
                        return reply
                    if reply.progress is not None:
                        await on_progress(reply.progress)
        finally:
            del self._reply_queues[request.request_id]
        return BridgeReply(request_id=request.request_id, state="failed", error="no bridge answered")

    def _on_reply(self, reply: BridgeReply) -> None:
        if reply.request_id in self._reply_queues:
            self._reply_queues[reply.request_id].put_nowait(reply)


async def _receive_reply(replies: asyncio.Queue[BridgeReply]) -> BridgeReply | None:
    try:
        async with asyncio.timeout(_REPLY_TIMEOUT_S):
            return await replies.get()
    except TimeoutError:
        return None
