"""Payloads for raw events, parsed events, loss notices and emit requests."""

from typing import Any, Literal

from pydantic import Field

from mavevents.models.base import Byte, DroneId, Payload
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS, Level


class RawEvent(Payload):
    """An event as the vehicle sent it, or a STATUSTEXT with its chunks joined."""

    uid: str = Field(description="Globally unique, and never reused.")
    drone_id: DroneId = Field(description="The name set with `--drone`; by default the system id.")
    system_id: Byte = Field(description="MAVLink system id.")
    component_id: Byte = Field(description="MAVLink component id of the sender.")
    boot_id: str = Field(description="Changes when the sender reboots.")
    sequence: int | None = Field(description="The sender's 16-bit sequence number; null for a STATUSTEXT.")
    index: int | None = Field(None, description="Index within the boot. It counts lost events, and never wraps.")
    id: int = Field(description="Event id: the namespace's component, then a 24-bit sub id. 0 for a STATUSTEXT.")
    level: Level = Field(description="The severity for operators.")
    internal_level: Level = Field(description="The severity for logs.")
    data: str = Field(pattern=r"^(?:[0-9a-fA-F]{2})*$", description="Argument bytes in hex, without trailing zeros.")
    text: str | None = Field(None, description="The unmodified text of a STATUSTEXT; null for an event.")
    time_boot_ms: int = Field(description="Time of the event, in milliseconds since the sender booted.")
    timestamp: float = Field(description="Unix time of the event, on the bridge's clock.")
    received_at: float = Field(description="Unix time at which the bridge received it.")
    recovered: bool = Field(False, description="True if it was missed and then received by re-request.")
    lost_before: int = Field(0, ge=0, description="Number of events lost immediately before this event.")
    rebooted: bool = Field(False, description="True for the first event after a detected reboot.")
    replay: bool = Field(False, description="True if it comes from `mavevents replay`, not from a live vehicle.")


def get_most_severe_level(event: RawEvent) -> Level:
    """Return the more severe of `level` and `internal_level`.

    Either can be the less severe: PX4 logs an emergency battery level as info.
    """
    return event.level if LEVEL_RANKS[event.level] <= LEVEL_RANKS[event.internal_level] else event.internal_level


class ArgumentValue(Payload):
    """A decoded argument of an event."""

    name: str
    value: int | float | None = Field(description="Null for NaN and infinity.")
    label: str | None = Field(
        None, exclude_if=lambda label: label is None, description="Display text of an enum value."
    )
    entry: str | None = Field(
        None, exclude_if=lambda entry: entry is None, description="Name of an enum value. It is never translated."
    )


class ParsedEvent(RawEvent):
    """An event that is decoded and rendered with its metadata."""

    namespace: str = Field(description="From the metadata; otherwise `unknown` or `statustext`.")
    name: str = Field(description="The event's name; otherwise `unknown` or `statustext`.")
    group: str = Field(description="Such as `default`, `health`, `arming_check`, `calibration`.")
    type: str = Field(description="The event type in the metadata; usually empty.")
    known: bool = Field(description="False without a definition. A resolved copy may follow under the same `uid`.")
    resolved: bool = Field(False, description="True for the second copy of an initially unknown event.")
    message: str = Field(description="One line; appended problems follow on further lines.")
    description: str = Field(description="Detailed help text; often empty.")
    arguments: tuple[ArgumentValue, ...] = Field(
        (), description="`name`, `value`, and for an enum `label` and `entry`."
    )
    problems: tuple[Problem, ...] = Field((), description="The failed checks that caused a refused mode or a failsafe.")
    display: bool = Field(description="True if it should be displayed to an operator.")
    parameters: tuple[str, ...] = Field((), description="Vehicle parameters referenced in the texts.")
    links: tuple[str, ...] = Field((), description="The http and https links in the texts.")


class LossNotice(Payload):
    """Reports events or texts that will never be delivered."""

    drone_id: DroneId
    component_id: Byte
    boot_id: str
    first_sequence: int = Field(description="Sequence number of the first lost event; 0 for texts.")
    count: int = Field(description="Number of lost events or texts.")
    reason: str = Field(description="`unavailable`, `timeout`, `reboot`, `overflow`, `trimmed` or `end_of_log`.")
    timestamp: float = Field(description="Unix time at which they were declared lost.")
    kind: Literal["events", "texts"] = Field("events", description="`texts` for STATUSTEXTs, which have no sequence.")


class EmitRequest(Payload):
    """A service's request to send an event."""

    drone_id: str
    name: str = Field(max_length=200, description="`namespace::name`, or the name alone.")
    level: Level = "info"
    arguments: dict[str, Any] = Field({}, description="By name. An enum accepts an entry's name or value.")
    request_id: str | None = Field(None, max_length=200, description="Echoed in the result.")


class EmitResult(Payload):
    """The result of a request on `events:emit`."""

    request_id: str | None
    drone_id: str | None
    ok: bool
    sequence: int | None = Field(None, description="The sequence number assigned to the event.")
    error: str | None = Field(None, description="The reason for a refusal.")
