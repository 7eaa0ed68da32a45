"""Reads a PX4 ULog as the events, texts and statuses that a link would have carried."""

import contextlib
import hashlib
import heapq
import io
from collections.abc import Iterator
from itertools import chain, compress, groupby, islice
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyulog import ULog

from mavevents.errors import LogError
from mavevents.logs.onboard import LogEntry, OnboardLog
from mavevents.logs.onboard_readings import ReadingsMerger
from mavevents.logs.recording import MIN_UNIX_TIME_S, Dropout, LogItem, LogOptions, format_firmware_version
from mavevents.logs.ulog import motion, readings, status
from mavevents.logs.ulog.excerpt import EVENT_TOPIC, FILE_HEADER_BYTES, TopicSelection, UlogExcerpt
from mavevents.models.base import PX4
from mavevents.models.events import LossNotice
from mavevents.models.levels import LEVEL_BY_NIBBLE
from mavevents.models.status import OnboardRecord

_TOPICS = TopicSelection(
    names=(EVENT_TOPIC, *status.FIELDS_BY_TOPIC, *motion.TOPICS, *readings.COMMAND_TOPICS),
    thinned_names=motion.HIGH_RATE_TOPICS,
    required_fields=motion.REQUIRED_FIELDS,
)
_MAX_REORDERING_US = 2_000_000  # the logger writes messages in time order, within this tolerance
_ARGUMENT_FIELDS = tuple(f"arguments[{index}]" for index in range(40))
_SEQUENCE_MODULUS = 1 << 16


