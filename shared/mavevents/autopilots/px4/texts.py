"""The meaning of PX4's STATUSTEXTs, which are never translated. They replace events on MAVLink 1 and before v1.13."""

import re
from copy import replace

from mavevents.autopilots.generic import parse_problem
from mavevents.autopilots.px4.events import (
    BATTERY_FAILSAFE,
    CRITICAL_BATTERY,
    FAILSAFE,
    GEOFENCE,
    INFEASIBLE_MISSION,
    build_persistent_fault,
    build_termination,
)
from mavevents.autopilots.signals import (
    Armed,
    ArmingRefused,
    CalibrationStep,
    CheckFailed,
    CommandRefused,
    EmergencyRevoked,
    EmergencySignal,
    FaultCleared,
    FaultSignal,
    InAir,
    MissionFinished,
    MissionRejected,
    Notice,
    Signal,
)
from mavevents.autopilots.text_table import TextRow, TextTable
from mavevents.models.events import ParsedEvent

TEXT_ROWS = (
    TextRow("armed by ", Armed(True), "Armed by external command"),
    TextRow("disarmed by ", Armed(False), "Disarmed by landing"),
    TextRow("takeoff detected", InAir(True), "Takeoff detected"),
    TextRow("landing detected", InAir(False), "Landing detected"),
    TextRow("mission finished", MissionFinished(), "Mission finished, loitering"),
    TextRow("no valid mission available, loiter", MissionRejected(), "No valid mission available, loitering"),
    TextRow("arming denied: resolve", ArmingRefused(), "Arming denied: Resolve system health failures first"),
    TextRow("(manual )?kill[ -]?(switch )?engaged", EmergencySignal("kill"), "Kill engaged"),
    TextRow("(manual )?kill[ -]?(switch )?(disengaged|off)", EmergencyRevoked("kill"), "Kill disengaged"),
    # A text that ends in "Land now!" reports a fault that stays active in flight.
    TextRow(".*compass.*land now!$", build_persistent_fault("compass"), "Compass needs calibration - Land now!"),
    TextRow(r".*\besc.*land now!$", build_persistent_fault("motor"), "ESC3 offline. Land now!"),
    TextRow(r"battery \d+.*land now!$", build_persistent_fault("battery"), "Battery 1: under voltage. Land now!"),
    TextRow(".*heading.*land now!$", build_persistent_fault("position_loss"), "GNSS heading not reliable - Land now!"),
    TextRow("manual control lost", build_persistent_fault("rc_loss"), "Manual control lost"),
    TextRow("manual control regained", FaultCleared("rc_loss"), "Manual control regained after 2.1s"),
    TextRow(
        "connection to ground station lost|(all )?data links? (#. )?lost",
        build_persistent_fault("gcs_loss"),
        "Connection to ground station lost",
    ),
    TextRow("(data link (#. )?|gcs connection )regained", FaultCleared("gcs_loss"), "GCS connection regained"),
    TextRow(
        "failsafe enabled: no (rc and no )?offboard",
        replace(FAILSAFE, fault="offboard_loss"),
        "Failsafe enabled: no RC and no offboard",
    ),
    TextRow(
        "failsafe enabled: no (rc|manual control)",
        replace(FAILSAFE, fault="rc_loss"),
        "Failsafe enabled: No manual control stick input",
    ),
    TextRow("failsafe enabled: no data ?link", replace(FAILSAFE, fault="gcs_loss"), "Failsafe enabled: no datalink"),
    TextRow(
        "failsafe enabled: no (local pos|global pos|gps)",
        replace(FAILSAFE, fault="position_loss"),
        "Failsafe enabled: no global position",
    ),
    TextRow(
        "(critical|dangerous|dangerously low) battery(?!.*advised).*(return|landing)",
        replace(BATTERY_FAILSAFE, response="maybe"),
        "Critical battery level! Returning",
    ),
    TextRow(
        "(critical|dangerous|dangerously low|emergency) battery",
        CRITICAL_BATTERY,
        "Critical battery level!, landing advised",
    ),
    TextRow("low battery", build_persistent_fault("battery"), "Low battery level, return advised"),
    TextRow(
        "geofence: (exceeding|approaching|maximum)|geofence violation",
        GEOFENCE,
        "Geofence: exceeding maximum distance to Home",
    ),
    TextRow("maximum flight time reached", build_persistent_fault("flight_time"), "Maximum flight time reached"),
    TextRow("quad-?chute", build_persistent_fault("vtol"), "Quad-chute triggered due to external command"),
    TextRow(
        "critical failure detected: terminate",
        build_termination("attitude"),
        "Critical failure detected: terminate flight",
    ),
    # Refused commands
    TextRow("switching to .* not available", CommandRefused("mode"), "Switching to Mission is not available"),
    TextRow("unsupported (base|main|auto) mode", CommandRefused("mode"), "Unsupported main mode"),
    TextRow("disarming denied", CommandRefused("disarm"), "Disarming denied: not landed"),
    TextRow("mission start denied", CommandRefused("mission_start"), "Mission start denied! No valid mission"),
    TextRow("reposition is outside geofence", CommandRefused("goto"), "Reposition is outside geofence"),
    TextRow("mission rejected", INFEASIBLE_MISSION, "Mission rejected: starts with landing"),
    # Texts at warning level or above that report no fault
    TextRow("failsafe (mode )?(de)?activated", Notice(), "Failsafe activated"),
    TextRow(r"command \d+ unsupported|mission check failed", Notice(), "command 192 unsupported"),
)
TEXT_TABLE = TextTable(TEXT_ROWS)

