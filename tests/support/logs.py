"""Builds small tlogs, and ULogs that contain only events and texts. An entry of a tlog is (time, packet)."""

import lzma
import struct
from operator import itemgetter

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.ftp.packets import FtpPacket, Opcode
from mavevents.mavlink.ftp.server import FtpServer
from mavevents.mavlink.statustext import build_text_packets
from mavevents_workers.simulator.px4_checks import NO_GPS, NO_MISSION
from mavevents_workers.simulator.px4_events import build_metadata_json, load_firmware_metadata
from mavevents_workers.simulator.vehicles import Px4
from support.onboard import ULOG_HEADER, encode_key_value, encode_ulog_message, encode_ulog_metadata
from support.samples import make_frame

START_TIME = 1_700_000_000.0
ARDUPILOT_HEARTBEAT = messages.build_heartbeat(2, messages.ARDUPILOT)
_TICKS_PER_SECOND = 4
_GROUND_STATION = (255, 190)


def build_tlog_record(time, packet, system=1):
    return struct.pack(">Q", int(time * 1e6)) + FrameWriter(system, 1).build_frame(packet)


def build_tlog(*entry_lists):
    """Merge lists of (time, packet) or (time, packet, system id) by time."""
    entries = sorted((entry for entries in entry_lists for entry in entries), key=itemgetter(0))
    return b"".join(build_tlog_record(*entry) for entry in entries)


def build_raw_capture(*entry_lists):
    """Concatenate the frames of lists of entries, without their times."""
    return b"".join(build_tlog_record(*entry)[8:] for entries in entry_lists for entry in entries)


def build_text_packet(text):
    return build_text_packets(4, text, 0)[0]


def build_clock_packet(uptime_s):
    return messages.encode_message("attitude", round(uptime_s * 1000), 1, 1, 1, 1, 1, 1)


def simulate_telemetry(start, duration_s, uptime_s=100):
    """Yield the entries of an ArduPilot that sends its clock at 10 Hz and its heartbeat at 1 Hz."""
    for tick in range(duration_s * 10):
        yield start + tick / 10, build_clock_packet(uptime_s + tick / 10)
        if tick % 10 == 0:
            yield start + tick / 10, ARDUPILOT_HEARTBEAT


def _run_px4_script(vehicle):
    """Each yield waits for that many seconds."""

    def send_event(name, level, *values):
        vehicle.send_event(name, level, vehicle.now, *values)

    vehicle.send_heartbeat()
    send_event("booted", "info")
    vehicle.send_report(vehicle.now, [NO_GPS, NO_MISSION])
    yield 4
    send_event("commander_arm_denied_resolve_failures", "critical")
    yield 3
    send_event("gps_acquired", "info", 14)
    vehicle.send_report(vehicle.now, [NO_MISSION])
    yield 6
    vehicle.force_state("takeoff", armed=True)
    send_event("commander_armed_by", "info", "command_external")
    send_event("navigator_takeoff_default_alt", "info", 12.5)
    yield 3
    vehicle.force_state("loiter", armed=True, in_air=True)
    yield 2
    send_event("commander_failsafe_enter_low_bat", "warning")
    yield 3
    vehicle.trigger_failsafe("battery", "return")
    yield 6
    vehicle.land()
    vehicle.disarm()
    yield 8


def _run_ardupilot_script(vehicle):
    vehicle.send_text("info", "Simulated ArduPilot is up")
    vehicle.send_report(vehicle.now, {"gps": "Waiting for a GPS fix, with 3 satellites in view so far"})
    yield 7
    vehicle.send_report(vehicle.now, {})
    yield 6
    vehicle.set_mode("takeoff")
    vehicle.try_arm()
    vehicle.take_off()
    yield 8
    vehicle.trigger_failsafe("battery", "return")
    yield 6
    vehicle.land()
    vehicle.disarm()
    vehicle.recover("battery")
    vehicle.failures = {"battery": "Battery too low to fly"}
    vehicle.force_state("loiter", armed=False)
    yield 8