class Ulog(OnboardLog):
    def __init__(self, path: Path, file: IO[bytes], options: LogOptions) -> None:
        super().__init__(path, file, options)
        if self.size < FILE_HEADER_BYTES:
            raise LogError(f"{path} is a ULog that is truncated within its header")
        excerpt = UlogExcerpt(path, file, _TOPICS, options.progress)
        self._log = _parse_excerpt(path, excerpt)
        is_corrupt = excerpt.is_corrupt or self._log.file_corruption
        self._warn_about_damage(is_truncated=excerpt.is_truncated and not is_corrupt, is_corrupt=is_corrupt)
        self._instances: dict[str, list[status.Topic]] = {}  # by topic name
        for topic in sorted(self._log.data_list, key=attrgetter("multi_id")):
            if "timestamp" in topic.data:  # a corrupt format may lack any field
                self._instances.setdefault(topic.name, []).append(topic.data)
        if is_corrupt:
            self._drop_out_of_order_messages()
        self._topics = {name: instances[0] for name, instances in self._instances.items()}
        self._set_sender(self._get_id_parameter("MAV_SYS_ID"), self._get_id_parameter("MAV_COMP_ID"))
        self._unix_offset = self._find_unix_offset()
        self._track = motion.build_track(self._topics)
        if EVENT_TOPIC not in self._topics:
            self.boots_without_events.add(self._boot_id)
        self.firmware_versions[self._boot_id] = self._describe_firmware()
        self._load_metadata()
        self._warn_about_dropouts()
        # After a hard fault, PX4 appends its crash dump to the log that it was writing.
        self._ends_in_hard_fault = "hardfault_plain" in self._log.msg_info_multiple_dict
        if self._ends_in_hard_fault:
            options.warn(f"{path} ends in a hard fault of the autopilot. `ulog_info -v` prints the crash dump.")

    def iter_items(self) -> Iterator[LogItem]:
        log = self._log
        constant_fields = {"autopilot": PX4, "sync": "in_sync" if EVENT_TOPIC in self._topics else "unknown"}
        updates = status.iter_status_fields(self._topics, log.initial_parameters)
        if self._ends_in_hard_fault:
            updates = status.append_hard_fault(updates, log.last_timestamp)
        first_updates = list(islice(updates, 1))
        status_entries = ((time_us, constant_fields | fields) for time_us, fields in chain(first_updates, updates))
        # The initial status must precede all other items, and a log begins with messages from before its start time.
        start_times_us = [log.start_timestamp]
        start_times_us += [time_us for time_us, _ in first_updates]
        start_times_us += [message.timestamp for message in log.logged_messages[:1]]
        if EVENT_TOPIC in self._topics:
            start_times_us.append(int(self._topics[EVENT_TOPIC]["timestamp"][0]))
        entries = heapq.merge(
            self._iter_events(), self._iter_texts(), self._iter_dropouts(), status_entries, key=itemgetter(0)
        )
        initial_fields = constant_fields | {"onboard": OnboardRecord()}
        start_us = min(start_times_us)
        autopilot = (self._sender_fields["system_id"], self._sender_fields["component_id"])
        readings_updates = (
            (max(time_us, start_us), update) for time_us, update in readings.iter_updates(self._instances, autopilot)
        )
        merger = ReadingsMerger(*readings.parse_identity(log.msg_info_dict), reports_lowest_battery=True)
        merged_entries = merger.merge_entries(initial_fields, entries, readings_updates)
        return self._generate_items(start_us, initial_fields, merged_entries, log.last_timestamp)

    def _drop_out_of_order_messages(self) -> None:
        """A corrupt file may contain blocks of earlier logs on the same SD card, which would add their flights."""
        for instances in self._instances.values():
            for index, columns in enumerate(instances):
                mask = _compute_in_order_mask(columns["timestamp"])
                instances[index] = {field: values[mask] for field, values in columns.items()}
        for messages in (self._log.logged_messages, *self._log.logged_messages_tagged.values()):
            messages[:] = compress(messages, _compute_in_order_mask([message.timestamp for message in messages]))

    def _get_id_parameter(self, name: str) -> int:
        value = self._log.initial_parameters.get(name)
        return value & 0xFF if isinstance(value, int) else 1

    def _find_unix_offset(self) -> float:
        """Return the Unix time of the boot, or 0 if the log has no date."""
        if self._log.start_timestamp / 1e6 > MIN_UNIX_TIME_S:  # a simulator whose clock is the Unix time
            return 0.0
        boot_time_us = self._log.msg_info_dict.get("boot_time_utc_us")
        if isinstance(boot_time_us, int) and boot_time_us / 1e6 > MIN_UNIX_TIME_S:
            # The logged time includes the parameter SDLOG_UTC_OFFSET.
            utc_offset_s = self._log.msg_info_dict.get("time_ref_utc")
            return boot_time_us / 1e6 - (utc_offset_s if isinstance(utc_offset_s, int) else 0)
        for name in motion.GPS_TOPICS:
            gps = self._topics.get(name, {})
            for time_us, utc_us in zip(gps.get("timestamp", ()), gps.get("time_utc_usec", ()), strict=False):
                if utc_us / 1e6 > MIN_UNIX_TIME_S:
                    return (int(utc_us) - int(time_us)) / 1e6
        return 0.0

    def _describe_firmware(self) -> str:
        release = self._log.msg_info_dict.get("ver_sw_release")
        commit = self._log.msg_info_dict.get("ver_sw")
        parts = []
        if isinstance(release, int) and release:
            parts.append(format_firmware_version(release))
        if isinstance(commit, str):
            parts.append(f"commit {commit[:10]}")
        return ", ".join(parts)

    def _load_metadata(self) -> None:
        files = self._log.msg_info_multiple_dict.get("metadata_events")
        if not files:
            return
        content = b"".join(chunk for chunk in files[0] if isinstance(chunk, bytes))
        expected_digest = self._log.msg_info_dict.get("metadata_events_sha256")
        if expected_digest in (None, "", hashlib.sha256(content).hexdigest()):
            self.metadata[self._boot_id] = content
        else:
            self.options.warn(f"the metadata in {self.path} does not match its SHA-256, and is not used")

    def _warn_about_dropouts(self) -> None:
        dropouts = self._log.dropouts
        if not dropouts:
            return
        noun = "dropout" if len(dropouts) == 1 else "dropouts"
        total_s = sum(dropout.duration for dropout in dropouts) / 1000
        self.options.warn(f"{self.path} has {len(dropouts)} {noun}, {total_s:.3f} s in total; texts may be missing")

    def _iter_events(self) -> Iterator[LogEntry]:
        columns = self._topics.get(EVENT_TOPIC, {})
        if not columns.keys() >= {"id", "event_sequence", "log_levels"}:
            return
        argument_columns = [columns[name] for name in _ARGUMENT_FIELDS if name in columns]
        index = 0
        expected_sequence = None
        for row, time_us in enumerate(map(int, columns["timestamp"])):
            sequence = int(columns["event_sequence"][row]) % _SEQUENCE_MODULUS
            lost_count = _count_lost_events(expected_sequence, sequence)
            if lost_count:
                yield time_us, self._build_loss_notice(time_us, expected_sequence, lost_count)
            index += lost_count
            levels = int(columns["log_levels"][row])
            arguments = bytes(int(column[row]) & 0xFF for column in argument_columns)
            event = self._build_event(
                time_us,
                str(index),
                sequence=sequence,
                index=index,
                id=int(columns["id"][row]),
                level=LEVEL_BY_NIBBLE[levels & 0xF],
                internal_level=LEVEL_BY_NIBBLE[levels >> 4 & 0xF],
                data=arguments.rstrip(b"\0").hex(),
                lost_before=lost_count,
            )
            yield time_us, event
            index += 1
            expected_sequence = (sequence + 1) % _SEQUENCE_MODULUS

    def _build_loss_notice(self, time_us: int, first_sequence: int | None, count: int) -> LossNotice:
        fields = {"first_sequence": first_sequence, "count": count, "reason": "overflow"}
        return LossNotice.model_validate(self._sender_fields | fields | {"timestamp": self._to_timestamp(time_us)})

    def _iter_texts(self) -> Iterator[LogEntry]:
        tagged_messages = self._log.logged_messages_tagged.values()
        messages = heapq.merge(self._log.logged_messages, *tagged_messages, key=attrgetter("timestamp"))
        for index, message in enumerate(messages):
            level = LEVEL_BY_NIBBLE[message.log_level & 7]  # the level is an ASCII digit
            yield message.timestamp, self._build_text_event(message.timestamp, index, level, message.message)

    def _iter_dropouts(self) -> Iterator[LogEntry]:
        for time_us, dropouts in groupby(self._log.dropouts, attrgetter("timestamp")):
            duration_s = sum(dropout.duration for dropout in dropouts) / 1000
            yield time_us, Dropout(self._drone_id, self._to_timestamp(time_us), duration_s)