_MODULE_PREFIX = re.compile(r"^\[(?!cal\])\w+\] ")  # a ULog names the module that sent a text
_CALIBRATION_SIDES = {
    "back": "tail_down",
    "front": "nose_down",
    "left": "left_side_down",
    "right": "right_side_down",
    "up": "upside_down",
    "down": "down",
}
_CALIBRATION_RESULTS = {"done": "success", "failed": "failed", "cancelled": "aborted"}


def parse_text(event: ParsedEvent, raw_text: str) -> Signal | None:
    text = _MODULE_PREFIX.sub("", raw_text.strip())
    if text.startswith("[cal] "):
        return _parse_calibration_step(text.removeprefix("[cal] "))
    if row := TEXT_TABLE.find_row(text):
        if isinstance(row.signal, FaultSignal) and text.endswith("Land now!"):
            return replace(row.signal, message=text.removeprefix("Preflight Fail: "))
        return row.signal
    if text.startswith(("Preflight Fail:", "Preflight:")):
        problem = parse_problem(event, "prearm")
        return CheckFailed(problem) if problem else None
    return ArmingRefused(event.message) if text.startswith("Arming denied") else None


def _parse_calibration_step(text: str) -> CalibrationStep | None:
    if match := re.match(r"calibration started: [0-9]+ (\w+)", text):
        return CalibrationStep(is_start=True, type=(match[1],))
    if match := re.match(r"calibration (done|failed|cancelled)", text):
        return CalibrationStep(result=_CALIBRATION_RESULTS[match[1]])
    if match := re.match(r"progress <([0-9]{1,3})>", text):
        return CalibrationStep(progress=int(match[1]))
    if text.startswith("pending:"):
        sides = tuple(_CALIBRATION_SIDES[token] for token in text.split() if token in _CALIBRATION_SIDES)
        return CalibrationStep(sides_left=sides, next_action="next_orientation")
    first_token, _, remainder = text.partition(" ")
    if first_token == "Rotate":
        return CalibrationStep(next_action="rotate")
    if first_token in _CALIBRATION_SIDES:
        return _parse_side_step(_CALIBRATION_SIDES[first_token], remainder)
    return None


def _parse_side_step(side: str, text: str) -> CalibrationStep | None:
    if text.startswith("orientation detected"):
        return CalibrationStep(orientation=side, next_action="hold_still")
    if text.startswith("side done"):
        return CalibrationStep(side_done=side, next_action="next_orientation")
    if text.startswith("side already completed"):
        return CalibrationStep(next_action="already_completed")
    return None
