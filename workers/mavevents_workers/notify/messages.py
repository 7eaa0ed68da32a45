"""What `notify` delivers, and its text. A message is an alarm from the stream, or a notice from `notify` itself."""

import re
import secrets
import time
from collections.abc import Collection
from typing import Literal

from pydantic import Field

from mavevents.models.base import Payload
from mavevents.models.flight import Change, Position
from mavevents.models.levels import Level
from mavevents.presentation.formatting import format_age, format_drone_name, format_position, to_utc_datetime
from mavevents.presentation.terminal import escape_line

_MIN_SHOWN_POSITION_AGE_S = 3.0
_MIN_SHOWN_DELAY_S = 60.0
# Discord interprets mentions and masked links even in plain text. A zero-width space at these positions prevents that.
_CHAT_MARKUP_POSITION = re.compile(r"(?<=@)(?=\S)|(?<=\])(?=\()")

type NoticeKind = Literal["feed_stale", "feed_recovered", "feed_gap", "test"]
type Message = Change | Notice


class Notice(Payload):
    """A message that concerns no single drone. Its fields are named like those of a change."""

    uid: str = Field(default_factory=lambda: secrets.token_hex(8))
    drone_id: None = None
    timestamp: float = Field(default_factory=time.time)
    kind: NoticeKind
    level: Level
    message: str
    position: None = None
    alarm: bool = False


def create_stale_notice(armed_ids: Collection[str]) -> Notice:
    names = ", ".join(map(format_drone_name, sorted(armed_ids)))
    text = f"The feed is stale: Redis or a worker is unavailable, so no alarm can arrive. Armed: {names}"
    return Notice(kind="feed_stale", level="critical", message=text, alarm=True)


def create_recovery_notice() -> Notice:
    return Notice(kind="feed_recovered", level="info", message="The feed has recovered, and alarms can arrive again")


def create_gap_notice(missed_count: int | None) -> Notice:
    """`missed_count` is the number of changes that were trimmed unread, or None if Redis has lost data."""
    cause = "Redis has lost data" if missed_count is None else f"changes were trimmed unread ({missed_count})"
    return Notice(kind="feed_gap", level="warning", message=f"Alarms may have been missed: {cause}")


def create_test_notice() -> Notice:
    return Notice(kind="test", level="info", message="This is a test of mavevents notify")


def format_title(message: Message) -> str:
    """The title has no text from a vehicle, because some services interpret markup in it or send it as a header."""
    source = format_drone_name(message.drone_id) if message.drone_id else "mavevents"
    return escape_line(f"{source}: {message.kind.replace('_', ' ')}")


def format_body(message: Message, now: float) -> str:
    """Format the text, the position and the time as one line each. A late message also states its age at `now`."""
    lines = [_CHAT_MARKUP_POSITION.sub("\u200b", escape_line(message.message.strip()))]
    if message.position:
        lines.append(f"Position: {format_position_with_age(message.position, message.timestamp)}")
    elif message.drone_id:
        lines.append("Position: unknown")
    if utc_time := to_utc_datetime(message.timestamp):
        delay_s = now - message.timestamp
        age = f" ({format_age(delay_s)})" if delay_s >= _MIN_SHOWN_DELAY_S else ""
        lines.append(f"Time: {utc_time.astimezone():%Y-%m-%d %H:%M:%S %Z}{age}")
    return "\n".join(lines)


def format_position_with_age(position: Position, timestamp: float) -> str:
    """Format `position`, and its age at `timestamp` if the drone may have moved far since."""
    age_s = timestamp - position.timestamp
    age = f", {age_s:.0f} s earlier" if age_s >= _MIN_SHOWN_POSITION_AGE_S else ""
    return format_position(position) + age
