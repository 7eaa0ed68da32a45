"""Buffers the items of a tlog in a temporary file, so that memory use does not depend on the length of the log.

The first items stay in memory. Most logs have no more than those.
"""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

from mavevents.models.base import construct_unvalidated
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus

MAX_ITEMS_IN_MEMORY = 25_000  # about 40 MB
_BATCH_SIZE = 256
_FILE_BUFFER_BYTES = 1 << 18

type _Item = RawEvent | VehicleStatus | LossNotice


class Spool:
    """Add all items first, then iterate any number of times."""

    def __init__(self) -> None:
        # The file has no name, so it contains only what this object has pickled.
        self._file = tempfile.SpooledTemporaryFile(_FILE_BUFFER_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._first_items: list[_Item] = []
        self._written_batch_count = 0
        self._pending_batch: list[tuple[type[_Item], dict[str, Any]]] = []

    def add(self, item: _Item) -> None:
        if len(self._first_items) < MAX_ITEMS_IN_MEMORY:
            self._first_items.append(item)
            return
        self._pending_batch.append((type(item), item.__dict__))
        if len(self._pending_batch) == _BATCH_SIZE:
            self._file.write(pickle.dumps(self._pending_batch, pickle.HIGHEST_PROTOCOL))
            self._written_batch_count += 1
            self._pending_batch = []

    def __iter__(self) -> Iterator[_Item]:
        yield from self._first_items
        self._file.seek(0)
        for index in range(self._written_batch_count + 1):
            batch = pickle.load(self._file) if index < self._written_batch_count else self._pending_batch
            yield from [construct_unvalidated(model, fields) for model, fields in batch]
