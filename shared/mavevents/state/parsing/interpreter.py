"""Converts the raw events of one boot of one component into parsed events, and feeds its report assembler."""

import math
import re
from functools import lru_cache
from typing import Any

from mavevents.autopilots import get_autopilot_by_namespace
from mavevents.definitions.arguments import Argument, Value
from mavevents.definitions.loader import STATUSTEXT_NAMESPACE, UNKNOWN_NAMESPACE
from mavevents.definitions.model import APPEND_TYPE, SUB_ID_MASK, Definitions, EventDefinition
from mavevents.definitions.style import Style, escape_text
from mavevents.models.base import construct_unvalidated
from mavevents.models.events import ArgumentValue, ParsedEvent, RawEvent, get_most_severe_level
from mavevents.models.levels import DISPLAYED_LEVELS
from mavevents.state.parsing.reports import REPORT_GROUPS, Report, ReportAssembler, ReportUpdate

# PX4 colors some texts for its console, and the length limit of a text may truncate an escape sequence.
_COLOR_CODE = re.compile(r"\x1b(?:\[[0-9;]*m|\[0?K|(?:\[[0-9;]*)?\Z)")

# The fields that `ParsedEvent` adds to `RawEvent`, in serialization order.
_UNKNOWN_EVENT_FIELDS: dict[str, Any] = {
    "namespace": UNKNOWN_NAMESPACE,
    "name": UNKNOWN_NAMESPACE,
    "group": "",
    "type": "",
    "known": False,
    "resolved": False,
    "message": "",
    "description": "",
    "arguments": (),
    "problems": (),
    "display": False,
    "parameters": (),
    "links": (),
}
_TEXT_FIELDS = _UNKNOWN_EVENT_FIELDS | {
    "namespace": STATUSTEXT_NAMESPACE,
    "name": STATUSTEXT_NAMESPACE,
    "group": "default",
    "known": True,
}


def strip_color_codes(text: str) -> str:
    return _COLOR_CODE.sub("", text)


def interpret_event(
    raw: RawEvent, definitions: Definitions, assembler: ReportAssembler
) -> tuple[ParsedEvent, ReportUpdate | None]:
    """Return the parsed event, and a `ReportUpdate` if the event changed the state of the health report."""
    if raw.text is not None:
        message = escape_text(strip_color_codes(raw.text).strip(), definitions.style)
        return _build_plain_event(raw, _TEXT_FIELDS, message), None
    definition = definitions.events.get(raw.id)
    report_definition = definition if definition and definition.group in REPORT_GROUPS else None
    update = None
    if raw.lost_before or report_definition:
        update = _update_report(raw, report_definition, definitions, assembler)
    if definition is None:
        message = escape_text(_describe_unknown_event(raw), definitions.style)
        return _build_plain_event(raw, _UNKNOWN_EVENT_FIELDS, message), update
    fields = raw.__dict__ | _render_fields(definition, raw.data, definitions.style)
    if definition.group == "default":
        fields["display"] = get_most_severe_level(raw) in DISPLAYED_LEVELS
    if definition.type == APPEND_TYPE and assembler.latest:
        _append_problems(fields, assembler.latest)
    return construct_unvalidated(ParsedEvent, fields), update


def _update_report(
    raw: RawEvent, definition: EventDefinition | None, definitions: Definitions, assembler: ReportAssembler
) -> ReportUpdate | None:
    """`definition` is None for an event that is not part of a report."""
    previous_report = assembler.current
    previous_chunk = assembler.open_chunk
    if raw.lost_before:
        assembler.on_loss()
    if definition:
        assembler.on_event(definition, bytes.fromhex(raw.data), raw.level, definitions, raw.component_id)
    report = assembler.current
    if raw.lost_before or report is not previous_report or assembler.open_chunk is not previous_chunk:
        return construct_unvalidated(ReportUpdate, {"report": report, "received_at": raw.received_at})
    return None


def _describe_unknown_event(raw: RawEvent) -> str:
    message = f"Unknown event {raw.id} (sub id {raw.id & SUB_ID_MASK})"
    return f"{message}, data {raw.data}" if raw.data else message


def _build_plain_event(raw: RawEvent, constant_fields: dict[str, Any], message: str) -> ParsedEvent:
    """Build the parsed form of a text or an unknown event, which have no definition."""
    fields = raw.__dict__ | constant_fields
    fields["message"] = message
    fields["display"] = get_most_severe_level(raw) in DISPLAYED_LEVELS
    return construct_unvalidated(ParsedEvent, fields)


@lru_cache(maxsize=512)  # each health report repeats most events of the previous report
def _render_fields(definition: EventDefinition, hex_data: str, style: Style) -> dict[str, Any]:
    """Return the fields that depend only on the definition and the argument bytes. Do not modify the result."""
    data = bytes.fromhex(hex_data)
    pairs = zip(definition.arguments, definition.unpack_values(data), strict=True)
    message, description = definition.render(data)
    return {
        "namespace": definition.namespace,
        "name": definition.name,
        "group": definition.group,
        "type": definition.type,
        "known": True,
        "resolved": False,
        "message": message,
        "description": description,
        "arguments": tuple([_build_argument(argument, value, style) for argument, value in pairs]),
        "problems": (),
        "display": False,
        "parameters": definition.parameters,
        "links": definition.links,
    }


def _build_argument(argument: Argument, value: Value, style: Style) -> ArgumentValue:
    if not argument.enum:
        return ArgumentValue(name=argument.name, value=value if math.isfinite(value) else None)
    label = escape_text(argument.enum.format_value(int(value)), style)
    entry = None if argument.enum.is_bitfield else argument.enum.entries.get(int(value))
    return ArgumentValue(name=argument.name, value=value, label=label, entry=entry.name if entry else None)


def _append_problems(fields: dict[str, Any], report: Report) -> None:
    """Add the problems of the mode in the event's first argument to `problems` and `message`."""
    arguments: tuple[ArgumentValue, ...] = fields["arguments"]
    if not arguments or not isinstance(arguments[0].value, int):
        return
    problems = report.get_refusal_problems(arguments[0].value, get_autopilot_by_namespace(fields["namespace"]))
    if len(problems) > 1:
        problem_text = "".join(f"- {problem.message}\n" for problem in problems)
    else:
        problem_text = "".join(problem.message for problem in problems)
    fields["message"] = "\n".join(filter(None, (fields["message"], problem_text)))
    fields["problems"] = tuple(problems)