def _parse_excerpt(path: Path, excerpt: UlogExcerpt) -> Any:
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # pyulog prints its warnings
            return ULog(excerpt.content, list(_TOPICS.names))
    except Exception as error:  # corrupt data makes pyulog raise arbitrary exceptions
        raise LogError(f"{path} is a ULog that is too corrupt to read: {type(error).__name__}: {error}") from None


def _count_lost_events(expected_sequence: int | None, sequence: int) -> int:
    """The logger renumbers events to close the gaps of those that it omits, so every forward jump is a loss."""
    if expected_sequence is None:
        return 0
    distance = (sequence - expected_sequence) % _SEQUENCE_MODULUS
    return distance if distance < _SEQUENCE_MODULUS // 2 else 0


def _compute_in_order_mask(times_us: ArrayLike) -> NDArray[np.bool_]:
    """Return which times do not go backwards. A single time far ahead of its neighbours is itself the invalid one."""
    times = np.asarray(times_us, float)
    next_times = np.append(times[1:], np.inf)
    previous_times = np.append(-np.inf, times[:-1])
    are_neighbours_in_order = (next_times >= previous_times - _MAX_REORDERING_US) & (previous_times > -np.inf)
    is_outlier = (times > next_times + _MAX_REORDERING_US) & are_neighbours_in_order
    running_maximum = np.maximum.accumulate(np.where(is_outlier, 0, times))
    mask: NDArray[np.bool_] = ~is_outlier & (times >= running_maximum - _MAX_REORDERING_US)
    return mask
