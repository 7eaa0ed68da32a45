import pytest

from support.onboard import COPTER_FLIGHT, DATAFLASH_FORMATS, build_dataflash


@pytest.mark.parametrize(
    "text", ["GCS:Crash: Disarming", "SRC=250/1:test failed", "Mission: 3 Parachute", "RC9: Parachute3Position HIGH"]
)
def test_text_that_reports_no_fault_of_the_vehicle_is_info_and_changes_nothing(decode, text):
    expected_kinds = decode(build_dataflash(COPTER_FLIGHT)).get_kinds()
    log = decode(build_dataflash([*COPTER_FLIGHT[:9], ("MSG", 14, text), *COPTER_FLIGHT[9:]]))
    assert [event.level for event in log.events if event.message == text] == ["info"]
    assert log.get_kinds() == expected_kinds


def test_banner_takes_precedence_over_the_build_id(decode):
    formats = DATAFLASH_FORMATS | {"VER": ("QB", "TimeUS,BU")}
    log = decode(build_dataflash([("MSG", 1, "ArduSub V4.7.0"), ("VER", 1, 13), ("MODE", 2, 19, 19, 2)], formats))
    assert [change.mode for change in log.get_changes("mode")] == ["MANUAL"]
