"""The failure messages of the polling functions, and the isolation of started processes."""

import sys

import pytest

from support.rig import wait_for_value, wait_until


def test_timeout_reports_condition_source_last_result_and_variables():
    modes = ["loiter"]
    with pytest.raises(AssertionError) as raised:
        wait_until(lambda: modes == ["takeoff"], timeout=0)
    assert str(raised.value).splitlines() == [
        'timed out after 0 s waiting for: wait_until(lambda: modes == ["takeoff"], timeout=0)',
        "last value: False",
        "modes = ['loiter']",
    ]


def test_timeout_reports_description_and_last_value():
    with pytest.raises(AssertionError, match=r"waiting for: mode is takeoff\nlast value: 'loiter'$"):
        wait_for_value(lambda: "loiter", lambda mode: mode == "takeoff", "mode is takeoff", timeout=0)


def test_started_process_gets_temporary_data_directory(rig, tmp_path):
    rig.start_process([sys.executable, "-c", "import os; print(os.environ['MAVEVENTS_DATA_DIR'])"], {}).wait()
    assert rig.output_path.read_text().strip() == str(tmp_path / "data")
