"""The commands that a vehicle can refuse, and the meaning of its acknowledgements. They are alike on all firmware."""

from mavevents.models.flight import CommandType
from mavevents.models.status import RefusedCommand

# By MAV_CMD. An acknowledgement without a command is that of a mission upload.
_TYPE_BY_COMMAND: dict[int | None, CommandType] = {
    None: "mission_upload",
    20: "return",
    21: "land",
    22: "takeoff",
    84: "takeoff",
    85: "land",
    176: "mode",
    192: "goto",
    262: "mode",
    300: "mission_start",
    400: "disarm",  # a refusal to arm is `arming_refused`
}
# These select a mode, so the firmware can report their refusal as that of a mode change. The further ones are loiter,
# precision landing, orbit, figure of eight, the two landing sequences, and pause.
MODE_CHANGING_COMMANDS = frozenset({20, 21, 22, 84, 85, 176, 192, 262, 300} | {17, 23, 34, 35, 188, 189, 193})
COMMAND_LABELS: dict[CommandType, str] = {
    "mode": "Mode change",
    "takeoff": "Take-off",
    "land": "Landing",
    "return": "Return",
    "goto": "Go-to",
    "disarm": "Disarming",
    "mission_start": "Mission start",
    "mission_upload": "Upload",
    "other": "Command",
}
_COMMAND_RESULTS = {  # by MAV_RESULT
    1: "The vehicle cannot execute the command in its current state",
    2: "The vehicle denied the command or its parameters",
    3: "The vehicle does not support the command",
    4: "The vehicle failed to execute the command",
    7: "The vehicle accepts the command only as COMMAND_LONG",
    8: "The vehicle accepts the command only as COMMAND_INT",
    9: "The vehicle does not support the command's coordinate frame",
    10: "The sender is not in control of the vehicle",
}
_UPLOAD_RESULTS = {  # by MAV_MISSION_RESULT
    2: "has an unsupported coordinate frame",
    3: "has an unsupported command",
    4: "has more items than the vehicle can store",
    5: "has an invalid item",
    **{5 + number: f"has an item with an invalid param{number}" for number in range(1, 8)},
    13: "was sent out of sequence",
    14: "is not accepted from this sender",
    15: "transfer was cancelled or timed out",
}
_UPLOAD_SUBJECTS: dict[int | None, str] = {1: "The fence", 2: "The rally point list"}  # by MAV_MISSION_TYPE


def get_command_type(command: int | None) -> CommandType:
    return _TYPE_BY_COMMAND.get(command, "other")


def describe_result(refused: RefusedCommand) -> str:
    """Return the reason that an acknowledgement gives by itself."""
    if refused.command is not None:
        return _COMMAND_RESULTS.get(refused.result, f"The vehicle answered with result {refused.result}")
    subject = _UPLOAD_SUBJECTS.get(refused.mission_type, "The mission")
    return f"{subject} {_UPLOAD_RESULTS.get(refused.result, 'was not accepted')}"
