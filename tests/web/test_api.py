import http.client
import json
import subprocess
import urllib.request
from urllib.parse import urlsplit

import pytest

from support.flights import ChangeSequence
from support.rig import wait_until
from support.stored import append_entries, make_parsed_event


class BoardClient:
    """Starts `mavevents web` with `flags`, and sends HTTP requests to it."""

    def __init__(self, rig, *flags):
        process = rig.spawn_cli("web", "--port", "0", *flags, stdout=subprocess.PIPE, encoding="utf-8")
        self.url = urlsplit(process.stdout.readline().split()[-1])

    def send_request(self, path, method="GET", **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.url.port, timeout=30)
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        response.text = response.read().decode()
        connection.close()
        return response

    def get_status(self, path, **headers):
        return self.send_request(path, **headers).status

    def get_json(self, path):
        return json.loads(self.send_request(path).text)


@pytest.fixture
def client(rig):
    return BoardClient(rig)


@pytest.fixture
def failsafe_flight(rig):
    sequence = ChangeSequence().add_takeoff().add_change(20, "failsafe", cause="battery", action="return")
    return sequence.write_to_stream(rig.redis)


def get_values(items, field_name):
    return [item[field_name] for item in items]


def test_fleet_flights_and_metrics_reflect_a_live_vehicle(rig, client):
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    (drone,) = client.get_json("/api/fleet")["drones"]
    assert (drone["drone_id"], drone["health"]["can_arm"], drone["metadata"][0]["state"]) == ("scout", True, "ready")
    with vehicle.control_model() as model:
        model.try_arm()
        model.take_off()
        model.trigger_failsafe("battery", "return")
    (change,) = wait_until(lambda: client.get_json("/api/changes?kind=failsafe")["changes"], "the failsafe")
    assert client.get_json("/api/fleet")["drones"][0]["flight"]["flight_id"] == change["flight_id"]
    (flight,) = client.get_json("/api/flights")["flights"]
    assert (flight["flight_id"], flight["ending"]) == (change["flight_id"], "in_progress")
    expected_samples = {
        'mavevents_drone_failsafe{drone="scout"} 1.0',
        'mavevents_drone_in_air{drone="scout"} 1.0',
        'mavevents_worker_up{worker="parser"} 1.0',
    }
    assert expected_samples <= set(client.send_request("/metrics").text.splitlines())


def test_events_are_paged_newest_first(rig, client):
    append_entries(rig.redis, *(make_parsed_event(number) for number in range(5)))
    first_page = client.get_json("/api/events?limit=3")
    second_page = client.get_json(f"/api/events?before={first_page['older']}")
    assert get_values(first_page["events"], "message") == ["4", "3", "2"]
    assert get_values(second_page["events"], "message") == ["1", "0"]
    assert second_page["older"] is None


def test_events_are_filtered_by_each_parameter(rig, client):
    warning = make_parsed_event(1, message="Low battery", level="warning")
    append_entries(rig.redis, make_parsed_event(0), warning, make_parsed_event(2, display=False))
    expected_by_query = {
        "": ["Low battery", "0"],
        "all=1": ["2", "Low battery", "0"],
        "text=LOW+batt": ["Low battery"],
        "text=battery+low+": ["Low battery"],
        "text=battery+high": [],
        "level=warning": ["Low battery"],
        "drone=other": [],
    }
    for query, expected in expected_by_query.items():
        assert get_values(client.get_json(f"/api/events?{query}")["events"], "message") == expected, query


def test_change_filters_accept_repeated_and_comma_separated_values(client, failsafe_flight):
    first_page = client.get_json("/api/changes?kind=armed&kind=takeoff&limit=1")
    second_page = client.get_json(f"/api/changes?kind=armed,takeoff&before={first_page['older']}")
    assert get_values(first_page["changes"] + second_page["changes"], "kind") == ["takeoff", "armed"]
    assert get_values(client.get_json("/api/changes?cause=battery,geofence")["changes"], "kind") == ["failsafe"]


def test_changes_are_filtered_by_alarm(client, failsafe_flight):
    (alarm,) = client.get_json("/api/changes?alarm=true")["changes"]
    assert (alarm["kind"], alarm["alarm"]) == ("failsafe", True)
    assert set(get_values(client.get_json("/api/changes?alarm=0")["changes"], "alarm")) == {False}


