"""Selection of the path for requests, and detection of an unresponsive vehicle."""

import pytest

from mavevents_workers.bridge.paths import VehiclePaths
from support.commits import make_path

RADIO = make_path("radio")
WIFI = make_path("wifi")
HINT = "A hint."


@pytest.fixture
def paths():
    return VehiclePaths("scout", RADIO)


def send_requests_on_both_paths(paths, responding_path):
    """Send one request per second for 10 s, and return the paths that were used after the first two."""
    used_paths = []
    for second in range(10):
        paths.on_frame(1, RADIO, second)
        paths.on_frame(1, WIFI, second)
        used_paths.append(paths.get_path(1))
        paths.on_request_sent(1, HINT, second)
        if used_paths[-1] is responding_path:
            paths.on_response(responding_path)
    return set(used_paths[2:])


def test_occasional_responses_prevent_the_warning(paths, warnings):
    for step in range(100):
        paths.on_request_sent(1, HINT, step / 10)
        if step % 20 == 19:
            paths.on_response(RADIO)
    assert warnings == []


def test_unresponsive_link_is_logged_once(paths, warnings):
    for step in range(100):
        paths.on_request_sent(1, HINT, step / 10)
    assert warnings == ["scout does not respond on radio. A hint."]


def test_each_component_has_its_path_and_an_unknown_component_has_the_autopilots(paths):
    paths.on_frame(100, WIFI, 0)
    paths.on_frame(1, RADIO, 0)
    assert [paths.get_path(component) for component in (100, 1, 7)] == [WIFI, RADIO, RADIO]


def test_path_changes_only_after_the_selected_path_times_out(paths):
    paths.on_frame(1, RADIO, 0)
    paths.on_frame(1, WIFI, 1)
    assert paths.get_path(1) is RADIO
    paths.on_frame(1, WIFI, 3)
    assert paths.get_path(1) is WIFI


def test_requests_stay_on_the_responding_path(paths, warnings):
    assert send_requests_on_both_paths(paths, responding_path=WIFI) == {WIFI}
    assert paths.is_responding is True
    assert warnings == []


def test_vehicle_is_unresponsive_if_no_path_responds(paths, warnings):
    assert send_requests_on_both_paths(paths, responding_path=None) == {RADIO, WIFI}
    assert paths.is_responding is False
    assert len(warnings) == 2
