"""Reads `events:raw` and its statuses into one queue for each component, and commits what the queues release.

Each commit also stores the items that the queues still hold, so a restart neither loses nor repeats an event.
"""

import asyncio
import time
from collections.abc import Iterable
from functools import partial

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.bus.storage.merged_streams import EVENTS
from mavevents.bus.storage.quarantine import quarantine_field
from mavevents.bus.storage.session import parse_payload
from mavevents.bus.storage.streams import Entry
from mavevents.bus.wakeup import wait_until_set
from mavevents.definitions.loader import compile_document
from mavevents.definitions.translation import Translation
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.link import MetadataState
from mavevents.models.status import StateInput, VehicleStatus
from mavevents_workers.parser import schema
from mavevents_workers.parser.definitions_cache import DefinitionsCache, SenderKey
from mavevents_workers.parser.loss_audit import LossAudit, format_sender_key, parse_sender_key, read_loss_audit
from mavevents_workers.parser.queue import MAX_QUEUE_LENGTH, ComponentQueue, QueuedItem, ReleaseBatch
from mavevents_workers.runtime.settings import Settings
from mavevents_workers.runtime.worker import StreamHandler, Worker, WorkerContext

MAX_TOTAL_HELD_ITEMS = 10_000


class ParserWorker(Worker):
    name = "parser"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._translation = Translation.from_source(settings.translation) if settings.translation else None
        self._builtin = compile_document({}, settings.style, self._translation)

    async def attach_session(self, context: WorkerContext) -> None:
        self._context = context
        self._definitions_cache = DefinitionsCache(context.session, self.settings.style, self._translation)
        self._queues: dict[SenderKey, ComponentQueue] = {}
        self._nonempty_queues: dict[SenderKey, ComponentQueue] = {}
        self._dirty_senders: dict[SenderKey, None] = {}  # an ordered set
        self._deadline_changed = asyncio.Event()
        self._last_order = 0
        self._has_seen_gap = False
        self._has_unreported_gap = False
        self._needs_audit = False
        await context.subscribe_model(routes.METADATA_CHANGED, MetadataState, self._on_metadata)
        await context.subscribe_forgotten(self._on_forgotten)
        # The previous session may have ended between a gap and its audit.
        audit = await read_loss_audit(context.session, include_events=False)
        self._audit: LossAudit | None = audit
        quarantine = context.create_transaction()
        await self._load_progress(quarantine, audit)
        await self._load_assemblers(quarantine)
        await self._load_held_items(quarantine)
        await context.commit(quarantine)
        await context.consume_stream(
            routes.RAW_STREAM,
            StreamHandler(self._on_event_entry, self._on_event_gap),
            StreamHandler(self._on_status_entry, self._on_status_gap),
            self._build_batch_transaction,
            self._prepare_next_batch,
        )
        context.spawn_task(self._definitions_cache.run(lambda sender: self._commit_queues([sender])))
        context.spawn_task(self._release_at_deadlines())
        self._apply_audit_if_due()
        await self._commit_queues(self._queues)

    def _get_queue(self, sender: SenderKey) -> ComponentQueue:
        queue = self._queues.get(sender)
        if queue is None:
            queue = ComponentQueue(partial(self._definitions_cache.get_definitions, sender), self._builtin)
            self._queues[sender] = queue
        return queue

    async def _load_progress(self, quarantine: Transaction, audit: LossAudit) -> None:
        for field, value in (await self._context.session.get_hash(routes.PARSER_PROGRESS)).items():
            try:
                sender = parse_sender_key(field)
                queue = self._get_queue(sender)
                # If `value` is unreadable, the texts that were read earlier must not be counted as lost.
                queue.progress.text_count = audit.text_totals.get(sender, 0)
                queue.progress = schema.deserialize_progress(value)
            except ValueError as error:
                quarantine_field(quarantine, routes.PARSER_PROGRESS, field, value, error)

    async def _load_assemblers(self, quarantine: Transaction) -> None:
        for field, value in (await self._context.session.get_hash(routes.REPORTS)).items():
            try:
                self._get_queue(parse_sender_key(field)).assembler = schema.deserialize_assembler(value)
            except ValueError as error:
                quarantine_field(quarantine, routes.REPORTS, field, value, error)

    async def _load_held_items(self, quarantine: Transaction) -> None:
        held_items = {}
        for field, value in (await self._context.session.get_hash(routes.HELD_EVENTS)).items():
            try:
                held_items[int(field)] = schema.deserialize_held_item(value)
            except ValueError as error:
                quarantine_field(quarantine, routes.HELD_EVENTS, field, value, error)
        self._last_order = max(held_items, default=0)
        deadline = time.monotonic() + self.settings.metadata_wait
        for order in sorted(held_items):
            payload, is_unresolved = held_items[order]
            queue = self._get_queue((payload.drone_id, payload.component_id))
            items = queue.unresolved if is_unresolved else queue.waiting
            items.append(QueuedItem(order, payload, deadline))

    def _on_metadata(self, state: MetadataState) -> None:
        self._definitions_cache.schedule_reload((state.drone_id, state.component_id))

    def _on_forgotten(self, drone_id: str) -> None:
        for sender in list(self._queues):
            if sender[0] == drone_id and sender not in self._dirty_senders:
                del self._queues[sender]
                self._nonempty_queues.pop(sender, None)
        if self._audit:  # its totals would count the deleted drone's texts as lost
            self._audit = None
            self._needs_audit = True

    def _on_event_entry(self, entry: Entry) -> None:
        event = parse_payload(RawEvent, entry.data, f"entry {entry.id} of events:raw")
        if event:
            queue = self._enqueue_payload(event)
            if event.text is not None and entry.serial is not None:
                queue.progress.text_count += 1
        if self._audit:
            self._apply_audit_if_due()

    def _on_status_entry(self, entry: Entry) -> None:
        status = parse_payload(VehicleStatus, entry.data, f"status {entry.id}")
        if status:
            self._enqueue_payload(status)

    def _enqueue_payload(self, payload: RawEvent | VehicleStatus) -> ComponentQueue:
        sender = (payload.drone_id, payload.component_id)
        self._last_order += 1
        item = QueuedItem(self._last_order, payload, time.monotonic() + self.settings.metadata_wait)
        queue = self._get_queue(sender)
        queue.add_item(item, after_gap=self._has_seen_gap)
        self._dirty_senders[sender] = None
        return queue

    def _on_status_gap(self) -> None:
        self._has_unreported_gap = True

    def _on_event_gap(self) -> None:
        self._has_seen_gap = True
        self._has_unreported_gap = True
        self._audit = None  # its entry may be among the trimmed ones
        self._needs_audit = True

    async def _prepare_next_batch(self) -> None:
        """Start an audit after a gap, and leave a large backlog in the stream while definitions are loading."""
        if self._needs_audit:
            self._needs_audit = False
            self._audit = await read_loss_audit(self._context.session, include_events=self._has_seen_gap)
            self._apply_audit_if_due()
            await self._commit_queues(())
        if self.timing.backlogs["metadata"] > MAX_QUEUE_LENGTH:
            await self._definitions_cache.idle.wait()

    def _apply_audit_if_due(self) -> None:
        audit = self._audit
        if audit is None or (self._context.positions[EVENTS].serial or 0) < audit.serial:
            return
        self._audit = None
        for sender, source in audit.sources.items():
            if source.last_index is not None and source.last_sequence is not None:
                self._get_queue(sender).count_missing_events(source.boot_id, source.last_index, source.last_sequence)
                self._dirty_senders[sender] = None
        for sender, total_count in audit.text_totals.items():
            queue = self._get_queue(sender)
            boot_id = audit.sources[sender].boot_id if sender in audit.sources else queue.progress.output_boot_id
            queue.count_missing_texts(boot_id, total_count)
            self._dirty_senders[sender] = None

    async def _release_at_deadlines(self) -> None:
        while True:
            self._deadline_changed.clear()
            deadlines = [queue.deadline for queue in self._nonempty_queues.values()]
            deadline = min(filter(None, deadlines), default=None)
            timeout_s = None if deadline is None else deadline - time.monotonic()
            if not await wait_until_set(self._deadline_changed, timeout_s):
                await self._commit_queues(self._nonempty_queues)

    async def _commit_queues(self, senders: Iterable[SenderKey]) -> None:
        self._dirty_senders.update((sender, None) for sender in senders if sender in self._queues)
        await self._context.commit(self._build_transaction())

    def _build_batch_transaction(self) -> Transaction | None:
        return self._build_transaction() if self._dirty_senders else None

    def _build_transaction(self) -> Transaction:
        transaction = self._context.create_transaction()
        if self._has_unreported_gap:
            self._has_unreported_gap = False
            transaction.append_status(routes.PARSED_STREAM, StateInput(gap=True))
        now = time.monotonic()
        limit = self._apply_fleet_limit()
        dirty_senders = self._dirty_senders
        self._dirty_senders = {}
        for sender in dirty_senders:
            queue = self._queues[sender]
            batch = queue.release_items(now, limit)
            _write_outputs(transaction, sender, batch)
            _write_queue_state(transaction, sender, queue, batch)
            if queue.size:
                self._nonempty_queues[sender] = queue
            else:
                self._nonempty_queues.pop(sender, None)
            if queue.deadline is not None:
                self._deadline_changed.set()
        self.timing.backlogs["metadata"] = sum(len(queue.waiting) for queue in self._nonempty_queues.values())
        return transaction

    def _apply_fleet_limit(self) -> int:
        """Return the queue length that keeps the fleet within `MAX_TOTAL_HELD_ITEMS`, and mark longer queues dirty.

        A queue can hold twice its limit: once in waiting items, and once in unresolved events.
        """
        if sum(queue.size for queue in self._nonempty_queues.values()) <= MAX_TOTAL_HELD_ITEMS // 2:
            return MAX_QUEUE_LENGTH
        queue_count = len(self._nonempty_queues.keys() | self._dirty_senders.keys())
        limit = min(MAX_QUEUE_LENGTH, max(1, MAX_TOTAL_HELD_ITEMS // (2 * queue_count)))
        for sender, queue in self._nonempty_queues.items():
            if queue.size > 2 * limit:
                self._dirty_senders[sender] = None
        return limit


def _write_outputs(transaction: Transaction, sender: SenderKey, batch: ReleaseBatch) -> None:
    drone_id, component_id = sender
    for loss in batch.losses:
        notice = LossNotice(
            drone_id=drone_id,
            component_id=component_id,
            boot_id=loss.boot_id,
            first_sequence=loss.first_sequence,
            count=loss.item_count,
            reason="trimmed",
            timestamp=time.time(),
            kind=loss.kind,
        )
        transaction.append_event(routes.LOST_STREAM, routes.LOST, drone_id, notice)
    for output in batch.outputs:
        if isinstance(output, StateInput):
            transaction.append_status(routes.PARSED_STREAM, output)
        else:
            event, update = output
            report = update.to_json() if update else b""
            transaction.append_event(routes.PARSED_STREAM, routes.PARSED, event.namespace, event, report)


def _write_queue_state(transaction: Transaction, sender: SenderKey, queue: ComponentQueue, batch: ReleaseBatch) -> None:
    for order, item in batch.held_updates.items():
        if item:
            transaction.add_command("HSET", routes.HELD_EVENTS, (), order, schema.serialize_held_item(item))
        else:
            transaction.add_command("HDEL", routes.HELD_EVENTS, (), order)
    field = format_sender_key(sender)
    transaction.add_command("HSET", routes.PARSER_PROGRESS, (), field, schema.serialize_progress(queue.progress))
    if batch.has_report_changed:
        transaction.add_command("HSET", routes.REPORTS, (), field, schema.serialize_assembler(queue.assembler))
