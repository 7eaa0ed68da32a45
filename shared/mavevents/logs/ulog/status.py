"""Derives from the topics of a ULog the status that PX4 would have streamed. Some release lacks each of the fields."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any

from mavevents.autopilots.px4 import MODE_OF_NAV_STATE
from mavevents.autopilots.sensors import PREARM_BIT
from mavevents.logs.onboard import BATTERY_PERIOD_US, StatusFields
from mavevents.logs.onboard_readings import NO_MISSION_STATE
from mavevents.logs.ulog import faults
from mavevents.models import status
from mavevents.models.flight import Emergency
from mavevents.models.link import SensorBits
from mavevents.models.status import OnboardRecord

_STATUS_FIELDS_BY_TOPIC = {
    "vehicle_status": (
        "nav_state",
        "nav_state_user_intention",
        "arming_state",
        "failsafe",
        "system_type",
        "hil_state",
        "pre_flight_checks_pass",
        "calibration_enabled",
        "rc_calibration_in_progress",
        "failsafe_and_user_took_over",
        "latest_disarming_reason",
    ),
    "actuator_armed": (
        "lockdown",
        "manual_lockdown",
        "kill",
        "force_failsafe",
        "termination",
        "in_esc_calibration_mode",
    ),
    "vehicle_land_detected": ("landed",),
    "battery_status": ("remaining", "connected"),
    "mission_result": ("seq_current", "seq_total", "seq_reached", "finished", "valid"),
}
FIELDS_BY_TOPIC = {
    topic: (*_STATUS_FIELDS_BY_TOPIC.get(topic, ()), *faults.FIELDS_BY_TOPIC.get(topic, ()))
    for topic in _STATUS_FIELDS_BY_TOPIC | faults.FIELDS_BY_TOPIC
}
_CALIBRATION_FLAGS = ("calibration_enabled", "rc_calibration_in_progress", "in_esc_calibration_mode")
_ARMING_STATE_STANDBY = 1
ARMING_STATE_ARMED = 2
# MISSION_STATE
_MISSION_NOT_STARTED = 2
_MISSION_ACTIVE = 3
_MISSION_PAUSED = 4
_MISSION_COMPLETE = 5
_NAV_STATE_MISSION = 3
_NAV_STATE_TERMINATION = 13
# Values of `latest_disarming_reason`: landed and no takeoff; before v1.14, safety button and landed.
_ON_GROUND_DISARM_REASONS = (6, 7)

type Topic = Mapping[str, Any]  # a numpy array for each field
type StatusUpdate = tuple[int, StatusFields]  # with the time in microseconds
type _Values = dict[str, Any]  # a value for each field


def iter_status_fields(topics: Mapping[str, Topic], parameters: Mapping[str, Any]) -> Iterator[StatusUpdate]:
    """Yield the time in microseconds and all status fields whenever one of them may have changed."""
    values: _Values = {}
    fault_tracker = faults.FaultTracker(parameters)
    is_mission_complete = False
    has_landed = False
    topic_rows = [_iter_changed_rows(name, topics.get(name, {})) for name in FIELDS_BY_TOPIC]
    for time_us, row in heapq.merge(*topic_rows, key=itemgetter(0)):
        if "finished" in row:  # a takeoff, a landing, and a cleared or rejected mission set this flag too
            is_in_mission = values.get("nav_state") == _NAV_STATE_MISSION
            is_finished = bool(row["finished"] and row.get("valid", True) and row.get("seq_total", 1))
            is_mission_complete = is_finished and (is_mission_complete or is_in_mission)
        was_armed = _is_armed(values)
        values |= row
        if "nav_state" not in values or "arming_state" not in values:
            continue
        is_armed = _is_armed(values)
        emergency = _get_emergency(values)
        if is_armed != was_armed:
            # PX4 also gives a landing as the reason after a fall that follows a kill or a termination.
            is_on_ground = row.get("latest_disarming_reason") in _ON_GROUND_DISARM_REASONS
            has_landed = was_armed and is_on_ground and not emergency
        onboard = OnboardRecord(
            faults=fault_tracker.update_faults(values, is_armed=is_armed),
            mode_reason="pilot" if values.get("failsafe_and_user_took_over") else None,
            emergency=emergency,
            disarm_reason="landed" if has_landed else None,
        )
        fields = _build_vehicle_fields(values) | _build_mission_fields(values, is_mission_complete)
        yield time_us, fields | {"onboard": onboard}


def append_hard_fault(updates: Iterable[StatusUpdate], end_us: int) -> Iterator[StatusUpdate]:
    """Yield `updates`, and a last one with the emergency. The state machine decides whether the vehicle was flying."""
    fields: StatusFields = {"onboard": OnboardRecord()}
    for time_us, fields in updates:
        yield time_us, fields
    yield end_us, fields | {"onboard": fields["onboard"].model_copy(update={"emergency": "reboot_in_air"})}


def _iter_changed_rows(topic_name: str, topic: Topic) -> Iterator[tuple[int, _Values]]:
    """Yield the time and the values of each row that differs from the previous one in a field that we read."""
    fields = [field for field in FIELDS_BY_TOPIC[topic_name] if field in topic]
    if not fields:
        return
    min_interval_us = BATTERY_PERIOD_US if topic_name == "battery_status" else -math.inf
    previous_row = None
    previous_us = -math.inf
    columns = [topic[field].tolist() for field in ("timestamp", *fields)]
    for time_us, *row in zip(*columns, strict=True):
        if row != previous_row and time_us - previous_us >= min_interval_us:
            previous_row = row
            previous_us = time_us
            yield int(time_us), dict(zip(fields, row, strict=True))


def _is_armed(values: _Values) -> bool:
    return values.get("arming_state") == ARMING_STATE_ARMED


def _build_vehicle_fields(values: _Values) -> StatusFields:
    nav_state: int = values["nav_state"]
    checks_pass = values.get("pre_flight_checks_pass")
    sensors = None
    if checks_pass is not None:
        sensors = SensorBits(present=0, enabled=0, health=PREARM_BIT if checks_pass else 0)
    return {
        "vehicle_type": values.get("system_type", 0),
        "armed": _is_armed(values),
        "system_status": _get_system_status(values),
        "custom_mode": _to_custom_mode(nav_state),
        "intended_mode": _to_custom_mode(values.get("nav_state_user_intention", nav_state)),
        "landed_state": _get_landed_state(values),
        "sensors": sensors,
        "sensors_settled": checks_pass is not None,
        "battery_percent": _get_battery_percent(values),
    }


def _build_mission_fields(values: _Values, is_complete: bool) -> StatusFields:
    item_count = values.get("seq_total")
    mission_state = _get_mission_state(values, is_complete)
    if not item_count:
        return {"item": None, "items": None, "reached": None, "mission_complete": False, "mission_state": mission_state}
    reached_item = values.get("seq_reached", -1)
    return {
        "item": values.get("seq_current"),
        "items": item_count,
        "reached": reached_item if 0 <= reached_item < item_count else None,
        "mission_complete": is_complete,
        "mission_state": mission_state,
    }


def _get_mission_state(values: _Values, is_complete: bool) -> int | None:
    """Return the MISSION_STATE for MISSION_CURRENT. An infeasible mission counts as none."""
    if "seq_total" not in values:
        return None
    if not values["seq_total"] or not values.get("valid", True):
        return NO_MISSION_STATE
    if is_complete:
        return _MISSION_COMPLETE
    if values["nav_state"] == _NAV_STATE_MISSION:
        return _MISSION_ACTIVE
    return _MISSION_PAUSED if values.get("seq_reached", -1) >= 0 else _MISSION_NOT_STARTED


def _to_custom_mode(nav_state: int) -> int:
    """An unknown `nav_state` keeps its number, which is smaller than every valid `custom_mode`."""
    return MODE_OF_NAV_STATE.get(nav_state, nav_state)


def _get_landed_state(values: _Values) -> int | None:
    if "landed" not in values:
        return None
    return status.ON_GROUND if values["landed"] else status.IN_AIR


def _get_battery_percent(values: _Values) -> int | None:
    fraction = values.get("remaining", -1)
    return round(fraction * 100) if 0 <= fraction <= 1 and values.get("connected", True) else None


def _get_emergency(values: _Values) -> Emergency | None:
    if values.get("force_failsafe") or values.get("termination") or values["nav_state"] == _NAV_STATE_TERMINATION:
        return "termination"
    if values.get("manual_lockdown") or values.get("kill"):
        return "kill"
    return None


def _get_system_status(values: _Values) -> int:
    """Return the MAV_STATE that PX4 would put into its heartbeat."""
    is_locked_down = values.get("lockdown") and not values.get("hil_state")
    if is_locked_down or _get_emergency(values):
        return status.TERMINATION
    if _is_armed(values):
        return status.CRITICAL if values.get("failsafe") else status.ACTIVE
    if any(values.get(flag) for flag in _CALIBRATION_FLAGS):
        return status.CALIBRATING
    is_ready = values.get("pre_flight_checks_pass", values["arming_state"] == _ARMING_STATE_STANDBY)
    return status.STANDBY if is_ready else status.UNINIT
