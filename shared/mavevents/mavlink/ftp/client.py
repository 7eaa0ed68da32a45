"""Downloads one file over MAVLink FTP, on a link that a ground station may also be using.

- ResetSessions is never sent, because it closes the files of all clients. The session ends with TerminateSession.
- While another client holds the only session, nothing is sent: every request restarts the server's idle timer.
- If another client closes the session, it is reopened and the download resumes.
- A file that fails validation may be one that another client opened in the same session, so that session stays open.
- Burst reads fetch the rest of the file, and single reads fill the gaps. Data is stored by offset, regardless of which
  request it answers.
"""

import os
from collections.abc import Callable
from typing import Literal

from mavevents.mavlink.ftp.packets import (
    MAX_DATA_BYTES,
    READ_OPCODES,
    REPLY_OPCODES,
    FtpPacket,
    NakCode,
    Opcode,
    SparseFile,
)

MAX_DOWNLOAD_BYTES = 2 << 20
_BUSY_DELAYS_S = (11.0, 11.0, 31.0)  # just above the idle timeouts of PX4's two FTP servers
_INITIAL_TIMEOUT_S = 0.7
_MIN_TIMEOUT_S = 0.3
_MAX_BACKOFF_S = 3.0
_MAX_OPEN_RETRIES = 12
_MAX_READ_RETRIES = 14
_MAX_CLOSE_RETRIES = 10
_MAX_REOPENS = 5
_PARALLEL_READS = 8
# PX4 resends its last short reply to any request whose sequence number is one below that reply's. The replies of a
# burst cannot advance the sequence number by this much.
_SEQUENCE_STEP = 4099
_FILE_CHANGED_ERROR = "the file changed while it was read; another client may have taken the FTP session"


