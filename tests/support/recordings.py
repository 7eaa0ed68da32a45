"""The thinned recordings of real firmware, and degraded variants of their tlogs.

The archive holds, for each scenario, its tlog, its onboard log, and a `.txt` with the simulator's ground truth.
"""

import functools
import json
import tarfile
import tempfile
from pathlib import Path

from mavevents.definitions.style import Style
from mavevents.logs.decode import derive_changes
from mavevents.logs.opening import open_log
from mavevents.logs.recording import LogOptions
from mavevents.logs.rendering import MetadataResolver, Renderer
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.models.base import ARDUPILOT
from mavevents.models.flight import Change

ARCHIVE_PATH = Path(__file__).parents[1] / "autopilots/recordings.tar.xz"
METADATA_NAME = "px4_events.json"
TEXT_DELAY_US = 1_500_000
# In the payload of a HEARTBEAT
_AUTOPILOT_OFFSET = 5
_BASE_MODE_OFFSET = 6


@functools.cache
def read_archive():
    """Return the archive's files by name."""
    with tarfile.open(ARCHIVE_PATH) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def iter_tlog_frames(content):
    """Yield the Unix time in microseconds and the frame of each record."""
    for frame in FrameReader(prefix_size=8).feed(content):
        yield int.from_bytes(frame.prefix), frame


def join_tlog_frames(timed_frames):
    """Return a tlog of the frames, renumbered as if the vehicle had sent only these, in this order."""
    writers = {}
    records = []
    for time_us, frame in timed_frames:
        sender = frame.system, frame.component
        if sender not in writers:
            writers[sender] = FrameWriter(*sender)
        records.append(
            time_us.to_bytes(8) + writers[sender].build_frame(messages.Packet(frame.message_id, frame.payload))
        )
    return b"".join(records)


def remove_texts(timed_frames):
    return [(time_us, frame) for time_us, frame in timed_frames if frame.message_id != messages.STATUSTEXT]


def delay_texts(timed_frames):
    """ArduPilot queues its texts behind other traffic on a slow link."""
    delayed_frames = []
    for time_us, frame in timed_frames:
        delay_us = TEXT_DELAY_US if frame.message_id == messages.STATUSTEXT else 0
        delayed_frames.append((time_us + delay_us, frame))
    return sorted(delayed_frames, key=lambda timed_frame: timed_frame[0])


def limit_positions_to_1_hz(timed_frames):
    kept_frames = []
    last_second = None
    for time_us, frame in timed_frames:
        if frame.message_id == messages.GLOBAL_POSITION_INT:
            if time_us // 1_000_000 == last_second:
                continue
            last_second = time_us // 1_000_000
        kept_frames.append((time_us, frame))
    return kept_frames


def remove_positions_after_disarm(timed_frames):
    """A fall or the terrain can break the link at the disarm, which follows the last armed heartbeat."""
    timed_frames = list(timed_frames)
    last_armed_us = max(
        time_us
        for time_us, frame in timed_frames
        if frame.message_id == messages.HEARTBEAT
        and frame.payload[_AUTOPILOT_OFFSET] == ARDUPILOT
        and frame.payload[_BASE_MODE_OFFSET] & messages.ARMED_FLAG
    )
    position_ids = (messages.GLOBAL_POSITION_INT, messages.LOCAL_POSITION_NED)
    return [
        (time_us, frame)
        for time_us, frame in timed_frames
        if time_us <= last_armed_us or frame.message_id not in position_ids
    ]


def remove_air_state(timed_frames):
    """A generic autopilot has no landed state, and its heartbeat does not show whether it is in the air."""
    kept_frames = []
    for time_us, frame in timed_frames:
        if frame.message_id == messages.HEARTBEAT and frame.payload[_AUTOPILOT_OFFSET] == ARDUPILOT:
            payload = bytearray(frame.payload)
            payload[_AUTOPILOT_OFFSET] = messages.GENERIC_AUTOPILOT
            kept_frames.append((time_us, frame._replace(payload=bytes(payload))))
        elif frame.message_id != messages.EXTENDED_SYS_STATE:
            kept_frames.append((time_us, frame))
    return kept_frames


# These apply to every scenario.
DEGRADATIONS = {"no_texts": remove_texts, "late_texts": delay_texts, "positions_1_hz": limit_positions_to_1_hz}
# These apply to single scenarios of a Copter.
_COPTER_DEGRADATIONS = {"no_positions_after_disarm": remove_positions_after_disarm, "no_air_state": remove_air_state}


@functools.cache
def render_recording(file_name, degradation=None):
    """Return the state machine's inputs for one log of the archive. `degradation` names one of those above."""
    content = read_archive()[file_name]
    if degradation:
        content = join_tlog_frames((DEGRADATIONS | _COPTER_DEGRADATIONS)[degradation](iter_tlog_frames(content)))
    metadata = read_archive()[METADATA_NAME] if file_name.startswith("px4") else None
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, file_name)
        path.write_bytes(content)
        recording = open_log(path, LogOptions(warn=lambda message: None))
        return list(Renderer(recording, MetadataResolver(recording, metadata), Style(), None))


@functools.cache
def decode_recording(file_name, degradation=None):
    """Return the changes of one log of the archive, with their explanations, as JSON objects."""
    items = derive_changes(render_recording(file_name, degradation), explain=True)
    return [json.loads(item.to_json()) for item in items if isinstance(item, Change)]
