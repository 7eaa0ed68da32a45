import pytest

from mavevents.models.status import STANDBY
from support.drone import ALL_MODES, BATTERY, NO_GPS, NO_MISSION, NO_RC, Drone
from support.flights import ChangeSequence, build_reloaded_history

YEAR_S = 365 * 86_400
NO_GPS_TEXT = "No GPS fix: 4 satellites in view"


def get_ranking(history, **steady_times):
    blockers, _ = history.rank_blockers(steady_times)
    return [(blocker.reason, round(blocker.seconds), blocker.refusals) for blocker in blockers]


@pytest.fixture
def blocked_drone():
    """A drone that has been unable to arm for 20 s."""
    drone = Drone()
    drone.send_report([], NO_GPS)
    drone.advance_time(20)
    return drone


def test_time_is_attributed_to_each_blocking_problem_while_it_is_active():
    drone = Drone()
    drone.send_report([], NO_GPS, NO_MISSION, NO_RC)
    drone.advance_time(30)
    drone.send_report([], BATTERY, NO_MISSION, NO_RC)
    drone.offset += YEAR_S
    drone.send_status()
    drone.advance_time(50)
    drone.send_report(["loiter"], NO_MISSION, NO_RC)
    drone.advance_time(500)
    history = build_reloaded_history(drone.take_changes())
    expected = [("Battery too low to fly: 7%", 50, 0), (NO_GPS_TEXT, 30, 0)]
    assert get_ranking(history, scout=drone.machine.state.now) == expected
    _, (blocked,) = history.rank_blockers({})
    assert (blocked.drone_id, blocked.seconds) == ("scout", 80)


@pytest.mark.parametrize(("delay_s", "expected_reason_count"), [(1, 1), (10, 2)])
def test_short_verdict_delay_is_not_a_separate_reason(delay_s, expected_reason_count):
    drone = Drone(system_status=0)
    drone.send_report([], NO_GPS)
    drone.advance_time(30)
    drone.send_report(["loiter"])
    drone.advance_time(delay_s)
    drone.send_status(system_status=STANDBY)
    ranking = get_ranking(build_reloaded_history(drone.take_changes()))
    assert ranking[0] == (NO_GPS_TEXT, 30, 0)
    assert len(ranking) == expected_reason_count


def test_active_reason_counts_until_now(blocked_drone):
    history = build_reloaded_history(blocked_drone.take_changes())
    assert get_ranking(history, scout=blocked_drone.machine.state.now) == [(NO_GPS_TEXT, 20, 0)]


def test_offline_time_is_not_counted(blocked_drone):
    blocked_drone.send_status(online=False)
    blocked_drone.advance_time(5000)
    blocked_drone.send_status(online=True)
    blocked_drone.send_report(ALL_MODES)
    assert get_ranking(build_reloaded_history(blocked_drone.take_changes())) == [(NO_GPS_TEXT, 20, 0)]


def test_replay_is_ranked_only_if_selected(blocked_drone):
    blocked_drone.send_report(ALL_MODES)
    changes = [change.model_copy(update={"replay": True}) for change in blocked_drone.take_changes()]
    history = build_reloaded_history(changes)
    selected_blockers, _ = history.rank_blockers({}, "scout")
    assert get_ranking(history) == []
    assert [blocker.reason for blocker in selected_blockers] == [NO_GPS_TEXT]


def test_unarmable_mode_counts_only_until_the_mode_changes():
    drone = Drone(mode="rtl")
    drone.send_report([mode for mode in ALL_MODES if mode != "mission"], NO_MISSION)
    drone.advance_time(10)
    drone.send_status(mode="mission")
    drone.advance_time(30)
    (longer, shorter), _ = build_reloaded_history(drone.take_changes()).rank_blockers(
        {"scout": drone.machine.state.now}
    )
    assert longer.seconds == 30
    assert (shorter.seconds, shorter.reason) == (10, "The vehicle never arms in the mode rtl")


def test_unique_reasons_are_evicted_and_the_longest_is_kept():
    sequence = ChangeSequence().add_change(1, "not_ready", reasons=["No GPS"]).add_change(900, "ready")
    for index in range(400):
        sequence.add_change(1000 + index * 2, "not_ready", reasons=["x" * (index + 1)])
        sequence.add_change(1001 + index * 2, "ready")
    blockers, (drone,) = sequence.apply_to_history().rank_blockers({})
    assert (blockers[0].reason, drone.seconds) == ("No GPS", 1299)
    assert len(blockers) <= 100


@pytest.mark.parametrize("starts_in_rtl", [True, False])
def test_unarmable_mode_is_the_reason_after_a_fault_has_cleared(starts_in_rtl):
    mode_reason = "The vehicle never arms in the mode RTL"
    sequence = ChangeSequence().add_change(0, "mode", mode="RTL" if starts_in_rtl else "LOITER")
    sequence.add_change(0, "not_ready", reasons=("Bad compass", mode_reason)[: 1 + starts_in_rtl])
    sequence.add_problem(0, "Bad compass", duration_s=10, level="error")
    if not starts_in_rtl:
        sequence.add_change(10, "mode", mode="RTL")
    sequence.add_change(60, "mode", mode="LOITER").add_change(60, "ready")
    expected = [(mode_reason, 60 if starts_in_rtl else 50, 0), ("Bad compass", 10, 0)]
    assert get_ranking(sequence.apply_to_history()) == expected
