"""Frame signatures and key files."""

import random

import pytest
from pymavlink.dialects.v20 import common

from mavevents import ConfigurationError
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.signing import Signer, parse_key
from support.samples import make_frame

KEY = bytes(range(32))
NOW = 1_800_000_000.0


@pytest.fixture
def signer():
    return Signer(KEY, lambda: NOW)


@pytest.fixture
def pymavlink_codec():
    codec = common.MAVLink(None, 9, 1)
    codec.signing.secret_key = KEY
    codec.signing.sign_outgoing = True
    codec.signing.timestamp = int((NOW - 1420070400) * 1e5)
    return codec


def make_signed_frame(unix_time=NOW, key=KEY):
    writer = FrameWriter(1, 1, Signer(key, lambda: unix_time).compute_signature)
    (frame,) = FrameReader().feed(writer.build_frame(messages.build_heartbeat(2)))
    return frame


def test_pymavlink_accepts_signature(pymavlink_codec):
    assert pymavlink_codec.decode(bytearray(make_signed_frame().raw)).get_signed()


def test_pymavlink_signature_is_accepted(signer, pymavlink_codec):
    (frame,) = FrameReader().feed(pymavlink_codec.heartbeat_encode(2, 12, 1, 77, 3).pack(pymavlink_codec))
    assert signer.verify_frame(frame) is None


def test_unsigned_frame_is_rejected(signer):
    assert signer.verify_frame(make_frame(messages.build_heartbeat(2))) == "unsigned"


def test_timestamp_older_than_one_minute_is_rejected(signer):
    assert signer.verify_frame(make_signed_frame(NOW - 61)) == "replayed"


def test_repeated_timestamp_is_rejected(signer):
    assert signer.verify_frame(make_signed_frame()) is None
    assert signer.verify_frame(make_signed_frame()) == "replayed"


def test_wrong_key_is_rejected_without_advancing_the_stream(signer):
    assert signer.verify_frame(make_signed_frame(NOW + 9999, key=bytes(32))) == "bad_signature"
    assert signer.verify_frame(make_signed_frame()) is None


@pytest.mark.parametrize(
    "content",
    [KEY, KEY.hex().encode(), f"{KEY.hex()}  -\n".encode(), f"{KEY.hex().upper()}\r\n".encode("utf-8-sig")],
    ids=["raw", "hex", "sha256sum", "notepad"],
)
def test_key_file_is_parsed(content):
    assert parse_key(content, "key") == KEY


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_utf16_key_file_raises_error_that_names_the_encoding(encoding):
    with pytest.raises(ConfigurationError, match=r"signing\.key .*UTF-16.*save it as UTF-8"):
        parse_key(f"{KEY.hex()}\r\n".encode(encoding), "signing.key")


def test_passphrase_is_rejected_without_being_quoted():
    with pytest.raises(ConfigurationError, match="not a signing key") as raised:
        parse_key(b"open sesame", "key")
    assert "sesame" not in str(raised.value)


@pytest.mark.parametrize(
    "content",
    [
        b"correct horse battery staple 31\n",
        b"correct horse battery staple 3\r\n",
        "die Möwe fliegt über das Meer\n".encode(),
        "correct horse battery staple!".encode("utf-8-sig"),
        "correct horse\r\n".encode("utf-16"),
    ],
)
def test_passphrase_padded_to_32_bytes_is_rejected(content):
    assert len(content) == 32
    with pytest.raises(ConfigurationError, match="not a signing key"):
        parse_key(content, "key")


def test_raw_key_is_accepted_with_any_prefix_or_suffix():
    rng = random.Random(1)
    keys = [bytes(32), b"x" * 32]
    for _ in range(300):
        keys += [rng.randbytes(31) + b"\n", b"\xff\xfe" + rng.randbytes(30), rng.randbytes(32)]
    assert [parse_key(key, "key") for key in keys] == keys