def test_launch_limits_of_the_command_reach_the_feed(rig):
    client = BoardClient(rig, "--min-battery", "80")
    with urllib.request.urlopen(f"{client.url.geturl()}stream", timeout=30) as response:
        outline_line = next(line for line in response if b'"outline"' in line)
    assert json.loads(outline_line.removeprefix(b"data: "))["outline"]["checklist"]["firmware"] == "Firmware: unknown"


def test_flights_are_filtered_by_drone(client, failsafe_flight):
    assert get_values(client.get_json("/api/flights?drone=scout")["flights"], "flight_id") == [
        failsafe_flight.flight_id
    ]
    expected = {"flights": [], "total": 0, "blockers": [], "blocked_drones": []}
    assert client.get_json("/api/flights?drone=other") == expected


def test_responses_are_not_cached_after_the_stream_is_deleted(rig, client, failsafe_flight):
    assert client.get_json("/api/changes")["changes"]
    assert client.get_json("/api/flights")["flights"]
    rig.redis.delete("events:changes")
    assert client.get_json("/api/changes")["changes"] == []
    assert client.get_json("/api/flights")["flights"] == []


def test_invalid_parameter_is_a_400_that_names_the_value(client):
    bad_values_by_path = {
        "events?limit=0": "0",
        "events?limit=x": "x",
        "events?level=loud": "loud",
        "events?before=x": "x",
        "changes?kind=crash": "crash",
        "changes?alarm=maybe": "maybe",
        "changes?before=x": "x",
        "flights?limit=1001": "1001",
        "flights?drone=a+b": "a b",
    }
    for path, bad_value in bad_values_by_path.items():
        response = client.send_request(f"/api/{path}")
        assert response.status == 400, path
        assert repr(bad_value) in json.loads(response.text)["error"]


def test_unknown_flight_is_a_404(client):
    assert client.get_status("/strip/unknown") == 404
    assert client.get_status("/flights.html?flight=unknown") == 404


def test_post_is_not_allowed(client):
    assert client.send_request("/api/fleet", "POST").status == 405


def test_routes_report_a_redis_outage_and_then_recover(rig, client):
    assert client.get_status("/healthz") == 200
    rig.server.kill()
    assert client.get_status("/healthz") == 503
    assert client.get_status("/api/fleet") == 503
    assert client.send_request("/metrics").text.endswith("mavevents_redis_up 0.0\n")
    rig.server.start()
    wait_until(lambda: client.get_status("/healthz") == 200, "the board reconnects")


def test_only_allowed_host_headers_are_served(rig):
    client = BoardClient(rig, "--allow-host", "board.test")
    for host in ("localhost:1", "[::1]", "board.test"):
        assert client.get_status("/", Host=host) == 200, host
    for host in ("other.test", "127.0.0.1.other.test", "["):
        assert client.get_status("/", Host=host) == 400, host


def test_page_has_a_content_security_policy(client):
    assert "default-src 'none'; script-src 'self'" in client.send_request("/").headers["content-security-policy"]


def test_token_is_required_everywhere_except_healthz(rig):
    client = BoardClient(rig, "--random-token")
    for path in ("/", "/?token=x", "/api/fleet", "/api/events", "/api/flights", "/stream", "/metrics", "/board.js"):
        assert client.get_status(path) == 401, path
    assert client.get_status("/healthz") == 200


def test_token_is_accepted_as_a_bearer_token_and_through_its_cookie(rig):
    client = BoardClient(rig, "--random-token")
    token = client.url.query.removeprefix("token=")
    assert client.get_status("/metrics", Authorization=f"Bearer {token}") == 200
    cookie, *cookie_attributes = client.send_request(f"/?token={token}").headers["set-cookie"].split("; ")
    assert {"HttpOnly", f"Max-Age={400 * 86400}"} <= set(cookie_attributes)
    assert client.get_status("/api/fleet", Cookie=cookie) == 200
    assert client.get_status("/api/fleet", Cookie=cookie, Host="other.test") == 400
