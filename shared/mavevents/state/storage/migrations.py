"""Converts what earlier releases stored into version 1, as plain JSON values.

| release | stored | converted by |
| --- | --- | --- |
| cdb4ab3 | `mavevents:knowledge`: the last report of each component | `migrate_knowledge` |
| add6570 | `mavevents:states` without a version, with a list of failsafes | `legacy.py`, then as the next |
| a9df637 | `mavevents:states` without a version, with conditions and emergencies | `migrate_unversioned_state` |

Those releases stored their internal classes, and a named tuple as a list.
"""

import math
from typing import Any

from pydantic import BaseModel

from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.parsing.reports import Report
from mavevents.state.storage import legacy
from mavevents.state.storage.legacy import Json

_SIGNAL_FIELDS = (
    *("name", "fault", "response", "action", "sets_critical", "is_persistent"),
    *("is_fault", "is_delayed", "level", "message", "modes"),
)
_SAMPLE_FIELDS = ("time", "height_m", "sink_rate_m_s", "ground_speed_m_s", "altitude_m")
_HEARTBEAT_EMERGENCY_RANK = 1
_CRASH_SINK_RATE_M_S = 7
_CORRELATION_WINDOW_S = 2.5


def migrate_knowledge(drone_id: str, components: Json) -> Json:
    """Keep the autopilot's report. The pre-arm texts lasted seconds, and are requested again."""
    state = legacy.build_empty_state(drone_id)
    with_report = (components[key] for key in sorted(components, key=int) if components[key]["report"])
    if component := next(with_report, components.get("1")):
        state["teller"]["boot_id"] = component["boot_id"]
        state["boot"]["checks"] |= {"report": component["report"], "is_current": component["current_since"] is not None}
    return migrate_unversioned_state(state)


def migrate_unversioned_state(state: Json) -> Json:
    if "told_failsafe" in state["boot"]["flight"]:
        state = legacy.convert_failsafe_list(state)
    emitter = state["teller"]
    boot = state["boot"]
    return {
        "version": 1,
        "state": {
            "emitter": {
                **_select_fields(emitter, "drone_id", "boot_id", "flight_id"),
                **_select_fields(emitter, is_replay="replay", has_shared_id="shared_id", change_count="count"),
            },
            "boot": {
                "arming": _migrate_arming(boot, emitter["ready"]),
                "commands": {"current": None, "unexplained": [], "mission_changed_at": -math.inf},
                "flight": _migrate_flight(boot["flight"]),
                "problems": {
                    "checks": emitter["problems"],
                    "faults": {
                        name: {"problem": entry[0], "fault": entry[1]} for name, entry in emitter["faults"].items()
                    },
                    "warnings": {},
                    "readings": {"entries": {}, "best_fix_ranks": []},
                },
                "pending": {"entries": _collect_pending_changes(boot)},
                "status_buffer": {
                    "hold_until": boot["fetching_until"],
                    "entries": [
                        {"time": time, "status": _complete_payload(VehicleStatus, status)}
                        for time, status in boot["held"]
                    ],
                },
            },
            "status": _complete_payload(VehicleStatus, state["status"]),
            "metadata": _complete_payload(MetadataState, state["metadata"]),
            "emitted_online": emitter["online"],
            **_select_fields(state, "previous_boot_id", "has_bridge", "now"),
            **_select_fields(state, is_status_outdated="is_void", status_time="status_at"),
        },
    }


def _select_fields(source: Json, *names: str, **old_names: str) -> Json:
    """Return the fields `names` of `source`, and for each keyword the field that its value names."""
    return {name: source[name] for name in names} | {name: source[old_name] for name, old_name in old_names.items()}


def _complete_payload(model: type[BaseModel], payload: Json | None) -> Json | None:
    """Add the fields that `model` has gained since, with their defaults."""
    return (
        None
        if payload is None
        else model.model_validate(payload, extra="forbid").model_dump(mode="json", by_alias=True)
    )


def _migrate_time(time: list[Any]) -> Json:
    return dict(zip(("monotonic", "timestamp", "event_uid", "trusted_until", "position"), time, strict=True))


def _migrate_arming(boot: Json, emitted_ready: bool | None) -> Json:
    checks = boot["checks"]
    attempt = boot["attempt"]
    if attempt:
        attempt = {
            **_select_fields(attempt, "mode", "reasons", "problems", began_at="at", expires_at="stands_until"),
            **_select_fields(attempt, blocking_checks="blocking", generic_message="message", message_keys="messages"),
        }
    return {
        "checks": {
            "report": _complete_payload(Report, checks["report"]),
            "texts": [
                _select_fields(text, "problem", received_at="heard_at", expires_at="until") for text in checks["texts"]
            ],
            **_select_fields(checks, "is_current", "burst_began_at"),
            **_select_fields(checks, report_deadline="finishing_until", unblocked_modes="harmless"),
        },
        "calibration": _select_fields(
            boot["calibration"], "current", last_step_at="stepped_at", is_in_heartbeat="in_heartbeat"
        ),
        "attempt": attempt,
        "last_refusal": boot["flight"]["refusal"],
        "failing_since": math.inf if boot["failing_since"] is None else boot["failing_since"],
        "emitted_ready": emitted_ready,
        "absent_sensor_flags": None,
    }


