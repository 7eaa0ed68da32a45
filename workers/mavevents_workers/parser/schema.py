"""The stored format of the parser's state. The classes that compute the state can change without affecting it.

| hash | value |
| --- | --- |
| `mavevents:progress` | `_StoredProgress` as JSON |
| `mavevents:reports` | `_StoredAssembler` as JSON |
| `mavevents:held` | a marker byte, then a `RawEvent` or a `VehicleStatus` exactly as in its stream |

A missing or unknown field raises `ValueError`. JSON without `version` is version 1, and is migrated when it is read.
To change a schema, increase its version and add a migration.
"""

from collections.abc import Callable
from typing import Any, Literal

import orjson
from pydantic import BaseModel

from mavevents.models.events import RawEvent
from mavevents.models.health import ComponentHealth, ModeVerdict, Problem
from mavevents.models.status import VehicleStatus
from mavevents.state.parsing.reports import Report, ReportAssembler, ReportChunk
from mavevents_workers.parser.queue import HeldItem, Progress

_WAITING_MARKER = b"w"
_UNRESOLVED_MARKER = b"u"
_STATUS_MARKER = b"s"

type _JsonObject = dict[str, Any]


class _Schema(BaseModel, extra="forbid", defer_build=True):
    pass


class _StoredProgress(_Schema):
    version: Literal[2]
    boot_id: str
    index: int
    sequence: int
    lost_after: int
    output_boot_id: str
    text_count: int


class _StoredChunk(_Schema):
    number: int
    can_arm: int
    can_run: int
    present: list[str]
    error: list[str]
    warning: list[str]
    problems: list[Problem]
    masks: list[int]
    current: bool


class _StoredReport(_Schema):
    modes: dict[str, ModeVerdict]
    mode_names: dict[int, str]
    components: dict[str, ComponentHealth]
    problems: tuple[Problem, ...]
    mode_labels: dict[str, str]
    component_labels: dict[str, str]
    masks: tuple[int, ...]


class _StoredAssembler(_Schema):
    version: Literal[2]
    chunks: dict[int, _StoredChunk]
    partial: _StoredChunk | None
    latest: _StoredReport | None


def serialize_progress(progress: Progress) -> bytes:
    return orjson.dumps(
        {
            "version": 2,
            "boot_id": progress.boot_id,
            "index": progress.index,
            "sequence": progress.sequence,
            "lost_after": progress.lost_after,
            "output_boot_id": progress.output_boot_id,
            "text_count": progress.text_count,
        }
    )


def deserialize_progress(data: bytes) -> Progress:
    stored = _StoredProgress.model_validate(_load_document(data, _migrate_progress))
    return Progress(
        boot_id=stored.boot_id,
        index=stored.index,
        sequence=stored.sequence,
        lost_after=stored.lost_after,
        output_boot_id=stored.output_boot_id,
        text_count=stored.text_count,
    )


def serialize_assembler(assembler: ReportAssembler) -> bytes:
    stored = _StoredAssembler(
        version=2,
        chunks={number: _to_stored_chunk(chunk) for number, chunk in assembler.chunks.items()},
        partial=_to_stored_chunk(assembler.open_chunk) if assembler.open_chunk else None,
        latest=_StoredReport.model_validate(vars(assembler.latest)) if assembler.latest else None,
    )
    return stored.model_dump_json().encode()


def deserialize_assembler(data: bytes) -> ReportAssembler:
    stored = _StoredAssembler.model_validate(_load_document(data, _migrate_assembler))
    return ReportAssembler(
        chunks={number: _from_stored_chunk(chunk) for number, chunk in stored.chunks.items()},
        open_chunk=_from_stored_chunk(stored.partial) if stored.partial else None,
        latest=Report.model_validate(vars(stored.latest), extra="forbid") if stored.latest else None,
    )


def serialize_held_item(item: HeldItem) -> bytes:
    if isinstance(item.payload, VehicleStatus):
        return _STATUS_MARKER + item.payload.to_json()
    marker = _UNRESOLVED_MARKER if item.is_unresolved else _WAITING_MARKER
    return marker + item.payload.to_json()


def deserialize_held_item(data: bytes) -> HeldItem:
    marker = data[:1]
    if marker == _STATUS_MARKER:
        return HeldItem(VehicleStatus.model_validate_json(data[1:]), is_unresolved=False)
    if marker not in (_WAITING_MARKER, _UNRESOLVED_MARKER):
        raise ValueError(f"unknown marker {marker!r}: expected w, u or s")
    return HeldItem(RawEvent.model_validate_json(data[1:]), is_unresolved=marker == _UNRESOLVED_MARKER)


def _to_stored_chunk(chunk: ReportChunk) -> _StoredChunk:
    return _StoredChunk(
        number=chunk.number,
        can_arm=chunk.can_arm_mask,
        can_run=chunk.can_run_mask,
        present=chunk.present_components,
        error=chunk.error_components,
        warning=chunk.warning_components,
        problems=chunk.problems,
        masks=chunk.problem_masks,
        current=chunk.is_current,
    )


def _from_stored_chunk(stored: _StoredChunk) -> ReportChunk:
    return ReportChunk(
        number=stored.number,
        can_arm_mask=stored.can_arm,
        can_run_mask=stored.can_run,
        present_components=stored.present,
        error_components=stored.error,
        warning_components=stored.warning,
        problems=stored.problems,
        problem_masks=stored.masks,
        is_current=stored.current,
    )


def _load_document(data: bytes, migrate_version_1: Callable[[_JsonObject], None]) -> object:
    document = orjson.loads(data)
    if isinstance(document, dict) and "version" not in document:
        try:
            migrate_version_1(document)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"not a valid value of version 1: {error!r}") from error
        document["version"] = 2
    return document


def _migrate_progress(document: _JsonObject) -> None:
    """Texts were not counted in version 1, so the total in `mavevents:serials` also starts at 0."""
    document.pop("saw_unknown", None)  # written only by the first release
    document["text_count"] = 0


def _migrate_assembler(document: _JsonObject) -> None:
    """Add the labels and masks, which the earlier releases of version 1 did not store."""
    for chunk in filter(None, [*document["chunks"].values(), document["partial"]]):
        chunk.setdefault("masks", [])
    if document["latest"]:
        document["latest"] = {"mode_labels": {}, "component_labels": {}, "masks": []} | document["latest"]
