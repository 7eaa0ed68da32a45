"""Assembles health and arming reports from their events.

- Events are recognized by group and type, never by id. Other events may be interleaved.
- An arming summary opens a chunk, checks add problems to it, and the health summary of that chunk completes it.
- Chunks persist and are merged: verdicts by AND, component flags by OR, problems in chunk order.
- Verdicts come only from the summary's masks. A report lists at most 14 checks, and not every check blocks arming.
- Lost events may belong to any chunk, so after a loss each chunk is stale until it has been received again completely.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, reduce
from operator import and_

from pydantic import Field

from mavevents.autopilots.generic import Autopilot
from mavevents.definitions.arguments import Argument
from mavevents.definitions.model import Definitions, EventDefinition
from mavevents.models.base import Payload, construct_unvalidated
from mavevents.models.health import ComponentHealth, ModeVerdict, Problem
from mavevents.models.levels import LEVEL_RANKS, Level
from mavevents.state.arming.reasons import affects_armable_mode

REPORT_GROUPS = ("arming_check", "health")
MAX_CHUNKS = 8
MAX_PROBLEMS_PER_CHUNK = 64
_MAX_CACHED_BIT_NAMES = 256

# Indexes of the arming summary's arguments whose enums name the bits.
_COMPONENTS_ARGUMENT = 1
_MODES_ARGUMENT = 3


class Report(Payload):
    """A complete health and arming report. Its field names are part of the stored formats."""

    modes: dict[str, ModeVerdict]
    mode_names: dict[int, str]  # by custom_mode
    components: dict[str, ComponentHealth]
    problems: tuple[Problem, ...]
    mode_labels: dict[str, str] = Field(default_factory=dict)
    component_labels: dict[str, str] = Field(default_factory=dict)
    masks: tuple[int, ...] = ()  # mode masks: `can_arm`, `can_run`, then one for each problem

    def copy_with_mode(self, custom_mode: int, name: str, bit: int) -> Report:
        """Return a copy that includes a mode which the metadata omits. Its verdict is `bit` of the masks."""
        can_arm, can_run, *problem_applies = (bool(mask >> bit & 1) for mask in self.masks)
        problems = tuple(
            problem.model_copy(update={"modes": (*problem.modes, name)}) if applies else problem
            for problem, applies in zip(self.problems, problem_applies, strict=True)
        )
        modes = self.modes | {name: ModeVerdict(can_arm=can_arm, can_run=can_run)}
        mode_names = self.mode_names | {custom_mode: name}
        return self.model_copy(update={"modes": modes, "mode_names": mode_names, "problems": problems})

    def get_mode_problems(self, mode: str) -> list[Problem]:
        return [problem for problem in self.problems if mode in problem.modes]

    def get_refusal_problems(self, custom_mode: int, autopilot: Autopilot) -> list[Problem]:
        """Return the problems that block `custom_mode`: those of level warning or worse, or all if there are none."""
        report = self
        bit = autopilot.get_report_bit(custom_mode)
        if custom_mode not in self.mode_names and bit is not None and self.masks:
            report = self.copy_with_mode(custom_mode, autopilot.get_mode_name(0, custom_mode), bit)
        mode = report.mode_names.get(custom_mode, "")
        problems = report.get_mode_problems(mode)
        if mode in report.modes and not report.modes[mode].can_arm:
            problems = [problem for problem in problems if report._is_blocking(problem, mode, autopilot)]
        severe_problems = [problem for problem in problems if LEVEL_RANKS[problem.level] <= LEVEL_RANKS["warning"]]
        return severe_problems or problems

    def _is_blocking(self, problem: Problem, mode: str, autopilot: Autopilot) -> bool:
        is_blocking = autopilot.is_blocking_check(problem, mode)
        if is_blocking is None:
            return not affects_armable_mode(problem, self.modes)
        return is_blocking


class ReportUpdate(Payload):
    """The state of a component's report after an event that changed it."""

    report: Report | None  # None unless the report is complete and current
    received_at: float


@dataclass(slots=True, kw_only=True)
class ReportChunk:
    number: int
    can_arm_mask: int
    can_run_mask: int
    present_components: list[str] = field(default_factory=list)
    error_components: list[str]
    warning_components: list[str]
    problems: list[Problem] = field(default_factory=list)
    problem_masks: list[int] = field(default_factory=list)  # the mode mask of each problem
    is_current: bool = True


def _is_summary(event: EventDefinition, group: str) -> bool:
    # Before 2022-08-31 the arming summary had four arguments, with one mask for both verdicts. libevents ignores it.
    min_argument_count = 5 if group == "arming_check" else 4
    return event.group == group and event.type == "summary" and len(event.arguments) >= min_argument_count


