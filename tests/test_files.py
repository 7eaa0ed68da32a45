"""Decoding of small text files."""

import pytest

from mavevents import DefinitionsError
from mavevents.files import decode_text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_utf8_is_decoded_with_or_without_a_byte_order_mark(encoding):
    assert decode_text("Schlüssel\n".encode(encoding), "key") == "Schlüssel\n"


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-16", "key is UTF-16 text"),
        ("utf-16-le", "key is UTF-16 text"),
        ("utf-16-be", "key is UTF-16 text"),
        ("utf-32", "key is UTF-32 text"),
        ("cp1252", "key is not UTF-8 text: byte 0xfc in line 1"),
    ],
)
def test_error_for_another_encoding_names_the_encoding(encoding, expected):
    with pytest.raises(DefinitionsError, match=expected):
        decode_text("Schlüssel\n".encode(encoding), "key")


def test_file_of_only_whitespace_is_refused():
    with pytest.raises(DefinitionsError, match="key is empty"):
        decode_text(b" \r\n", "key")
