"""Finds the losses that no later event reveals, after the length limit of `events:raw` has trimmed unread entries.

- If a component's last events were trimmed, no later `index` shows the gap. Its `link:` key has its last index.
- Texts have no index. Each commit adds its texts to a total for each component in `mavevents:serials`.

The totals are read together with the serial of the stream's newest entry. They are compared with the parser's own
counts when it has read exactly that entry.
"""

from typing import NamedTuple

from mavevents.bus.storage import routes
from mavevents.bus.storage.session import Session
from mavevents.models.link import LinkState, SourceState
from mavevents_workers.parser.definitions_cache import SenderKey


class LossAudit(NamedTuple):
    """What `events:raw` had received up to and including the entry `serial`."""

    serial: int
    text_totals: dict[SenderKey, int]
    sources: dict[SenderKey, SourceState]


def format_sender_key(sender: SenderKey) -> str:
    drone_id, component_id = sender
    return f"{drone_id}:{component_id}"


def parse_sender_key(field: str) -> SenderKey:
    """Parse `<drone_id>:<component_id>`. Raises `ValueError` for any other format."""
    drone_id, _, component_id = field.rpartition(":")
    return drone_id, int(component_id)


async def read_loss_audit(session: Session, *, include_events: bool) -> LossAudit:
    """Without `include_events` only texts are audited: with no gap, earlier events may predate the stream."""
    sources = await _read_sources(session) if include_events else {}
    # Read last, so that the stream already contains every event that `sources` counts.
    serials = await session.get_hash(routes.SERIALS)
    text_totals = {
        parse_sender_key(field.removeprefix(routes.TEXT_COUNT_PREFIX)): int(value)
        for field, value in serials.items()
        if field.startswith(routes.TEXT_COUNT_PREFIX)
    }
    return LossAudit(int(serials.get(session.build_key(routes.RAW_STREAM), 0)), text_totals, sources)


async def _read_sources(session: Session) -> dict[SenderKey, SourceState]:
    keys = [session.build_key(routes.LINK, drone_id) for drone_id in await session.get_drone_ids()]
    links = filter(None, await session.get_payloads(LinkState, keys))
    return {(link.drone_id, source.component_id): source for link in links for source in link.sources}
