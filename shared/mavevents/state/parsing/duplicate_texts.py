"""Drops the STATUSTEXTs that duplicate an event.

PX4 sends many messages twice: as an event, and as a text that ends in a tab, for ground stations without events.

- Such a text is dropped only if its event is displayed. One event accounts for at most one text.
- The text may arrive before or after its event, so it is held for `MATCH_WINDOW_S`. Nothing else waits for it.
- The two differ in wording. They match if they share many words, or one word and nearly the same time, or the same
  time and level.
- A text whose best match is a health check or an unknown event is kept, since those do not display its content.
"""

import re
from collections import deque
from functools import lru_cache
from typing import NamedTuple

from mavevents.models.events import ParsedEvent, RawEvent
from mavevents.state.parsing.interpreter import strip_color_codes

MATCH_WINDOW_S = 1.0
_NEAR_WINDOW_S = 0.1
_SIMULTANEOUS_WINDOW_S = 0.02
_MAX_REORDER_S = 12.0  # events are released in sequence order, which can differ from arrival order by this much
_MIN_WORD_OVERLAP = 0.4
_STEM_LENGTH = 5
_MAX_HELD_TEXTS = 64
_MAX_RECENT_EVENTS = 256


def may_be_duplicate(event: RawEvent) -> bool:
    return event.text is not None and strip_color_codes(event.text).endswith("\t")


class _HeldText(NamedTuple):
    text: RawEvent
    deadline: float


class DuplicateTextFilter[K]:
    """The filter for one boot of one component. The caller identifies each held text by a key of type `K`."""

    def __init__(self) -> None:
        self.held: dict[K, _HeldText] = {}
        self._recent_events: deque[ParsedEvent] = deque(maxlen=_MAX_RECENT_EVENTS)

    @property
    def deadline(self) -> float | None:
        return next((held_text.deadline for held_text in self.held.values()), None)

    def on_event(self, event: ParsedEvent) -> None:
        if event.text is None and (event.message or event.display):
            self._recent_events.append(event)

    def hold_text(self, key: K, text: RawEvent, now: float) -> None:
        self.held[key] = _HeldText(text, now + MATCH_WINDOW_S)

    def release_texts(self, now: float) -> list[tuple[K, RawEvent | None]]:
        """Return the key and the text of each entry that is due. The text is None if it is a duplicate."""
        released: list[tuple[K, RawEvent | None]] = []
        while self.held:
            key, (text, deadline) = next(iter(self.held.items()))
            if now < deadline and len(self.held) <= _MAX_HELD_TEXTS:
                break
            del self.held[key]
            event_index = self._find_matching_event(text)
            if event_index is None:
                released.append((key, text))
            else:
                del self._recent_events[event_index]
                released.append((key, None))
        return released

    def _find_matching_event(self, text: RawEvent) -> int | None:
        """Return the index of the best displayed match in `_recent_events` that no other held text matches better."""
        candidates = []
        for age, event in enumerate(reversed(self._recent_events), start=1):
            if text.received_at - event.received_at > _MAX_REORDER_S:
                break
            if _get_time_difference(text, event) <= MATCH_WINDOW_S:
                candidates.append((_compute_similarity(text, event), len(self._recent_events) - age))
        for similarity, index in sorted(candidates, reverse=True):
            event = self._recent_events[index]
            if not similarity or not (event.known and event.display):
                break
            if all(similarity >= _compute_similarity(other.text, event) for other in self.held.values()):
                return index
        return None


def _get_time_difference(text: RawEvent, event: ParsedEvent) -> float:
    return min(abs(text.timestamp - event.timestamp), abs(text.received_at - event.received_at))


@lru_cache(maxsize=1024)
def _extract_stems(text: str) -> frozenset[str]:
    """Return the word stems of `text`, without the `[module]` prefix that a ULog adds."""
    body = re.sub(r"^\[\w+\]", "", text.lower())
    return frozenset(token[:_STEM_LENGTH] for token in re.findall(r"[a-z]{3,}", body))


def _compute_overlap(text: RawEvent, event: ParsedEvent) -> float:
    """Return the share of common stems, from 0 to 1."""
    text_stems = _extract_stems(text.text or "")
    if not text_stems:
        return 0
    message_stems = _extract_stems(event.message.partition("\n")[0])
    message_overlap = 2 * len(text_stems & message_stems) / (len(text_stems) + len(message_stems))
    # The event's name is never translated, but it is less specific than the message.
    name_overlap = 0.6 * len(text_stems & _extract_stems(event.name)) / len(text_stems)
    return max(message_overlap, name_overlap)


def _compute_similarity(text: RawEvent, event: ParsedEvent) -> float:
    """Return a score that ranks `event` as the original of `text`. 0 means no match."""
    difference_s = _get_time_difference(text, event)
    is_near = difference_s <= _NEAR_WINDOW_S
    if not event.known:
        return 2 * _MIN_WORD_OVERLAP if is_near else 0
    overlap = _compute_overlap(text, event)
    is_similar = overlap >= _MIN_WORD_OVERLAP
    if difference_s > MATCH_WINDOW_S or not (is_near or is_similar):
        return 0
    if not event.display:
        return 1.25 * overlap if is_similar else 0  # weighted up, so that an ambiguous text is kept
    is_simultaneous = difference_s <= _SIMULTANEOUS_WINDOW_S and text.level in (event.level, event.internal_level)
    return overlap * (1 - 0.1 * difference_s) + (0.1 if is_simultaneous else 0)
