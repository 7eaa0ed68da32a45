"""Reads a recording of a MAVLink link: a tlog, which has a timestamp before each frame, or a raw capture.

The frames pass through the same `Vehicle` as those of a live link. A ground station downloads the metadata only after
the first events, so the output is spooled until the whole log has been read.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from mavevents.logs import limits
from mavevents.logs.limits import RecordCounter
from mavevents.logs.recording import LogItem, LogOptions, Recording, format_firmware_version, generate_boot_ids
from mavevents.logs.tlog.clocks import RecorderClock, VehicleClock
from mavevents.logs.tlog.downloads import DownloadAssembler
from mavevents.logs.tlog.frame_finder import FrameFinder
from mavevents.logs.tlog.sidecars import Sender, read_sidecars
from mavevents.logs.tlog.spool import Spool
from mavevents.logs.tlog.thinning import GLOBAL_POSITION_INT, LOCAL_POSITION_NED, STATE_MESSAGES
from mavevents.logs.tlog.timestamps import TIMESTAMP_BYTES, is_truncated, read_timestamp
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Frame
from mavevents.mavlink.metadata_query import parse_file_reference
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents.vehicles.admission import VehicleDetector
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.readings import READING_MESSAGES
from mavevents.vehicles.refusals import COMMAND_MESSAGES, select_targets
from mavevents.vehicles.status import STATUS_MESSAGES
from mavevents.vehicles.vehicle import CLOCK_MESSAGES, MAX_COMPONENTS, VEHICLE_MESSAGES, Output, Vehicle, VehicleOptions

_GAP_TIMEOUT_S = 10.0  # the reader cannot request missing events, but the recording ground station may have
_FIRMWARE_MESSAGES = frozenset(
    {messages.FTP, messages.COMPONENT_METADATA, messages.COMPONENT_INFORMATION, messages.AUTOPILOT_VERSION}
)
# Unless it yields an output, such a message cannot bring a deadline forward.
_PERIODIC_MESSAGES = frozenset({*CLOCK_MESSAGES, *STATUS_MESSAGES, *READING_MESSAGES})


class Tlog(Recording):
    def __init__(self, path: Path, file: IO[bytes], options: LogOptions, *, has_timestamps: bool) -> None:
        super().__init__(path, file, options)
        self._spool = Spool()
        self._item_counter = RecordCounter(path, limits.TLOG_ITEMS)
        self._boot_counter = RecordCounter(path, limits.TLOG_BOOTS)
        self._boot_ids = generate_boot_ids(file)
        self._vehicles: dict[int, Vehicle] = {}  # by system id
        self._downloads = DownloadAssembler()
        self._finder = FrameFinder(VEHICLE_MESSAGES | COMMAND_MESSAGES | _FIRMWARE_MESSAGES)
        self._deadline = math.inf
        self._senders: dict[str, Sender] = {}  # by boot id
        self._boots_with_events: set[str] = set()
        self._track_messages = (LOCAL_POSITION_NED, GLOBAL_POSITION_INT) if options.with_track else ()
        self._track_status_seconds: dict[int, int] = {}  # of the last status emitted for the track, by system id

        end_time = self._read_frames(file, has_timestamps)
        for vehicle in self._vehicles.values():
            self._emit_outputs(vehicle.end_input("end_of_log", end_time) + vehicle.emit_status(end_time))
        self.system_ids = set(self._vehicles)
        self._collect_metadata(read_timestamp(file, 0) if has_timestamps else None)
        self._warn_about_skipped_input()
        if is_truncated(file, self.size, TIMESTAMP_BYTES if has_timestamps else 0):
            self._report_damage("is truncated in the middle of a record", "all complete records were read")

    def iter_items(self) -> Iterator[LogItem]:
        return iter(self._spool)

    def _read_frames(self, file: IO[bytes], has_timestamps: bool) -> float:
        """Pass each frame to its vehicle, and return the time of the last frame."""
        vehicle_options = VehicleOptions(
            TrackerOptions(self._generate_boot_id, gap_timeout=_GAP_TIMEOUT_S), listen_only=True
        )
        clock = RecorderClock(file) if has_timestamps else VehicleClock()
        detector = VehicleDetector()
        vehicles = self._vehicles
        may_reuse_frames = not self.options.with_track
        state_frames: dict[tuple[int, int, int], Frame] = {}  # the latest, by system, component and message id
        now = 0.0
        unix_offset = 0.0
        found_frames = self._finder.find_frames(self._read_chunks(file), thin=has_timestamps)
        for file_offset, timestamp_us, frame, is_repeat in found_frames:
            now = clock.on_frame(file_offset, timestamp_us, frame)
            if now >= self._deadline:
                self._run_timers(now)
            if clock.unix_offset != unix_offset:
                unix_offset = clock.unix_offset
                self._set_unix_offset(unix_offset, now)
            if frame.message_id in COMMAND_MESSAGES:
                for target in select_targets(frame, vehicles):
                    target.on_command(frame, now)
                continue
            system_id = frame.system
            vehicle = vehicles.get(system_id)
            if vehicle is None:
                if not detector.detect_vehicle(frame):
                    continue
                vehicle = Vehicle(system_id, self.options.get_drone_id(system_id), vehicle_options, now, unix_offset)
                vehicles[system_id] = vehicle
            if frame.message_id in STATE_MESSAGES:
                key = (system_id, frame.component, frame.message_id)
                if is_repeat and may_reuse_frames and key in state_frames:
                    # This only keeps the state from expiring. The battery percentage may lag.
                    vehicle.tracker.on_frame(state_frames[key], now)
                    continue
                if frame.component == vehicle.tracker.component:
                    state_frames[key] = frame
            self._on_frame(vehicle, frame, now)
        return now

    def _generate_boot_id(self) -> str:
        self._boot_counter.add()
        return next(self._boot_ids)

    def _set_unix_offset(self, unix_offset: float, now: float) -> None:
        for vehicle in self._vehicles.values():
            self._emit_outputs(vehicle.set_unix_offset(unix_offset, now))

    def _on_frame(self, vehicle: Vehicle, frame: Frame, now: float) -> None:
        message_id = frame.message_id
        if message_id in _FIRMWARE_MESSAGES:
            self._on_firmware_frame(vehicle, frame)
            if message_id not in READING_MESSAGES:
                return
        outputs = vehicle.on_frame(frame, None, now)
        if outputs or message_id not in _PERIODIC_MESSAGES:
            self._emit_outputs(outputs)
            self._update_deadline(vehicle, now)
        elif message_id in self._track_messages and vehicle.tracker.armed:
            self._emit_track_status(vehicle, frame.system, now)

    def _emit_track_status(self, vehicle: Vehicle, system_id: int, now: float) -> None:
        if int(now) != self._track_status_seconds.get(system_id):
            self._track_status_seconds[system_id] = int(now)
            self._emit_outputs(vehicle.emit_status(now))

    def _on_firmware_frame(self, vehicle: Vehicle, frame: Frame) -> None:
        source = vehicle.sources.get(frame.component)
        if source is None:
            return
        if frame.message_id == messages.AUTOPILOT_VERSION:
            if version := messages.decode_frame(frame).flight_sw_version:
                self.firmware_versions[source.boot_id] = format_firmware_version(version)
        elif frame.message_id != messages.FTP:
            self._downloads.on_file_reference(parse_file_reference(frame), source.boot_id)
            self._finder.resume_ftp()
        elif self._downloads.has_metadata(source.boot_id):
            self._finder.skip_ftp(frame.system, frame.component)
        else:
            self._downloads.on_ftp_frame(frame, source.boot_id)

    def _emit_outputs(self, outputs: list[Output]) -> None:
        for output in outputs:
            if isinstance(output, messages.RequestEvent):
                continue
            self._item_counter.add()
            self._spool.add(output)
            if output.boot_id not in self._boots_with_events and not isinstance(output, LossNotice):
                self._register_boot(output)

    def _register_boot(self, item: RawEvent | VehicleStatus) -> None:
        if item.boot_id not in self._senders:
            self._senders[item.boot_id] = (item.system_id, item.component_id)
            self._finder.resume_ftp()
        uses_events_protocol = item.text is None if isinstance(item, RawEvent) else item.sync != "unknown"
        if uses_events_protocol:
            self._boots_with_events.add(item.boot_id)

    def _update_deadline(self, vehicle: Vehicle, now: float) -> None:
        deadline = vehicle.deadline
        if deadline < self._deadline:
            self._deadline = deadline
        offline_at = vehicle.offline_at
        if now < offline_at < self._deadline:
            self._deadline = offline_at

    def _run_timers(self, end_time: float) -> None:
        """Run each timer up to `end_time` at its own deadline, so that its outputs have their live timestamps."""
        now = -math.inf
        while now < self._deadline <= end_time:
            now = self._deadline
            self._deadline = math.inf
            for vehicle in self._vehicles.values():
                self._emit_outputs(vehicle.on_timer(now))
                self._update_deadline(vehicle, now)
        self._deadline = max(self._deadline, end_time)

    def _collect_metadata(self, start_time_us: int | None) -> None:
        downloaded = self._downloads.get_metadata_by_boot()
        event_senders = {self._senders.get(boot_id) for boot_id in (*self._boots_with_events, *downloaded)}
        sidecars = read_sidecars(self.path, start_time_us, set(self._senders.values()), self.options.warn)
        for boot_id, sender in self._senders.items():
            if sender not in event_senders:
                self.boots_without_events.add(boot_id)
            if sender in sidecars:
                self.metadata[boot_id] = sidecars[sender]
        self.metadata |= downloaded
        self.translation_uris = self._downloads.translation_uris

    def _warn_about_skipped_input(self) -> None:
        warn = self.options.warn
        if self._downloads.has_crc_mismatch:
            warn("the metadata download in this log does not match its CRC, and is not used")
        for vehicle in self._vehicles.values():
            if skipped_count := vehicle.counts["over_limit"]:
                warn(
                    f"drone {vehicle.drone_id} has more than {MAX_COMPONENTS} components; "
                    f"{skipped_count} messages of the additional components were skipped"
                )
        if not self._vehicles:
            warn(f"{self.path} contains no vehicle heartbeat. Was a vehicle connected during the recording?")
