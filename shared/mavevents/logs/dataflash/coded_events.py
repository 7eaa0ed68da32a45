"""Converts the faults that ArduPilot logs only as numeric codes, in ERR and EV records, to events.

The events are in the namespace `ardupilot`. The sub id of an ERR is made of its subsystem and its code, and that of an
EV is its id.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from mavevents.models.levels import Level

NAMESPACE = "ardupilot"
CRASH_CHECK_SUBSYSTEM = 12
_FLIGHT_MODE_SUBSYSTEM = 10
_PRIMARY_EKF_SUBSYSTEM = 24
_COMPONENT_ID = 1
_ERROR_SUB_ID_FLAG = 1 << 16
_SUBSYSTEM_NAMES = {
    1: "Main loop",
    2: "Radio",
    3: "Compass",
    4: "Optical flow",
    5: "Radio failsafe",
    6: "Battery failsafe",
    7: "GPS failsafe",
    8: "Ground station failsafe",
    9: "Fence failsafe",
    10: "Flight mode",
    11: "GPS",
    12: "Crash check",
    13: "Flip",
    14: "Autotune",
    15: "Parachute",
    16: "EKF check",
    17: "EKF failsafe",
    18: "Barometer",
    19: "CPU failsafe",
    20: "ADS-B failsafe",
    21: "Terrain",
    22: "Navigation",
    23: "Terrain failsafe",
    24: "EKF",
    25: "Thrust loss check",
    26: "Sensor failsafe",
    27: "Leak failsafe",
    28: "Pilot input failsafe",
    29: "Vibration failsafe",
    30: "Internal check",
    31: "Dead reckoning failsafe",
}
# By subsystem and code.
_ERROR_DESCRIPTIONS = {
    (2, 2): "late frame",
    (3, 1): "failed to start",
    (3, 4): "unhealthy",
    (4, 1): "failed to start",
    (11, 2): "glitch",
    (11, 4): "unhealthy",
    (12, 1): "crashed",
    (12, 2): "control lost",
    (13, 2): "abandoned",
    (15, 2): "too low to release",
    (15, 3): "not released on the ground",
    (16, 2): "bad variance",
    (18, 1): "failed to start",
    (18, 2): "glitch",
    (18, 3): "bad depth",
    (18, 4): "unhealthy",
    (21, 2): "data missing",
    (22, 2): "could not set the destination",
    (22, 3): "return restarted",
    (22, 4): "could not begin the circle",
    (22, 5): "destination outside the fence",
    (22, 6): "no rangefinder for the return",
    (25, 1): "thrust lost",
}
# By subsystem: a pattern that matches the text that newer firmware logs together with the ERR record.
_EQUIVALENT_TEXT_PATTERNS = {
    **dict.fromkeys((5, 6, 7, 8, 9, 17, 20, 23, 31), "failsafe|fence"),
    10: "mode change",
    11: "glitch",
    12: "^crash",
    16: "ekf variance",
    24: "lane switch|primary changed",
    25: "thrust loss",
    27: "leak",
    29: "vibration comp",
}
_EV_DESCRIPTIONS: dict[int, tuple[Level, str]] = {
    19: ("warning", "GPS lost"),
    33: ("info", "Autotune succeeded"),
    34: ("warning", "Autotune failed"),
    51: ("critical", "Parachute released"),
    54: ("critical", "Motors emergency stopped"),
    55: ("notice", "Motors emergency stop cleared"),
    59: ("warning", "Rotor speed below critical"),
    60: ("info", "EKF altitude reset"),
    61: ("notice", "Landing cancelled by the pilot"),
    62: ("info", "EKF yaw reset"),
    67: ("notice", "Primary GPS changed"),
}


class CodedEvent(NamedTuple):
    id: int
    level: Level
    message: str


def describe_err_record(subsystem: int, code: int, mode_name: str) -> CodedEvent:
    """Return the event for an ERR record. `mode_name` is the name of the flight mode whose number is `code`."""
    name = _SUBSYSTEM_NAMES.get(subsystem, f"Subsystem {subsystem}")
    event_id = _COMPONENT_ID << 24 | _ERROR_SUB_ID_FLAG | (subsystem & 0xFF) << 8 | code & 0xFF
    if subsystem == _FLIGHT_MODE_SUBSYSTEM:
        return CodedEvent(event_id, "warning", f"{name}: could not change to {mode_name}")
    if subsystem == _PRIMARY_EKF_SUBSYSTEM:
        return CodedEvent(event_id, "warning", f"{name}: core {code} is now the primary")
    if code == 0:
        return CodedEvent(event_id, "info", f"{name}: no fault")
    default_description = "triggered" if name.endswith("failsafe") else f"error {code}"
    description = _ERROR_DESCRIPTIONS.get((subsystem, code), default_description)
    return CodedEvent(event_id, "critical" if subsystem == CRASH_CHECK_SUBSYSTEM else "error", f"{name}: {description}")


def describe_ev_record(ev_id: int) -> CodedEvent | None:
    """Return the event for an EV record, or None if it is not one that users need to see."""
    if ev_id not in _EV_DESCRIPTIONS:
        return None
    return CodedEvent(_COMPONENT_ID << 24 | ev_id, *_EV_DESCRIPTIONS[ev_id])


def find_equivalent_texts(subsystem: int, texts: Iterable[tuple[int, str]]) -> list[int]:
    """Return the times of those `texts` that report what an ERR record of `subsystem` reports."""
    if subsystem not in _EQUIVALENT_TEXT_PATTERNS:
        return []
    pattern = re.compile(_EQUIVALENT_TEXT_PATTERNS[subsystem], re.IGNORECASE)
    return [time_us for time_us, text in texts if pattern.search(text)]


def build_metadata(events: set[CodedEvent]) -> bytes:
    """Return an events metadata file that defines `events`."""
    definitions = {
        str(event.id & 0xFFFFFF): {"name": re.sub(r"\W+", "_", event.message.lower()), "message": event.message}
        for event in sorted(events)
    }
    component = {"namespace": NAMESPACE, "event_groups": {"default": {"events": definitions}}}
    return orjson.dumps({"version": 2, "components": {str(_COMPONENT_ID): component}})
