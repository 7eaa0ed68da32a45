"""Factories for small metadata files, frames and payloads."""

import json

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.models.events import RawEvent
from mavevents.models.link import MetadataState

SPRAY_METADATA = {
    "version": 2,
    "components": {
        "42": {
            "namespace": "spray",
            "enums": {
                "nozzle_t": {
                    "type": "uint8_t",
                    "entries": {
                        "0": {"name": "left", "description": "Left"},
                        "1": {"name": "right", "description": "Right"},
                    },
                }
            },
            "event_groups": {
                "default": {
                    "events": {
                        "1": {
                            "name": "tank_low",
                            "message": "Tank at {1}%",
                            "arguments": [{"name": "percent", "type": "uint8_t"}],
                        },
                        "2": {
                            "name": "blocked",
                            "message": "{1} nozzle blocked",
                            "arguments": [{"name": "side", "type": "nozzle_t"}],
                        },
                    }
                }
            },
        }
    },
}
SAMPLE_EVENT_ID = 1 << 24 | 1
TELEMETRY_PACKETS = [
    messages.encode_message("global_position_int", 0, 473_000_000, -85_000_000, 500_250, 0, 0, 0, 0, 0),
    messages.encode_message("extended_sys_state", 0, 2),
    messages.encode_message("obstacle_distance", 9, 0, [150] * 72, 0, 10, 900, 2.5, -90.0),
    messages.encode_message("scaled_imu", 0, 0, 500, -1000, 250, 0, 0, 200, 0, 0),
    messages.encode_message("scaled_pressure", 0, 950.5, 0, 2150),
]


def make_metadata_document(message="Hello", types=(), enums=None, namespace="demo", **fields):
    """Return metadata that defines only `SAMPLE_EVENT_ID`, with arguments of `types` named a0, a1 and so on."""
    arguments = [{"name": f"a{index}", "type": type_name} for index, type_name in enumerate(types)]
    event = {"name": "one", "message": message, "arguments": arguments} | fields
    groups = {"default": {"events": {"1": event}}}
    return {"version": 2, "components": {"1": {"namespace": namespace, "enums": enums or {}, "event_groups": groups}}}


def encode_json(document):
    return json.dumps(document, indent=1, ensure_ascii=False).encode()


def make_enum_definition(base_type, entries, **fields):
    json_entries = {str(value): {"name": f"e{value}", "description": text} for value, text in entries.items()}
    return {"type": base_type, "entries": json_entries} | fields


def make_qt_translation(*strings):
    """Return a Qt .ts file. Each of `strings` is (path, source, translation, attributes)."""
    contexts = "".join(
        f"<context><name>{path}</name><message><source>{source}</source>"
        f"<translation{attributes}>{translation}</translation></message></context>\n"
        for path, source, translation, attributes in strings
    )
    return f'<?xml version="1.0" encoding="utf-8"?>\n<!DOCTYPE TS>\n<TS version="2.1">\n{contexts}</TS>\n'.encode()


def make_frame_bytes(packet, system=1, component=1):
    """`packet` is a `Packet`, or a message that `pack_message` accepts."""
    packet = packet if isinstance(packet, messages.Packet) else messages.pack_message(packet)
    return FrameWriter(system, component).build_frame(packet)


def make_frame(packet, system=1, component=1):
    (frame,) = FrameReader().feed(make_frame_bytes(packet, system, component))
    return frame


def make_raw_event(index=0, **fields):
    """Return a `RawEvent` for `SAMPLE_EVENT_ID`. `fields` override the defaults."""
    boot_id = fields.get("boot_id", "boot")
    defaults = {
        "uid": f"{boot_id}-{index}",
        "drone_id": "scout",
        "system_id": 1,
        "component_id": 1,
        "boot_id": boot_id,
        "sequence": index,
        "index": index,
        "id": SAMPLE_EVENT_ID,
        "level": "info",
        "internal_level": "info",
        "data": "",
        "time_boot_ms": 1000,
        "timestamp": 100.0,
        "received_at": 100.0,
    }
    return RawEvent(**defaults | fields)


def make_raw_text(text, **fields):
    """Return the `RawEvent` for a STATUSTEXT."""
    defaults = {"uid": f"text-{text}", "id": 0, "text": text, "sequence": None}
    return make_raw_event(**defaults | fields).model_copy(update={"index": None})


def make_metadata_state(**fields):
    defaults = {"drone_id": "scout", "component_id": 1, "boot_id": "boot", "state": "ready", "health_reports": True}
    return MetadataState(**defaults | {"updated_at": 0.0} | fields)