def _collect_pending_changes(boot: Json) -> Json:
    """A tracker recomputes the deadline of its pending change at the next input."""
    flight = boot["flight"]
    failsafes = flight["failsafes"]
    attempt = boot["attempt"]
    active = failsafes["shown"]
    pending = {}
    if attempt and attempt["tell_at"] is not None:
        time = [attempt["at"], attempt["timestamp"], attempt["event_uid"], -math.inf, None]
        pending["arming_refused"] = time, attempt["tell_at"]
    if active and active[1:3] != failsafes["told"]:
        pending["failsafe"] = active[5], active[6]
    if failsafes["ended"]:
        pending["failsafe_ended"] = failsafes["ended"], failsafes["ended"][0] + legacy.HEARTBEAT_DELAY_S
    for kind, stop in (("landed", flight["touchdown"]), ("disarmed", flight["disarm"])):
        if stop:
            pending[kind] = stop[0], stop[0][0] + legacy.HEARTBEAT_DELAY_S
    return {kind: {"time": _migrate_time(time), "deadline": deadline} for kind, (time, deadline) in pending.items()}


def _migrate_flight(flight: Json) -> Json:
    return {
        "lifecycle": {
            "phase": _derive_phase(flight),
            "is_armed": flight["armed"]["value"],
            "armed_sources": _migrate_arbiter(flight["armed"]),
            "air_sources": _migrate_arbiter(flight["in_air"]),
            "last_airborne": None,
            "motor_test_at": -math.inf,
            **_select_fields(flight, "disarmed_at", armed_timestamp="armed_at"),
            **_select_fields(flight, last_landed_state="last_aloft", ground_height_m="ground_height"),
        },
        "motion": _migrate_motion(flight),
        "modes": {
            "entry": _migrate_mode_entry(flight["failsafes"]["mode"], flight["activity"]),
            "pilot_takeover_at": -math.inf,
            **_select_fields(flight, "intended_mode", label="mode_label"),
        },
        "failsafes": _migrate_failsafes(flight["failsafes"]),
        "emergencies": _migrate_emergencies(flight),
        "mission": _migrate_mission(flight),
        "fence_breach_count": 0,
        "previous_boot_airborne": None,
        **_select_fields(flight, "battery_percent", reports_takeoff="tells_takeoff"),
        **_select_fields(flight, is_heartbeat_always_flying="claims_flight_parked"),
    }


def _migrate_mission(flight: Json) -> Json:
    """A run that is in progress begins at the next status, so that the upgrade itself ends none."""
    mission = flight["mission"]
    mode = flight["failsafes"]["mode"]
    # Those releases also reported a finish after a failsafe's jump to the landing sequence.
    is_finished = mission["finished_at"] is not None and not _is_landing_sequence(mode)
    return {
        "waypoints": {
            **_select_fields(mission, "item", "flown_until", "on_last_item_until"),
            **_select_fields(mission, item_count="items", reached_item="reached", emitted_item="told"),
            **dict.fromkeys(("previous_item", "pending_item")),
            **dict.fromkeys(("item_changed_at", "emitted_at"), -math.inf),
            "reached_count": 0,
            "is_pending_inferred": False,
        },
        "state": "finished" if is_finished else None,
        "entry_number": mode["number"],
        "ended_at": mission["finished_at"] if is_finished else -math.inf,
        "rejected_at": -math.inf,
        **dict.fromkeys(("is_unobserved", "was_returning"), False),
        "can_resume": not is_finished,
        **dict.fromkeys(("is_reported_absent", "has_turned_complete"), False),
        **_select_fields(mission, last_item="item", is_reported_complete="is_complete"),
    }


def _is_landing_sequence(mode: Json) -> bool:
    return bool(mode["landing_at"] > mode["entered_at"] - _CORRELATION_WINDOW_S)


def _derive_phase(flight: Json) -> str:
    is_armed = flight["armed"]["value"]
    in_air = flight["in_air"]["value"]
    if not is_armed and not flight["disarm"]:
        if in_air is False:
            return "parked"
        return "unknown" if is_armed is None else "unlocated"
    if in_air is None:
        return "armed"
    if not in_air:
        return {"landed": "landed", "idle": "idle", "other": "idle"}.get(flight["ending"], "grounded")
    if flight["touchdown"]:
        return "touchdown_confirmed" if flight["is_down_for_sure"] else "touchdown"
    return "unobserved" if flight["is_unseen"] else "airborne"


