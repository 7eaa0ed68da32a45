"""`--record` on a running bridge."""

import errno
import itertools
import lzma
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import tty

import pytest
from pymavlink import mavutil

from mavevents.mavlink import messages
from mavevents.mavlink.frames import ANY_MESSAGE, FrameReader
from mavevents_workers.bridge.recording import recorder, schedule
from mavevents_workers.bridge.recording.directory import RecordingDirectory
from mavevents_workers.simulator.ardupilot import ArduPilot
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.rig import kill_process_group, wait_until
from support.samples import make_frame_bytes
from support.traffic import generate_onboard_traffic

BRIDGE_SYSTEM = 250
PRIVATE_DIALECT_FRAME = bytes.fromhex("fd0300000001015a5a00010203beef")


@pytest.fixture
def directory(rig):
    return rig.directory / "missing-parent" / "recordings"


def list_tlogs(directory):
    return sorted(directory.glob("*.tlog"))


def read_frames(*paths):
    return [*FrameReader(ANY_MESSAGE, prefix_size=8).feed(path.read_bytes()) for path in paths]


def read_received_frames(directory):
    """Return the bytes of each recorded frame that the bridge did not send."""
    return [frame.raw for frame in read_frames(*list_tlogs(directory)) if frame.system != BRIDGE_SYSTEM]


def generate_frames(count):
    return [frame for _, frame in itertools.islice(generate_onboard_traffic(), count)]


def start_bridge(rig, link_kind, **settings):
    """Start a bridge, and return a function that sends bytes to it."""
    if link_kind == "serial":
        master, slave = os.openpty()
        tty.setraw(slave)
        rig.callback(os.close, master)
        rig.callback(os.close, slave)
        rig.start_workers("bridge", links=[os.ttyname(slave)], **settings)
        return lambda data: os.write(master, data)
    rig.start_workers("bridge", links=[f"{link_kind}:127.0.0.1:{rig.mavlink_port}"], **settings)
    peer = rig.enter_context(socket.socket(type=socket.SOCK_DGRAM if link_kind == "udpin" else socket.SOCK_STREAM))
    peer.connect(("127.0.0.1", rig.mavlink_port))
    return peer.sendall


def send_counter_events(vehicle, count):
    """Return the bytes of the last event's frame."""
    with vehicle.lock:
        vehicle.send_counter_events(count)
        return vehicle.last_sent


@pytest.mark.parametrize("link_kind", ["udpin", "tcpin", "serial"])
def test_all_frames_are_recorded_without_noise_and_signing_keys(rig, directory, link_kind):
    send_bytes = start_bridge(rig, link_kind, record=directory)
    frames = generate_frames(100)
    frames.insert(50, PRIVATE_DIALECT_FRAME)
    key_frame = make_frame_bytes(messages.encode_message("setup_signing", 1, 1, bytes(range(32)), 0), 255, 190)
    for data in (b"noise", *frames[:9], key_frame, *frames[9:]):
        send_bytes(data)
    wait_until(lambda: frames[-1] in read_received_frames(directory))
    assert read_received_frames(directory) == frames


def test_pymavlink_reads_all_frames_of_a_high_rate_sender_and_the_sent_frames(rig, directory):
    send_bytes = start_bridge(rig, "udpin", record=directory)
    started_at = time.time()
    sent_frames = []
    # The traffic starts after its first heartbeat, so the bridge sends a request for one.
    for send_time, frame in itertools.islice(generate_onboard_traffic(), 5, 1000):
        time.sleep(max(0, started_at + send_time - time.time()))
        send_bytes(frame)
        sent_frames.append(frame)
    wait_until(lambda: sent_frames[-1] in read_received_frames(directory))
    (path,) = list_tlogs(directory)
    tlog = mavutil.mavlink_connection(str(path), dialect="all")
    records = list(iter(tlog.recv_msg, None))
    tlog.close()
    assert [bytes(record.get_msgbuf()) for record in records if record._link == 0] == sent_frames
    assert {(record.get_srcSystem(), record._link) for record in records} == {(1, 0), (BRIDGE_SYSTEM, 3)}
    times = [record._timestamp for record in records]
    assert times == sorted(times)
    assert started_at - 1 < times[0] < times[-1] < time.time()


def test_each_flight_has_a_decodable_file_after_the_bridge_is_killed(rig, directory):
    bridge = rig.spawn_cli("worker", "bridge", "--record", directory)
    vehicle = rig.start_vehicle(kind=ArduPilot)
    wait_until(lambda: list_tlogs(directory))

    def set_armed(is_armed):
        vehicle.force_state("LOITER", armed=is_armed)
        wait_until(lambda: rig.get_json("link:scout").get("armed") is is_armed)

    set_armed(True)
    set_armed(False)
    wait_until(lambda: len(list_tlogs(directory)) > 1)
    set_armed(True)
    vehicle.send_packets(messages.encode_message("statustext", 4, b"Final text"))
    wait_until(lambda: b"Final text" in list_tlogs(directory)[1].read_bytes())
    kill_process_group(bridge)
    results = [rig.run_cli("decode", "--changes", "--json", path) for path in list_tlogs(directory)]
    assert [result.stdout.count('"kind":"armed"') for result in results] == [1, 1]
    assert [result.stdout.count('"kind":"disarmed"') for result in results] == [1, 0]
    assert [result.stderr for result in results] == ["", ""]


