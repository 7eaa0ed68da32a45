"""Which alarms the server lists for a drone, and how long it keeps the position of an emergency."""

import asyncio

import pytest

from mavevents.bus.redis.address import resolve_address
from mavevents.bus.redis.locator import ServerLocator
from mavevents.bus.storage.lazy_session import LazySession
from mavevents_workers.web.alarm_history import AlarmHistory
from mavevents_workers.web.alarm_reader import AlarmReader
from mavevents_workers.web.alarms import build_outage_alarm, list_alarms
from support.flights import ChangeSequence, make_position
from support.views import FAILSAFE, FLYING, make_drone_view

ARMED_CRASH = FLYING | {"emergency": "crash"}
LINK_LOST = {"level": "critical", "detail": "link"}


def build_history(sequence):
    history = AlarmHistory()
    for change in sequence.changes:
        history.on_change(change)
    return history


def summarize_alarms(drone, sequence):
    return [(alarm.type, alarm.uid, alarm.is_active) for alarm in list_alarms(drone, build_history(sequence))]


def make_crash_sequence():
    sequence = ChangeSequence().add_takeoff()
    return sequence.add_change(20, "emergency", uid="crash", detail="crash", position=make_position(100, 30, 20))


def update_reader(rig, reader):
    async def update_histories():
        redis = LazySession(ServerLocator(resolve_address(rig.url), ""))
        await redis.run_once(reader.update_histories)
        await redis.close()

    asyncio.run(update_histories())
    return reader.histories["scout"]


def test_active_alarm_has_the_uid_of_its_latest_change():
    sequence = ChangeSequence().add_change(1, "failsafe", uid="first").add_change(2, "failsafe", uid="second")
    assert summarize_alarms(make_drone_view("scout", FAILSAFE), sequence) == [("failsafe", "second", True)]


def test_active_alarm_does_not_take_the_uid_of_an_ended_change():
    sequence = ChangeSequence().add_change(1, "offline", uid="old", **LINK_LOST).add_change(2, "online")
    drone = make_drone_view("scout", FLYING, online=False)
    assert summarize_alarms(drone, sequence) == [("lost", "old", False), ("lost", None, True)]


def test_offline_change_of_a_dead_bridge_stays_active_if_the_next_bridge_receives_nothing():
    sequence = ChangeSequence().add_change(1, "offline", uid="offline", level="critical", detail="bridge")
    for absent_workers, expected_type in ((["bridge"], "unwatched"), ([], "lost")):
        drone = make_drone_view("scout", FLYING, online=False, absent_workers=absent_workers)
        assert summarize_alarms(drone, sequence) == [(expected_type, "offline", True)]


def test_emergency_includes_a_lost_link_and_an_outage():
    drone = make_drone_view("scout", ARMED_CRASH, online=False)
    sequence = make_crash_sequence().add_change(30, "offline", **LINK_LOST)
    assert summarize_alarms(drone, sequence) == [("emergency", "crash", True)]
    assert build_outage_alarm(drone) is None


def test_speech_of_a_replay_is_prefixed():
    (alarm,) = list_alarms(make_drone_view("replay-1", FAILSAFE, link={"replay": True}), AlarmHistory())
    assert alarm.speech == "Replay. replay-1: low battery, returning"


@pytest.mark.parametrize(
    ("later_kinds", "is_kept"),
    [
        (["landed", "disarmed", "rebooted", "emergency_ended", "offline"], True),
        (["emergency_ended", "disarmed"], True),
        (["disarmed", "emergency_ended", "armed"], True),
        (["disarmed", "emergency_ended", "armed", "takeoff"], False),
        (["disarmed", "emergency_ended", "armed", "disarmed"], False),
        (["emergency_ended", "landed"], False),
    ],
)
def test_emergency_site_is_kept_until_the_next_flight(later_kinds, is_kept):
    sequence = make_crash_sequence()
    for kind in later_kinds:
        sequence.add_change(30, kind)
    assert (build_history(sequence).site is not None) == is_kept


def test_emergency_site_is_the_last_position_of_the_flight_record(rig):
    impact = make_position(140, 0, 25)
    sequence = make_crash_sequence().add_change(25, "disarmed", detail="crash", position=impact)
    sequence.add_change(200, "rebooted", boot_id="next", position=make_position(0, 0, 200)).write_to_stream(rig.redis)
    assert update_reader(rig, AlarmReader()).site.position == impact


def test_reader_follows_a_stream_that_restarts_with_lower_ids(rig):
    reader = AlarmReader()
    make_crash_sequence().write_to_stream(rig.redis)
    update_reader(rig, reader)
    rig.redis.delete("events:changes")
    failsafe = ChangeSequence().add_change(1, "failsafe", uid="after the loss").changes[-1]
    rig.redis.xadd("events:changes", {"data": failsafe.to_json()}, id="5-0")
    uids = [change.uid for change in update_reader(rig, reader).changes.values()]
    assert uids == ["crash", "after the loss"]
