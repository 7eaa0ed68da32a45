"""The metadata files that the recorder saves next to a tlog."""

import gzip
import lzma

import pytest

from mavevents import read_log
from mavevents_workers.simulator.px4_events import build_metadata_json
from support.logs import START_TIME, build_tlog, simulate_flight

TLOG = build_tlog(simulate_flight())
METADATA = lzma.compress(build_metadata_json())
OTHER_METADATA = lzma.compress(build_metadata_json().replace(b"is up", b"is on"))
STEM = "mavevents-000041-20231114T221320Z"  # with the time of the first record
OTHER_STEM = "mavevents-000042-20231114T221320Z"


def decode_files(directory, log_name, files):
    """Write `files`, and return the first event of the log and the warnings."""
    for name, content in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_bytes(content)
    warnings = []
    events = list(read_log(directory / log_name, on_warning=warnings.append))
    return events[0], warnings


@pytest.mark.parametrize(
    ("log_name", "content"), [("day.1.tlog", TLOG), ("day.1.tlog.gz", gzip.compress(TLOG))], ids=["plain", "gzip"]
)
def test_sidecar_with_the_stem_of_the_log_is_used(tmp_path, log_name, content):
    event, warnings = decode_files(tmp_path, log_name, {log_name: content, "day.1.1-1.json.xz": METADATA})
    assert event.known
    assert warnings == []


def test_truncated_sidecar_is_ignored_with_a_warning(tmp_path):
    event, warnings = decode_files(tmp_path, "day.tlog", {"day.tlog": TLOG, "day.1-1.json.xz": METADATA[:99]})
    assert not event.known
    assert "the metadata file next to the log is not used" in warnings[0]


@pytest.mark.parametrize("log_name", ["crash.tlog", "keep/crash.tlog", f"keep/{STEM}.tlog"])
def test_renamed_or_moved_log_finds_its_sidecar_by_its_start_time(tmp_path, log_name):
    event, warnings = decode_files(tmp_path, log_name, {log_name: TLOG, f"{STEM}.1-1.json.xz": METADATA})
    assert event.message == "Simulated autopilot is up"
    assert warnings == []


def test_copy_of_a_log_finds_the_sidecar_of_the_original(tmp_path):
    files = {"copy.tlog": TLOG, f"{STEM}.tlog": TLOG, f"{STEM}.1-1.json.xz": METADATA}
    event, _ = decode_files(tmp_path, "copy.tlog", files)
    assert event.known


@pytest.mark.parametrize(
    "sidecar_name", ["mavevents-000041-20231114T221321Z.1-1.json.xz", f"{STEM}.11-1.json.xz"], ids=["time", "system"]
)
def test_sidecar_of_another_start_time_or_system_is_not_used(tmp_path, sidecar_name):
    event, _ = decode_files(tmp_path, "crash.tlog", {"crash.tlog": TLOG, sidecar_name: METADATA})
    assert not event.known


def test_sidecar_of_another_log_that_starts_in_the_same_second_is_not_used(tmp_path):
    files = {
        "crash.tlog": TLOG,
        f"{STEM}.1-1.json.xz": METADATA,
        f"{OTHER_STEM}.tlog": build_tlog(simulate_flight(start=START_TIME + 0.5)),
        f"{OTHER_STEM}.1-1.json.xz": OTHER_METADATA,
    }
    event, _ = decode_files(tmp_path, "crash.tlog", files)
    assert event.message == "Simulated autopilot is up"


def test_ambiguous_sidecars_are_ignored_with_a_warning(tmp_path):
    files = {"crash.tlog": TLOG, f"{STEM}.1-1.json.xz": METADATA, f"{OTHER_STEM}.1-1.json.xz": OTHER_METADATA}
    event, warnings = decode_files(tmp_path, "crash.tlog", files)
    assert not event.known
    assert OTHER_STEM in warnings[0]