def simulate_flight(vehicle_class=Px4, system=1, start=START_TIME):
    """Yield the entries of a short flight with a battery failsafe, whose health reports are never late."""
    now = start
    vehicle = vehicle_class(system, start)
    for message_id in (messages.SYS_STATUS, messages.EXTENDED_SYS_STATE):
        command = messages.build_command(system, 1, messages.SET_MESSAGE_INTERVAL, message_id, 1e6)
        vehicle.on_frame(make_frame(command), now)
    run_script = _run_px4_script if vehicle_class is Px4 else _run_ardupilot_script
    for delay_s in run_script(vehicle):
        for _ in range(delay_s * _TICKS_PER_SECOND):
            vehicle.on_timer(now)
            yield from ((now, packet) for packet in vehicle.outgoing)
            vehicle.outgoing = []
            now += 1 / _TICKS_PER_SECOND
        vehicle.now = now


def simulate_flight_with_clock(vehicle_class=Px4):
    """Return the entries of `simulate_flight`, with added readings of the vehicle's clock at 20 Hz."""
    entries = list(simulate_flight(vehicle_class))
    boot_ms_offsets = {2: 8, 30: 0, 32: 0, 33: 0}  # in the payload, by message id
    clock_entries = (entry for entry in entries if entry[1].message_id in boot_ms_offsets)
    first_time, packet = next(clock_entries, (START_TIME, build_clock_packet(0.01)))
    uptime_s = struct.unpack_from("<I", packet.payload, boot_ms_offsets[packet.message_id])[0] / 1000
    ticks = range(1, int((entries[-1][0] - first_time) * 20))
    entries += [(first_time + tick / 20, build_clock_packet(uptime_s + tick / 20)) for tick in ticks]
    return sorted(entries, key=itemgetter(0))


def simulate_download(time, files=None):
    """Yield the entries of a vehicle's replies to a metadata download."""
    files = files or load_firmware_metadata()[1]
    server = FtpServer(files.files)
    yield time, messages.pack_message(messages.ComponentMetadata(0, files.general.crc, files.general.uri.encode()))
    for path in files.files:
        for request in (FtpPacket(0, Opcode.OPEN, data=path.encode()), FtpPacket(1, Opcode.BURST)):
            for reply in server.on_request(request, _GROUND_STATION):
                yield time, reply.to_packet(*_GROUND_STATION)


def build_event_ulog(events, texts=(), metadata=True, digest=None):
    """Build the ULog of system 7. `events` are (seconds, name, log_levels, data), and `texts` are (seconds, text).

    `metadata` is the content of the file, True for the simulator's, or False for none.
    """
    event_fields = "uint64_t timestamp;uint32_t id;uint16_t event_sequence;uint8_t[25] arguments;uint8_t log_levels;"
    parts = [
        ULOG_HEADER,
        encode_ulog_message("F", f"event:{event_fields}".encode()),
        encode_ulog_message("F", b"vehicle_status:uint64_t timestamp;uint8_t nav_state;uint8_t arming_state;"),
        encode_ulog_message("P", encode_key_value("int32_t MAV_SYS_ID", struct.pack("<i", 7))),
    ]
    if metadata:
        parts.append(
            encode_ulog_metadata(lzma.compress(build_metadata_json()) if metadata is True else metadata, digest)
        )
    parts.append(encode_ulog_message("A", b"\0\0\0event"))
    parts.append(encode_ulog_message("A", b"\0\1\0vehicle_status"))
    parts.append(encode_ulog_message("D", struct.pack("<HQBB", 1, 500_000, 4, 1)))
    for time_s, text in texts:
        parts.append(encode_ulog_message("L", b"4" + struct.pack("<Q", int(time_s * 1e6)) + text.encode()))
    for sequence, (time_s, name, levels, data) in enumerate(events):
        event_id = load_firmware_metadata()[0].get(name).id
        payload = struct.pack("<HQIH25sB", 0, int(time_s * 1e6), event_id, sequence, data, levels)
        parts.append(encode_ulog_message("D", payload))
    return b"".join(parts)
