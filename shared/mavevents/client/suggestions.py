"""Formats suggestions for a drone name, mode or filter value that is probably misspelled."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from mavevents.models.health import Health

_MAX_LISTED_NAMES = 12


def find_closest_match(name: str, candidates: Iterable[str], min_similarity: float = 0.7) -> str | None:
    """Return the candidate that is most similar to `name`, ignoring case. The similarity ranges from 0 to 1."""
    candidates_by_key = {candidate.casefold(): candidate for candidate in candidates}
    matches = get_close_matches(name.casefold(), candidates_by_key, n=1, cutoff=min_similarity)
    return candidates_by_key[matches[0]] if matches else None


def format_suggestion(name: str, candidates: Sequence[str]) -> str:
    """Return a sentence that suggests the closest candidate, or lists the first candidates if none is close."""
    if closest_match := find_closest_match(name, candidates):
        return f"Did you mean {closest_match}?"
    ellipsis = ", ..." if len(candidates) > _MAX_LISTED_NAMES else ""
    return f"Known: {', '.join(candidates[:_MAX_LISTED_NAMES])}{ellipsis}."


def format_drone_hint(drone_id: str, known_ids: Sequence[str]) -> str | None:
    """Return a hint if `drone_id` is not in `known_ids`."""
    if drone_id in known_ids:
        return None
    if not known_ids:
        return "No drone has been seen yet."
    return f"No drone named {drone_id} has been seen. {format_suggestion(drone_id, known_ids)}"


def format_mode_hint(mode: str | None, health: Health) -> str | None:
    """Return a hint if the drone has reported its modes, and `mode` is not among them."""
    if mode is None or (health.stale and not health.modes):
        return None
    known_modes = [name for name in dict.fromkeys([*health.modes, health.mode, *health.never_arms]) if name]
    if mode.casefold() in map(str.casefold, known_modes):
        return None
    if health.modes or find_closest_match(mode, known_modes):
        return f"{health.drone_id} reports on no mode named {mode}. {format_suggestion(mode, known_modes)}"
    return f"{health.drone_id} reports only on the mode that it is in, which is {health.mode} and not {mode}."
