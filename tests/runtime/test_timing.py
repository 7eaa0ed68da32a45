"""Periodic scheduling and timing statistics."""

import pytest

from mavevents_workers.runtime.timing import TimingCollector, compute_next_cycle


@pytest.mark.parametrize(("now", "expected"), [(9.999, 12), (10.3, 12), (17.5, 18)])
def test_next_cycle_keeps_its_phase_and_skips_missed_cycles(now, expected):
    assert compute_next_cycle(10, 2, now) == expected


def test_handler_time_is_measured_per_item():
    timing = TimingCollector()
    timing.record_input("input", 2, 2.0)
    timing.record_input("input", 1, 3.0)
    report = timing.take_report("worker").inputs["input"]
    assert report.count == 3
    assert report.handler.model_dump() == {"min": 1, "mean": 2, "max": 3, "deviation": 1}


def test_failed_write_counts_only_as_an_error():
    timing = TimingCollector()
    timing.record_output("output", 10)
    timing.record_output("output", 99, failed=True)
    assert timing.take_report("worker").outputs["output"].model_dump() == {"count": 1, "size": 10, "errors": 1}


def test_report_resets_the_counts_and_keeps_the_names():
    timing = TimingCollector()
    timing.record_input("input", 1, 1.0)
    timing.record_output("output", 10)
    timing.take_report("worker")
    report = timing.take_report("worker")
    assert report.inputs["input"].count == 0
    assert report.outputs["output"].count == 0