def _migrate_arbiter(flag: Json) -> Json:
    return {
        **_select_fields(flag, "changed_at", streamed_value="streamed", event_trusted_until="believed_until"),
        **_select_fields(flag, true_text_due_until="true_text_until", false_text_due_until="false_text_until"),
    }


def _migrate_motion(flight: Json) -> Json:
    falls = flight["falls"]
    stop_samples = [stop[1] for stop in (flight["touchdown"], flight["disarm"]) if stop]
    samples = [sample for sample in (*stop_samples, falls["latest"]) if sample]
    motion = {
        "samples": [dict(zip(_SAMPLE_FIELDS, sample, strict=True), is_disputed=False) for sample in samples],
        "has_height_source": falls["has_heights"],
        "impact": None,
        "impact_time": None,
    }
    if falls["stop"]:
        time, height_m, speed_m_s = falls["stop"]
        motion["impact"] = {"speed_m_s": speed_m_s, "height_m": height_m, "is_crash": speed_m_s >= _CRASH_SINK_RATE_M_S}
        motion["impact_time"] = _migrate_time(time)
    return motion


def _migrate_mode_entry(mode: Json, activity: str | None) -> Json:
    is_landing_sequence = _is_landing_sequence(mode)
    return {
        "activity": activity,
        "action": "land" if is_landing_sequence and activity == "mission" else mode["action"],
        "is_landing_sequence": is_landing_sequence,
        "previous_failsafe_entered_at": -math.inf,
        "chosen_by": {"actor": "failsafe", "rule": "fault_selects_mode"} if mode["is_imposed"] else None,
        **_select_fields(
            mode, "number", "name", "entered_at", previous_name="before", was_critical_on_entry="began_critical"
        ),
    }


def _migrate_failsafes(failsafes: Json) -> Json:
    conditions = failsafes["conditions"]
    active = None
    if failsafes["shown"]:
        active = dict(
            zip(("condition_name", "detail", "action", "message", "since"), failsafes["shown"][:5], strict=True)
        )
        active |= {"rule": "announced_failsafe", "mode": None, "entry_number": failsafes["shown"][7]}
        active["has_monitored_fault"] = False
    return {
        "conditions": {
            "by_name": {name: _migrate_condition(condition) for name, condition in conditions["standing"].items()},
            "streamed_names": conditions["streamed"],
        },
        "heartbeat": {
            "since": math.inf if failsafes["critical_since"] is None else failsafes["critical_since"],
            "explained_until": failsafes["explained_until"],
        },
        "active": active,
        "emitted": dict(zip(("detail", "action"), failsafes["told"], strict=True)) if failsafes["told"] else None,
        **_select_fields(failsafes, interrupted_mode="interrupted", emitted_at="told_at"),
    }


def _migrate_condition(condition: Json) -> Json:
    takeover = None
    if condition["acted_in"] is not None:
        takeover = _select_fields(condition, entry_number="acted_in", has_selected_mode="chose_mode")
        takeover["rule"] = "fault_selects_mode" if condition["chose_mode"] else "announced_failsafe"
    return {
        "signal": dict(zip(_SIGNAL_FIELDS, condition["trouble"], strict=True)),
        "time": _migrate_time(condition["moment"]),
        "takeover": takeover,
        **_select_fields(condition, "since", "is_streamed", is_announced="is_named", predates_arming="is_old"),
        **_select_fields(condition, has_set_critical="was_critical", is_fault_cleared="fault_is_over"),
    }


def _migrate_emergencies(flight: Json) -> Json:
    emergencies = flight["emergencies"]
    active = None
    unconfirmed = None
    if emergencies["word"]:
        # Its time was not stored. The current mode is no reaction to it, so that a rover's emergency continues.
        time = [flight["failsafes"]["mode"]["entered_at"], 0, None, -math.inf, None]
        active = _build_emergency_report(emergencies["word"], emergencies["rank"], time)
    if emergencies["doubtful"]:
        emergency, rank, stop = emergencies["doubtful"]
        unconfirmed = _build_emergency_report(emergency, rank, stop[0])
    ending_emergency = None if flight["ending"] in ("landed", "idle", "other") else flight["ending"]
    return {
        "active": active,
        "unconfirmed": unconfirmed,
        "streamed_type": emergencies["streamed"],
        "last_type": emergencies["word"] or ending_emergency,
    }


def _build_emergency_report(emergency: str, rank: int, time: list[Any]) -> Json:
    source = "heartbeat" if rank == _HEARTBEAT_EMERGENCY_RANK else "event"
    return {"type": emergency, "source": source, "time": _migrate_time(time)}
