"""The test's end of the pipe to `host`, which runs in a child process because it replaces the clocks.

- A request is one JSON line, `[method, arguments]`. A reply is one JSON line, `[result, error]`.
- While the host makes progress on a request, it writes empty lines. A host that writes nothing for `HANG_TIMEOUT_S`
  is hung, however slow the machine and however long the request. It is killed, and the next test gets a new host.
- The host exits at the end of its input, so it cannot outlive pytest.
"""

import json
import os
import select
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any

from mavevents.errors import MavEventsError

HANG_TIMEOUT_S = 10.0
STACK_DUMP_SIGNAL = signal.SIGUSR1
_IMPORT_TIMEOUT_S = 60.0  # a first import may have to compile every module
_STACK_DUMP_WAIT_S = 0.2
# The arguments are pytest's import path, which a plugin or a build tool may have extended.
_HOST_PROGRAM = "import sys; sys.path[:] = sys.argv[1:]; from mavevents_workers.testing.host import main; main()"


class FleetError(MavEventsError):
    """A scripted drone cannot execute a call, or the effect of the call did not reach Redis."""


class HostProcess:
    """Starts the host process on demand, and calls its methods."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._has_started = False
        self._lock = threading.Lock()

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def open_fleet(self) -> int:
        """Start an empty Redis with the workers, and return its port."""
        if self._process is None:
            self._process = _start_host()
            self._has_started = False
        return int(self.call_method("open_fleet"))

    def close_fleet(self) -> None:
        if self._process:
            self.call_method("close_fleet")

    def call_method(self, method: str, *arguments: object) -> Any:
        """Call a method of `Host`, and return its result. Raises `FleetError` if it fails or hangs."""
        __tracebackhide__ = True
        request = json.dumps([method, arguments]).encode() + b"\n"
        with self._lock:
            try:
                result, error = json.loads(self._send_request(request))
            except BaseException:  # a late reply would be mistaken for the reply to the next request
                self.close()
                raise
        if error:
            raise FleetError(error)
        return result

    def close(self) -> None:
        process = self._process
        self._process = None
        if process:
            process.kill()
            process.communicate()

    def _send_request(self, request: bytes) -> bytes:
        process = self._process
        if process and process.stdin and process.stdout and process.poll() is None:
            process.stdin.write(request)
            process.stdin.flush()
            reply = b""
            while chunk := self._read_chunk(process, process.stdout):
                reply = (reply + chunk).lstrip(b"\n")
                if reply.endswith(b"\n"):
                    return reply
        raise FleetError("the process of mavevents_fleet has exited. Its last output is in the captured stderr.")

    def _read_chunk(self, process: subprocess.Popen[bytes], output: IO[bytes]) -> bytes:
        timeout_s = HANG_TIMEOUT_S if self._has_started else _IMPORT_TIMEOUT_S
        readable, _, _ = select.select([output], [], [], timeout_s)
        if not readable:
            process.send_signal(STACK_DUMP_SIGNAL)
            time.sleep(_STACK_DUMP_WAIT_S)
            raise FleetError(
                f"the process of mavevents_fleet has made no progress for {timeout_s:g} s, and was killed. "
                "Its stack trace is in the captured stderr."
            )
        self._has_started = True
        return os.read(output.fileno(), 1 << 16)


def _start_host() -> subprocess.Popen[bytes]:
    environment = {
        name: value for name, value in os.environ.items() if not name.upper().startswith(("MAVEVENTS_", "REDIS_"))
    }
    return subprocess.Popen(
        [sys.executable, "-c", _HOST_PROGRAM, *sys.path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,  # Ctrl-C in a debugger must not reach the host
    )
