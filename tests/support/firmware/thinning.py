"""Packs the scenarios' recordings into the archive that the tests read. See docs/tested-firmware.md.

Only the messages and fields that describe a flight are kept, and streams are reduced to a few hertz. PX4's metadata is
replaced by the ids, names and argument types of the events that occur, with each name as its message.
"""

import argparse
import io
import json
import lzma
import struct
import tarfile
from pathlib import Path

import numpy as np
from pymavlink.DFReader import DFReader_binary
from pyulog import ULog

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader
from support.recordings import ARCHIVE_PATH, METADATA_NAME, iter_tlog_frames, join_tlog_frames
from support.scenarios import SCENARIOS

_SAMPLE_PERIOD_US = 200_000
_SLOW_PERIOD_US = 2_000_000
_ATTITUDE = 30
# The minimum interval in microseconds, by message id. Other messages are dropped.
_TLOG_INTERVALS = dict.fromkeys([0, 1, 33, 42, 46, 77, 162, 245, 253, 410, 411, 436], 0)
_TLOG_INTERVALS |= {_ATTITUDE: _SLOW_PERIOD_US, 242: 5 * _SLOW_PERIOD_US}

_DATAFLASH_EVENTS = {"MSG", "MODE", "ARM", "EV", "ERR", "STAT", "DU32", "CMD", "MISE", "MAVC", "VER", "ORGN"}
_DATAFLASH_PARAMETER_PREFIXES = ("SYSID", "MAV_SYSID", "ARMING", "AUTO_", "FS_", "AFS_", "FRAME", "Q_ENABLE")
_DATAFLASH_STREAMS = {  # the sampling period and the columns to keep
    "POS": (_SAMPLE_PERIOD_US, {"Lat", "Lng", "Alt", "RelHomeAlt"}),
    "CTUN": (_SAMPLE_PERIOD_US, {"Alt", "BAlt", "CRt"}),
    "XKF1": (_SAMPLE_PERIOD_US, {"C", "VN", "VE", "VD"}),
    "GPS": (2 * _SAMPLE_PERIOD_US, {"I", "Status", "GWk", "GMS", "NSats", "Lat", "Lng", "Alt", "Spd", "VZ"}),
    "BAT": (_SLOW_PERIOD_US, {"Inst", "Volt", "RemPct", "H"}),
}

