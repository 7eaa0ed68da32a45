"""Maps each boot to its event definitions. Each firmware is compiled once, however many vehicles run it."""

import asyncio
import weakref
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from mavevents.bus.storage import routes
from mavevents.bus.storage.session import Session
from mavevents.definitions.document import read_document
from mavevents.definitions.loader import compile_document
from mavevents.definitions.model import Definitions
from mavevents.definitions.style import Style
from mavevents.definitions.translation import Translation
from mavevents.errors import DefinitionsError
from mavevents.models.link import MetadataState
from mavevents_workers.runtime.logs import log

_MAX_BOOTS_PER_SENDER = 4
_MAX_LOGGED_WARNINGS = 10

type SenderKey = tuple[str, int]  # drone id and component id


class BootDefinitions(NamedTuple):
    definitions: Definitions | None = None
    is_pending: bool = True  # the definitions may still arrive, so events should wait for them
    is_loaded: bool = True  # False until Redis has been queried. No event is released as unknown before that.
    state: MetadataState | None = None


class DefinitionsCache:
    """`get_definitions` answers from memory. On a cache miss, `run` loads the entry from Redis in the background."""

    def __init__(self, session: Session, style: Style, translation: Translation | None) -> None:
        self._session = session
        self._style = style
        self._translation = translation
        self._boots: dict[SenderKey, dict[str, BootDefinitions]] = {}
        self._compiled: weakref.WeakValueDictionary[tuple[str, str | None], Definitions] = weakref.WeakValueDictionary()
        self._reload_queue: dict[SenderKey, None] = {}  # an ordered set
        self._wakeup = asyncio.Event()
        self.idle = asyncio.Event()
        self.idle.set()

    def get_definitions(self, sender: SenderKey, boot_id: str) -> BootDefinitions:
        entry = self._boots.get(sender, {}).get(boot_id)
        if entry is None:
            entry = BootDefinitions(is_loaded=False)
            self._set_entry(sender, boot_id, entry)
            self.schedule_reload(sender)
        return entry

    def schedule_reload(self, sender: SenderKey) -> None:
        self._reload_queue[sender] = None
        self.idle.clear()
        self._wakeup.set()

    async def run(self, on_reloaded: Callable[[SenderKey], Awaitable[None]]) -> None:
        while True:
            await self._wakeup.wait()
            self._wakeup.clear()
            while self._reload_queue:
                sender = next(iter(self._reload_queue))
                del self._reload_queue[sender]
                await self._reload_sender(sender)
                await on_reloaded(sender)
            self.idle.set()

    def _set_entry(self, sender: SenderKey, boot_id: str, entry: BootDefinitions) -> None:
        boots = self._boots.setdefault(sender, {})
        boots[boot_id] = entry
        if len(boots) > _MAX_BOOTS_PER_SENDER:
            del boots[next(iter(boots))]

    async def _reload_sender(self, sender: SenderKey) -> None:
        """Load the metadata state of the sender's current boot, and of each cached boot without definitions."""
        session = self._session
        boots = self._boots.setdefault(sender, {})
        unresolved_boot_ids = [boot_id for boot_id, entry in boots.items() if entry.definitions is None]
        keys = [session.build_key(routes.BOOT_METADATA, boot_id) for boot_id in unresolved_boot_ids]
        keys.append(session.build_key(routes.METADATA, *sender))
        for state in filter(None, await session.get_payloads(MetadataState, keys)):
            definitions = await self._load_definitions(state.key, state.translation_key) if state.key else None
            entry = BootDefinitions(definitions, is_pending=state.state == "fetching", state=state)
            self._set_entry(sender, state.boot_id, entry)
        for boot_id in boots.keys() & unresolved_boot_ids:
            boots[boot_id] = boots[boot_id]._replace(is_loaded=True)

    async def _load_definitions(self, key: str, translation_key: str | None) -> Definitions | None:
        definitions = self._compiled.get((key, translation_key))
        if definitions is not None:
            return definitions
        keys = [key, translation_key] if translation_key else [key]
        contents = await self._session.connection.execute("MGET", *keys)
        try:
            # In a thread, so that a large file does not delay the events of other vehicles.
            definitions = await asyncio.to_thread(self._compile_file, key, *contents)
        except DefinitionsError as error:
            log.warning("%s", error)
            return None
        for warning in definitions.warnings[:_MAX_LOGGED_WARNINGS]:
            log.warning("%s: %s", key, warning)
        self._compiled[key, translation_key] = definitions
        return definitions

    def _compile_file(self, key: str, content: bytes | None, translation_content: bytes | None = None) -> Definitions:
        translation = self._translation
        if translation is None and translation_content:
            translation = Translation.from_source(translation_content)
        return compile_document(read_document(content or b"", f"the key {key}"), self._style, translation)
