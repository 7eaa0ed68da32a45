import json

import pytest

from mavevents.client.launch import LaunchLimits
from mavevents_workers.web.alarm_history import AlarmHistory
from mavevents_workers.web.cards import build_drone_cards
from mavevents_workers.web.outbox import FLOW_BURST_S, FLOW_RATE_BYTES_PER_S, MAX_PENDING_ROWS, Outbox
from support.views import CRASHED, FLYING, make_drone_view, make_position_fields


@pytest.fixture
def outbox():
    outbox = Outbox()
    outbox.add_rows([], "", "cursor-0")
    return outbox


def parse_messages(body):
    """Return the fields of each server-sent event, with `data` parsed."""
    messages = [dict(line.split(": ", 1) for line in text.splitlines()) for text in body.decode().split("\n\n")[:-1]]
    return [message | {"data": json.loads(message["data"])} for message in messages]


def get_cards(body, name):
    return [message["data"][name] for message in parse_messages(body) if name in message["data"]]


def get_rows(body):
    return [*message["data"] for message in parse_messages(body) if message["event"] == "timeline"]


def update_drones(outbox, *drones):
    return outbox.update_cards(
        {drone.drone_id: build_drone_cards(drone, AlarmHistory(), LaunchLimits(), now=0) for drone in drones}
    )


def make_rows(drone_id, count, **fields):
    common = {"view": "changes", "drone_id": drone_id, "timestamp": 0, "text": "x" * 100}
    return [common | {"key": f"{drone_id}-{index}", "order": (index, 0)} | fields for index in range(count)]


def take_messages(outbox, start_s, end_s):
    """Poll every 0.1 s, like the feed."""
    times = (tick / 10 for tick in range(round(start_s * 10), round(end_s * 10)))
    return b"".join([*outbox.take_due_messages(now) for now in times])


def test_first_batch_sends_the_cursor_even_without_rows():
    assert parse_messages(Outbox().add_rows([], "", "cursor-0")) == [
        {"id": "cursor-0", "event": "timeline", "data": []}
    ]


def test_unchanged_cards_are_not_sent_again(outbox):
    drone = make_drone_view("scout", FLYING)
    update_drones(outbox, drone)
    take_messages(outbox, 0, 1)
    assert update_drones(outbox, drone) == b""
    assert not outbox.has_pending_messages


def test_new_state_is_sent_at_once_with_the_position(outbox):
    update_drones(outbox, make_drone_view("scout", FLYING))
    urgent = update_drones(outbox, make_drone_view("scout", CRASHED | make_position_fields(height_m=-25)))
    assert [summary["alarm"] for summary in get_cards(urgent, "summary")] == ["emergency"]
    assert [position["height"] for position in get_cards(urgent, "position")] == ["25 m below home"]


def test_new_state_is_sent_at_once_even_if_its_flow_is_over_its_rate(outbox):
    for reason in ("first", "x" * 20_000):
        update_drones(outbox, make_drone_view("scout", reasons=[reason]))
        take_messages(outbox, 0, 0.1)
    assert get_cards(update_drones(outbox, make_drone_view("scout", CRASHED)), "summary")[0]["alarm"] == "emergency"


def test_only_the_newest_version_of_a_pending_card_is_sent(outbox):
    update_drones(outbox, make_drone_view("scout", reasons=["first"]))
    for reason in ("second", "third"):
        assert update_drones(outbox, make_drone_view("scout", reasons=[reason])) == b""
    assert [summary["reasons"] for summary in get_cards(take_messages(outbox, 0, 1), "summary")] == [["third"]]


def test_forgotten_drone_is_sent_in_full_when_it_returns(outbox):
    drone = make_drone_view("scout")
    first_messages = update_drones(outbox, drone) + take_messages(outbox, 0, 1)
    update_drones(outbox)
    second_messages = update_drones(outbox, drone) + take_messages(outbox, 10, 11)
    assert sorted(second_messages.split(b"\n\n")) == sorted(first_messages.split(b"\n\n"))


def test_alarms_are_never_queued_or_dropped(outbox):
    alarms = make_rows("scout", 2 * MAX_PENDING_ROWS, alarm="failsafe")
    urgent = outbox.add_rows([*make_rows("noisy", 5000), *alarms], "cursor-0", "cursor-1")
    assert [row["key"] for row in get_rows(urgent)] == [row["key"] for row in alarms]


def test_flood_is_limited_to_the_flow_rate(outbox):
    outbox.add_rows(make_rows("noisy", MAX_PENDING_ROWS), "cursor-0", "cursor-1")
    expected_bytes = (10 + FLOW_BURST_S) * FLOW_RATE_BYTES_PER_S
    assert len(take_messages(outbox, 0, 10)) == pytest.approx(expected_bytes, rel=0.15)


def test_flood_does_not_delay_the_rows_of_another_drone(outbox):
    outbox.add_rows(make_rows("noisy", MAX_PENDING_ROWS), "cursor-0", "cursor-1")
    take_messages(outbox, 0, 5)
    outbox.add_rows(make_rows("scout", 1), "cursor-1", "cursor-2")
    assert [row["key"] for row in get_rows(next(outbox.take_due_messages(5)))] == ["scout-0"]


def test_rows_are_sent_newest_first_and_the_oldest_are_counted_as_skipped(outbox):
    rows = make_rows("noisy", MAX_PENDING_ROWS + 70)
    outbox.add_rows(rows, "cursor-0", "cursor-1")
    marker, *sent_rows = get_rows(take_messages(outbox, 0, 60))
    assert marker["text"].startswith("70 rows skipped")
    assert [row["key"] for row in sent_rows] == [row["key"] for row in reversed(rows[70:])]


def test_single_poll_takes_all_pending_rows_and_ends_with_the_newest_cursor(outbox):
    outbox.add_rows(make_rows("noisy", 300), "cursor-0", "cursor-1")
    body = b"".join(outbox.take_all_messages())
    assert len(get_rows(body)) == 300
    assert parse_messages(body)[-1]["id"] == "cursor-1"


def test_cursor_passes_a_row_only_after_it_is_sent(outbox):
    outbox.add_rows(make_rows("noisy", 100), "cursor-0", "cursor-1")
    urgent = outbox.add_rows(make_rows("scout", 1, alarm="emergency"), "cursor-1", "cursor-2")
    *earlier_ids, last_id = [message["id"] for message in parse_messages(urgent + take_messages(outbox, 0, 60))]
    assert set(earlier_ids) == {"cursor-0"}
    assert last_id == "cursor-2"
