import pytest

from mavevents.models.flight import Flight
from mavevents.models.health import Problem
from mavevents.models.link import LinkState
from mavevents.presentation.attention import assess_attention, get_change_alarm
from support.drone import ALL_MODES, Drone
from support.flights import ChangeSequence

# Fields of `Flight`
FLYING = {"armed": True, "in_air": True}
FAILSAFE = FLYING | {"failsafe": True, "cause": "battery", "action": "return"}
STALE = {"stale": True}
CRASHED = {"armed": False, "emergency": "crash"}
MISSION = FLYING | {"item": 0, "items": 5, "activity": "mission"}

THRUST_LOSS = Problem(name="motor", message="Thrust loss", level="critical", component="motors")
SIGNING_FAULT = "It signs with another key than --signing-key"


def make_link(online, **fields):
    return LinkState(drone_id="scout", system_id=3, online=online, online_since=0, updated_at=7, **fields)


def assess_drone(online, flight_fields, absent_workers=(), link_fields=None, **health_fields):
    """`online` is None for a drone without a `link:` key, and `flight_fields` for one without a `flight:` key."""
    link = None if online is None else make_link(online, **(link_fields or {}))
    flight = None
    if flight_fields is not None:
        flight = Flight(**{"drone_id": "scout", "stale": not online, "heard_at": 5} | flight_fields)
    health = Drone().send_report(ALL_MODES).model_copy(update=health_fields)
    return assess_attention(link, health, flight, absent_workers)


@pytest.mark.parametrize(
    ("online", "flight_fields", "state", "alarm", "first_reason"),
    [
        (True, CRASHED, "ready", "emergency", "Crashed"),
        (False, CRASHED, "off", "emergency", "Crashed"),
        (None, CRASHED, "unknown", "emergency", "Crashed"),
        (True, CRASHED | {"emergency": "reboot_in_air"}, "ready", "emergency", "Autopilot rebooted in the air"),
        (True, FAILSAFE | {"emergency": "parachute"}, "failsafe", "emergency", "Parachute released"),
        (False, FLYING | {"emergency": "wing_lost"}, "lost", "emergency", "Wing lost"),
        (True, FAILSAFE, "failsafe", "failsafe", "Low battery, returning"),
        (True, FAILSAFE | {"cause": "other", "detail": "wind"}, "failsafe", "failsafe", "Strong wind, returning"),
        (True, FAILSAFE | STALE, "failsafe", "failsafe", "Last known: low battery, returning"),
        (False, FAILSAFE, "lost", "lost", "Was in a failsafe: low battery, returning"),
        (False, FLYING, "lost", "lost", "Was in the air"),
        (False, {"armed": True}, "lost", "lost", "Was armed"),
        (True, FLYING | STALE, "unknown", "unwatched", "Was in the air"),
        (True, FLYING, "flying", None, None),
        (True, {"armed": True}, "armed", None, None),
        (True, {"armed": False}, "ready", None, None),
        (False, {"armed": False}, "off", None, None),
    ],
)
def test_link_and_flight_determine_state_alarm_and_first_reason(online, flight_fields, state, alarm, first_reason):
    attention = assess_drone(online, flight_fields)
    assert (attention.state, attention.alarm) == (state, alarm)
    assert next(iter(attention.reasons), None) == first_reason
    assert attention.heard_at == (5 if state in ("lost", "off") else None)


@pytest.mark.parametrize(
    ("online", "flight_fields", "absent_worker", "last_reason"),
    [
        (True, FLYING | STALE, "health", "The health worker is not running"),
        (True, FLYING, "parser", "The parser worker is not running"),  # the key is stale only once there is a backlog
        (None, FLYING, "bridge", "No bridge is running"),
        (False, FLYING, "bridge", "No bridge is running"),
        (
            True,
            {"armed": False} | STALE,
            "health",
            "The health worker is not running",
        ),  # armed after the worker stopped
        (True, None, "health", "The health worker is not running"),
    ],
)
def test_armed_drone_is_unwatched_if_a_required_worker_is_absent(online, flight_fields, absent_worker, last_reason):
    attention = assess_drone(online, flight_fields, [absent_worker], link_fields={"armed": True})
    assert (attention.alarm, attention.unwatched, attention.reasons[-1]) == ("unwatched", True, last_reason)


