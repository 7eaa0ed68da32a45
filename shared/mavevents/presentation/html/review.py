"""Renders the report of one or more logs: the table of flights, notes on damaged logs, and each flight."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from mavevents.logs.review.extraction import LogContent
from mavevents.logs.review.flights import MergedFlight
from mavevents.models.history import Blocker
from mavevents.presentation.formatting import format_drone_name
from mavevents.presentation.html.event_list import Row, build_dated_rows
from mavevents.presentation.html.markup import Element
from mavevents.presentation.html.report import ReportEntry, render_blockers, render_document, render_section

_LABELS_BY_SEVERITY = ("emergency", "alarm", "warning", "failsafe", "warning", "warning", "warning", "")


def render_review_report(title: str, contents: Sequence[LogContent], flights: Sequence[MergedFlight]) -> str:
    """`flights` are those of `contents`, the worst first."""
    entries = [
        ReportEntry(
            flight.primary.record,
            flight.primary.events,
            label=_LABELS_BY_SEVERITY[flight.severity],
            concerns=[concern.text for concern in flight.concerns],
            files=[str(record.path) for record in flight.records] if len(contents) > 1 else (),
        )
        for flight in flights
    ]
    damage_rows = list(_iter_damage_rows(contents))
    notes = [render_section("Damaged and unreadable logs", damage_rows)] if damage_rows else []
    appendix = [*render_blockers(_combine_blockers(contents, flights)), *_render_ground_sections(contents)]
    return render_document(title, entries, notes, appendix)


def _iter_damage_rows(contents: Sequence[LogContent]) -> Iterator[Row]:
    for content in contents:
        if content.error:
            yield Row("", "error", content.error)
        for damage in content.damage:
            yield Row("", "warning", f"{content.path} {damage}", "Flights and events may be missing or incomplete.")


def _combine_blockers(contents: Sequence[LogContent], flights: Sequence[MergedFlight]) -> list[Blocker]:
    """Sum the rankings of all logs. Where two logs share a flight, the longer time counts for each reason and drone."""
    sessions = {content.path: content.path for content in contents}
    for flight in flights:
        for record in flight.records:
            sessions[record.path] = sessions[min(flight.records, key=lambda other: other.is_onboard).path]
    durations_s: dict[tuple[str, str, object], float] = defaultdict(float)  # by reason, drone id and session
    refusal_counts: dict[tuple[str, object], int] = defaultdict(int)
    for content in contents:
        session = sessions[content.path]
        for blocker in content.blockers:
            refusal_counts[blocker.reason, session] = max(refusal_counts[blocker.reason, session], blocker.refusals)
            for drone_id, seconds in blocker.drones.items():
                key = (blocker.reason, drone_id, session)
                durations_s[key] = max(durations_s[key], seconds)
    totals_s: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for (reason, drone_id, _), seconds in durations_s.items():
        totals_s[reason][drone_id] += seconds
    total_refusals = Counter[str]()
    for (reason, _), count in refusal_counts.items():
        total_refusals[reason] += count
    blockers = [
        Blocker(reason=reason, seconds=sum(drones.values()), refusals=total_refusals[reason], drones=drones)
        for reason, drones in totals_s.items()
    ]
    return sorted(blockers, key=lambda blocker: (-blocker.seconds, -blocker.refusals))


def _render_ground_sections(contents: Sequence[LogContent]) -> Iterator[Element]:
    for content in contents:
        suffix = f", in {content.path}" if len(contents) > 1 else ""
        for drone_id, items in content.ground_items.items():
            heading = f"Events of {format_drone_name(drone_id)} while disarmed{suffix}"
            yield render_section(heading, build_dated_rows(items), is_collapsed=len(contents) > 1)
