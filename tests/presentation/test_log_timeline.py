import pytest

from mavevents.models.flight import ExplainedChange
from mavevents.models.status import VehicleStatus
from mavevents.presentation.log_timeline import EventSelection, LogTimeline
from support.flights import EPOCH, ChangeSequence
from support.stored import make_parsed_event

MESSAGE_COLUMN = 33
STATUS = VehicleStatus(drone_id="scout", boot_id="boot", timestamp=EPOCH, steady=0, autopilot=3, vehicle_type=2)
EXPLANATION = {"rule": "landed_state", "evidence": {"height_m": 0.2, "is_stationary": True}}
EXPLANATION_TEXT = "rule: landed_state (height_m=0.2, is_stationary=True)"


def format_messages(*items, only_changes=False):
    timeline = LogTimeline(EventSelection(False, None, frozenset()), only_changes=only_changes, has_link=True)
    _, *lines = timeline.format_lines([STATUS, *items])
    return [line[MESSAGE_COLUMN:] for line in lines]


def make_change(time_s, kind, message, **fields):
    return ChangeSequence().add_change(time_s, kind, message=message, **fields).changes[-1]


def make_text_event(time_s, text):
    event = make_parsed_event(0, namespace="statustext", name="statustext", message=text, text=text)
    return event.model_copy(update={"drone_id": "scout", "timestamp": EPOCH + time_s})


def add_explanation(change):
    return ExplainedChange(**dict(change), **EXPLANATION)


def test_late_change_is_listed_at_its_own_time():
    messages = format_messages(make_change(9, "mode", "Mode: land"), make_change(5, "takeoff", "Took off"))
    assert messages == ["Took off", "Mode: land"]


def test_event_and_its_change_are_one_line():
    assert format_messages(make_text_event(5, "Arming motors"), make_change(5.5, "armed", "Armed")) == ["Arming motors"]


@pytest.mark.parametrize(("only_changes", "first_line"), [(False, "Landed"), (True, "[landed] Landed")])
def test_explanation_follows_its_change(only_changes, first_line):
    change = add_explanation(make_change(5, "landed", "Landed"))
    assert format_messages(change, only_changes=only_changes)[0].split("\n" + " " * MESSAGE_COLUMN) == [
        first_line,
        EXPLANATION_TEXT,
    ]


@pytest.mark.parametrize("is_event_first", [True, False])
def test_explanation_is_kept_when_its_change_merges_into_an_event(is_event_first):
    items = [make_text_event(5, "Arming motors"), add_explanation(make_change(5, "armed", "Armed"))]
    (message,) = format_messages(*(items if is_event_first else reversed(items)))
    assert [line.strip() for line in message.splitlines()] == ["Arming motors", EXPLANATION_TEXT]
