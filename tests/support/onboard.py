"""Builds small DataFlash logs, ULogs with any topics, and firmware files."""

import base64
import functools
import hashlib
import json
import lzma
import struct
import zlib

from mavevents_workers.simulator.px4_events import build_metadata_json, load_firmware_metadata

# The format characters and the columns, by record name.
DATAFLASH_FORMATS = {
    "PARM": ("QNf", "TimeUS,Name,Value"),
    "MSG": ("QZ", "TimeUS,Message"),
    "MODE": ("QMBB", "TimeUS,Mode,ModeNum,Rsn"),
    "ARM": ("QB", "TimeUS,ArmState"),
    "EV": ("QB", "TimeUS,Id"),
    "ERR": ("QBB", "TimeUS,Subsys,ECode"),
    "BAT": ("QBB", "TimeUS,Inst,RemPct"),
    "GPS": ("QBIH", "TimeUS,Status,GMS,GWk"),
    "POS": ("Qffff", "TimeUS,Lat,Lng,Alt,RelHomeAlt"),
    "DU32": ("QBI", "TimeUS,Id,Value"),
    "STAT": ("QBB", "TimeUS,isFlying,Armed"),
    "IMU": ("Qffffff", "TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ"),
}
COPTER_FLIGHT = [
    ("PARM", 1, "SYSID_THISMAV", 7),
    ("MSG", 1, "ArduCopter V4.6.0 (0123abcd)"),
    ("MODE", 1, 5, 5, 2),
    ("MSG", 2, "Arm: Roll (RC1) is not neutral, check it"),
    ("BAT", 3, 0, 90),
    ("ARM", 10, 1),
    ("MSG", 10, "Arming motors"),
    ("EV", 12, 28),
    ("IMU", 13, 1, 2, 3, 4, 5, 6),
    ("ERR", 15, 3, 4),
    ("ERR", 20, 5, 1),
    ("MSG", 20, "Radio Failsafe"),
    ("MODE", 20, 6, 6, 3),
    ("ERR", 30, 5, 0),
    ("MSG", 30, "Radio Failsafe Cleared"),
    ("EV", 40, 18),
    ("ARM", 41, 0),
    ("MSG", 41, "Disarming motors"),
]
_STRUCT_CODES_BY_FORMAT_CHARACTER = str.maketrans({"N": "16s", "Z": "64s", "M": "b"})


def _get_record_struct(format_characters):
    return struct.Struct("<" + format_characters.translate(_STRUCT_CODES_BY_FORMAT_CHARACTER))


def _get_record_values(formats, name, time_s, *values):
    """`time_s` is ignored if the first column of the format is not a time."""
    first_column = formats[name][1].split(",")[0]
    units_per_second = {"TimeUS": 1e6, "TimeMS": 1e3}.get(first_column)
    return [int(time_s * units_per_second), *values] if units_per_second else values


def build_dataflash(records, formats=DATAFLASH_FORMATS):
    """`records` are (name, seconds, values...)."""
    parts = []
    type_ids = {name: type_id for type_id, name in enumerate(formats)}
    for name, (characters, columns) in formats.items():
        size = _get_record_struct(characters).size + 3
        payload = struct.pack("<BB4s16s64s", type_ids[name], size, name.encode(), characters.encode(), columns.encode())
        parts.append(b"\xa3\x95\x80" + payload)
    for name, *row in records:
        values = [
            value.encode() if isinstance(value, str) else value for value in _get_record_values(formats, name, *row)
        ]
        parts.append(b"\xa3\x95" + bytes([type_ids[name]]) + _get_record_struct(formats[name][0]).pack(*values))
    return b"".join(parts)


