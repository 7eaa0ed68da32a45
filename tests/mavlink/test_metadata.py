"""Metadata CRCs and URIs, and the query for the general file."""

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.messages import COMPONENT_INFORMATION, COMPONENT_METADATA
from mavevents.mavlink.metadata import FileReference, compute_crc32, parse_ftp_uri
from mavevents.mavlink.metadata_query import MetadataQuery
from support.samples import make_frame


def get_requested_ids(packets):
    return [messages.decode_frame(make_frame(packet)).param1 for packet in packets]


def test_crc32_matches_mavlink_check_value():
    assert compute_crc32(b"123456789") == 0x2DFD2D88


@pytest.mark.parametrize(
    ("uri", "expected"),
    [
        ("mftp://etc/a.xz", (1, "etc/a.xz")),
        ("MFTP://[;comp=100]a", (100, "a")),
        ("mftp://comp=100:@MAV_LOG/a", (100, "@MAV_LOG/a")),
        ("mftp://comp=300:a", None),
        ("https://e.org/a", None),
    ],
)
def test_ftp_uri_is_split_into_component_and_path(uri, expected):
    assert parse_ftp_uri(uri, 1) == expected


def test_query_falls_back_to_component_information_after_rejection():
    query = MetadataQuery(1, 1, 0)
    assert get_requested_ids(query.on_timer(0)) == [COMPONENT_METADATA]
    assert get_requested_ids(query.on_ack(messages.UNSUPPORTED, 0.1)) == [COMPONENT_INFORMATION]
    query.on_file_reference(COMPONENT_INFORMATION, FileReference("mftp://a", 5), 0.2)
    assert query.is_done
    assert query.general_file == FileReference("mftp://a", 5)
    assert not query.is_unsupported


def test_query_is_unsupported_after_both_requests_are_rejected():
    query = MetadataQuery(1, 1, 0)
    assert len(query.on_timer(0)) == 1
    assert len(query.on_ack(messages.DENIED, 0.1)) == 1
    assert query.on_ack(messages.DENIED, 0.2) == []
    assert query.on_timer(query.deadline) == []
    assert query.is_done
    assert query.is_unsupported


def test_query_without_reply_ends_after_seven_requests_and_is_not_unsupported():
    query = MetadataQuery(1, 1, 0)
    packets = []
    while not query.is_done:
        packets += query.on_timer(query.deadline)
    assert len(packets) == 7
    assert not query.is_unsupported
