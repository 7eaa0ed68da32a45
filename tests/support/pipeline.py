"""Runs the parser's and the health worker's logic on a `Vehicle`'s outputs, without Redis and on a fake clock."""

import itertools
from functools import cache

from mavevents.models.flight import Change
from mavevents.models.status import StateInput
from mavevents.state.machine import DroneMachine
from mavevents.state.storage import deserialize_state, serialize_state
from mavevents_workers.parser.definitions_cache import BootDefinitions
from mavevents_workers.parser.queue import ComponentQueue, QueuedItem
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from support.samples import make_metadata_state

DEFINITIONS, _ = load_firmware_metadata()


@cache
def _get_loaded_definitions(boot_id):
    return BootDefinitions(DEFINITIONS, is_pending=False, state=make_metadata_state(boot_id=boot_id))


def _get_missing_definitions(boot_id):
    return BootDefinitions(is_pending=False)


class Pipeline:
    """`changes` has every emitted change. `last_report` is the event that completed the newest health report."""

    def __init__(self, has_metadata=True):
        self.machine = DroneMachine("scout")
        self.changes = []
        self.last_report = None
        self._queue = ComponentQueue(_get_loaded_definitions if has_metadata else _get_missing_definitions, DEFINITIONS)
        self._serial_numbers = itertools.count()

    def enqueue_input(self, item):
        """Queue a `RawEvent` or a `VehicleStatus`."""
        self._queue.add_item(QueuedItem(next(self._serial_numbers), item, 0), after_gap=False)

    def restart_health(self):
        """Replace the state machine by one that is loaded from its serialized state."""
        self.machine = DroneMachine("scout", deserialize_state(serialize_state(self.machine.state)))

    def process_inputs(self, now):
        """Process the queued inputs and the timers, and return the requests to send to the vehicle."""
        machine = self.machine
        outputs = [*self._apply_input(item) for item in self._queue.release_items(now).outputs]
        if status := machine.status:
            outputs += machine.on_timer(machine.status_time + now - status.steady)
        self.changes += [output for output in outputs if isinstance(output, Change)]
        return machine.take_due_requests()

    def _apply_input(self, item):
        if isinstance(item, StateInput):
            return self.machine.on_status(item.status) if item.status else self.machine.on_metadata(item.metadata)
        event, update = item
        if update and update.report:
            self.last_report = event
        return self.machine.on_event(event, update)
