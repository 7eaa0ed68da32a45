"""MAVLink constants and message payloads. pymavlink encodes the messages that it knows; six others are defined here."""

import struct
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import all as dialect

from mavevents.models import base

START_V1 = 0xFE
START_V2 = 0xFD

# Message ids
HEARTBEAT = 0
SYS_STATUS = 1
SYSTEM_TIME = 2
SET_MODE = 11
PARAM_REQUEST_READ = 20
PARAM_VALUE = 22
GPS_RAW_INT = 24
ATTITUDE = 30
LOCAL_POSITION_NED = 32
GLOBAL_POSITION_INT = 33
MISSION_WRITE_PARTIAL_LIST = 38
MISSION_CURRENT = 42
MISSION_REQUEST_LIST = 43
MISSION_COUNT = 44
MISSION_CLEAR_ALL = 45
MISSION_ITEM_REACHED = 46
MISSION_ACK = 47
COMMAND_INT = 75
COMMAND_LONG = 76
COMMAND_ACK = 77
RADIO_STATUS = 109
FTP = 110
TIMESYNC = 111
GPS2_RAW = 124
BATTERY_STATUS = 147
AUTOPILOT_VERSION = 148
FENCE_STATUS = 162
HIGH_LATENCY2 = 235
HOME_POSITION = 242
EXTENDED_SYS_STATE = 245
STATUSTEXT = 253
COMPONENT_INFORMATION = 395
COMPONENT_METADATA = 397
EVENT = 410
CURRENT_EVENT_SEQUENCE = 411
REQUEST_EVENT = 412
RESPONSE_EVENT_ERROR = 413
AVAILABLE_MODES = 435
CURRENT_MODE = 436

# MAV_CMD
DO_SET_MODE = 176
ARM_DISARM = 400
RUN_PREARM_CHECKS = 401
SET_MESSAGE_INTERVAL = 511
REQUEST_MESSAGE = 512

# MAV_RESULT
ACCEPTED = 0
TEMPORARILY_REJECTED = 1
DENIED = 2
UNSUPPORTED = 3
FAILED = 4
IN_PROGRESS = 5

# MAV_AUTOPILOT
GENERIC_AUTOPILOT = 0
ARDUPILOT = base.ARDUPILOT
NO_AUTOPILOT = 8
PX4 = base.PX4

# GPS_FIX_TYPE
FIX_TYPE_3D = 3

# MAV_TYPE
TYPE_GCS = 6
TYPE_LOG = 38

# MAV_MODE_FLAG
CUSTOM_MODE_FLAG = 0x01
ARMED_FLAG = 0x80

# MAV_EVENT_CURRENT_SEQUENCE_FLAGS
RESET_FLAG = 1


class Event(NamedTuple):
    id: int
    time_boot_ms: int
    sequence: int
    destination_component: int = 0
    destination_system: int = 0
    log_levels: int = 0x66
    arguments: bytes = b""


class CurrentSequence(NamedTuple):
    """CURRENT_EVENT_SEQUENCE, which announces the sender's newest sequence number."""

    sequence: int
    flags: int = 0


class RequestEvent(NamedTuple):
    """REQUEST_EVENT, for the sequence numbers from `first` to `last` inclusive."""

    first: int
    last: int
    target_system: int
    target_component: int


class EventError(NamedTuple):
    """RESPONSE_EVENT_ERROR: the event `sequence` is not available."""

    sequence: int
    oldest_available: int
    target_system: int = 0
    target_component: int = 0
    reason: int = 0


class ComponentMetadata(NamedTuple):
    time_boot_ms: int
    crc: int
    uri: bytes


class ComponentInformation(NamedTuple):
    time_boot_ms: int
    crc: int
    peripherals_crc: int
    uri: bytes
    peripherals_uri: bytes


class Frame(NamedTuple):
    """A received frame. `raw` has all its bytes, from the start byte to the signature."""

    system: int
    component: int
    message_id: int
    payload: bytes
    raw: bytes
    prefix: bytes = b""  # the bytes before it in a file of records, such as a tlog's timestamp

    @property
    def sequence(self) -> int:
        """The frame's sequence number, which the sender increments separately for each link."""
        return self.raw[4 if self.raw[0] == START_V2 else 2]

    @property
    def is_signed(self) -> bool:
        return self.raw[0] == START_V2 and bool(self.raw[2] & 1)


class Packet(NamedTuple):
    """An encoded message without a frame."""

    message_id: int
    payload: bytes


class _MessageFormat(NamedTuple):
    message_id: int
    crc_extra: int
    layout: struct.Struct


