"""Properties of seeded random flights: one vehicle keeps its identity and its alarms, whatever its links do."""

import os

import pytest

from mavevents.models.events import RawEvent
from mavevents.models.status import CRITICAL
from mavevents.vehicles.clock import MAX_FRAME_AGE_S, MAX_LAG_S
from support.unreliable_links import FAILSAFE_TEXTS, RandomFlight

FIRST_SEED = int(os.environ.get("FIRST_SEED", 0))  # scripts/soak sets it
QUICK_SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
SLOW_SEEDS = range(QUICK_SEEDS.stop, FIRST_SEED + 120)
MAX_ALARM_DELAY_S = 5


@pytest.fixture(
    scope="module", params=[*QUICK_SEEDS, *(pytest.param(seed, marks=pytest.mark.integration) for seed in SLOW_SEEDS)]
)
def flight(request):
    flight = RandomFlight(seed=request.param)
    flight.run()
    return flight


def has_extreme_lag(flight):
    """A frame this late could also come from a second vehicle, whose alarms must not be suppressed."""
    return flight.max_frame_age > MAX_LAG_S


def test_no_reboot_is_detected(flight):
    assert len(flight.get_history("boot_id")) == 1


def test_second_vehicle_is_suspected_only_at_extreme_lag(flight):
    assert flight.get_history("shared_id") == [False] or has_extreme_lag(flight)


def test_final_status_is_correct_and_undisputed(flight):
    assert flight.true_states[flight.reported_state_indexes[-1]] == flight.true_states[-1]
    assert flight.get_history("shared_id")[-1] is False
    assert flight.get_history("disputed")[-1] is False


def test_state_reverts_only_to_report_a_missed_failsafe(flight):
    newest_index = 0
    seen_indexes = set()
    for index in flight.reported_state_indexes:
        state = flight.true_states[index]
        is_current = index >= newest_index or state == flight.true_states[newest_index]
        is_missed_failsafe = state.system_status == CRITICAL and index not in seen_indexes
        assert is_current or is_missed_failsafe or has_extreme_lag(flight), f"state {newest_index} reverted to {index}"
        newest_index = max(newest_index, index)
        seen_indexes.add(index)


def test_arming_and_disarming_are_reported_once(flight):
    kinds = [change.kind for change in flight.pipeline.changes if change.kind in ("armed", "disarmed", "rebooted")]
    flight_count = max(1, len(kinds) // 2) if has_extreme_lag(flight) else 1
    assert kinds == ["armed", "disarmed"] * flight_count


def group_text_arrivals(flight):
    arrivals_by_text = {}
    for arrival in flight.arrivals:
        if arrival.message.get_type() == "STATUSTEXT":
            arrivals_by_text.setdefault(arrival.message.text, []).append(arrival)
    return arrivals_by_text


def get_emission_times(flight, text):
    return [output.received_at for output in flight.outputs if isinstance(output, RawEvent) and output.text == text]


def test_no_received_text_is_dropped(flight):
    """Two equal texts that each arrive on a different path only are indistinguishable from a text and its duplicate."""
    for text, arrivals in group_text_arrivals(flight).items():
        emission_times = get_emission_times(flight, text)
        for path in flight.links:
            assert len(emission_times) >= len({arrival.sent_at for arrival in arrivals if arrival.path == path}), text
        for arrival in arrivals:
            assert any(arrival.sent_at - MAX_FRAME_AGE_S <= time <= arrival.received_at for time in emission_times), (
                text
            )


def test_no_text_is_duplicated(flight):
    for text, arrivals in group_text_arrivals(flight).items():
        sent_count = len({arrival.sent_at for arrival in arrivals})
        assert len(get_emission_times(flight, text)) <= sent_count or has_extreme_lag(flight), text


def is_failsafe_evidence(arrival, failsafe):
    if not failsafe.started_at <= arrival.sent_at <= failsafe.ended_at:
        return False
    if arrival.message.get_type() == "STATUSTEXT":
        return arrival.message.text == FAILSAFE_TEXTS[failsafe.cause]
    return arrival.message.system_status == CRITICAL


def test_failsafe_is_reported_within_five_seconds_of_its_first_evidence(flight):
    for failsafe in flight.failsafes:
        evidence = [arrival for arrival in flight.arrivals if is_failsafe_evidence(arrival, failsafe)]
        if evidence:
            deadline = evidence[0].received_at + MAX_ALARM_DELAY_S
            assert any(failsafe.started_at <= time <= deadline for time in flight.reported_failsafe_times), failsafe
