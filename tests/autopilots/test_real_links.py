"""A real ArduCopter, in real time, that reaches the workers over bad links while its pilot toggles the mode switch."""

import pytest

from support.firmware.ardupilot import Copter
from support.firmware.radio import Radio
from support.firmware.scenario import LANDS, TAKES_OFF, find_mismatches
from support.rig import find_free_port, wait_until

pytestmark = pytest.mark.timeout(900)
ALT_HOLD = 2
LOITER = 5
EXPECTED_SEQUENCE = (
    f"{TAKES_OFF} (failsafe:(other|rc_loss):\\w+ )*failsafe:rc_loss:return failsafe_ended:recovered {LANDS}"
)
RADIOS = {
    "one lossy link": [{"loss": 0.1}],
    "a second link 3 s behind": [{"loss": 0.1}, {"get_delays": lambda _: [3]}],
    "a second link 8 s behind": [{"loss": 0.3}, {"loss": 0.1, "get_delays": lambda _: [8]}],
    "two links that jitter": [{"loss": 0.2, "get_delays": lambda rng: [rng.random()]}] * 2,
    "a router that sends late copies": [{"get_delays": lambda rng: [0, 4] if rng.random() < 0.05 else [0]}],
    "a router that merges two modems": [{"loss": 0.05, "get_delays": lambda _: [0, 2]}],
}


def start_flight(rig, root, settings):
    ports = [find_free_port() for _ in settings]
    radios = [rig.enter_context(Radio(port, **options)) for port, options in zip(ports, settings, strict=True)]
    rig.start_workers(links=[f"udpin:127.0.0.1:{port}" for port in ports], record=rig.directory / "recordings")
    links = rig.record_messages("link:scout")
    copter = rig.enter_context(Copter(root, rig.directory, {}, links=[radio.port for radio in radios], speed_factor=1))
    copter.boot()
    wait_until(lambda: rig.get_arming().get("can_arm") == "true", "it is ready", 60)
    copter.take_off(16)
    copter.set_channel(3, 1500)
    return copter, radios, links


def toggle_modes(copter):
    for mode in (ALT_HOLD, LOITER) * 10:
        assert copter.request_mode(mode)
        copter.wait(0.4)


def assert_rc_loss_is_reported(rig, copter, links):
    copter.set_rc_loss()
    wait_until(lambda: rig.get_json("flight:scout")["cause"] == "rc_loss", "the failsafe is reported", 15)
    copter.wait(6)
    copter.set_rc_loss(False)
    copter.wait_for_disarm()
    copter.wait(12)  # for the slowest link
    changes = rig.read_stream("events:changes")
    print(*(f"{change['timestamp'] % 1000:.2f} {change['message']}" for change in changes), sep="\n")
    assert list(find_mismatches(changes, EXPECTED_SEQUENCE)) == []
    assert not any(link["shared_id"] for _, link in links)
    assert (rig.get_json("flight:scout")["armed"], rig.get_json("flight:scout")["mode"]) == (False, "RTL")


@pytest.mark.parametrize("name", RADIOS)
def test_bad_links_do_not_look_like_two_vehicles(rig, ardupilot_root, name):
    copter, _, links = start_flight(rig, ardupilot_root, RADIOS[name])
    toggle_modes(copter)
    assert_rc_loss_is_reported(rig, copter, links)


def test_drone_stays_online_when_one_link_stalls_and_the_other_fails(rig, ardupilot_root):
    copter, radios, links = start_flight(rig, ardupilot_root, [{}, {}])
    second, first = sorted(radios, key=lambda radio: radio.request_count)  # the link that carries our requests fails
    second.get_delays = lambda _: [3]
    toggle_modes(copter)
    second.get_delays = lambda _: [0]
    first.loss = 1
    assert_rc_loss_is_reported(rig, copter, links)
    assert "offline" not in [change["kind"] for change in rig.read_stream("events:changes")]