type LocalMessage = Event | CurrentSequence | RequestEvent | EventError | ComponentMetadata | ComponentInformation

_LOCAL_FORMATS: dict[type, _MessageFormat] = {
    Event: _MessageFormat(EVENT, 160, struct.Struct("<IIHBBB40s")),
    CurrentSequence: _MessageFormat(CURRENT_EVENT_SEQUENCE, 106, struct.Struct("<HB")),
    RequestEvent: _MessageFormat(REQUEST_EVENT, 33, struct.Struct("<HHBB")),
    EventError: _MessageFormat(RESPONSE_EVENT_ERROR, 77, struct.Struct("<HHBBB")),
    ComponentMetadata: _MessageFormat(COMPONENT_METADATA, 182, struct.Struct("<II100s")),
    ComponentInformation: _MessageFormat(COMPONENT_INFORMATION, 0, struct.Struct("<III100s100s")),
}
CRC_EXTRA: dict[int, bytes] = {
    **{message_id: bytes([message_class.crc_extra]) for message_id, message_class in dialect.mavlink_map.items()},
    **{message_id: bytes([crc_extra]) for message_id, crc_extra, _ in _LOCAL_FORMATS.values()},
}
_CODEC = dialect.MAVLink(None)
_SYS_STATUS_LAYOUT = struct.Struct("<III18xb")


def pack_message(message: LocalMessage) -> Packet:
    """Encode one of the messages that this module defines."""
    message_id, _, layout = _LOCAL_FORMATS[type(message)]
    return Packet(message_id, layout.pack(*message))


def unpack_message[T: (Event, CurrentSequence, RequestEvent, EventError, ComponentMetadata, ComponentInformation)](
    message_class: type[T], payload: bytes
) -> T:
    """Decode one of the messages that this module defines.

    `payload` may have any length: senders strip trailing zeros, and newer senders may append fields.
    """
    layout = _LOCAL_FORMATS[message_class].layout
    return message_class._make(layout.unpack_from(payload.ljust(layout.size, b"\0")))


def unpack_payload(layout: struct.Struct, payload: bytes) -> tuple[Any, ...]:
    """Unpack the start of `payload`, and restore the trailing zeros that MAVLink 2 strips."""
    return layout.unpack_from(payload.ljust(layout.size, b"\0"))


def is_valid_coordinate(lat: int, lon: int) -> bool:
    """Both values are in units of 1e-7 degrees. A vehicle without a fix sends zeros."""
    return (lat != 0 or lon != 0) and abs(lat) <= 900_000_000 and abs(lon) <= 1_800_000_000


def encode_message(name: str, *values: object, **fields: object) -> Packet:
    """Encode a message with pymavlink. `name` is the message's name in lower case."""
    message = getattr(_CODEC, f"{name}_encode")(*values, **fields)
    return Packet(message.get_msgId(), message.pack(_CODEC)[10:-2])


def decode_frame(frame: Frame) -> Any:
    """Decode a message with pymavlink."""
    return _CODEC.decode(bytearray(frame.raw))


def unpack_sys_status(payload: bytes) -> tuple[int, ...]:
    """Return the sensor masks present, enabled and health, and the battery percentage."""
    return _SYS_STATUS_LAYOUT.unpack_from(payload.ljust(_SYS_STATUS_LAYOUT.size, b"\0"))


def build_command(system: int, component: int, command_id: int, param1: float = 0, param2: float = 0) -> Packet:
    """Return a COMMAND_LONG addressed to `system` and `component`."""
    return encode_message("command_long", system, component, command_id, 0, param1, param2, 0, 0, 0, 0, 0)


def build_heartbeat(
    vehicle_type: int, autopilot: int = NO_AUTOPILOT, *, armed: bool = False, custom_mode: int = 0
) -> Packet:
    """Return a HEARTBEAT. Its state is STANDBY for a disarmed autopilot, and otherwise ACTIVE."""
    is_autopilot = autopilot != NO_AUTOPILOT
    base_mode = CUSTOM_MODE_FLAG if is_autopilot else 0
    if armed:
        base_mode |= ARMED_FLAG
    state = dialect.MAV_STATE_STANDBY if is_autopilot and not armed else dialect.MAV_STATE_ACTIVE
    return encode_message("heartbeat", vehicle_type, autopilot, base_mode, custom_mode, state)


def decode_c_string(field: bytes) -> str:
    """Decode a null-terminated UTF-8 field, replacing invalid bytes."""
    return field.partition(b"\0")[0].decode(errors="replace")
