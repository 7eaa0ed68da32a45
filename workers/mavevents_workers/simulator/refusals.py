"""The acknowledgements with which a simulated vehicle refuses a ground station's command."""

from mavevents.mavlink import messages
from mavevents.mavlink.messages import Packet

_GROUND_STATION = (255, 190)  # system id and component id
_MISSION_NO_SPACE = 4  # MAV_MISSION_RESULT
# The MAV_CMD for each `detail` of the change `command_refused`.
_COMMAND_BY_DETAIL = {
    "mode": messages.DO_SET_MODE,
    "takeoff": 22,
    "land": 21,
    "return": 20,
    "goto": 192,
    "disarm": messages.ARM_DISARM,
    "mission_start": 300,
    "other": 31010,  # MAV_CMD_USER_1
}
REFUSAL_DETAILS = (*_COMMAND_BY_DETAIL, "mission_upload")


def build_acknowledgement(detail: str, result: int) -> Packet:
    """Return the COMMAND_ACK with `result` for `detail`. An upload gets a MISSION_ACK, and `other` is unsupported."""
    if detail == "mission_upload":
        return messages.encode_message("mission_ack", *_GROUND_STATION, _MISSION_NO_SPACE)
    if detail == "other":
        result = messages.UNSUPPORTED
    return messages.encode_message("command_ack", _COMMAND_BY_DETAIL[detail], result, 0, 0, *_GROUND_STATION)
