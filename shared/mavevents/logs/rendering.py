"""Renders the raw events of a log with the metadata of their boot, as the parser does for a live link."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from mavevents.autopilots import get_autopilot
from mavevents.definitions.document import Json, read_document
from mavevents.definitions.loader import UNMATCHED_TRANSLATION_WARNING, compile_document
from mavevents.definitions.model import Definitions
from mavevents.definitions.style import Style
from mavevents.definitions.translation import Translation
from mavevents.errors import DefinitionsError
from mavevents.files import FileOrBytes, get_source_name
from mavevents.logs.metadata import read_metadata
from mavevents.logs.recording import Dropout, Recording
from mavevents.models.events import LossNotice, ParsedEvent, RawEvent
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.parsing.duplicate_texts import DuplicateTextFilter, may_be_duplicate
from mavevents.state.parsing.interpreter import interpret_event
from mavevents.state.parsing.reports import ReportAssembler, ReportUpdate, defines_reports

_MAX_QUEUE_LENGTH = 1000  # bounds the queue behind a held text if the log's time does not advance


@dataclass(slots=True)
class InterpretedEvent:
    event: ParsedEvent
    update: ReportUpdate | None
    is_duplicate: bool | None = False  # None while the text is held, waiting for an event that duplicates it


type RenderedItem = InterpretedEvent | VehicleStatus | MetadataState | LossNotice | Dropout


class MetadataResolver:
    """Selects the metadata of each boot: that in the log if there is any, and otherwise `fallback`."""

    def __init__(self, recording: Recording, fallback: FileOrBytes | None) -> None:
        self._recording = recording
        self._fallback: Json | None = None
        if fallback is not None:
            name = get_source_name(fallback, "the metadata")
            self._fallback = read_document(read_metadata(fallback, name), name)
        self._documents: dict[bytes, Json | None] = {}  # by file content; None if the file is invalid
        # These two caches are keyed by `id(document)`.
        self._definitions: dict[tuple[int, Style, int], Definitions] = {}
        self._defines_reports: dict[int, bool] = {}

    def get_document(self, boot_id: str) -> Json | None:
        content = self._recording.metadata.get(boot_id)
        if content is None:
            return self._fallback
        if content not in self._documents:
            try:
                self._documents[content] = read_document(content, f"the metadata in {self._recording.path}")
            except DefinitionsError as error:
                self._documents[content] = None
                self._recording.options.warn(str(error))
        return self._documents[content] or self._fallback

    def get_definitions(self, document: Json | None, style: Style, translation: Translation | None) -> Definitions:
        """Compile a result of `get_document`, once for each style and translation."""
        key = (id(document), style, id(translation))
        if key not in self._definitions:
            self._definitions[key] = compile_document(document or {}, style, translation)
        return self._definitions[key]

    def build_metadata_state(self, item: RawEvent | VehicleStatus) -> MetadataState | None:
        """Return the state that the metadata worker would store for the sender of `item`.

        The result is None if `item` does not show whether its sender uses the events protocol.
        """
        sends_events = _infer_event_support(item)
        if sends_events is None:
            return None
        is_in_log = item.boot_id in self._recording.metadata
        state = MetadataState(
            drone_id=item.drone_id, component_id=item.component_id, boot_id=item.boot_id, state="ready", updated_at=0
        )
        # "unsupported" stops the parser from holding texts for events that never come, which would reorder a replay.
        if item.boot_id in self._recording.boots_without_events or not (sends_events or is_in_log):
            return state.model_copy(update={"state": "unsupported", "error": "the log holds no events"})
        document = self.get_document(item.boot_id)
        if document is None:
            error = "the log holds no metadata. Give it with --metadata."
            return state.model_copy(update={"state": "failed", "error": error})
        if id(document) not in self._defines_reports:
            self._defines_reports[id(document)] = defines_reports(self.get_definitions(document, Style(), None))
        source = "log" if is_in_log else "file"
        return state.model_copy(update={"source": source, "health_reports": self._defines_reports[id(document)]})


def _infer_event_support(item: RawEvent | VehicleStatus) -> bool | None:
    if isinstance(item, RawEvent):
        return True if item.text is None else None
    return None if item.autopilot is None else get_autopilot(item.autopilot).sends_events


@dataclass(eq=False)
class _BootContext:
    """The rendering state of one boot of one component."""

    boot_id: str
    definitions: Definitions
    has_metadata: bool
    is_metadata_state_emitted: bool = False
    assembler: ReportAssembler = field(default_factory=ReportAssembler)
    duplicate_filter: DuplicateTextFilter[int] = field(default_factory=DuplicateTextFilter)


class Renderer:
    """Iterates over the rendered items of a recording, in the order of the log.

    PX4 sends some events a second time as text. Such a text is held until it is known whether its event follows, and
    all later items queue behind it. `groups` contains the groups of the events rendered so far.
    """

    def __init__(
        self, recording: Recording, resolver: MetadataResolver, style: Style, translation: Translation | None
    ) -> None:
        self.groups: set[str] = set()
        self._recording = recording
        self._resolver = resolver
        self._style = style
        self._translation = translation
        self._has_metadata = False
        self._contexts: dict[tuple[int, int], _BootContext] = {}  # by system id and component id
        self._queue: deque[RenderedItem] = deque()
        self._held_texts: dict[int, tuple[InterpretedEvent, _BootContext]] = {}  # by item index
        self._emitted_warnings: set[str] = set()

    def __iter__(self) -> Iterator[RenderedItem]:
        queue = self._queue
        for index, item in enumerate(self._recording.iter_items()):
            if self._held_texts:
                now = item.received_at if isinstance(item, RawEvent) else item.timestamp
                self._release_texts(now if len(queue) < _MAX_QUEUE_LENGTH else math.inf)
            if isinstance(item, RawEvent):
                self._on_event(index, item)
            else:
                if isinstance(item, VehicleStatus):
                    self._update_context(item)
                queue.append(item)
            yield from self._drain_queue()
        self._release_texts(math.inf)
        yield from self._drain_queue()
        if self._translation and not self._has_metadata:
            self._warn_once(UNMATCHED_TRANSLATION_WARNING)

    def _drain_queue(self) -> Iterator[RenderedItem]:
        """Yield the queued items up to the first held text, except for duplicates."""
        queue = self._queue
        while queue:
            item = queue[0]
            is_duplicate = item.is_duplicate if isinstance(item, InterpretedEvent) else False
            if is_duplicate is None:
                return
            queue.popleft()
            if not is_duplicate:
                yield item

    def _update_context(self, item: RawEvent | VehicleStatus) -> _BootContext:
        """Return the context of the item's boot, and queue the boot's metadata state as soon as that is known."""
        sender = (item.system_id, item.component_id)
        context = self._contexts.get(sender)
        if context is None or context.boot_id != item.boot_id:
            context = self._create_context(item.boot_id)
            self._contexts[sender] = context
        if not context.is_metadata_state_emitted and (state := self._resolver.build_metadata_state(item)):
            context.is_metadata_state_emitted = True
            self._queue.append(state)
        return context

    def _create_context(self, boot_id: str) -> _BootContext:
        document = self._resolver.get_document(boot_id)
        definitions = self._resolver.get_definitions(document, self._style, self._translation)
        for warning in definitions.warnings:
            self._warn_once(f"metadata: {warning}")
        self._has_metadata |= document is not None
        return _BootContext(boot_id, definitions, has_metadata=document is not None)

    def _on_event(self, index: int, raw_event: RawEvent) -> None:
        context = self._update_context(raw_event)
        item = InterpretedEvent(*interpret_event(raw_event, context.definitions, context.assembler))
        self._queue.append(item)
        self.groups.add(item.event.group)
        if context.has_metadata and may_be_duplicate(raw_event):
            item.is_duplicate = None
            self._held_texts[index] = (item, context)
            context.duplicate_filter.hold_text(index, raw_event, raw_event.received_at)
            return
        context.duplicate_filter.on_event(item.event)
        if not item.event.known:
            self._warn_about_unknown_event(context)

    def _release_texts(self, now: float) -> None:
        for context in {context for _, context in self._held_texts.values()}:
            for index, kept_text in context.duplicate_filter.release_texts(now):
                item, _ = self._held_texts.pop(index)
                item.is_duplicate = kept_text is None

    def _warn_about_unknown_event(self, context: _BootContext) -> None:
        cause = "the metadata lacks some of its events" if context.has_metadata else "it has events but no metadata"
        version = self._recording.firmware_versions.get(context.boot_id)
        firmware = f"its firmware ({version})" if version else "its firmware"
        self._warn_once(
            f"{self._recording.path}: {cause}. Pass --metadata for {firmware}: "
            "the .px4 file, the build directory, all_events.json.xz, or another log that contains it."
        )

    def _warn_once(self, message: str) -> None:
        if message not in self._emitted_warnings:
            self._emitted_warnings.add(message)
            self._recording.options.warn(message)
