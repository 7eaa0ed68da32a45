"""Decodes a log into the events and changes that the parser and the health worker would have stored."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator
from itertools import batched
from operator import itemgetter
from pathlib import Path

from mavevents.definitions.style import Style
from mavevents.definitions.translation import Translation
from mavevents.files import FileOrBytes
from mavevents.logs.opening import open_log
from mavevents.logs.recording import Dropout, LogOptions
from mavevents.logs.rendering import InterpretedEvent, MetadataResolver, RenderedItem, Renderer
from mavevents.models.events import LossNotice, ParsedEvent
from mavevents.models.flight import Change
from mavevents.models.health import Calibration
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.machine import DroneMachine, Output

logger = logging.getLogger("mavevents")

_BATCH_SIZE = 512  # running each stage on a batch is 12% faster, because the CPU caches stay warm
# The fields that can cause a change. Half of a flight's statuses differ only in `battery_percent`.
_get_significant_fields = itemgetter(*VehicleStatus.model_fields.keys() - {"battery_percent", "steady", "timestamp"})

type DecodedItem = ParsedEvent | LossNotice | Dropout | VehicleStatus | Change


def read_log(
    path: str | os.PathLike[str],
    *,
    metadata: FileOrBytes | None = None,
    style: Style | None = None,
    translation: FileOrBytes | None = None,
    on_warning: Callable[[str], object] = logger.warning,
) -> Iterator[ParsedEvent]:
    """Yield every event and text of a log, once and in order. `lost_before` and `boot_id` show gaps and reboots.

    Args:
        path: A ULog, DataFlash log, tlog or raw capture, which may be compressed with gzip, xz or zip.
        metadata: Any source that `load_definitions` accepts. It is used for boots without metadata in the log.
        style: The profile, markup and units of the messages.
        translation: A Qt `.ts` file, plain or xz.
        on_warning: Called with each warning, for example about a truncated log.
    """
    recording = open_log(Path(path), LogOptions(warn=on_warning))
    loaded_translation = None if translation is None else Translation.from_source(translation)
    resolver = MetadataResolver(recording, metadata)
    return extract_events(Renderer(recording, resolver, style or Style(), loaded_translation))


def extract_events(items: Iterable[RenderedItem]) -> Iterator[ParsedEvent]:
    return (item.event for item in items if isinstance(item, InterpretedEvent))


def derive_changes(items: Iterable[RenderedItem], *, explain: bool = False) -> Iterator[DecodedItem]:
    """Yield the events, losses and significant statuses of `items`, each followed by the changes that it causes.

    With `explain=True`, each inferred change names its rule and its evidence.
    """
    fleet = _FleetMachines(explain=explain)
    for batch in batched(items, _BATCH_SIZE, strict=False):
        yield from [output for item in batch for output in fleet.on_item(item) if not isinstance(output, Calibration)]
    yield from (output for output in fleet.on_end() if isinstance(output, Change))


class _FleetMachines:
    """One state machine per drone. All share the log's clock, so the input of any drone advances all timers."""

    def __init__(self, *, explain: bool) -> None:
        self._explain = explain
        self._machines: dict[str, DroneMachine] = {}
        self._status_fingerprints: dict[str, object] = {}  # of the last status that each machine received
        self._unix_offset = 0.0
        self._deadline = math.inf  # on the log's monotonic clock

    def on_item(self, item: RenderedItem) -> list[DecodedItem | Output]:
        if isinstance(item, InterpretedEvent):
            return self._on_event(item)
        if isinstance(item, VehicleStatus):
            return self._on_status(item)
        if isinstance(item, MetadataState):
            return self._on_metadata(item)
        return [item]

    def on_end(self) -> Iterator[Output]:
        for machine in self._machines.values():
            yield from machine.on_end()

    def _on_event(self, item: InterpretedEvent) -> list[DecodedItem | Output]:
        event = item.event
        now = event.received_at - self._unix_offset
        outputs = self._run_timers(now) if now >= self._deadline else []
        outputs.append(event)
        machine = self._get_machine(event.drone_id)
        previous_revision = machine.revision
        outputs += machine.on_event(event, item.update)
        if machine.revision != previous_revision:
            self._update_deadline(machine)
        return outputs

    def _on_status(self, status: VehicleStatus) -> list[DecodedItem | Output]:
        outputs = self._run_timers(status.steady) if status.steady >= self._deadline else []
        self._unix_offset = status.timestamp - status.steady
        fingerprint = (_get_significant_fields(status.__dict__), round(self._unix_offset, 3))
        if fingerprint == self._status_fingerprints.get(status.drone_id):
            return outputs
        self._status_fingerprints[status.drone_id] = fingerprint
        machine = self._get_machine(status.drone_id)
        outputs.append(status)
        outputs += machine.on_status(status)
        self._update_deadline(machine)
        return outputs

    def _on_metadata(self, state: MetadataState) -> list[DecodedItem | Output]:
        machine = self._get_machine(state.drone_id)
        outputs: list[DecodedItem | Output] = [*machine.on_metadata(state)]
        self._update_deadline(machine)
        return outputs

    def _get_machine(self, drone_id: str) -> DroneMachine:
        if drone_id not in self._machines:
            self._machines[drone_id] = DroneMachine(drone_id, explain=self._explain)
        return self._machines[drone_id]

    def _update_deadline(self, machine: DroneMachine) -> None:
        self._deadline = min(self._deadline, machine.deadline - machine.clock_offset)

    def _run_timers(self, now: float) -> list[DecodedItem | Output]:
        outputs: list[DecodedItem | Output] = []
        self._deadline = math.inf
        for machine in self._machines.values():
            clock_offset = machine.clock_offset
            if machine.deadline <= now + clock_offset:
                outputs += machine.on_timer(now + clock_offset)
            self._deadline = min(self._deadline, machine.deadline - clock_offset)
        return outputs
