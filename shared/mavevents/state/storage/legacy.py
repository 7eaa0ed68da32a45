"""Builds the unversioned state of release a9df637 from older formats, so that one migration reads them all.

The keys and the order of list items are those that the releases stored.
"""

import math
from typing import Any

from mavevents.autopilots.ardupilot.modes import ACTIVITY_BY_MODE
from mavevents.autopilots.px4.modes import MODE_ROWS

type Json = dict[str, Any]

HEARTBEAT_DELAY_S = 1.2
_ACTIVITY_BY_MODE_NAME = ACTIVITY_BY_MODE | {row.name: row.activity for row in MODE_ROWS.values()}
_MODE_NUMBER = 1  # release add6570 did not count mode changes


def build_empty_state(drone_id: str) -> Json:
    return {
        "teller": {
            "drone_id": drone_id,
            "boot_id": "",
            "replay": False,
            "shared_id": False,
            "count": 0,
            "flight_id": None,
            "online": None,
            "ready": None,
            "problems": {},
            "faults": {},
        },
        "boot": {
            "checks": {
                "report": None,
                "is_current": False,
                "harmless": {},
                "texts": [],
                **dict.fromkeys(("finishing_until", "burst_began_at"), -math.inf),
            },
            "flight": _build_empty_flight(),
            "calibration": {"current": None, "stepped_at": -math.inf, "in_heartbeat": False},
            "attempt": None,
            "failing_since": None,
            "fetching_until": -math.inf,
            "held": [],
        },
        **dict.fromkeys(("previous_boot_id", "status", "metadata")),
        "is_void": False,
        "has_bridge": True,
        "now": 0,
        "status_at": 0,
    }


def convert_failsafe_list(state: Json) -> Json:
    """Convert a state of release add6570, which had a list of failsafes and neither conditions nor emergencies."""
    boot = state["boot"]
    old_flight = boot["flight"]
    flight = _build_empty_flight()
    for name in ("mode", "mode_label", "intended_mode", "battery_percent", "armed_at", "refusal", "tells_takeoff"):
        flight[name] = old_flight[name]
    for name in ("armed", "in_air"):
        flight[name] |= {key: old_flight[name][key] for key in ("value", "streamed", "changed_at", "believed_until")}
    if flight["mode"]:
        flight["activity"] = _ACTIVITY_BY_MODE_NAME.get(flight["mode"], "other")
    _add_failsafes(flight["failsafes"], old_flight)
    attempt = boot["attempt"]
    if attempt:
        attempt = attempt | {"blocking": [], "messages": attempt["witnesses"]}
    return state | {
        "teller": state["teller"] | {"shared_id": False, "faults": {}},
        "boot": boot | {"flight": flight, "attempt": attempt, "held": []},
    }


def _build_empty_flight() -> Json:
    times = dict.fromkeys(("changed_at", "believed_until", "true_text_until", "false_text_until"), -math.inf)
    return {
        "armed": {"value": None, "streamed": None, **times},
        "in_air": {"value": None, "streamed": None, **times},
        "failsafes": {
            "conditions": {"standing": {}, "streamed": {}},
            "mode": {
                "number": 0,
                "name": None,
                "action": "other",
                "before": None,
                "began_critical": False,
                "is_imposed": False,
                "entered_at": -math.inf,
                "landing_at": -math.inf,
            },
            **dict.fromkeys(("interrupted", "critical_since", "shown", "told", "ended")),
            **dict.fromkeys(("explained_until", "told_at"), -math.inf),
        },
        "emergencies": {"word": None, "rank": -1, "streamed": None, "doubtful": None},
        "mission": {
            **dict.fromkeys(("item", "items", "reached", "told", "finished_at")),
            "is_complete": False,
            "flown_until": -math.inf,
            "on_last_item_until": -math.inf,
        },
        "falls": {"latest": None, "has_heights": False, "stop": None},
        **dict.fromkeys(("mode", "mode_label", "activity", "intended_mode", "battery_percent", "armed_at", "refusal")),
        **dict.fromkeys(("touchdown", "disarm", "last_aloft")),
        **dict.fromkeys(("is_down_for_sure", "is_unseen", "tells_takeoff", "claims_flight_parked"), False),
        "ending": "other",
        "disarmed_at": -math.inf,
        "ground_height": 0,
    }


def _add_failsafes(tracker: Json, old_flight: Json) -> None:
    old_tracker = old_flight["failsafes"]
    mode_action = old_tracker["mode_action"]
    conditions = tracker["conditions"]["standing"]
    tracker["told"] = old_flight["told_failsafe"]
    tracker["mode"] |= {"number": _MODE_NUMBER, "name": old_flight["mode"], "action": mode_action}
    for failsafe in old_tracker["standing"]:
        fault = failsafe["cause"] or "other"
        name = "estimate" if fault == "position_loss" else fault  # the name by which a text clears it
        time = [failsafe["named_at"], failsafe["timestamp"], failsafe["event_uid"], -math.inf, None]
        sets_critical = not failsafe["without_heartbeat"]
        signal: list[Any] = [
            name,
            fault,
            "acts",
            failsafe["action"],
            sets_critical,
            False,
            True,
            False,
            "warning",
            failsafe["message"],
            [],
        ]
        conditions[name] = _build_condition(signal, time) | {
            "since": failsafe["since"],
            "is_named": True,
            "was_critical": failsafe["in_heartbeat"],
            "acted_in": _MODE_NUMBER,
            "chose_mode": True,
        }
        action = failsafe["action"] or mode_action
        tracker["shown"] = [name, fault, action, failsafe["message"], failsafe["since"], time, time[0], _MODE_NUMBER]
        tracker["mode"]["is_imposed"] = True
    if old_tracker["is_explained"]:  # a CRITICAL heartbeat that is no failsafe
        signal = ["critical_heartbeat", None, "none", None, True, False, False, False, "warning", None, []]
        conditions["critical_heartbeat"] = _build_condition(signal, [0, 0, None, -math.inf, None]) | {
            "was_critical": True
        }


def _build_condition(signal: list[Any], time: list[Any]) -> Json:
    flags = dict.fromkeys(("is_named", "is_streamed", "is_old", "was_critical", "fault_is_over", "chose_mode"), False)
    return {"trouble": signal, "moment": time, "since": 0, "acted_in": None, **flags}
