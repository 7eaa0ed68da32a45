"""`replay` feeds a log through the running workers."""

import re

import pytest

from mavevents_workers.simulator.vehicles import ArduPilot
from support.logs import START_TIME, build_event_ulog, build_tlog, simulate_download, simulate_flight
from support.onboard import COPTER_FLIGHT, build_dataflash
from support.rig import wait_for_value, wait_until


def build_px4_tlog():
    return build_tlog(simulate_flight(), simulate_download(START_TIME + 2))


def build_px4_ulog():
    report = [
        (1, "commander_arming_check_summary", 0x88, b""),
        (1, "no_gps_fix", 0x33, b"\x10\0\0\0\3\3"),
        (1, "commander_health_summary", 0x88, b""),
    ]
    return build_event_ulog(report)


def build_ardupilot_tlog():
    return build_tlog(simulate_flight(ArduPilot))


def replay_log(rig, content, *options):
    """Return the number of events and the drone id that the command prints."""
    path = rig.directory / "log"
    path.write_bytes(content)
    output = rig.run_cli("replay", path, *options).stdout
    match = re.fullmatch(r"replayed (\d+) events as (\S+)\n", output)
    assert match, output
    return int(match[1]), match[2]


def wait_for_uid_count(rig, expected_count):
    wait_for_value(lambda: len({event["uid"] for event in rig.read_stream()}), lambda count: count == expected_count)


@pytest.mark.parametrize(
    ("build_log", "expected_drone_id", "expected_reason"),
    [
        (build_px4_tlog, "replay-scout", "Battery too low"),
        (build_px4_ulog, "replay-7", "3 satellites"),
        (build_ardupilot_tlog, "replay-scout", "Battery too low"),
    ],
)
def test_replay_produces_events_and_verdicts_under_a_replay_name(rig, build_log, expected_drone_id, expected_reason):
    rig.start_workers()
    verdicts = rig.record_messages("arming:*")
    event_count, drone_id = replay_log(rig, build_log(), "--speed", "40", "--drone", "1=scout")
    assert drone_id == expected_drone_id
    wait_for_uid_count(rig, event_count)
    assert {(event["drone_id"], event["replay"], event["known"]) for event in rig.read_stream()} == {
        (drone_id, True, True)
    }
    assert any(arming["can_arm"] == "false" and expected_reason in arming["reasons"][0] for _, arming in verdicts)
    rig.wait_for_can_arm("unknown", drone_id)
    assert rig.get_json(f"link:{drone_id}")["replay"]


def test_second_replay_of_a_log_has_new_uids(rig):
    rig.start_workers()
    for replay_count in (1, 2):
        event_count, _ = replay_log(rig, build_px4_tlog(), "--speed", "0")
        wait_for_uid_count(rig, replay_count * event_count)


def test_replay_of_a_dataflash_log_produces_its_changes(rig):
    rig.start_workers()
    changes = rig.record_messages("events:changes:*")
    assert replay_log(rig, build_dataflash(COPTER_FLIGHT), "--speed", "0") == (7, "replay-7")
    wait_until(lambda: any(change["kind"] == "disarmed" for _, change in changes))
    assert [change["cause"] for _, change in changes if change["kind"] == "failsafe"] == ["rc_loss"]
    assert "Compass: unhealthy" in [event["message"] for event in rig.read_stream()]
