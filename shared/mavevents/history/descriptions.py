"""Describes how a flight and its mission ended. The texts are stored in the record, and shown in every summary."""

import math

from mavevents.history.labels import capitalize_first, lowercase_first
from mavevents.history.track import get_offset_m
from mavevents.models.history import Ending, FlightRecord, Span
from mavevents.models.levels import LEVEL_RANKS
from mavevents.state.durations import HEARTBEAT_DELAY_S

_ENDING_TEXTS: dict[Ending, str] = {
    "rebooted": "ended by a reboot",
    "in_progress": "in progress",
    "link_lost": "link lost",
    "unknown": "end not recorded",
}
_OUTCOME_TEXTS = {"landed": "landed", "idle": "never took off", "other": "disarmed with no landing"}
_INTERRUPTION_CAUSES: dict[str | None, str] = {  # by the `detail` of `mission_interrupted`
    "pilot": " by the pilot",
    "failsafe": " by a failsafe",
    "emergency": " by an emergency",
}
_MAX_POSITION_DRIFT_M = 10.0  # of a stationary vehicle
_INITIAL_REPORT_WINDOW_S = 3.0  # a log that starts at the arming reports the active problems within this time


def describe_flight(flight: FlightRecord) -> str:
    """Return one sentence with the alarm or the ending, the distinct failsafes, and the mission's outcome."""
    clauses = [flight.alarm or capitalize_first(describe_ending(flight))]
    if failsafes := dict.fromkeys(lowercase_first(span.label) for span in flight.failsafes):
        noun = "failsafe" if len(failsafes) == 1 else "failsafes"
        clauses.append(f"{noun}: {' and '.join(failsafes)}")
    clauses.append(describe_mission(flight))
    return "; ".join(filter(None, clauses)) + "."


def describe_ending(flight: FlightRecord) -> str:
    if flight.ending in _ENDING_TEXTS:
        return _ENDING_TEXTS[flight.ending]
    if flight.outcome == "idle" and _has_moved(flight):  # a ground vehicle, which never takes off
        return "disarmed"
    return _OUTCOME_TEXTS.get(flight.outcome or "", "disarmed")


def describe_mission(flight: FlightRecord) -> str:
    """Describe the flight's last mission run. Return an empty string if there was none."""
    if flight.mission_state == "interrupted" and flight.interruptions:
        return f"mission {lowercase_first(flight.interruptions[-1].label)}"
    if flight.mission_state == "finished" or (flight.mission_state is None and _ends_with_finish(flight)):
        return "mission finished"
    if flight.waypoints:
        return f"mission reached item {flight.waypoints[-1].item}"
    return "mission running" if flight.mission_state == "running" else ""


def describe_interruption(detail: str | None, item: int | None) -> str:
    """Return the label for a `mission_interrupted` change."""
    item_text = "" if item is None else f" at item {item}"
    return f"Interrupted{_INTERRUPTION_CAUSES.get(detail, '')}{item_text}"


def select_notable_problems(flight: FlightRecord) -> list[Span]:
    """Return the problems without the warnings that were active at the arming, such as that no radio is in use."""
    return [span for span in flight.problems if not _is_initial_warning(span)]


def _ends_with_finish(flight: FlightRecord) -> bool:
    """For a record of an earlier release, which has no `mission_state`."""
    if flight.mission_finished_at is None:
        return False
    return all(span.start <= flight.mission_finished_at + HEARTBEAT_DELAY_S for span in flight.waypoints)


def _is_initial_warning(span: Span) -> bool:
    is_warning = LEVEL_RANKS[span.level or "info"] >= LEVEL_RANKS["warning"]
    return is_warning and span.start <= _INITIAL_REPORT_WINDOW_S and span.detail in (None, "rc_loss")


def _has_moved(flight: FlightRecord) -> bool:
    coordinates = [(point.lat, point.lon) for point in flight.track if point.lat is not None and point.lon is not None]
    distances_m = (math.hypot(*get_offset_m(coordinates[0], lat, lon)) for lat, lon in coordinates)
    return any(distance_m > _MAX_POSITION_DRIFT_M for distance_m in distances_m)
