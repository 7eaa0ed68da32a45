"""Formats the page's lists of flights and of arming blockers. Tracks and changes are omitted to save bandwidth."""

from typing import Any

from mavevents.models.history import Blocker, FleetHistory, FlightRecord
from mavevents.presentation.flight_summary import describe_problem_count, list_flight_remarks
from mavevents.presentation.formatting import format_count, format_duration

_MAX_BLOCKER_COUNT = 6
_MAX_NAMED_DRONES = 3


def build_flight_list(history: FleetHistory) -> dict[str, Any]:
    longest_s = history.blockers[0].seconds if history.blockers else 0
    return {
        "total": history.total,
        "flights": [_build_flight_entry(flight) for flight in history.flights],
        "blockers": [_build_blocker_entry(blocker, longest_s) for blocker in history.blockers[:_MAX_BLOCKER_COUNT]],
    }


def _build_flight_entry(flight: FlightRecord) -> dict[str, Any]:
    remarks = [*list_flight_remarks(flight), describe_problem_count(flight)]
    return flight.model_dump(include={"flight_id", "drone_id", "armed_at", "alarm"}) | {
        "duration": format_duration(flight.duration),
        "failsafes": list(dict.fromkeys(span.label for span in flight.failsafes)),
        "remarks": [remark for remark in remarks if remark],
    }


def _build_blocker_entry(blocker: Blocker, longest_s: float) -> dict[str, Any]:
    drone_ids = list(blocker.drones)
    drones_text = ", ".join(drone_ids[:_MAX_NAMED_DRONES])
    if len(drone_ids) > _MAX_NAMED_DRONES:
        drones_text += f" and {len(drone_ids) - _MAX_NAMED_DRONES} more"
    return {
        "reason": blocker.reason,
        "duration": format_duration(blocker.seconds),
        "bar_percent": round(100 * blocker.seconds / longest_s) if longest_s else 0,
        "drones": drones_text,
        "refusals": f"{format_count(blocker.refusals, 'attempt')} refused" if blocker.refusals else None,
    }