def build_dataflash_text(records, formats=DATAFLASH_FORMATS):
    rows = [["FMT", 128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns"]]
    for type_id, (name, (characters, columns)) in enumerate(formats.items()):
        rows.append(["FMT", type_id, _get_record_struct(characters).size + 3, name, characters, columns])
    rows += [[name, *_get_record_values(formats, name, *row)] for name, *row in records]
    return "".join(", ".join(map(str, row)) + "\n" for row in rows)


ULOG_HEADER = b"ULog\x01\x12\x35\x01" + bytes(8)
# The fields after the timestamp.
ULOG_TOPICS = {
    "event": "uint32_t id;uint16_t event_sequence;uint8_t log_levels",
    "vehicle_status": "uint8_t nav_state;uint8_t nav_state_user_intention;uint8_t arming_state;bool failsafe;"
    "bool calibration_enabled",
    "actuator_armed": "bool manual_lockdown",
    "vehicle_land_detected": "bool landed",
    "battery_status": "float remaining",
    "vehicle_local_position": "float z;float vz",
    "sensor_gps": "float latitude_deg;float longitude_deg;float altitude_msl_m;float vel_d_m_s",
    "failsafe_flags": "bool manual_control_signal_lost;bool offboard_control_signal_lost",
    "mission_result": "uint16_t seq_current;uint16_t seq_total;int32_t seq_reached;bool finished",
    "sensor_accel": "float x;float y;float z",
}
_STRUCT_CODES_BY_ULOG_TYPE = {
    "uint64_t": "Q",
    "uint32_t": "I",
    "uint16_t": "H",
    "uint8_t": "B",
    "int32_t": "i",
    "bool": "B",
    "float": "f",
}
_METADATA_CHUNK_BYTES = 500


def encode_ulog_message(message_type, payload):
    return struct.pack("<HB", len(payload), ord(message_type)) + payload


def encode_key_value(key, value):
    return bytes([len(key)]) + key.encode() + value


def encode_ulog_metadata(content, digest=None):
    """Return the messages that store an events metadata file and its SHA-256."""
    digest = digest or hashlib.sha256(content).hexdigest()
    parts = [encode_ulog_message("I", encode_key_value("char[64] metadata_events_sha256", digest.encode()))]
    for offset in range(0, len(content), _METADATA_CHUNK_BYTES):
        chunk = content[offset : offset + _METADATA_CHUNK_BYTES]
        is_continued = bytes([offset > 0])
        key_value = encode_key_value(f"uint8_t[{len(chunk)}] metadata_events", chunk)
        parts.append(encode_ulog_message("M", is_continued + key_value))
    return b"".join(parts)


@functools.cache
def _encode_simulator_metadata():
    return encode_ulog_metadata(lzma.compress(build_metadata_json()))


def _get_struct_code(declaration):
    return _STRUCT_CODES_BY_ULOG_TYPE[declaration.split()[0]]


def build_event_row(time_s, name, sequence, levels=0x66):
    return "event", time_s, load_firmware_metadata()[0].get(name).id, sequence, levels


def encode_ulog_row(row, topics=ULOG_TOPICS):
    """`row` is (topic, seconds, values...), ("text" or "tagged", seconds, text) or ("dropout", seconds, ms)."""
    name, time_s, *values = row
    timestamp = struct.pack("<Q", round(time_s * 1e6))
    if name == "dropout":
        return encode_ulog_message("O", struct.pack("<H", *values))
    if name == "text":
        return encode_ulog_message("L", b"4" + timestamp + values[0].encode())
    if name == "tagged":
        return encode_ulog_message("C", b"4\1\0" + timestamp + values[0].encode())
    topic_id = struct.pack("<H", list(topics).index(name))
    codes = "".join(map(_get_struct_code, topics[name].split(";")))
    return encode_ulog_message("D", topic_id + timestamp + struct.pack(f"<{codes}", *values))


def build_ulog(rows, info=(), metadata=True, topics=ULOG_TOPICS):
    """See `encode_ulog_row` for `rows`. `info` has numbers by their declaration, such as "uint32_t ver_sw_release"."""
    parts = [ULOG_HEADER]
    for name, fields in topics.items():
        parts.append(encode_ulog_message("F", f"{name}:uint64_t timestamp;{fields};".encode()))
    for key, value in dict(info).items():
        parts.append(encode_ulog_message("I", encode_key_value(key, struct.pack(f"<{_get_struct_code(key)}", value))))
    if metadata:
        parts.append(_encode_simulator_metadata())
    for topic_id, name in enumerate(topics):
        parts.append(encode_ulog_message("A", struct.pack("<BH", 0, topic_id) + name.encode()))
    parts += [encode_ulog_row(row, topics) for row in rows]
    return b"".join(parts)


def _encode_uncompressed_blocks(content):
    chunks = (content[offset : offset + 512] for offset in range(0, len(content), 512))
    return b"".join(b"ZV\0" + struct.pack(">H", len(chunk)) + chunk for chunk in chunks)


def build_firmware_file(content, blocks=None):
    """Build a `.px4` file whose events metadata is `content`, if that is not None. `blocks` replaces its encoding."""
    image = b"cannot open /etc/extras/all_events.json.xz\0" + bytes(40)
    if content:
        image += struct.pack("<5I", 0, 0, len(content), 0, 0) + b"all_events.json.xz\0"
        image += (blocks or _encode_uncompressed_blocks(content)) + b"ZV\0\0\4next"
    return json.dumps({"magic": "PX4FWv1", "image": base64.b64encode(zlib.compress(image)).decode()}).encode()
