"""Filter matching, and validation of the client's arguments. No test here needs Redis."""

import json
from typing import get_args

import pytest

from mavevents import Change, ConfigurationError, LossNotice
from mavevents.client.filters import LOSS_REASONS, ChangeFilter, EventFilter, LossFilter
from mavevents.models.flight import ChangeKind
from support.stored import make_change, make_loss_notice, make_parsed_event


@pytest.mark.parametrize(
    ("filters", "matching_fields", "other_fields"),
    [
        ({"drone": ["a", "scout"]}, {}, {"drone_id": "sc"}),
        ({"drone": 7}, {"drone_id": "7"}, {}),
        ({"level": "error"}, {"internal_level": "emergency"}, {"internal_level": "warning"}),
        ({"level": ["error", "Warning"]}, {"level": "critical"}, {"level": "notice"}),
        ({"name": ("x", "px4::counter")}, {}, {"namespace": "spray"}),
        ({"namespace": {"px4", "spray"}, "display": [True]}, {}, {"display": False}),
    ],
)
def test_event_filter_accepts_only_matching_event(filters, matching_fields, other_fields):
    event_filter = EventFilter(**filters)
    assert event_filter.accepts(make_parsed_event(0, **matching_fields))
    assert not event_filter.accepts(make_parsed_event(0, **other_fields))


@pytest.mark.parametrize(
    ("filters", "matching_fields", "other_fields"),
    [
        ({"level": "warning"}, {"level": "critical"}, {}),
        ({"cause": ["battery", "RC_LOSS"]}, {"kind": "failsafe", "cause": "rc_loss"}, {}),
        ({"kind": "failsafe", "action": "land"}, {"kind": "failsafe", "action": "land"}, {"kind": "failsafe"}),
        ({"alarm": True}, {"kind": "offline", "level": "critical"}, {"kind": "offline", "level": "warning"}),
        ({"alarm": False}, {"kind": "problem_raised", "level": "critical"}, {"kind": "emergency"}),
    ],
)
def test_change_filter_accepts_only_matching_change(filters, matching_fields, other_fields):
    change_filter = ChangeFilter(**filters)
    assert change_filter.accepts(make_change(0, **matching_fields))
    assert not change_filter.accepts(make_change(0, **other_fields))


@pytest.mark.parametrize("level", ["critical", "warning"])
@pytest.mark.parametrize("kind", get_args(ChangeKind))
def test_alarm_is_computed_for_change_stored_without_the_field(kind, level):
    stored_json = make_change(0, kind, level=level).model_dump_json(exclude={"alarm"})
    change = Change.model_validate_json(stored_json)
    is_expected = kind in ("failsafe", "emergency") or (kind, level) == ("offline", "critical")
    assert "alarm" not in json.loads(stored_json)
    assert json.loads(change.to_json())["alarm"] is is_expected
    assert ChangeFilter(alarm=True).accepts(change) is is_expected


def test_loss_filter_accepts_only_listed_reasons():
    loss_filter = LossFilter(reason=["reboot", "timeout"], drone=None)
    assert loss_filter.accepts(make_loss_notice(0, reason="timeout"))
    assert not loss_filter.accepts(make_loss_notice(0, reason="trimmed"))


def test_loss_filter_knows_every_documented_reason():
    assert LossNotice.model_fields["reason"].description.split("`")[1::2] == list(LOSS_REASONS)


@pytest.mark.parametrize(
    ("method_name", "arguments", "expected_message"),
    [
        ("watch", {"level": ["info", "loud"]}, "unknown level 'loud'"),
        ("watch", {"name": []}, "name is empty"),
        ("watch", {"namespace": ""}, "'' for the filter namespace: expected a non-empty string"),
        ("watch", {"display": "false"}, "'false' for the filter display: expected True or False"),
        ("watch", {"kind": "armed"}, "unknown filter 'kind'"),
        ("watch", {"since": "yesterday"}, "invalid since 'yesterday': expected a Unix time"),
        ("history", {"since": float("nan")}, "invalid since nan"),
        ("history", {"drone": "scout,sprayer"}, "invalid drone name 'scout,sprayer'"),
        ("history", {"kind": "armed"}, "kind requires of=Change"),
        ("fetcher", {"drones": "scout"}, r"Did you mean drone\?"),
        ("latest", {"of": "changes"}, "expected one of the classes ParsedEvent, Change"),
        ("changes", {"kind": "failsave"}, r"Did you mean failsafe\?"),
        ("changes", {"kind": "crash"}, "The filter detail takes 'crash'"),
        ("changes", {"detail": "parachut"}, r"Did you mean parachute\?"),
        ("changes", {"activity": "return home"}, "unknown activity"),
        ("changes", {"since": b"\xff"}, "a watch's place"),
        ("changes", {"cause": ["battery", "wind"]}, "unknown cause 'wind'"),
        ("changes", {"alarm": "yes"}, "'yes' for the filter alarm: expected True or False"),
        ("changes", {"action": "rtl"}, "unknown action"),
        ("changes", {"kind": "armed", "cause": "battery"}, "only the kind failsafe"),
        ("losses", {"reason": "late"}, "unknown reason"),
        ("losses", {"drone": [None]}, "invalid drone name None"),
        ("reset_consumer", {"consumer": "my planner"}, "invalid consumer name 'my planner'"),
        ("run", {"on_error": "retry"}, "invalid on_error 'retry'"),
        ("flights", {"limit": 0}, "invalid limit 0"),
        ("flights", {"limit": 1.5}, "invalid limit 1.5"),
        ("flights", {"drone": "no name"}, "invalid drone name 'no name'"),
        ("wait_until_ready", {}, "at least one drone"),
        ("wait_until_armable", {"drone": "my drone"}, "invalid drone name 'my drone'"),
        ("wait_until_armable", {"drone": "scout", "timeout": float("nan")}, "invalid timeout nan"),
    ],
)
def test_invalid_argument_raises_before_connecting(unreachable_client, method_name, arguments, expected_message):
    with pytest.raises(ConfigurationError, match=expected_message):
        getattr(unreachable_client, method_name)(**arguments)