_ULOG_EVENTS = [
    *("event", "vehicle_status", "failsafe_flags", "actuator_armed", "vehicle_land_detected", "mission_result"),
    *("home_position", "vehicle_command", "vehicle_command_ack"),
]
_ULOG_PARAMETERS = ("MAV_SYS_ID", "MAV_COMP_ID", "NAV_DLL_ACT")
_ULOG_STREAMS = {  # the sampling period, and the fields to keep besides flags and enums
    "vehicle_local_position": (_SAMPLE_PERIOD_US, {"z", "vx", "vy", "vz"}),
    "vehicle_global_position": (_SAMPLE_PERIOD_US, {"lat", "lon", "alt"}),
    "vehicle_gps_position": (_SLOW_PERIOD_US // 2, {"latitude_deg", "longitude_deg", "altitude_msl_m", "vel_d_m_s"}),
    "vehicle_air_data": (_SLOW_PERIOD_US // 2, {"baro_alt_meter"}),
    "battery_status": (_SLOW_PERIOD_US, {"remaining", "voltage_v"}),
}


def thin_tlog(content):
    kept_frames = []
    last_times = {}
    for time_us, frame in iter_tlog_frames(content):
        interval_us = _TLOG_INTERVALS.get(frame.message_id)
        if interval_us is not None and time_us - last_times.get(frame.message_id, 0) >= interval_us:
            last_times[frame.message_id] = time_us
            kept_frames.append((time_us, frame))
    return join_tlog_frames(kept_frames)


def _round_for_compression(value):
    """Round to a power of two, about 0.016, so that the low bits of a float are zero."""
    return np.round(value * 64) / 64


def _pack_dataflash_sample(message, columns):
    layout = message.fmt
    values = []
    for column, value in zip(layout.columns, message._elements, strict=True):
        if column != "TimeUS" and column not in columns:
            value = type(value)()
        values.append(_round_for_compression(value) if isinstance(value, float) else value)
    return bytes([0xA3, 0x95, layout.type]) + struct.pack(layout.msg_struct, *values)


def thin_dataflash(path):
    record_types = {"FMT", "PARM", *_DATAFLASH_EVENTS, *_DATAFLASH_STREAMS}
    reader = DFReader_binary(str(path))
    records = []
    sampled = set()
    while message := reader.recv_match(type=record_types):
        name = message.get_type()
        if name in _DATAFLASH_STREAMS:
            period_us, columns = _DATAFLASH_STREAMS[name]
            if (sample := (name, message.TimeUS // period_us)) not in sampled:
                sampled.add(sample)
                records.append(_pack_dataflash_sample(message, columns))
        elif (
            name in _DATAFLASH_EVENTS
            or (name == "FMT" and message.Name in record_types)
            or (name == "PARM" and message.Name.startswith(_DATAFLASH_PARAMETER_PREFIXES))
        ):
            records.append(message.get_msgbuf())
    return b"".join(records)


def _thin_ulog_stream(data, period_us, fields):
    _, indexes = np.unique(data["timestamp"] // period_us, return_index=True)
    thinned = {}
    for field, values in data.items():
        values = values[indexes]
        if field in fields and values.dtype == np.float32:
            values = _round_for_compression(values)
        elif field in fields:
            values = np.round(values * 2**24) / 2**24  # degrees, to about a centimetre
        elif field != "timestamp" and values.itemsize > 1:
            values = np.zeros_like(values)
        thinned[field] = values
    return thinned


def thin_ulog(path):
    """Return the thinned log, and the ids of its events."""
    log = ULog(str(path), [*_ULOG_EVENTS, *_ULOG_STREAMS])
    for topic in log.data_list:
        if topic.name in _ULOG_STREAMS:
            topic.data = _thin_ulog_stream(topic.data, *_ULOG_STREAMS[topic.name])
    topic_names = {topic.name for topic in log.data_list}
    for table, kept_keys in (
        (log.message_formats, topic_names),
        (log.initial_parameters, _ULOG_PARAMETERS),
        (log.msg_info_dict, ("ver_sw", "ver_sw_release")),
        (log.msg_info_multiple_dict, ()),
        (log.get_default_parameters(0), ()),
        (log.get_default_parameters(1), ()),
    ):
        for key in table.keys() - kept_keys:
            del table[key]
    output = io.BytesIO()
    output.close = lambda: None  # pyulog closes the file that it writes
    log.write_ulog(output)
    return output.getvalue(), set(log.get_dataset("event").data["id"].tolist())


def _list_event_ids(tlog):
    frames = FrameReader({messages.EVENT}, prefix_size=8).feed(tlog)
    return {messages.unpack_message(messages.Event, frame.payload).id for frame in frames}


def _describe_event(event):
    arguments = [{"name": argument["name"], "type": argument["type"]} for argument in event.get("arguments", [])]
    description = {"name": event["name"], "message": event["name"].replace("_", " "), "arguments": arguments}
    return description | ({"type": event["type"]} if "type" in event else {})


def _describe_enum(enum):
    entries = {value: dict.fromkeys(("name", "description"), entry["name"]) for value, entry in enum["entries"].items()}
    return {"type": enum["type"], "is_bitfield": enum.get("is_bitfield", False), "entries": entries}


def build_px4_metadata(build_directory, event_ids):
    document = json.loads(lzma.decompress((build_directory / "events/all_events.json.xz").read_bytes()))
    px4 = document["components"]["1"]
    groups = {}
    argument_types = set()
    for group_name, group in px4["event_groups"].items():
        events = {sub_id: event for sub_id, event in group["events"].items() if 1 << 24 | int(sub_id) in event_ids}
        groups[group_name] = {"events": {sub_id: _describe_event(event) for sub_id, event in events.items()}}
        for event in events.values():
            argument_types.update(argument["type"].removeprefix("px4::") for argument in event.get("arguments", []))
    component = {key: px4[key] for key in ("namespace", "supported_protocols", "navigation_mode_groups")}
    component["enums"] = {name: _describe_enum(enum) for name, enum in px4["enums"].items() if name in argument_types}
    component["event_groups"] = groups
    return json.dumps({"version": 2, "components": {"1": component}}, indent=1).encode()


def thin_recordings(directory, px4_build_directory):
    """Return the archive's files by name."""
    files = {}
    event_ids = set()
    for name, scenario in SCENARIOS.items():
        stem = directory / name
        if not stem.with_suffix(".tlog").exists():
            print(f"{name} has no recording")
            continue
        files[f"{name}.txt"] = stem.with_suffix(".txt").read_bytes()
        files[f"{name}.tlog"] = thin_tlog(stem.with_suffix(".tlog").read_bytes())
        event_ids |= _list_event_ids(files[f"{name}.tlog"])
        if scenario.onboard_suffix == ".ulg":
            files[f"{name}.ulg"], logged_ids = thin_ulog(stem.with_suffix(".ulg"))
            event_ids |= logged_ids
        else:
            files[f"{name}.bin"] = thin_dataflash(stem.with_suffix(".bin"))
    files[METADATA_NAME] = build_px4_metadata(px4_build_directory, event_ids)
    return files


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help="the directory that FLIGHT_RECORDINGS named")
    parser.add_argument("px4_build", type=Path, help="the directory that PX4_SITL_BUILD named")
    options = parser.parse_args()
    files = thin_recordings(options.recordings, options.px4_build)
    with tarfile.open(ARCHIVE_PATH, "w:xz", preset=9) as archive:
        for name in sorted(files, key=lambda name: (Path(name).suffix, name)):  # similar files compress together
            member = tarfile.TarInfo(name)
            member.size = len(files[name])
            archive.addfile(member, io.BytesIO(files[name]))
    print(f"{len(files)} files, {ARCHIVE_PATH.stat().st_size / 1e6:.1f} MB")


if __name__ == "__main__":
    main()
