"""Downloads over a simulated link, on a fake clock."""

import heapq
import itertools
import random
from typing import NamedTuple

import pytest

from mavevents.mavlink.ftp.client import MAX_DOWNLOAD_BYTES, Download
from mavevents.mavlink.ftp.packets import MAX_DATA_BYTES, FtpPacket, NakCode, Opcode, parse_ftp_frame
from mavevents.mavlink.ftp.server import FtpServer
from support.samples import make_frame

CONTENT = random.Random(1).randbytes(17_000)
OTHER_CONTENT = random.Random(2).randbytes(30_000)
FRAME_OVERHEAD_BYTES = 27
LATENCY_S = 0.1


def make_nak(code):
    return FtpPacket(0, Opcode.NAK, data=bytes([code]))


class FakePx4Server:
    """Has one session that any client may use, with a 10 s idle timeout, and caches its last short reply."""

    def __init__(self, files=None):
        self.files = files or {"/etc/e.xz": CONTENT}
        self.open_file = None
        self.request_times = []
        self.request_opcodes = []
        self._cached_reply = None

    def on_request(self, request, now):
        if self.request_times and now - self.request_times[-1] > 10:
            self.open_file = None
        self.request_times.append(now)
        self.request_opcodes.append(request.opcode)
        if self._cached_reply and self._cached_reply.sequence == (request.sequence + 1) & 0xFFFF:
            return [self._cached_reply]
        replies = [
            reply._replace(sequence=sequence & 0xFFFF, request_opcode=request.opcode)
            for sequence, reply in enumerate(self._execute_request(request), request.sequence + 1)
        ]
        if len(replies[-1].data) <= 4:
            self._cached_reply = replies[-1]
        return replies

    def _execute_request(self, request):
        if request.opcode == Opcode.OPEN:
            return [self._open_path(request.data.decode())]
        if self.open_file is None:
            return [make_nak(NakCode.INVALID_SESSION)]
        if request.opcode == Opcode.TERMINATE:
            self.open_file = None
            return [FtpPacket(0, Opcode.ACK)]
        chunks = [self._read_chunk(offset) for offset in range(request.offset, len(self.open_file), MAX_DATA_BYTES)]
        if request.opcode == Opcode.READ and chunks:
            return chunks[:1]
        return [*chunks, make_nak(NakCode.EOF)]

    def _open_path(self, path):
        if self.open_file is not None:
            return make_nak(NakCode.NO_SESSIONS)
        if path not in self.files:
            return make_nak(NakCode.NOT_FOUND)
        self.open_file = self.files[path]
        return FtpPacket(0, Opcode.ACK, data=len(self.open_file).to_bytes(4, "little"))

    def _read_chunk(self, offset):
        data = self.open_file[offset : offset + MAX_DATA_BYTES]
        return FtpPacket(0, Opcode.ACK, 0, offset, data, burst_complete=offset % 7 == 3)  # PX4 sets it mid-burst too


class DownloadResult(NamedTuple):
    content: bytes | None
    error: str | None
    duration: float
    downlink_bytes: int


def run_download(on_request, loss=0.0, baud=10**7, seed=0, interfere=None):
    """Download from the server `on_request`. `interfere` is called once, at 30% progress."""
    rng = random.Random(seed)
    tiebreakers = itertools.count()
    in_flight = []  # a heap of (arrival time, tiebreaker, reply)
    download = Download("etc/e.xz", rng.randrange(65536), 0, lambda content: content == CONTENT)
    now = 0
    link_free_at = 0
    downlink_bytes = 0
    while not download.is_done:
        if interfere and download.progress > 0.3:
            interfere()
            interfere = None
        if in_flight and in_flight[0][0] <= download.deadline:
            now, _, reply = heapq.heappop(in_flight)
            requests = download.on_reply(reply, now)
        else:
            now = download.deadline
            requests = download.on_timer(now)
        for request in requests:
            if rng.random() < loss:
                continue
            for reply in on_request(request, now):
                frame_size = len(reply.data) + FRAME_OVERHEAD_BYTES
                downlink_bytes += frame_size
                link_free_at = max(link_free_at, now) + frame_size * 10 / baud
                if rng.random() >= loss:
                    heapq.heappush(in_flight, (link_free_at + LATENCY_S, next(tiebreakers), reply))
    return DownloadResult(download.content, download.error, now, downlink_bytes)


@pytest.mark.parametrize("loss", [0, 0.2, 0.3])
def test_download_completes_despite_loss_and_closes_only_its_session(loss):
    for seed in range(40):
        server = FakePx4Server()
        result = run_download(server.on_request, loss, seed=seed)
        assert result.content == CONTENT
        assert result.duration < 15
        assert server.open_file is None
        assert Opcode.RESET not in server.request_opcodes


def test_slow_link_transfers_little_duplicate_data():
    result = run_download(FakePx4Server().on_request, loss=0.1, baud=57_600)
    assert result.content == CONTENT
    assert result.duration < 7
    assert result.downlink_bytes < 1.5 * len(CONTENT)


def test_busy_session_is_retried_after_its_idle_timeout():
    server = FakePx4Server()
    server.open_file = OTHER_CONTENT
    assert run_download(server.on_request).content == CONTENT
    assert server.request_times[1] - server.request_times[0] > 10
    assert server.request_opcodes[1] == Opcode.OPEN


def test_download_resumes_after_another_client_resets_the_session():
    server = FakePx4Server()
    result = run_download(server.on_request, loss=0.2, interfere=lambda: setattr(server, "open_file", None))
    assert result.content == CONTENT
    assert server.request_opcodes.count(Opcode.OPEN) >= 2
    assert result.downlink_bytes < 1.7 * len(CONTENT)


@pytest.mark.parametrize("size", [30_000, 17_000, 100], ids=["longer", "same length", "shorter"])
def test_file_replaced_by_another_client_fails_and_leaves_the_session_open(size):
    server = FakePx4Server()
    replacement = OTHER_CONTENT[:size]
    result = run_download(server.on_request, loss=0.2, interfere=lambda: setattr(server, "open_file", replacement))
    assert result.content is None
    assert "another client" in result.error
    assert server.open_file == replacement


@pytest.mark.parametrize(
    ("on_request", "cause"),
    [
        (lambda *_: [], "no answer to FTP"),
        (FakePx4Server({"/other": CONTENT}).on_request, "no such file"),
        (FakePx4Server({"/etc/e.xz": bytes(MAX_DOWNLOAD_BYTES + 1)}).on_request, "download limit"),
    ],
)
def test_error_names_the_cause(on_request, cause):
    assert cause in run_download(on_request).error


def test_download_falls_back_to_relative_path():
    assert run_download(FakePx4Server({"etc/e.xz": CONTENT}).on_request).content == CONTENT


def test_download_from_ftp_server_succeeds_through_encoded_frames():
    server = FtpServer({"etc/e.xz": CONTENT})

    def encode_and_parse(packet):
        _, parsed = parse_ftp_frame(make_frame(packet.to_packet(1, 1)))
        return parsed

    def on_request(request, _):
        return [encode_and_parse(reply) for reply in server.on_request(encode_and_parse(request), (250, 25))]

    assert run_download(on_request, loss=0.2).content == CONTENT
