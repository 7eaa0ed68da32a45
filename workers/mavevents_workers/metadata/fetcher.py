"""One attempt to fetch a component's metadata.

1. Request the URI of the general metadata file from the component.
2. Read the general file, which names the events file and its fallback.
3. Read the events file, or else the fallback.

Each file comes from the cache if its CRC is known, and otherwise over MAVLink FTP or HTTPS.
"""

import asyncio
from collections.abc import Sequence
from typing import Literal, NamedTuple

from mavevents.definitions.translation import Translation, find_locale_url
from mavevents.errors import DefinitionsError
from mavevents.mavlink.metadata import EventsEntry, FileReference, has_expected_crc, parse_general_file
from mavevents.models.internal import BridgeReply, BridgeRequest
from mavevents_workers.metadata import https
from mavevents_workers.metadata.bridge_client import BridgeClient, ProgressCallback
from mavevents_workers.metadata.cache import MetadataCache


class UnsupportedError(Exception):
    """The component has no such metadata, so a retry cannot succeed."""


class FetchResult(NamedTuple):
    """The fields of a `MetadataState` that is `ready`."""

    key: str
    source: Literal["ftp", "https", "cache", "file"]
    crc: int | None
    health_reports: bool


def _is_ftp_uri(uri: str) -> bool:
    return uri.lower().startswith("mftp://")


class MetadataFetcher:
    """Its methods raise `UnsupportedError`, or `DefinitionsError` with the URI and cause of each failed download."""

    def __init__(
        self,
        describe_request: BridgeRequest,
        bridge: BridgeClient,
        cache: MetadataCache,
        allowed_hosts: Sequence[str],
        on_progress: ProgressCallback,
    ) -> None:
        self._describe_request = describe_request
        self._drone_id = describe_request.drone_id
        self._bridge = bridge
        self._cache = cache
        self._allowed_hosts = allowed_hosts
        self._on_progress = on_progress
        self._cached_general_file: FileReference | None = None  # set if the bridge has not read it
        self._translation_uris: Sequence[str] = ()

    async def fetch_events(self) -> FetchResult:
        entry = await self._fetch_events_entry()
        self._translation_uris = entry.translations
        errors = []
        for file in entry.files:
            try:
                return await self._fetch_events_file(file, file.crc or entry.files[0].crc)
            except DefinitionsError as error:
                errors.append(str(error))
        raise DefinitionsError("; then ".join(errors))

    async def fetch_translation(self, locale: str) -> str:
        """Return the Redis key of the `.ts` file for `locale`. Call `fetch_events` first."""
        if not self._translation_uris:
            raise UnsupportedError("the general metadata file names no translations")
        errors = []
        for uri in self._translation_uris:
            # A translation has no CRC, so it is always downloaded. The cached copy is for sites without internet.
            cache_key = f"translation:{locale}:{uri}"
            try:
                summary = await self._download_file(FileReference(uri))
                content = await self._download_file(FileReference(find_locale_url(summary, locale)))
                await asyncio.to_thread(Translation.from_source, content)
                return await self._cache.put_file(content, cache_key, self._drone_id)
            except DefinitionsError as error:
                cached_content = await self._cache.get_file(cache_key)
                if cached_content:
                    return await self._cache.put_file(cached_content)
                errors.append(str(error))
        raise DefinitionsError("; then ".join(errors))

    async def _send_request(self, request: BridgeRequest) -> BridgeReply:
        reply = await self._bridge.send_request(request, self._on_progress)
        if reply.state == "unsupported":
            raise UnsupportedError(reply.error)
        if reply.state == "failed":
            raise DefinitionsError(reply.error)
        return reply

    async def _fetch_events_entry(self) -> EventsEntry:
        reply = await self._send_request(self._describe_request)
        general_file = FileReference(reply.uri or "", reply.crc)
        cache_key = f"general:{general_file.crc}" if general_file.crc else None
        async with self._cache.lock_download(cache_key):
            content = await self._cache.get_file(cache_key)
            if content:
                self._cached_general_file = general_file
                entry = parse_general_file(content)
            else:
                content = await self._download_file(general_file)
                entry = parse_general_file(content)
                if cache_key:
                    await self._cache.put_file(content, cache_key, self._drone_id)
        if entry is None:
            raise UnsupportedError("the general metadata file names no events file")
        return entry

    async def _fetch_events_file(self, file: FileReference, crc: int | None) -> FetchResult:
        cache_key = f"events:{crc}" if crc else None
        source: Literal["ftp", "https", "cache"] = "cache"
        async with self._cache.lock_download(cache_key):
            content = await self._cache.get_file(cache_key)
            if content is None:
                content = await self._download_file(file)
                source = "ftp" if _is_ftp_uri(file.uri) else "https"
                # A fallback without its own CRC may differ from the onboard file, and must not be cached as that.
                if not has_expected_crc(content, crc):
                    cache_key = None
                    crc = None
            events_file = await self._cache.validate_file(content, file.uri)
            key = await self._cache.put_file(events_file.content, cache_key, self._drone_id)
            return FetchResult(key, source, crc, events_file.health_reports)

    async def _download_file(self, file: FileReference) -> bytes:
        general_file = self._cached_general_file
        if general_file and _is_ftp_uri(file.uri):
            # A bridge reads only URIs that it has seen the vehicle announce, so it must read the general file first.
            self._cached_general_file = None
            await self._download_file(general_file)
        try:
            if _is_ftp_uri(file.uri):
                request = self._describe_request.model_copy(update={"kind": "read", "uri": file.uri})
                reply = await self._send_request(request)
                return reply.content or b""
            content = await asyncio.to_thread(https.download_file, file.uri, self._allowed_hosts)
            if not has_expected_crc(content, file.crc):
                raise DefinitionsError(f"the CRC is not the announced {file.crc}, so the file is another firmware's")
        except DefinitionsError as error:
            raise DefinitionsError(f"{file.uri}: {error}") from None
        return content
