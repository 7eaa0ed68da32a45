"""The refused commands in a vehicle's statuses."""

import math

import pytest

from mavevents.mavlink.messages import ARDUPILOT, PX4, encode_message
from support.frame_driver import FrameDriver

STATION = (255, 190)
TAKEOFF = 22
SET_MODE = 176
ARM_DISARM = 400


def make_command(command, *parameters, confirmation=0, target=1):
    return encode_message("command_long", target, 1, command, confirmation, *[*parameters, *[0] * 7][:7])


def make_ack(command, result=4, sender=STATION):
    return encode_message("command_ack", command, result, 0, 0, *sender)


def refuse_command(driver, command, *parameters, sender=STATION, **options):
    driver.send_packets(make_command(command, *parameters, **options), sender=sender)
    driver.send_packets(make_ack(command, sender=sender))


def list_refusals(driver):
    return list(dict.fromkeys(status.refused_command for status in driver.statuses if status.refused_command))


@pytest.mark.parametrize("target", [1, 0], ids=["addressed", "broadcast"])
def test_refusal_has_the_parameters_and_the_sender(target):
    driver = FrameDriver()
    refuse_command(driver, TAKEOFF, math.nan, 2, target=target)
    (refusal,) = list_refusals(driver)
    assert (refusal.command, refusal.result, refusal.parameters[:3]) == (TAKEOFF, 4, (None, 2, 0))
    assert (refusal.sender_system, refusal.sender_component) == STATION


def test_command_for_another_vehicle_supplies_no_parameters():
    driver = FrameDriver()
    refuse_command(driver, TAKEOFF, 1, target=2)
    assert [refusal.parameters for refusal in list_refusals(driver)] == [()]


def test_acknowledgement_without_a_sender_is_matched_by_its_command():
    driver = FrameDriver()
    driver.send_packets(make_command(TAKEOFF, 7), sender=STATION)
    driver.send_packets(make_ack(TAKEOFF, sender=(0, 0)))
    assert [(refusal.sender_system, refusal.parameters[0]) for refusal in list_refusals(driver)] == [(255, 7)]


@pytest.mark.parametrize(
    "ack",
    [make_ack(TAKEOFF, 0), make_ack(241, 5), make_ack(512), make_ack(1001, sender=(1, 1))],
    ids=["accepted", "in progress", "request for information", "the autopilot's own command"],
)
def test_acknowledgement_is_not_a_refusal(ack):
    driver = FrameDriver()
    driver.send_packets(ack)
    assert list_refusals(driver) == []


def test_refusal_by_another_component_names_it():
    driver = FrameDriver()
    driver.send_packets(make_ack(2000), sender=(1, 100))
    assert [refusal.component_id for refusal in list_refusals(driver)] == [100]


@pytest.mark.parametrize(
    ("delay_s", "parameter", "confirmation", "sender", "expected_count"),
    [
        (0.5, 1, 0, STATION, 1),
        (2, 1, 1, STATION, 1),
        (1.5, 1, 0, STATION, 2),
        (0.3, 2, 0, STATION, 2),
        (0.3, 1, 0, (245, 191), 2),
    ],
    ids=["quick retry", "confirmation", "later attempt", "other parameters", "other sender"],
)
def test_only_retries_are_merged(delay_s, parameter, confirmation, sender, expected_count):
    driver = FrameDriver()
    refuse_command(driver, SET_MODE, 1)
    driver.now += delay_s
    refuse_command(driver, SET_MODE, parameter, confirmation=confirmation, sender=sender)
    assert len(list_refusals(driver)) == expected_count


@pytest.mark.parametrize(("is_armed", "expected_counts"), [(True, (1, 0)), (False, (0, 1))])
def test_refused_arm_disarm_is_a_command_refusal_only_while_armed(is_armed, expected_counts):
    driver = FrameDriver()
    driver.is_armed = is_armed
    driver.run_seconds(1, make_ack(ARM_DISARM))
    assert (len(list_refusals(driver)), driver.statuses[-1].refusals) == expected_counts


@pytest.mark.parametrize(
    ("autopilot_id", "custom_mode", "expected_parameters"),
    [(PX4, 4 << 16 | 3 << 24, (1, 4, 3)), (ARDUPILOT, 99, (1, 99, 0))],
)
def test_set_mode_message_supplies_the_parameters_of_its_command(autopilot_id, custom_mode, expected_parameters):
    driver = FrameDriver(autopilot_id)
    driver.send_packets(encode_message("set_mode", 1, 1, custom_mode), sender=STATION)
    driver.send_packets(make_ack(SET_MODE))
    assert [refusal.parameters[:3] for refusal in list_refusals(driver)] == [expected_parameters]


def test_refused_upload_has_its_result_and_mission_type():
    driver = FrameDriver()
    driver.send_packets(encode_message("mission_ack", *STATION, 4, 1))
    assert [(refusal.command, refusal.result, refusal.mission_type) for refusal in list_refusals(driver)] == [
        (None, 4, 1)
    ]


def test_refused_download_is_ignored_until_an_upload_starts():
    driver = FrameDriver()
    driver.send_packets(encode_message("mission_request_list", 1, 1), sender=STATION)
    driver.send_packets(encode_message("mission_ack", *STATION, 3))
    driver.send_packets(encode_message("mission_count", 1, 1, 5000), sender=STATION)
    driver.send_packets(encode_message("mission_ack", *STATION, 4))
    assert [refusal.result for refusal in list_refusals(driver)] == [4]


def test_flood_of_refusals_is_limited_and_counted():
    driver = FrameDriver()
    for number in range(200):
        refuse_command(driver, TAKEOFF, number)
    driver.run_seconds(1)
    refuse_command(driver, SET_MODE)
    refusals = list_refusals(driver)
    assert (len(refusals), refusals[-1].number) == (31, 201)
