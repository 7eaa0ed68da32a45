"""The FTP server is read-only, and serves only the files that it was given."""

import pytest

from mavevents.mavlink.ftp.packets import FtpPacket, NakCode, Opcode
from mavevents.mavlink.ftp.server import FtpServer


def send_request(opcode, path):
    (reply,) = FtpServer({"a": b"x"}).on_request(FtpPacket(1, opcode, data=path), (1, 1))
    return reply


@pytest.mark.parametrize("opcode", [3, 6, 7, 8, 9, 10, 11, 12, 13, 16])
def test_write_and_list_opcodes_are_rejected(opcode):
    assert send_request(opcode, b"a").nak_code == NakCode.UNKNOWN_COMMAND


@pytest.mark.parametrize("path", [b"/etc/passwd", b"../a", b"a/", b""])
def test_unregistered_path_is_not_found(path):
    assert send_request(Opcode.OPEN, path).nak_code == NakCode.NOT_FOUND
