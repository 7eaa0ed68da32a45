"""Formats timeline items as the rows that the page displays."""

from typing import Literal, NotRequired, TypedDict

from mavevents.bus.storage.streams import parse_entry_id
from mavevents.history.labels import capitalize_first, format_change
from mavevents.models.events import LossNotice, ParsedEvent, get_most_severe_level
from mavevents.models.flight import Change
from mavevents.models.health import Problem
from mavevents.presentation.attention import get_change_alarm
from mavevents.presentation.formatting import format_count, format_event, format_loss, format_reboot
from mavevents_workers.web.timeline import ExcludedEvent, Gap, Match, Reboot

type View = Literal["changes", "events", "all"]


class Help(TypedDict):
    description: str
    parameters: tuple[str, ...]
    links: tuple[str, ...]


class Row(TypedDict):
    key: str  # the page shows each key once
    view: View  # the choice of the page's source filter that shows it
    drone_id: str
    timestamp: float
    order: tuple[float, ...]  # the id of its stream entry, by which the `changes` view is sorted
    text: str
    level: NotRequired[str]
    marker: NotRequired[str]  # shown in place of a level. The level and text filters do not apply to such a row.
    keywords: NotRequired[str]  # searched in addition to `text`
    index: NotRequired[int]  # orders events with equal timestamps
    help: NotRequired[Help]
    alarm: NotRequired[str]
    is_provisional: NotRequired[bool]  # a later row with the same key replaces it
    is_resolved: NotRequired[bool]  # it replaces a provisional row, even if it is not shown itself
    is_hidden: NotRequired[bool]


def build_row(match: Match) -> Row:
    order = parse_entry_id(match.entry_id)
    match match.item:
        case Change() as change:
            return _build_change_row(change, order)
        case ParsedEvent() as event:
            return _build_event_row(event, order)
        case ExcludedEvent(event):
            row = _create_row(event.uid, "events", event, order, "")
            row.update({"is_resolved": True, "is_hidden": True})
        case LossNotice() as notice:
            text = format_loss(notice.count, notice.reason, notice.kind)
            row = _create_row(f"lost {match.entry_id}", "all", notice, order, text)
            row["marker"] = "lost"
        case Reboot() as reboot:
            text = capitalize_first(format_reboot(reboot.component_id))
            row = _create_row(f"reboot {reboot.boot_id}", "events", reboot, order, text)
            row["marker"] = "reboot"
        case Gap(timestamp):
            row = Row(
                key=f"gap {match.entry_id}",
                view="all",
                drone_id="",
                timestamp=timestamp,
                order=(order[0], order[1] - 0.5),
                text="Redis no longer has everything from before this point",
                marker="gap",
            )
    return row


def build_skipped_row(last_skipped: Row, skipped_count: int) -> Row:
    """Build the marker for rows that the feed has dropped. It takes the position of the newest of them."""
    drone_id = last_skipped["drone_id"]
    return Row(
        key=f"skipped {drone_id} {last_skipped['view']}",
        view=last_skipped["view"],
        drone_id=drone_id,
        timestamp=last_skipped["timestamp"],
        order=last_skipped["order"],
        text=f"{format_count(skipped_count, 'row')} skipped to keep this page current. Reload it to list them.",
        marker="gap",
        is_provisional=True,
    )


def _create_row(
    key: str, view: View, item: Change | ParsedEvent | LossNotice | Reboot, order: tuple[float, ...], text: str
) -> Row:
    return Row(key=key, view=view, drone_id=item.drone_id, timestamp=item.timestamp, order=order, text=text)


def _build_change_row(change: Change, order: tuple[float, ...]) -> Row:
    row = _create_row(change.uid, "changes", change, order, format_change(change))
    row["level"] = change.level
    row["keywords"] = change.kind if row["text"] == change.message else f"{change.message} {change.kind}"
    if alarm := get_change_alarm(change):
        row["alarm"] = alarm
    if len(change.reasons) > 1:
        row["help"] = Help(description="\n".join(change.reasons[1:]), parameters=(), links=())
    elif change.kind == "problem_raised" and change.problem:
        _add_help(row, change.problem)
    return row


def _build_event_row(event: ParsedEvent, order: tuple[float, ...]) -> Row:
    row = _create_row(event.uid, "events", event, order, format_event(event).rstrip())
    row["level"] = get_most_severe_level(event)
    row["keywords"] = event.name
    row["index"] = event.index or 0
    if not event.known:
        row["is_provisional"] = True
    if event.resolved:
        row["is_resolved"] = True
    _add_help(row, event)
    return row


def _add_help(row: Row, source: ParsedEvent | Problem) -> None:
    if source.description or source.parameters or source.links:
        row["help"] = Help(description=source.description, parameters=source.parameters, links=source.links)
