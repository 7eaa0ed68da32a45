"""Lists one drone's alarms for the page, which ranks them against what was acknowledged (static/alarm-logic.js).

- The drone's current state determines which alarms are active. Each takes the `uid` of the change that began it.
- An active alarm has no `uid` if no such change exists, as while the health worker is absent.
- Every other change in the drone's `AlarmHistory` is an alarm that has ended.
- An emergency includes a lost link and an absent worker, so these raise no further alarm for that drone.
"""

from dataclasses import dataclass

from mavevents.client.fleet import DroneView
from mavevents.models.flight import Change
from mavevents.presentation.attention import HEADLINE_LABELS, Alarm, get_change_alarm
from mavevents.presentation.formatting import format_drone_name
from mavevents.state.descriptions import format_emergency, format_failsafe
from mavevents_workers.web.alarm_history import AlarmHistory


@dataclass(frozen=True, slots=True)
class DroneAlarm:
    uid: str | None
    type: Alarm
    is_active: bool
    timestamp: float | None  # of its change
    text: str
    speech: str


def list_alarms(drone: DroneView, history: AlarmHistory) -> tuple[DroneAlarm, ...]:
    conditions = _describe_conditions(drone)
    alarms = []
    for kind, change in history.changes.items():
        alarm_type = get_change_alarm(change)
        if alarm_type is None:
            continue
        # The cause of an outage can alternate between the link and the bridge without a new `offline` change.
        matching_types: list[Alarm] = ["lost", alarm_type] if kind == "offline" else [alarm_type]
        active_type = next((name for name in matching_types if name in conditions), None)
        if active_type and kind in history.open_kinds:
            description = conditions.pop(active_type)
            alarms.append(_create_alarm(drone, active_type, description, change, is_active=True))
        else:
            alarms.append(_create_alarm(drone, alarm_type, _describe_change(change), change, is_active=False))
    for alarm_type, description in conditions.items():
        alarms.append(_create_alarm(drone, alarm_type, description, None, is_active=True))
    return tuple(alarms)


def build_outage_alarm(drone: DroneView) -> DroneAlarm | None:
    """Return the alarm that becomes active if the page loses the server, or the server loses Redis."""
    if not drone.attention.armed or drone.attention.alarm == "emergency":
        return None
    return _create_alarm(drone, "unwatched", None, None, is_active=True)


def _describe_conditions(drone: DroneView) -> dict[Alarm, str | None]:
    """Return the types of the active alarms. The description is None where the type's label is sufficient."""
    attention = drone.attention
    flight = drone.flight
    conditions: dict[Alarm, str | None] = {}
    if flight and attention.state == "failsafe":
        conditions["failsafe"] = format_failsafe(flight.cause, flight.action, flight.detail)
    if flight and flight.emergency:
        conditions["emergency"] = format_emergency(flight.emergency)
    elif attention.unwatched:
        conditions["unwatched"] = None
    elif attention.state == "lost":
        conditions["lost"] = None
    return conditions


def _describe_change(change: Change) -> str | None:
    if change.kind == "failsafe":
        return format_failsafe(change.cause, change.action, change.detail)
    if change.kind == "emergency" and change.detail:
        return format_emergency(change.detail)
    return None


def _create_alarm(
    drone: DroneView, alarm_type: Alarm, description: str | None, change: Change | None, *, is_active: bool
) -> DroneAlarm:
    label = HEADLINE_LABELS[alarm_type]
    speech = f"{format_drone_name(drone.drone_id)}: {description or label.lower()}"
    return DroneAlarm(
        uid=change.uid if change else None,
        type=alarm_type,
        is_active=is_active,
        timestamp=change.timestamp if change else None,
        text=f"{label}: {description}" if description else label,
        speech=f"Replay. {speech}" if drone.attention.replay else speech,
    )
