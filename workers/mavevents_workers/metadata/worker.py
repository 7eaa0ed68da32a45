"""Runs one job for each boot of each component. A job ends when there is nothing left to fetch.

- A failed fetch is retried with exponential backoff while the link is online.
- A file from `--metadata` is used only while the vehicle cannot supply its own.
- An autopilot that does not send events is not queried, unless it starts to send them.
"""

import asyncio
import re
import time
from dataclasses import dataclass
from typing import Any

from mavevents.autopilots import get_autopilot
from mavevents.bus.storage import routes
from mavevents.bus.storage.metadata_files import store_metadata_state
from mavevents.errors import DefinitionsError
from mavevents.logs.metadata import read_metadata
from mavevents.models.internal import BridgeRequest
from mavevents.models.link import LinkState, MetadataState, SourceState
from mavevents_workers.metadata.bridge_client import BridgeClient
from mavevents_workers.metadata.cache import EventsFile, MetadataCache
from mavevents_workers.metadata.fetcher import FetchResult, MetadataFetcher, UnsupportedError
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.settings import Settings
from mavevents_workers.runtime.worker import Worker, WorkerContext

_INITIAL_RETRY_DELAY_S = 2.0
_MAX_RETRY_DELAY_S = 120.0
_MIN_JOB_INTERVAL_S = 0.5  # limits the fetches for a component that reboots continuously


def _load_user_files(settings: Settings) -> dict[str | None, EventsFile]:
    """Load each `--metadata [DRONE=]PATH`. The key is the drone id or system id, or None for all drones."""
    files = {}
    for option in settings.metadata:
        match = re.fullmatch(r"(?:([\w.-]+)=)?(.*)", option, re.DOTALL)
        assert match is not None
        drone, path = match.groups()
        files[drone] = EventsFile.from_bytes(read_metadata(path, path), path)
    return files


@dataclass(frozen=True)
class _Services:
    """What all jobs of one session share."""

    context: WorkerContext
    bridge: BridgeClient
    cache: MetadataCache
    settings: Settings


class MetadataWorker(Worker):
    name = "metadata"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._user_files = _load_user_files(settings)

    async def attach_session(self, context: WorkerContext) -> None:
        self._services = _Services(context, BridgeClient(context), MetadataCache(context), self.settings)
        self._jobs: dict[tuple[str, int], _FetchJob] = {}  # by drone id and component id
        await self._services.bridge.start()
        updated_drone_ids: set[str] = set()  # their messages may be newer than the keys that are read below

        def on_link_message(link: LinkState) -> None:
            updated_drone_ids.add(link.drone_id)
            self._on_link(link)

        await context.subscribe_model(routes.LINK_CHANGED, LinkState, on_link_message)
        await context.subscribe_forgotten(self._on_forgotten)
        session = context.session
        keys = [session.build_key(routes.LINK, drone_id) for drone_id in await session.get_drone_ids()]
        for link in await session.get_payloads(LinkState, keys):
            if link and link.drone_id not in updated_drone_ids:
                self._on_link(link)

    def _on_forgotten(self, drone_id: str) -> None:
        for sender in list(self._jobs):
            if sender[0] == drone_id:
                self._jobs.pop(sender).task.cancel()

    def _on_link(self, link: LinkState) -> None:
        if link.replay:
            return
        for source in link.sources:
            sender = (link.drone_id, source.component_id)
            expects_events = source.sends_events or get_autopilot(link.autopilot).sends_events
            job = self._jobs.get(sender)
            if job is None or job.boot_id != source.boot_id or job.expects_events != expects_events:
                delay_s = 0.0
                if job:
                    job.task.cancel()
                    delay_s = max(0.0, job.start_time + _MIN_JOB_INTERVAL_S - time.monotonic())
                user_file = self._find_user_file(link)
                job = _FetchJob(self._services, link.drone_id, source, user_file, expects_events, delay_s)
                self._jobs[sender] = job
            job.set_online(link.online)

    def _find_user_file(self, link: LinkState) -> EventsFile | None:
        files = self._user_files
        return files.get(link.drone_id) or files.get(str(link.system_id)) or files.get(None)


