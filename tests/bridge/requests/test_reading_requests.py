"""The requests for readings that a link does not stream."""

from mavevents.mavlink import messages
from mavevents_workers.bridge.requests.readings import ReadingsRequester
from support.frame_driver import FrameDriver
from support.readings import make_battery, make_gps, make_home, make_version

MISSION_CURRENT = messages.encode_message("mission_current", 0, 0, 1)


def collect_requests(driver, duration_s, *packets, requester=None):
    """Return the requested message ids, while the vehicle streams `packets`."""
    requester = requester or ReadingsRequester(driver.vehicle)
    message_ids = []
    for _ in range(duration_s):
        driver.run_seconds(1, *packets)
        message_ids += requester.take_due_messages(driver.now)
    return message_ids


def test_nothing_is_requested_that_arrives():
    packets = (make_battery(), make_gps(), make_home(), make_version(), MISSION_CURRENT)
    assert collect_requests(FrameDriver(), 20, *packets) == []


def test_nothing_is_requested_with_listen_only():
    assert collect_requests(FrameDriver(listen_only=True), 20) == []


def test_retries_back_off():
    message_ids = collect_requests(FrameDriver(), 600, make_gps(1), make_version(), MISSION_CURRENT)
    assert message_ids == [messages.BATTERY_STATUS] * 9


def test_home_is_requested_only_with_a_fix():
    assert messages.HOME_POSITION not in collect_requests(FrameDriver(), 10, make_gps(1))
    assert messages.HOME_POSITION in collect_requests(FrameDriver(), 10, make_gps(3))


def test_outage_resets_the_backoff():
    driver = FrameDriver()
    requester = ReadingsRequester(driver.vehicle)
    collect_requests(driver, 70, requester=requester)
    driver.now += 10
    assert messages.BATTERY_STATUS in collect_requests(driver, 4, requester=requester)


def test_missing_gps_requests_both_receivers_at_1_hz():
    packets = ReadingsRequester(FrameDriver().vehicle).build_packets(messages.GPS_RAW_INT)
    assert packets == [messages.build_command(1, 1, 511, message_id, 1_000_000) for message_id in (24, 124)]
