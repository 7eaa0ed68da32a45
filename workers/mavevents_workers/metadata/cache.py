"""Caches metadata files in Redis, so that a firmware's file is downloaded once for the whole fleet.

A file is stored under its digest. A cache key, such as `events:<crc>`, maps to that digest.
"""

import asyncio
import contextlib
import weakref
from collections import Counter
from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Self

from mavevents.bus.storage import routes
from mavevents.bus.storage.metadata_files import compute_digest, store_file
from mavevents.definitions.document import read_document, read_text
from mavevents.definitions.loader import compile_document
from mavevents.definitions.style import Style
from mavevents.errors import DefinitionsError
from mavevents.state.parsing.reports import defines_reports
from mavevents_workers.runtime.worker import WorkerContext

MAX_BYTES_PER_DRONE = 32 << 20  # of new files, during one session of the worker
_LOCK_TIMEOUT_S = 10.0


@dataclass(frozen=True)
class EventsFile:
    """Validated events metadata, decompressed and in UTF-8."""

    content: bytes
    health_reports: bool

    @classmethod
    def from_bytes(cls, data: bytes, source_name: str) -> Self:
        """Raises `DefinitionsError`, which names `source_name`, unless `data` is events metadata."""
        content = read_text(data, source_name).encode()
        definitions = compile_document(read_document(content, source_name), Style())
        return cls(content, defines_reports(definitions))


class MetadataCache:
    """`cache_key` is None for a file that has no CRC, and so cannot be looked up."""

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._locks: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()
        self._health_reports_by_digest: dict[str, bool] = {}  # of the files that have been validated
        self._bytes_by_drone: Counter[str] = Counter()

    @contextlib.asynccontextmanager
    async def lock_download(self, cache_key: str | None) -> AsyncIterator[None]:
        """Let one vehicle download while the others wait. They proceed after a timeout, since its link may be bad."""
        async with contextlib.AsyncExitStack() as stack:
            if cache_key:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOCK_TIMEOUT_S):
                        await stack.enter_async_context(self._locks.setdefault(cache_key, asyncio.Lock()))
            yield

    async def get_file(self, cache_key: str | None) -> bytes | None:
        """Return the cached file, or None if it is missing or does not match its digest."""
        if not cache_key:
            return None
        session = self._context.session
        digest = await session.connection.execute("HGET", session.build_key(routes.CRCS), cache_key)
        if not digest:
            return None
        file_key = session.build_key(routes.METADATA_FILE, digest.decode())
        content: bytes | None = await session.connection.execute("GET", file_key)
        return content if content and compute_digest(content).encode() == digest else None

    async def put_file(self, content: bytes, cache_key: str | None = None, drone_id: str | None = None) -> str:
        """Store a file, and return its Redis key. A new file counts against the limit of `drone_id`."""
        session = self._context.session
        file_key = session.build_key(routes.METADATA_FILE, compute_digest(content))
        if drone_id and not await session.connection.execute("EXISTS", file_key):
            if self._bytes_by_drone[drone_id] + len(content) > MAX_BYTES_PER_DRONE:
                raise DefinitionsError(
                    f"the metadata files of {drone_id} exceed the limit of {MAX_BYTES_PER_DRONE >> 20} MiB for a drone"
                )
            self._bytes_by_drone[drone_id] += len(content)
        transaction = self._context.create_transaction()
        digest = store_file(transaction, content)
        if cache_key:
            transaction.add_command("HSET", routes.CRCS, (), cache_key, digest)
        await self._context.commit(transaction)
        return file_key

    async def validate_file(self, content: bytes, source_name: str) -> EventsFile:
        """Like `EventsFile.from_bytes`, but in a thread, and only once for each file."""
        health_reports = self._health_reports_by_digest.get(compute_digest(content))
        if health_reports is not None:
            return EventsFile(content, health_reports)
        file = await asyncio.to_thread(EventsFile.from_bytes, content, source_name)
        self._health_reports_by_digest[compute_digest(file.content)] = file.health_reports
        return file