class _FetchJob:
    """Fetches the metadata of one boot of one component in `task`, and keeps its `metadata:` key current."""

    def __init__(
        self,
        services: _Services,
        drone_id: str,
        source: SourceState,
        user_file: EventsFile | None,
        expects_events: bool,
        delay_s: float,
    ) -> None:
        self._services = services
        self._drone_id = drone_id
        self._component_id = source.component_id
        self._user_file = user_file
        self._label = f"{drone_id} component {source.component_id}"
        self._state: MetadataState | None = None
        self._online = asyncio.Event()
        self.boot_id = source.boot_id
        self.expects_events = expects_events
        self.start_time = time.monotonic()
        self.task = services.context.spawn_task(self._run(delay_s))

    def set_online(self, is_online: bool) -> None:
        if is_online:
            self._online.set()
        else:
            self._online.clear()

    @property
    def _has_vehicle_metadata(self) -> bool:
        return self._state is not None and self._state.source not in (None, "file")

    async def _run(self, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        session = self._services.context.session
        key = session.build_key(routes.METADATA, self._drone_id, self._component_id)
        (self._state,) = await session.get_payloads(MetadataState, [key])
        if self._state is None or self._state.boot_id != self.boot_id:
            await self._replace_state(state="fetching")
        elif self._has_vehicle_metadata and bool(self._state.translation_key) == bool(self._services.settings.locale):
            return
        retry_delay_s = _INITIAL_RETRY_DELAY_S
        while True:
            await self._online.wait()
            if await self._attempt_fetch():
                return
            await asyncio.sleep(retry_delay_s)
            retry_delay_s = min(2 * retry_delay_s, _MAX_RETRY_DELAY_S)

    async def _attempt_fetch(self) -> bool:
        """Return whether the job is finished: it has succeeded, or a retry cannot succeed."""
        if not self.expects_events:
            if not self._has_vehicle_metadata:
                await self._replace_state(state="unsupported", error="this autopilot sends no events")
            return True
        services = self._services
        request = BridgeRequest(
            kind="describe", drone_id=self._drone_id, component_id=self._component_id, boot_id=self.boot_id
        )
        allowed_hosts = services.settings.https_hosts
        fetcher = MetadataFetcher(request, services.bridge, services.cache, allowed_hosts, self._on_progress)
        try:
            await self._set_ready(await fetcher.fetch_events())
        except (UnsupportedError, DefinitionsError) as error:
            await self._on_fetch_error(error)
            return isinstance(error, UnsupportedError)
        if services.settings.locale:
            try:
                await self._update_state(translation_key=await fetcher.fetch_translation(services.settings.locale))
            except (UnsupportedError, DefinitionsError) as error:
                log.warning("no translation for %s, so its events stay in English: %s", self._label, error)
                await self._update_state(error=f"no translation: {error}")
                return isinstance(error, UnsupportedError)
        return True

    async def _on_fetch_error(self, error: Exception) -> None:
        if self._has_vehicle_metadata:  # this attempt was only a retry for the translation
            return
        if self._state is None or self._state.error != str(error):
            log.warning("no metadata from %s: %s", self._label, error)
        if self._user_file:
            key = await self._services.cache.put_file(self._user_file.content)
            await self._set_ready(FetchResult(key, "file", None, self._user_file.health_reports), str(error))
        else:
            state = "unsupported" if isinstance(error, UnsupportedError) else "failed"
            await self._replace_state(state=state, error=str(error))

    async def _on_progress(self, progress: float) -> None:
        await self._update_state(progress=round(progress, 2))

    async def _set_ready(self, result: FetchResult, error: str | None = None) -> None:
        await self._replace_state(state="ready", error=error, **result._asdict())

    async def _update_state(self, **fields: Any) -> None:
        assert self._state is not None
        await self._commit_state(self._state.model_copy(update=fields))

    async def _replace_state(self, **fields: Any) -> None:
        state = MetadataState(
            drone_id=self._drone_id,
            component_id=self._component_id,
            boot_id=self.boot_id,
            updated_at=self._state.updated_at if self._state else 0,
            **fields,
        )
        await self._commit_state(state)

    async def _commit_state(self, state: MetadataState) -> None:
        """Store `state` with a new `updated_at`, unless it equals the stored state."""
        if state == self._state:
            return
        state = state.model_copy(update={"updated_at": time.time()})
        context = self._services.context
        transaction = context.create_transaction()
        store_metadata_state(transaction, state, previous=self._state)
        self._state = state
        await context.commit(transaction)