class Download:
    """One download. Call `on_timer` and `on_reply`, and send the requests that they return, until `is_done`.

    Then either `content` or `error` is set. `sequence` seeds the sequence numbers. `is_valid` checks the content.
    """

    def __init__(
        self, path: str, sequence: int, now: float, is_valid: Callable[[bytes], bool] = lambda _: True
    ) -> None:
        relative_path = path.lstrip("/")
        # PX4 v1.15 accepts only absolute paths, and other servers only relative ones.
        self._paths = [relative_path] if relative_path.startswith("@") else [f"/{relative_path}", relative_path]
        self._is_valid = is_valid
        self._sequence = sequence
        self._state: Literal["idle", "opening", "reading", "closing", "done"] = "idle"
        self._last_request = FtpPacket(0, Opcode.NONE)
        self._session = 0
        self._file: SparseFile | None = None
        self._pending_offsets: set[int] = set()
        self._sent_at: float | None = None  # None after the first reply to the latest request
        self._timeout = _INITIAL_TIMEOUT_S
        self._has_early_eof = False
        self._retry_count = 0
        self._reopen_count = 0
        self._busy_count = 0
        self.deadline = now
        self.content: bytes | None = None
        self.error: str | None = None

    @property
    def is_done(self) -> bool:
        return self._state == "done"

    @property
    def progress(self) -> float:
        """The fraction received, from 0 to 1."""
        if not self._file or not self._file.size:
            return 0.0
        return 1 - self._file.missing_bytes / self._file.size

    def on_timer(self, now: float) -> list[FtpPacket]:
        if self.is_done or now < self.deadline:
            return []
        if self._state == "idle":
            return self._open_file(now)
        self._retry_count += 1
        if self._state == "reading":
            if self._retry_count < _MAX_READ_RETRIES:
                return self._request_missing_data(now)
            return self._end_download(
                _FILE_CHANGED_ERROR if self._has_early_eof else "the vehicle stopped answering FTP"
            )
        if self._state == "closing" and self._retry_count >= _MAX_CLOSE_RETRIES:
            return self._end_download(self.error)
        if self._retry_count >= _MAX_OPEN_RETRIES:
            return self._end_download("no answer to FTP; it may be switched off on this link")
        self._restart_timer(now)
        # The sequence number is unchanged, so the server does not repeat an open that succeeded.
        return [self._last_request]

    def on_reply(self, reply: FtpPacket, now: float) -> list[FtpPacket]:
        if reply.opcode not in REPLY_OPCODES:
            return []
        if self._state == "reading":
            return self._on_read_reply(reply, now) if reply.request_opcode in READ_OPCODES else []
        expected_sequence = (self._last_request.sequence + 1) & 0xFFFF
        if self._state not in ("opening", "closing") or reply.sequence != expected_sequence:
            return []
        if reply.request_opcode != self._last_request.opcode:  # the server's cached reply to another client
            self._last_request = self._assign_sequence(self._last_request)
            return []
        return self._on_open_reply(reply, now) if self._state == "opening" else self._end_download(self.error)

    def _assign_sequence(self, request: FtpPacket) -> FtpPacket:
        self._sequence = (self._sequence + _SEQUENCE_STEP) & 0xFFFF
        return request._replace(sequence=self._sequence)

    def _restart_timer(self, now: float) -> None:
        backoff_factor = 1.5 ** max(0, self._retry_count - 2) if self._state == "reading" else 1
        self.deadline = now + min(self._timeout * backoff_factor, max(_MAX_BACKOFF_S, self._timeout))

    def _measure_round_trip(self, now: float) -> None:
        if self._sent_at is not None:
            self._timeout = max(_MIN_TIMEOUT_S, 2.5 * (now - self._sent_at))
            self._sent_at = None

    def _is_reply_to_latest_read(self, reply: FtpPacket) -> bool:
        """Return whether `reply` answers the latest burst, or the latest batch of single reads."""
        request_count = _PARALLEL_READS if self._pending_offsets else 1
        return (self._sequence + _SEQUENCE_STEP - reply.sequence) & 0xFFFF < _SEQUENCE_STEP * request_count

    def _start_request(self, state: Literal["opening", "closing"], request: FtpPacket, now: float) -> list[FtpPacket]:
        self._state = state
        self._last_request = self._assign_sequence(request)
        self._retry_count = 0
        self._sent_at = now
        self._restart_timer(now)
        return [self._last_request]

    def _open_file(self, now: float) -> list[FtpPacket]:
        path = self._paths[0].encode()
        if len(path) > MAX_DATA_BYTES:
            return self._end_download(f"the path is longer than {MAX_DATA_BYTES} bytes")
        return self._start_request("opening", FtpPacket(0, Opcode.OPEN, data=path), now)

    def _close_session(self, error: str | None, now: float) -> list[FtpPacket]:
        self.error = error
        return self._start_request("closing", FtpPacket(0, Opcode.TERMINATE, self._session), now)

    def _end_download(self, error: str | None) -> list[FtpPacket]:
        """End the download without closing the session."""
        self._state = "done"
        self.error = error
        return []

    def _on_open_reply(self, reply: FtpPacket, now: float) -> list[FtpPacket]:
        if not self._retry_count:
            self._measure_round_trip(now)
        if reply.nak_code == NakCode.NO_SESSIONS:
            return self._on_server_busy(now)
        if reply.nak_code is not None:
            if len(self._paths) == 1:
                return self._end_download(_format_nak(reply))
            del self._paths[0]
            return self._open_file(now)
        self._session = reply.session
        size = int.from_bytes(reply.data[:4], "little")
        if size > MAX_DOWNLOAD_BYTES:
            error = f"its {size} bytes exceed the download limit of {MAX_DOWNLOAD_BYTES >> 20} MiB"
            return self._close_session(error, now)
        if self._file is None or self._file.size != size:
            self._file = SparseFile(size)
        self._state = "reading"
        self._retry_count = 0
        return self._request_missing_data(now)

    def _on_server_busy(self, now: float) -> list[FtpPacket]:
        if self._busy_count == len(_BUSY_DELAYS_S):
            return self._end_download("no FTP session is available; a ground station keeps it busy")
        self._state = "idle"
        self.deadline = now + _BUSY_DELAYS_S[self._busy_count]
        self._busy_count += 1
        return []

    def _request_missing_data(self, now: float) -> list[FtpPacket]:
        file = self._file
        assert file is not None
        if not file.missing_bytes:
            return self._on_file_complete(file.to_bytes(), now)
        self._restart_timer(now)
        self._sent_at = now
        if file.end_offset < file.size:
            self._pending_offsets = set()
            burst = FtpPacket(0, Opcode.BURST, self._session, file.end_offset, size=MAX_DATA_BYTES)
            self._last_request = self._assign_sequence(burst)
            return [self._last_request]
        offsets = file.find_gap_offsets(_PARALLEL_READS)
        self._pending_offsets = set(offsets)
        reads = [
            FtpPacket(0, Opcode.READ, self._session, offset, size=min(MAX_DATA_BYTES, file.size - offset))
            for offset in offsets
        ]
        return [self._assign_sequence(read) for read in reads]

    def _on_file_complete(self, content: bytes, now: float) -> list[FtpPacket]:
        if not self._is_valid(content):
            return self._end_download("its CRC is not the one announced; another client may have taken the FTP session")
        self.content = content
        return self._close_session(None, now)

    def _on_read_reply(self, reply: FtpPacket, now: float) -> list[FtpPacket]:
        file = self._file
        assert file is not None
        if reply.nak_code is not None:
            return self._on_read_nak(reply, now)
        if reply.session != self._session:
            return []
        previous_missing_bytes = file.missing_bytes
        if not file.write_chunk(reply.offset, reply.data):
            return self._end_download(_FILE_CHANGED_ERROR)
        has_progressed = file.missing_bytes < previous_missing_bytes
        if self._is_reply_to_latest_read(reply) and (reply.request_opcode == Opcode.BURST or not self._retry_count):
            self._measure_round_trip(now)
        if has_progressed:
            self._retry_count = 0
            self._reopen_count = 0
            self._has_early_eof = False
            self._restart_timer(now)
        if reply.burst_complete:  # PX4 also sets this flag mid-burst, so wait briefly for more data
            self.deadline = min(self.deadline, now + self._timeout / 3)
        is_last_pending = self._pending_offsets == {reply.offset}
        self._pending_offsets.discard(reply.offset)
        if is_last_pending and not has_progressed:
            return []  # an empty reply; `on_timer` retries and counts the retry
        return self._request_missing_data(now) if is_last_pending or not file.missing_bytes else []

    def _on_read_nak(self, reply: FtpPacket, now: float) -> list[FtpPacket]:
        if not self._is_reply_to_latest_read(reply):
            return []
        if reply.nak_code == NakCode.EOF:
            self._retry_count += 1
            self._has_early_eof = True
            # A burst whose last packets were lost also ends in an early EOF, but not repeatedly.
            if reply.request_opcode == Opcode.READ or self._retry_count >= _MAX_READ_RETRIES:
                return self._end_download(_FILE_CHANGED_ERROR)
            return self._request_missing_data(now)
        if reply.nak_code not in (NakCode.INVALID_SESSION, NakCode.NOT_FOUND):
            return self._close_session(_format_nak(reply), now)
        self._reopen_count += 1
        if self._reopen_count > _MAX_REOPENS:
            return self._end_download("another client keeps closing the FTP session")
        return self._open_file(now)


def _format_nak(reply: FtpPacket) -> str:
    if reply.nak_code == NakCode.NOT_FOUND:
        return "the vehicle has no such file"
    if reply.nak_code == NakCode.ERRNO and len(reply.data) > 1:
        return f"the vehicle reports errno {reply.data[1]} ({os.strerror(reply.data[1])})"
    return f"the vehicle refused with FTP error {reply.nak_code}"
