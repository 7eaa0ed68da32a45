"""The sending side of the events protocol."""

from mavevents.events.sender import Sender
from mavevents.mavlink.messages import RESET_FLAG, CurrentSequence, EventError, RequestEvent


def create_events(sender, count):
    return [sender.create_event(7, 0x66, b"", now=1) for _ in range(count)]


def test_announcement_has_reset_flag_before_the_first_event():
    assert Sender(booted_at=0).on_timer(0) == [CurrentSequence(65525, RESET_FLAG)]


def test_sequence_starts_just_before_the_wrap():
    events = create_events(Sender(booted_at=0), 11)
    assert [event.sequence for event in events] == [*range(65526, 65536), 0]


def test_newest_sequence_is_announced_every_three_seconds():
    sender = Sender(booted_at=0)
    sender.on_timer(0)
    create_events(sender, 11)
    assert sender.on_timer(2) == []
    assert sender.on_timer(10) == [CurrentSequence(0, 0)]
    assert sender.deadline == 12


def test_request_is_answered_with_buffered_events_and_errors():
    sender = Sender(booted_at=0, ring_size=3)
    events = create_events(sender, 11)
    replies = sender.on_request(RequestEvent(65533, 1, 1, 1), 250, 25)
    assert replies == [EventError(65533, 65534, 250, 25), *events[-3:], EventError(1, 65534, 250, 25)]


def test_reversed_range_gets_a_bounded_number_of_replies():
    sender = Sender(booted_at=0, ring_size=3)
    create_events(sender, 11)
    assert len(sender.on_request(RequestEvent(5, 3, 1, 1), 250, 25)) == 23