@pytest.mark.parametrize(
    ("flight_fields", "absent_worker"),
    [({"armed": False} | STALE, "health"), (FLYING, "metadata"), (FLYING | {"replay": True}, "bridge")],
)
def test_absent_worker_is_no_alarm_if_no_failsafe_can_be_missed(flight_fields, absent_worker):
    assert assess_drone(True, flight_fields, [absent_worker]).alarm is None


def test_disarmed_drone_is_unknown_without_a_bridge():
    attention = assess_drone(False, {"armed": False}, ["bridge"])
    assert (attention.state, attention.alarm, attention.reasons) == ("unknown", None, ("No bridge is running",))


def test_missing_link_key_alone_is_not_a_lost_link():
    assert assess_drone(None, FLYING).alarm == "unwatched"


def test_missing_link_key_is_a_lost_link_if_the_health_worker_reports_one():
    drone = Drone()
    drone.send_report(ALL_MODES)
    drone.send_status(online=False)
    assert assess_attention(None, drone.health, Flight(drone_id="scout", stale=True, **FLYING)).alarm == "lost"


def test_unwatched_is_also_set_under_a_more_urgent_alarm():
    attention = assess_drone(True, FAILSAFE | STALE, ["health"])
    assert (attention.alarm, attention.unwatched) == ("failsafe", True)


def test_rank_increases_from_emergency_to_normal_flight():
    most_urgent_first = [
        assess_drone(False, CRASHED),
        assess_drone(True, FAILSAFE),
        assess_drone(False, FLYING),
        assess_drone(True, FLYING | STALE),
        assess_drone(False, CRASHED | {"replay": True}),
        assess_drone(True, FLYING, problems=(THRUST_LOSS,)),
        assess_drone(True, FLYING),
    ]
    ranks = [attention.rank for attention in most_urgent_first]
    assert ranks == sorted(set(ranks))


def test_problem_in_flight_is_a_reason():
    assert assess_drone(True, FLYING, problems=(THRUST_LOSS,)).reasons == ("Thrust loss",)


@pytest.mark.parametrize(
    ("online", "flight_fields", "expected"),
    [
        (True, MISSION, "Mission item 0 of 5"),
        (False, MISSION | {"items": None}, "Mission item 0"),
        (True, MISSION | {"activity": "return"}, None),
        (True, MISSION | {"activity": "return", "mission_state": "interrupted"}, "Mission interrupted"),
        (True, {"armed": False, "mission_state": "finished"}, "Mission finished"),
    ],
)
def test_mission_shows_its_item_while_it_is_flown_and_then_its_outcome(online, flight_fields, expected):
    assert assess_drone(online, flight_fields).mission == expected


def test_signing_fault_makes_an_offline_drone_unknown():
    attention = assess_attention(make_link(False, signing_fault=SIGNING_FAULT), None, None)
    assert (attention.state, attention.reasons, attention.heard_at) == ("unknown", (SIGNING_FAULT,), None)


def test_signing_fault_follows_the_reason_of_an_alarm():
    attention = assess_drone(False, FLYING, link_fields={"signing_fault": SIGNING_FAULT})
    assert attention.reasons == ("Was in the air", SIGNING_FAULT)


@pytest.mark.parametrize(
    ("flight_fields", "alarm", "alarm_reasons"),
    [(FLYING, None, ()), (FAILSAFE, "failsafe", ("Low battery, returning",)), (CRASHED, "emergency", ("Crashed",))],
)
def test_shared_system_id_is_a_reason_and_hides_no_alarm(flight_fields, alarm, alarm_reasons):
    attention = assess_drone(True, flight_fields, link_fields={"shared_id": True})
    assert attention.alarm == alarm
    assert attention.reasons == (*alarm_reasons, "Two vehicles seem to use the system id 3")


@pytest.mark.parametrize(
    ("kind", "fields", "expected"),
    [
        ("emergency", {"detail": "reboot_in_air"}, "emergency"),
        ("failsafe", {}, "failsafe"),
        ("offline", {"level": "critical", "detail": "link"}, "lost"),
        ("offline", {"level": "critical", "detail": "bridge"}, "unwatched"),
        ("offline", {"level": "warning", "detail": "link"}, None),
        ("emergency_ended", {"detail": "kill"}, None),
        ("changes_suppressed", {"count": 9}, None),
    ],
)
def test_only_emergency_failsafe_and_armed_offline_changes_raise_an_alarm(kind, fields, expected):
    assert get_change_alarm(ChangeSequence().add_change(1, kind, **fields).changes[-1]) == expected
