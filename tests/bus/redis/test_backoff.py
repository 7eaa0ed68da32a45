"""Retry delays, and the log during repeated failures."""

import logging
from collections import Counter

import pytest

from mavevents import RedisUnavailable
from mavevents.bus.redis.backoff import Backoff, UnexpectedError
from mavevents.bus.redis.connection import CommandError
from support.rig import wait_until

FAILURE_MESSAGE = "failed; trying again"
RECOVERY_MESSAGE = "Redis is back"


class FakeClock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture(autouse=True)
def capture_info_logs(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("mavevents"), "propagate", True)
    caplog.set_level(logging.INFO, "mavevents")


def simulate_intermittent_error(backoff, clock):
    """Alternate between a rejected command and a success. Return the last delay."""
    for _ in range(100):
        delay_s = backoff.record_failure(CommandError("failed"))
        clock.now += delay_s + 2
        backoff.record_success()
    return delay_s


@pytest.mark.parametrize(("error_type", "max_delay_s"), [(RedisUnavailable, 1), (CommandError, 5)])
def test_delay_doubles_up_to_limit_of_error_type(error_type, max_delay_s):
    backoff = Backoff(FakeClock())
    delays = [backoff.record_failure(error_type("failed")) for _ in range(20)]
    assert delays[:3] == [0.1, 0.2, 0.4]
    assert max(delays) == max_delay_s


@pytest.mark.parametrize("error_type", [RedisUnavailable, CommandError])
def test_repeated_failure_and_recovery_are_each_logged_once(caplog, error_type):
    backoff = Backoff(FakeClock())
    for _ in range(20):
        backoff.record_failure(error_type("failed"))
    backoff.record_success()
    backoff.record_success()
    assert caplog.messages == [FAILURE_MESSAGE, RECOVERY_MESSAGE]


def test_each_outage_is_logged_and_starts_with_initial_delay(caplog):
    backoff = Backoff(FakeClock())
    for _ in range(3):
        assert [backoff.record_failure(RedisUnavailable("failed")) for _ in range(2)] == [0.1, 0.2]
        backoff.record_success()
    assert caplog.messages == [FAILURE_MESSAGE, RECOVERY_MESSAGE] * 3


def test_intermittent_error_reaches_max_delay_and_stays_last_in_log(caplog):
    clock = FakeClock()
    assert simulate_intermittent_error(Backoff(clock), clock) == 5
    assert caplog.messages == [FAILURE_MESSAGE, RECOVERY_MESSAGE, FAILURE_MESSAGE]


def test_intermittent_error_counts_as_recovered_after_one_minute(caplog):
    clock = FakeClock()
    backoff = Backoff(clock)
    simulate_intermittent_error(backoff, clock)
    caplog.clear()
    clock.now += 60
    backoff.record_success()
    assert caplog.messages == [RECOVERY_MESSAGE]
    assert backoff.record_failure(CommandError("failed")) == 0.1


def test_unexpected_errors_of_one_type_are_logged_once(caplog):
    backoff = Backoff(FakeClock())
    for number in range(20):
        error = UnexpectedError(f"unexpected error: {number}")
        error.__cause__ = ValueError(number)
        delay_s = backoff.record_failure(error)
    assert delay_s == 5
    assert caplog.messages == ["unexpected error: 0; trying again"]


@pytest.mark.parametrize(
    ("break_command", "repair_command", "expected_cause"),
    [
        ("ACL SETUSER default -xadd", "ACL SETUSER default +xadd", "Add +xadd to its ACL"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "maxmemory"),
    ],
    ids=["permission", "memory"],
)
def test_workers_log_recovery_only_after_commits_succeed(rig, caplog, break_command, repair_command, expected_cause):
    def count_connections():
        return rig.redis.info("stats")["total_connections_received"]

    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    rig.redis.execute_command(*break_command.split())
    vehicle.send_counter_events(3)
    wait_until(lambda: expected_cause in caplog.text)
    initial_count = count_connections()
    wait_until(lambda: count_connections() >= initial_count + 6, "the workers have reconnected")
    message_counts = Counter(message for message in caplog.messages if "Redis" in message)
    assert RECOVERY_MESSAGE not in message_counts
    assert max(message_counts.values()) <= 4  # once for each worker

    rig.redis.execute_command(*repair_command.split())
    rig.assert_all_events_arrive(vehicle)
    wait_until(lambda: RECOVERY_MESSAGE in caplog.messages)
    rig.wait_for_can_arm("true")
