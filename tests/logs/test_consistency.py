"""One flight gives the same changes from its tlog, from its onboard log, in a replay and on a live link."""

import socket
import time

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameWriter
from support.logs import START_TIME, build_text_packet, build_tlog
from support.onboard import DATAFLASH_FORMATS, build_dataflash
from support.rig import wait_until

LOITER = 5
RTL = 6
STANDBY = 3
ACTIVE = 4
CRITICAL = 5
ARM_TIME = 1
TAKEOFF_TIME = 2
RC_LOSS_TIME = 4
DISARM_TIME = 6
END_TIME = 9
EXPECTED_CHANGES = [
    ("armed", None, None),
    ("takeoff", None, None),
    ("failsafe", "rc_loss", "return"),
    ("emergency", "disarmed_in_air", None),
    ("disarmed", "disarmed_in_air", None),
]


def compute_motion(time_s):
    """Return the height and the sink rate of a copter that climbs to 60 m and is disarmed there."""
    if time_s > DISARM_TIME:
        return 60 - 4.9 * (time_s - DISARM_TIME) ** 2, 9.8 * (time_s - DISARM_TIME)
    is_climbing = TAKEOFF_TIME < time_s < TAKEOFF_TIME + 3
    return min(max(time_s - TAKEOFF_TIME, 0) * 20, 60), -20 if is_climbing else 0


def build_heartbeat(time_s):
    base_mode = 1 | messages.ARMED_FLAG if ARM_TIME <= time_s < DISARM_TIME else 1
    if time_s >= RC_LOSS_TIME:
        return messages.encode_message("heartbeat", 2, 3, base_mode, RTL, CRITICAL, 3)
    return messages.encode_message(
        "heartbeat", 2, 3, base_mode, LOITER, ACTIVE if time_s >= TAKEOFF_TIME else STANDBY, 3
    )


def generate_link_packets():
    for tick in range(END_TIME * 20):
        time_s = tick / 20
        if time_s == RC_LOSS_TIME:
            yield time_s, build_text_packet("Radio Failsafe")
        if tick % 10 == 0:
            yield time_s, build_heartbeat(time_s)
        height, sink_rate = compute_motion(time_s)
        position = (475_000_000, 82_500_000, round((400 + height) * 1000), round(height * 1000))
        velocity = (0, 0, round(sink_rate * 100))
        yield time_s, messages.encode_message("global_position_int", 100_000 + 50 * tick, *position, *velocity, 0)


def build_onboard_log():
    records = [
        ("MSG", 0.1, "ArduCopter V4.6.0"),
        ("MODE", 0.1, LOITER, LOITER, 1),
        ("ARM", ARM_TIME, 1),
        ("EV", TAKEOFF_TIME, 28),
        ("ERR", RC_LOSS_TIME, 5, 1),
        ("MSG", RC_LOSS_TIME, "Radio Failsafe"),
        ("MODE", RC_LOSS_TIME, RTL, RTL, 3),
        ("EV", DISARM_TIME, 18),
        ("ARM", DISARM_TIME, 0),
    ]
    for tick in range(1, END_TIME * 10):
        height, sink_rate = compute_motion(tick / 10)
        records.append(("POS", tick / 10, 47.5, 8.25, 400 + height, height))
        records.append(("CTUN", tick / 10, height, round(-100 * sink_rate)))
    formats = DATAFLASH_FORMATS | {"CTUN": ("Qfh", "TimeUS,Alt,CRt")}
    return build_dataflash(sorted(records, key=lambda record: record[1]), formats)


LOGS = {
    "tlog": build_tlog((START_TIME + time_s, packet) for time_s, packet in generate_link_packets()),
    "dataflash": build_onboard_log(),
}


def summarize_changes(changes):
    kinds = ("armed", "takeoff", "landed", "failsafe", "emergency", "disarmed", "rebooted")
    return [
        (change["kind"], change.get("detail"), change.get("action")) for change in changes if change["kind"] in kinds
    ]


def check_stored_changes(rig, drone_id):
    def read_changes():
        return [change for change in rig.read_stream("events:changes") if change["drone_id"] == drone_id]

    wait_until(lambda: any(change["kind"] == "disarmed" for change in read_changes()), f"{drone_id} disarms")
    assert summarize_changes(read_changes()) == EXPECTED_CHANGES
    emergency = next(change for change in read_changes() if change["kind"] == "emergency")
    # The position has the time of the replay too, not that of the log.
    assert abs(emergency["timestamp"] - emergency["position"]["timestamp"]) < 30


@pytest.mark.parametrize("log_format", LOGS)
def test_decode_reports_the_expected_changes(decode, log_format):
    changes = decode(LOGS[log_format]).get_changes()
    assert summarize_changes(change.model_dump() for change in changes) == EXPECTED_CHANGES


@pytest.mark.parametrize("log_format", LOGS)
def test_emergency_has_the_position_of_the_disarm(decode, log_format):
    (emergency,) = decode(LOGS[log_format]).get_changes("emergency")
    assert (emergency.position.lat, emergency.position.lon) == (47.5, 8.25)
    assert emergency.position.height_m > 40


def test_thinning_the_positions_of_a_fall_keeps_the_changes(decode, decode_unthinned):
    changes = decode(LOGS["tlog"]).get_changes()
    expected = decode_unthinned(LOGS["tlog"]).get_changes()
    assert [change.message for change in changes] == [change.message for change in expected]
    expected_times = [change.timestamp for change in expected]
    assert [change.timestamp for change in changes] == pytest.approx(expected_times, abs=0.3, rel=0)


@pytest.mark.parametrize("log_format", LOGS)
def test_replay_stores_the_expected_changes(rig, tmp_path, log_format):
    rig.start_workers()
    path = tmp_path / log_format
    path.write_bytes(LOGS[log_format])
    assert rig.run_cli("replay", path, "--speed", "0", "--drone", f"1={log_format}").returncode == 0
    check_stored_changes(rig, f"replay-{log_format}")


def test_live_link_stores_the_expected_changes(rig):
    rig.start_workers()
    writer = FrameWriter(1, 1)
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        start_time = time.monotonic()
        for time_s, packet in generate_link_packets():
            time.sleep(max(0, start_time + time_s - time.monotonic()))
            link.sendto(writer.build_frame(packet), ("127.0.0.1", rig.mavlink_port))
    check_stored_changes(rig, "scout")