def defines_reports(definitions: Definitions) -> bool:
    """Return whether the firmware defines both summaries, and so can send complete reports."""
    return all(any(_is_summary(event, group) for event in definitions) for group in REPORT_GROUPS)


@dataclass(slots=True, kw_only=True)
class ReportAssembler:
    """Assembles the reports of one boot of one component."""

    chunks: dict[int, ReportChunk] = field(default_factory=dict)  # the complete chunks, by number
    open_chunk: ReportChunk | None = None
    latest: Report | None = None  # the last complete report, even if it is stale

    @property
    def current(self) -> Report | None:
        """The latest report, unless a chunk is open or stale."""
        if self.open_chunk is None and all(chunk.is_current for chunk in self.chunks.values()):
            return self.latest
        return None

    def on_loss(self) -> None:
        self.open_chunk = None
        for chunk in self.chunks.values():
            chunk.is_current = False

    def on_event(
        self, event: EventDefinition, data: bytes, level: Level, definitions: Definitions, component_id: int
    ) -> None:
        """Process an event of one of the `REPORT_GROUPS`."""
        chunk = self.open_chunk
        if not event.type:
            if chunk and len(event.arguments) >= 2 and len(chunk.problems) < MAX_PROBLEMS_PER_CHUNK:
                problem, mask = _build_problem(_get_bit_names(definitions, event, component_id), event, data, level)
                chunk.problems.append(problem)
                chunk.problem_masks.append(mask)
        elif _is_summary(event, "arming_check"):
            self._begin_chunk(event.arguments, _unpack_integers(event, data))
        elif chunk and _is_summary(event, "health"):
            values = _unpack_integers(event, data)
            has_capacity = chunk.number in self.chunks or len(self.chunks) < MAX_CHUNKS
            if values[0] == chunk.number and has_capacity:
                self._complete_chunk(chunk, event.arguments, values)
                self.latest = self._merge_chunks(_get_bit_names(definitions, event, component_id))

    def _begin_chunk(self, arguments: Sequence[Argument], values: list[int]) -> None:
        if self.open_chunk and self.open_chunk.number in self.chunks:  # the open chunk was never completed
            self.chunks[self.open_chunk.number].is_current = False
        self.open_chunk = ReportChunk(
            number=values[0],
            error_components=_decode_mask(arguments[1], values[1]),
            warning_components=_decode_mask(arguments[2], values[2]),
            can_arm_mask=values[3],
            can_run_mask=values[4],
        )

    def _complete_chunk(self, chunk: ReportChunk, arguments: Sequence[Argument], values: list[int]) -> None:
        chunk.present_components = _decode_mask(arguments[1], values[1])
        chunk.error_components += _decode_mask(arguments[2], values[2])
        chunk.warning_components += _decode_mask(arguments[3], values[3])
        self.chunks[chunk.number] = chunk
        self.open_chunk = None

    def _merge_chunks(self, bit_names: _BitNames) -> Report:
        chunks = [self.chunks[number] for number in sorted(self.chunks)]
        can_arm_mask = reduce(and_, [chunk.can_arm_mask for chunk in chunks])
        can_run_mask = reduce(and_, [chunk.can_run_mask for chunk in chunks])
        present = tuple([*chunk.present_components for chunk in chunks])
        errors = tuple([*chunk.error_components for chunk in chunks])
        warnings = tuple([*chunk.warning_components for chunk in chunks])
        problems = tuple([*chunk.problems for chunk in chunks])
        problem_masks = [*chunk.problem_masks for chunk in chunks]
        has_all_masks = len(problem_masks) == len(problems)  # a migrated chunk has none
        fields = {
            "modes": dict(_build_mode_verdicts(bit_names, can_arm_mask, can_run_mask)),
            "mode_names": dict(bit_names.mode_names),
            "components": dict(_build_components(bit_names, present, errors, warnings)),
            "problems": problems,
            "mode_labels": dict(bit_names.mode_labels),
            "component_labels": dict(bit_names.component_labels),
            "masks": (can_arm_mask, can_run_mask, *problem_masks) if has_all_masks else (),
        }
        return construct_unvalidated(Report, fields)


def _unpack_integers(event: EventDefinition, data: bytes) -> list[int]:
    """Return the event's argument values, with 0 for each value that is not an integer."""
    return [int(value) if isinstance(value, int) else 0 for value in event.unpack_values(data)]


def _get_names_by_bit(argument: Argument | None) -> dict[int, str]:
    entries = argument.enum.entries if argument and argument.enum else {}
    return {value.bit_length() - 1: entry.name for value, entry in entries.items() if value.bit_count() == 1}


def _get_labels(argument: Argument | None) -> dict[str, str]:
    entries = argument.enum.entries if argument and argument.enum else {}
    return {entry.name: entry.description for entry in entries.values() if entry.description}


