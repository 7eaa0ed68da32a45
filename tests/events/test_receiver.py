"""The receiving side of the events protocol."""

import pytest

from mavevents.events.receiver import MAX_BUFFERED_EVENTS, Delivered, Lost, Receiver, Request
from mavevents.mavlink.messages import CurrentSequence, Event, EventError


def make_event(sequence):
    return Event(1, 1000, sequence & 0xFFFF)


def feed_events(receiver, sequences, now=0):
    return [*receiver.on_event(make_event(sequence), now) for sequence in sequences]


def summarize_outputs(outputs):
    """Replace each delivered event by its sequence number."""
    return [output.event.sequence if isinstance(output, Delivered) else output for output in outputs]


def recover_one_event(receiver, round_trip, lost_requests=0):
    """Lose one event, and answer all requests for it except the first `lost_requests`.

    Return the time of each request, relative to the first.
    """
    sequence = receiver.position + 1
    start_time = 100.0 * sequence
    receiver.on_event(make_event(sequence + 1), start_time)
    request_times = [start_time]
    while len(request_times) <= lost_requests or receiver.deadline < request_times[lost_requests] + round_trip:
        request_times.append(receiver.deadline)
        assert receiver.on_timer(request_times[-1]) == [Request(sequence, sequence)]
    for request_time in request_times[lost_requests:]:
        receiver.on_event(make_event(sequence), request_time + round_trip)
    return [request_time - start_time for request_time in request_times]


def test_gap_is_requested_as_one_range():
    receiver = Receiver(position=10)
    assert receiver.on_event(make_event(14), now=0) == [Request(first=11, last=13)]


def test_buffered_events_are_delivered_in_order_once_the_gap_is_filled():
    receiver = Receiver(position=10)
    receiver.on_event(make_event(14), now=0)
    outputs = feed_events(receiver, [12, 11, 13], now=0.1)
    assert summarize_outputs(outputs) == [11, 12, 13, 14]
    assert [output.recovered for output in outputs] == [True, True, True, False]
    assert receiver.deadline is None


def test_duplicates_are_dropped_across_the_wrap():
    receiver = Receiver(position=65534)
    assert receiver.on_event(make_event(1), 0) == [Request(65535, 0)]
    assert summarize_outputs(feed_events(receiver, [1, 65535, 65535, 0, 65534, 1])) == [65535, 0, 1]


def test_first_announcement_requests_no_history_but_accepts_the_announced_event():
    receiver = Receiver()
    assert receiver.on_announcement(CurrentSequence(50), 0) == []
    assert summarize_outputs(feed_events(receiver, [49, 50, 51])) == [50, 51]


def test_unavailable_history_is_not_reported_as_lost():
    receiver = Receiver(history_length=20)
    assert receiver.on_announcement(CurrentSequence(50), 0) == [Request(31, 50)]
    assert receiver.on_error(EventError(31, 49), 0) == []
    assert summarize_outputs(feed_events(receiver, [49, 50])) == [49, 50]


def test_long_gap_requests_the_ring_buffer_and_reports_one_loss():
    receiver = Receiver(position=0)
    assert receiver.on_announcement(CurrentSequence(1000), 0) == [Request(1, 1), Request(981, 1000)]
    assert receiver.on_error(EventError(1, 981), 0.1) == [Lost(1, 980, "unavailable")]


def test_error_for_an_event_that_was_never_sent_is_not_a_loss():
    receiver = Receiver(position=30)
    receiver.on_announcement(CurrentSequence(33), 0)
    assert receiver.on_error(EventError(31, 12), 0) == []
    assert receiver.pending_count == 0
    assert summarize_outputs(feed_events(receiver, [31], now=1)) == [31]


def test_one_unavailable_event_does_not_discard_earlier_events():
    receiver = Receiver(position=0)
    receiver.on_event(make_event(3), 0)
    assert receiver.on_error(EventError(2, 3), 0) == []
    assert summarize_outputs(feed_events(receiver, [1])) == [1, Lost(2, 1, "unavailable"), 3]


@pytest.mark.parametrize("round_trips", [[0.05], [0.9], [0.05, 0.9], [0.9, 0.05], [0.001, 0.3]])
def test_retry_timeout_follows_the_round_trip(round_trips):
    receiver = Receiver(position=0)
    for round_trip in round_trips:
        for _ in range(25):
            recover_one_event(receiver, round_trip)
    retry_delay = recover_one_event(receiver, round_trips[-1], lost_requests=1)[1]
    assert round_trips[-1] < retry_delay < 1.5 * round_trips[-1]


@pytest.mark.parametrize("lost_requests", [1, 2, 3])
def test_lost_requests_do_not_increase_the_retry_timeout(lost_requests):
    receiver = Receiver(position=0)
    recover_one_event(receiver, 0.1, lost_requests)
    assert recover_one_event(receiver, 0.1, lost_requests=1) == pytest.approx([0, 0.16])


def test_slow_link_causes_spurious_retries_only_for_the_first_gap():
    receiver = Receiver(position=0)
    assert [len(recover_one_event(receiver, 0.9)) for _ in range(3)] == [4, 1, 1]


def test_late_reply_to_another_client_does_not_change_the_retry_timeout():
    receiver = Receiver(position=0)
    recover_one_event(receiver, 0.1, lost_requests=3)
    receiver.on_event(make_event(1), 103)
    assert recover_one_event(receiver, 0.1, lost_requests=1) == pytest.approx([0, 0.16])


def test_silent_sender_is_retried_with_backoff_and_without_a_loss():
    receiver = Receiver(position=0)
    receiver.on_announcement(CurrentSequence(2), 0)
    request_count = 0
    while receiver.deadline < 600:
        assert receiver.on_timer(receiver.deadline) == [Request(1, 2)]
        request_count += 1
    assert request_count < 90
    assert receiver.on_announcement(CurrentSequence(2), 601) == [Request(1, 2)]


def test_gap_blocks_later_events_for_at_most_five_seconds():
    receiver = Receiver(position=0)
    receiver.on_event(make_event(2), 0)
    while receiver.deadline is not None:
        now = receiver.deadline
        outputs = receiver.on_timer(now)
    assert now == 5
    assert summarize_outputs(outputs) == [Lost(1, 1, "timeout"), 2]


def test_trailing_gap_is_lost_if_the_sender_announces_but_never_replies():
    receiver = Receiver(position=0)
    for now in (0, 3):
        receiver.on_announcement(CurrentSequence(2), now)
    assert receiver.on_announcement(CurrentSequence(2), 6) == [Lost(1, 2, "timeout")]


def test_full_buffer_reports_the_gap_as_overflow():
    receiver = Receiver(position=0)
    outputs = feed_events(receiver, range(2, MAX_BUFFERED_EVENTS + 3))
    assert Lost(1, 1, "overflow") in outputs
    assert receiver.pending_count == 0
