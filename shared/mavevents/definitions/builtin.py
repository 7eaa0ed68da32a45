"""The definitions of the namespace `common`, whose events any component may send without providing metadata."""

from mavevents.definitions.document import Json

# Each enum has the name and the description of its entries, by value.
CALIBRATION_TYPES = {
    1: ("accel", "accelerometer"),
    2: ("mag", "compass"),
    4: ("gyro", "gyroscope"),
    8: ("level", "level horizon"),
    16: ("airspeed", "airspeed sensor"),
    32: ("rc", "radio control"),
}
CALIBRATION_SIDES = {
    1: ("tail_down", "on its tail"),
    2: ("nose_down", "on its nose"),
    4: ("left_side_down", "on its left side"),
    8: ("right_side_down", "on its right side"),
    16: ("upside_down", "on its back"),
    32: ("down", "upright"),
}
CALIBRATION_ACTIONS = {
    0: ("already_completed", "this side is finished, so choose another"),
    1: ("next_orientation", "turn it onto a remaining side"),
    2: ("rotate", "keep rotating it"),
    3: ("hold_still", "do not move it"),
}
CALIBRATION_RESULTS = {0: ("success", "succeeded"), 1: ("failed", "failed"), 2: ("aborted", "was cancelled")}
CALIBRATION_PROGRESS_ID = 1100
ORIENTATION_DETECTED_ID = 1101
ORIENTATION_DONE_ID = 1102
CALIBRATION_DONE_ID = 1103


def build_common_component() -> Json:
    """Return the namespace in the form of a component of a metadata file."""
    orientation_arguments = {"orientation": "calibration_sides_t", "action": "calibration_action_t"}
    events = {
        CALIBRATION_PROGRESS_ID: _build_event(
            "cal_progress",
            "Calibration is {2}% complete",
            proto_ver="uint8_t",
            progress="int8_t",
            calibration_type="calibration_type_t",
            required_sides="calibration_sides_t",
        ),
        ORIENTATION_DETECTED_ID: _build_event(
            "cal_orientation_detected", "Calibrating with the vehicle {1}", **orientation_arguments
        ),
        ORIENTATION_DONE_ID: _build_event(
            "cal_orientation_done", "Finished with the vehicle {1}: {2}", **orientation_arguments
        ),
        CALIBRATION_DONE_ID: _build_event("cal_done", "Calibration {1}", result="calibration_result_t"),
    }
    return {
        "namespace": "common",
        "enums": {
            "calibration_type_t": _build_enum("uint16_t", CALIBRATION_TYPES, is_bitfield=True),
            "calibration_sides_t": _build_enum("uint8_t", CALIBRATION_SIDES, is_bitfield=True),
            "calibration_action_t": _build_enum("uint8_t", CALIBRATION_ACTIONS),
            "calibration_result_t": _build_enum("uint8_t", CALIBRATION_RESULTS),
        },
        "event_groups": {"calibration": {"events": {str(sub_id): event for sub_id, event in events.items()}}},
    }


def _build_enum(base_type: str, entries: dict[int, tuple[str, str]], *, is_bitfield: bool = False) -> Json:
    return {
        "type": base_type,
        "is_bitfield": is_bitfield,
        "separator": ", ",
        "entries": {str(value): {"name": name, "description": text} for value, (name, text) in entries.items()},
    }


def _build_event(name: str, message: str, **argument_types: str) -> Json:
    arguments = [{"name": argument, "type": type_name} for argument, type_name in argument_types.items()]
    return {"name": name, "message": message, "arguments": arguments}