def _decode_mask(argument: Argument, mask: int) -> list[str]:
    """Return the names of the bits that are set in `mask`."""
    if not argument.enum or not mask:
        return []
    return [
        entry.name
        for value, entry in argument.enum.entries.items()
        if mask & value and value.bit_count() == 1 and entry.name != "none"
    ]


def _find_arming_summary(definitions: Definitions, namespace: str) -> EventDefinition | None:
    """Return the arming summary of `namespace`, or else that of any namespace."""
    summaries = [event for event in definitions.summaries if _is_summary(event, "arming_check")]
    candidates = [event for event in summaries if event.namespace == namespace] or summaries
    return candidates[0] if candidates else None


class _BitNames:
    """The names of mode groups and health components by bit index, from the enums of the arming summary."""

    def __init__(self, definitions: Definitions, event: EventDefinition, component_id: int) -> None:
        summary = _find_arming_summary(definitions, event.namespace)
        self._definitions = definitions
        self._modes_argument = summary.arguments[_MODES_ARGUMENT] if summary else None
        self._components_argument = summary.arguments[_COMPONENTS_ARGUMENT] if summary else None
        tables = [definitions.components.get(table_id) for table_id in (component_id, event.id >> 24)]
        mode_groups = next((table.mode_groups for table in tables if table and table.mode_groups), {})
        enum_names = _get_names_by_bit(self._modes_argument)
        # PX4's table of mode groups has entries that its enum lacks. Their bits are valid nonetheless.
        self.modes = {bit: enum_names.get(bit, f"group_{bit}") for bit in sorted({*enum_names, *mode_groups})}
        self.mode_names = {mode: self.modes[bit] for bit, modes in mode_groups.items() for mode in modes}
        component_names = _get_names_by_bit(self._components_argument)
        self.components = {bit: name for bit, name in component_names.items() if name != "none"}

    @cached_property
    def component_labels(self) -> dict[str, str]:
        labels = _get_labels(self._components_argument)
        return {name: labels[name] for name in self.components.values() if name in labels}

    @cached_property
    def mode_labels(self) -> dict[str, str]:
        """Prefers the enum of modes to that of groups: it has the names that pilots know ("Hold" for `auto_loiter`)."""
        labels = _get_labels(self._modes_argument)
        for enum_name, enum in self._definitions.enums.items():
            if enum_name.endswith("::navigation_mode_t"):
                labels |= {entry.name.removeprefix("auto_"): entry.description for entry in enum.entries.values()}
        return {name: re.sub(" (mode|control)$", "", labels[name]) for name in self.modes.values() if labels.get(name)}


# The functions below are cached because each report repeats most of the previous report. The models are frozen.
_get_mode_verdict = cache(ModeVerdict)
_get_component_health = cache(ComponentHealth)
_bit_names_cache: dict[tuple[EventDefinition, int], _BitNames] = {}  # the key omits `Definitions`, so no `lru_cache`


def _get_bit_names(definitions: Definitions, event: EventDefinition, component_id: int) -> _BitNames:
    key = (event, component_id)
    if key not in _bit_names_cache:
        if len(_bit_names_cache) >= _MAX_CACHED_BIT_NAMES:
            _bit_names_cache.clear()
        _bit_names_cache[key] = _BitNames(definitions, event, component_id)
    return _bit_names_cache[key]


@lru_cache(maxsize=64)
def _build_mode_verdicts(bit_names: _BitNames, can_arm_mask: int, can_run_mask: int) -> dict[str, ModeVerdict]:
    return {
        name: _get_mode_verdict(can_arm=bool(can_arm_mask >> bit & 1), can_run=bool(can_run_mask >> bit & 1))
        for bit, name in bit_names.modes.items()
    }


@lru_cache(maxsize=64)
def _build_components(
    bit_names: _BitNames, present: tuple[str, ...], errors: tuple[str, ...], warnings: tuple[str, ...]
) -> dict[str, ComponentHealth]:
    return {
        name: _get_component_health(present=name in present, error=name in errors, warning=name in warnings)
        for name in dict.fromkeys([*bit_names.components.values(), *present, *errors, *warnings])
    }


@lru_cache(maxsize=256)
def _build_problem(bit_names: _BitNames, event: EventDefinition, data: bytes, level: Level) -> tuple[Problem, int]:
    """Return the problem that a check event reports, and its mode mask."""
    mode_mask, component_bit, *_ = _unpack_integers(event, data)
    message, description = event.render(data)
    problem = Problem(
        name=event.name,
        message=message,
        description=description,
        level=level,
        component=bit_names.components.get(component_bit),
        modes=tuple(name for bit, name in bit_names.modes.items() if mode_mask >> bit & 1),
        parameters=event.parameters,
        links=event.links,
    )
    return problem, mode_mask
