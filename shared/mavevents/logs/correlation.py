"""Relates the events of a decoded log to the changes derived from them, so that a timeline can show each fact once.

A change that derives from a logged status has no `event_uid`, even if an event reports the same fact.
"""

from mavevents.autopilots.ardupilot.texts import parse_waypoint_text
from mavevents.logs.dataflash import coded_events
from mavevents.logs.onboard import CORRELATION_WINDOW_US
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change


def get_reached_item(event: ParsedEvent) -> int | None:
    """Return the index of the mission item that a status text reports as reached, or None for any other event."""
    waypoint = parse_waypoint_text(event.text or "")
    return waypoint.item if waypoint else None


def is_fault_record(event: ParsedEvent) -> bool:
    """Return whether `event` was generated from a numeric code in an onboard log, and not sent by the firmware."""
    return event.namespace == coded_events.NAMESPACE


def is_source_of_problem(event: ParsedEvent, change: Change) -> bool:
    """Return whether `event` is the fault record from which the problem in `change` was derived."""
    is_simultaneous = abs(event.timestamp - change.timestamp) <= CORRELATION_WINDOW_US / 1e6
    return is_fault_record(event) and change.detail is not None and is_simultaneous