@pytest.mark.parametrize("new_name", [None, "crash.tlog"])
def test_tlog_without_the_download_is_decoded_with_its_metadata_file(rig, directory, monkeypatch, new_name):
    monkeypatch.setattr(schedule, "MAX_FILE_DURATION_S", 1.0)
    rig.start_workers(record=directory)
    vehicle = rig.start_ready_vehicle()
    metadata_path = wait_until(lambda: sorted(directory.glob("*.xz"))[1:])[0]
    assert directory / metadata_path.name.replace("1-1.json.xz", "tlog") in list_tlogs(directory)
    assert lzma.decompress(wait_until(metadata_path.read_bytes)) == build_metadata_json()
    event_frame = send_counter_events(vehicle, 1)
    (tlog,) = wait_until(lambda: [path for path in list_tlogs(directory)[:-1] if event_frame in path.read_bytes()])
    assert messages.FTP not in {frame.message_id for frame in read_frames(tlog)}
    if new_name:
        tlog = tlog.rename(directory / new_name)
        file_count = len(list_tlogs(directory))
        wait_until(lambda: len(list_tlogs(directory)) > file_count, "the recorder has scanned the directory")
    assert '"name":"counter"' in rig.run_cli("decode", "--json", "--all", tlog).stdout


def test_directory_keeps_the_newest_frames_within_its_limit(rig, directory):
    send_bytes = start_bridge(rig, "tcpin", record=directory, record_limit=1)
    frames = generate_frames(30_000)
    send_bytes(b"".join(frames))
    wait_until(lambda: any(frames[-1] in path.read_bytes() for path in list_tlogs(directory)[-1:]))
    assert 800_000 < sum(path.stat().st_size for path in directory.iterdir()) <= 1_000_000
    recorded_frames = read_received_frames(directory)
    assert recorded_frames == frames[-len(recorded_frames) :]


def test_full_disk_is_logged_once_and_recording_resumes(rig, directory, warnings, monkeypatch):
    failed_writes = []

    def fail_to_append(_, records):
        failed_writes.append(records)
        raise OSError(errno.ENOSPC, "")

    with monkeypatch.context() as full_disk:
        full_disk.setattr(RecordingDirectory, "append_records", fail_to_append)
        rig.start_workers(record=directory)
        vehicle = rig.start_ready_vehicle()
        vehicle.send_counter_events(3)
        rig.assert_all_events_arrive(vehicle)
        wait_until(lambda: len(failed_writes) > 2)
    wait_until(lambda: len(warnings) > 1 and read_received_frames(directory))
    failure_warning, resume_warning = warnings
    assert failure_warning == f"cannot record to {directory}, retrying: no space left on device"
    assert "frames are missing" in resume_warning
    assert len(list_tlogs(directory)) == 1


@pytest.mark.parametrize("overflows", [False, True])
def test_hanging_disk_is_logged_and_delays_no_event(rig, directory, warnings, monkeypatch, overflows):
    disk_responds = threading.Event()
    real_append = RecordingDirectory.append_records

    def append_when_disk_responds(*arguments):
        disk_responds.wait(60)
        real_append(*arguments)

    monkeypatch.setattr(RecordingDirectory, "append_records", append_when_disk_responds)
    if overflows:
        monkeypatch.setattr(recorder, "MAX_QUEUE_BYTES", 1000)
    rig.start_workers(record=directory)
    rig.callback(disk_responds.set)
    vehicle = rig.start_ready_vehicle()
    wait_until(lambda: any("is slow" in warning for warning in warnings))
    last_frame = send_counter_events(vehicle, 15)
    rig.assert_all_events_arrive(vehicle)
    disk_responds.set()
    if overflows:
        wait_until(lambda: any("has a gap" in warning for warning in warnings))
    else:
        wait_until(lambda: last_frame in read_received_frames(directory))


def test_frame_is_written_within_a_second(rig, directory, monkeypatch):
    """The time is the sum of the recorder's timeouts, which does not depend on the machine's load."""
    waits = []  # the timeout, and the recorded frames at the start of the wait
    real_wait = threading.Event.wait

    def record_wait(event, timeout=None):
        if timeout and threading.current_thread().name == "recorder":
            waits.append((timeout, read_received_frames(directory)))
        return real_wait(event, timeout)

    monkeypatch.setattr(threading.Event, "wait", record_wait)
    (heartbeat,) = generate_frames(1)
    send_bytes = start_bridge(rig, "udpin", record=directory)
    send_bytes(heartbeat)
    wait_until(lambda: rig.get_json("link:scout"))
    start = len(waits)
    wait_until(lambda: len(waits) >= start + 2)
    (first_timeout, _), (second_timeout, recorded_frames) = waits[start : start + 2]
    assert recorded_frames == [heartbeat]
    assert first_timeout + second_timeout < 1


@pytest.mark.integration
def test_default_bridge_imports_neither_the_recorder_nor_sqlite():
    code = (
        "import sys; from mavevents_workers.bridge.worker import Bridge;"
        "from mavevents_workers.runtime.settings import load_settings; Bridge(load_settings());"
        "print([name for name in sys.modules if 'bridge.recording' in name or 'sqlite3' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_deleted_directory_is_recreated(rig, directory):
    rig.start_workers("bridge", record=directory)
    rig.start_vehicle()
    wait_until(lambda: read_received_frames(directory))
    shutil.rmtree(directory)
    wait_until(lambda: read_received_frames(directory))


@pytest.mark.parametrize("subdirectory", ["", "recordings"])
def test_file_is_refused_as_the_directory(rig, subdirectory):
    path = rig.directory / "flight.tlog"
    path.write_text("original")
    result = rig.run_cli("worker", "bridge", "--record", path / subdirectory)
    assert result.returncode == 2
    assert "--record expects a directory" in result.stderr
    assert path.read_text() == "original"
